"""The policy's exact nested value, from following it on every path of a small tree."""

import numpy as np

from flexcvx.deciding.rule import Tick
from flexcvx.deciding.tree import Walk
from flexcvx.training.bounds import Estimate, Method


class TreeBound:
    kind = "exact"
    rest, affordable = 0.1, np.inf

    def __init__(self, method: Method, tick: Tick) -> None:
        self._futures, self._tick, self._improve = method.futures, tick, method.improve
        self.patience = method.walk_patience
        self._last: Walk | None = None
        self.work = method.futures.problem.graph.tree_size

    def is_promising(self, solves: float, has_settled: bool, has_stalled: bool) -> bool:
        return has_settled or 4 * self.work <= solves

    def estimate(self, rng: np.random.Generator) -> Estimate:
        # Fresh solvers, as `evaluate` has; and again if a dead end changed the policy on the way.
        while (walk := Walk(self._futures.rule(self._tick, learning=True))).stepped_back:
            pass
        self._last = walk
        return Estimate(walk.value(), self.kind)

    def steer(self) -> None:
        if self._last:
            self._improve(self._last)
