"""The layered graph that every random process becomes.

A *context* is all that the past says about the future, so each has one cost-to-go function. An
independent process has one context a stage, a Markov chain one for each state, and a tree one for
each node.

In a cycle, the contexts after the last layer are those before the first. The very first stage is
entered from context 0, to which no outcome leads if the process has a memory.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from flexcvx.checks import Floats, Ints
from flexcvx.errors import FlexcvxWarning


class Branching(NamedTuple):
    """Parents with equally many children, so that a risk measure can take them at once."""

    parents: Ints  # (N,) positions among the contexts that were expanded
    children: Ints  # (N, K) positions in the expansion


class Expansion(NamedTuple):
    """Every outcome that can follow each of some contexts, parent by parent."""

    parent: Ints
    outcome: Ints
    probability: Floats

    def branchings(self) -> list[Branching]:
        counts = np.bincount(self.parent)
        first = np.cumsum(counts) - counts
        groups = [(np.flatnonzero(counts == size), size) for size in np.unique(counts) if size]
        return [Branching(rows, first[rows, None] + np.arange(size)) for rows, size in groups]


@dataclass(frozen=True, eq=False)
class Layer:
    """The outcomes of one stage."""

    values: Floats  # (outcomes, names)
    transition: sp.csr_array  # (contexts before, outcomes), with no stored zero
    context: Ints  # (outcomes,) the context that each outcome leads to
    label: Ints  # (outcomes,) the outcome's position in the user's input
    of_state: NDArray[np.bool_] | None = None  # (names,) those that a chain's noise leaves alone

    @cached_property
    def contexts(self) -> int:
        return int(self.context.max()) + 1

    @property
    def branching(self) -> float:
        """How many outcomes can follow a context, on average."""
        return float(self.transition.nnz / self.transition.shape[0])

    def expand(self, contexts: Ints) -> Expansion:
        starts = self.transition.indptr[contexts].astype(np.intp)
        counts = self.transition.indptr[contexts + 1] - starts
        parent = np.repeat(np.arange(len(contexts)), counts)
        entries = np.arange(len(parent)) + (starts - (np.cumsum(counts) - counts))[parent]
        outcome = self.transition.indices[entries].astype(np.intp)
        return Expansion(parent, outcome, self.transition.data[entries])

    @cached_property
    def _cumulative(self) -> Floats:
        return np.cumsum(self.transition.data)

    def draw(self, contexts: Ints, uniform: Floats) -> Ints:
        """The outcome after each context at the given quantile."""
        # Each row sums to 1, so row r covers (r, r + 1] of the running total.
        entries = np.searchsorted(self._cumulative, contexts + uniform)
        bounds = self.transition.indptr
        entries = np.clip(entries, bounds[contexts], bounds[contexts + 1] - 1)
        return self.transition.indices[entries].astype(np.intp)

    def nearest(self, values: Floats, contexts: Ints | None, on_branch: bool) -> tuple[Ints, bool]:
        """What `Graph.nearest` gives, and whether equal outcomes left the future in doubt."""
        varies = np.ptp(self.values, axis=0) > 1e-12 * np.abs(self.values).max(axis=0)
        spread = np.where(varies, self.values.std(axis=0), np.inf)
        found, doubtful = np.empty(len(values), dtype=np.intp), False
        step = max(1, 2**22 // max(1, self.values.size, len(self.values)))
        for start in range(0, len(values), step):
            rows = slice(start, start + step)
            squares = ((values[rows, None] - self.values) / spread) ** 2
            distance = squares.sum(axis=2)
            if self.of_state is not None:  # no draw of the noise outweighs what tells the state
                apart = squares[..., self.of_state].sum(axis=2)
                distance[apart > apart.min(axis=1, keepdims=True)] = np.inf
            possible = np.ones(distance.shape, bool)
            if contexts is not None:
                chance = self.transition[contexts[rows]].toarray()
                possible = chance > 0
                distance += np.where(possible, -1e-12 * chance, np.inf if on_branch else 0)
            found[rows] = best = distance.argmin(axis=1)
            if self.contexts > 1:
                twins = (self.values == self.values[best, None]).all(axis=2) & possible
                doubtful |= bool((twins & (self.context != self.context[best, None])).any())
        return found, doubtful


@dataclass(frozen=True, eq=False)
class Graph:
    """A random process over a fixed number of stages. Every outcome in it can happen."""

    names: tuple[str, ...]
    layers: tuple[Layer, ...]
    remembers_path: bool = False  # an observation must follow the branch taken so far
    is_cyclic: bool = field(default=False, kw_only=True)

    @classmethod
    def pruned(
        cls, names: Sequence[str], layers: Sequence[Layer], *, remembers_path: bool = False
    ) -> "Graph":
        """The graph of `layers` without the outcomes that cannot be reached."""
        kept, alive = [], np.zeros(1, dtype=np.intp)
        for layer in layers:
            rows = sp.csr_array(layer.transition[alive])
            rows.eliminate_zeros()
            reached = np.unique(rows.indices)
            transition = sp.csr_array(rows[:, reached])
            transition.sort_indices()
            alive, context = np.unique(layer.context[reached], return_inverse=True)
            kept.append(Layer(layer.values[reached], transition, context, layer.label[reached]))
        return cls(tuple(names), tuple(kept), remembers_path)

    def with_prelude(self) -> "Graph":
        """This graph after one more stage, in which nothing is learnt."""
        same = np.arange(self.layers[0].transition.shape[0])
        passed_on = sp.csr_array((np.ones(len(same)), (same, same)))
        prelude = Layer(self.layers[0].values[0 * same], passed_on, same, same)
        return replace(self, layers=(prelude, *self.layers))

    @cached_property
    def tree_size(self) -> float:
        """How many nodes the full scenario tree has; infinite beyond a float's range."""
        if self.is_cyclic:
            return np.inf
        total = 0.0
        reaching: Floats = np.ones(1)
        for layer in self.layers:
            arrivals = (layer.transition > 0).T @ reaching
            total += float(arrivals.sum())
            if total > 1e290:
                return np.inf
            reaching = np.bincount(layer.context, arrivals)
        return total

    def tree(self) -> list[Expansion]:
        """The full scenario tree: for each stage, its nodes and their parents."""
        levels, contexts = [], np.zeros(1, dtype=np.intp)
        for layer in self.layers:
            levels.append(layer.expand(contexts))
            contexts = layer.context[levels[-1].outcome]
        return levels

    def sample(self, uniform: Floats) -> Ints:
        """The outcome of each (path, stage), from uniform numbers of that shape."""
        outcomes = np.empty(uniform.shape, dtype=np.intp)
        contexts = np.zeros(len(uniform), dtype=np.intp)
        for stage, layer in enumerate(self.layers[: uniform.shape[1]]):
            outcomes[:, stage] = layer.draw(contexts, uniform[:, stage])
            contexts = layer.context[outcomes[:, stage]]
        return outcomes

    def nearest(self, stage: int, values: Floats, contexts: Ints | None = None) -> Ints:
        """The outcome nearest to each row of `values`, each quantity in its own spread.

        Given the contexts before, a tree stays on its branch and a chain breaks ties by them.
        """
        found, doubtful = self.layers[stage].nearest(values, contexts, self.remembers_path)
        if doubtful and (self.is_cyclic or stage + 1 < len(self.layers)):
            warnings.warn(
                "uncertainty: outcomes with the same values lead to different futures, so the "
                "policy takes the likeliest; add a quantity that tells them apart",
                FlexcvxWarning,
                stacklevel=3,
            )
        return found

    def context(self, place: int, plain: Ints | None, memory: object) -> Ints | None:
        """The context that enters a place, given the process's own and any `memory` beside it."""
        return plain

    def memory(self, place: int, outcome: int) -> int | None:
        """What is remembered after an outcome, if the graph holds more than the process."""
        return None

    def describe(self, stage: int, outcome: int) -> str:
        """An outcome in the user's terms."""
        layer = self.layers[stage]
        values = describe_values(self.names, layer.values[outcome])
        return f"outcome {layer.label[outcome]} ({values})" if values else "its only outcome"


def describe_values(names: Sequence[str], values: Floats) -> str:
    shown = [f"{name} = {value:g}" for name, value in zip(names[:6], values, strict=False)]
    return ", ".join(shown) + (", ..." if len(names) > 6 else "")
