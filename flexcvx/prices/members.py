"""One stage of many members as flat arrays, for the compiled code.

Each array has a row for each outcome, or a single row if no outcome changes it.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Affine
from flexcvx.prices.blocks import at
from flexcvx.prices.dependents import Dependents
from flexcvx.prices.reading import Reading

FAR = 1e9  # stands for infinity in sums
WIDEST = 1e6  # a wider range loses digits in the compiled code
Interval = tuple[Floats, Floats]


class Offer(NamedTuple):
    """What each member can do. With every step at 0, its level ends at `keep` * start + `drift`.

    A step may be taken for any amount up to its `width`, and never lowers the level.
    """

    bus: Ints
    first_step: Ints  # of each member, and one more for the end
    keep: Floats
    drift: Floats
    low: Floats  # the bounds of the level at the end
    high: Floats
    fixed_cost: Floats
    fixed_power: Floats
    start_cost: Floats  # for each unit of the level at the start
    start_power: Floats
    width: Floats
    gain: Floats  # this and the next two are for each unit of a step
    cost: Floats
    power: Floats


class Limits(NamedTuple):
    """The level ends at `keep` * start + `drift` + the sum of `gain` * move."""

    keep: Floats
    drift: Floats
    gain: Floats
    moves: Interval
    level: Interval
    lower: Floats  # of every column

    @np.errstate(invalid="ignore")
    def effects(self) -> Interval:
        """The least and the most that each move adds to the level."""
        ends = [np.clip(np.where(self.gain, self.gain * end, 0), -FAR, FAR) for end in self.moves]
        return np.minimum(*ends), np.maximum(*ends)


class Posed(NamedTuple):
    """An offer, with what it takes to turn its steps back into moves."""

    offer: Offer
    limits: Limits
    origin: Floats
    sign: Floats


class Members:
    """The blocks `chosen`, in one stage. A curved move becomes `pieces` steps, by its tangents."""

    def __init__(self, reading: Reading, chosen: np.ndarray, pieces: int) -> None:
        self.program = program = reading.program
        rows, self.count = program.rows, int(chosen.sum())
        member = np.where(chosen[reading.block], np.cumsum(chosen)[reading.block] - 1, -1)
        self.bus = np.maximum(reading.bus[chosen], 0)
        self.dependents, mine = Dependents(reading, chosen), member[rows.column] >= 0
        self.start, self.end = (
            self._by_member(member, np.flatnonzero(side & (member >= 0)))
            for side in (reading.is_start, reading.is_end)
        )
        # The entries of the level's end in the row that gives its change, and in a second one.
        ends = np.flatnonzero(mine & reading.is_dynamic & reading.is_end[rows.column])
        first = self._by_member(member[rows.column], ends)
        second = self._by_member(member[rows.column], np.setdiff1d(ends, first))
        on_end = np.append(rows.coefficient.base, -1.0)
        row, self._has_second = np.append(rows.row, -1), second >= 0
        self._drifts = [
            _entries(rows.constant, row[e]).times(-1 / on_end[e]) for e in (first, second)
        ]
        # An inequality leaves slack, which is a move without a column.
        is_slack = (self.end >= 0) & ((first < 0) | (row[first] >= program.equalities))
        self._slack_side = np.where(first < 0, 0, np.sign(on_end[first]))[is_slack]
        columns = np.flatnonzero(reading.is_move & (member >= 0))
        owner = np.r_[member[columns], np.flatnonzero(is_slack)]
        order = np.argsort(owner, kind="stable")
        self.owner, self.column = owner[order], np.r_[columns, np.full(is_slack.sum(), -1)][order]
        self._sum = _adding(self.owner, self.count)

        in_first = np.flatnonzero(
            mine & (rows.row == np.append(row[first], -1)[member[rows.column]])
        )
        coupled = np.flatnonzero(mine & reading.is_coupled)
        self._keep = self._coefficients(in_first, self.start).times(-1 / on_end[first])
        self._gain = self._coefficients(in_first, self.column).times(-1 / on_end[first][self.owner])
        self._powers = [self._coefficients(coupled, c) for c in (self.start, self.end, self.column)]
        self._costs = [_entries(program.cost, c) for c in (self.start, self.column)]
        self._bounds = np.flatnonzero(mine & reading.is_bound)
        self._curved = np.flatnonzero(np.isin(self.column, self.dependents.roots))
        counts = np.ones(len(self.owner), np.intp)
        counts[self._curved], self._pieces = pieces, pieces
        self.move_of_step = np.repeat(np.arange(len(counts)), counts)
        self._curved_steps = np.flatnonzero(counts[self.move_of_step] > 1)
        self._steps_sum = _adding(self.move_of_step, len(counts))
        self._first_step = np.searchsorted(self.owner[self.move_of_step], np.arange(self.count + 1))

    def _by_member(self, member: Ints, items: Ints) -> Ints:
        found = np.full(self.count, -1)
        found[member[items]] = items
        return found

    def _coefficients(self, entries: Ints, columns: Ints) -> Affine:
        """Each column's coefficient among some entries, or 0."""
        entry = np.full(self.program.columns + 1, -1)
        entry[self.program.rows.column[entries]] = entries
        return _entries(self.program.rows.coefficient, entry[columns])

    def summed(self, by_move: Floats) -> Floats:
        return np.asarray(by_move @ self._sum)

    def limits(self, features: Floats) -> Limits:
        program, rows = self.program, self.program.rows
        lower, upper = at(program.lower, features), at(program.upper, features)
        if self._bounds.size:
            row, weight = rows.row[self._bounds], rows.coefficient.base[self._bounds]
            level = -at(rows.constant.take(row), features) / weight
            height = max(len(level), len(lower), len(upper))
            lower, upper = (side * np.ones((height, 1)) for side in (lower, upper))
            for side, sign, tightest in ((lower, 1, np.maximum), (upper, -1, np.minimum)):
                own = (sign * weight > 0) | (row < program.equalities)
                tightest.at(side.T, rows.column[self._bounds[own]], level[:, own].T)
        lower, upper = self.dependents.narrow(features, *np.broadcast_arrays(lower, upper))
        drift, other = (at(vector, features) for vector in self._drifts)
        is_slack = self.column < 0
        owner = self.owner[is_slack]
        room = np.where(self._has_second[owner], (other - drift)[:, owner], np.nan)
        moves = []
        for side, sign in ((lower, -1), (upper, 1)):
            moves.append(side[:, self.column] * np.ones((len(room), 1)))
            far_side = np.where(np.isnan(room), sign * np.inf, room)
            moves[-1][:, is_slack] = np.where(sign * self._slack_side < 0, 0, far_side)
        low, high = (np.where(self.end >= 0, side[:, self.end], 0) for side in (lower, upper))
        gain = at(self._gain, features) + is_slack
        return Limits(
            at(self._keep, features), drift, gain, (moves[0], moves[1]), (low, high), lower
        )

    def reach(self, limits: Limits, start: Interval) -> Interval:
        """The least and the most that the level can end at, from within `start`."""
        least, most = (
            limits.keep * end + limits.drift + self.summed(effect)
            for end, effect in zip(start, limits.effects(), strict=True)
        )
        return np.clip(least, *limits.level), np.clip(most, *limits.level)

    @np.errstate(invalid="ignore", divide="ignore")
    def implied(self, limits: Limits, start: Interval) -> Interval:
        """The moves' bounds, less what would take a level from within `start` out of its own."""
        keep, drift, gain = limits[:3]
        (least, most), (low, high) = limits.effects(), self.reach(limits, start)
        below = (low - keep * start[1] - drift - self.summed(most))[:, self.owner] + most - 1e-5
        above = (high - keep * start[0] - drift - self.summed(least))[:, self.owner] + least + 1e-5
        lower, upper = limits.moves
        implied = np.minimum(below / gain, above / gain), np.maximum(below / gain, above / gain)
        lower, upper = (
            np.where(gain != 0, np.clip(end, lower, upper), own)
            for end, own in zip(implied, (lower, upper), strict=True)
        )
        return lower, upper

    @np.errstate(invalid="ignore", divide="ignore")
    def posed(self, features: Floats, limits: Limits, start: Interval) -> Posed:
        """The offer of members whose levels start within `start`."""
        keep, drift, gain = limits[:3]
        lower, upper = self.implied(limits, start)
        sign = np.where((gain < 0) | ((gain == 0) & (np.abs(upper) < np.abs(lower))), -1.0, 1.0)
        origin = np.where(sign < 0, upper, lower)
        start_cost, price = (at(vector, features) for vector in self._costs)
        width, rate, paid = (
            (upper - lower)[:, self.move_of_step],
            price[:, self.move_of_step],
            price * origin,
        )
        if self._curved.size:
            ends = [side[:, self._curved] for side in (lower, upper, origin)]
            pieces = self._tangents(features, limits.lower, *ends)
            height = max(len(table) for table in (*pieces, width, rate, paid))
            width, rate, paid = (table * np.ones((height, 1)) for table in (width, rate, paid))
            width[:, self._curved_steps], rate[:, self._curved_steps], paid[:, self._curved] = (
                pieces
            )
        on_start, on_end, power = (at(vector, features) for vector in self._powers)
        power = power + on_end[:, self.owner] * gain
        tables = [
            *(keep, drift + self.summed(gain * origin), *limits.level, self.summed(paid)),
            *(on_end * drift + self.summed(power * origin), start_cost, on_start + on_end * keep),
            *(width, np.abs(gain)[:, self.move_of_step], rate * sign[:, self.move_of_step]),
            (power * sign)[:, self.move_of_step],
        ]
        height = max(map(len, tables))
        tables = [np.array(np.broadcast_to(t, (height, t.shape[1])), order="C") for t in tables]
        return Posed(Offer(self.bus, self._first_step, *tables), limits, origin, sign)

    def _tangents(
        self, features: Floats, floors: Floats, lower: Floats, upper: Floats, origin: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The widths and slopes of the curved moves' pieces, and their costs at the origin."""
        points = np.sinh(np.linspace(np.arcsinh(lower), np.arcsinh(upper), self._pieces, axis=-1))
        points[..., 0], points[..., -1] = lower, upper
        cost, slope = self.dependents.costs(features, floors, self.column[self._curved], points)
        points = np.broadcast_to(points, cost.shape)
        kinks = -np.diff(cost - slope * points) / np.diff(slope)
        kinks = np.fmin(np.fmax(kinks, points[..., :-1]), points[..., 1:])
        widths = np.diff(np.concatenate([points[..., :1], kinks, points[..., -1:]], axis=-1))
        paid = np.where(origin == lower, cost[..., 0], cost[..., -1])
        return widths.reshape(len(cost), -1), slope.reshape(len(cost), -1), paid

    def is_sound(self, offer: Offer) -> np.ndarray:
        """Which members' numbers are small enough. Only one without a level may be unlimited."""
        step_owner = self.owner[self.move_of_step]
        unlimited = self.end[step_owner] < 0
        unlimited[self._curved_steps] = False
        bad = ~(offer.width >= 0) | ~np.isfinite(offer.cost) | (~unlimited & (offer.width > WIDEST))
        small = (np.abs([offer.drift, offer.fixed_power]) < WIDEST).all(axis=(0, 1))
        small &= np.isfinite(offer.fixed_cost).all(axis=0)
        return np.asarray(small & (np.bincount(step_owner, bad.any(axis=0), self.count) == 0))

    def fallback_costs(self, offer: Offer) -> Floats:
        """What each move pays at least for a unit of level; infinite if it injects or is free."""
        is_fallback = ((offer.power == 0) & (offer.gain > 0) & (offer.cost > 0)).all(axis=0)
        rates = (offer.cost / np.where(is_fallback, offer.gain, 1)).min(axis=0) * is_fallback
        least = np.full(len(self.owner), np.inf)
        np.minimum.at(least, self.move_of_step, rates)
        return np.where(least > 0, least, np.inf)

    def cheapest(self, by_move: Floats) -> Floats:
        found = np.full(self.count, np.inf)
        np.minimum.at(found, self.owner, by_move)
        return found

    def mean_rates(self, posed: Posed) -> Interval:
        """What a unit of each move costs, over its whole range, and injects."""
        offer, weight = posed.offer, posed.offer.width + 1e-12
        cost, power = (
            posed.sign * ((weight * table) @ self._steps_sum) / (weight @ self._steps_sum)
            for table in (offer.cost, offer.power)
        )
        return cost, power

    def moves(self, posed: Posed, amounts: Floats) -> Floats:
        return posed.origin + posed.sign * (amounts @ self._steps_sum)

    def fill(self, features: Floats, limits: Limits, moves: Floats, decided: Floats) -> None:
        """Write the moves into each row of decisions, with all that follows from them."""
        real, stateful = self.column >= 0, self.end >= 0
        decided[:, self.column[real]] = moves[:, real]
        level = (
            limits.keep * decided[:, self.start] + limits.drift + self.summed(limits.gain * moves)
        )
        decided[:, self.end[stateful]] = level[:, stateful]
        self.dependents.fill(features, limits.lower, decided)


def _entries(vector: Affine, entries: Ints) -> Affine:
    """Some entries of a vector, and 0 for each -1."""
    return Affine.join([vector, Affine.constant([0.0], vector.slope.shape[1])]).take(entries)


def _adding(into: Ints, size: int) -> sp.csr_array:
    """The matrix that adds column i of a table into column `into[i]`."""
    return sp.csr_array((np.ones(len(into)), (np.arange(len(into)), into)), shape=(len(into), size))
