"""The cuts that bound one cost-to-go function from below."""

from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats
from flexcvx.engines import Future

_MARGIN = 1e-8  # by which a state must break a feasibility cut to be excluded


class Cause(NamedTuple):
    """A constraint that takes part in an infeasibility, in the user's terms."""

    owner: str
    text: str
    stage: int
    outcome: str


class News(NamedTuple):
    """What a pool has gained since a snapshot."""

    rows: Floats
    points: Floats
    forbidden: list[tuple[Floats, tuple[Cause, ...]]]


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

    @classmethod
    def restored(
        cls, rows: Floats, points: Floats, causes: list[tuple[Cause, ...]], *, selective: bool
    ) -> "Pool":
        """A pool with just these rows. `causes` has an entry for each feasibility cut."""
        pool = cls(-np.inf, points.shape[1], selective=selective)
        ids, forbids = pool._append(rows), rows[:, -2] == 0
        pool.causes = dict(zip(ids[forbids].tolist(), causes, strict=True))
        pool._permanent = ids[forbids | ~rows[:, :-2].any(axis=1)]
        if len(points):
            pool._rank(rows[~forbids], ids[~forbids], points)
        return pool

    def since(self, old: "Pool") -> News:
        new, forbids = self.ids >= old.next_id, self.rows[:, -2] == 0
        forbidden = [
            (self.rows[i], self.causes[self.ids[i]]) for i in np.flatnonzero(new & forbids)
        ]
        return News(self.rows[new & ~forbids], self.points[len(old.points) :], forbidden)

    def absorb(self, news: News) -> None:
        if len(news.rows):
            self._merge(news.rows, news.points)
        for row, causes in news.forbidden:
            self.forbid(-row[:-2], row[-1], causes)

    def value(self, states: Floats) -> Floats:
        """The bound at each state, whether or not the state is feasible."""
        rows = self.rows[self.rows[:, -2] > 0]
        return (-(states @ rows[:, :-2].T) - rows[:, -1]).max(axis=1, initial=-np.inf)

    def excludes(self, states: Floats) -> np.ndarray:
        """Whether each state is a known dead end."""
        rows = self.rows[self.rows[:, -2] == 0]
        return (states @ rows[:, :-2].T + rows[:, -1] < -_MARGIN).any(axis=1)

    def add(self, points: Floats, values: Floats, slopes: Floats) -> Floats:
        """Add the cuts that raise the bound at their own point, and say by how much."""
        rises = values - self.value(points)
        better = rises > 1e-9 + 1e-11 * np.abs(values)
        if not better.any():
            return rises[better]
        points, values, slopes = points[better], values[better], slopes[better]
        intercepts = values - np.einsum("ij,ij->i", points, slopes)
        self._merge(np.column_stack([-slopes, np.ones(len(values)), -intercepts]), points)
        return rises[better]

    def _merge(self, rows: Floats, points: Floats) -> None:
        """Add cuts, and points at which one of them is the highest cut."""
        ids = self._append(rows)
        if self.selective:
            self._rank(rows, ids, points)
            needed = np.zeros(self.next_id, bool)
            needed[self._highest] = needed[self._permanent] = True
            self.rows, self.ids = self.rows[needed[self.ids]], self.ids[needed[self.ids]]

    def _rank(self, rows: Floats, ids: np.ndarray, points: Floats) -> None:
        self.points = np.vstack([self.points, points])
        heights = np.append(self._heights, np.full(len(points), -np.inf))
        highest = np.append(self._highest, np.zeros(len(points), np.intp))
        step = max(1, 2**18 // len(rows))
        for start in range(0, len(heights), step):
            span = slice(start, start + step)
            new = -(self.points[span] @ rows[:, :-2].T) - rows[:, -1]
            # Rounding makes near twins of one cut, and they should all give way to the first.
            top = new.max(axis=1)
            best = (new >= top[:, None] - 1e-11).argmax(axis=1)
            highest[span] = np.where(top > heights[span] + 1e-11, ids[best], highest[span])
            heights[span] = np.maximum(heights[span], top)
        self._heights, self._highest = heights, highest

    def forbid(self, slope: Floats, level: float, causes: tuple[Cause, ...]) -> None:
        """Add the feasibility cut slope . state <= level, unless it is there already."""
        row = np.r_[-slope, 0.0, level]
        if not (np.abs(self.rows - row).max(axis=1) < 1e-10).any():
            ids = self._append(row[None])
            self._permanent = np.append(self._permanent, ids)
            self.causes = {**self.causes, int(ids[0]): causes}

    def _append(self, rows: Floats) -> np.ndarray:
        ids = self.next_id + np.arange(len(rows))
        self.next_id += len(rows)
        self.rows, self.ids = np.vstack([self.rows, rows]), np.append(self.ids, ids)
        return ids
