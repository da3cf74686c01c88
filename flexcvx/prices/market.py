"""The blocks without a state, such as plants, lines and shedding, which set the prices."""

import dataclasses
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Affine, Program
from flexcvx.compiler.transform import feature_count, widened, with_columns
from flexcvx.engines import Future, StageSolver, Status
from flexcvx.errors import MethodError, UnboundedError
from flexcvx.prices.blocks import at, restricted
from flexcvx.prices.members import Members, Posed

_SIDE = 64 * 2.5 ** np.arange(-13.0, 1)
_DEPARTURES = np.r_[-_SIDE[::-1], 0, _SIDE]  # from the members' injection, in their swings


class Demand(NamedTuple):
    """The others inject `power` at the price `centre`, and one more for each `rate` above it."""

    power: Floats  # each is (nodes, buses)
    centre: Floats
    rate: Floats
    swing: Floats  # by bus

    def fixed(self, bus: int, prices: Floats) -> "Demand":
        centre, rate = self.centre.copy(), self.rate.copy()
        centre[:, bus], rate[:, bus] = prices, 1e-300  # 0 times an unlimited supply has no value
        return self._replace(centre=centre, rate=rate)


class Cleared(NamedTuple):
    prices: Floats
    value: Floats  # of the market at those prices, with the balance's constants
    slopes: Floats  # of that in the decisions taken in advance


class Market(Protocol):
    def clear(self, outcomes: Ints, demand: Demand, planned: Floats) -> Cleared: ...


class MeritOrder:
    """A market of single moves, each at one bus. `entries` are the decisions taken in advance."""

    def __init__(self, members: Members, entries: Ints, features: Floats) -> None:
        self.members, self.entries, program = members, entries, members.program
        self._features, rows = features, program.rows.take(program.couplings)
        own = np.flatnonzero(np.isin(rows.column, entries))
        self._constant, self._weights = rows.constant, rows.coefficient.take(own)
        self._cells = rows.row[own], np.searchsorted(entries, rows.column[own])
        self._planned = program.cost.take(entries)
        self._posed = self._pose(features)

    def posed(self, features: Floats) -> Posed:
        return self._posed if len(self._posed.offer.keep) == 1 else self._pose(features)

    def _pose(self, features: Floats) -> Posed:
        nothing = np.zeros(self.members.count)
        return self.members.posed(features, self.members.limits(features), (nothing, nothing))

    def _planned_injections(self, features: Floats) -> Floats:
        weights = at(self._weights, features)
        table = np.zeros((len(weights), len(self._constant.base), len(self.entries)))
        table[:, *self._cells] = weights
        return table

    def surplus(self, features: Floats, planned: Floats) -> Floats:
        """What is injected at each bus whatever is decided now."""
        return (
            self._constant(features)
            + (self._planned_injections(features) @ planned[..., None])[..., 0]
        )

    def slopes(self, features: Floats, prices: Floats) -> Floats:
        """The net cost of each planned decision."""
        earned = prices[:, None] @ self._planned_injections(features)
        return at(self._planned, features) - earned[:, 0]

    @cached_property
    def _curves(self) -> list[tuple[Floats, Floats]]:
        offer, found = self._posed.offer, []
        of_step = np.repeat(offer.bus, np.diff(offer.first_step))
        for bus in range(len(self._constant.base)):
            own = (table[:, of_step == bus] for table in (offer.cost, offer.power, offer.width))
            fixed = offer.fixed_power[:, offer.bus == bus].sum(axis=1, keepdims=True)
            levels, supply = _supply_curve(*own)
            found.append((levels, supply + fixed))
        return found

    def surplus_at(self, outcomes: Ints, planned: Floats) -> Floats:
        return self.surplus(self._features[outcomes], planned)

    @np.errstate(invalid="ignore")
    def quote(self, outcomes: Ints, demand: Demand, bus: int, surpluses: Floats) -> Floats:
        """The price that clears a bus at each node, for each of its `surpluses`."""
        power, centre, rate = (table[:, [bus]] for table in demand[:3])
        levels, supply = (t[outcomes] if len(t) > 1 else t for t in self._curves[bus])
        # Between two levels the supply is fixed, so each interval has one candidate.
        candidates = (centre - rate * (power + surpluses))[..., None] - (rate * supply)[:, None]
        return np.asarray(np.fmin(candidates, levels[:, None]).max(axis=2))

    @np.errstate(invalid="ignore")
    def clear(self, outcomes: Ints, demand: Demand, planned: Floats) -> Cleared:
        offer, features = self._posed.offer, self._features[outcomes]
        rows = outcomes if len(offer.keep) > 1 else slice(None)
        surplus = self.surplus(features, planned)
        prices = np.zeros((len(outcomes), 1 + len(self._curves)))
        for bus in range(len(self._curves)):
            prices[:, [bus]] = self.quote(outcomes, demand, bus, surplus[:, [bus]])
        cost = offer.cost[rows]
        net = cost - prices[:, np.repeat(offer.bus, np.diff(offer.first_step))] * offer.power[rows]
        # At a step's own price its net cost is rounding, which an unlimited width would magnify.
        value = np.where(net < -1e-13 * np.abs(cost), net * offer.width[rows], 0).sum(axis=1)
        if np.isinf(value).any():
            raise UnboundedError(
                "the model is unbounded: units without limits can trade at a profit. Give them "
                "limits, or check the signs of their costs"
            )
        value += (offer.fixed_cost[rows] - prices[:, offer.bus] * offer.fixed_power[rows]).sum(
            axis=1
        )
        prices = prices[:, :-1]
        value += (at(self._planned, features) * planned).sum(axis=1) - (prices * surplus).sum(
            axis=1
        )
        return Cleared(
            prices,
            value + self.members.program.offset(features)[:, 0],
            self.slopes(features, prices),
        )


@np.errstate(invalid="ignore", divide="ignore")
def _supply_curve(cost: Floats, power: Floats, width: Floats) -> tuple[Floats, Floats]:
    """The prices at which the supply jumps, with infinity last, and the supply just below each."""
    sizes = np.where(power, power * width, 0)
    levels = np.where(sizes, cost / power, np.inf)
    order = np.argsort(levels, axis=1)
    levels, sizes = (np.take_along_axis(table, order, 1) for table in (levels, sizes))
    # Each side is summed from where it is 0, so that an unlimited step spoils no other.
    selling = np.cumsum(np.pad(np.maximum(sizes, 0), ((0, 0), (1, 0))), axis=1)
    buying = np.cumsum(np.pad(np.minimum(sizes, 0), ((0, 0), (0, 1)))[:, ::-1], axis=1)[:, ::-1]
    return np.pad(levels, ((0, 0), (0, 1)), constant_values=np.inf), selling + buying


def with_bids(program: Program, steps: int) -> Program:
    """`program` with a curve of `steps` bids at each bus, as its last columns.

    Its further features are each bus's least injection, then each step's width, then its price.
    """
    buses, first, width = len(program.couplings), feature_count(program), program.columns
    count, total = buses * steps, first + buses * (1 + 2 * steps)
    cells = np.repeat(program.couplings, steps), np.arange(count)
    entries = sp.coo_array((np.ones(count), cells), shape=(len(program.rows), count))
    program = with_columns(widened(program, total - first), np.zeros(count), entries)

    def reading(vector: Affine, where: Ints, feature: int, base: float | None = None) -> Affine:
        slope, bases = vector.full_slope(), vector.base.copy()
        slope[where, feature + np.arange(len(where))] = 1
        bases[where] = bases[where] if base is None else base
        return Affine.dense(bases, slope)

    bids, rows = width + np.arange(count), program.rows
    return dataclasses.replace(
        program,
        rows=dataclasses.replace(rows, constant=reading(rows.constant, program.couplings, first)),
        upper=reading(program.upper, bids, first + buses, 0),
        cost=reading(program.cost, bids, first + buses + count),
    )


def bid_features(features: Floats, powers: Floats, prices: Floats) -> Floats:
    """The features of `with_bids`, for curves through points (instances, buses, points)."""
    tables = (
        powers[..., 0],
        np.maximum(np.diff(powers), 0),
        (prices[..., 1:] + prices[..., :-1]) / 2,
    )
    return np.hstack([features, *(table.reshape(len(features), -1) for table in tables)])


class Network:
    """Any other market, such as one with lines, solved as a program of its own."""

    def __init__(self, program: Program, kept: np.ndarray, entries: Ints, features: Floats) -> None:
        own = restricted(program, kept)
        self._width, self._features = own.columns, features
        self._program = program = with_bids(own, len(_DEPARTURES) - 1)
        self._planned = (np.cumsum(kept) - 1)[entries]
        free = Future.at_least(0.0, len(program.outgoing))
        self._solver = StageSolver(program, [free], np.zeros(1, np.intp))

    def clear(self, outcomes: Ints, demand: Demand, planned: Floats) -> Cleared:
        count, away = len(outcomes), demand.swing[:, None] * _DEPARTURES
        powers = demand.power[..., None] + away
        prices = demand.centre[..., None] + demand.rate[..., None] * away
        features = bid_features(self._features[outcomes], powers, prices)
        states = np.zeros((count, self._program.incoming))
        states[:, self._planned] = planned
        found = self._solver.solve(states, features, np.zeros(count, np.intp), 64)
        if np.any(found.status != Status.OPTIMAL):
            raise MethodError(
                "no solver could clear the market; train with method='sddp' to see why"
            )
        taken = found.columns[:, self._width :].reshape(*powers.shape[:2], -1)
        paid = (taken * (prices[..., 1:] + prices[..., :-1]) / 2).sum(axis=(1, 2))
        earned = (found.duals * (powers[..., 0] + taken.sum(axis=2))).sum(axis=1)
        return Cleared(found.duals, found.value - paid + earned, found.slopes[:, self._planned])
