"""The cuts that bound one cost-to-go function from below."""

from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats
from flexcvx.deciding.causes import Cause
from flexcvx.engines import Future
from flexcvx.engines.routine import Routine
from flexcvx.sddp.selection import raising, ranking

_MARGIN = 1e-8  # by which a state must break a feasibility cut to be excluded
_RAISING, _RANKING = Routine(raising), Routine(ranking)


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
        self._heights, self._highest = np.zeros(0), np.zeros(0, np.int64)  # at each point
        self.next_id = len(self.ids)

    def restore(self, cuts: Future, points: Floats, causes: list[tuple[Cause, ...]]) -> None:
        """Fill an empty pool. `causes` has an entry for each feasibility cut."""
        ids, forbids = self._append(cuts.rows), cuts.forbids
        self.causes = dict(zip(ids[forbids].tolist(), causes, strict=True))
        if len(points) and len(ids):
            self._rank(len(ids), points, drops=False)

    def since(self, old: "Pool") -> News:
        new = self.ids >= old.next_id
        forbidden = [
            (self.take(np.array([i])), self.causes[self.ids[i]])
            for i in np.flatnonzero(new & self.forbids)
        ]
        return News(self.take(new & ~self.forbids), self.points[len(old.points) :], forbidden)

    def absorb(self, news: News) -> None:
        if len(news.cuts.rows):
            self._merge(news.cuts.rows, news.points)
        for cut, causes in news.forbidden:
            self.forbid(-cut.on_state[0], cut.constant[0], causes)

    def value(self, states: Floats) -> Floats:
        """The bound at each state, whether or not the state is feasible."""
        return -self.take(~self.forbids).slack(states).min(axis=1, initial=np.inf)

    def excludes(self, states: Floats) -> np.ndarray:
        """Whether each state is a known dead end."""
        return np.asarray((self.take(self.forbids).slack(states) < -_MARGIN).any(axis=1))

    def add(self, points: Floats, values: Floats, slopes: Floats) -> int:
        """Add the cuts that raise the bound at their own point, and say how many."""
        cuts, count = np.empty((len(points), self.rows.shape[1])), np.zeros(1, np.int64)
        points = np.array(points, float, order="C")
        given = (np.ascontiguousarray(array, float) for array in (values, slopes))
        old = np.ascontiguousarray(self.rows)
        _RAISING(points.shape[1], len(old), old, len(points), points, *given, cuts, count)
        if added := int(count[0]):
            self._merge(cuts[:added], points[:added])
        return added

    def _merge(self, cuts: Floats, points: Floats) -> None:
        """Add cuts, and points at which one of them is the highest cut."""
        self._append(cuts)
        if self.selective:
            self._rank(len(cuts), points, drops=True)

    def _rank(self, fresh: int, points: Floats, *, drops: bool) -> None:
        """Add points, and offer the last `fresh` cuts to all of them."""
        known, rows = len(self.points), np.ascontiguousarray(self.rows)
        self.points = np.concatenate([self.points, points])
        count, size = self.points.shape
        heights, highest = np.empty(count), np.zeros(count, np.int64)
        heights[:known], heights[known:], highest[:known] = self._heights, -np.inf, self._highest
        flat, place = np.empty((size + 1, count)), np.full(len(rows), -int(drops))
        flat[:size] = self.points.T
        _RANKING(size, len(rows), rows, fresh, count, flat, heights, highest, place)
        self._heights, self._highest, kept = heights, highest, (place >= 0).nonzero()[0]
        self.rows, self.ids = rows.take(kept, axis=0), self.ids[kept]

    def forbid(self, slope: Floats, level: float, causes: tuple[Cause, ...]) -> None:
        """Add the feasibility cut slope . state <= level, unless it is there already."""
        cut = Future.of(-slope[None], 0.0, np.array([level]))
        if not (np.abs(self.rows - cut.rows).max(axis=1) < 1e-10).any():
            ids = self._append(cut.rows)
            self.causes = {**self.causes, int(ids[0]): causes}

    def _append(self, cuts: Floats) -> np.ndarray:
        ids = np.arange(self.next_id, self.next_id + len(cuts))
        self.next_id += len(ids)
        self.rows, self.ids = np.concatenate([self.rows, cuts]), np.concatenate([self.ids, ids])
        return ids
