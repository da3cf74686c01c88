"""Cutting a history into whole days."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from flexcvx import checks
from flexcvx.errors import InputError
from flexcvx.fit.steps import DAY, HOUR, on_clock, time_step
from flexcvx.fit.stretches import as_days, averaged_days, check_dated, warn_of_clock
from flexcvx.fit.vectors import stacked, unstacked
from flexcvx.profiles import step_lengths


def whole_days(
    history: pd.Series | pd.DataFrame, *, stages: int | None = None, step_hours: Any = None
) -> xr.Dataset:
    """Each quantity over (path, stage), with one path for each day that has every step.

    Days go by the index's own clock. Those with a gap or a clock change among their steps are left
    out, never filled, and are listed in the attribute `days_left_out`. The coordinate `day` dates
    each path.

    Args:
        history: A named Series or a DataFrame, with time stamps.
        stages: Takes only so many steps from the start of each day.
        step_hours: One length or a list. Each stage then has the history's mean over it.
    """
    history, vectors = unstacked(history)
    frame = quantities(history)
    check_dated(frame)
    days = _own_steps(frame, stages) if step_hours is None else _averaged(frame, stages, step_hours)
    wall = frame.index.tz_localize(None).normalize()
    left_out = pd.date_range(wall.min(), wall.max()).difference(days["day"].to_index())
    return stacked(days, vectors).assign_attrs(days_left_out=left_out.strftime("%Y-%m-%d").tolist())


def _averaged(frame: pd.DataFrame, stages: int | None, step_hours: Any) -> xr.Dataset:
    hours = step_lengths(step_hours, stages)
    if np.ndim(step_hours):
        stages = len(step_hours)
    elif stages is None:
        stages = max(1, int(24 / np.max(hours) + 1e-6))
    lengths = np.full(checks.count("stages", stages, high=10**5), hours)
    days = averaged_days(frame, lengths, None)
    first = on_clock(days["day"].to_index(), frame.index.tz)
    last = first + pd.Timedelta(hours=lengths.sum())
    return days.isel(path=last.tz_localize(None) - first.tz_localize(None) == last - first)


def _own_steps(frame: pd.DataFrame, stages: int | None) -> xr.Dataset:
    step = time_step("history", frame.index)
    if DAY % step:
        raise InputError(f"history: steps of {step / HOUR:g} h do not divide a day; resample it")
    stages = DAY // step if stages is None else checks.count("stages", stages, high=DAY // step)

    wall = frame.index.tz_localize(None)
    midnight = wall.normalize()
    calendar = pd.date_range(midnight.min(), midnight.max())
    slot = ((wall - midnight) // step).to_numpy()
    used = slot < stages
    place = (((midnight - calendar[0]) // DAY).to_numpy()[used], slot[used])
    values = np.full((len(calendar), stages, frame.shape[1]), np.nan)
    values[place] = frame.to_numpy()[used]
    rows = np.zeros((len(calendar), stages), dtype=int)
    np.add.at(rows, place, 1)
    elapsed = np.zeros(rows.shape)
    elapsed[place] = ((frame.index - frame.index[0]) / step).to_numpy()[used]
    whole = (rows == 1).all(axis=1) & (np.diff(elapsed) == 1).all(axis=1)
    whole &= ~np.isnan(values).any(axis=(1, 2))
    if not whole.any():
        raise InputError(
            f"history: no day from {calendar[0]:%Y-%m-%d} to {calendar[-1]:%Y-%m-%d} has all of "
            f"its first {stages} steps of {step / HOUR:g} h; give more history, or fill its gaps"
        )
    if len(clocks := sorted(set(wall[slot == 0].strftime("%H:%M")))) > 1:
        warn_of_clock(f"days begin at {' and at '.join(clocks)}, so their stages differ")
    return as_days(values[whole], frame.columns, calendar[whole], step / HOUR)


def quantities(history: Any) -> pd.DataFrame:
    """`history` as named columns of numbers, in time order if it has stamps."""
    if isinstance(history, pd.Series):
        history = history.to_frame(history.name)
    if not isinstance(history, pd.DataFrame):
        raise InputError(
            f"history: expected a pandas Series or DataFrame, but got {type(history).__name__}"
        )
    if history.empty:
        raise InputError("history: is empty; give at least one value")
    if history.columns.has_duplicates or not all(isinstance(n, str) for n in history.columns):
        raise InputError("history: give each quantity its own name, as in series.rename('wind')")
    for name, column in history.items():
        if not checks.floats(f"history.{name}", column.dropna().to_numpy()).size:
            raise InputError(f"history.{name}: has no values; leave that column out")
    if not isinstance(history.index, pd.DatetimeIndex):
        return history.astype(float)
    if history.index.hasnans:
        raise InputError("history: a row has no time stamp; give it one, or drop it")
    return history.astype(float).sort_index(kind="stable")
