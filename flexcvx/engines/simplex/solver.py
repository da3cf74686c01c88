"""Handing instances to the simplex kernel, on one thread or several."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Program
from flexcvx.compiler.transform import feature_count
from flexcvx.engines.costs import simplex_seconds
from flexcvx.engines.future import Future, Hull
from flexcvx.engines.interface import FINE, Solutions
from flexcvx.engines.routine import Packed, Routine
from flexcvx.engines.simplex.form import form_of
from flexcvx.engines.simplex.instances import solve_runs
from flexcvx.engines.simplex.records import Batch
from flexcvx.engines.simplex.workspace import workspace
from flexcvx.engines.threads import side_by_side

_KERNEL = Routine(solve_runs)
_BETWEEN_TICKS = 0.05  # seconds
_WORTH_A_THREAD = 2e-4  # seconds
_LOOSENESS = 1e-2  # of a curve, over the square of the density, where only values are wanted


class Instances(NamedTuple):
    """In the order of solving, each instance's row among the states, features and answers."""

    state: Ints
    feature: Ints
    answer: Ints
    context: Ints
    run: int  # how many in a row start from each other's bases


class Simplex:
    """One stage, with a future for each context. It keeps nothing from one call to the next."""

    def __init__(
        self, program: Program, futures: Sequence[Future], tick: Callable[[int], None], threads: int
    ) -> None:
        self._program, self._futures, self._tick, self._threads = program, futures, tick, threads
        self._form, self._seconds = form_of(program), simplex_seconds(program)

    def solve(
        self, states: Floats, features: Floats, instances: Instances, density: int, found: Solutions
    ) -> None:
        """Fill `found`, with decisions if it has room for them.

        A status is OPTIMAL, INFEASIBLE, DOUBTFUL or FAILED.
        """
        program, form, count = self._program, self._form.record, len(instances.answer)
        futures, which = self._futures, instances.context
        if len(futures) > 1:
            is_needed = np.bincount(which) > 0
            futures = [futures[context] for context in is_needed.nonzero()[0].tolist()]
            which = (is_needed.cumsum() - 1)[which]
        sizes, is_hull = [len(future.rows) for future in futures], isinstance(futures[0], Hull)
        rows = np.concatenate([future.rows for future in futures], dtype=float)
        widths = states.shape[1], features.shape[1], rows.shape[1]
        if widths != (program.incoming, feature_count(program), form.onwards + 1):
            raise ValueError("the states, features or cuts are not those of this stage")
        starts, decisions = np.array([0, *sizes]).cumsum(), found.columns.shape[1]
        used = np.zeros(len(rows) * is_hull, np.int64)
        batch = Packed(
            Batch(
                instances=count,
                run=instances.run,
                states=np.ascontiguousarray(states, float),
                state_row=instances.state,
                width=features.shape[1],
                features=np.ascontiguousarray(features, float),
                feature_row=instances.feature,
                future=which,
                future_start=starts,
                future_rows=np.ascontiguousarray(rows),
                is_hull=is_hull,
                used=used,
                density=density,
                looseness=0.0 if decisions or density >= FINE else _LOOSENESS / density**2,
                answer_row=instances.answer,
                status=found.status,
                value=found.value,
                slopes=found.slopes,
                decisions=decisions,
                columns=found.columns,
                future_cost=found.future,
                duals=found.duals,
            )
        )
        self._run(batch, *((0, max(sizes)) if is_hull else (max(sizes), 0)))
        for future, start in zip(futures, starts.tolist(), strict=False):
            if isinstance(future, Hull):
                future.used |= used[start : start + len(future.rows)] > 0
        if decisions and program.penalties.value.size:
            found.columns[:, program.penalties.value] = program.penalties.exact(found.columns)

    def _run(self, batch: Packed, cuts: int, points: int) -> None:
        count, run = batch.record.instances, batch.record.run
        runs, seconds = -(-count // run), self._seconds * (1 + points / 50)
        threads = max(1, min(self._threads, runs, int(count * seconds / _WORTH_A_THREAD)))
        at_once = threads * max(1, int(_BETWEEN_TICKS / (run * seconds)))

        def solve(next_run: Ints, last: int) -> None:
            _KERNEL(self._form, workspace(self._form.record, cuts, points), batch, next_run, last)

        for first in range(0, runs, at_once):
            last = min(first + at_once, runs)
            self._tick(min(last * run, count) - first * run)
            side_by_side(partial(solve, np.array([first], np.int64), last), threads)
