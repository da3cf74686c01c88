"""A deterministic upper bound on a horizon that repeats.

Give any values U to some states at the cycle's end. If one more cycle can lead from each of them
back into their hull, at a cost of at most U + r, then the true cost is at most U + r / (1 - d),
where d is a cycle's discount. Sweeps bring U towards values for which r is the same everywhere.
"""

import numpy as np

from flexcvx.sddp.inner_bound import InnerBound
from flexcvx.sddp.laps import Laps
from flexcvx.sddp.pools import values_at
from flexcvx.training.bounds import Estimate
from flexcvx.training.tuning import TUNING

_LED_LAPS = 3  # that follow the policy; the others only close the ring


class CycleBound(InnerBound):
    def __init__(self, laps: Laps) -> None:
        self._first, self._end, self._discount = laps.first, 2 * laps.first, laps.discount
        super().__init__(laps.rule, range(self._first, self._end))

    @property
    def work(self) -> float:
        return TUNING.most_sweeps / 2 * super().work

    def estimate(self, rng: np.random.Generator) -> Estimate:
        self._close_ring(rng)
        ends, best = self._points[self._end], np.inf
        cuts = self._rule.pools[self._end - 1]
        ends = ends._replace(values=values_at(cuts, ends.states, ends.contexts))
        lower = self._rule.value(self._first, self._rule.problem.initial, np.zeros(1, np.intp))
        for_ever = self._discount / (1 - self._discount)
        for sweep in range(1, TUNING.most_sweeps + 1):
            if not len(ends.states):
                break
            self._points[self._end] = ends
            self._envelopes[self._end - 1] = self._envelope(self._end - 1)
            from_start = self._sweep()
            values = self._values(self._first, ends.states, ends.contexts)
            rises = values - ends.values
            if np.isfinite(bound := from_start + for_ever * rises.max()):
                best = min(best, bound)
                if sweep == TUNING.most_sweeps or for_ever * np.ptp(rises) <= (best - lower) / 4:
                    self._forget_idle()
                    break
            ends = ends._replace(values=values).take(np.isfinite(values))
        return Estimate(float(best), self.kind)

    def _close_ring(self, rng: np.random.Generator) -> None:
        """Add points along laps from the start and from the hull, then until all can return."""
        ends, root = self._points[self._end], np.zeros(1, np.intp)
        states = np.vstack([self._rule.problem.initial[None], ends.states])
        contexts, count = np.append(root, ends.contexts), self._paths // 2
        walkers = rng.integers(len(states), size=count)
        walkers[: 1 + int(count * max(1 - self._discount, 0.2))] = 0
        for lap in range(1, TUNING.most_laps + 1):
            fresh = self._extend(states, contexts, walkers, rng)
            if self._end not in fresh:
                break
            states, contexts = fresh[self._end]
            walkers = rng.integers(len(states), size=count * (lap < _LED_LAPS))
