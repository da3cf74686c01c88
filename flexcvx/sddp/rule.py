"""The cuts of every stage with their live solvers, and the step that adds a cut."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Program
from flexcvx.deciding.causes import Cause, infeasible
from flexcvx.deciding.rule import Rule, Tick, distinct, grouped
from flexcvx.engines import Solutions, StageSolver, Status
from flexcvx.results.solution import worst_case
from flexcvx.risk import RiskMeasure
from flexcvx.scaling import Scaled
from flexcvx.sddp.cuts import Pool
from flexcvx.sddp.feasibility import Obstacle, obstacles
from flexcvx.sddp.floors import floors
from flexcvx.sddp.unbounded import make_bounded
from flexcvx.uncertainty.graph import Expansion

Pools = list[list[Pool]]  # by stage and context: the future after that stage
_DEAD_ENDS_AT_ONCE = 8


def is_selective(problem: Scaled, place: int) -> bool:
    """Whether a pool drops cuts. The first stage keeps them all, so the bound never falls."""
    return problem.prelude.place(place) > 0


def new_pools(problem: Scaled) -> Pools:
    """Pools with only their floor."""
    return [
        [
            Pool(floor, len(program.outgoing), selective=is_selective(problem, place))
            for _ in range(problem.graph.layers[place].contexts)
        ]
        for place, (program, floor) in enumerate(
            zip(problem.programs, floors(problem), strict=True)
        )
    ]


def snapshot(pools: Pools) -> Pools:
    return [[copy.copy(pool) for pool in place] for place in pools]


class Cutting(NamedTuple):
    added: int
    rise: float  # of the bound at the trial points, in all
    weights: Floats  # the worst-case probability of each outcome


class CutRule(Rule):
    """Each stage with cuts that bound its future from below."""

    _breaks_ties = False

    def __init__(
        self,
        problem: Scaled,
        risks: Sequence[RiskMeasure],
        pools: Pools,
        density: int,
        tick: Tick = lambda count: None,
        *,
        batched: bool = True,
    ) -> None:
        super().__init__(problem, risks)
        self.pools = pools
        self.density, self.tick, self._batched = density, tick, batched
        self._solvers: dict[int, StageSolver] = {}

    def _solver(self, program: Program, place: int) -> StageSolver:
        contexts = self.problem.graph.layers[place].context
        options = {"batched": self._batched, "break_ties": self._breaks_ties}
        return StageSolver(program, self.pools[place], contexts, tick=self.tick, **options)

    def solve(
        self, place: int, states: Floats, outcomes: Ints, values: Floats | None = None
    ) -> Solutions:
        problem, contexts = self.problem, self.problem.graph.layers[place].context
        program = problem.programs[place]
        if place not in self._solvers:
            self._solvers[place] = self._solver(program, place)
        features = self.features(place, outcomes, values)
        found = self._solvers[place].solve(states, features, outcomes, self.density)
        for row in np.flatnonzero(found.status > Status.INFEASIBLE):
            rows, context = np.array([row]), contexts[outcomes[[row]]]
            named = self.describe(place, outcomes[row], None if values is None else values[row])
            pool = self.pools[place][context[0]]
            if found.status[row] == Status.UNBOUNDED:

                def cut_at(state: Floats, context: Ints = context) -> int:
                    return self.refine(place + 1, state[None], context)

                make_bounded(problem, place, pool, states[row], features[row], named, cut_at)
                again = self._solvers[place].solve(
                    states[rows], features[rows], outcomes[rows], self.density
                )
                found.put(rows, again)
            if found.status[row] > Status.INFEASIBLE:
                # Solvers often stall on a stage that is only just infeasible.
                if not obstacles(program, pool, states[row], features[row], place, named):
                    raise self.stuck(place, named)
                found.status[row] = Status.INFEASIBLE
        pool = self.pools[place][0]
        if pool.commitment is not None and not pool.excludes(pool.commitment[None])[0]:
            # `value` stays the lowest, since it is a bound.
            found.columns[:, program.outgoing] = pool.commitment
            found.future[:] = pool.value(pool.commitment[None])
        return found

    def shared(self, place: int, states: Floats, contexts: Ints) -> tuple[Floats, Ints]:
        """Different trial points, offered to every context if they have most outcomes in common."""
        transition = self.problem.graph.layers[place].transition
        count, outcomes = transition.shape
        if count > 1 and 3 * transition.nnz > count * outcomes:
            states = states[distinct(states, np.zeros(len(states), np.intp))[0]]
            return np.tile(states, (count, 1)), np.repeat(np.arange(count), len(states))
        first, _ = distinct(states, contexts)
        return states[first], contexts[first]

    def refine(self, place: int, states: Floats, contexts: Ints) -> int:
        """Cut the future that starts at `place` at each state, and say how many cuts that made."""
        states, contexts = self.shared(place, states, contexts)
        children = self.children(place, states, contexts)
        found = self.solve_children(place, children)
        return self.cut(place, states, contexts, children.level, found).added

    def cut(
        self, place: int, states: Floats, contexts: Ints, level: Expansion, found: Solutions
    ) -> Cutting:
        """Add a cut at each state, from lower values and slopes of the outcomes that follow it."""
        dead = self.learn_dead_ends(place, states, contexts, level, found)
        weights = worst_case(
            self.risks[place], self.problem.graph.layers[place], level, found.value
        )
        starts = np.searchsorted(level.parent, np.arange(len(states)))
        values = np.add.reduceat(weights * found.value, starts)
        slopes = np.add.reduceat(weights[:, None] * found.slopes, starts)
        alive, rises = np.flatnonzero(~dead), [np.zeros(0)]
        for context, rows in grouped(contexts[alive]):
            rows = alive[rows]
            rises.append(
                self.pools[place - 1][context].add(states[rows], values[rows], slopes[rows])
            )
        risen = np.concatenate(rises)
        return Cutting(int(dead.sum()) + len(risen), float(risen.sum()), weights)

    def learn_dead_ends(
        self, place: int, states: Floats, contexts: Ints, level: Expansion, found: Solutions
    ) -> np.ndarray:
        failed, dead = np.flatnonzero(found.status != Status.OPTIMAL), np.zeros(len(states), bool)
        dead[level.parent[failed]] = True
        learnt: dict[int, int] = {}
        for child in failed[np.unique(level.parent[failed], return_index=True)[1]]:
            state, context = states[level.parent[child]], int(contexts[level.parent[child]])
            pool = self.pools[place - 1][context] if place else None
            if learnt.get(context, 0) >= _DEAD_ENDS_AT_ONCE or (
                pool and pool.excludes(state[None])[0]
            ):
                continue
            learnt[context] = learnt.get(context, 0) + 1
            for slope, bound, causes in self._obstacles(place, state, level.outcome[child]):
                if pool is None or slope is None:
                    raise infeasible(self.problem, causes)
                pool.forbid(slope, bound, causes)
        return dead

    def causes(
        self, place: int, state: Floats, outcome: int, values: Floats | None = None
    ) -> list[Cause]:
        found = self._obstacles(place, state, outcome, values)
        return [cause for obstacle in found for cause in obstacle.causes]

    def _obstacles(
        self, place: int, state: Floats, outcome: int, values: Floats | None = None
    ) -> list[Obstacle]:
        problem, named = self.problem, self.describe(place, outcome, values)
        program, layer = problem.programs[place], problem.graph.layers[place]
        features = program.features((layer.values[outcome] if values is None else values)[None])[0]
        found = obstacles(
            program, self.pools[place][layer.context[outcome]], state, features, place, named
        )
        if not found:
            raise self.stuck(place, named)
        return found

    def value(self, place: int, state: Floats, context: Ints) -> float:
        """The measure of the stage's outcomes under the cuts; infinite if one is infeasible."""
        children = self.children(place, state[None], context)
        level, found = children.level, self.solve_children(place, children)
        if np.any(found.status != Status.OPTIMAL):
            return np.inf
        layer = self.problem.graph.layers[place]
        return float(worst_case(self.risks[place], layer, level, found.value) @ found.value)

    def bound(self) -> float:
        """The lower bound on the objective that the cuts prove."""
        state, root = self.problem.initial, np.zeros(1, np.intp)
        if (found := self.value(0, state, root)) == np.inf:
            self.refine(0, state[None], root)  # raises, with the reason
            raise self.stuck(0, "one of its outcomes")
        return found


class DecidingRule(CutRule):
    """The cuts as a policy: it decides alike whatever came before, and pays the full prices."""

    _breaks_ties = True

    def solve(
        self, place: int, states: Floats, outcomes: Ints, values: Floats | None = None
    ) -> Solutions:
        found, problem = super().solve(place, states, outcomes, values), self.problem
        paying = (found.status == Status.OPTIMAL) & problem.pays_capped(place, found.columns)
        if (rows := np.flatnonzero(paying)).size:
            features = self.features(place, outcomes, values)[rows]
            solver = self._solver(problem.full_price[place], place)
            again = solver.solve(states[rows], features, outcomes[rows], self.density)
            solved = np.flatnonzero(again.status == Status.OPTIMAL)
            found.put(rows[solved], again.take(solved))
        return found
