"""The cuts of every stage with their live solvers, and the step that adds a cut."""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Problem
from flexcvx.engines import Solutions, StageSolver, Status
from flexcvx.errors import SolveError
from flexcvx.results.solution import worst_case
from flexcvx.risk import RiskMeasure
from flexcvx.sddp.cuts import Pool
from flexcvx.sddp.feasibility import Obstacle, infeasible, obstacles
from flexcvx.sddp.floors import floors
from flexcvx.sddp.unbounded import make_bounded
from flexcvx.uncertainty.graph import Expansion, describe_values

Pools = list[list[Pool]]  # by stage and context: the future after that stage
_DEAD_ENDS_AT_ONCE = 8


def new_pools(problem: Problem) -> Pools:
    """Pools with only their floor. The first stage keeps every cut, so the bound never falls."""
    return [
        [
            Pool(floor, len(program.outgoing), selective=stage > problem.lead)
            for _ in range(problem.graph.layers[stage].contexts)
        ]
        for stage, (program, floor) in enumerate(
            zip(problem.programs, floors(problem), strict=True)
        )
    ]


def snapshot(pools: Pools) -> Pools:
    return [[copy.copy(pool) for pool in stage] for stage in pools]


def distinct(states: Floats, labels: Ints) -> tuple[Ints, Ints]:
    """The first row of each different (state, label), and which of those each row equals."""
    keys = np.ascontiguousarray(np.column_stack([np.round(states, 11) + 0.0, labels]))
    rows = keys.view(np.dtype((np.void, 8 * keys.shape[1]))).ravel()
    _, first, which = np.unique(rows, return_index=True, return_inverse=True)
    return first, which


def grouped(labels: Ints) -> list[tuple[int, Ints]]:
    """Each label with the rows that have it."""
    order = np.argsort(labels, kind="stable")
    names, starts = np.unique(labels[order], return_index=True)
    return list(zip(names.tolist(), np.split(order, starts[1:]), strict=False))


class Children(NamedTuple):
    """Every outcome that can follow some states, and how to solve each different one once."""

    level: Expansion
    states: Floats
    outcomes: Ints
    which: Ints  # for each child, its row in `states` and `outcomes`


class Cutting(NamedTuple):
    added: int
    rise: float  # of the bound at the trial points, in all
    weights: Floats  # the worst-case probability of each outcome


class LowerModel:
    """A policy at work: each stage with cuts that bound its future from below."""

    def __init__(
        self,
        problem: Problem,
        risks: Sequence[RiskMeasure],
        pools: Pools,
        density: int,
        tick: Callable[[int], None] = lambda count: None,
        *,
        batched: bool = True,
    ) -> None:
        self.problem, self.risks, self.pools = problem, risks, pools
        self.density, self.tick, self._batched = density, tick, batched
        self._solvers: dict[int, StageSolver] = {}

    def solve(
        self, stage: int, states: Floats, outcomes: Ints, values: Floats | None = None
    ) -> Solutions:
        """Solutions that are optimal or infeasible. `values` replace the outcomes' own."""
        problem, contexts = self.problem, self.problem.graph.layers[stage].context
        program = problem.programs[stage]
        if stage not in self._solvers:
            self._solvers[stage] = StageSolver(
                program, self.pools[stage], contexts, batched=self._batched, tick=self.tick
            )
        features = self.features(stage, outcomes, values)
        found = self._solvers[stage].solve(states, features, outcomes, self.density)
        for row in np.flatnonzero(found.status > Status.INFEASIBLE):
            rows, context = np.array([row]), contexts[outcomes[[row]]]
            named = self.describe(stage, outcomes[row], None if values is None else values[row])
            pool = self.pools[stage][context[0]]
            if found.status[row] == Status.UNBOUNDED:

                def cut_at(state: Floats, context: Ints = context) -> int:
                    return self.refine(stage + 1, state[None], context)

                make_bounded(problem, stage, pool, states[row], features[row], named, cut_at)
                again = self._solvers[stage].solve(
                    states[rows], features[rows], outcomes[rows], self.density
                )
                found.put(rows, again)
            if found.status[row] > Status.INFEASIBLE:
                # Solvers often stall on a stage that is only just infeasible.
                if not obstacles(program, pool, states[row], features[row], stage, named):
                    raise self.stuck(stage, named)
                found.status[row] = Status.INFEASIBLE
        pool = self.pools[stage][0]
        if pool.commitment is not None and not pool.excludes(pool.commitment[None])[0]:
            # `value` stays the lowest, since it is a bound.
            found.columns[:, program.outgoing] = pool.commitment
            found.future[:] = pool.value(pool.commitment[None])
        return found

    def features(self, stage: int, outcomes: Ints, values: Floats | None) -> Floats:
        if values is None:
            return self.problem.features[stage][outcomes]
        return self.problem.programs[stage].features(values)

    def describe(self, stage: int, outcome: int, values: Floats | None = None) -> str:
        graph = self.problem.graph
        if values is None or np.array_equal(values, graph.layers[stage].values[outcome]):
            return graph.describe(stage, outcome)
        return f"the observed values ({describe_values(graph.names, values)})"

    def stuck(self, stage: int, outcome: str) -> SolveError:
        return SolveError(
            f"no solver could finish {self.problem.stage_name(stage)}, under {outcome}; look for "
            "data that spans many orders of magnitude, or a constraint that leaves no room"
        )

    def children(self, stage: int, states: Floats, contexts: Ints) -> Children:
        layer = self.problem.graph.layers[stage]
        level = layer.expand(contexts)
        _, same = distinct(states, np.zeros(len(states), np.intp))
        pairs = same[level.parent] * len(layer.values) + level.outcome
        _, first, which = np.unique(pairs, return_index=True, return_inverse=True)
        return Children(level, states[level.parent[first]], level.outcome[first], which)

    def solve_children(self, stage: int, children: Children) -> Solutions:
        return self.solve(stage, children.states, children.outcomes).take(children.which)

    def shared(self, stage: int, states: Floats, contexts: Ints) -> tuple[Floats, Ints]:
        """Different trial points, offered to every context if they have most outcomes in common."""
        transition = self.problem.graph.layers[stage].transition
        count, outcomes = transition.shape
        if count > 1 and 3 * transition.nnz > count * outcomes:
            states = states[distinct(states, np.zeros(len(states), np.intp))[0]]
            return np.tile(states, (count, 1)), np.repeat(np.arange(count), len(states))
        first, _ = distinct(states, contexts)
        return states[first], contexts[first]

    def refine(self, stage: int, states: Floats, contexts: Ints) -> int:
        """Cut the future that starts at `stage` at each state, and say how many cuts that made."""
        states, contexts = self.shared(stage, states, contexts)
        children = self.children(stage, states, contexts)
        found = self.solve_children(stage, children)
        return self.cut(stage, states, contexts, children.level, found).added

    def cut(
        self, stage: int, states: Floats, contexts: Ints, level: Expansion, found: Solutions
    ) -> Cutting:
        """Add a cut at each state, from lower values and slopes of the outcomes that follow it."""
        dead = self.learn_dead_ends(stage, states, contexts, level, found)
        weights = worst_case(
            self.risks[stage], self.problem.graph.layers[stage], level, found.value
        )
        starts = np.searchsorted(level.parent, np.arange(len(states)))
        values = np.add.reduceat(weights * found.value, starts)
        slopes = np.add.reduceat(weights[:, None] * found.slopes, starts)
        alive, rises = np.flatnonzero(~dead), [np.zeros(0)]
        for context, rows in grouped(contexts[alive]):
            rows = alive[rows]
            rises.append(
                self.pools[stage - 1][context].add(states[rows], values[rows], slopes[rows])
            )
        risen = np.concatenate(rises)
        return Cutting(int(dead.sum()) + len(risen), float(risen.sum()), weights)

    def learn_dead_ends(
        self, stage: int, states: Floats, contexts: Ints, level: Expansion, found: Solutions
    ) -> np.ndarray:
        """Which states have an infeasible outcome. Some of them get a feasibility cut."""
        failed, dead = np.flatnonzero(found.status != Status.OPTIMAL), np.zeros(len(states), bool)
        dead[level.parent[failed]] = True
        learnt: dict[int, int] = {}
        for child in failed[np.unique(level.parent[failed], return_index=True)[1]]:
            state, context = states[level.parent[child]], int(contexts[level.parent[child]])
            pool = self.pools[stage - 1][context] if stage else None
            if learnt.get(context, 0) >= _DEAD_ENDS_AT_ONCE or (
                pool and pool.excludes(state[None])[0]
            ):
                continue
            learnt[context] = learnt.get(context, 0) + 1
            for slope, bound, causes in self.obstacles(stage, state, level.outcome[child]):
                if pool is None or slope is None:
                    raise infeasible(self.problem, causes)
                pool.forbid(slope, bound, causes)
        return dead

    def obstacles(
        self, stage: int, state: Floats, outcome: int, values: Floats | None = None
    ) -> list[Obstacle]:
        problem, named = self.problem, self.describe(stage, outcome, values)
        program, layer = problem.programs[stage], problem.graph.layers[stage]
        features = program.features((layer.values[outcome] if values is None else values)[None])[0]
        found = obstacles(
            program, self.pools[stage][layer.context[outcome]], state, features, stage, named
        )
        if not found:
            raise self.stuck(stage, named)
        return found

    def bound(self) -> float:
        """The lower bound on the objective that the cuts prove."""
        state, root = self.problem.initial[None], np.zeros(1, np.intp)
        children = self.children(0, state, root)
        found = self.solve_children(0, children)
        self.learn_dead_ends(0, state, root, children.level, found)
        layer = self.problem.graph.layers[0]
        return float(worst_case(self.risks[0], layer, children.level, found.value) @ found.value)
