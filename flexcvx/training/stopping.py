"""Following both bounds, to say when training is over.

It goes by counts of paths, so the same seed gives the same result. Bounds are in scaled units.
"""

import numpy as np

from flexcvx.scaling.search import RESOLUTION
from flexcvx.training.bounds import NO_ESTIMATE, Estimate
from flexcvx.training.tuning import TUNING


class StoppingRule:
    def __init__(self, gap: float, stall_paths: float, *, is_warm: bool = False) -> None:
        self.gap, self._stall_paths = gap, stall_paths
        self._is_warm = is_warm  # then a first bound that never moves is no floor
        self.lower, self.upper = -np.inf, NO_ESTIMATE
        self._lowers: list[tuple[int, float]] = []  # paths so far, and the bound then
        self._gaps: list[float] = []  # after each estimate
        self._is_searching = False
        self.knows_policy = False  # whether the upper bound is the value of the present policy

    def note_iteration(self, paths: int, lower: float, committed: float) -> None:
        """`committed` is the least that the policy's decisions in advance can cost."""
        self.lower = max(self.lower, lower)
        allowed = max(self.gap / 2, 1e-7) * abs(self.lower) + 100 * RESOLUTION
        self._is_searching = committed - self.lower > allowed
        self._lowers.append((paths + (self._lowers[-1][0] if self._lowers else 0), self.lower))

    def note_estimate(self, estimate: Estimate, lower: float) -> None:
        # The least of several confidence bounds would be biased, and an exact value is the current
        # policy's, so of those only the latest counts.
        self.lower = max(self.lower, lower)
        improves = estimate.kind != "deterministic" or estimate.value <= self.upper.value
        if np.isfinite(estimate.value) and improves:
            self.upper, self.knows_policy = estimate, estimate.kind != "deterministic"
        self._gaps.append(self.upper.value - self.lower)

    def note_change(self) -> None:
        """The policy is about to change, so its exact value will bound only the optimum."""
        self.knows_policy = False
        if self.upper.kind == "exact":
            self.upper = self.upper._replace(kind="deterministic")

    @property
    def estimates(self) -> int:
        return len(self._gaps)

    @property
    def is_closed(self) -> bool:
        size = max(abs(self.lower), abs(self.upper.value))
        distance = self.upper.value - self.lower
        return bool(np.isfinite(size) and distance <= max(self.gap * size, RESOLUTION))

    def has_settled(self, *, for_long: bool) -> bool:
        """Whether the lower bound has lately risen by under half the gap."""
        rise = self._rise(self._stall_paths if for_long else 5)
        return not self._is_searching and rise <= max(self.gap, 2e-5) / 2

    @property
    def has_stalled(self) -> bool:
        unmoved = not self._is_warm and self.lower <= self._lowers[0][1] + RESOLUTION
        paths = self._stall_paths * (TUNING.floor_patience if unmoved else 1)
        return not self._is_searching and self._rise(paths) <= self.gap * TUNING.stall_share + 1e-9

    def is_closing_in(self, patience: int) -> bool:
        """Whether the last few estimates have narrowed the gap."""
        gaps = self._gaps
        return len(gaps) <= patience or gaps[-1] < TUNING.closing_in * gaps[-1 - patience]

    def _rise(self, paths: float) -> float:
        """The lower bound's rise over at least the last `paths` paths, relative to its size."""
        now = self._lowers[-1][0]
        before = next((b for at, b in reversed(self._lowers) if at <= now - paths), -np.inf)
        return (self.lower - before) / (abs(self.lower) + RESOLUTION)
