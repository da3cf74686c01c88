"""A file's graph with a cycle, as stages that repeat under one discount.

Where a node's successors sum to less than 1, the rest is a discount. A model has the same one in
every stage, so each node's costs get a weight that makes up the difference. Nodes that lead into
the cycle stand in its stages too, as outcomes to which no later cycle returns.
"""

import graphlib
import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from flexcvx.errors import InputError
from flexcvx.io.sof.functions import combined
from flexcvx.io.sof.nodes import Node, Successors
from flexcvx.io.sof.subproblem import COST, SQUARES, Subproblem


class Cycle(NamedTuple):
    discount: float
    root: Successors
    nodes: dict[str, Node]
    subproblems: dict[int, Subproblem]
    stages: list[list[str | None]]


def as_cycle(
    root: Successors, nodes: Mapping[str, Node], subproblems: Mapping[int, Subproblem]
) -> Cycle | None:
    """None if no cycle can be reached."""
    depths, edges = dict.fromkeys(_onward(root), 0), {}
    for name in (reached := list(depths)):
        edges[name] = _onward(nodes[name].successors)
        new = [to for to in edges[name] if to not in depths]
        depths |= dict.fromkeys(new, depths[name] + 1)
        reached += new
    try:
        graphlib.TopologicalSorter(edges).prepare()
    except graphlib.CycleError as error:
        ring = error.args[1][::-1]
    else:
        return None
    named = f"nodes: {' -> '.join(ring):.300} is a cycle"
    if all(to is not None for name in ring for to, _ in nodes[name].successors):
        raise InputError(f"{named} without a discount; make some node's successors sum to below 1")
    discount = math.prod(sum(edges[name].values()) for name in ring[1:]) ** (1 / len(ring[1:]))
    weights = dict.fromkeys(_onward(root), sum(_onward(root).values()))
    for name in reached:
        weight = weights[name] * sum(edges[name].values()) / discount
        if not weight or any(
            not math.isclose(weights.setdefault(to, weight), weight) for to in edges[name]
        ):
            raise InputError(
                f"{named}, but the paths through {name} end at another rate; with a cycle, every "
                "path must be discounted alike"
            )
    period = math.gcd(*(depths[name] + 1 - depths[to] for name in edges for to in edges[name]))
    cycle = Cycle(discount, _certain(root), {}, {}, [[] for _ in range(period)])
    positions: dict[tuple[int, str], int] = {}
    for name in reached:
        node, weight = nodes[name], weights[name]
        at = positions.setdefault((node.subproblem, f"{weight:.12g}"), len(positions))
        cycle.subproblems.setdefault(at, _weighted(subproblems[node.subproblem], weight))
        cycle.nodes[name] = node._replace(subproblem=at, successors=_certain(node.successors))
        cycle.stages[depths[name] % period].append(name)
    return cycle


def _onward(successors: Successors) -> dict[str, float]:
    return {name: chance for name, chance in successors if name is not None}


def _certain(successors: Successors) -> Successors:
    onward = _onward(successors)
    return tuple((name, chance / sum(onward.values())) for name, chance in onward.items())


def _weighted(subproblem: Subproblem, weight: float) -> Subproblem:
    rows = defaultdict(list, subproblem.rows)
    for kind, factor in ((COST, weight), (SQUARES, math.sqrt(weight))):
        rows[kind] = [combined((factor, row)) for row in rows[kind]]
    return replace(subproblem, rows=rows)
