"""Two ways to decide without a value of the future. Both keep to the known feasibility cuts."""

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Problem, Program
from flexcvx.engines import Solutions, StageSolver, Status, is_batched
from flexcvx.errors import SolveError, UnboundedError
from flexcvx.evaluate.plans import Plan, expected_futures, pinned
from flexcvx.risk import Expectation
from flexcvx.sddp.cuts import Pool
from flexcvx.sddp.lower import LowerModel, Pools, snapshot
from flexcvx.sddp.passes import follow, stratified

_DENSITY = 64  # tangents per doubling: a square is then right to 3e-5 of its value
_REHEARSALS = 20


class _Greedy(LowerModel):
    """Minimises each stage's own cost."""

    def __init__(self, problem: Problem, pools: Pools) -> None:
        risks = (Expectation(),) * len(problem.programs)
        super().__init__(problem, risks, snapshot(pools), _DENSITY)
        self._stages: dict[int, StageSolver] = {}

    def solve(
        self, stage: int, states: Floats, outcomes: Ints, values: Floats | None = None
    ) -> Solutions:
        if stage not in self._stages:
            self._stages[stage] = self._solver(stage, self.problem.programs[stage])
        features = self._features(stage, outcomes, values)
        found = self._stages[stage].solve(states, features, outcomes, self.density)
        if np.any(found.status == Status.UNBOUNDED):
            raise UnboundedError(
                f"the cost {self.problem.stage_name(stage)} has no limit if later stages are "
                "ignored; bound the decisions that earn money"
            )
        found.status[found.status == Status.FAILED] = Status.INFEASIBLE  # `obstacles` checks it
        return found

    def _solver(self, stage: int, program: Program, *, batched: bool = True) -> StageSolver:
        contexts = self.problem.graph.layers[stage].context
        return StageSolver(program, self.pools[stage], contexts, batched=batched)

    def _features(self, stage: int, outcomes: Ints, values: Floats | None) -> Floats:
        if values is None:
            return self.problem.features[stage][outcomes]
        return self.problem.programs[stage].features(values)


def feasibility_cuts(problem: Problem) -> Pools:
    """The dead ends that greed meets under the model's own outcomes, learnt before any test day."""
    layers = problem.graph.layers
    free = [
        [Pool(0.0, len(program.outgoing), selective=False) for _ in range(layer.contexts)]
        for program, layer in zip(problem.programs, layers, strict=True)
    ]
    rule, rng = _Greedy(problem, free), np.random.default_rng(0)
    paths = 128 if all(map(is_batched, problem.programs)) else 8
    for _ in range(_REHEARSALS):
        outcomes = problem.graph.sample(stratified(rng, paths, len(layers)))
        states, met = follow(rule, outcomes)
        clear = not met
        for stage in range(len(layers) - 1, 0, -1):
            trial = rule.shared(
                stage, states[stage], layers[stage - 1].context[outcomes[:, stage - 1]]
            )
            children = rule.children(stage, *trial)
            found = rule.solve_children(stage, children)
            clear &= not rule.learn_dead_ends(stage, *trial, children.level, found).any()
        if clear:
            break
    return rule.pools


class _Planner(_Greedy):
    """Can plan the rest of the horizon on its expectation."""

    def __init__(self, problem: Problem, pools: Pools) -> None:
        super().__init__(problem, pools)
        self._futures = expected_futures(problem)
        self._live: tuple[int, StageSolver] | None = None
        self.unplanned = 0  # decisions for which no plan was feasible

    def _plan(
        self, stage: int, states: Floats, outcomes: Ints, values: Floats | None, fixed: Floats
    ) -> Solutions:
        """The plan's first stage, with the columns that `_held` names at `fixed`."""
        program = self.problem.programs[stage]
        if self._live is None or self._live[0] != stage:
            whole = pinned(Plan(self.problem.programs[stage:]).program, self._held(stage))
            self._live = stage, self._solver(stage, whole, batched=False)
        now = self._features(stage, outcomes, values)
        features = np.hstack([now, self._futures[stage][outcomes], fixed])
        # Equal instances are solved once, and in an order that keeps the solver's start warm.
        _, first, which = np.unique(
            np.column_stack([outcomes, states, features]),
            axis=0,
            return_index=True,
            return_inverse=True,
        )
        found = self._live[1].solve(states[first], features[first], outcomes[first], self.density)
        check_plans(found, self.problem.stage_name(stage))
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
        program, later = self.problem.programs[stage], self.problem.readouts[stage + 1 : stage + 2]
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


def check_plans(found: Solutions, when: str) -> None:
    """Refuse plans that are neither optimal nor infeasible."""
    if np.any(found.status == Status.UNBOUNDED):
        raise UnboundedError(
            f"the plan made {when} has no limit to its gain; bound the decisions that earn money"
        )
    if np.any(found.status == Status.FAILED):
        raise SolveError(
            f"no solver could finish the plan made {when}; look for data that spans many orders "
            "of magnitude, or a constraint that leaves no room"
        )
