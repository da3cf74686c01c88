"""Solving many instances of a stage with the quickest engine that can do each."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Affine, Program, Stages
from flexcvx.engines.batch import BatchSimplex
from flexcvx.engines.conic import ClarabelStage
from flexcvx.engines.future import Future
from flexcvx.engines.highs import HighsStage
from flexcvx.engines.interface import Point, Solutions, Status, tie_breakers

ROUNDING = 1e-6  # a stage that is infeasible by less is taken to be feasible
FINE = 4096  # tangents per doubling that leave a penalty exact to eight digits
_BATCH_FREE_VARIABLES = 40  # beyond this, HiGHS's sparse pivots win
_BATCH_ENTRIES = 1_500_000  # of the basis inverses in one batch
_TANGENT_PENALTIES = 200  # beyond this, cones are quicker than rounds of tangents
_LIVE_ENGINES = 64


def is_batched(program: Program) -> bool:
    """Whether a stage is small and linear enough to be solved for many instances at once."""
    free = program.columns - program.incoming - program.equalities
    small = free <= _BATCH_FREE_VARIABLES and program.columns + len(program.rows) <= 500
    return small and not program.cones and not program.rows.coefficient.varies


def all_batched(problem: Stages) -> bool:
    return all(map(is_batched, problem.prelude.dropped(problem.programs)))


class _Single:
    """One instance at a time: HiGHS for a linear stage, and Clarabel for cones or as a fallback."""

    def __init__(
        self, program: Program, future: Future, slack: float, break_ties: bool = False
    ) -> None:
        self._arguments = program, future, slack
        conic = program.cones or len(program.penalties.value) > _TANGENT_PENALTIES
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


def _tilt(program: Program, point: Point) -> Floats:
    lower, upper, constant = program.lower, program.upper, program.rows.constant
    return (
        program.offset.slope.sum(axis=0)
        + np.maximum(point.column_duals[lower.index], 0) @ lower.slope
        + np.minimum(point.column_duals[upper.index], 0) @ upper.slope
        - point.row_duals[constant.index] @ constant.slope
    )


def solve_once(
    program: Program, state: Floats, features: Floats, future: Future | None = None
) -> Point:
    """One instance from a cold start, with every dual. Without a future, the future is free."""
    future = future or Future.at_least(0.0, len(program.outgoing))
    return _Single(program, future, ROUNDING).solve(state, features, FINE)


class StageSolver:
    """A stage kept live, with a future for each context; `contexts` gives each outcome's.

    `strict` allows almost no infeasibility, and takes no second opinion on it. With `break_ties`,
    the decisions do not depend on what was solved before. `tick` is called with the number of
    instances before they are solved, and may raise to stop the work.
    """

    def __init__(
        self,
        program: Program,
        futures: Sequence[Future],
        contexts: Ints,
        *,
        strict: bool = False,
        batched: bool = True,
        break_ties: bool = False,
        tick: Callable[[int], None] = lambda count: None,
    ) -> None:
        self._program, self._futures, self._contexts = program, futures, contexts
        self._strict, self._break_ties, self._tick = strict, break_ties, tick
        self._singles: dict[int, _Single] = {}
        self._batch = None
        if batched and is_batched(program):
            self._batch = BatchSimplex(program, futures, contexts)

    def solve(self, states: Floats, features: Floats, outcomes: Ints, density: int) -> Solutions:
        """`outcomes` picks each instance's future; `features` may be those of other values."""
        program, count = self._program, len(states)
        step = max(1, min(4096, _BATCH_ENTRIES // (program.columns - program.equalities + 1) ** 2))
        if self._batch and 0 < count <= step:
            self._tick(count)
            found = self._batch.solve(states, features, outcomes, density)
        else:
            found = Solutions.empty(count, program)
            for rows in np.array_split(np.arange(count), -(-count // step) or 1):
                if self._batch and rows.size:
                    self._tick(len(rows))
                    found.put(
                        rows,
                        self._batch.solve(states[rows], features[rows], outcomes[rows], density),
                    )
        missed = found.status == Status.FAILED if self._strict else found.status != Status.OPTIMAL
        rows = np.flatnonzero(missed)
        contexts = self._contexts[outcomes[rows]]
        for context, row in sorted(zip(contexts.tolist(), rows.tolist(), strict=True)):
            self._tick(1)
            point = self._single(context).solve(states[row], features[row], density)
            found.status[row] = point.status
            if point.status == Status.OPTIMAL:
                found.value[row], found.future[row] = point.value, point.columns[-1]
                found.columns[row] = point.columns[:-1]
                found.duals[row] = point.row_duals[program.couplings]
                found.slopes[row] = point.column_duals[: program.incoming]
                found.tilts[row] = _tilt(program, point)
        found.columns[:, : program.incoming] = states
        found.columns[:] = program.settled(found.columns, features)
        return found

    def _single(self, context: int) -> _Single:
        if context not in self._singles:
            if len(self._singles) >= _LIVE_ENGINES:
                self._singles.popitem()
            slack = 1e-8 if self._strict else ROUNDING
            self._singles[context] = _Single(
                self._program, self._futures[context], slack, self._break_ties
            )
        return self._singles[context]
