"""Solving one instance of a stage at a time, with HiGHS or Clarabel."""

import dataclasses

import numpy as np
import scipy.sparse as sp

from flexcvx.checks import Floats
from flexcvx.compiler import Affine, Program
from flexcvx.compiler.transform import with_columns, with_rows
from flexcvx.engines.conic import ClarabelStage
from flexcvx.engines.costs import TANGENT_PENALTIES
from flexcvx.engines.future import Future, Hull
from flexcvx.engines.highs import HighsStage
from flexcvx.engines.interface import FINE, Point, Status, tie_breakers

ROUNDING = 1e-6  # a stage that is infeasible by less is taken to be feasible


class Single:
    """One instance at a time: HiGHS for a linear stage, and Clarabel for cones or as a fallback."""

    def __init__(
        self, program: Program, future: Future, slack: float, break_ties: bool = False
    ) -> None:
        self._arguments = program, future, slack
        conic = program.cones or len(program.penalties.value) > TANGENT_PENALTIES
        self._highs = None if conic else HighsStage(*self._arguments)
        self._nudged = None
        if break_ties and not conic:
            self._nudged = HighsStage(_nudged(program), future, slack)
        self._clarabel: ClarabelStage | None = None
        # Too few tangents can make a penalty look unbounded.
        self._doubtful = [Status.FAILED] + [Status.UNBOUNDED] * bool(program.penalties.value.size)

    def solve(self, state: Floats, features: Floats, density: int) -> Point:
        if self._highs:
            point = self._highs.solve(state, features, density)
            if self._nudged and point.status == Status.OPTIMAL:
                chosen = self._nudged.solve(state, features, density)
                if chosen.status == Status.OPTIMAL:
                    return point._replace(columns=chosen.columns)
            if point.status not in self._doubtful:
                return point
        self._clarabel = self._clarabel or ClarabelStage(*self._arguments)
        return self._clarabel.solve(state, features)


def _nudged(program: Program) -> Program:
    """`program` with costs that differ just enough for HiGHS to find one optimum from any start."""
    cost = program.cost
    nudge = 3e-7 * tie_breakers(program)[:-1] * (1 + np.abs(cost.base))
    return dataclasses.replace(program, cost=Affine(cost.base + nudge, cost.index, cost.slope))


class SingleOnHull:
    """The stage that must end at a convex combination of some points, and pays their values."""

    def __init__(self, program: Program, hull: Hull, slack: float) -> None:
        self._hull, self._columns, self._values = hull, program.columns, hull.coefficients[:, -1]
        pick = sp.eye_array(program.columns, format="csr")[program.outgoing]
        ones = np.ones((1, len(self._values)))
        matrix = sp.block_array([[pick, sp.csr_array(-hull.on_state.T)], [None, ones]])
        constant = np.append(np.zeros(len(program.outgoing)), -1.0)
        weighted = with_columns(program, program.discount * self._values)
        weighted = with_rows(weighted, matrix, constant, equal=True)
        self._single = Single(weighted, Future.at_least(0.0, len(program.outgoing)), slack)

    def solve(self, state: Floats, features: Floats, density: int) -> Point:
        point = self._single.solve(state, features, density)
        if point.status != Status.OPTIMAL:
            return point
        weights = np.maximum(point.columns[self._columns : -1], 0)
        self._hull.used |= weights > 1e-10
        columns = np.append(point.columns[: self._columns], weights @ self._values)
        return point._replace(columns=columns)


def solve_once(
    program: Program, state: Floats, features: Floats, future: Future | None = None
) -> Point:
    """One instance from a cold start, with every dual. Without a future, the future is free."""
    future = future or Future.at_least(0.0, len(program.outgoing))
    return Single(program, future, ROUNDING).solve(state, features, FINE)
