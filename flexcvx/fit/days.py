"""Cutting a history into whole days."""

import math
import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from flexcvx import checks
from flexcvx.checks import Floats
from flexcvx.errors import FlexcvxWarning, InputError
from flexcvx.fit.steps import DAY, HOUR, time_step


def whole_days(history: pd.Series | pd.DataFrame, *, stages: int | None = None) -> xr.Dataset:
    """Each quantity over (path, stage), with one path for each day that has every step.

    `stages` takes only the first steps of each day. Days go by the index's own clock. Those with
    a gap or a clock change among their steps are left out, never filled, and are listed in the
    attribute `days_left_out`. The coordinate `day` dates each path.
    """
    frame = quantities(history)
    _check_dated(frame)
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
        _warn_of_clock(f"days begin at {' and at '.join(clocks)}, so their stages differ")
    days = _as_days(values[whole], frame.columns, calendar[whole], step / HOUR)
    return days.assign_attrs(days_left_out=calendar[~whole].strftime("%Y-%m-%d").tolist())


def horizon_days(
    frame: pd.DataFrame, stages: int, hours: float, start: pd.Timestamp | None
) -> xr.Dataset:
    """The stretches of history that match a horizon, in its time of day and in its length.

    They are laid out like the result of `whole_days`. None has a gap, and none overlap.
    """
    _check_dated(frame)
    if start is not None and start.tz is not None and frame.index.tz is not None:
        frame = frame.tz_convert(start.tz)
    wall, opening = frame.index.tz_localize(None), time_of_day(start)
    opens = (wall - wall.normalize() == opening) & ~wall.duplicated()
    steps = pd.to_timedelta(np.round(np.arange(stages) * hours * 3600), unit="s")
    days, rows, free = [], [], frame.index[0]
    for day, first in zip(wall[opens].normalize(), frame.index[opens], strict=True):
        if first >= free:
            stretch = frame.reindex(first + steps).to_numpy()
            if not np.isnan(stretch).any():
                # Two days that a clock change makes share an hour are both kept.
                free = first + pd.Timedelta(hours=24 * math.ceil(stages * hours / 24) - 12)
                days.append(day)
                rows.append(stretch)
    if not days:
        raise InputError(
            f"history: no day has all {stages} steps of {hours:g} h from "
            f"{pd.Timestamp(0) + opening:%H:%M}; give more history, fill its gaps, or move start "
            "onto one of its steps"
        )
    step = (hours * HOUR).round("s")
    in_step = pd.Series((wall - wall.normalize() - opening) % step == pd.Timedelta(0))
    if not DAY % step and (lost := (~in_step.groupby(wall.normalize()).any()[1:-1]).sum()):
        _warn_of_clock(f"{lost} day(s) were left out, whose steps do not fall on the model's")
    return _as_days(np.array(rows), frame.columns, pd.DatetimeIndex(days), hours)


def time_of_day(start: pd.Timestamp | None) -> pd.Timedelta:
    if start is None:
        return pd.Timedelta(0)
    wall = start.tz_localize(None)
    return wall - wall.normalize()


def _check_dated(frame: pd.DataFrame) -> None:
    if not isinstance(frame.index, pd.DatetimeIndex):
        raise InputError("history: has no time stamps, so no days; give it some")
    for name in {"path", "stage", "day"}.intersection(frame.columns):
        raise InputError(f"history: the name {name!r} is taken by a coordinate; rename the column")


def _warn_of_clock(problem: str) -> None:
    """Even steps of several hours move against the clock when that changes."""
    warnings.warn(
        f"history: {problem}; if the clocks changed, read it with a fixed offset, as in "
        "timezone='UTC+01:00'",
        FlexcvxWarning,
        stacklevel=3,
    )


def _as_days(values: Floats, names: pd.Index, dates: pd.DatetimeIndex, hours: float) -> xr.Dataset:
    attrs = {"step_hours": hours}  # on each variable too, which may be taken out alone
    return xr.Dataset(
        {name: (("path", "stage"), values[..., at], attrs) for at, name in enumerate(names)},
        {"stage": np.arange(values.shape[1]), "day": ("path", dates.as_unit("ns"))},
        attrs,
    )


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
