"""The states that one day of a backtest hands to the next."""

import fnmatch
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from flexcvx import checks
from flexcvx.checks import Floats
from flexcvx.errors import InputError
from flexcvx.evaluate.calendar.days import Day
from flexcvx.evaluate.stays import defer_shortfall, vehicles_of
from flexcvx.model import Model, compiled
from flexcvx.units import Connection, DeferrableLoad, Storage
from flexcvx.units.vehicles import Vehicles, under_way

_PERIODS = {"day": "%Y-%m-%d", "week": "%G-%V", "month": "%Y-%m", "year": "%Y"}


class Handover:
    """Every state is carried, but those in `reset` and those that count within one horizon."""

    def __init__(
        self, model: Model, followed: Collection[str], reset: Any, billing_period: str
    ) -> None:
        if not isinstance(billing_period, str) or billing_period not in _PERIODS:
            raise checks.unknown("billing_period", "period", billing_period, _PERIODS)
        self.billing_period = billing_period
        # Members of these come and go, so their energy is carried by the stay's name.
        self._fleets = [name for name in vehicles_of(model) if f"units.{name}.stays" in followed]
        self._by_stay = [f"{name}.energy" for name in self._fleets]
        states = {*model.states, *self._by_stay}
        self._given = dict(reset) if isinstance(reset, Mapping) else {}
        daily = _named(reset, states) | (states & set(_daily(model, followed)))
        self.reset, self.carried = sorted(daily), sorted(states - daily)
        meters = (name for name, unit in model.units.items() if isinstance(unit, Connection))
        self.peaks = [peak for name in meters if (peak := f"{name}.peak") in self.carried]
        self._first = {k: v for k, v in (model.initial or {}).items() if k not in self._by_stay}
        priced = model.terminal if isinstance(model.terminal, Mapping) else states
        self.ends_daily = daily >= set(priced)  # the terminal cost is then a real one

    def plain(self, left: Mapping[str, Any], before: Day | None, day: Day) -> dict[str, Any]:
        """The day's initial states, without the vehicles', from what the day `before` left."""
        if before is None:
            return dict(self._first)
        period = _PERIODS[self.billing_period]
        is_billed = before.date.strftime(period) != day.date.strftime(period)
        dropped = [*self._by_stay, *(self.peaks if is_billed else ())]
        return self._first | {k: v for k, v in left.items() if k not in dropped} | self._given

    def vehicles(self, left: Mapping[str, Any], today: Model) -> dict[str, Any]:
        """The energy of the day's stays. Those that go on from the day before keep theirs."""
        found, labels = {}, compiled(today).problem.labels
        for name in (name for name in self._by_stay if name in left and name in labels):
            fresh = pd.Series(today.states[name], labels[name])
            found[name] = left[name].reindex(fresh.index).fillna(fresh).to_numpy()
        return found

    def leave(
        self, arrays: dict[str, Floats], model: Model, day: Day, after: Day | None
    ) -> dict[str, Any]:
        """The states that a day leaves. A vehicle that stays on is not yet short of energy."""
        own = compiled(model)
        names = (name for name in self.carried if name in arrays)
        left = {name: arrays[name][day.carried - 1, 0] for name in names}
        hours = own.horizon.lengths[: day.carried].sum()
        for fleet, name in zip(self._fleets, self._by_stay, strict=True):
            if name in left and (after is None or after.start != day.end):
                del left[name]
            elif name in left:
                stays: Any = own.problem.labels[name]
                staying = under_way(vehicles_of(model)[fleet], stays, own.horizon, hours)
                defer_shortfall(arrays, model, fleet, staying)
                left[name] = pd.Series(np.ravel(left[name]), stays)[staying]
        return left


def _named(reset: Any, states: Collection[str]) -> set[str]:
    if reset is not None and not isinstance(reset, Iterable):
        raise InputError("reset: give names of states, or values by name, as in {'cars.energy': 0}")
    found: set[str] = set()
    for name in map(str, [reset] if isinstance(reset, str) else reset or ()):
        is_exact = name in states or isinstance(reset, Mapping)
        matches = {name} & set(states) if is_exact else fnmatch.filter(states, name)
        if not matches and name != "*":
            raise checks.unknown("reset", "state", name, states)
        found.update(matches)
    return found


def _daily(model: Model, followed: Collection[str]) -> Iterable[str]:
    """The states that count towards one horizon's task or budget."""
    for name, unit in model.units.items():
        if isinstance(unit, Storage):
            yield f"{name}.throughput"
        elif isinstance(unit, Vehicles | DeferrableLoad):
            task = "stays" if isinstance(unit, Vehicles) else "capacity"
            if f"units.{name}.{task}" not in followed:
                yield f"{name}.energy"
