"""The fleet's side of one stage, for many instances: its bids, and its decisions once cleared."""

from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats
from flexcvx.engines import Solutions, Status
from flexcvx.prices import clearing
from flexcvx.prices.fleet import ROUNDING, Fleet
from flexcvx.prices.learning import Learning
from flexcvx.prices.market import MeritOrder
from flexcvx.prices.matching import Onward
from flexcvx.prices.members import Offer
from flexcvx.prices.passes import Course, Marginals
from flexcvx.prices.pricing import with_a_bus
from flexcvx.prices.ramp_room import Pieces, Room

_FREE = np.array(np.inf)


class Tables(NamedTuple):
    """The members' future costs, by place."""

    grids: dict[int, Floats]
    own_slopes: dict[int, Floats]
    later_slopes: dict[int, Floats]
    later: dict[int, Floats]
    rooms: dict[int, Room]  # after each place but the last, if any member has ramps

    @classmethod
    def of(cls, fleet: Fleet, learning: Learning, course: Course, marginals: Marginals) -> "Tables":
        grids, own, later, middles = (
            dict(zip(fleet.places, part, strict=True))
            for part in (course.grids, [slope for _, slope in course.end_costs], *marginals)
        )
        coarse, rooms = np.s_[..., :: learning.parts], {}
        for place in fleet.places[1:] if fleet.safe else ():
            tables = (table[place][coarse] for table in (grids, own, later))
            rooms[place - 1] = Room.before(place, fleet, learning.pricing, *tables)
        return cls(grids, own, later, middles, rooms)


class Auction:
    def __init__(
        self,
        fleet: Fleet,
        tables: Tables,
        place: int,
        states: Floats,
        features: Floats,
        onward: Onward,
    ) -> None:
        self._members, self._ramps = members, ramps = fleet.members[place], fleet.ramps[place]
        self._features, self._safe = features, fleet.safe.get(place)
        start = np.ascontiguousarray(states[:, fleet.entries])
        least, most = fleet.outlooks[place].start
        self._posed, limits = fleet.outlooks[place].posed, fleet.limits[place]
        self._range = np.minimum(least, start.min(axis=0)), np.maximum(most, start.max(axis=0))
        is_unforeseen = np.any(self._range[0] < least - ROUNDING) or np.any(
            self._range[1] > most + ROUNDING
        )
        self.stranded = np.zeros(start.shape, bool)  # the members that cannot meet their limits
        if is_unforeseen or self._safe or len(self._posed.offer.keep) > 1:
            limits = members.limits(features)
            if self._safe:
                low, high = ramps.window(features, limits, self._safe, states)
                limits = ramps.narrowed(limits, (np.nan_to_num(low), np.nan_to_num(high)))
                lower, upper = (side[:, ramps.move] for side in limits.moves)
                self.stranded[:, ramps.member] = np.isnan(low) | (lower > upper + ROUNDING)
                limits.moves[1][:, ramps.move] = np.maximum(lower, upper)
            self._posed = members.posed(features, limits, self._range)
        offer, own_slope = self._posed.offer, tables.own_slopes[place]
        if len(own_slope) > 1:
            _, own_slope = fleet.end_costs(place, tables.grids[place], features, limits)
        low, high = (
            ends.T[onward.plain if ends.shape[1] > 1 else [0]] for ends in fleet.viable[place]
        )
        low, high = np.maximum(offer.low, low), np.minimum(offer.high, high)
        reach = members.reach(limits._replace(level=(-_FREE, _FREE)), (start, start))
        self.stranded |= np.maximum(low, reach[0]) > np.minimum(high, reach[1]) + 3 * ROUNDING
        crossed = np.any(limits.moves[0] > limits.moves[1] + ROUNDING, axis=1)
        self._is_feasible = ~self.stranded.any(axis=1) & ~crossed
        self._pieces = Pieces(members, ramps, self._posed, len(start)) if self._safe else None
        if self._pieces and place in tables.rooms:
            self._pieces.count_room(tables.rooms[place], start, onward.context)
        self._offer = self._pieces.offer if self._pieces else offer
        self._now = clearing.Situation(
            start,
            onward.context,
            onward.beside,
            onward.share,
            np.ascontiguousarray(low),
            np.ascontiguousarray(high),
            tables.grids[place],
            np.ascontiguousarray(own_slope),
            tables.later_slopes[place],
            tables.later[place],
            float(members.program.discount),
            *self._run_ups(fleet, place, start),
        )
        self._amounts = np.zeros((len(start), self._offer.width.shape[1]))
        self._prices = np.zeros((len(start), len(members.program.couplings)))

    def _run_ups(self, fleet: Fleet, place: int, start: Floats) -> tuple[Floats, Floats]:
        """The least amount of each step, and what that is worth to each member."""
        needed, worth = np.zeros((1, self._offer.width.shape[1])), np.full(fleet.count, -np.inf)
        if self._pieces and (run_up := fleet.run_ups.get(place)):
            kept = (self._posed.limits.keep * start)[:, self._ramps.member]
            needed = self._pieces.amounts(run_up.least(kept))
            worth[self._ramps.member] = run_up.worth
        return needed, worth

    def _answer(
        self, offer: Offer, now: clearing.Situation, prices: Floats
    ) -> tuple[Floats, Floats]:
        amounts, powers = np.zeros((len(prices), offer.width.shape[1])), np.zeros(now.start.shape)
        clearing.answer(offer, now, with_a_bus(prices), amounts, powers)
        return amounts, powers

    def bids(self, prices: Floats) -> Floats:
        """Each member's injection at these prices (instances, buses)."""
        return self._answer(self._offer, self._now, prices)[1]

    def total_bids(self, prices: Floats) -> Floats:
        return self.bids(prices) @ (self._members.bus[:, None] == np.arange(prices.shape[1]))

    def _clear(self, market: Offer, surplus: Floats, guess: Floats) -> Floats:
        prices, bought = with_a_bus(guess), np.zeros((len(guess), market.width.shape[1]))
        clearing.clear(
            self._offer, market, self._now, with_a_bus(surplus), prices, self._amounts, bought
        )
        self._is_feasible &= ~np.isnan(prices).any(axis=1)
        self._prices = np.nan_to_num(prices[:, : guess.shape[1]])
        return bought

    def clear_against(self, order: MeritOrder, found: Solutions) -> None:
        """Balance against a simple market, and write that market's decisions and the prices."""
        features, posed = self._features, order.posed(self._features)
        surplus = order.surplus(features, found.columns[:, order.entries])
        bought = self._clear(posed.offer, surplus, found.duals)
        order.members.fill(
            features, posed.limits, order.members.moves(posed, bought), found.columns
        )
        found.duals[:] = self._prices
        found.slopes[:, order.entries] = order.slopes(features, self._prices)
        self._is_feasible &= (posed.offer.width >= -ROUNDING).all(axis=1)

    def clear_at(self, injection: Floats, guess: Floats) -> None:
        """Have the members inject just this much, which their bids must cover."""
        offer = self._posed.offer
        nobody = Offer(offer.bus[:0], offer.first_step[:1], *(np.zeros((1, 0)) for _ in offer[2:]))
        self._clear(nobody, -injection, guess)

    def settle(self, found: Solutions) -> None:
        """Write the members' decisions, their slopes and their future cost."""
        members, posed, now, amounts = self._members, self._posed, self._now, self._amounts
        moves = members.moves(posed, self._pieces.joined(amounts) if self._pieces else amounts)
        if self._safe:  # with the ramped moves fixed, the other moves bring the levels to safety
            ramps, chosen = self._ramps, moves[:, self._ramps.move]
            limits = ramps.narrowed(posed.limits, (chosen, chosen))
            limits.moves[0][:, ramps.move] = limits.moves[1][:, ramps.move] = chosen
            low, high = (side + 0 * now.start for side in (now.low, now.high))
            below, above = self._safe.levels(chosen)
            low[:, ramps.member] = np.maximum(low[:, ramps.member], below)
            high[:, ramps.member] = np.minimum(high[:, ramps.member], above)
            pinned = members.posed(self._features, limits, self._range)
            settled = now._replace(low=low, high=high, run_up=np.zeros((1, amounts.shape[1])))
            again, _ = self._answer(pinned.offer, settled, self._prices)
            moves = np.where(
                np.isin(members.owner, ramps.member), members.moves(pinned, again), moves
            )
        members.fill(self._features, posed.limits, moves, found.columns)
        slopes = np.zeros(now.start.shape)
        clearing.appraise(self._offer, now, with_a_bus(self._prices), amounts, found.future, slopes)
        found.slopes[:, members.start] = slopes
        found.status[~self._is_feasible] = Status.INFEASIBLE
