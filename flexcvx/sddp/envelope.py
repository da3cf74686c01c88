"""A stage whose future is the convex envelope of points at which upper bounds are known.

A cost-to-go function is convex, so it lies below the envelope. Outside the points' hull the
envelope is infinite, which is why no Lipschitz constant is needed.
"""

from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.deciding.rule import grouped
from flexcvx.engines import Future, Hull, StageSolver, Status
from flexcvx.sddp.rule import CutRule


class Points(NamedTuple):
    """States that enter a stage, each in a context, with an upper bound on its future."""

    states: Floats
    contexts: Ints
    values: Floats
    idle: Ints  # for how many estimates no answer has rested on it

    @classmethod
    def none(cls, size: int) -> "Points":
        return cls(np.zeros((0, size)), np.zeros(0, np.intp), np.zeros(0), np.zeros(0, np.intp))

    def take(self, rows: np.ndarray) -> "Points":
        return Points(*(array[rows] for array in self))

    def plus(self, states: Floats, contexts: Ints) -> "Points":
        """These and more points, whose values are still to be found."""
        more = states, contexts, np.zeros(len(states)), 0 * contexts
        return Points(*map(np.concatenate, zip(self, more, strict=True)))


class Envelope:
    """Upper bounds on one stage's values. `points` is None for the last stage."""

    def __init__(self, rule: CutRule, place: int, points: Points | None) -> None:
        self._problem, self._place = rule.problem, place
        program, layer = rule.problem.programs[place], rule.problem.graph.layers[place]
        self._hulls: list[tuple[Ints, Hull]] = []
        size = len(program.outgoing)
        futures = [Future.at_least(0.0, size)] * layer.contexts
        self._has_future = np.full(len(layer.values), True)
        # Solvers see the values above the least. Those of many cycles would dwarf a stage's costs.
        self._least = np.zeros(layer.contexts)
        if points is not None:
            futures = [Hull(np.zeros((0, size)), np.zeros(0))] * layer.contexts
            self._has_future = np.bincount(points.contexts, None, layer.contexts)[layer.context] > 0
            for context, rows in grouped(points.contexts):
                self._least[context] = least = points.values[rows].min()
                futures[context] = hull = Hull(points.states[rows], points.values[rows] - least)
                self._hulls.append((rows, hull))
        self._solver = StageSolver(
            program, futures, layer.context, strict=True, tick=rule.tick, threads=rule.threads
        )

    def used(self) -> Ints:
        """The points that some answer has rested on."""
        return np.concatenate([np.zeros(0, np.intp), *(r[hull.used] for r, hull in self._hulls)])

    def values(self, states: Floats, outcomes: Ints, density: int) -> Floats:
        """An upper bound for each instance; infinite where the hull cannot be reached."""
        problem, place = self._problem, self._place
        bounds, rows = np.full(len(states), np.inf), self._has_future[outcomes].nonzero()[0]
        features = problem.features[place][outcomes[rows]]
        found = self._solver.solve(states[rows], features, outcomes[rows], density)
        total = problem.programs[place].stage_cost(found.columns, features)
        total += problem.surcharge(place, found.columns)
        least = self._least[problem.graph.layers[place].context[outcomes[rows]]]
        total += problem.programs[place].discount * (found.future + least)
        bounds[rows] = np.where(found.status == Status.OPTIMAL, total, np.inf)
        return bounds
