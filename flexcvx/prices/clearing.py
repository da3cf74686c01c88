"""Compiled code for deciding: the members' answers to a price, and the price that balances them."""

from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.kernels import helper, kernel
from flexcvx.prices.members import Offer

_UNLIMITED = 1e15
_ROUNDING = 1e-11
_PRICE_ACCURACY = 1e-4  # where members set the price. The cost errs by about its square


class Situation(NamedTuple):
    """Many instances of one stage. Tables with one row hold for them all."""

    start: Floats  # (instances, members)
    context: Ints  # that each instance leads to
    beside: Ints  # a second context, for an observation that lies between two outcomes
    share: Floats  # the second one's weight
    low: Floats  # (rows, members): the levels that may be ended at
    high: Floats
    grid: Floats  # (members, points)
    own_slope: Floats  # (rows, members, points): of the level's cost in this stage
    later_slope: Floats  # (members, contexts, points), in single precision
    later: Floats  # (members, contexts), at the grid's middle point
    discount: float
    run_up: Floats  # (rows, steps): the least that is taken of each step
    run_up_worth: Floats  # by member: unless a unit of its level would cost more than this


@helper
def _later_slope(table: Floats, member: int, future: tuple[int, int, float], point: int) -> float:
    context, beside, share = future
    own = float(table[member, context, point])
    return own + share * (table[member, beside, point] - own) if share else own


@helper
def _answer(
    offer: Offer,
    now: Situation,
    i: int,
    price: float,
    members: Ints,
    amounts: Floats,
    powers: Floats,
) -> None:
    """Each member takes each step until its level is worth no more than the step costs."""
    v, last = min(i, len(offer.keep) - 1), now.grid.shape[1] - 1
    z, table = (now.context[i], now.beside[i], now.share[i]), now.later_slope
    k, r = min(i, len(now.own_slope) - 1), min(i, len(now.low) - 1)
    u = min(i, len(now.run_up) - 1)
    for m in members:
        power = offer.fixed_power[v, m] + offer.start_power[v, m] * now.start[i, m]
        idle = offer.keep[v, m] * now.start[i, m] + offer.drift[v, m]
        for s in range(offer.first_step[m], offer.first_step[m + 1]):
            net, gain = offer.cost[v, s] - price * offer.power[v, s], offer.gain[v, s]
            if gain == 0 or offer.width[v, s] <= 0:
                amounts[s] = offer.width[v, s] if net < 0 else 0.0
                power += amounts[s] * offer.power[v, s]
                continue
            level, worth = idle, -net / gain
            for other in range(offer.first_step[m], offer.first_step[m + 1]):
                if other != s and offer.gain[v, other] > 0:
                    rival = (
                        -(offer.cost[v, other] - price * offer.power[v, other])
                        / offer.gain[v, other]
                    )
                    if rival > worth + 1e-14 or (rival >= worth - 1e-14 and other < s):
                        level += offer.gain[v, other] * offer.width[v, other]
            a, b = 0, last
            left = now.own_slope[k, m, a] + now.discount * _later_slope(table, m, z, a)
            right = now.own_slope[k, m, b] + now.discount * _later_slope(table, m, z, b)
            if left >= worth:
                target = now.low[r, m]
            elif right <= worth:
                target = now.high[r, m]
            else:
                while b - a > 1:
                    c = (a + b) // 2
                    middle = now.own_slope[k, m, c] + now.discount * _later_slope(table, m, z, c)
                    if middle < worth:
                        a, left = c, middle
                    else:
                        b, right = c, middle
                target = now.grid[m, a] + (worth - left) / (right - left) * (
                    now.grid[m, b] - now.grid[m, a]
                )
                target = min(max(target, now.low[r, m]), now.high[r, m])
            least = now.run_up[u, s] if -worth < now.run_up_worth[m] else 0.0
            amounts[s] = min(max((target - level) / gain, least), offer.width[v, s])
            power += amounts[s] * offer.power[v, s]
        powers[m] = power


@kernel
def answer(offer: Offer, now: Situation, prices: Floats, amounts: Floats, powers: Floats) -> None:
    """Each instance's steps and injections at its own `prices`, by bus."""
    for bus in range(prices.shape[1]):
        members = np.flatnonzero(offer.bus == bus)
        for i in range(len(prices)):
            _answer(offer, now, i, prices[i, bus], members, amounts[i], powers[i])


@helper
def _beside_a_step(
    market: Offer, v: int, traders: Ints, low: float, high: float, guess: float
) -> float:
    """The untried price nearest to `guess` that is a hair from a step's; infinite if none is."""
    found = np.inf
    for m in traders:
        for s in range(market.first_step[m], market.first_step[m + 1]):
            if market.power[v, s] != 0 and market.width[v, s] > 0:
                level = market.cost[v, s] / market.power[v, s]
                hair = 1e-11 * abs(level) + 1e-13
                for price in (level - hair, level + hair):
                    if low < price < high and abs(price - guess) < abs(found - guess):
                        found = price
    return found


@kernel
def clear(
    offer: Offer,
    market: Offer,
    now: Situation,
    surplus: Floats,
    prices: Floats,
    amounts: Floats,
    bought: Floats,
) -> None:
    """Move `prices` from a guess to where the injections cancel `surplus`; NaN if none does.

    Two prices close in on it. The steps taken are the mix of their answers that balances exactly.
    """
    steps, powers = np.empty((3, amounts.shape[1])), np.empty((3, len(offer.bus)))
    taken, ends, excess = np.zeros((2, bought.shape[1])), np.empty(2), np.empty(2)
    for bus in range(prices.shape[1]):
        everyone, traders = np.flatnonzero(offer.bus == bus), np.flatnonzero(market.bus == bus)
        undecided = everyone.copy()
        for i in range(len(prices)):
            v, count, settled = min(i, len(market.keep) - 1), len(everyone), surplus[i, bus]
            for j in range(count):
                undecided[j] = everyone[j]
            price, stride = prices[i, bus], 0.05 * abs(prices[i, bus]) + 1e-3
            ends[0], ends[1], side, repeats = -np.inf, np.inf, 0, 0
            for _ in range(200):
                _answer(offer, now, i, price, undecided[:count], steps[2], powers[2])
                total = settled
                for j in range(count):
                    total += powers[2, undecided[j]]
                for m in traders:
                    total += market.fixed_power[v, m]
                    for s in range(market.first_step[m], market.first_step[m + 1]):
                        if market.cost[v, s] < price * market.power[v, s]:
                            total += min(market.width[v, s], _UNLIMITED) * market.power[v, s]
                repeats = repeats + 1 if side == int(total > 0) else 0
                side, balanced = int(total > 0), abs(total) <= _ROUNDING
                for end in range(0 if balanced else side, 2 if balanced else side + 1):
                    ends[end], excess[end] = price, total
                    for j in range(count):
                        m = undecided[j]
                        powers[end, m] = powers[2, m]
                        for s in range(offer.first_step[m], offer.first_step[m + 1]):
                            steps[end, s] = steps[2, s]
                    for m in traders:
                        for s in range(market.first_step[m], market.first_step[m + 1]):
                            trades = market.cost[v, s] < price * market.power[v, s]
                            taken[end, s] = min(market.width[v, s], _UNLIMITED) if trades else 0.0
                if balanced or abs(price) > 1e30:
                    break
                if ends[1] - ends[0] == np.inf:
                    price, stride = price + (-stride if side else stride), 4 * stride
                    continue
                kept = 0  # a member that answers both prices alike answers so to all between
                for j in range(count):
                    if powers[0, undecided[j]] == powers[1, undecided[j]]:
                        settled += powers[0, undecided[j]]
                    else:
                        undecided[kept] = undecided[j]
                        kept += 1
                count, share = kept, excess[0] / (excess[0] - excess[1])
                share = min(max(share, 0.02), 0.98) if repeats < 2 else 0.5
                guess = ends[0] + share * (ends[1] - ends[0])
                # The supply jumps at the price of a market's step, so those are tried first.
                price = _beside_a_step(market, v, traders, ends[0], ends[1], guess)
                if price == np.inf:
                    if ends[1] - ends[0] <= _PRICE_ACCURACY * abs(guess) + 1e-9:
                        break
                    price = guess
            if ends[1] - ends[0] == np.inf:
                prices[i, bus] = np.nan
                continue
            # Each weight is worked out apart, since one may be tiny and multiply an unlimited step.
            spread = excess[1] - excess[0]
            dear, cheap = (-excess[0] / spread, excess[1] / spread) if spread > 0 else (0.0, 1.0)
            prices[i, bus] = cheap * ends[0] + dear * ends[1]
            for m in everyone:
                for s in range(offer.first_step[m], offer.first_step[m + 1]):
                    amounts[i, s] = cheap * steps[0, s] + dear * steps[1, s]
            for m in traders:
                for s in range(market.first_step[m], market.first_step[m + 1]):
                    bought[i, s] = cheap * taken[0, s] + dear * taken[1, s]


@kernel
def appraise(
    offer: Offer,
    now: Situation,
    prices: Floats,
    amounts: Floats,
    future: Floats,
    slopes: Floats,
) -> None:
    """Estimate the members' later cost after these steps, and each one's slope in its start."""
    last = now.grid.shape[1] - 1
    for i in range(len(prices)):
        v, k = min(i, len(offer.keep) - 1), min(i, len(now.own_slope) - 1)
        z, table = (now.context[i], now.beside[i], now.share[i]), now.later_slope
        for m in range(len(offer.bus)):
            price, least, most = prices[i, offer.bus[m]], -np.inf, np.inf
            level = offer.keep[v, m] * now.start[i, m] + offer.drift[v, m]
            for s in range(offer.first_step[m], offer.first_step[m + 1]):
                level += offer.gain[v, s] * amounts[i, s]
                if offer.gain[v, s] > 0:
                    worth = (price * offer.power[v, s] - offer.cost[v, s]) / offer.gain[v, s]
                    most = min(most, worth) if amounts[i, s] > 1e-9 else most
                    least = max(least, worth) if amounts[i, s] < offer.width[v, s] - 1e-9 else least
            g, cost = last // 2, (1 - z[2]) * now.later[m, z[0]] + z[2] * now.later[m, z[1]]
            way = 1 if level > now.grid[m, g] else -1
            while 0 < g + way < last and way * (level - now.grid[m, g + way]) > 0:
                mean = (_later_slope(table, m, z, g) + _later_slope(table, m, z, g + way)) / 2
                cost += mean * (now.grid[m, g + way] - now.grid[m, g])
                g += way
            along, span = level - now.grid[m, g], now.grid[m, g + way] - now.grid[m, g]
            share = min(max(along / span, 0.0), 1.0) if span else 0.0
            near = _later_slope(table, m, z, g)
            later = (1 - share) * near + share * _later_slope(table, m, z, g + way)
            own = (1 - share) * now.own_slope[k, m, g] + share * now.own_slope[k, m, g + way]
            future[i] += cost + along * (near + later) / 2
            slopes[i, m] = offer.keep[v, m] * min(max(own + now.discount * later, least), most)
            slopes[i, m] += offer.start_cost[v, m] - price * offer.start_power[v, m]
