"""The step and the clock of a time series."""

from typing import Any

import numpy as np
import pandas as pd

from flexcvx.errors import InputError

HOUR = pd.Timedelta(hours=1)
DAY = pd.Timedelta(days=1)


def on_clock(wall: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    """The first moment at which the zone's clocks show each time, or have passed it."""
    earlier = np.ones(len(wall), bool)
    return wall.tz_localize(zone, ambiguous=earlier, nonexistent="shift_forward")


def on_even_clock(index: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """`index`, without its zone if it holds local days, which vary in length."""
    wall = index.tz_localize(None)
    return wall if (wall == wall.normalize()).all() else index


def time_step(field: str, index: pd.DatetimeIndex) -> pd.Timedelta:
    """The shortest distance between stamps, of which every other must be a multiple."""
    stamps = on_even_clock(index).unique().sort_values()
    if len(stamps) < 2:
        raise InputError(f"{field}: has fewer than two time stamps, so no step; give more rows")
    distances = (stamps[1:] - stamps[:-1]).to_numpy()
    lengths, counts = np.unique(distances, return_counts=True)
    usual = lengths[counts.argmax()]
    # Hours may give way to five-minute steps, but anything shorter is a stray stamp.
    step = lengths[0] if usual <= 12 * lengths[0] and not usual % lengths[0] else usual
    uneven = np.flatnonzero(distances % step)
    if uneven.size:
        raise InputError(
            f"{field}: the step from {stamps[uneven[0]]} to {stamps[uneven[0] + 1]} is not a "
            f"multiple of the usual {pd.Timedelta(step) / HOUR:g} h; put the rows on an even grid"
        )
    return pd.Timedelta(step)
