"""The cuts of every stage with their live solvers, and the step that adds a cut."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Program
from flexcvx.deciding.causes import Cause, infeasible
from flexcvx.deciding.rule import Children, Rule, Tick, distinct
from flexcvx.engines import Solutions, StageSolver, Status
from flexcvx.risk import RiskMeasure, is_neutral
from flexcvx.scaling import Scaled
from flexcvx.sddp.cuts import add_cuts
from flexcvx.sddp.feasibility import Obstacle, obstacles
from flexcvx.sddp.guards import DeadEnd
from flexcvx.sddp.lagrangian import Supports
from flexcvx.sddp.pools import Pools
from flexcvx.sddp.unbounded import make_bounded
from flexcvx.uncertainty.graph import Expansion

_DEAD_ENDS_AT_ONCE = 8
_MOST_RETURNS = 50  # to one guarded dead end, which only rounding can bring about


def _different(states: Floats) -> Floats:
    """Each state once, with near ones tending to follow each other."""
    if len(states) == 1 or not states.shape[1]:
        return states[:1]
    keys = states.round(11)
    order = np.lexsort(keys.T)
    keys, is_new = keys[order], np.ones(len(order), bool)
    is_new[1:] = (keys[1:] != keys[:-1]).any(axis=1)
    return states[order[is_new]]


class Cutting(NamedTuple):
    added: int
    stress: Floats  # each outcome's worst-case probability over its nominal one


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
        threads: int = 1,
    ) -> None:
        super().__init__(problem, risks)
        self.pools = pools
        self.density, self.tick, self._batched = density, tick, batched
        self.threads = threads
        self._solvers: dict[int, StageSolver] = {}
        self._chances: dict[int, Floats] = {}
        self._supports: dict[int, Supports] = {}
        self._returns = Counter[tuple[int, bytes]]()

    def _solver(self, program: Program, place: int) -> StageSolver:
        contexts = self.problem.graph.layers[place].context
        return StageSolver(
            program,
            self.pools[place],
            contexts,
            batched=self._batched,
            break_ties=self._breaks_ties,
            tick=self.tick,
            threads=self.threads,
        )

    def _kept_solver(self, place: int) -> StageSolver:
        if (key := id(self.pools[place])) not in self._solvers:  # one for all cycles
            self._solvers[key] = self._solver(self.problem.programs[place], place)
        return self._solvers[key]

    def solve(
        self, place: int, states: Floats, outcomes: Ints, values: Floats | None = None
    ) -> Solutions:
        problem, contexts = self.problem, self.problem.graph.layers[place].context
        program = problem.programs[place]
        features = self.features(place, outcomes, values)
        found = self._kept_solver(place).solve(states, features, outcomes, self.density)
        for row in (found.status > 1).nonzero()[0]:  # neither optimal nor infeasible
            rows, context = np.array([row]), contexts[outcomes[[row]]]
            named = self.describe(place, outcomes[row], None if values is None else values[row])
            pool = self.pools[place][context[0]]
            if found.status[row] == Status.UNBOUNDED:

                def cut_at(state: Floats, context: Ints = context) -> int:
                    return self._refine_onward(place + 1, state[None], context)

                make_bounded(problem, place, pool, states[row], features[row], named, cut_at)
                again = self._kept_solver(place).solve(
                    states[rows], features[rows], outcomes[rows], self.density
                )
                found.put(rows, again)
            if found.status[row] > Status.INFEASIBLE:
                # Solvers often stall on a stage that is only just infeasible.
                if not obstacles(program, pool, states[row], features[row], place, named):
                    raise self.stuck(place, named)
                found.status[row] = Status.INFEASIBLE
        pool = self.pools[place][0]
        if pool.commitment is not None and not pool.guards:
            # Declared states pass through as they came. `value` stays the lowest: it is a bound.
            passed = program.outgoing < program.incoming
            onward = np.where(passed, found.columns[:, program.outgoing], pool.commitment)
            rows = np.flatnonzero(~pool.excludes(onward))
            found.columns[np.ix_(rows, program.outgoing)] = onward[rows]
            found.future[rows] = pool.value(onward[rows])
        return found

    def _shares(self, place: int) -> bool:
        """Whether the contexts before a stage have most of its outcomes in common."""
        transition = self.problem.graph.layers[place].transition
        return bool(3 * len(transition.data) > transition.shape[0] * transition.shape[1])

    def shared(self, place: int, states: Floats, contexts: Ints) -> tuple[Floats, Ints]:
        """Different trial points, offered to every context if they have most outcomes in common."""
        count = self.problem.graph.layers[place].transition.shape[0]
        if count > 1 and self._shares(place):
            states = _different(states)
            return np.tile(states, (count, 1)), np.repeat(np.arange(count), len(states))
        first, _ = distinct(states, contexts)
        return states[first], contexts[first]

    def _refine_onward(self, place: int, states: Floats, contexts: Ints) -> int:
        """Cut where `states` lead, and then at them: a far state may cost only stages later."""
        added, problem = 0, self.problem
        if place + 1 < len(problem.programs):
            children = self.children(place, states, contexts)
            found = self.solve_children(place, children)
            solved = np.flatnonzero(found.status == Status.OPTIMAL)
            reached = problem.graph.layers[place].context[children.level.outcome[solved]]
            after, first = np.unique(reached, return_index=True)
            if after.size:
                onward = found.columns[solved[first]][:, problem.programs[place].outgoing]
                added = self._refine_onward(place + 1, onward, after)
        return added + self.refine(place, states, contexts)

    def refine(self, place: int, states: Floats, contexts: Ints) -> int:
        """Cut the future that starts at `place` at each state, and say how many cuts that made."""
        return self.cut_at(place, states, contexts).added

    def cut_at(self, place: int, states: Floats, contexts: Ints) -> Cutting:
        self._returns.clear()
        if place and self._shares(place) and not self.problem.is_mixed:
            different, features = _different(states), self.problem.features[place]
            found = self._kept_solver(place).values(different, features, self.density)
            if not found.status.any():
                return self._cut_everywhere(place, different, found)
        states, contexts = self.shared(place, states, contexts)
        children = self.children(place, states, contexts)
        level = children.level
        solve = self._supporting if self.problem.is_mixed else self.solve_children
        found = solve(place, children)
        dead = self.learn_dead_ends(place, states, contexts, level, found)
        is_unknown = found.value == -np.inf  # which no measure can weigh
        known = np.where(is_unknown, 0, found.value)
        values, slopes, stress = self._weighed(place, level, known, found.slopes)
        rows = np.flatnonzero(~dead & (np.bincount(level.parent, is_unknown) == 0))
        added = int(dead.sum())
        if rows.size:
            rows = rows[np.argsort(contexts[rows], kind="stable")]
            names, counts = (
                part.tolist() for part in np.unique(contexts[rows], return_counts=True)
            )
            pools = [self.pools[place - 1][context] for context in names]
            added += add_cuts(pools, counts, states[rows], values[rows], slopes[rows])
        return Cutting(added, stress)

    def _supporting(self, place: int, children: Children) -> Solutions:
        """The children of a model with integers, with values and slopes that give valid cuts."""
        problem, (_, states, outcomes, which) = self.problem, children
        if place not in self._supports:
            self._supports[place] = Supports(problem, place, partial(self._solver, place=place))
        supports, features = self._supports[place], problem.features[place][outcomes]
        # A state that is not whole, as from a warm start, is no dead end: no policy goes there.
        entries = states[:, supports.is_whole]
        rows = np.flatnonzero((entries == np.round(entries)).all(axis=1))
        whole = Solutions.empty(len(states), problem.programs[place])
        whole.put(rows, self.solve(place, states[rows], outcomes[rows]))
        cuts = supports.relaxation.solve(states, features, outcomes, self.density)
        cuts.value[cuts.status > Status.INFEASIBLE] = -np.inf  # which makes no cut
        cuts.status[cuts.status > Status.INFEASIBLE] = Status.OPTIMAL
        cuts.status[whole.status == Status.INFEASIBLE] = Status.INFEASIBLE
        return supports.raised(cuts, whole, (states, features, outcomes), self.density).take(which)

    def _cut_everywhere(self, place: int, states: Floats, found: Solutions) -> Cutting:
        """Cut in every context, from the value of each state under each outcome."""
        layer, count = self.problem.graph.layers[place], len(states)
        contexts, size = layer.transition.shape
        if is_neutral(self.risks[place]):
            if place not in self._chances:
                self._chances[place] = layer.transition.toarray()
            chances, stress = self._chances[place], np.ones(size)
            values = chances @ found.value.reshape(count, size).T
            slopes = (chances @ found.slopes.reshape(count, size, states.shape[1])).swapaxes(0, 1)
        else:
            level = layer.expand(np.repeat(np.arange(contexts), count))
            rows = level.parent % count * size + level.outcome
            values, slopes, stress = self._weighed(
                place, level, found.value[rows], found.slopes[rows]
            )
        points = np.concatenate([states] * contexts)
        cuts = points, values.ravel(), slopes.reshape(points.shape)
        return Cutting(add_cuts(self.pools[place - 1], [count] * contexts, *cuts), stress)

    def _weighed(
        self, place: int, level: Expansion, values: Floats, slopes: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Each parent's value and slopes under its worst case, and the stress on each outcome."""
        layer = self.problem.graph.layers[place]
        weights, penalties, _ = self.worst_case(place, level, values)
        starts = np.searchsorted(level.parent, np.arange(level.parent[-1] + 1))
        mass, nominal = (
            np.bincount(level.outcome, p, len(layer.values)) for p in (weights, level.probability)
        )
        return (
            np.add.reduceat(weights * values, starts) - penalties,
            np.add.reduceat(weights[:, None] * slopes, starts),
            (mass + 1e-12) / (nominal + 1e-12),
        )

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
            known = self._obstacles(place, state, level.outcome[child])
            if not known:
                self._guard(place, state, int(level.outcome[child]))
            for slope, bound, causes in known:
                if pool is None or slope is None:
                    raise infeasible(self.problem, causes)
                for other in self._leading_to(place, level.outcome[child]):
                    self.pools[place - 1][other].forbid(slope, bound, causes)
        return dead

    def _guard(self, place: int, state: Floats, outcome: int) -> None:
        """Keep the place before from a dead end that the relaxation does not have."""
        self._returns[key := (place, state.tobytes())] += 1
        if not place:
            raise infeasible(self.problem, self.causes(place, state, outcome))
        guard = self._dead_end(place, state, outcome, None).guard()
        if guard is None or self._returns[key] > _MOST_RETURNS:
            raise self.stuck(place, self.describe(place, outcome))
        for context in self._leading_to(place, outcome):
            self.pools[place - 1][context].keep_feasible(guard)

    def _dead_end(self, place: int, state: Floats, outcome: int, values: Floats | None) -> DeadEnd:
        pool = self.pools[place][self.problem.graph.layers[place].context[outcome]]
        [features] = self.features(
            place, np.array([outcome]), None if values is None else values[None]
        )
        return DeadEnd(self.problem, place, outcome, pool, state, features)

    def _leading_to(self, place: int, outcome: int) -> list[int]:
        """The contexts that an outcome can follow."""
        transition = self.problem.graph.layers[place].transition
        entries = np.flatnonzero(transition.indices == outcome)
        return list(np.searchsorted(transition.indptr, entries, "right") - 1)

    def causes(
        self, place: int, state: Floats, outcome: int, values: Floats | None = None
    ) -> list[Cause]:
        if found := self._obstacles(place, state, outcome, values):
            return [cause for obstacle in found for cause in obstacle.causes]
        dead_end = self._dead_end(place, state, outcome, values)
        named = self.describe(place, outcome, values)
        if (guard := dead_end.guard()) is None:
            raise self.stuck(place, named)
        return dead_end.causes(guard, named)

    def _obstacles(
        self, place: int, state: Floats, outcome: int, values: Floats | None = None
    ) -> list[Obstacle]:
        problem, named = self.problem, self.describe(place, outcome, values)
        program, layer = problem.programs[place], problem.graph.layers[place]
        features = program.features((layer.values[outcome] if values is None else values)[None])[0]
        found = obstacles(
            program, self.pools[place][layer.context[outcome]], state, features, place, named
        )
        if not found and not problem.is_mixed:
            raise self.stuck(place, named)
        return found

    def value(self, place: int, state: Floats, context: Ints) -> float:
        """The measure of the stage's outcomes under the cuts; infinite if one is infeasible."""
        children = self.children(place, state[None], context)
        level, found = children.level, self.solve_children(place, children)
        if np.any(found.status != Status.OPTIMAL):
            return np.inf
        return float(self.worst_case(place, level, found.value).values[0])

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
