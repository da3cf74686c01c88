"""When to bound from above, and when to stop.

It goes by counts of paths and solves, so the same seed gives the same result. Only a time limit
that is near brings the clock into it.
"""

import numpy as np

from flexcvx.compiler import Problem
from flexcvx.engines import all_batched
from flexcvx.sddp.bounds import Bound
from flexcvx.sddp.watch import Watch

_NEGLIGIBLE = 1e-8  # of a typical cost: a gap this small is closed, even around zero


class Referee:
    """Follows both bounds, in scaled units. Without a `gap` it spends little on proving one."""

    def __init__(
        self, bound: Bound | None, watch: Watch, gap: float | None, problem: Problem
    ) -> None:
        self._bound, self._watch = bound, watch
        self._allowed = bound.affordable if bound and gap is None else np.inf
        batched = all_batched(problem)
        default = 1e-3 if batched or (bound and bound.kind == "exact") else 1e-2
        self.gap = default if gap is None else gap
        self.lower, self.upper, self.kind = -np.inf, np.inf, "none"
        states = max(program.incoming for program in problem.programs)
        self._stall_paths = max(200, 20 * states) if batched else max(40, 2 * states)
        self._lowers: list[tuple[int, float]] = []  # paths so far, and the bound then
        self._searching = self._last_call = False
        self._gaps: list[float] = []
        self._resting_until, self._began = 0.0, watch.seconds

    def sampled(self, paths: int, committed: float) -> None:
        """`committed` is the least that the policy's decisions in advance can cost."""
        allowed = max(self.gap / 2, 1e-7) * abs(self.lower) + 100 * _NEGLIGIBLE
        self._searching = committed - self.lower > allowed
        self._lowers.append((paths + (self._lowers[-1][0] if self._lowers else 0), self.lower))

    def estimated(self, solves: float) -> None:
        assert self._bound
        self._gaps.append(self.upper - self.lower)
        self._resting_until = self._watch.solves + self._bound.rest * solves

    def outdate(self) -> None:
        """The policy is about to change, so its exact value will bound only the optimum."""
        self.kind = "deterministic" if self.kind == "exact" else self.kind

    def bound_is_due(self) -> bool:
        bound, watch = self._bound, self._watch
        if not bound or len(self._gaps) >= self._allowed:
            return False
        if self._closed():
            return bound.kind == "exact"
        needed = 1.6 * bound.work * (watch.seconds - self._began) / max(1, watch.solves)
        hurried = watch.time_limit - watch.seconds < min(needed, watch.time_limit / 2)
        if hurried and not self._last_call:
            self._last_call = True
            return True
        if watch.solves < self._resting_until:
            return False
        if self._allowed < np.inf:
            return hurried or self._lower_stalled()
        cheap = bound.kind == "exact" and 4 * bound.work <= watch.solves
        # A sampled estimate adds no cut, so it waits until it is likely to close the gap.
        window = self._stall_paths if bound.kind == "statistical" else 5
        settled = cheap or self._risen(window) <= max(self.gap, 2e-5) / 2
        return hurried or (settled and not self._searching)

    def verdict(self) -> str | None:
        if self._closed():
            return "statistical_gap" if self.kind == "statistical" else "converged"
        if not self._lower_stalled():
            return None
        if self._bound and len(self._gaps) < self._allowed:
            patience = self._bound.patience
            if len(self._gaps) <= patience or self._gaps[-1] < 0.9 * self._gaps[-1 - patience]:
                return None
        return "stalled"

    def _closed(self) -> bool:
        size = max(abs(self.lower), abs(self.upper))
        return bool(np.isfinite(size) and self.upper - self.lower <= self.gap * size + _NEGLIGIBLE)

    def _lower_stalled(self) -> bool:
        # With many states, the bound can rest on its floor for long before cuts reach the root.
        if self._searching:
            return False
        unmoved = self.lower <= self._lowers[0][1] + _NEGLIGIBLE
        return self._risen(self._stall_paths * (4 if unmoved else 1)) <= self.gap / 10 + 1e-9

    def _risen(self, paths: int) -> float:
        """The lower bound's rise over at least the last `paths` paths, relative to its size."""
        now = self._lowers[-1][0]
        before = next((b for at, b in reversed(self._lowers) if at <= now - paths), -np.inf)
        return (self.lower - before) / (abs(self.lower) + _NEGLIGIBLE)
