"""What every random process offers, and the independent process and the tree."""

import re
from collections.abc import Collection, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import singledispatch
from types import MappingProxyType
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import scipy.sparse as sp

from flexcvx import checks, notices
from flexcvx.errors import InputError
from flexcvx.profiles.horizon import Hours, describe_steps, entry_names, same_steps
from flexcvx.uncertainty.graph import Graph, Layer
from flexcvx.uncertainty.summary import Summary, by_stage
from flexcvx.uncertainty.tables import (
    chances_of,
    each_stage,
    named_values,
    possible_outcomes,
    staged,
    stages_given,
    value_tables,
)


class Uncertainty:
    """A random process over named quantities."""

    values: dict[str, Any]  # a vector has an entry for each member, such as "inflow[upper]"
    vectors: Mapping[str, pd.Index] = MappingProxyType({})  # their members, by name
    _fitted_hours: Hours | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The random quantities, in alphabetical order."""
        return tuple(sorted(self.values))

    def __str__(self) -> str:
        return f"{type(self).__name__}({', '.join(entries_of(self))})"

    def __repr__(self) -> str:
        return "\n\n".join(part.text() for part in summaries(self)) or str(self)

    def _repr_html_(self) -> str | None:
        return "".join(part.html() for part in summaries(self)) or None


Process = TypeVar("Process", bound=Uncertainty)


def fitted_to(process: Process, hours: Hours | None) -> Process:
    """Tell a process the steps that it was fitted to, if it would mean something else in others."""
    process._fitted_hours = hours
    return process


@singledispatch
def warn_of_other_steps(process: Uncertainty, hours: Hours) -> None:
    fitted = process._fitted_hours
    if fitted is not None and not same_steps(fitted, hours, 1e-3):
        notices.warn(
            f"uncertainty: {process} was fitted to steps of {describe_steps(fitted)}, but the "
            f"model's are {describe_steps(hours)}, so it changes at the wrong pace; give the fit, "
            "or whole_days, the model's step_hours"
        )


def entries_of(process: Uncertainty) -> dict[str, list[str]]:
    """Each quantity as the user named it, with the names of its entries."""
    vectors = {name: entry_names(name, members) for name, members in process.vectors.items()}
    scalars = set(process.names).difference(*vectors.values())
    return dict(sorted((vectors | {name: [name] for name in scalars}).items()))


@singledispatch
def needless(process: Uncertainty, used: Collection[str]) -> list[str]:
    """The quantities that do nothing in a model whose profiles read only the entries `used`."""
    quantities = entries_of(process)
    unused = [name for name, entries in quantities.items() if not any(e in used for e in entries)]
    # In a chain or a tree, a quantity may be there only to tell the outcomes apart.
    return unused if isinstance(process, Independent) or len(unused) == len(quantities) else []


@singledispatch
def continued(process: Uncertainty, observed: Mapping[str, float]) -> Uncertainty:
    """The process for the next horizon: a chain that starts from an observation takes this one."""
    return process


@contextmanager
def as_part(key: str) -> Iterator[None]:
    """Errors name the process by its place within another."""
    try:
        yield
    except InputError as error:
        message = re.sub(r"^uncertainty\b", f"uncertainty.{key}".rstrip("."), str(error))
        raise InputError(message) from None


class Independent(Uncertainty):
    """Random quantities whose outcomes do not depend on earlier stages.

    Quantities vary together: outcome i takes the i-th value of each. For quantities that are
    unrelated, use a `Product`.

    Args:
        values: By each quantity's name, a list of its outcomes, or one such list for each stage. A
            vector quantity has such outcomes for each member, in a dictionary or in `Each`.
        probability: The outcomes' probabilities, or one such list for each stage. They are equal if
            left out.
        **named: Quantities as keywords, in place of `values`, as in `wind=[0, 5, 10]`.
    """

    def __init__(
        self, values: Mapping[str, Any] | None = None, *, probability: Any = None, **named: Any
    ) -> None:
        self.values, self.vectors = named_values(values, named)
        self.probability = None
        if probability is not None:
            self.probability = staged("uncertainty.probability", probability, depth=1)
        graph_of(self, stages_given([*self.values.values(), self.probability]))


class Tree(Uncertainty):
    """A scenario tree, with one entry for each node in every list.

    Args:
        values: By each quantity's name, its value at each node.
        parent: The position of each node's parent in the list, from 0, or -1 in the first stage.
        probability: Each node's chance, given its parent.
        **named: Quantities as keywords, in place of `values`, as in `wind=[0, 5, 10]`.
    """

    def __init__(
        self,
        values: Mapping[str, Any] | None = None,
        *,
        parent: Any,
        probability: Any,
        **named: Any,
    ) -> None:
        self.values, self.vectors = named_values(values, named)
        parents = checks.floats("uncertainty.parent", parent)
        self.probability = checks.floats("uncertainty.probability", probability)
        checks.within("uncertainty.probability", self.probability, low=0)
        size = parents.size
        if parents.ndim != 1 or not size or np.any(~np.isin(parents, np.arange(-1, size))):
            raise InputError(
                "uncertainty.parent: give each node's parent as its position in the list, "
                "counted from 0, or -1 for a node of the first stage"
            )
        self.parent = parents.astype(np.intp)
        lists = {f"values.{name}": value for name, value in self.values.items()}
        for field, value in {**lists, "probability": self.probability}.items():
            if isinstance(value, list) or value.shape != (size,):
                raise InputError(f"uncertainty.{field}: give one number for each of {size} nodes")
        graph_of(self, len(_levels(self.parent)))


class Certain(Uncertainty):
    """No randomness: one outcome a stage."""

    def __init__(self) -> None:
        self.values = {}


@singledispatch
def graph_of(process: Any, stages: int) -> Graph:
    """A process over `stages` stages. Each kind registers its own."""
    raise NotImplementedError


@singledispatch
def summaries(process: Uncertainty) -> list[Summary]:
    """What a process holds. Each kind registers its own."""
    return []


def summary(process: Uncertainty, holds: str, table: pd.DataFrame) -> list[Summary]:
    hours = process._fitted_hours
    fitted = "" if hours is None else f", fitted to steps of {describe_steps(hours)}"
    return [Summary(f"{process}: {holds}{fitted}", table)]


@summaries.register
def _independent_summary(process: Independent) -> list[Summary]:
    stages = stages_given([*process.values.values(), process.probability], default=0)
    if stages:
        return summary(process, f"{stages:,} stages", by_stage(graph_of(process, stages)))
    layer = graph_of(process, 1).layers[0]
    table = pd.DataFrame(layer.values, layer.label, process.names).rename_axis(columns="outcome")
    table.insert(0, "probability", layer.transition.toarray()[0], allow_duplicates=True)
    return summary(process, "the same outcomes in every stage", table)


@summaries.register
def _tree_summary(process: Tree) -> list[Summary]:
    graph = graph_of(process, len(_levels(process.parent)))
    return summary(process, f"{len(process.parent):,} nodes", by_stage(graph))


@singledispatch
def cycle_of(process: Any, stages: int) -> Graph:
    """A process whose last stage is followed by its first. Unless it says so, it starts afresh."""
    graph = graph_of(process, stages)
    last = replace(graph.layers[-1], context=0 * graph.layers[-1].context)
    return replace(graph, layers=(*graph.layers[:-1], last), is_cyclic=True)


@graph_of.register
def _independent(process: Independent, stages: int) -> Graph:
    layers = []
    given = None
    if process.probability is not None:
        given = each_stage("uncertainty.probability", process.probability, stages)
    known: dict[Hashable, Layer] = {}  # stages with the same chances share all but their values
    for stage, values in enumerate(value_tables(process.values, stages)):
        size = len(values)
        key = size, None if given is None else given[stage].tobytes()
        if key not in known:
            chance = np.full(size, 1 / size) if given is None else given[stage]
            chance = chances_of("uncertainty.probability", chance, size, stage)
            reached, transition = possible_outcomes(chance[None])
            known[key] = Layer(values, transition, np.zeros(len(reached), np.intp), reached)
        like = known[key]
        layers.append(Layer(values[like.label], like.transition, like.context, like.label))
    return Graph(process.names, tuple(layers))


@graph_of.register
def _tree(process: Tree, stages: int) -> Graph:
    levels = _levels(process.parent)
    if len(levels) != stages:
        raise InputError(
            f"uncertainty.parent: the tree is {len(levels)} stages deep, but stages is "
            f"{stages}; make them agree"
        )
    layers, above, possible = [], np.array([-1]), np.array([True])
    for nodes in levels:
        rows = np.searchsorted(above, process.parent[nodes])
        totals = np.bincount(rows, process.probability[nodes], minlength=len(above))
        wrong = np.flatnonzero(possible & (abs(totals - 1) > checks.PROBABILITY_TOLERANCE))
        if wrong.size:
            node = above[wrong[0]]
            whose = "the first stage's nodes" if node < 0 else f"the children of node {node}"
            raise InputError(
                f"uncertainty.probability: {whose} sum to {totals[wrong[0]]:.8g}; make them "
                "sum to 1, and continue every branch to the last stage"
            )
        chance = process.probability[nodes] / np.where(possible, totals, 1)[rows]
        order = np.arange(len(nodes))
        transition = sp.csr_array((chance, (rows, order)), shape=(len(above), len(nodes)))
        values = np.column_stack([process.values[name][nodes] for name in process.names])
        layers.append(Layer(values, transition, order, nodes))
        above, possible = nodes, possible[rows] & (chance > 0)
    return Graph.pruned(process.names, layers, remembers_path=True)


@graph_of.register
def _certain(process: Certain, stages: int) -> Graph:
    zero = np.zeros(1, dtype=np.intp)
    only = Layer(np.zeros((1, 0)), sp.csr_array(np.ones((1, 1))), zero, zero)
    return Graph((), (only,) * stages)


def _levels(parent: checks.Ints) -> list[checks.Ints]:
    levels, level = [], np.flatnonzero(parent == -1)
    while level.size:
        levels.append(level)
        level = np.flatnonzero(np.isin(parent, level))
    if sum(map(len, levels)) != len(parent):
        raise InputError(
            "uncertainty.parent: some nodes form a loop; lead every node back to a parent of -1"
        )
    return levels
