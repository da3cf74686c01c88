"""The history that a case names, and the process that it asks to have fitted."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from flexcvx import checks
from flexcvx.errors import InputError
from flexcvx.fit import fit_independent, fit_markov
from flexcvx.fit.days import horizon_days, time_of_day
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

    frame: pd.DataFrame  # the means over a step, which overlap if the files are finer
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
        sources = self.sources
        with reworded(_KEYS):
            return horizon_days(self.frame, sources.stages, sources.step_hours, sources.start)

    def _opening_at_midnight(self) -> pd.DataFrame:
        """The history on a clock whose days begin with the horizon, as a chain's fit expects."""
        frame = self.sources.on_stages(self.frame)
        if not isinstance(frame.index, pd.DatetimeIndex):
            return frame
        return frame.set_axis(frame.index - time_of_day(self.sources.start))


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
