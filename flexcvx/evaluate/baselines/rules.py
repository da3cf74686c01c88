"""Two ways to decide without a value of the future. Both keep to the known feasibility cuts."""

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.compiler.transform import pinned
from flexcvx.deciding.live import has_random_limits
from flexcvx.deciding.paths import follow, stratified
from flexcvx.engines import Solutions, Status, all_batched, is_batched
from flexcvx.errors import UnboundedError
from flexcvx.evaluate.baselines.plans import Plan, expected_futures
from flexcvx.evaluate.baselines.solvers import EvenSolver, PlanSolver
from flexcvx.risk import Expectation
from flexcvx.scaling import Scaled
from flexcvx.sddp.cuts import Pool
from flexcvx.sddp.pools import Pools
from flexcvx.sddp.rule import CutRule

_DENSITY = 64  # tangents per doubling: a square is then right to 3e-5 of its value
_REHEARSALS = 20


class _Greedy(CutRule):
    """Minimises each stage's own cost."""

    def __init__(self, problem: Scaled, pools: Pools) -> None:
        risks = (Expectation(),) * len(problem.programs)
        super().__init__(problem, risks, pools, _DENSITY)
        self._stages: dict[int, EvenSolver] = {}

    def solve(
        self, stage: int, states: Floats, outcomes: Ints, values: Floats | None = None
    ) -> Solutions:
        if stage not in self._stages:
            program, layer = self.problem.programs[stage], self.problem.graph.layers[stage]
            self._stages[stage] = EvenSolver(program, program, self.pools[stage], layer.context)
        features = self.features(stage, outcomes, values)
        found = self._stages[stage].solve(states, features, outcomes, self.density)
        if np.any(found.status == Status.UNBOUNDED):
            raise UnboundedError(
                f"the cost {self.problem.prelude.describe(stage)} has no limit if later stages are "
                "ignored; bound the decisions that earn money"
            )
        found.status[found.status == Status.FAILED] = Status.INFEASIBLE  # `obstacles` checks it
        return found


class _Planner(_Greedy):
    """Can plan the rest of the horizon on its expectation."""

    def __init__(self, problem: Scaled, pools: Pools) -> None:
        super().__init__(problem, pools)
        self._futures = expected_futures(problem)
        self._live: tuple[int, PlanSolver] | None = None
        self.unplanned = 0  # decisions for which no plan was feasible

    def _plan(
        self, stage: int, states: Floats, outcomes: Ints, values: Floats | None, fixed: Floats
    ) -> Solutions:
        """The plan's first stage, with the columns that `_held` names at `fixed`."""
        program = self.problem.programs[stage]
        if self._live is None or self._live[0] != stage:
            whole = pinned(Plan(self.problem.programs[stage:]).program, self._held(stage))
            contexts, large = self.problem.graph.layers[stage].context, not is_batched(program)
            solver = PlanSolver(whole, self.pools[stage], contexts, conic=large, first=program)
            self._live = stage, solver
        now = self.features(stage, outcomes, values)
        features = np.hstack([now, self._futures[stage][outcomes], fixed])
        # Equal instances are solved once, and in an order that keeps the solver's start warm.
        _, first, which = np.unique(
            np.column_stack([outcomes, states, features]),
            axis=0,
            return_index=True,
            return_inverse=True,
        )
        found = self._live[1].solve(states[first], features[first], outcomes[first], self.density)
        self.unplanned += int(np.sum(found.status[which] != Status.OPTIMAL))
        return found._replace(
            columns=found.columns[:, : program.columns],
            duals=found.duals[:, : len(program.couplings)],
        ).take(which.ravel())

    def _held(self, stage: int) -> Ints:
        return np.zeros(0, np.intp)


class Myopic(_Planner):
    """Minimises each stage's own cost. That says nothing of a decision taken in advance, which
    is therefore planned on the expectation."""

    def solve(
        self, stage: int, states: Floats, outcomes: Ints, values: Floats | None = None
    ) -> Solutions:
        found, early = super().solve(stage, states, outcomes, values), self._in_advance(stage)
        rows = np.flatnonzero(found.status == Status.OPTIMAL)
        if early.size and rows.size:
            fixed = found.columns[np.ix_(rows, self._held(stage))]
            seen = None if values is None else values[rows]
            plans = self._plan(stage, states[rows], outcomes[rows], seen, fixed)
            made = plans.status == Status.OPTIMAL
            found.columns[np.ix_(rows[made], early)] = plans.columns[np.ix_(made, early)]
        return found

    def _in_advance(self, stage: int) -> Ints:
        program = self.problem.programs[stage]
        later = self.problem.original.readouts[stage + 1 : stage + 2]
        slots = [slot for readout in later for slot in readout.slots if not slot.physical]
        carried = np.concatenate(
            [np.zeros(0, np.intp), *(program.outgoing[s.entries] for s in slots)]
        )
        return carried[carried >= program.incoming]

    def _held(self, stage: int) -> Ints:
        program = self.problem.programs[stage]
        decided = program.outgoing[program.outgoing >= program.incoming]
        return np.setdiff1d(decided, self._in_advance(stage))


class Replanning(_Planner):
    """Plans anew in each stage and carries out the first step; without a plan, it is greedy."""

    def solve(
        self, stage: int, states: Floats, outcomes: Ints, values: Floats | None = None
    ) -> Solutions:
        found = self._plan(stage, states, outcomes, values, np.zeros((len(states), 0)))
        rows = np.flatnonzero(found.status != Status.OPTIMAL)
        if rows.size:
            seen = None if values is None else values[rows]
            found.put(rows, super().solve(stage, states[rows], outcomes[rows], seen))
        return found


def feasibility_cuts(problem: Scaled, rule: type[Myopic | Replanning]) -> Pools:
    """The dead ends that a rule meets under the model's outcomes, learnt before any test day."""
    pools = [
        [Pool(0.0, len(program.outgoing), selective=False) for _ in range(layer.contexts)]
        for program, layer in zip(problem.programs, problem.graph.layers, strict=True)
    ]
    greedy, small = _Greedy(problem, pools), all_batched(problem)
    if any(map(has_random_limits, problem.programs)):
        _rehearse(greedy, 128 if small else 8, greedy)  # cheap, and it finds most of them
        _rehearse(rule(problem, pools), 16 if small else 4, greedy)
    elif rule is Myopic:  # a plan sees every certain limit coming
        _rehearse(greedy, 128 if small else 16, None)
    return pools


def _rehearse(rule: _Greedy, paths: int, probe: _Greedy | None) -> None:
    """Follow sampled paths until they meet no dead end, nor `probe` one under other outcomes."""
    graph, rng = rule.problem.graph, np.random.default_rng(0)
    for _ in range(_REHEARSALS):
        outcomes = graph.sample(stratified(rng, paths, len(graph.layers)))
        states, met = follow(rule, outcomes)
        if not (probe and _finds_dead_ends(probe, states, outcomes)) and not met:
            return


def _finds_dead_ends(probe: _Greedy, states: dict[int, Floats], outcomes: Ints) -> bool:
    layers, any_dead = probe.problem.graph.layers, False
    for stage in range(len(layers) - 1, 0, -1):
        trial = probe.shared(
            stage, states[stage], layers[stage - 1].context[outcomes[:, stage - 1]]
        )
        children = probe.children(stage, *trial)
        found = probe.solve_children(stage, children)
        any_dead |= bool(probe.learn_dead_ends(stage, *trial, children.level, found).any())
    return any_dead
