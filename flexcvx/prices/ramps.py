"""Keeping a member with ramps out of dead ends.

Its future cost ignores the ramps, which only lowers the bound. Its decisions obey them, and stay
where every later limit can still be met: for each value of the ramped move, between two levels.
Those are known at a few values. The set is convex, so the chords between them err on the safe side.
"""

from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.prices.blocks import at, ramp_entries
from flexcvx.prices.members import FAR, Interval, Limits, Members

POINTS = 33
_ROUNDING = 1e-9


class Safe(NamedTuple):
    """For each member, the safe levels at evenly spaced values of its ramped move."""

    moves: Floats  # (members, points)
    low: Floats
    high: Floats

    def but_for_limits(self, later: "Safe | None") -> "Safe":
        """What the `later` stages alone ask at these moves, for each outcome has its own limits."""
        if later is None:
            return Safe(self.moves, 0 * self.moves - FAR, 0 * self.moves + FAR)
        below, above = later.levels(self.moves.T)
        return Safe(self.moves, below.T, above.T)

    def levels(self, move: Floats) -> Interval:
        return interpolated(self.moves, self.low, move), interpolated(self.moves, self.high, move)


class Ramps:
    """The members of one stage whose move is carried as the states `entries`."""

    def __init__(self, members: Members, entries: Ints, states: int) -> None:
        program, self._members, self.entries = members.program, members, entries
        move = np.full(program.columns + 1, -1)
        move[members.column] = np.arange(len(members.column))
        self.move = move[program.outgoing[entries]]
        self.member, rows = members.owner[self.move], program.rows
        own = ramp_entries(program, states)
        own = own[np.isin(rows.column[own], entries)]
        weight = rows.coefficient.base[own]
        self._of_row, self._rises = np.searchsorted(entries, rows.column[own]), weight > 0
        self._room = rows.constant.take(rows.row[own]).times(1 / np.abs(weight))

    def change(self, features: Floats) -> Interval:
        """The most that each move may fall, and rise."""
        room = at(self._room, features)
        fall, rise = np.full((2, len(room), len(self.entries)), np.inf)
        for most, own in ((fall, ~self._rises), (rise, self._rises)):
            np.minimum.at(most.T, self._of_row[own], room[:, own].T)
        return fall, rise

    def narrowed(self, limits: Limits, window: Interval) -> Limits:
        """`limits` with the ramped moves within `window` too."""
        if not self.move.size:
            return limits
        height = max(map(len, (*limits.moves, *window)))
        lower, upper = (side * np.ones((height, 1)) for side in limits.moves)
        lower[:, self.move] = np.maximum(lower[:, self.move], window[0])
        upper[:, self.move] = np.minimum(upper[:, self.move], window[1])
        return limits._replace(moves=(lower, upper))

    def _others(self, limits: Limits) -> Interval:
        """The least and the most that the drift and the other moves add to the level."""
        least, most = (effect.copy() for effect in limits.effects())
        least[:, self.move] = most[:, self.move] = 0
        low, high = (
            (limits.drift + self._members.summed(e))[:, self.member] for e in (least, most)
        )
        return low, high

    def within_limits(self, limits: Limits, later: Safe | None) -> Safe:
        """What is safe at the end of this stage in every outcome, given what is for the next."""
        first, last = limits.moves[0][:, self.move].min(0), limits.moves[1][:, self.move].max(0)
        first, last = np.maximum(first, -FAR), np.minimum(last, FAR)
        low = np.maximum(limits.level[0][:, self.member].max(0), -FAR)[:, None]
        high = np.minimum(limits.level[1][:, self.member].min(0), FAR)[:, None]
        if later is None:
            moves = np.linspace(first, last, POINTS, axis=-1)
            return Safe(moves, low + 0 * moves, high + 0 * moves)
        room = np.minimum(high, later.high) - np.maximum(low, later.low)
        ends = _where_positive(later.moves, room + _ROUNDING)
        moves = np.linspace(np.maximum(first, ends[0]), np.minimum(last, ends[1]), POINTS, axis=-1)
        below, above = (levels.T for levels in later.levels(moves.T))
        return Safe(moves, np.maximum(low, below), np.minimum(high, above))

    def _starts(self, limits: Limits, safe: Safe) -> Interval:
        """For each point of `safe`, the least and most of `keep` * start that can end there."""
        least, most = self._others(limits)
        effect = limits.gain[:, self.move, None] * safe.moves
        floor, ceiling = (side[:, self.member, None] for side in limits.level)
        low, high = np.maximum(safe.low, floor), np.minimum(safe.high, ceiling)
        return low - effect - most[..., None], high - effect - least[..., None]

    @np.errstate(invalid="ignore", divide="ignore")
    def before(self, features: Floats, limits: Limits, safe: Safe, moves: Interval) -> Safe:
        """What is safe at the start of this stage, for ramped moves that come from `moves`."""
        fall, rise = self.change(features)
        first = np.maximum(limits.moves[0][:, self.move], safe.moves[:, 0])
        last = np.minimum(limits.moves[1][:, self.move], safe.moves[:, -1])
        low = np.maximum(moves[0], (first - rise).max(0))
        high = np.minimum(moves[1], (last + fall).min(0))
        before = np.linspace(low, high, POINTS)[:, None]  # (points, outcomes, members)
        window = np.maximum(before - fall, first), np.minimum(before + rise, last)
        found = []
        for sign, starts in zip((1, -1), self._starts(limits, safe), strict=True):
            best = np.take_along_axis(safe.moves[None], (sign * starts).argmin(-1)[..., None], -1)
            level = interpolated(safe.moves, starts, np.clip(best[..., 0], *window))
            found.append(sign * (sign * level / limits.keep[:, self.member]).max(axis=1).T)
        empty = (low > high + _ROUNDING) | (first > last + _ROUNDING).any(0)
        return Safe(before[:, 0].T, np.where(empty[:, None], np.nan, found[0]), found[1])

    def window(self, features: Floats, limits: Limits, safe: Safe, states: Floats) -> Interval:
        """The values of each ramped move that obey its ramps and are safe, from `states`."""
        (fall, rise), before = self.change(features), states[:, self.entries]
        start = (limits.keep * states[:, self._members.start])[:, self.member, None]
        least, most = self._starts(limits, safe)
        # Each side is taken apart, since both may hold only between two of the points.
        ends = np.array(
            [
                _where_positive(safe.moves, side + _ROUNDING)
                for side in (start - least, most - start)
            ]
        )
        first, last = ends[:, 0].max(axis=0), ends[:, 1].min(axis=0)
        return np.maximum(before - fall, first), np.minimum(before + rise, last)


def interpolated(points: Floats, values: Floats, where: Floats) -> Floats:
    """Interpolate `values` (..., members, points) at `where` (..., members)."""
    span = np.maximum(points[:, -1] - points[:, 0], 1e-300)
    position = np.clip(np.nan_to_num(where - points[:, 0]), 0, span) / span * (POINTS - 1)
    left = np.minimum(position.astype(np.intp), POINTS - 2)
    shape = np.broadcast_shapes(position.shape, values.shape[:-1])
    values, left = np.broadcast_to(values, (*shape, POINTS)), np.broadcast_to(left, shape)
    below, above = (np.take_along_axis(values, (left + i)[..., None], -1)[..., 0] for i in (0, 1))
    return below + (position - left) * (above - below)


@np.errstate(invalid="ignore", divide="ignore")
def _where_positive(points: Floats, concave: Floats) -> Interval:
    """The ends of the interval on which each row's chords are at least 0; NaN if there is none."""
    left, right = concave[..., :-1], concave[..., 1:]
    crossing = points[:, :-1] + np.diff(points) * left / (left - right)
    inside = np.concatenate(
        [
            np.where(concave >= 0, points, np.nan),
            np.where((left >= 0) != (right >= 0), crossing, np.nan),
        ],
        axis=-1,
    )
    return np.fmin.reduce(inside, axis=-1), np.fmax.reduce(inside, axis=-1)
