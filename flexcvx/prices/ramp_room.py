"""What it is worth to a member with ramps to have room to move in the next stage.

Its future cost ignores the ramps, but tells what it would gain by moving further than they allow.
A higher move now lifts both ends of its next range, so that gain counts in the move's price.
"""

from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.prices.fleet import ROUNDING, Fleet
from flexcvx.prices.members import Members, Offer, Posed
from flexcvx.prices.pricing import Pricing
from flexcvx.prices.ramps import Ramps
from flexcvx.prices.team import slices

_PIECES = 4  # of a move that has a single step
_STAGES_AHEAD = np.arange(1, 5)  # for which a slow ramp is taken to hold a member back
_CHUNK = 64


class Room(NamedTuple):
    """The next stage of the members with ramps. The first axis of two is for down, and up."""

    beyond: Floats  # (2, members, contexts, points): the mean worth of going one unit further
    grid: Floats  # (members, points): the levels that it would then end at
    changes: Floats  # (2, members): the most that the move may change by
    ends: Floats  # (2, members): of the move
    keep: Floats
    drift: Floats
    gain: Floats

    @classmethod
    def before(
        cls,
        place: int,
        fleet: Fleet,
        pricing: Pricing,
        grid: Floats,
        own_slopes: Floats,
        later_slopes: Floats,
    ) -> "Room":
        """From the slopes of the levels' costs on `grid`: in `place`, and after it."""
        ramps, nodes, posed = fleet.ramps[place], pricing.nodes[place], fleet.outlooks[place].posed
        members, limits, transition = (
            fleet.members[place],
            fleet.usable(place),
            pricing.transition(place),
        )

        def by_node(table: Floats) -> Floats:
            return table[nodes.outcome] if len(table) > 1 else table

        cost, power = (by_node(table[:, ramps.move]) for table in members.mean_rates(posed))
        net = cost - nodes.price[:, members.bus[ramps.member]] * power
        gain = limits.gain[:, ramps.move].mean(axis=0)
        fallback = members.cheapest(members.fallback_costs(posed.offer))[:, None]
        beyond = np.empty((2, len(gain), transition.shape[0], grid.shape[1]), np.float32)
        for some in slices(len(gain), _CHUNK):
            own = ramps.member[some]
            later = nodes.discount * later_slopes[own].swapaxes(0, 1)[nodes.context]
            slope = by_node(own_slopes[:, own]) + later
            # Below an outcome's least level, a fallback makes up the rest.
            is_short = grid[own] < by_node(limits.level[0][:, own])[..., None] - ROUNDING
            slope = np.where(is_short & np.isfinite(fallback[own]), -fallback[own], slope)
            slope = slope * gain[some, None] + net[:, some, None]
            for side, way in enumerate((-1, 1)):
                mean = transition @ np.maximum(-way * slope, 0).reshape(len(slope), -1)
                beyond[side, some] = mean.reshape(-1, *slope.shape[1:]).swapaxes(0, 1)
        return cls(
            beyond,
            grid[ramps.member],
            np.minimum(np.mean(ramps.change(fleet.features[place]), axis=1), 1e9),
            np.array([side[:, ramps.move].mean(axis=0) for side in limits.moves]),
            limits.keep[:, ramps.member].mean(axis=0),
            limits.drift[:, ramps.member].mean(axis=0),
            gain,
        )

    def worth(
        self, own: Ints, contexts: Ints, move: Floats, width: Floats, level: Floats
    ) -> Floats:
        """Of a higher move, over pieces of some `width` about `move`, which end at `level`."""
        total, grid, gain = 0 * level, self.grid[own], self.gain[own]
        for side, way in enumerate((-1, 1)):
            change = self.changes[side, own]
            out_of_reach = (
                way * (self.ends[side, own] - move)[..., None] - change[:, None] * _STAGES_AHEAD
            )
            held_back = np.clip(out_of_reach / (width[..., None] + 1e-12) + 0.5, 0, 1).sum(axis=2)
            reached = self.keep[own] * level + self.drift[own] + gain * (move + way * change)
            below = (grid[:, 1:-1] < reached[..., None]).sum(axis=2)
            low, high = (grid[np.arange(len(own)), below + step] for step in (0, 1))
            share = np.clip(reached - low, 0, high - low) / np.maximum(high - low, 1e-300)
            near, far = (self.beyond[side][own, contexts[:, None], below + step] for step in (0, 1))
            # Past the grid, the level's own limit stops the move first.
            edge = np.where(way * gain > 0, grid[:, -1], grid[:, 0])
            is_free = way * gain * (reached - edge) <= 0
            total += way * held_back * is_free * (near + share * (far - near))
        return total


class Pieces:
    """An offer for each instance, with each ramped move in pieces whose costs count its room."""

    def __init__(self, members: Members, ramps: Ramps, posed: Posed, instances: int) -> None:
        offer, of_step = posed.offer, members.move_of_step
        ramp_of_move = np.full(len(members.owner), -1)
        ramp_of_move[ramps.move] = np.arange(len(ramps.move))
        is_split = (ramp_of_move >= 0) & (np.bincount(of_step) == 1)
        counts = np.where(is_split[of_step], _PIECES, 1)
        step, self._firsts = np.repeat(np.arange(len(counts)), counts), np.cumsum(counts) - counts
        by_step = offer.width / counts, offer.gain, offer.cost, offer.power
        tables = [*offer[2 : -len(by_step)], *(table[:, step] for table in by_step)]
        self.offer = Offer(
            offer.bus,
            np.append(self._firsts, len(step))[offer.first_step],
            *(np.array(np.broadcast_to(t, (instances, t.shape[1])), order="C") for t in tables),
        )
        self._ramped = np.flatnonzero(ramp_of_move[of_step[step]] >= 0)
        self._moves = moves = of_step[step[self._ramped]]
        self._own, self._owners = ramp_of_move[moves], members.owner[moves]
        self._limits, self._sign = posed.limits, posed.sign[:, moves]
        self._widths = self.offer.width[:, self._ramped]
        before = np.cumsum(self._widths, axis=1) - self._widths
        before -= before[:, np.searchsorted(moves, moves)]
        self._origins = posed.origin[:, moves] + self._sign * before

    def count_room(self, room: Room, start: Floats, contexts: Ints) -> None:
        limits, move = self._limits, self._origins + self._sign * self._widths / 2
        level = (limits.keep * start + limits.drift)[:, self._owners]
        level = level + limits.gain[:, self._moves] * move
        worth = room.worth(self._own, contexts, move, self._widths, level)
        self.offer.cost[:, self._ramped] -= self._sign * worth

    def amounts(self, moves: Floats) -> Floats:
        """Those that bring the ramped moves to these values, and leave the others at 0."""
        found = np.zeros(self.offer.width.shape)
        wanted = self._sign * (moves[:, self._own] - self._origins)
        found[:, self._ramped] = np.clip(wanted, 0, self._widths)
        return found

    def joined(self, amounts: Floats) -> Floats:
        """By step of the offer that was split."""
        return np.add.reduceat(amounts, self._firsts, axis=1)
