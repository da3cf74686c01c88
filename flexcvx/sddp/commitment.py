"""Searching for the decisions before the horizon by the level method.

Each iteration tries only one set of them. Where the cuts are lowest is a far corner for hundreds
of iterations, so the next trial is the nearest point that promises part of the possible gain, and
the policy commits to the best trial so far. With integers, a trial changes only a few decisions of
the best one instead.
"""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from flexcvx.checks import Floats
from flexcvx.engines import FINE, StageSolver, Status
from flexcvx.engines.conic import nearest_state
from flexcvx.scaling import Scaled
from flexcvx.sddp.rule import CutRule

_FEW_DECISIONS = 4
_AMBITION = 0.3  # the share of the possible gain that a trial must promise
_WINDOW = 6  # the decisions that one trial may change, if some are integers
_REVISIT = 4  # the best trial is tried again this often, as its value is a lower estimate


def needs_search(problem: Scaled) -> bool:
    first = problem.programs[0]
    many = len(first.outgoing) - first.incoming > _FEW_DECISIONS
    return problem.prelude.exists and many and not problem.graph.is_cyclic


class LevelSearch:
    def __init__(self, rule: CutRule) -> None:
        self._rule, self._pool = rule, rule.pools[0][0]
        best = self._pool.commitment
        self._trials: Floats = self._pool.points[:0] if best is None else best[None]
        self._count = self._changed_at = self._window = 0

    def best_value(self) -> float:
        """What the cuts say of the commitment."""
        best = self._pool.commitment
        return np.inf if best is None else float(self._pool.value(best[None])[0])

    def is_over(self) -> bool:
        """Whether a search among integers has found nothing better in two sweeps of them."""
        program = self._rule.problem.programs[0]
        sweep = 4 * (len(program.outgoing) - program.incoming) / _WINDOW
        return bool(program.integers.size) and self._count > self._changed_at + 2 * sweep

    @contextmanager
    def trying(self, lower: float) -> Iterator[None]:
        """Commit to the next trial for one iteration, and afterwards to the best."""
        pool, best = self._pool, self._pool.commitment
        self._count += 1
        try:
            if best is None or (np.isfinite(lower) and self._count % _REVISIT):
                pool.commitment = trial = self._propose(lower)
                yield
                self._trials = np.vstack([self._trials, trial])
            else:
                yield
        finally:
            self._trials = trials = self._trials[~pool.excludes(self._trials)]
            pool.commitment = trials[pool.value(trials).argmin()] if len(trials) else None
            if best is None or self.best_value() < pool.value(best[None])[0] - 1e-4 * abs(lower):
                self._changed_at = self._count

    def _propose(self, lower: float) -> Floats:
        pool, problem = self._pool, self._rule.problem
        program, best = problem.programs[0], pool.commitment
        if best is not None and program.integers.size:
            if self._count % (2 * _REVISIT) != 1 and (near := self._neighbour(best)) is not None:
                return near
        elif best is not None:
            level = self.best_value() - _AMBITION * (self.best_value() - lower)
            if (near := nearest_state(program, pool, problem.initial, best, level)) is not None:
                return near
        pool.commitment = None
        lowest = self._rule.solve(0, problem.initial[None], np.zeros(1, np.intp))
        return lowest.columns[0, program.outgoing]

    def _neighbour(self, best: Floats) -> Floats | None:
        """The lowest point that differs from `best` only within a window, which moves on."""
        problem, first = self._rule.problem, np.zeros(1, np.intp)
        program = problem.programs[0]
        decided = np.flatnonzero(program.outgoing >= program.incoming)
        self._window += _WINDOW // 2
        held = np.roll(decided, -self._window)[_WINDOW:]
        lower, upper = (
            dataclasses.replace(b, base=b.base.copy()) for b in (program.lower, program.upper)
        )
        lower.base[program.outgoing[held]] = upper.base[program.outgoing[held]] = best[held]
        near = dataclasses.replace(program, lower=lower, upper=upper)
        solver = StageSolver(near, [self._pool], first, tick=self._rule.tick)
        found = solver.solve(problem.initial[None], problem.features[0], first, FINE)
        return found.columns[0, program.outgoing] if found.status[0] == Status.OPTIMAL else None
