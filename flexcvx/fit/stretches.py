"""The stretches of a history that are like a model's horizon."""

import math
import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from flexcvx.checks import Floats
from flexcvx.errors import FlexcvxWarning, InputError
from flexcvx.fit.steps import DAY, HOUR, on_clock, time_step
from flexcvx.profiles import Hours, step_lengths
from flexcvx.profiles.horizon import describe_steps, means_over

_MOST_STRETCHES = 10_000  # from any hour; more would hardly change a fit


def horizon_days(
    frame: pd.DataFrame, stages: int, hours: Hours, start: pd.Timestamp | None
) -> xr.Dataset:
    """The stretches of history that match a horizon, in its time of day and in its length.

    They are laid out like the result of `whole_days`. None has a gap, and none overlap. With
    equal steps, each row of `frame` is the mean over a step from its stamp on.
    """
    if isinstance(hours, tuple):
        return averaged_days(frame, np.array(hours), start)
    frame = _in_zone(frame, start)
    wall, opening = frame.index.tz_localize(None), time_of_day(start)
    opens = (wall - wall.normalize() == opening) & ~wall.duplicated()
    steps = pd.to_timedelta(np.round(np.arange(stages) * hours * 3600), unit="s")
    openings = frame.index[opens]
    values = np.array([frame.reindex(first + steps).to_numpy() for first in openings])
    days = _apart(values, frame.columns, openings, np.full(stages, hours), opening)
    step = (hours * HOUR).round("s")
    in_step = pd.Series((wall - wall.normalize() - opening) % step == pd.Timedelta(0))
    if not DAY % step and (lost := (~in_step.groupby(wall.normalize()).any()[1:-1]).sum()):
        warn_of_clock(f"{lost} day(s) were left out, whose steps do not fall on the model's")
    return days


def averaged_days(frame: pd.DataFrame, lengths: Floats, start: pd.Timestamp | None) -> xr.Dataset:
    """Like `horizon_days`, with the mean of a history of any step over each stage."""
    frame, opening = _in_zone(frame, start), time_of_day(start)
    wall = frame.index.tz_localize(None).normalize()
    openings = on_clock(pd.date_range(wall[0], wall[-1]) + opening, frame.index.tz)
    return _apart(_means(frame, openings, lengths), frame.columns, openings, lengths, opening)


def from_any_hour(frame: pd.DataFrame, lengths: Floats, start: pd.Timestamp | None) -> xr.Dataset:
    """The stretches that begin at any row, and so overlap. `day` says when each begins."""
    frame = _in_zone(frame, start)
    wall = frame.index.tz_localize(None)
    late = (time_of_day(start) - (wall - wall.normalize())) % time_step("history", frame.index)
    openings = frame.index + late
    if len(openings) > _MOST_STRETCHES:  # not every nth, which could favour some hours
        chosen = np.random.default_rng(0).choice(len(openings), _MOST_STRETCHES, replace=False)
        openings = openings[np.sort(chosen)]
    openings = openings[~openings.tz_localize(None).duplicated()]
    values = _means(frame, openings, lengths)
    whole = ~np.isnan(values).any(axis=(1, 2))
    if not whole.any():
        raise InputError(
            f"history: has no {lengths.sum():g} h without a gap; give more, or fill its gaps"
        )
    dates = openings[whole].tz_localize(None)
    return as_days(values[whole], frame.columns, dates, step_lengths(lengths, None))


def openings_of(days: xr.Dataset, frame: pd.DataFrame, start: pd.Timestamp | None) -> Any:
    """When each of `days` begins in `frame`. A `day` that is no midnight is that time itself."""
    wall = days["day"].to_index()
    late = time_of_day(start) if (wall == wall.normalize()).all() else pd.Timedelta(0)
    return on_clock(wall + late, _in_zone(frame, start).index.tz)


def step_before(frame: pd.DataFrame, days: xr.Dataset, start: pd.Timestamp | None) -> Floats:
    """(days, columns): the mean over a step like the first that ends as each day begins."""
    return means_before(frame, openings_of(days, frame, start), days.attrs["step_hours"])


def means_before(frame: pd.DataFrame, openings: pd.DatetimeIndex, hours: Any) -> Floats:
    length = np.ravel(hours)[:1]
    return _means(frame, openings - (length[0] * HOUR).round("ms"), length)[:, 0]


def _means(frame: pd.DataFrame, openings: pd.DatetimeIndex, lengths: Floats) -> Floats:
    frame = frame[~frame.index.duplicated(keep=False)]  # a doubled hour with no time zone
    time_step("history", frame.index)  # refuses a stray stamp, which would shorten every row
    return means_over(frame, openings, lengths)


def _in_zone(frame: pd.DataFrame, start: pd.Timestamp | None) -> pd.DataFrame:
    check_dated(frame)
    if start is not None and start.tz is not None and frame.index.tz is not None:
        return frame.tz_convert(start.tz)
    return frame


def _apart(
    values: Floats,
    names: pd.Index,
    openings: pd.DatetimeIndex,
    lengths: Floats,
    opening: pd.Timedelta,
) -> xr.Dataset:
    """The stretches that have no gap, and do not overlap."""
    # Two days that a clock change makes share an hour are both kept.
    least = pd.Timedelta(hours=24 * math.ceil(lengths.sum() / 24 - 1e-9) - 12)
    hours, kept = step_lengths(lengths, None), list[int]()
    for at, first in enumerate(openings):
        if (not kept or first >= openings[kept[-1]] + least) and not np.isnan(values[at]).any():
            kept.append(at)
    if not kept:
        raise InputError(
            f"history: no day has all {len(lengths)} steps of {describe_steps(hours)} from "
            f"{pd.Timestamp(0) + opening:%H:%M}; give more history, fill its gaps, or move start "
            "onto one of its steps"
        )
    return as_days(values[kept], names, openings[kept].tz_localize(None).normalize(), hours)


def time_of_day(start: pd.Timestamp | None) -> pd.Timedelta:
    if start is None:
        return pd.Timedelta(0)
    wall = start.tz_localize(None)
    return wall - wall.normalize()


def check_dated(frame: pd.DataFrame) -> None:
    if not isinstance(frame.index, pd.DatetimeIndex):
        raise InputError("history: has no time stamps, so no days; give it some")
    for name in {"path", "stage", "day"}.intersection(frame.columns):
        raise InputError(f"history: the name {name!r} is taken by a coordinate; rename the column")


def warn_of_clock(problem: str) -> None:
    """Even steps of several hours move against the clock when that changes."""
    warnings.warn(
        f"history: {problem}; if the clocks changed, read it with a fixed offset, as in "
        "timezone='UTC+01:00'",
        FlexcvxWarning,
        stacklevel=3,
    )


def as_days(values: Floats, names: pd.Index, dates: pd.DatetimeIndex, hours: Hours) -> xr.Dataset:
    # On each variable too, which may be taken out alone.
    attrs = {"step_hours": list(hours) if isinstance(hours, tuple) else hours}
    return xr.Dataset(
        {name: (("path", "stage"), values[..., at], attrs) for at, name in enumerate(names)},
        {"stage": np.arange(values.shape[1]), "day": ("path", dates.as_unit("ns"))},
        attrs,
    )
