"""Distributionally robust dispatch of flexible energy resources."""

from flexcvx.data import synthetic_history_path
from flexcvx.fit import fit_independent, fit_markov, whole_days
from flexcvx.io.series import find_gaps, forecast_errors, read_history, read_series

__all__ = [
    "find_gaps",
    "fit_independent",
    "fit_markov",
    "forecast_errors",
    "read_history",
    "read_series",
    "synthetic_history_path",
    "whole_days",
]
