"""Recording what is decided along observed paths."""

from collections.abc import Iterable

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Problem
from flexcvx.engines import Solutions
from flexcvx.results import Decisions, Layout
from flexcvx.sddp.feasibility import explain
from flexcvx.sddp.lower import LowerModel
from flexcvx.sddp.passes import follow


class Track:
    """Results on `observed` (paths, stages, quantities), which may stop short of the horizon."""

    def __init__(self, problem: Problem, layout: Layout, observed: Floats) -> None:
        self._problem, self._layout, self._observed = problem, layout, observed
        empty = layout.empty(len(observed))
        self.arrays = {name: array[: observed.shape[1]] for name, array in empty.items()}
        self.notes: dict[str, str] = {}

    def record(self, stage: int, paths: Ints, found: Solutions) -> None:
        place = stage - self._problem.lead
        if 0 <= place < self._observed.shape[1]:
            decisions = Decisions(found.columns, found.duals, found.slopes)
            read = self._layout.read(stage, decisions, self._observed[paths, place], found.value)
            for name, array in read.items():
                self.arrays[name][place, paths] = array
            self.notes = self._layout.clashes(stage, found.columns) | self.notes

    def follow(self, rule: LowerModel, outcomes: Ints, state: Floats) -> dict[int, Floats]:
        """Record `rule`'s decisions from `state`, and return the state that enters each stage."""
        values: list[Floats | None] = [None] * outcomes.shape[1]
        for place, seen in enumerate(self._observed.swapaxes(0, 1)):
            values[self._problem.lead + place] = seen
        states, met = follow(rule, outcomes, values=values, start=(0, state), record=self.record)
        if met:
            self.notes["dead end"] = (
                "an earlier decision was taken again to avoid a dead end, which it could not be "
                f"in operation: {explain(self._problem, met)}"
            )
        return states

    def blank(self, names: Iterable[str]) -> None:
        for name in names:
            self.arrays[name][:] = np.nan
