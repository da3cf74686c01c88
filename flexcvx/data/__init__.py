"""Sample data that ships with the package."""

from pathlib import Path

__all__ = ["synthetic_history_path"]


def synthetic_history_path() -> Path:
    """A made-up history of a 10 MW wind farm: 90 days of hourly `time`, `forecast` and `actual`."""
    return Path(__file__).with_name("synthetic-wind.csv")
