"""Compiled steps of the members' dynamic programs under given prices: one stage back, one forward.

A future cost is held as its value and slope at the points of a grid. Those are tangents, so it is
never overestimated, and the step back is exact for the largest of them.
"""

from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.kernels import helper, kernel
from flexcvx.prices.members import Offer


class Nodes(NamedTuple):
    """One stage's priced outcomes. An edge leads to a node from a context of the stage before."""

    order: Ints  # by the context that they lead to
    outcome: Ints  # the model's own
    context: Ints
    plain_context: Ints  # the model's own, without memory
    price: Floats  # (nodes, buses)
    first_edge: Ints  # of each node, and one more for the end
    parent: Ints  # this and the next two are by edge
    chance: Floats
    share: Floats  # of the node's probability
    arrival: Floats  # each node's share of its context's probability
    discount: float


class Ahead(NamedTuple):
    """What the level at a stage's end costs some members: in this stage, and later."""

    grid: Floats  # (members, points)
    own: Floats  # (outcomes or 1, members, points)
    own_slope: Floats
    later: Floats  # (members, contexts, 2, points): values, and slopes
    low: Floats  # (all members, plain contexts): the levels that lead to no dead end
    high: Floats


@helper
def _add(sums: Floats, to: int, weight: float, terms: Floats, start: int, count: int) -> None:
    for j in range(count):  # an unsigned index cannot wrap round, so the loop is vectorised
        sums[np.uintp(to + j)] += weight * terms[np.uintp(start + j)]


@kernel
def step_back(
    members: Ints,
    offer: Offer,
    nodes: Nodes,
    ahead: Ahead,
    grid: Floats,
    expected: Floats,
) -> None:
    """Add the expected cost from this stage on, at the points of `grid`, to `expected`."""
    points, starts = ahead.grid.shape[1], grid.shape[1]
    height, tilt, kink = np.empty(points), np.empty(points), np.full(points, np.inf)
    rates, lengths = np.empty(offer.width.shape[1]), np.empty(offer.width.shape[1])
    found, sums = np.empty(2 * starts), expected.reshape(-1)
    for i in range(len(members)):
        m, built = members[i], -1
        for n in nodes.order:
            z, price = nodes.context[n], nodes.price[n, offer.bus[m]]
            v = nodes.outcome[n] if len(offer.keep) > 1 else 0
            if z != built or len(ahead.own) > 1:
                built, k = z, nodes.outcome[n] if len(ahead.own) > 1 else 0
                for g in range(points):
                    height[g] = ahead.own[k, i, g] + nodes.discount * ahead.later[i, z, 0, g]
                    tilt[g] = ahead.own_slope[k, i, g] + nodes.discount * ahead.later[i, z, 1, g]
                for g in range(points - 1):
                    span = ahead.grid[i, g + 1] - ahead.grid[i, g]
                    miss = height[g] + tilt[g + 1] * span - height[g + 1]
                    kink[g] = ahead.grid[i, g] + min(
                        max(miss / max(tilt[g + 1] - tilt[g], 1e-300), 0.0), span
                    )

            # Start with every step taken and the level at its lowest. As the level at the start
            # rises, the dearest step is given up or the end rises, whichever costs less.
            end = max(offer.low[v, m], ahead.low[m, nodes.plain_context[n]])
            top = min(offer.high[v, m], ahead.high[m, nodes.plain_context[n]])
            total, position, steps = (
                offer.fixed_cost[v, m] - price * offer.fixed_power[v, m],
                end,
                0,
            )
            for s in range(offer.first_step[m], offer.first_step[m + 1]):
                net, length = (
                    offer.cost[v, s] - price * offer.power[v, s],
                    offer.gain[v, s] * offer.width[v, s],
                )
                if length > 0:
                    total += net * offer.width[v, s]
                    position -= length
                    j, rate = steps, -net / offer.gain[v, s]
                    while j > 0 and rates[j - 1] < rate:
                        rates[j], lengths[j] = rates[j - 1], lengths[j - 1]
                        j -= 1
                    rates[j], lengths[j] = rate, length
                    steps += 1
                elif net < 0:
                    total += net * offer.width[v, s]
            g = 0
            while kink[g] <= end:
                g += 1
            total += height[g] + tilt[g] * (end - ahead.grid[i, g])
            keep, drift, rate, length = offer.keep[v, m], offer.drift[v, m], tilt[g], 0.0
            on_start = offer.start_cost[v, m] - price * offer.start_power[v, m]
            for p in range(starts):
                level = keep * grid[i, p] + drift
                beyond = level + (1e-9 if p == 0 else -1e-9)  # at an end, take the inner slope
                while (beyond > position + length or length <= 0) and (steps > 0 or end < top):
                    total += rate * length
                    position += length
                    if steps > 0 and (end >= top or rates[steps - 1] <= tilt[g]):
                        steps -= 1
                        rate, length = rates[steps], lengths[steps]
                    else:
                        reached = min(kink[g], top)
                        rate, length, end = tilt[g], reached - end, reached
                        g = min(g + 1, points - 1)
                found[p] = total + rate * (level - position) + on_start * grid[i, p]
                found[starts + p] = keep * rate + on_start
            for e in range(nodes.first_edge[n], nodes.first_edge[n + 1]):
                first = (i * expected.shape[1] + nodes.parent[e]) * 2 * starts
                _add(sums, first, nodes.chance[e], found, 0, 2 * starts)


@kernel
def step_forward(
    members: Ints,
    weights: Floats,
    offer: Offer,
    nodes: Nodes,
    ahead: Ahead,
    grid: Floats,
    mass: Floats,
    onward: Floats,
    power: Floats,
    edge_value: Floats,
) -> None:
    """Carry the distribution of each level in each context from `mass` to `onward`.

    Adds each node's mean injection to `power`, and each edge's mean cost from there on to
    `edge_value`, unless that is empty. Slopes are interpolated, which steadies the prices.
    """
    points, starts, most = ahead.grid.shape[1], grid.shape[1], offer.width.shape[1]
    tilt, here, worth = np.empty(points), np.empty(starts), np.zeros(starts)
    masses, per_span = mass.reshape(-1), np.empty(points)
    targets, lengths, rates, powers = np.empty(most), np.empty(most), np.empty(most), np.empty(most)
    for i in range(len(members)):
        m, built, k = members[i], -1, 0
        for g in range(points - 1):
            per_span[g] = 1 / max(ahead.grid[i, g + 1] - ahead.grid[i, g], 1e-300)
        for n in nodes.order:
            z, price = nodes.context[n], nodes.price[n, offer.bus[m]]
            v = nodes.outcome[n] if len(offer.keep) > 1 else 0
            if z != built or len(ahead.own) > 1:
                built, k = z, nodes.outcome[n] if len(ahead.own) > 1 else 0
                for g in range(points):
                    tilt[g] = ahead.own_slope[k, i, g] + nodes.discount * ahead.later[i, z, 1, g]
            low = max(offer.low[v, m], ahead.low[m, nodes.plain_context[n]])
            high = min(offer.high[v, m], ahead.high[m, nodes.plain_context[n]])
            injected, steps = offer.fixed_power[v, m], 0
            paid = offer.fixed_cost[v, m] - price * injected
            for s in range(offer.first_step[m], offer.first_step[m + 1]):
                net, length = (
                    offer.cost[v, s] - price * offer.power[v, s],
                    offer.gain[v, s] * offer.width[v, s],
                )
                if length > 0:
                    rate, a, b = net / offer.gain[v, s], 0, points - 1
                    if tilt[a] >= -rate:
                        target = low
                    elif tilt[b] <= -rate:
                        target = high
                    else:
                        while b - a > 1:
                            c = (a + b) // 2
                            a, b = (c, b) if tilt[c] < -rate else (a, c)
                        share = (-rate - tilt[a]) / (tilt[b] - tilt[a])
                        target = ahead.grid[i, a] + share * (ahead.grid[i, b] - ahead.grid[i, a])
                    j = steps
                    while j > 0 and rates[j - 1] > rate:
                        targets[j], lengths[j] = targets[j - 1], lengths[j - 1]
                        rates[j], powers[j] = rates[j - 1], powers[j - 1]
                        j -= 1
                    targets[j], lengths[j] = min(max(target, low), high), length
                    rates[j], powers[j] = rate, offer.power[v, s] / offer.gain[v, s]
                    steps += 1
                elif net < 0:
                    injected += offer.power[v, s] * offer.width[v, s]
                    paid += net * offer.width[v, s]

            for p in range(starts):
                here[p] = 0
            for e in range(nodes.first_edge[n], nodes.first_edge[n + 1]):
                _add(
                    here,
                    0,
                    nodes.share[e],
                    masses,
                    (i * mass.shape[1] + nodes.parent[e]) * starts,
                    starts,
                )
            on_start, g = offer.start_cost[v, m] - price * offer.start_power[v, m], 0
            for p in range(starts):
                if here[p] < 1e-5 and not len(edge_value):
                    continue
                level, cost = (
                    offer.keep[v, m] * grid[i, p] + offer.drift[v, m],
                    paid + on_start * grid[i, p],
                )
                moved = offer.start_power[v, m] * grid[i, p]
                for j in range(steps):
                    rise = min(max(targets[j] - level, 0.0), lengths[j])
                    level, cost, moved = (
                        level + rise,
                        cost + rates[j] * rise,
                        moved + powers[j] * rise,
                    )
                injected += here[p] * moved
                while g < points - 2 and ahead.grid[i, g + 1] < level:
                    g += 1
                along = level - ahead.grid[i, g]
                share = min(max(along * per_span[g], 0.0), 1.0)
                onward[i, z, g] += nodes.arrival[n] * here[p] * (1 - share)
                onward[i, z, g + 1] += nodes.arrival[n] * here[p] * share
                if len(edge_value):
                    cost += ahead.own[k, i, g] + nodes.discount * ahead.later[i, z, 0, g]
                    worth[p] = cost + along * (tilt[g] + share * (tilt[g + 1] - tilt[g]) / 2)
            power[n, offer.bus[m]] += weights[i] * injected
            for e in range(nodes.first_edge[n], nodes.first_edge[n + 1] if len(edge_value) else 0):
                parent, mean = nodes.parent[e], 0.0
                for p in range(starts):
                    mean += mass[i, parent, p] * worth[p]
                edge_value[e] += weights[i] * mean
