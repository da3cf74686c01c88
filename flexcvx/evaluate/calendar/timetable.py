"""Which days a backtest on the calendar can run, and the model of each."""

import dataclasses
import datetime
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from flexcvx import checks
from flexcvx.errors import InputError
from flexcvx.evaluate.calendar import profiles
from flexcvx.evaluate.calendar.days import Clock, Day, date_of
from flexcvx.evaluate.calendar.profiles import OnDay
from flexcvx.fit.steps import time_step
from flexcvx.model import Model, compiled
from flexcvx.uncertainty import Uncertainty
from flexcvx.uncertainty.restaged import restaged

HELD_OUT = 1 / 3


@dataclasses.dataclass(frozen=True)
class Inputs:
    """A model, and all that is known of other days."""

    model: Model
    history: Mapping[str, pd.Series]  # a quantity that has none is drawn from the model's process
    fit: Callable[[OnDay], Uncertainty] | None = None  # from what was observed before the day
    files: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # dated profiles, by key
    reread: Callable[[OnDay], Mapping[str, Any]] | None = None  # the fields that those go into
    refits_daily: bool = False  # the fit depends on the day's own forecast


class Timetable:
    """`test_days` is how many of the last days are run, or their dates."""

    def __init__(self, inputs: Inputs, test_days: Any = None, stages: int | None = None) -> None:
        model, self.inputs = inputs.model, inputs
        self._fields = profiles.fields_of(model)
        self.clock = Clock.of(compiled(model).horizon, _start(model, inputs.history), stages)
        self.history = {
            name: on_clock_of(f"history.{name}", series, self.clock.start)
            for name, series in inputs.history.items()
        }
        every = profiles.profiles_of(model) | dict(inputs.files)
        dated = {key: own for key in every if (own := profiles.dated(every[key])) is not None}
        days = self._candidates(dated)
        self.for_one_day = [
            key for key, own in dated.items() if profiles.is_for_one_day(own, self.clock, days)
        ]
        self.followed = sorted(dated.keys() - self.for_one_day)
        self.reused = sorted(every.keys() - self.followed)

        gaps = {
            f"the history of {name}": np.array(
                [np.isnan(day.means(series)[: day.carried]).any() for day in days]
            )
            for name, series in self.history.items()
        }
        observed = ~np.any([np.zeros(len(days), bool), *gaps.values()], axis=0)
        gaps |= {key: ~profiles.covered(dated[key], days) for key in self.followed}
        usable = ~np.any([~observed, *gaps.values()], axis=0)
        wanted = self._wanted(test_days, days, observed, usable)
        self.left_out = {
            days[at].date: f"{next(key for key in gaps if gaps[key][at])} has a gap"
            for at in np.flatnonzero(wanted & ~usable)
        }
        self.days = [days[at] for at in np.flatnonzero(wanted & usable)]
        if not self.days:
            cause = next((f" ({d:%Y-%m-%d}: {why})" for d, why in self.left_out.items()), "")
            raise InputError(
                f"test_days: none has all its data{cause}; give the history and the dated "
                "profiles whole days in common"
            )
        first = self.days[0].date
        self.past = [days[at].date for at in np.flatnonzero(observed) if days[at].date < first]
        if inputs.fit is not None and not self.past:
            raise InputError(
                f"test_days: the history has no whole day before {first:%Y-%m-%d}, which leaves "
                "none to train on; give more history, or hold out fewer"
            )

    def on(self, day: Day) -> OnDay:
        return OnDay(self.clock, day, self.for_one_day)

    def fields(self, day: Day, process: Uncertainty | None) -> dict[str, Any]:
        """The arguments of the day's `Model`, with the states that the model itself starts from."""
        fields, stages = dict(self._fields), self.clock.home.stages
        if self.inputs.reread is not None:
            fields |= self.inputs.reread(self.on(day))
        if process is not None and not self.clock.is_usual(day):
            process = restaged(process, stages, day.like)
        by_stay = [f"{key.split('.')[1]}.energy" for key in self.followed if key.endswith(".stays")]
        return profiles.mapped(fields, self.on(day)) | {
            "start": day.start,
            "stages": day.horizon.stages,
            "step_hours": day.horizon.hours,
            "uncertainty": process,
            "initial": {k: v for k, v in (fields["initial"] or {}).items() if k not in by_stay},
            "risk": None,  # each policy brings its own
        }

    def _candidates(self, dated: Mapping[str, Any]) -> list[Day]:
        spans = [profiles.span(series) for series in (self.history or dated).values()]
        ends = [date_of(end) for own in spans for end in own if not pd.isna(end)]
        if not ends:
            raise InputError(
                "history: is missing, and no profile has time stamps, so there are no days to "
                "run; give one or the other"
            )
        return self.clock.days(min(ends), max(ends))

    def _wanted(
        self, test_days: Any, days: list[Day], observed: np.ndarray, usable: np.ndarray
    ) -> np.ndarray:
        """Which days are asked for, whether or not they have their data."""
        if test_days is not None and not isinstance(test_days, numbers.Number):
            dates, own = _dates(test_days), pd.DatetimeIndex([day.date for day in days])
            for date in dates[(dates < own.min()) | (dates > own.max())][:1]:
                raise InputError(
                    f"test_days: {date:%Y-%m-%d} lies outside the data, which run from "
                    f"{own.min():%Y-%m-%d} to {own.max():%Y-%m-%d}; leave it out"
                )
            return np.asarray(own.isin(dates))
        whole, ready = np.flatnonzero(observed if self.history else usable), np.flatnonzero(usable)
        if not ready.size:
            return observed if observed.any() else ~observed
        if test_days is not None:
            if checks.count("test_days", test_days) > len(ready):
                raise InputError(
                    f"test_days: only {len(ready)} day(s) have all their data, so holding out "
                    f"{test_days} leaves none to train on; give more, or hold out fewer"
                )
            first = ready[-int(test_days)]  # type: ignore[call-overload]
        elif self.inputs.fit is None:
            first = ready[0]
        else:
            firsts = (own[-max(1, round(len(own) * HELD_OUT))] for own in (whole, ready))
            first = next(at for at in firsts if at <= ready[-1])
        return (np.arange(len(days)) >= first) & (np.arange(len(days)) <= whole[-1])


def _start(model: Model, history: Mapping[str, pd.Series]) -> pd.Timestamp:
    if model.times is not None:
        return model.times[0]
    for name, series in history.items():
        return _stamped(f"history.{name}", series).index[0].normalize()
    raise InputError("start: is missing; give the time at which the model's day begins")


def _stamped(field: str, series: Any) -> Any:
    if not isinstance(series.index, pd.DatetimeIndex):
        raise InputError(f"{field}: has no time stamps, so no days; give it some")
    return series


def on_clock_of(field: str, series: Any, start: pd.Timestamp) -> Any:
    """History in the zone of `start`. If only one has a zone, both go by the clock on the wall."""
    if _stamped(field, series).index.tz is not None:
        series = series.tz_localize(None) if start.tz is None else series.tz_convert(start.tz)
    elif start.tz is not None:
        series = series.tz_localize(start.tz, ambiguous="NaT", nonexistent="NaT")
    series = series[series.index.notna() & ~series.index.duplicated(keep=False)].sort_index()
    time_step(field, series.index)  # refuses a stray stamp, which would shorten every row
    return series


def _dates(given: Any) -> pd.DatetimeIndex:
    try:
        dates = pd.DatetimeIndex(
            [
                pd.Timestamp(d)
                for d in ([given] if isinstance(given, str | datetime.date) else given)
            ]
        )
        if len(dates) and not dates.hasnans:
            return dates.tz_localize(None).normalize()
    except (TypeError, ValueError):
        pass
    raise InputError(
        "test_days: expected a number of days, or dates as from pd.date_range, but got "
        f"{given!r:.60}"
    )
