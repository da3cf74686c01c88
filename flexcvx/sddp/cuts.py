"""The cuts that bound one cost-to-go function from below."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats
from flexcvx.deciding.causes import Cause
from flexcvx.engines import Future
from flexcvx.engines.future import Guard
from flexcvx.engines.routine import Packed, Routine
from flexcvx.errors import SolveError
from flexcvx.sddp.selection import NEW_POINTS, NEW_ROWS, NEXT_ID, POINTS, ROWS, Offers, select

_MARGIN = 1e-8  # by which a state must break a feasibility cut to be excluded
_FAR = 1e3  # from this many times its scale, a state magnifies the error of a cut's slope
_MOST_GUARDED = 200  # stages that one stage may have to keep feasible
_SELECT = Routine(select)


class News(NamedTuple):
    """What a pool has gained since a snapshot."""

    cuts: Future
    points: Floats
    forbidden: list[tuple[Future, tuple[Cause, ...]]]
    guards: tuple[Guard, ...] = ()


class Pool(Future):
    """Keeps the floor, every feasibility cut, and each cut that is highest at some trial point.

    Arrays are replaced and never changed in place, so a shallow copy is a snapshot.
    """

    def __init__(self, floor: float, states: int, *, selective: bool) -> None:
        super().__init__(Future.at_least(floor, states).rows)
        self.selective = selective
        self.causes: dict[int, tuple[Cause, ...]] = {}  # of each feasibility cut, by id
        self.commitment: Floats | None = None  # the state to go to, in place of the lowest
        self.ranked = np.zeros((0, states + 2))  # the trial points, as `selection` keeps them
        self.next_id = len(self.ids)

    @property
    def points(self) -> Floats:
        return self.ranked[:, :-2]

    def restore(self, cuts: Future, points: Floats, causes: list[tuple[Cause, ...]]) -> None:
        """Fill an empty pool. `causes` has an entry for each feasibility cut."""
        ids = self.next_id + np.flatnonzero(cuts.forbids)
        self.causes = dict(zip(ids.tolist(), causes, strict=True))
        _offer([self], [(len(cuts.rows), len(points))], cuts.rows, points, drops=False)

    def since(self, old: "Pool") -> News:
        new = self.ids >= old.next_id
        forbidden = [
            (self.take(np.array([i])), self.causes[self.ids[i]])
            for i in np.flatnonzero(new & self.forbids)
        ]
        guards = () if self.guards is old.guards else self.guards
        return News(
            self.take(new & ~self.forbids), self.points[len(old.points) :], forbidden, guards
        )

    def absorb(self, news: News) -> None:
        if len(news.cuts.rows):
            _offer([self], [(len(news.cuts.rows), len(news.points))], news.cuts.rows, news.points)
        for cut, causes in news.forbidden:
            self.forbid(-cut.on_state[0], cut.constant[0], causes)
        self.keep_feasible(*news.guards)

    def value(self, states: Floats) -> Floats:
        """The bound at each state, whether or not the state is feasible."""
        return -self.take(~self.forbids).slack(states).min(axis=1, initial=np.inf)

    def excludes(self, states: Floats) -> np.ndarray:
        """Whether each state is a known dead end."""
        return np.asarray((self.take(self.forbids).slack(states) < -_MARGIN).any(axis=1))

    def add(self, points: Floats, values: Floats, slopes: Floats) -> int:
        """Add the cuts that raise the bound at their own point, and say how many."""
        return add_cuts([self], [len(points)], points, values, slopes)

    def raise_by(self, height: float) -> None:
        """Raise the bound everywhere. To an engine, the cuts are new ones."""
        if height:
            bounds, (self.rows, self.ranked) = ~self.forbids, (self.rows.copy(), self.ranked.copy())
            self.rows[bounds, -1] -= height
            self.ranked[:, -2] += height
            self.ids = np.where(bounds, self.next_id + np.arange(len(bounds)), self.ids)
            self.next_id += len(bounds)

    def replace(self, dropped: np.ndarray, cuts: Future) -> None:
        """Swap those bounds that `dropped` marks for `cuts`, in a pool that is not selective."""
        kept = np.delete(np.arange(len(self.rows)), np.flatnonzero(~self.forbids)[dropped])
        self.rows, self.ids = self.rows[kept], self.ids[kept]
        self.absorb(News(cuts, self.points[:0], []))

    def keep_feasible(self, *guards: Guard) -> None:
        for guard in guards:
            if not any(old.covers(guard) for old in self.guards):
                self.guards = (*(old for old in self.guards if not guard.covers(old)), guard)
        if sum(guard.size for guard in self.guards) > _MOST_GUARDED:
            raise SolveError(
                "whole numbers leave dead ends that show only many stages and outcomes ahead; turn "
                "a hard requirement into a cost, such as that of shedding or curtailing"
            )

    def forbid(self, slope: Floats, level: float, causes: tuple[Cause, ...]) -> None:
        """Add the feasibility cut slope . state <= level, unless it is there already."""
        cut = Future.of(-slope[None], 0.0, np.array([level]))
        if not (np.abs(self.rows - cut.rows).max(axis=1) < 1e-10).any():
            self.rows = np.vstack([self.rows, cut.rows])
            self.ids = np.append(self.ids, self.next_id)
            self.causes = {**self.causes, self.next_id: causes}
            self.next_id += 1


def add_cuts(
    pools: Sequence[Pool], counts: Sequence[int], points: Floats, values: Floats, slopes: Floats
) -> int:
    """`Pool.add` for several pools at once, each taking its count of the cuts in turn."""
    if np.abs(points).max(initial=0) > _FAR:
        values = values - 1e-8 * (np.abs(slopes) * np.maximum(np.abs(points) - _FAR, 0)).sum(axis=1)
    rows = np.empty((len(points), points.shape[1] + 2))
    rows[:, :-2], rows[:, -2], rows[:, -1] = -slopes, 1, (points * slopes).sum(axis=1) - values
    return _offer(pools, list(zip(counts, counts, strict=True)), rows, points, is_paired=True)


def _offer(
    pools: Sequence[Pool],
    counts: Sequence[tuple[int, int]],
    rows: Floats,
    states: Floats,
    *,
    is_paired: bool = False,
    drops: bool = True,
) -> int:
    """Give each pool its counts of the rows and the states, and say how many rows were taken."""
    before = [
        (len(pool.rows), len(pool.ranked), pool.next_id, *new, pool.selective)
        for pool, new in zip(pools, counts, strict=True)
    ]
    old = [np.concatenate([getattr(p, name) for p in pools]) for name in ("rows", "ids", "ranked")]
    height, length, width = len(old[0]) + len(rows), len(old[2]) + len(states), old[2].shape[1]
    if (rows.shape[1], states.shape[1], len(old[1])) != (width, width - 2, len(old[0])):
        raise ValueError("the cuts are not on this pool's states")
    offers = Offers(
        size=width - 2,
        is_paired=is_paired,
        drops=drops,
        pools=np.array(before, np.int64),
        rows=np.ascontiguousarray(old[0]),
        ids=old[1],
        points=old[2],
        new_rows=np.ascontiguousarray(rows, float),
        new_states=np.ascontiguousarray(states, float),
        kept_rows=np.empty((height, width)),
        kept_ids=np.empty(height, np.int64),
        kept_points=np.empty((length, width)),
        scratch=np.empty(length * (width + 1)),
        place=np.empty(height, np.int64),
    )
    _SELECT(Packed(offers), len(pools))
    added = row = point = 0
    for pool, was, now in zip(pools, before, offers.pools.tolist(), strict=True):
        kept = slice(row, row + now[ROWS])
        pool.rows, pool.ids = offers.kept_rows[kept], offers.kept_ids[kept]
        pool.ranked = offers.kept_points[point : point + now[POINTS]]
        added, pool.next_id = added + now[NEXT_ID] - pool.next_id, now[NEXT_ID]
        row, point = row + was[ROWS] + was[NEW_ROWS], point + was[POINTS] + was[NEW_POINTS]
    return added
