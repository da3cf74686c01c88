"""The random processes that a user declares."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from functools import singledispatch
from typing import Any

import numpy as np
import scipy.sparse as sp

from flexcvx import checks
from flexcvx.checks import Floats
from flexcvx.errors import InputError
from flexcvx.uncertainty.graph import Graph, Layer


class Uncertainty:
    """A random process over named quantities."""

    values: dict[str, Any]

    @property
    def names(self) -> tuple[str, ...]:
        """The random quantities, in alphabetical order."""
        return tuple(sorted(self.values))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self.names)})"


class Independent(Uncertainty):
    """Outcomes that do not depend on earlier stages.

    Each quantity has a list of outcomes, or one such list per stage; so has `probability`, which
    is equal if left out. Quantities vary together: outcome i takes the i-th value of each.
    """

    def __init__(
        self, values: Mapping[str, Any] | None = None, *, probability: Any = None, **named: Any
    ) -> None:
        self.values = _quantities(values, named)
        self.probability = None
        if probability is not None:
            self.probability = _staged("uncertainty.probability", probability, depth=1)
        graph_of(self, _stages_given([*self.values.values(), self.probability]))


class Markov(Uncertainty):
    """A Markov chain: one value of each quantity per state.

    `initial` is the first stage's distribution, and `transition[i][j]` the chance of going from
    state i to state j. Values may be given per stage, and matrices per step between stages.
    """

    def __init__(
        self,
        values: Mapping[str, Any] | None = None,
        *,
        initial: Any,
        transition: Any,
        **named: Any,
    ) -> None:
        self.values = _quantities(values, named)
        self.initial = checks.distribution("uncertainty.initial", initial)
        self.transition = _staged("uncertainty.transition", transition, depth=2)
        steps = len(self.transition) if isinstance(self.transition, list) else 1
        graph_of(self, _stages_given(list(self.values.values()), default=steps + 1))


class Tree(Uncertainty):
    """A scenario tree, with one entry per node in every list.

    `parent` is -1 in the first stage, and `probability` is the chance given the parent.
    """

    def __init__(
        self,
        values: Mapping[str, Any] | None = None,
        *,
        parent: Any,
        probability: Any,
        **named: Any,
    ) -> None:
        self.values = _quantities(values, named)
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


@graph_of.register
def _independent(process: Independent, stages: int) -> Graph:
    layers = []
    given = None
    if process.probability is not None:
        given = _each_stage("uncertainty.probability", process.probability, stages)
    known: dict[Hashable, Layer] = {}  # stages with the same chances share all but their values
    for stage, values in enumerate(_tables(process.values, stages)):
        size = len(values)
        key = size, None if given is None else given[stage].tobytes()
        if key not in known:
            chance = np.full(size, 1 / size) if given is None else given[stage]
            chance = _chances("uncertainty.probability", chance, size, stage)
            reached, transition = _possible(chance[None])
            known[key] = Layer(values, transition, np.zeros(len(reached), np.intp), reached)
        like = known[key]
        layers.append(Layer(values[like.label], like.transition, like.context, like.label))
    return Graph(process.names, tuple(layers))


@graph_of.register
def _markov(process: Markov, stages: int) -> Graph:
    matrices = process.transition
    if not isinstance(matrices, list):
        matrices = [matrices] * (stages - 1)
    elif len(matrices) != stages - 1:
        raise InputError(
            f"uncertainty.transition: has {len(matrices)} matrices for {stages} stages; give "
            f"one matrix, or {stages - 1}: one for each step from a stage to the next"
        )
    layers: list[Layer] = []
    tables, alive = _tables(process.values, stages), np.zeros(1, np.intp)
    known: dict[Hashable, Layer] = {}  # steps with the same chances share all but their values
    for stage, values in enumerate(tables):
        size, matrix = len(values), matrices[stage - 1] if stage else process.initial
        if stage and len(matrix) != len(tables[stage - 1]):
            raise InputError(
                f"uncertainty.transition: has {len(matrix)} rows, but stage "
                f"{stage - 1} has {len(tables[stage - 1])} states; give one row per state"
            )
        key = size, matrix.shape, matrix.tobytes(), alive.tobytes()
        if key not in known:
            if stage:
                rows = _transition(matrix, size, stage)
            else:
                rows = _chances("uncertainty.initial", matrix, size, stage)[None]
            reached, transition = _possible(rows[alive])
            known[key] = Layer(values, transition, np.arange(len(reached)), reached)
        like = known[key]
        alive = like.label
        layers.append(Layer(values[alive], like.transition, like.context, alive))
    return Graph(process.names, tuple(layers))


def _transition(matrix: Floats, size: int, stage: int) -> Floats:
    """`matrix` with rows that sum to exactly 1."""
    matrix = np.ascontiguousarray(matrix)
    sums = matrix.sum(axis=1)
    wrong = (abs(sums - 1) > checks.PROBABILITY_TOLERANCE) | (matrix < 0).any(axis=1)
    for state in np.flatnonzero(wrong | (matrix.shape[1] != size)):
        _chances(f"uncertainty.transition[{state}]", matrix[state], size, stage)  # raises
    return matrix / sums[:, None]


def _possible(chances: Floats) -> tuple[checks.Ints, sp.csr_array]:
    """The outcomes that can happen, and their chances after each context."""
    reached = np.flatnonzero(chances.any(axis=0))
    row, column = np.nonzero(chances[:, reached])
    starts = np.searchsorted(row, np.arange(len(chances) + 1))
    cells = chances[row, reached[column]], column.astype(np.int32), starts.astype(np.int32)
    return reached, sp.csr_array(cells, shape=(len(chances), len(reached)))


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


Staged = Floats | list[Floats]  # one array for every stage, or a list with one for each


def _quantities(values: Mapping[str, Any] | None, named: Mapping[str, Any]) -> dict[str, Any]:
    if values is not None and not hasattr(values, "keys"):
        raise InputError("uncertainty.values: name each quantity, as in wind=[2, 3, 4]")
    for name in named:
        if name.lower().startswith(("prob", "weight")) or name in ("p", "q", "value"):
            raise InputError(
                f"uncertainty: {name!r} looks like a misspelt option; write probability= or "
                f"values=, or name such a quantity as values={{{name!r}: ...}}"
            )
    merged = {**({} if values is None else values), **named}
    if not merged:
        raise InputError("uncertainty.values: is empty; name a quantity, as in wind=[2, 3, 4]")
    for name in merged:
        if not isinstance(name, str) or not name or "/" in name:
            raise InputError(f"uncertainty.values: the name {name!r} must be text without a '/'")
    return {name: _staged(f"uncertainty.values.{name}", merged[name], depth=1) for name in merged}


def _staged(field: str, value: Any, *, depth: int) -> Staged:
    for dim in set(getattr(value, "dims", ())) & {"stage", "time"}:
        value = (
            value.sortby(dim).transpose(dim, ...)
            if dim in value.coords
            else value.transpose(dim, ...)
        )
    if hasattr(value, "to_numpy"):
        value = value.to_numpy()
    loose = isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object)
    if depth == 1 and loose and len(set(map(_is_list, value))) > 1:
        value = [part if _is_list(part) else [part] for part in value]  # a stage's only outcome
    probe, nesting = value, 0
    while _is_list(probe):
        if not len(probe):
            raise InputError(f"{field}: is empty; give at least one value")
        probe, nesting = next(iter(probe)), nesting + 1
    shape = "a list" if depth == 1 else "a matrix"
    if nesting == depth:
        return checks.floats(field, value)
    if nesting == depth + 1:
        with suppress(InputError):  # stages of unequal size, or a fault to be named below
            if (table := checks.floats(field, value)).ndim == nesting:
                return list(table)
        parts = [checks.floats(f"{field}[{index}]", part) for index, part in enumerate(value)]
        if all(part.ndim == depth and part.size for part in parts):
            return parts
    raise InputError(f"{field}: expected {shape} of numbers, or {shape} for each stage")


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or np.ndim(value) > 0


def _stages_given(fields: Sequence[Staged | None], default: int = 1) -> int:
    return next((len(field) for field in fields if isinstance(field, list)), default)


def _each_stage(field: str, value: Staged, stages: int) -> list[Floats]:
    if not isinstance(value, list):
        return [value] * stages
    if len(value) != stages:
        raise InputError(
            f"{field}: has {len(value)} lists for {stages} stages; give one list, or one per stage"
        )
    return value


def _tables(values: Mapping[str, Staged], stages: int) -> list[Floats]:
    names = sorted(values)
    columns = [_each_stage(f"uncertainty.values.{name}", values[name], stages) for name in names]
    if not any(isinstance(value, list) for value in values.values()) and stages > 1:
        return _tables(values, 1) * stages
    for stage in range(stages):
        for name, column in zip(names, columns, strict=True):
            if len(column[stage]) != len(columns[0][stage]):
                raise InputError(
                    f"uncertainty.values.{name}: has {len(column[stage])} outcomes in stage "
                    f"{stage}, but {names[0]} has {len(columns[0][stage])}; give each as many"
                )
    return [np.array(own).T for own in zip(*columns, strict=True)]


def _chances(field: str, value: Floats, size: int, stage: int) -> Floats:
    if len(value) != size:
        raise InputError(
            f"{field}: has {len(value)} entries, but stage {stage} has {size} outcomes; "
            "give one for each"
        )
    return checks.distribution(field, value)
