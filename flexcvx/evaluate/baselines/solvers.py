"""The baselines' solvers, which choose evenly among decisions that are equally good.

A plan with flat prices does not care when a store is used, but the real cost does. Left to itself,
a simplex solver returns whichever extreme lies nearest to the last thing that it solved.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Program
from flexcvx.compiler.transform import feature_count, penalties_as_cones, pinned
from flexcvx.engines import Future, Solutions, StageSolver, Status
from flexcvx.errors import SolveError, UnboundedError
from flexcvx.evaluate.baselines.interior import InteriorSolver, suits

_NUDGE = 1e-6  # of a typical cost
_LEAST_NUDGE = 5e-8  # that the solvers still notice
_SAME = 1e-9
_GOLDEN = (5**0.5 - 1) / 2


class EvenSolver:
    """Finds the optimum midway between those that leave the lowest and the highest states.

    `stage` is `program`, or its first stage if it is a plan. Only its columns mean anything.
    """

    def __init__(
        self, program: Program, stage: Program, futures: Sequence[Future], contexts: Ints
    ) -> None:
        self._stage, batched = stage, program is stage
        solver = partial(StageSolver, futures=futures, contexts=contexts, batched=batched)
        self._decided = np.unique(program.outgoing[program.outgoing >= program.incoming])
        self._plain = solver(program, break_ties=program.is_mixed)
        # With cones, an interior-point solver ends amid the optima anyway. With integers, the point
        # between two optima need not be feasible.
        self._has_ties = bool(self._decided.size) and not program.cones and not program.is_mixed
        if self._has_ties:
            self._ends = [solver(form) for form in _nudged(program, self._decided)]
            self._pinned = StageSolver(pinned(stage, self._decided), futures, contexts)

    def solve(self, states: Floats, features: Floats, outcomes: Ints, density: int) -> Solutions:
        if not self._has_ties:
            return self._plain.solve(states, features, outcomes, density)
        found, other = (end.solve(states, features, outcomes, density) for end in self._ends)
        solved = (found.status == Status.OPTIMAL) & (other.status == Status.OPTIMAL)
        tied = np.abs(found.columns - other.columns)[:, self._decided].max(axis=1) > _SAME
        found.value[:] = (found.value + other.value) / 2  # the nudges cancel
        found.duals[:] = (found.duals + other.duals) / 2

        # The mean of the two would charge and discharge at once, so only its states are kept.
        rows = np.flatnonzero(solved & tied)
        found.columns[rows] = (found.columns[rows] + other.columns[rows]) / 2
        held = np.hstack(
            [
                features[rows, : feature_count(self._stage)],
                found.columns[np.ix_(rows, self._decided)],
            ]
        )
        middle = self._pinned.solve(states[rows], held, outcomes[rows], density)
        reached = middle.status == Status.OPTIMAL
        found.columns[rows[reached], : self._stage.columns] = middle.columns[reached]

        rows = np.flatnonzero(~solved)  # a nudge makes a free state unbounded
        found.put(rows, self._plain.solve(states[rows], features[rows], outcomes[rows], density))
        return found


class PlanSolver:
    """Solves plans, each to an optimum or to infeasibility.

    Tangents to the penalties suit small plans that start warm. With `conic`, an interior-point
    method goes first. Given the plan's `first` stage, it breaks that stage's ties evenly.
    """

    def __init__(
        self,
        program: Program,
        futures: Sequence[Future],
        contexts: Ints,
        *,
        conic: bool,
        first: Program | None,
    ) -> None:
        def general(cones: bool) -> StageSolver | EvenSolver:
            form = penalties_as_cones(program) if cones else program
            if first is None:
                return StageSolver(form, futures, contexts, batched=False)
            return EvenSolver(form, first, futures, contexts)

        self._program = program
        # Each is made only when the ones before it leave a plan unsolved.
        makers: list[Callable[[], InteriorSolver | StageSolver | EvenSolver]] = []
        if conic and program.penalties.value.size and not program.is_mixed:
            makers += [partial(InteriorSolver, program, futures, contexts)] * suits(program)
            makers.append(partial(general, cones=True))
        makers.append(partial(general, cones=False))
        self._solvers = [cache(make) for make in makers]

    def solve(self, states: Floats, features: Floats, outcomes: Ints, density: int) -> Solutions:
        found = Solutions.empty(len(states), self._program)
        for solver in self._solvers:
            if (rows := np.flatnonzero(found.status != Status.OPTIMAL)).size:
                found.put(
                    rows, solver().solve(states[rows], features[rows], outcomes[rows], density)
                )
        if np.any(found.status == Status.UNBOUNDED):
            raise UnboundedError("a plan has no limit to its gain; bound what earns money")
        if np.any(found.status == Status.FAILED):
            raise SolveError(
                "no solver could finish a plan; look for data that spans many orders of magnitude"
            )
        return found._replace(columns=self._program.settled(found.columns, features))


def _nudged(program: Program, decided: Ints) -> list[Program]:
    """`program` with a tiny price on its next states, and with as large a reward."""
    cost = program.cost
    sizes = np.abs(cost.base[cost.base != 0])
    size = max(_NUDGE * np.median(sizes), _LEAST_NUDGE) if sizes.size else _NUDGE
    nudge = np.zeros(program.columns)
    nudge[decided] = size * (1 + np.arange(len(decided)) * _GOLDEN % 1)  # no two alike
    return [
        dataclasses.replace(program, cost=dataclasses.replace(cost, base=cost.base + change))
        for change in (nudge, -nudge)
    ]
