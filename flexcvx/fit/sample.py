"""A history as the observations that a fit counts."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from flexcvx import checks
from flexcvx.checks import Floats, Ints
from flexcvx.errors import InputError
from flexcvx.fit.days import quantities, whole_days
from flexcvx.fit.levels import AT_FORECAST
from flexcvx.fit.steps import HOUR, on_even_clock, time_step
from flexcvx.fit.stretches import from_any_hour, step_before
from flexcvx.fit.vectors import Vectors, unstacked
from flexcvx.profiles import Hours, step_lengths

History: TypeAlias = pd.Series | pd.DataFrame | xr.Dataset


class Sample(NamedTuple):
    names: list[str]
    points: Floats  # (observations, names)
    followed: Ints  # the observations whose next one comes exactly one step later
    openings: Ints  # the observations at the first step of a day
    is_staged: bool = False  # each stage is fitted apart
    within_days: Ints | None = None  # those of `followed` that are not a day's last
    before: Floats | None = None  # (openings, names) the step before each day, or NaN
    vectors: Vectors | None = None
    hours: Hours | None = None  # the steps, if the history tells them

    def by_stage(self) -> Floats:
        """(stage, day, name), for a sample of whole days."""
        return self.points.reshape(len(self.openings), -1, len(self.names)).swapaxes(0, 1)


def sample_of(
    history: History, by_hour: bool, stages: int | None = None, step_hours: Any = None
) -> Sample:
    checks.flag("by_hour", by_hour)
    history, vectors = unstacked(history)
    if isinstance(history, xr.Dataset):
        if step_hours is not None:
            raise InputError("step_hours: whole days have their steps; give it to whole_days")
        return _sample_of_days(history, stages, by_hour)._replace(vectors=vectors)
    frame = quantities(history)
    if not by_hour and stages is None and step_hours is None:
        return _sample_of_rows(frame)._replace(vectors=vectors)
    hours = None if step_hours is None else step_lengths(step_hours, stages)
    if isinstance(hours, tuple) and not by_hour:
        days = from_any_hour(frame, np.array(hours), None)
    else:
        days = whole_days(frame, stages=stages, step_hours=step_hours)
    sample = _sample_of_days(days, None, by_hour)._replace(vectors=vectors)
    return led_by(sample, frame, days, None)


def led_by(
    sample: Sample, frame: pd.DataFrame, days: xr.Dataset, start: pd.Timestamp | None
) -> Sample:
    """A sample of `days` that knows from `frame` what came before each."""
    if not sample.is_staged:
        return sample
    return sample._replace(before=step_before(frame[sample.names], days, start))


def _sample_of_rows(frame: pd.DataFrame) -> Sample:
    names = sorted(frame.columns)
    complete = frame.notna().all(axis="columns").to_numpy()
    if not complete.any():
        raise InputError("history: no row has a value for every quantity; leave a column out")
    position, opens = np.arange(len(frame)), np.zeros(len(frame), dtype=bool)
    hours = None
    if isinstance(frame.index, pd.DatetimeIndex) and len(frame) > 1:
        step, stamps = time_step("history", frame.index), on_even_clock(frame.index)
        wall, hours = stamps.tz_localize(None), step / HOUR
        position, opens = ((stamps - stamps[0]) // step).to_numpy(), wall - wall.normalize() < step
    elif pd.api.types.is_integer_dtype(frame.index):
        position = frame.index.to_numpy()  # rows that the user dropped are gaps
    followed = np.flatnonzero(np.diff(position[complete]) == 1)
    points = frame[names].to_numpy()[complete]
    return Sample(names, points, followed, np.flatnonzero(opens[complete]), hours=hours)


def _sample_of_days(days: xr.Dataset, stages: int | None, by_hour: bool) -> Sample:
    names = sorted(map(str, days.data_vars))
    layout = [set(variable.dims) == {"path", "stage"} for variable in days.data_vars.values()]
    if not (names and all(layout) and days.sizes["path"] and days.sizes["stage"]):
        raise InputError(
            "history: give at least one day, with every variable over (path, stage), as "
            "whole_days does"
        )
    length = days.sizes["stage"]
    length = length if stages is None else checks.count("stages", stages, high=length)
    columns = [
        checks.floats(f"history.{name}", days[name].transpose("path", "stage").values[:, :length])
        for name in names
    ]
    points = np.stack(columns, axis=2)
    followed = np.ones(points.shape[:2], dtype=bool)
    followed[:, -1] = False
    within = np.flatnonzero(followed)
    marks = [part.attrs for part in (days, *days.data_vars.values())]
    by_hour |= any(AT_FORECAST in own or np.ndim(own.get("step_hours", 1)) > 0 for own in marks)
    lengths = np.resize(days.attrs.get("step_hours", 0), length)
    if "day" in days.coords and np.isclose(lengths.sum(), 24) and not by_hour:
        dates = days["day"].to_numpy()
        order = np.argsort(dates, kind="stable")
        points = points[order]
        followed[:-1, -1] = np.diff(dates[order]) == np.timedelta64(1, "D")
    openings = length * np.arange(len(points))
    points = points.reshape(-1, len(names))
    return Sample(
        names,
        points,
        np.flatnonzero(followed),
        openings,
        bool(by_hour),
        within if length > 1 else None,
        hours=step_lengths(lengths, None) if lengths.all() else None,
    )
