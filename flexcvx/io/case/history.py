"""The history that a case names, and the process that it asks to have fitted."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from flexcvx import checks
from flexcvx.errors import InputError
from flexcvx.fit import fit_independent, fit_markov
from flexcvx.io.case.sources import Sources
from flexcvx.io.case.tables import Table, check_keys, numbers, reworded, table
from flexcvx.uncertainty import Uncertainty

_SIZES = {"independent": "outcomes", "markov": "states"}
_MAX_SIZE = 1000
_KEYS = {r"^(?=(history|by_hour|outcomes|states)\b)": "uncertainty."}


@dataclass(frozen=True, eq=False)
class History:
    """Each random quantity's past at the model's step, and how to fit it."""

    frame: pd.DataFrame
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
    example = 'history.wind = { forecast_errors = "wind.csv" }'
    series = {}
    for name, value in table("uncertainty.history", given["history"], example).items():
        key = f"uncertainty.history.{name}"
        source = table(key, value, example)
        if not source.keys() & {"csv", "forecast_errors"}:
            check_keys(key, source, ["csv", "forecast_errors"], ["csv"])
        read = sources.forecast_errors if "forecast_errors" in source else sources.column
        series[name] = read(key, source)
    return History(_joined(series, example), kind, count, given.get("by_hour", False), sources)


def _joined(series: dict[str, pd.Series], example: str) -> pd.DataFrame:
    if not series:
        raise InputError(f"uncertainty.history: is empty; name a quantity, as in {example}")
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
