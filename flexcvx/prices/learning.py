"""What price decomposition learns, and how a policy file holds it."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from flexcvx.checks import Floats
from flexcvx.deciding.causes import Cause
from flexcvx.prices.family import Family
from flexcvx.prices.family_costs import Lessons
from flexcvx.prices.grids import Grids, first_grids
from flexcvx.prices.memory import MemoryGraph
from flexcvx.prices.pricing import Pricing
from flexcvx.prices.split import Split
from flexcvx.risk import Expectation
from flexcvx.sddp.cuts import Pool
from flexcvx.sddp.futures import JointCuts


class Learning(NamedTuple):
    pricing: Pricing
    grids: Grids
    parts: int  # into which the policy divides each cell of the grids
    plans: list[Floats]
    cuts: list[JointCuts]  # of each other block
    lessons: list[Lessons]  # of each family
    market: list[Floats]  # its later costs at the prices, as in `MarketFuture.costs`
    stores: list[Floats]  # the energy that the fleet holds in each context after a place
    bound: float
    rung: int  # of the ladder of memories
    is_inherited: bool = False  # the prices were found for this model, from another first state
    is_at_top: bool = False  # an earlier training found more memory than this not worth its time


def to_arrays(split: Split, learning: Learning) -> tuple[dict[str, Any], dict[str, Floats]]:
    problem, pricing, graph = split.problem, learning.pricing, learning.pricing.graph
    cost, arrays = problem.cost_unit, {"levels": split.fleet.entries * 1.0}
    for place, units in enumerate(problem.column_units):
        own = split.plans.places[place].columns
        edges = graph.after(place), pricing.chances[place]
        contexts = (
            graph.levels[place + 1],
            learning.stores[place],
            learning.plans[place] * units[own],
        )
        arrays[f"edges{place}"], arrays[f"contexts{place}"] = map(
            np.column_stack, (edges, contexts)
        )
        arrays[f"market{place}"] = learning.market[place] * _market_units(split, place)
        arrays[f"prices{place}"] = problem.prices_for_user(place, pricing.prices[place])
        outcomes, values = graph.outcomes[place], graph.base.layers[place].values
        usual = np.zeros((len(values), pricing.prices[place].shape[1]))
        np.add.at(usual, outcomes, arrays[f"prices{place}"] / np.bincount(outcomes)[outcomes, None])
        arrays[f"usual{place}"] = np.hstack([values, usual])
    if is_penalised := any(penalty.any() for penalty in pricing.penalties):
        arrays |= {f"penalties{at}": cost * own for at, own in enumerate(pricing.penalties)}
    for place, grid in learning.grids.items():
        arrays[f"grids{place}"] = grid * problem.column_units[0][split.fleet.entries, None]
    others = []
    for number, cuts in enumerate(learning.cuts):
        facts, tables = cuts.stored()
        others.append(facts)
        arrays |= {f"block{number}/{name}": table for name, table in tables.items()}
    families = []
    for number, (family, lessons) in enumerate(zip(split.families, learning.lessons, strict=True)):
        units = problem.column_units[0][family.entries][:, None]
        arrays[f"trials{number}"] = (lessons.trials * units).reshape(-1, units.shape[2])
        dead_ends = [
            (*key, (-pool.on_state[cut] / units[key[1], 0]).tolist(), pool.constant[cut], causes)
            for key, pool in lessons.dead_ends.items()
            for cut, causes in enumerate(pool.causes.values())
        ]
        families.append({"trials": lessons.trials.shape[2], "dead_ends": dead_ends})
    header = {
        "sizes": [
            (len(chance), layer.contexts)
            for chance, layer in zip(pricing.chances, graph.layers, strict=True)
        ],
        "grid": (split.fleet.count, next(iter(learning.grids.values())).shape[1], learning.parts),
        "bound": cost * learning.bound,
        "rung": learning.rung,
        "quantities": len(graph.names),
        "outcomes": [len(layer.values) for layer in graph.base.layers],
        "penalised": is_penalised,
        "blocks": others,
        "families": families,
    }
    return header, arrays


def from_arrays(
    split: Split, header: dict[str, Any], table: Callable[[str, int, int], Floats]
) -> Learning:
    problem, cost, edges, contexts = split.problem, split.problem.cost_unit, [], []
    for place, ((edge_count, count), own) in enumerate(
        zip(header["sizes"], split.plans.places, strict=True)
    ):
        edges.append(table(f"edges{place}", edge_count, 2).T.copy())
        contexts.append(table(f"contexts{place}", count, 2 + len(own.columns)))
    after = [own[0].astype(np.intp) for own in edges]
    graph = MemoryGraph.of(problem.graph, after, [own[:, 0] for own in contexts])
    prices = []
    for place, (layer, program) in enumerate(zip(graph.layers, problem.programs, strict=True)):
        saved = table(f"prices{place}", len(layer.values), len(program.couplings))
        prices.append(saved / problem.prices_for_user(place, np.ones(saved.shape[1])))
    discounts = [program.discount for program in problem.programs]
    penalties = stored_penalties(graph, header, table, cost)
    pricing = Pricing(graph, discounts, prices, [own[1] for own in edges], penalties)

    (members, points, parts), grids = header["grid"], first_grids(split.fleet)
    if np.array_equal(table("levels", 1, members)[0], split.fleet.entries):  # any grid is sound
        units = problem.column_units[0][split.fleet.entries, None]
        grids = {place: table(f"grids{place}", members, points) / units for place in grids}
        if (
            points < 2
            or not 1 <= parts <= 100
            or any(np.any(np.diff(grid) < -1e-9) for grid in grids.values())
        ):
            raise ValueError("a grid is out of order")
    cuts = []
    for number, (block, facts) in enumerate(zip(split.others, header["blocks"], strict=True)):

        def own_table(name: str, rows: int, width: int, number: int = number) -> Floats:
            return table(f"block{number}/{name}", rows, width)

        cuts.append(
            JointCuts.restored(
                block.priced(pricing), [Expectation()] * len(prices), facts, own_table
            )
        )
    lessons = [
        stored_lessons(family, facts, partial(table, f"trials{number}"))
        for number, (family, facts) in enumerate(
            zip(split.families, header.get("families", []), strict=True)
        )
    ]
    plans = [
        saved[:, 2:] / units[own.columns]
        for saved, units, own in zip(
            contexts, problem.column_units, split.plans.places, strict=True
        )
    ]
    market = []
    for place, plain in enumerate(graph.plain[:-1]):
        units = _market_units(split, place)
        market.append(table(f"market{place}", len(plain), len(units)) / units)
    market.append(np.zeros((len(graph.plain[-1]), 1)))
    stores = [own[:, 1] for own in contexts]
    return Learning(
        pricing,
        grids,
        int(parts),
        plans,
        cuts,
        lessons,
        market,
        stores,
        header["bound"] / cost,
        int(header["rung"]),
    )


def stored_penalties(
    graph: MemoryGraph,
    header: dict[str, Any],
    table: Callable[[str, int, int], Floats],
    unit: float,
) -> list[Floats]:
    sizes = list(map(len, graph.plain[:-1]))
    if not header.get("penalised"):
        return [np.zeros(size) for size in sizes]
    return [table(f"penalties{place}", 1, size)[0] / unit for place, size in enumerate(sizes)]


def stored_lessons(
    family: Family, facts: dict[str, Any], table: Callable[[int, int], Floats]
) -> Lessons:
    units = family.problem.column_units[0][family.entries]
    shape = len(family.problem.programs), family.count, int(facts["trials"]), units.shape[1]
    found = Lessons(table(math.prod(shape[:3]), shape[3]).reshape(shape) / units[:, None], {})
    for place, member, context, slope, level, causes in facts["dead_ends"]:
        pool = Pool(-np.inf, shape[3], selective=False)
        pool = found.dead_ends.setdefault((int(place), int(member), int(context)), pool)
        pool.forbid(
            np.array(slope, float) * units[member], float(level), tuple(map(Cause._make, causes))
        )
    return found


def _market_units(split: Split, place: int) -> Floats:
    planned = split.problem.column_units[place][split.plans.places[place].entries]
    return split.problem.cost_unit / np.r_[1, planned]
