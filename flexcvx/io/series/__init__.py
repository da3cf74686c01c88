"""Time series from CSV and xlsx files, as operators and spreadsheets write them."""

from flexcvx.io.series.gaps import find_gaps
from flexcvx.io.series.history import forecast_errors, read_history
from flexcvx.io.series.reader import read_column, read_series

__all__ = ["find_gaps", "forecast_errors", "read_column", "read_history", "read_series"]
