"""Recording what is decided along observed paths."""

from collections.abc import Iterable

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.sddp.feasibility import explain
from flexcvx.sddp.lower import LowerModel
from flexcvx.sddp.passes import follow
from flexcvx.sddp.simulation import Recording


class Track(Recording):
    """A recording that can follow any rule from any state."""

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
