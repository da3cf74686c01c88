"""The history that a case names, and the process that it asks to have fitted."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from flexcvx import checks
from flexcvx.errors import InputError
from flexcvx.fit import fit_independent, fit_markov
from flexcvx.io.case.sources import OPTIONS, Sources
from flexcvx.io.case.tables import Table, check_keys, numbers, reworded, table
from flexcvx.uncertainty import Uncertainty

_SIZES = {"independent": "outcomes", "markov": "states"}
_MAX_SIZE = 1000
_EXAMPLE = 'history.wind = { forecast_errors = "wind.csv" }'
_KEYS = {r"^(?=(history|by_hour|outcomes|states)\b)": "uncertainty."}


@dataclass(frozen=True, eq=False)
class History:
    """Each random quantity's past at the model's step, and how to fit it."""

    frame: pd.DataFrame
    origins: dict[str, str]  # what each quantity is, in words
    kind: str
    size: int
    by_hour: bool
    sources: Sources

    def fit(self, days: xr.Dataset | None = None) -> Uncertainty:
        """The process for some of the days, or by default for all the history."""
        past: Any = days
        if past is None:
            past = self.days() if self.by_hour is True else self._opening_at_midnight()
        with reworded(_KEYS):
            if self.kind == "markov":
                return fit_markov(past, states=self.size, by_hour=self.by_hour)
            return fit_independent(past, outcomes=self.size, by_hour=self.by_hour)

    def __str__(self) -> str:
        return f"{self.kind}, {self.size} {_SIZES[self.kind]}" + ", by hour" * self.by_hour

    def days(self) -> xr.Dataset:
        """The stretches of history that match the horizon, in time of day and in length.

        They are laid out like the result of `whole_days`. None has a gap, and none overlap.
        """
        frame, stages, hours = self.frame, self.sources.stages, self.sources.step_hours
        if not isinstance(frame.index, pd.DatetimeIndex):
            raise InputError("uncertainty.history: has no time stamps, so no days; add them")
        wall = frame.index.tz_localize(None)
        opens = (wall - wall.normalize() == self._opening) & ~wall.duplicated()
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
                f"uncertainty.history: no day has all {stages} steps of {hours:g} h from "
                f"{pd.Timestamp(0) + self._opening:%H:%M}; give more history, fill its gaps, or "
                "move start onto one of its steps"
            )
        values = np.array(rows)
        return xr.Dataset(
            {name: (("path", "stage"), values[..., at]) for at, name in enumerate(frame.columns)},
            {"stage": np.arange(stages), "day": ("path", pd.DatetimeIndex(days).as_unit("ns"))},
            {"step_hours": hours},
        )

    @property
    def _opening(self) -> pd.Timedelta:
        """The time of day at which the horizon starts."""
        if self.sources.start is None:
            return pd.Timedelta(0)
        wall = self.sources.start.tz_localize(None)
        return wall - wall.normalize()

    def _opening_at_midnight(self) -> pd.DataFrame:
        """The history on a clock whose days begin with the horizon, as a chain's fit expects."""
        if not isinstance(self.frame.index, pd.DatetimeIndex):
            return self.frame
        return self.frame.set_axis(self.frame.index - self._opening)


class Refit(NamedTuple):
    """What to fit, in place of what the case says."""

    file: Path | None = None
    column: str | None = None  # by default the case's choice, or else the forecast error
    outcomes: int | None = None
    states: int | None = None

    def applied(self, kind: str, given: Table) -> tuple[str, Table]:
        """The kind and keys of `[uncertainty]`, with history in place of any tables."""
        if self.file is None and "history" not in given:
            raise InputError("uncertainty.history: is missing; add it, or give --history FILE")
        changed = {key: given[key] for key in given if "history" in given}
        size = changed.pop(_SIZES.get(kind, ""), None)
        if "history" not in given:
            values = table("uncertainty.values", given.get("values", {}), "values.wind = [2, 3]")
            changed["history"] = {name: {} for name in values}
            size = _count(next(iter(values.values()), []))
        if self.outcomes or self.states:
            kind, size = "markov" if self.states else "independent", self.states or self.outcomes
        if kind not in _SIZES:
            raise InputError(f"uncertainty.kind: no {kind} is fitted; give --outcomes or --states")
        if self.file is not None:
            changed["history"] = self._from_file(self.file, changed["history"])
        return kind, changed | ({} if size is None else {_SIZES[kind]: size})

    def _from_file(self, file: Path, history: Any) -> Table:
        quantities = table("uncertainty.history", history, _EXAMPLE)
        if len(quantities) != 1:
            raise InputError(
                f"--history: is for a case with one random quantity, and this has "
                f"{len(quantities)}; name each one's file in [uncertainty], as in {_EXAMPLE}"
            )
        ((name, own),) = quantities.items()
        source = table(f"uncertainty.history.{name}", own, _EXAMPLE)
        source.pop("actual_path", None)
        if self.column is not None:
            source = {key: source[key] for key in source if key in OPTIONS}
            source |= {"csv": "", "column": self.column}
        form = "csv" if "csv" in source else "forecast_errors"
        return {name: source | {form: str(file.absolute())}}


def _count(values: Any) -> int | None:
    """The most outcomes that a stage has in a table."""
    if not isinstance(values, list) or not values:
        return None
    return max(len(row) if isinstance(row, list) else len(values) for row in values)


def read_history_table(kind: str, given: Table, sources: Sources) -> History:
    if kind not in _SIZES:
        raise InputError(
            f"uncertainty.history: no {kind} is fitted to history; choose the kind "
            f"{' or '.join(_SIZES)}"
        )
    if "values" in given:
        raise InputError("uncertainty.values: history takes its place; keep one of the two")
    size = _SIZES[kind]
    check_keys("uncertainty", given, ["history", size, "by_hour"], [size])
    count = numbers(f"uncertainty.{size}", given[size])
    count = checks.count(f"uncertainty.{size}", count, high=_MAX_SIZE)
    series, origins = {}, {}
    for name, value in table("uncertainty.history", given["history"], _EXAMPLE).items():
        key = f"uncertainty.history.{name}"
        source = table(key, value, _EXAMPLE)
        if not source.keys() & {"csv", "forecast_errors"}:
            check_keys(key, source, ["csv", "forecast_errors"], ["csv"])
        read = sources.forecast_errors if "forecast_errors" in source else sources.column
        series[name] = read(key, source)
        origins[name] = (
            f"actual minus forecast in {Path(source['forecast_errors']).name}"
            if "forecast_errors" in source
            else f"{series[name].name} in {Path(source['csv']).name}"
        )
    return History(_joined(series), origins, kind, count, given.get("by_hour", False), sources)


def _joined(series: dict[str, pd.Series]) -> pd.DataFrame:
    if not series:
        raise InputError(f"uncertainty.history: is empty; name a quantity, as in {_EXAMPLE}")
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
    return pd.concat(series, axis="columns", sort=True)
