"""Writes the synthetic history: `python -m flexcvx.data.generate`."""

import numpy as np
import pandas as pd
from scipy.special import expit

from flexcvx.checks import Floats
from flexcvx.data import synthetic_history_path

CAPACITY = 10.0
HOURS = 90 * 24
TITLE = "Synthetic history of a 10 MW wind farm (MW; made by flexcvx.data.generate; not measured)"


def synthetic_history_text() -> str:
    """The file's contents: slow weather and heavy-tailed misses, through an S-shaped curve."""
    random = np.random.RandomState(2025)  # unlike Generator, its stream never changes
    weather = _persistent(random.standard_normal(HOURS), 0.97)
    miss = _persistent(random.standard_t(5, HOURS) / np.sqrt(5 / 3), 0.9)
    level = -0.5 + 1.1 * weather + 0.25 * np.cos(2 * np.pi * (np.arange(HOURS) - 15) / 24)
    frame = pd.DataFrame(
        {
            "time": pd.date_range("2025-01-01", periods=HOURS, freq="h").strftime("%Y-%m-%d %H:%M"),
            "forecast": CAPACITY * expit(level),
            "actual": CAPACITY * expit(level + 0.6 * miss),
        }
    )
    return f"{TITLE}\n{frame.to_csv(index=False, float_format='%.2f', lineterminator=chr(10))}"


def _persistent(shocks: Floats, correlation: float) -> Floats:
    """A first-order autoregression with the variance of its shocks."""
    series = shocks.copy()
    for hour in range(1, len(series)):
        series[hour] = correlation * series[hour - 1] + np.sqrt(1 - correlation**2) * shocks[hour]
    return series


if __name__ == "__main__":
    synthetic_history_path().write_text(synthetic_history_text(), encoding="utf-8", newline="\n")
