"""A terminal value that training on a horizon that repeats has learnt."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from flexcvx.checks import Floats, Ints
from flexcvx.errors import InputError
from flexcvx.profiles import Random
from flexcvx.stage import Stage

_SHARPNESS = 1e9  # outcomes whose squared distances differ by less than its inverse are as near


def _listed(labels: pd.Index | None) -> list[Any] | None:
    return None if labels is None else list(labels)


@dataclass(frozen=True, eq=False, repr=False)
class LearntValue:
    """The cost of all later cycles, given the states and the last outcome."""

    states: Mapping[str, pd.Index | None]
    cuts: Sequence[Floats]  # in each context: slopes and a constant. The highest is the cost
    limits: Sequence[Floats]  # likewise. Where one is above 0, there is a dead end
    chances: Floats  # of each context
    quantities: tuple[str, ...]
    outcomes: Floats  # (outcomes, quantities)
    contexts: Ints  # of each outcome

    def __repr__(self) -> str:
        return f"LearntValue({', '.join(self.states)}; {sum(map(len, self.cuts))} cuts)"

    def check_states(self, states: Mapping[str, pd.Index | None]) -> None:
        for name, labels in self.states.items():
            if name not in states or _listed(states[name]) != _listed(labels):
                raise InputError(
                    f"terminal: was learnt for the state {name}, which this model lacks or has "
                    "with other members; give both models the same units"
                )

    def cost(
        self, stage: Stage, ends: Mapping[str, cp.Variable], quantities: Sequence[str]
    ) -> cp.Expression:
        """The cost at `ends`, which are kept from dead ends."""
        point = cp.hstack([*(cp.vec(ends[name], order="F") for name in self.states), np.ones(1)])
        weights, total = self._weights(stage, quantities), cp.Constant(0.0)
        for context, (cuts, limits) in enumerate(zip(self.cuts, self.limits, strict=True)):
            total += weights[context] * cp.max(cuts @ point)
            if len(limits):
                stage.require(weights[context] * (limits @ point) <= 0, name="a next cycle")
        return total

    def _weights(self, stage: Stage, quantities: Sequence[str]) -> Any:
        """All on the nearest outcome's context or, in a model without its quantities, `chances`."""
        spread = self.outcomes.std(axis=0)
        told = [at for at, name in enumerate(self.quantities) if spread[at] and name in quantities]
        if len(self.cuts) == 1 or not told:
            return self.chances
        distance: Any = sum(
            cp.square((stage.at(Random(self.quantities[at])) - self.outcomes[:, at]) / spread[at])
            for at in told
        )
        nearest = cp.pos(1 - _SHARPNESS * (distance - cp.min(distance)))
        odds = np.eye(len(self.cuts))[:, self.contexts] * self.chances[:, None]
        return cp.pos(odds @ nearest / cp.sum(odds @ nearest))
