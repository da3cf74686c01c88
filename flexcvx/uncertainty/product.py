"""Processes that are independent of each other, as one."""

import math
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from flexcvx import checks
from flexcvx.checks import Floats, Ints
from flexcvx.errors import InputError
from flexcvx.profiles import Hours
from flexcvx.uncertainty.graph import Graph, Layer
from flexcvx.uncertainty.markov import Markov
from flexcvx.uncertainty.observed import by_entry
from flexcvx.uncertainty.processes import (
    Uncertainty,
    as_part,
    continued,
    cycle_of,
    entries_of,
    graph_of,
    needless,
    summaries,
    warn_of_other_steps,
)
from flexcvx.uncertainty.summary import Summary

MAX_TRANSITIONS = 20_000_000  # in all stages, counting equal ones once


class Product(Uncertainty):
    """Processes that are independent of each other, such as wind and demand, as one.

    Args:
        parts: A list of processes. An outcome of the product is one outcome of each.
    """

    def __init__(self, parts: Sequence[Uncertainty]) -> None:
        listed = isinstance(parts, list | tuple) and len(parts) > 0
        if not listed or not all(isinstance(part, Uncertainty) for part in parts):
            raise InputError(
                "uncertainty.parts: expected a list of processes, as in "
                f"[Independent(...), Markov(...)], but got {parts!s:.80}"
            )
        self.parts: tuple[Uncertainty, ...] = tuple(
            own for part in parts for own in (part.parts if isinstance(part, Product) else [part])
        )
        taken: set[str] = set()
        for part in self.parts:
            names = {*part.names, *part.vectors}
            for name in sorted(names & taken):
                raise InputError(f"uncertainty.parts: two have a quantity {name!r}; rename one")
            taken |= names
        self.values = {name: own for part in self.parts for name, own in part.values.items()}
        self.vectors = {name: own for part in self.parts for name, own in part.vectors.items()}

    @property
    def names(self) -> tuple[str, ...]:
        """The random quantities, in alphabetical order."""
        return tuple(sorted(name for part in self.parts for name in part.names))

    def starting_from(self, last_observed: Mapping[str, Any]) -> "Product":
        """This product, with each chain that `last_observed` names one step after those values."""
        field = "uncertainty.last_observed"
        if not hasattr(last_observed, "keys"):
            raise InputError(f"{field}: give values by name, not {last_observed!r:.60}")
        given, parts = dict(by_entry(field, last_observed, self.vectors)), []
        for name in given.keys() - set(self.names):
            raise checks.unknown(field, "random quantity", name, entries_of(self))
        for part in self.parts:
            own = {name: given[name] for name in part.names if name in given}
            parts.append(part.starting_from(own) if own and isinstance(part, Markov) else part)
        if tuple(parts) == self.parts:
            raise InputError(f"{field}: names no quantity of a chain; only a chain has a past")
        return Product(parts)

    def __str__(self) -> str:
        return f"Product({', '.join(map(str, self.parts))})"


@summaries.register
def _summaries(process: Product) -> list[Summary]:
    return [own for part in process.parts for own in summaries(part)]


@needless.register
def _needless(process: Product, used: Collection[str]) -> list[str]:
    return [name for part in process.parts for name in needless(part, used)]


@warn_of_other_steps.register
def _warn_of_other_steps(process: Product, hours: Hours) -> None:
    for part in process.parts:
        warn_of_other_steps(part, hours)


@continued.register
def _continued(process: Product, observed: Mapping[str, float]) -> Product:
    parts = tuple(continued(part, observed) for part in process.parts)
    return process if parts == process.parts else Product(parts)


class _Factor(NamedTuple):
    layer: Layer
    columns: Ints  # of its quantities, among the product's
    on_branch: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class _ProductLayer(Layer):
    factors: tuple[_Factor, ...]

    def nearest(self, values: Floats, contexts: Ints | None, on_branch: bool) -> tuple[Ints, bool]:
        """Each part goes by its own rule: a tree stays on its branch beside a chain that jumps."""
        before = [factor.layer.transition.shape[0] for factor in self.factors]
        own = [None] * len(before) if contexts is None else np.unravel_index(contexts, before)
        found = [
            layer.nearest(values[:, columns], context, stays)
            for (layer, columns, stays), context in zip(self.factors, own, strict=True)
        ]
        outcomes, doubts = zip(*found, strict=True)
        sizes = [len(factor.layer.values) for factor in self.factors]
        return np.asarray(np.ravel_multi_index(outcomes, sizes)), any(doubts)


@graph_of.register
def _product(process: Product, stages: int) -> Graph:
    return _multiplied(process, stages, graph_of)


@cycle_of.register
def _cycle(process: Product, stages: int) -> Graph:
    return _multiplied(process, stages, cycle_of)


def _multiplied(process: Product, stages: int, graph_of: Callable[[Any, int], Graph]) -> Graph:
    graphs = []
    for place, part in enumerate(process.parts):
        with as_part(f"parts[{place}]"):
            graphs.append(graph_of(part, stages))
    graphs.sort(key=lambda graph: graph.names)  # no result depends on the order given
    names, layers = process.names, []
    columns = [np.searchsorted(names, graph.names) for graph in graphs]
    on_branch = [graph.remembers_path for graph in graphs]
    by_stage = list(zip(*(graph.layers for graph in graphs), strict=True))
    _check_size(by_stage)
    known: dict[Hashable, sp.csr_array] = {}  # stages with the same chances share them
    for own in by_stage:
        if (key := _chances_key(own)) not in known:
            matrices = (layer.transition for layer in own)
            known[key] = sp.csr_array(reduce(lambda a, b: sp.kron(a, b, format="csr"), matrices))
            known[key].sort_indices()
        picks = np.indices([len(layer.values) for layer in own]).reshape(len(own), -1)
        values, context, label = np.empty((picks.shape[1], len(names))), 0 * picks[0], 0 * picks[0]
        for layer, places, pick in zip(own, columns, picks, strict=True):
            values[:, places] = layer.values[pick]
            context = context * layer.contexts + layer.context[pick]
            label = label * (layer.label.max() + 1) + layer.label[pick]
        factors = tuple(map(_Factor, own, columns, on_branch))
        layers.append(_ProductLayer(values, known[key], context, label, factors=factors))
    return Graph(names, tuple(layers), any(on_branch), is_cyclic=graphs[0].is_cyclic)


def _chances_key(layers: Sequence[Layer]) -> Hashable:
    return tuple(id(layer.transition) for layer in layers)


def _check_size(by_stage: Sequence[Sequence[Layer]]) -> None:
    outcomes = [math.prod(len(layer.values) for layer in own) for own in by_stage]
    distinct = {_chances_key(own): own for own in by_stage}.values()
    transitions = sum(math.prod(layer.transition.nnz for layer in own) for own in distinct)
    if max(transitions, sum(outcomes)) > MAX_TRANSITIONS:
        raise InputError(
            f"uncertainty.parts: make {max(outcomes):,} outcomes a stage together, which is too "
            "many; give the parts fewer outcomes, or fit some of them as one process"
        )
