"""Solving many instances of a stage with the quickest engine that can do each."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Program
from flexcvx.engines.costs import is_batched, is_compiled
from flexcvx.engines.future import Future, Hull
from flexcvx.engines.interface import Solutions, Status
from flexcvx.engines.ordering import run_length, tour
from flexcvx.engines.simplex import DOUBTFUL, Instances, Simplex
from flexcvx.engines.single import ROUNDING, Single, SingleOnHull
from flexcvx.engines.whole import WholeSolver

_LIVE_ENGINES = 64


class StageSolver:
    """A stage kept live, with a future for each context; `contexts` gives each outcome's.

    The futures are all cuts or all hulls. `strict` allows almost no infeasibility, and takes no
    second opinion on it. With `break_ties`, the decisions do not depend on what was solved before.
    `tick` is called with the number of instances before they are solved, and may raise to stop the
    work. No answer depends on `threads`.

    Integers come out whole. The duals and slopes are then those with the integers fixed, so they
    give no valid cut.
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
        threads: int = 1,
    ) -> None:
        self._program, self._futures = program, futures
        self._contexts = np.asarray(contexts, np.int64)
        self._strict, self._break_ties, self._tick = strict, break_ties, tick
        self._singles: dict[int, Single | SingleOnHull] = {}
        self._simplex = self._whole = None
        if program.is_mixed:
            relaxing = partial(
                StageSolver,
                futures=futures,
                contexts=contexts,
                strict=strict,
                batched=batched,
                break_ties=break_ties,
                tick=tick,
                threads=threads,
            )
            self._whole = WholeSolver(program, futures, self._contexts, relaxing, tick, batched)
        elif batched and is_compiled(program, break_ties=break_ties):
            self._simplex = Simplex(program, futures, tick, threads)
        # A basis survives a change of state better than one of prices, coefficients or cuts.
        reshapes = program.cost.varies or program.rows.coefficient.varies
        self._by_outcome = reshapes or len(futures) > 1
        self._tour: Ints | None = None
        # In a large stage, different states share little of a basis, and threads can take one each.
        self._shortest_run = 4 if is_batched(program) else 1

    def solve(
        self,
        states: Floats,
        features: Floats,
        outcomes: Ints,
        density: int,
        *,
        decisions: bool = True,
    ) -> Solutions:
        """`outcomes` picks each instance's future; `features` may be those of other values.

        Without `decisions`, only the status, the value and its slopes are found.
        """
        if not len(states) == len(features) == len(outcomes):
            raise ValueError("each instance needs a state, features and an outcome")
        if self._whole:
            return self._whole.solve(states, features, outcomes, density)
        contexts = self._contexts[outcomes]
        order = np.lexsort((outcomes, contexts)) if self._by_outcome else np.arange(len(states))
        run = 1 if self._break_ties else run_length(len(order), self._shortest_run)
        instances = Instances(order, order, order, contexts[order], run)
        return self._solve(states, features, instances, density, decisions)

    def values(self, states: Floats, features: Floats, density: int) -> Solutions:
        """Each state under each outcome in turn, without decisions. Each has its `features`."""
        size, count = len(self._contexts), len(states)
        if len(features) != size:
            raise ValueError("each outcome needs its features")
        if self._whole:
            state, outcome = np.divmod(np.arange(count * size), size)
            return self.solve(states[state], features[outcome], outcome, density)
        if self._tour is None:
            self._tour = tour(self._program, features, self._contexts)
        if self._by_outcome and count > 2:
            turn, state = np.divmod(np.arange(count * size), count)
            run = run_length(count * size, count)
        else:
            state, turn = np.divmod(np.arange(count * size), size)
            turn = np.where(state % 2, size - 1 - turn, turn)  # there and back
            run = run_length(count * size, size)
        outcome = self._tour[turn]
        instances = Instances(state, outcome, state * size + outcome, self._contexts[outcome], run)
        return self._solve(states, features, instances, density, decisions=False)

    def _solve(
        self, states: Floats, features: Floats, instances: Instances, density: int, decisions: bool
    ) -> Solutions:
        program = self._program
        found = Solutions.empty(len(instances.answer), program, decisions=decisions)
        if self._simplex and len(found.status):
            self._simplex.solve(states, features, instances, density, found)
        if not found.status.any():
            return found
        if self._strict:
            found.status[found.status == DOUBTFUL] = Status.INFEASIBLE
        missed = np.flatnonzero(found.status[instances.answer] >= Status.FAILED)
        for at in missed[np.argsort(instances.context[missed], kind="stable")].tolist():
            self._tick(1)
            state, own = states[instances.state[at]], features[instances.feature[at]]
            point = self._single(int(instances.context[at])).solve(state, own, density)
            found.status[row := instances.answer[at]] = point.status
            if point.status == Status.OPTIMAL:
                found.value[row], found.future[row] = point.value, point.columns[-1]
                found.slopes[row] = point.column_duals[: program.incoming]
                if decisions:
                    found.columns[row] = point.columns[: program.columns]
                    found.duals[row] = point.row_duals[program.couplings]
        if decisions and missed.size:
            rows, own = instances.answer[missed], features[instances.feature[missed]]
            found.columns[rows, : program.incoming] = states[instances.state[missed]]
            found.columns[rows] = program.settled(found.columns[rows], own)
        return found

    def _single(self, context: int) -> Single | SingleOnHull:
        if context not in self._singles:
            if len(self._singles) >= _LIVE_ENGINES:
                self._singles.popitem()
            future, slack = self._futures[context], 1e-8 if self._strict else ROUNDING
            self._singles[context] = (
                SingleOnHull(self._program, future, slack)
                if isinstance(future, Hull)
                else Single(self._program, future, slack, self._break_ties)
            )
        return self._singles[context]
