"""Dead ends that only whole numbers cause.

No cut can exclude one, since it may lie between states that are feasible. So the stage before
takes in the constraints of the stage and outcome that failed, and must leave them a solution.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from flexcvx.checks import Floats
from flexcvx.compiler import Program, Stages
from flexcvx.compiler.transform import NO_PENALTIES
from flexcvx.deciding.causes import Cause
from flexcvx.engines import FINE, Future, StageSolver, Status
from flexcvx.engines.future import Guard
from flexcvx.engines.whole import guarded
from flexcvx.sddp.cuts import Pool


@dataclasses.dataclass
class DeadEnd:
    """An instance that has no whole solution, given the `pool` that follows it."""

    problem: Stages
    place: int
    outcome: int
    pool: Pool
    state: Floats
    features: Floats

    def guard(self) -> Guard | None:
        """The smallest guard that excludes it. None if it is feasible after all."""
        program, needed = self.problem.programs[self.place], list(self.pool.guards)
        if self._is_feasible(guarded(program, needed)):
            return None
        for guard in reversed(self.pool.guards):
            others = [other for other in needed if other is not guard]
            needed = needed if self._is_feasible(guarded(program, others)) else others
        future = self.pool.take(self.pool.forbids)
        future.guards = tuple(needed)
        return Guard(self.outcome, program, self.features, future)

    def causes(self, guard: Guard, named: str) -> list[Cause]:
        """The integers of the units that take part, and the constraints that they enter."""
        whole, found = guarded(guard.program, guard.future.guards), []
        stages = list(_stages(guard, self.place))
        owners = np.array(
            [
                g.program.column_names.describe(j).owner
                for g, _ in stages
                for j in g.program.integers
            ]
        )
        needed = np.ones(len(owners), bool)
        for owner in dict.fromkeys(owners):
            fewer = needed & (owners != owner)
            if not self._is_feasible(dataclasses.replace(whole, integers=whole.integers[fewer])):
                needed = fewer
        for (outcome, program, _, _), place in stages:
            own = program.integers[needed[: len(program.integers)]]
            needed = needed[len(program.integers) :]
            rows = np.unique(program.rows.row[np.isin(program.rows.column, own)])
            tags = [program.column_names.describe(column) for column in own]
            tags = [tag._replace(text=f"whole values of {tag.text}") for tag in tags]
            tags += [program.row_names.describe(row) for row in rows]
            graph, is_first = self.problem.graph, place == self.place
            when = named if is_first else graph.describe(place % len(graph.layers), outcome)
            found += [Cause(tag.owner, tag.text, place, when) for tag in tags if tag.text]
        return found

    def _is_feasible(self, program: Program) -> bool:
        free = dataclasses.replace(program, cost=program.cost.times(0.0), penalties=NO_PENALTIES)
        floor, first = Future.at_least(0.0, len(program.outgoing)), np.zeros(1, np.intp)
        solver = StageSolver(free, [Future.joined(floor, self.pool.take(self.pool.forbids))], first)
        found = solver.solve(self.state[None], self.features[None], first, FINE)
        return bool(found.status[0] != Status.INFEASIBLE)


def _stages(guard: Guard, place: int) -> Iterator[tuple[Guard, int]]:
    """A guard and all within it, each with its place, in the order of `guarded`."""
    yield guard, place
    for inner in guard.future.guards:
        yield from _stages(inner, place + 1)


def stored_guards(guards: Sequence[Guard]) -> list[Any]:
    """Each one's outcome, how many of its pool's feasibility cuts it has, and its own guards."""
    return [[g.outcome, len(g.future.rows), stored_guards(g.future.guards)] for g in guards]


def restored_guards(
    problem: Stages, pools: Sequence[Sequence[Pool]], place: int, stored: list[Any]
) -> tuple[Guard, ...]:
    """The reverse of `stored_guards`, for guards that are stages at `place`."""
    guards, place = [], place % len(pools)
    for outcome, cuts, inner in stored:
        pool = pools[place][problem.graph.layers[place].context[outcome]]
        future = pool.take(np.flatnonzero(pool.forbids)[:cuts])
        future.guards = restored_guards(problem, pools, place + 1, inner)
        features = problem.features[place][outcome]
        guards.append(Guard(outcome, problem.programs[place], features, future))
    return tuple(guards)
