"""Running every policy and baseline through a day, each from its own states."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from flexcvx import notices
from flexcvx.checks import Floats
from flexcvx.deciding import simulation
from flexcvx.errors import located
from flexcvx.evaluate import account
from flexcvx.evaluate.baselines.running import (
    FORESIGHT,
    PLANNING,
    one_path,
)
from flexcvx.evaluate.calendar.days import Day
from flexcvx.evaluate.calendar.handover import Handover
from flexcvx.evaluate.calendar.timetable import Timetable
from flexcvx.evaluate.one_day import TERMINAL, drop_terminal_cost, operate
from flexcvx.evaluate.scores import sources
from flexcvx.evaluate.stays import ON_ARRIVAL, WAITING, impatience, shortfalls, vehicles_of
from flexcvx.evaluate.trials import Finding, finding, trained
from flexcvx.fit.steps import time_step
from flexcvx.model import Model, compiled
from flexcvx.model.observations import state_vector
from flexcvx.uncertainty import Uncertainty
from flexcvx.uncertainty.processes import continued


class _Entry(NamedTuple):
    """One day of one policy or baseline."""

    totals: list[float]
    terminal: float
    example: Floats
    kept: dict[str, Floats]


@dataclass
class Contestant:
    name: str
    risk: Any  # a measure for each stage, or None for a baseline
    left: dict[str, Any] = field(default_factory=dict)
    entries: list[_Entry] = field(default_factory=list)
    trainings: list[Finding] = field(default_factory=list)


class _Notes:
    """Warnings that come day after day, each given once."""

    def __init__(self) -> None:
        self._days: dict[str, tuple[str, set[pd.Timestamp]]] = {}

    def add(self, day: Day, notes: Iterable[str]) -> None:
        for note in notes:
            kind = re.sub(r"\(.*?\)|-?\d[\d.,e+-]*", "", note)
            self._days.setdefault(kind, (note, set()))[1].add(day.date)

    def lines(self) -> list[str]:
        return [
            f"{note} (on {min(days):%Y-%m-%d}{f' and {len(days) - 1} more' * (len(days) > 1)})"
            for note, days in self._days.values()
        ]


class Run:
    """Carries out one day after another. Each contestant keeps what came of them."""

    def __init__(
        self,
        timetable: Timetable,
        handover: Handover,
        contestants: Sequence[Contestant],
        keep: Any,
    ) -> None:
        self.timetable, self.handover, self.model = timetable, handover, timetable.inputs.model
        self.contestants = contestants
        self.train: Mapping[str, Any] = {}  # the options for the day at hand
        self.fleets = tuple(f"{name}." for name in vehicles_of(self.model))
        self.kept = {} if keep is None else compiled(self.model).layout(keep).labels
        self.shown = account.example_variables(self.model)
        self.data_notes, self.notes = _Notes(), _Notes()

    def day(
        self, process: Uncertainty | None, before: Day | None, day: Day, after: Day | None
    ) -> None:
        fields = self.timetable.fields(day, self._continued(process, day))
        start = fields["initial"] = self.handover.plain(self.contestants[0].left, before, day)
        shared = Model(**fields)
        observed, whole = self._observed(shared, day)
        for one in self.contestants:
            state = self.handover.plain(one.left, before, day)
            state |= self.handover.vehicles(one.left, shared)
            changes: dict[str, Any] = {"initial": state}
            if one.name == ON_ARRIVAL and one.risk is None:
                changes["units"] = {**fields["units"], **impatience(shared)}
            # A policy is trained from its own states. A baseline can begin anywhere.
            is_alike = start.keys() <= state.keys() and one.risk is None
            is_shared = len(changes) == 1 and (is_alike or _same(shared, start, state))
            model = shared if is_shared else Model(**fields | changes)
            with located(one.name):
                arrays = self._operate(one, model, state, day, observed, whole)
            one.left = self.handover.leave(arrays, model, day, after)
            one.entries.append(self._entry(arrays, model, day, is_last=after is None))

    def _continued(self, process: Uncertainty | None, day: Day) -> Uncertainty | None:
        """A chain that starts from an observation takes the last that came before the day."""
        if process is None:
            return None
        last = {}
        for name, series in self.timetable.history.items():
            step = pd.Timedelta(hours=day.horizon.lengths[0])
            value = day._replace(start=day.start - step).means(series)[0, 0]
            known = series[series.index + time_step(name, series.index) <= day.start].dropna()
            last[name] = known.iloc[-1] if np.isnan(value) and len(known) else value
        is_known = last.keys() >= set(process.names) and not np.isnan([*last.values()]).any()
        return continued(process, last) if is_known else process

    def _observed(self, model: Model, day: Day) -> tuple[Floats, Floats]:
        """What happened in the stages that are carried out, and as far as is known in all."""
        own, history = compiled(model), self.timetable.history
        uniform = np.random.default_rng(day.date.toordinal()).random((1, model.stages))
        drawn, median = (
            simulation.sample(own.scaled, u)[1][0] for u in (uniform, 0 * uniform + 0.5)
        )
        for at, name in enumerate(own.horizon.quantities):
            if name in history:
                drawn[:, at] = day.means(history[name])[:, 0]
        return drawn[: day.carried], np.where(np.isnan(drawn), median, drawn)

    def _operate(
        self,
        one: Contestant,
        model: Model,
        state: dict[str, Any],
        day: Day,
        observed: Floats,
        whole: Floats,
    ) -> dict[str, Floats]:
        """The arrays of the stages that are carried out."""
        own = compiled(model)
        wanted = [*self.kept, *self.shown, *self.handover.carried, *shortfalls(model)]
        wanted += [TERMINAL, f"{WAITING}.cost", *(n for s in sources(model).values() for n in s)]
        layout = own.layout(own.known(wanted))
        if one.risk is None:
            rule = PLANNING if one.name == ON_ARRIVAL else one.name
            start = state_vector(own.problem, 0, model.states | state)[0]
            seen = whole if rule == FORESIGHT else observed
            arrays, notes = one_path(rule, model, seen, layout, start)
        else:
            with notices.held() as advice:
                policy = trained(model, [one.risk[at] for at in day.like], self.train)
            one.trainings.append(finding(policy))
            recording, _ = operate(policy, layout, observed)
            arrays, notes = recording.arrays, recording.notes | {note: note for note in advice}
        self.notes.add(day, (f"{one.name}: {note}" for note in notes.values()))
        arrays = {name: array[: day.carried] for name, array in arrays.items()}
        if (waiting := arrays.get(f"{WAITING}.cost")) is not None:  # it is no real cost
            arrays["cost"] -= waiting
            arrays.get("price", np.zeros(0))[:] = np.nan
        return arrays

    def _entry(self, arrays: dict[str, Floats], model: Model, day: Day, *, is_last: bool) -> _Entry:
        if not is_last and not self.handover.ends_daily:
            drop_terminal_cost(arrays)
        ending = np.nan_to_num(arrays.get(TERMINAL, 0 * arrays["cost"]))

        def total(names: Iterable[str], weights: Any) -> float:
            present = (arrays[name].reshape(day.carried, -1) for name in names if name in arrays)
            return float(sum((np.nansum(array, axis=1) * weights).sum() for array in present))

        hours, worth = day.horizon.lengths[: day.carried], model.discount ** np.arange(day.carried)
        totals = [total(["cost"], worth)]
        totals += [
            total(own, 1 if k == "discomfort" else hours) for k, own in sources(model).items()
        ]
        totals += [total(shortfalls(model), 1)] if self.fleets else []
        kept = {name: arrays[name][:, 0] for name in self.kept if name in arrays}
        for name in (name for name in kept if name.startswith(self.fleets)):
            kept[name] = kept[name].reshape(day.carried, -1).sum(axis=1)
        example = account.example_table(arrays, self.shown, day.carried)
        return _Entry(totals, float(worth @ ending[:, 0]), example, kept)


def _same(model: Model, first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """Whether `model`, which was given the states `first`, starts from `second` too."""
    own = model.states
    return first.keys() <= second.keys() and all(
        name in own and np.allclose(own[name], value, 1e-12, 1e-12)
        for name, value in second.items()
    )
