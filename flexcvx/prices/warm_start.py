"""Starting price decomposition from the prices of a similar model.

Any prices give a valid bound, and it is proven anew. Only the chances need care: they must lie in
the new ambiguity sets, and carry the new measure's penalties.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from flexcvx.checks import Floats
from flexcvx.deciding.rule import Tick
from flexcvx.prices.futures import MemberCosts
from flexcvx.prices.grids import Grids
from flexcvx.prices.learning import stored_lessons, stored_penalties
from flexcvx.prices.memory import MemoryGraph
from flexcvx.prices.pricing import Pricing, central_chances, edges_of
from flexcvx.results.solution import worst_case
from flexcvx.risk import is_neutral
from flexcvx.training.earlier import Earlier, Reuse


def take_over(futures: MemberCosts, earlier: Earlier, tick: Tick, threads: int) -> Reuse | None:
    """Give untrained `futures` the old prices, memory, decisions in advance and grids."""
    split, first, header = futures.split, futures.learning, earlier.header
    old = earlier.places[-1]
    buses = earlier.table(f"prices{old}", -1, 1).size, first.pricing.prices[-1].shape[1]
    if not all(buses):
        return None
    remembered = _with_memory(futures, earlier)
    pricing = remembered or _without_memory(futures, earlier)
    if pricing is None:
        return None
    means = []
    for old, place, units, usual in zip(
        earlier.places, split.plans.places, split.problem.column_units, first.plans, strict=True
    ):
        saved = earlier.table(f"contexts{old}", header["sizes"][old][1], -1) if old >= 0 else usual
        fits = old >= 0 and saved.shape[1] == 2 + len(place.columns)
        means.append(
            np.clip(saved[:, 2:] / units[place.columns], place.lower, place.upper)
            if fits
            else usual
        )
    entries = earlier.table("levels", 1, -1)[0]
    is_same = earlier.only_start_differs and np.array_equal(entries, split.fleet.entries)
    is_same &= len(header.get("families", ())) == len(split.families)
    lessons = [
        stored_lessons(family, facts, partial(earlier.table, f"trials{number}"))
        for number, (family, facts) in enumerate(
            zip(split.families, header.get("families", ()), strict=True) if is_same else ()
        )
    ]
    learning = first._replace(
        pricing=pricing,
        grids=_grids(futures, earlier),
        plans=split.plans.first(pricing, means),
        lessons=lessons or first.lessons,
        rung=int(header["rung"]) if remembered else 0,
        is_inherited=is_same,
        is_at_top=bool(remembered) and header["status"] == "stalled",
    )
    futures.learn(learning, None)
    words = "the prices and their memory" if remembered else "the mean prices of each outcome"
    return Reuse("everything: " * is_same + words, int(is_same))


def _with_memory(futures: MemberCosts, earlier: Earlier) -> Pricing | None:
    """The old prices on the old memory, if the uncertainty branches as it did."""
    problem, sizes = futures.split.problem, earlier.header["sizes"]
    if not np.array_equal(earlier.places, np.arange(len(sizes))):
        return None
    edges = [earlier.table(f"edges{place}", count, 2) for place, (count, _) in enumerate(sizes)]
    levels = [earlier.table(f"contexts{place}", n, -1)[:, 0] for place, (_, n) in enumerate(sizes)]
    try:
        graph = MemoryGraph.of(problem.graph, [own[:, 0].astype(np.intp) for own in edges], levels)
    except ValueError:
        return None
    prices, chances, cost = [], [], problem.cost_unit
    penalties = stored_penalties(graph, earlier.header, earlier.table, cost)
    for place, (layer, risk) in enumerate(zip(graph.layers, futures.risks, strict=True)):
        unit = problem.prices_for_user(place, np.ones(len(problem.programs[place].couplings)))
        saved, level = earlier.table(f"prices{place}", -1, 1), edges_of(layer)[0]
        if saved.size != len(layer.values) * len(unit) or len(edges[place]) != len(level.parent):
            return None
        prices.append(saved.reshape(len(layer.values), len(unit)) / unit)
        if is_neutral(risk):
            chances.append(level.probability)
            penalties[place] = 0 * penalties[place]
        elif earlier.only_start_differs:
            chances.append(edges[place][:, 1].copy())
        else:  # stress the same outcomes, within the new set
            leaning = worst_case(risk, layer, level, edges[place][:, 1] / level.probability, cost)
            central, penalty = central_chances(risk, layer, cost)
            chances.append(0.8 * leaning.weights + 0.2 * central)
            penalties[place] = 0.8 * leaning.penalties + 0.2 * penalty
    return Pricing(graph, futures.learning.pricing.discounts, prices, chances, penalties)


def _without_memory(futures: MemberCosts, earlier: Earlier) -> Pricing | None:
    """Each outcome takes the mean price of the old one that ranked as it does."""
    problem, first = futures.split.problem, futures.learning.pricing
    if earlier.header.get("quantities") != len(problem.graph.names):
        return None
    prices = list(first.prices)
    for place, old in problem.prelude.dropped(list(enumerate(earlier.places))):
        values, buses = first.graph.layers[place].values, prices[place].shape[1]
        saved = earlier.table(f"usual{old}", earlier.header["outcomes"][old], -1)
        if saved.shape[1] != values.shape[1] + buses:
            return None
        then, now = _standard(saved[:, : values.shape[1]]), _standard(values)
        nearest = ((then**2).sum(axis=1) - 2 * now @ then.T).argmin(axis=1)
        unit = problem.prices_for_user(place, np.ones(buses))
        prices[place] = saved[nearest, values.shape[1] :] / unit
    return replace(first, prices=prices)


def _standard(values: Floats) -> Floats:
    spread = values.std(axis=0)
    return (values - values.mean(axis=0)) / np.where(spread > 0, spread, 1)


def _grids(futures: MemberCosts, earlier: Earlier) -> Grids:
    """The first grids, with each old member's points spread over its new range as they were."""
    fleet, grids = futures.split.fleet, dict(futures.learning.grids)
    members, points, _ = earlier.header["grid"]
    old_rows = {int(entry): row for row, entry in enumerate(earlier.table("levels", 1, -1)[0])}
    rows = np.array([old_rows.get(old, -1) for old in earlier.states[fleet.entries].tolist()], int)
    for place, grid in grids.items() if members and fleet.count else ():
        if points == grid.shape[1]:
            saved = earlier.table(f"grids{earlier.places[place]}", members, points)[rows]
            width = np.ptp(saved, axis=1, keepdims=True)
            shares = (np.sort(saved) - saved.min(axis=1, keepdims=True)) / (width + 1e-300)
            spread = grid[:, :1] + shares * (grid[:, -1:] - grid[:, :1])
            grids[place] = np.where((rows[:, None] >= 0) & (width > 0), spread, grid)
    return grids
