"""The cuts that bound one cost-to-go function from below."""

from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats
from flexcvx.deciding.causes import Cause
from flexcvx.engines import Future

_MARGIN = 1e-8  # by which a state must break a feasibility cut to be excluded
_FAR = 1e3  # from this many times its scale, a state magnifies the error of a cut's slope


class News(NamedTuple):
    """What a pool has gained since a snapshot."""

    cuts: Future
    points: Floats
    forbidden: list[tuple[Future, tuple[Cause, ...]]]


class Pool(Future):
    """Keeps the floor, every feasibility cut, and each cut that is highest at some trial point.

    Arrays are replaced and never changed in place, so a shallow copy is a snapshot.
    """

    def __init__(self, floor: float, states: int, *, selective: bool) -> None:
        super().__init__(Future.at_least(floor, states).rows)
        self.selective = selective
        self.causes: dict[int, tuple[Cause, ...]] = {}  # of each feasibility cut, by id
        self.commitment: Floats | None = None  # the state to go to, in place of the lowest
        self.points = np.zeros((0, states))
        self._heights, self._highest = np.zeros(0), np.zeros(0, np.intp)  # at each point
        self._permanent = self.ids
        self.next_id = len(self.ids)

    def restore(self, cuts: Future, points: Floats, causes: list[tuple[Cause, ...]]) -> None:
        """Fill an empty pool. `causes` has an entry for each feasibility cut."""
        ids, forbids = self._append(cuts), cuts.forbids
        self.causes = dict(zip(ids[forbids].tolist(), causes, strict=True))
        self._permanent = ids[forbids | ~cuts.on_state.any(axis=1)]
        if len(points):
            self._rank(cuts.take(~forbids), ids[~forbids], points)

    def since(self, old: "Pool") -> News:
        new = self.ids >= old.next_id
        forbidden = [
            (self.take(np.array([i])), self.causes[self.ids[i]])
            for i in np.flatnonzero(new & self.forbids)
        ]
        return News(self.take(new & ~self.forbids), self.points[len(old.points) :], forbidden)

    def absorb(self, news: News) -> None:
        if len(news.cuts.rows):
            self._merge(news.cuts, news.points)
        for cut, causes in news.forbidden:
            self.forbid(-cut.on_state[0], cut.constant[0], causes)

    def value(self, states: Floats) -> Floats:
        """The bound at each state, whether or not the state is feasible."""
        return -self.take(~self.forbids).slack(states).min(axis=1, initial=np.inf)

    def excludes(self, states: Floats) -> np.ndarray:
        """Whether each state is a known dead end."""
        return np.asarray((self.take(self.forbids).slack(states) < -_MARGIN).any(axis=1))

    def add(self, points: Floats, values: Floats, slopes: Floats) -> Floats:
        """Add the cuts that raise the bound at their own point, and say by how much."""
        values = values - 1e-8 * (np.abs(slopes) * np.maximum(np.abs(points) - _FAR, 0)).sum(axis=1)
        rises = values - self.value(points)
        better = rises > 1e-9 + 1e-11 * np.abs(values)
        if not better.any():
            return rises[better]
        points, values, slopes = points[better], values[better], slopes[better]
        intercepts = values - np.einsum("ij,ij->i", points, slopes)
        self._merge(Future.of(-slopes, 1.0, -intercepts), points)
        return rises[better]

    def _merge(self, cuts: Future, points: Floats) -> None:
        """Add cuts, and points at which one of them is the highest cut."""
        ids = self._append(cuts)
        if self.selective:
            self._rank(cuts, ids, points)
            needed = np.zeros(self.next_id, bool)
            needed[self._highest] = needed[self._permanent] = True
            self.rows, self.ids = self.rows[needed[self.ids]], self.ids[needed[self.ids]]

    def _rank(self, cuts: Future, ids: np.ndarray, points: Floats) -> None:
        self.points = np.vstack([self.points, points])
        heights = np.append(self._heights, np.full(len(points), -np.inf))
        highest = np.append(self._highest, np.zeros(len(points), np.intp))
        step = max(1, 2**18 // len(ids))
        for start in range(0, len(heights), step):
            span = slice(start, start + step)
            new = -cuts.slack(self.points[span])
            # Rounding makes near twins of one cut, and they should all give way to the first.
            top = new.max(axis=1)
            best = (new >= top[:, None] - 1e-11).argmax(axis=1)
            highest[span] = np.where(top > heights[span] + 1e-11, ids[best], highest[span])
            heights[span] = np.maximum(heights[span], top)
        self._heights, self._highest = heights, highest

    def forbid(self, slope: Floats, level: float, causes: tuple[Cause, ...]) -> None:
        """Add the feasibility cut slope . state <= level, unless it is there already."""
        cut = Future.of(-slope[None], 0.0, np.array([level]))
        if not (np.abs(self.rows - cut.rows).max(axis=1) < 1e-10).any():
            ids = self._append(cut)
            self._permanent = np.append(self._permanent, ids)
            self.causes = {**self.causes, int(ids[0]): causes}

    def _append(self, cuts: Future) -> np.ndarray:
        ids = self.next_id + np.arange(len(cuts.rows))
        self.next_id += len(ids)
        self.rows, self.ids = np.vstack([self.rows, cuts.rows]), np.append(self.ids, ids)
        return ids
