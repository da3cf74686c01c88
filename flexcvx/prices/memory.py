"""A short memory of past outcomes, on which prices may depend.

The memory is one number: roughly, how much more the members have injected so far than usual.
It is rounded to a few levels, and each context of the model's own graph is split by them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from flexcvx import checks
from flexcvx.checks import Floats, Ints
from flexcvx.uncertainty import Graph, Layer

_SPREAD = 2.6  # standard deviations that the levels cover on each side


@dataclass(frozen=True, eq=False, kw_only=True)
class MemoryGraph(Graph):
    """The same process as `base`. An outcome here is one of `base` with the context after it."""

    base: Graph
    outcomes: tuple[Ints, ...]  # in `base`, of each place's outcomes
    plain: tuple[Ints, ...]  # the context in `base` of each that enters a place, or leaves the last
    levels: tuple[Floats, ...]  # likewise their memory, in standard deviations

    @classmethod
    def of(cls, base: Graph, after: Sequence[Ints], levels: Sequence[Floats]) -> "MemoryGraph":
        """`after` has the context that each edge of a place leads to."""
        layers, outcomes, plain = [], [], [np.zeros(1, np.intp)]
        for layer, onward in zip(base.layers, after, strict=True):
            edges, count = layer.expand(plain[-1]), int(onward.max()) + 1
            nodes, node = np.unique(edges.outcome * count + onward, return_inverse=True)
            outcome, context = np.divmod(nodes, count)
            transition = sp.csr_array((edges.probability, (edges.parent, node)))
            layers.append(Layer(layer.values[outcome], transition, context, layer.label[outcome]))
            outcomes.append(outcome)
            plain.append(np.full(count, -1))
            plain[-1][context] = layer.context[outcome]
            if np.any(plain[-1] < 0) or np.any(plain[-1][context] != layer.context[outcome]):
                raise ValueError("the memory does not fit the uncertainty")
        return cls(
            base.names,
            tuple(layers),
            base.remembers_path,
            base=base,
            outcomes=tuple(outcomes),
            plain=tuple(plain),
            levels=(np.zeros(1), *levels),
        )

    @classmethod
    def without_memory(cls, base: Graph) -> "MemoryGraph":
        after = [layer.context[layer.transition.indices] for layer in base.layers]
        return cls.of(base, after, [np.zeros(layer.contexts) for layer in base.layers])

    @property
    def remembers_all(self) -> bool:
        return sum(len(layer.values) for layer in self.layers) == self.tree_size

    def after(self, place: int) -> Ints:
        return self.layers[place].context[self.layers[place].transition.indices]

    def like(self, place: int, plain: Ints, levels: Floats) -> Ints:
        """The context entering `place` that has each plain context and the nearest level."""
        return nearest_level(self.plain[place], self.levels[place], plain, levels)

    def context(self, place: int, plain: Ints | None, memory: object) -> Ints | None:
        if memory is None:
            return None if plain is None else self.like(place, plain, np.zeros(1))
        own = np.array(
            [checks.count("state.memory", memory, low=0, high=len(self.plain[place]) - 1)]
        )
        return own if plain is None else self.like(place, plain, self.levels[place][own])

    def memory(self, place: int, outcome: int) -> int | None:
        return int(self.layers[place].context[outcome])

    def nearest(self, stage: int, values: Floats, contexts: Ints | None = None) -> Ints:
        layer, own = self.layers[stage], self.outcomes[stage]
        plain = self.base.nearest(
            stage, values, None if contexts is None else self.plain[stage][contexts]
        )
        level = np.zeros(len(values)) if contexts is None else self.levels[stage][contexts]
        # An outcome that cannot follow the context leaves the memory much as it was.
        found = nearest_level(own, self.levels[stage + 1][layer.context], plain, level)
        if contexts is not None:
            edges = layer.expand(contexts)
            taken = own[edges.outcome] == plain[edges.parent]
            found[edges.parent[taken]] = edges.outcome[taken]
        return found


def nearest_level(groups: Ints, levels: Floats, group: Ints, level: Floats) -> Ints:
    """For each `group` and `level`, the entry of that group with the nearest of `levels`."""
    least, span = levels.min(), np.ptp(levels) or 1.0  # so that each group keeps to its own keys
    levels, level = (levels - least) / span, (level - least) / span
    keys = 1e3 * groups + levels
    order = np.argsort(keys, kind="stable")
    middles = (keys[order][1:] + keys[order][:-1]) / 2
    return order[np.searchsorted(middles, 1e3 * group + np.clip(level, -100, 100))]


def with_levels(
    old: MemoryGraph, chances: Sequence[Floats], signals: Sequence[Floats], decay: float, count: int
) -> tuple[MemoryGraph, list[Ints]]:
    """A graph whose memory adds up `signals`, which `old` has for each of its outcomes.

    With it comes, for each of its edges, the edge of `old` that is most like it.
    """
    after, standard, sources = [], [np.zeros(1)], []
    plain, level = np.zeros(1, np.intp), np.zeros(1)
    mass: Floats = np.ones(1)
    for place, (layer, base) in enumerate(zip(old.layers, old.base.layers, strict=True)):
        edges, alike = base.expand(plain), old.like(place, plain, standard[-1])
        rank = np.arange(len(edges.parent)) - np.searchsorted(edges.parent, edges.parent)
        sources.append(layer.transition.indptr[alike][edges.parent] + rank)
        # The levels must cover what is likely, and what the risk measure stresses.
        weight = mass[edges.parent] * (edges.probability + chances[place][sources[-1]]) / 2 + 1e-200
        total = decay * level[edges.parent] + signals[place][layer.transition.indices[sources[-1]]]
        group = base.context[edges.outcome]
        away = total - _means(group, weight, total)[group]
        score = away / (
            np.sqrt(_means(group, weight, away**2))[group] + 1e-9 * np.abs(total) + 1e-300
        )
        bins = np.clip((score + _SPREAD) / (2 * _SPREAD) * count, 0, count - 1).astype(np.intp)
        if np.bincount(group).max() <= count:  # a small tree is remembered in full
            bins = np.arange(len(group))
        keys, onward = np.unique(group * (count + len(group)) + bins, return_inverse=True)
        plain, mass = keys // (count + len(group)), np.bincount(onward, weight)
        level = _means(onward, weight, total)
        after.append(onward)
        standard.append(_means(onward, weight, score))
    return MemoryGraph.of(old.base, after, standard[1:]), sources


def _means(groups: Ints, weights: Floats, values: Floats) -> Floats:
    return np.bincount(groups, weights * values) / np.bincount(groups, weights)
