"""A file's policy graph, unrolled into stages.

Stage t holds every node that a path reaches in t + 1 steps, so a node may stand in several. An
outcome is a node with one of its realizations, or the end of a path that is shorter than others.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from flexcvx import checks
from flexcvx.errors import InputError
from flexcvx.io.sof.document import Item
from flexcvx.uncertainty import Graph, Layer, Uncertainty
from flexcvx.uncertainty.processes import cycle_of, graph_of

ENDED = -1  # in place of a subproblem's position, once a path is over

# Each next node with its probability. None is the end of the path.
Successors = tuple[tuple[str | None, float], ...]
_NO_SUCCESSORS: Successors = ((None, 1.0),)


class Node(NamedTuple):
    subproblem: int  # its position in the file
    successors: Successors
    realizations: list[tuple[float, dict[str, float]]]


def read_successors(item: Item, nodes: Collection[str]) -> Successors:
    edges: list[tuple[str | None, float]] = []
    for name, chance in sorted(item.members().items()):
        if name not in nodes:
            raise checks.unknown(item.field, "node", name, nodes)
        if chance.probability():
            edges.append((name, chance.probability()))
    total = sum(chance for _, chance in edges)
    if total > 1 + checks.PROBABILITY_TOLERANCE:
        raise item.error(f"the probabilities sum to {total:.8g}; make them sum to at most 1")
    if total < 1 - checks.PROBABILITY_TOLERANCE:
        return (*edges, (None, 1 - total))
    return tuple((name, chance / total) for name, chance in edges)


def read_realizations(node: Item, random: Collection[str]) -> list[tuple[float, dict[str, float]]]:
    item = node.get("realizations", [])
    given = [entry.only("probability", "support") for entry in item.entries()]
    if not given and random:
        raise item.error(f"there are none; give the values of {', '.join(sorted(random)):.200}")
    if not given:
        return [(1.0, {})]
    chances = checks.distribution(item.field, [g.get("probability").probability() for g in given])
    found = []
    for chance, entry in zip(chances, given, strict=True):
        support = entry.get("support", {})
        for name in support.members():
            if name not in random:
                raise checks.unknown(support.field, "random variable", name, random)
        found.append((float(chance), {name: support.get(name).number() for name in random}))
    return found


def unrolled(
    root: Successors, edges: Mapping[str, Successors], limit: int
) -> list[list[str | None]]:
    """The nodes of each stage, in a graph without a cycle."""
    stages: list[list[str | None]] = []
    reached = dict.fromkeys(name for name, _ in root)
    while any(name is not None for name in reached):
        if len(stages) == limit:
            raise InputError(f"nodes: a path has more than {limit:,} nodes; shorten the horizon")
        stages.append(list(reached))
        after = (_NO_SUCCESSORS if name is None else edges[name] for name in reached)
        reached = dict.fromkeys(name for successors in after for name, _ in successors)
    if not stages:
        raise InputError("root.successors: no node can be reached; give one a probability above 0")
    return stages


class PolicyGraph(Uncertainty):
    """A file's nodes and realizations. The quantity `selector`, if any, names the subproblem."""

    def __init__(
        self,
        root: Successors,
        nodes: Mapping[str, Node],
        stages: Sequence[Sequence[str | None]],
        random: Collection[str],
        selector: str | None,
        is_cyclic: bool = False,
    ) -> None:
        self.values = dict.fromkeys([*random] if selector is None else [*random, selector])
        self._selector, self._is_cyclic = selector, is_cyclic
        end = Node(ENDED, _NO_SUCCESSORS, [(1.0, {})])
        here = [{name: end if name is None else nodes[name] for name in names} for names in stages]
        # Nodes with the same successors share a context, and so their cuts.
        contexts = [[root], *([*dict.fromkeys(n.successors for n in at.values())] for at in here)]
        if is_cyclic:
            contexts[0] = contexts[-1] = [*dict.fromkeys([root, *contexts[-1]])]
        self._layers = list(map(self._layer, contexts, here, contexts[1:]))

    def _layer(
        self, before: list[Successors], nodes: Mapping[str | None, Node], after: list[Successors]
    ) -> Layer:
        contexts = {successors: at for at, successors in enumerate(after)}
        outcomes = [
            (place, node, *realization)
            for place, node in enumerate(nodes.values())
            for realization in node.realizations
            if realization[0] or not self._is_cyclic
        ]
        column = {name: i for i, name in enumerate(self.names)}
        values = np.zeros((len(outcomes), len(column)))
        for row, (_, node, _, support) in zip(values, outcomes, strict=True):
            row[[column[name] for name in support]] = list(support.values())
            if self._selector is not None:
                row[column[self._selector]] = node.subproblem
        places, owners, chances, _ = zip(*outcomes, strict=True)
        context = np.array([contexts[owner.successors] for owner in owners])
        label = np.arange(len(outcomes))
        drawn = sp.csr_array((chances, (places, label)))
        position = {name: i for i, name in enumerate(nodes)}
        edges = [(p, i, position[name]) for i, own in enumerate(before) for name, p in own]
        weights, origins, targets = zip(*edges, strict=True)
        moves = sp.csr_array((weights, (origins, targets)), shape=(len(before), len(nodes)))
        return Layer(values, (moves @ drawn).sorted_indices(), context, label)

    def graph(self, stages: int) -> Graph:
        if stages != len(self._layers):
            raise InputError(f"stages: the file has {len(self._layers)}; leave them as they are")
        return Graph.pruned(self.names, self._layers)

    def cycle(self, stages: int) -> Graph:
        if not self._is_cyclic:
            return cycle_of.dispatch(Uncertainty)(self, stages)
        return Graph(self.graph(stages).names, tuple(self._layers), is_cyclic=True)


graph_of.register(PolicyGraph, PolicyGraph.graph)
cycle_of.register(PolicyGraph, PolicyGraph.cycle)
