"""The rolling horizon as a controller, which needs no training."""

from contextlib import suppress

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.deciding.causes import Cause
from flexcvx.engines import Solutions
from flexcvx.errors import InputError, SolveError
from flexcvx.evaluate.baselines.rules import Replanning, feasibility_cuts
from flexcvx.evaluate.baselines.running import values_the_future
from flexcvx.evaluate.options import checked_model
from flexcvx.model import Model, compiled
from flexcvx.model.controller import Controller
from flexcvx.parallel import one_thread
from flexcvx.scaling import Scaled
from flexcvx.sddp.pools import snapshot


class RollingHorizon(Controller):
    """In each stage, plans the rest of the horizon on its expectation and takes the first step.

    It decides as the backtest's baseline of that name does, with a `Policy`'s `decide` and
    `initial_state`. It has no marginal values and no `cost_to_go`.

    Args:
        model: The model to operate.
    """

    def __init__(self, model: Model) -> None:
        self._compiled = compiled(checked_model("model", model))
        if model.cyclic:
            raise InputError(
                "model: is cyclic, so the rolling horizon has no end to plan up to; train a "
                "policy, or turn cyclic off and give the model a terminal value"
            )
        self._plans = _Plans(self._compiled.scaled.uncapped())

    @property
    def _decider(self) -> "_Plans":
        return self._plans

    def _is_reported(self, name: str) -> bool:
        return not values_the_future(name)


class _Plans:
    avoids_dead_ends = True  # a plan sees certain limits coming, and the cuts hold the others

    def __init__(self, problem: Scaled) -> None:
        self.problem = problem
        with one_thread():
            self._pools = feasibility_cuts(problem, Replanning)

    def rule(self) -> Replanning:
        return _Insisting(self.problem, snapshot(self._pools))


class _Insisting(Replanning):
    """Without a plan it has no decision, so that the state is brought back to its limits."""

    def solve(
        self, stage: int, states: Floats, outcomes: Ints, values: Floats | None = None
    ) -> Solutions:
        return self._plan(stage, states, outcomes, values, np.zeros((len(states), 0)))

    def causes(
        self, place: int, state: Floats, outcome: int, values: Floats | None = None
    ) -> list[Cause]:
        with suppress(SolveError):
            return super().causes(place, state, outcome, values)
        named = self.describe(place, outcome, values)
        return [Cause("the plan", "the limits of this and later stages", place, named)]
