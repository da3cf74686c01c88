"""The history that a case names, and the process that it asks to have fitted."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from flexcvx import checks
from flexcvx.checks import Floats
from flexcvx.errors import InputError, reworded
from flexcvx.fit import errors_at_forecast, processes
from flexcvx.fit.sample import Sample, led_by, sample_of
from flexcvx.fit.steps import HOUR, on_clock, time_step
from flexcvx.fit.stretches import (
    from_any_hour,
    horizon_days,
    means_before,
    openings_of,
    time_of_day,
)
from flexcvx.fit.vectors import Vectors
from flexcvx.io.case.objects import read_profile
from flexcvx.io.case.sources import Sources
from flexcvx.io.case.tables import Table, check_keys, numbers, table
from flexcvx.io.series.gaps import resample
from flexcvx.profiles import tabulate
from flexcvx.profiles.horizon import entry_names
from flexcvx.uncertainty import Uncertainty

SIZES = {"independent": "outcomes", "markov": "states", "autoregressive": "states"}
EXAMPLE = 'history.wind = { forecast_errors = "wind.csv" }'
_MAX_SIZE = 1000
_FORMS = ("csv", "forecast_errors")
_FORECAST = "/forecast"  # after a quantity's name, which cannot have a slash
_KEYS = {r"^(?=(history|by_hour|outcomes|states)\b)": "uncertainty."}


@dataclass(frozen=True, eq=False)
class History:
    """Each random quantity's past, and how to fit it."""

    frame: pd.DataFrame  # with equal steps, the means over one, which overlap if files are finer
    origins: dict[str, str]  # what each quantity is, in words
    kind: str
    size: int
    by_hour: bool
    sources: Sources
    vectors: Vectors
    levels: dict[str, Floats]  # the forecast of each stage, for errors that depend on it
    forecasts: dict[str, tuple[str, Any]]  # the key and the value that give those levels
    observed: dict[str, pd.Series]  # each quantity at its file's own step

    def fit(self, days: xr.Dataset | None = None) -> Uncertainty:
        """The process for some of the days, or by default for all the history."""
        fit: Any = getattr(processes, self.kind)
        with reworded(_KEYS):
            process: Uncertainty = fit(self._sample(days)._replace(vectors=self.vectors), self.size)
        return process

    def __str__(self) -> str:
        return f"{self.kind}, {self.size} {SIZES[self.kind]}" + ", by hour" * self.by_hour

    def days(self, learn_from: int | None = None) -> xr.Dataset:
        """The stretches like the horizon. The first `learn_from` show how errors vary by level."""
        sources = self.sources
        with reworded(_KEYS):
            days = horizon_days(self.frame, sources.stages, sources.step_hours, sources.start)
        for name, levels in self.levels.items():
            own = days[[name, name + _FORECAST]].rename(
                {name: "error", name + _FORECAST: "forecast"}
            )
            known = own.isel(path=slice(learn_from))
            days[name] = errors_at_forecast(own, levels, learn_from=known)["error"]
        return days[list(self.origins)]

    def levels_in(self, sources: Sources) -> dict[str, Floats]:
        return {name: _levels(*given, sources) for name, given in self.forecasts.items()}

    def before(self, sources: Sources) -> "History":
        """What was known when the day of `sources` began, with that day's forecasts."""
        assert sources.today is not None
        day, stamps, hours = sources.today.day, self.frame.index, self.sources.step_hours
        ends = stamps + (time_step("history", stamps) if isinstance(hours, tuple) else hours * HOUR)
        start = day.start
        if stamps.tz is None or start.tz is None:
            ends, start = ends.tz_localize(None), start.tz_localize(None)
        # The fit has the stages of a usual day.
        usual = np.maximum.accumulate(day.like).searchsorted(np.arange(self.sources.stages))
        levels = {
            name: own.take(usual, mode="clip") for name, own in self.levels_in(sources).items()
        }
        return replace(self, frame=self.frame[ends <= start], levels=levels)

    def last_observed(self) -> dict[str, float]:
        """The values one step before `start`, or else the latest."""
        frame, start = self.sources.on_stages(self.frame)[list(self.origins)], self.sources.start
        if start is None or not isinstance(frame.index, pd.DatetimeIndex):
            return dict(frame.dropna().iloc[-1])
        opening = pd.DatetimeIndex([start])
        opening = on_clock(opening, frame.index.tz) if start.tz is None else opening
        last = means_before(frame, opening, self.sources.step_hours)[0]
        if np.isnan(last).any():
            raise InputError(
                f"uncertainty.last_observed: the history of {frame.columns[np.isnan(last)][0]} has "
                f"no value for the step before start, {start}; add it there, or give it here, as "
                "in last_observed.wind = 3.5"
            )
        return dict(zip(frame.columns, last, strict=True))

    def _sample(self, days: xr.Dataset | None) -> Sample:
        start, unequal = self.sources.start, isinstance(self.sources.step_hours, tuple)
        frame = self.sources.on_stages(self.frame)
        if self.levels:  # the step before was at another level, and so cannot be compared
            return sample_of(self.days() if days is None else days, True)
        if unequal and not self.by_hour:
            frame = frame if days is None else frame[self._within(days)]
            days = from_any_hour(frame, self.sources.horizon.lengths, start)
        elif days is None and self.by_hour:
            days = self.days()
        if days is not None:
            return led_by(sample_of(days, self.by_hour), frame, days, start)
        if isinstance(frame.index, pd.DatetimeIndex):  # a chain's fit opens at midnight
            frame = frame.set_axis(frame.index - time_of_day(start))
        return sample_of(frame, False)

    def _within(self, days: xr.Dataset) -> Any:
        """Which rows of the history the days draw on."""
        stamps = self.frame.index
        openings = openings_of(days, self.frame, self.sources.start).sort_values()
        latest = openings.searchsorted(stamps + time_step("history", stamps)) - 1
        ends = openings[latest] + self.sources.horizon.lengths.sum() * HOUR
        return (latest >= 0) & (stamps < ends)


def read_history_table(kind: str, given: Table, sources: Sources) -> History:
    if kind not in SIZES:
        raise InputError(
            f"uncertainty.history: no {kind} is fitted to history; choose the kind "
            f"{' or '.join(SIZES)}"
        )
    if "values" in given:
        raise InputError("uncertainty.values: history takes its place; keep one of the two")
    size = SIZES[kind]
    chains = ["last_observed"] if size == "states" else []
    check_keys("uncertainty", given, ["history", size, "by_hour", *chains], ["history", size])
    count = numbers(f"uncertainty.{size}", given[size])
    count = checks.count(f"uncertainty.{size}", count, high=_MAX_SIZE)
    by_hour = checks.flag("uncertainty.by_hour", given.get("by_hour", False))
    series, origins, forecasts, keys, vectors = {}, {}, {}, {}, Vectors()
    for name, key, source in _sources(given["history"], vectors):
        keys[name] = key
        if "forecast_errors" not in source:
            series[name] = sources.column(key, source)
            origins[name] = f"{series[name].name} in {Path(source['csv']).name}"
            continue
        read = sources.forecast_errors(key, source, "at_forecast")
        series[name] = read["error"]
        origins[name] = f"actual minus forecast in {Path(source['forecast_errors']).name}"
        if "at_forecast" in source:
            series[name + _FORECAST] = read["forecast"]
            forecasts[name] = f"{key}.at_forecast", source["at_forecast"]
            origins[name] += ", at the level of the case's forecast"
    frame = _joined(series, repeat=isinstance(sources.step_hours, tuple))
    levels = {name: _levels(*own, sources) for name, own in forecasts.items()}
    observed = {name: sources.columns[key] for name, key in keys.items()}
    by_hour |= bool(levels)
    return History(
        frame, origins, kind, count, by_hour, sources, vectors, levels, forecasts, observed
    )


def _sources(history: Any, vectors: Vectors) -> Iterator[tuple[str, str, Table]]:
    """Each entry's name, key and table. A table of tables is a vector, which joins `vectors`."""
    for name, value in table("uncertainty.history", history, EXAMPLE).items():
        key = f"uncertainty.history.{name}"
        source = table(key, value, EXAMPLE)
        found = [(name, key, source)]
        if source and all(isinstance(own, dict) for own in source.values()):
            vectors[name] = pd.Index(list(source))
            keys = (f"{key}.{member}" for member in source)
            found = list(zip(entry_names(name, vectors[name]), keys, source.values(), strict=True))
        for _, own_key, own in found:
            if not own.keys() & set(_FORMS):
                check_keys(own_key, own, _FORMS, ["csv"])
        yield from found


def _levels(key: str, value: Any, sources: Sources) -> Floats:
    levels = tabulate(key, read_profile(key, value, sources), sources.horizon, None)
    if levels.ndim != 1:
        raise InputError(f"{key}: give one number, or one value per stage")
    return checks.floats(key, levels)


def _joined(series: dict[str, pd.Series], *, repeat: bool) -> pd.DataFrame:
    """One table. With `repeat`, the coarser series are put on the step of the finest."""
    if not series:
        raise InputError(f"uncertainty.history: is empty; name a quantity, as in {EXAMPLE}")
    first, *_ = series
    clock = series[first].index
    for name, own in series.items():
        if not isinstance(own.index, pd.DatetimeIndex) or not isinstance(clock, pd.DatetimeIndex):
            if not own.index.equals(clock):
                raise InputError(
                    f"uncertainty.history.{name}: cannot be matched with {first}; give both time "
                    "stamps, or both the same number of rows"
                )
        elif own.index.tz != clock.tz:
            raise InputError(
                f"uncertainty.history.{name}: is not in the time zone of {first}; give the case a "
                "timezone"
            )
    if repeat and len(series) > 1 and isinstance(clock, pd.DatetimeIndex):
        step = min(time_step("history", own.index) for own in series.values()) / HOUR
        series = {
            name: resample(f"uncertainty.history.{name}", own.to_frame(), step).iloc[:, 0]
            for name, own in series.items()
        }
    return pd.concat(series, axis="columns", sort=True)
