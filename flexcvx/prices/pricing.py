"""Prices on a graph with memory, and the probabilities under which they are weighed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np
import scipy.sparse as sp

from flexcvx.checks import Floats, Ints
from flexcvx.prices.memory import MemoryGraph, with_levels
from flexcvx.prices.recursion import Nodes
from flexcvx.results.solution import worst_case
from flexcvx.risk import RiskMeasure, is_neutral
from flexcvx.scaling import Scaled
from flexcvx.uncertainty import Layer
from flexcvx.uncertainty.graph import Expansion


@lru_cache(maxsize=2048)
def edges_of(layer: Layer) -> tuple[Expansion, Ints]:
    """Every edge, context by context, and their order by the outcome that they lead to."""
    edges = layer.expand(np.arange(layer.transition.shape[0]))
    return edges, np.argsort(edges.outcome, kind="stable")


@dataclass(frozen=True, eq=False)
class Pricing:
    """Any prices give a lower bound, as long as the measures allow `chances` for `penalties`."""

    graph: MemoryGraph
    discounts: Sequence[float]
    prices: Sequence[Floats]  # (outcomes, buses) for each place
    chances: Sequence[Floats]  # by edge
    penalties: Sequence[Floats]  # by entering context: no less than the measure's own on `chances`

    @classmethod
    def first(cls, problem: Scaled, risks: Sequence[RiskMeasure]) -> "Pricing":
        graph = MemoryGraph.without_memory(problem.graph)
        pairs = zip(graph.layers, problem.programs, strict=True)
        prices = [np.zeros((len(layer.values), len(own.couplings))) for layer, own in pairs]
        central = map(partial(central_chances, unit=problem.cost_unit), risks, graph.layers)
        chances, penalties = zip(*central, strict=True)
        discounts = [program.discount for program in problem.programs]
        return cls(graph, discounts, prices, chances, penalties)

    def transition(self, place: int) -> sp.csr_array:
        nominal = self.graph.layers[place].transition
        return sp.csr_array((self.chances[place], nominal.indices, nominal.indptr), nominal.shape)

    def expected(self, place: int, by_edge: Floats) -> Floats:
        """The mean over the edges of each context."""
        edges, _ = edges_of(self.graph.layers[place])
        return np.bincount(edges.parent, self.chances[place] * by_edge)

    @cached_property
    def nodes(self) -> list[Nodes]:
        found = []
        mass: Floats = np.ones(1)
        for place, layer in enumerate(self.graph.layers):
            (edges, order), chance = edges_of(layer), self.chances[place]
            # A node that the measure ignores still needs prices that make sense.
            joint = np.maximum(mass[edges.parent] * (chance + 1e-6 * edges.probability), 1e-280)
            arriving = np.bincount(edges.outcome, joint)
            mass = np.bincount(layer.context, arriving)
            found.append(
                Nodes(
                    order=np.argsort(layer.context, kind="stable"),
                    outcome=self.graph.outcomes[place],
                    context=layer.context,
                    plain_context=self.graph.plain[place + 1][layer.context],
                    price=with_a_bus(self.prices[place]),
                    first_edge=np.searchsorted(edges.outcome[order], np.arange(len(arriving) + 1)),
                    parent=edges.parent[order],
                    chance=chance[order],
                    share=(joint / arriving[edges.outcome])[order],
                    arrival=arriving / mass[layer.context],
                    discount=float(self.discounts[place]),
                )
            )
        return found

    def at_nodes(self, place: int, by_context: Floats) -> Floats:
        """Each node's mean of rows that belong to the contexts before it."""
        nodes = self.nodes[place]
        return np.add.reduceat(
            nodes.share[:, None] * by_context[nodes.parent], nodes.first_edge[:-1]
        )

    def at_contexts(self, place: int, by_node: Floats) -> Floats:
        """For each context after `place`, the mean of rows that belong to the nodes before it."""
        nodes = self.nodes[place]
        means = np.zeros((self.graph.layers[place].contexts, by_node.shape[1]))
        np.add.at(means, nodes.context, nodes.arrival[:, None] * by_node)
        return means

    def later_costs(self, by_node: Sequence[Floats]) -> list[Floats]:
        """For each context that enters a place, or leaves the last, the value to come."""
        found = [np.zeros(self.graph.layers[-1].contexts)]
        for place, layer in reversed(list(enumerate(self.graph.layers))):
            total = by_node[place] + self.discounts[place] * found[-1][layer.context]
            found.append(
                self.expected(place, total[layer.transition.indices]) - self.penalties[place]
            )
        return found[::-1]

    def stressed(
        self, risks: Sequence[RiskMeasure], values: Sequence[Floats], unit: float, step: float
    ) -> "Pricing":
        """With chances a `step` of the way to the worst case for the edges' `values`."""
        chances, penalties = [], []
        for risk, layer, value, chance, penalty in zip(
            risks, self.graph.layers, values, self.chances, self.penalties, strict=True
        ):
            worst = worst_case(risk, layer, edges_of(layer)[0], value, unit)
            chances.append(chance + step * (worst.weights - chance))
            # A penalty is convex, so the blend of two is no less than that of the blend.
            penalties.append(penalty + step * (worst.penalties - penalty))
        return replace(self, chances=chances, penalties=penalties)

    def refined(
        self, signals: Sequence[Floats], decay: float, levels: int
    ) -> tuple["Pricing", list[Ints]]:
        """The same on a graph with more memory, and the old outcome most like each new one."""
        graph, sources = with_levels(self.graph, self.chances, signals, decay, levels)
        alike = []
        for old, new, source in zip(self.graph.layers, graph.layers, sources, strict=True):
            alike.append(np.zeros(len(new.values), np.intp))
            alike[-1][new.transition.indices] = old.transition.indices[source]
        prices = [price[own] for price, own in zip(self.prices, alike, strict=True)]
        chances = [chance[source] for chance, source in zip(self.chances, sources, strict=True)]
        penalties = [
            penalty[edges_of(old)[0].parent[source[new.transition.indptr[:-1]]]]
            for penalty, old, new, source in zip(
                self.penalties, self.graph.layers, graph.layers, sources, strict=True
            )
        ]
        return Pricing(graph, self.discounts, prices, chances, penalties), alike


def with_a_bus(by_bus: Floats) -> Floats:
    """A copy with at least one column, since the members of a model without a balance sit at 0."""
    return by_bus.copy() if by_bus.shape[1] else np.zeros((len(by_bus), 1))


def central_chances(risk: RiskMeasure, layer: Layer, unit: float) -> tuple[Floats, Floats]:
    """Chances well inside the ambiguity set, which may lack the nominal ones, and their penalty."""
    edges, _ = edges_of(layer)
    if is_neutral(risk):
        return edges.probability, np.zeros(layer.transition.shape[0])
    rank = np.arange(len(edges.parent)) - np.searchsorted(edges.parent, edges.parent)
    turns = min(int(rank.max()) + 1, 24)
    costs = (1.0 * (rank % turns == turn) for turn in range(turns))
    weights, penalties, _ = zip(
        *(worst_case(risk, layer, edges, own, unit) for own in costs), strict=True
    )
    return np.mean(weights, axis=0), np.mean(penalties, axis=0)
