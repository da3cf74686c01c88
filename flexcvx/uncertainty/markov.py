"""Markov chains, with noise in each state and a start from an observation."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp

from flexcvx import checks
from flexcvx.checks import Floats
from flexcvx.errors import InputError
from flexcvx.uncertainty.graph import Graph, Layer
from flexcvx.uncertainty.observed import observation
from flexcvx.uncertainty.processes import (
    Independent,
    Uncertainty,
    as_part,
    continued,
    cycle_of,
    entries_of,
    graph_of,
    summaries,
    summary,
)
from flexcvx.uncertainty.summary import Summary, by_stage
from flexcvx.uncertainty.tables import (
    chances_of,
    named_values,
    possible_outcomes,
    staged,
    stages_given,
    value_tables,
)


class StepBefore(NamedTuple):
    """The states one step before the first stage, and where each leads."""

    values: Floats  # (states, names)
    transition: Floats


class Markov(Uncertainty):
    """A Markov chain: random quantities whose next values depend on their present ones.

    Args:
        values: By each quantity's name, its value in each state, or one such list for each stage.
        initial: The probability of each state in the first stage.
        transition: A matrix whose entry [i][j] is the chance of going from state i to state j, or
            one matrix for each step between stages. In a cyclic model, the step from the last
            stage back to the first is one of those.
        noise: An `Independent` for each state, or one for all. It adds to the state's values, and
            may bring quantities of its own.
        last_observed: The values one step before the first stage, in place of `initial`.
        **named: Quantities as keywords, in place of `values`, as in `wind=[0, 5, 10]`.
    """

    def __init__(
        self,
        values: Mapping[str, Any] | None = None,
        *,
        initial: Any = None,
        transition: Any,
        noise: Independent | Sequence[Independent] | None = None,
        last_observed: Any = None,
        **named: Any,
    ) -> None:
        self.noise = _noise(noise)
        if noise is not None and not self.noise:
            named["noise"] = noise  # numbers: a quantity of that name
        bare = self.noise and not named and (values is None or len(values) == 0)
        self.values, self.vectors = ({}, {}) if bare else named_values(values, named)
        self.vectors = _all_vectors(self)
        self.transition = staged("uncertainty.transition", transition, depth=2)
        matrices = self.transition if isinstance(self.transition, list) else [self.transition]
        self._step_before: StepBefore | None = None
        self._first_matrix: Floats | None = matrices[0]  # stands for that step, if none is known
        self.last_observed: dict[str, float] | None = None
        if (initial is None) == (last_observed is None):
            raise InputError(
                "uncertainty.initial: give either the first stage's distribution, or "
                "last_observed with the values one step before it"
            )
        lists = [*self.values.values()]
        lists += [own for part in self.noise for own in (*part.values.values(), part.probability)]
        self._stages = stages_given(lists, default=len(matrices) + 1)
        self._is_closed = isinstance(self.transition, list) and len(matrices) == self._stages
        if initial is None:
            self._start_from(last_observed)
        else:
            self.initial = checks.distribution("uncertainty.initial", initial)
        self._own_graph()

    def _own_graph(self) -> Graph:
        return (cycle_of if self._is_closed else graph_of)(self, self._stages)

    @property
    def names(self) -> tuple[str, ...]:
        """The random quantities, in alphabetical order."""
        return tuple(sorted(set(self.values).union(*(part.names for part in self.noise))))

    def starting_from(self, last_observed: Any) -> Self:
        """This chain, one step after the values `last_observed`, which go by name."""
        chain = copy.copy(self)
        chain._start_from(last_observed)
        return chain

    def _start_from(self, observed: Any) -> None:
        if not hasattr(observed, "keys") and len(quantities := entries_of(self)) == 1:
            observed = dict.fromkeys(quantities, observed)
        last = observation("uncertainty.last_observed", observed, self.names, self.vectors)
        self.initial = self._chances_after(last, self._step_before or self._like_the_first_step())
        self.last_observed = dict(zip(self.names, last.tolist(), strict=True))

    def _chances_after(self, last: Floats, step: StepBefore) -> Floats:
        """The first stage's distribution, one step after the values `last`."""
        values, rows = step
        if len(last) == 1 and not self.noise and len(np.unique(values)) == len(values):
            order = np.argsort(values[:, 0])  # between two states, both have a share
            return np.array([np.interp(last[0], values[order, 0], to) for to in rows[order].T])
        states = np.arange(len(values))
        of_state = np.array([all(n not in part.names for part in self.noise) for n in self.names])
        known = Layer(values, sp.csr_array((1, len(values))), states, states, of_state)
        return np.asarray(rows[known.nearest(last[None], None, False)[0][0]])

    def _like_the_first_step(self) -> StepBefore:
        matrix = self._first_matrix
        if matrix is None or len(matrix) != matrix.shape[1]:
            raise InputError(
                "uncertainty.last_observed: the step before the first stage is not known, and no "
                "square first matrix can stand for it; give initial"
            )
        size = len(matrix)
        if self.values and (states := len(value_tables(self.values, self._stages)[0])) != size:
            raise InputError(
                f"uncertainty.transition: has {size} rows for {states} states; give one per state"
            )
        self.initial = np.full(size, 1 / size)
        first = self._own_graph().layers[0]
        return StepBefore(
            first.values, _transition(matrix, size, 0)[first.context - min(first.context)]
        )


def with_step_before(chain: Markov, step: StepBefore | None) -> Markov:
    """Tell a chain whose states change from stage to stage how its first stage is reached."""
    chain._step_before, chain._first_matrix = step, None
    return chain


@continued.register
def _continued(process: Markov, observed: Mapping[str, float]) -> Markov:
    if process.last_observed is None:
        return process
    return process.starting_from({name: observed[name] for name in process.names})


@summaries.register
def _summaries(chain: Markov) -> list[Summary]:
    if chain.noise or any(isinstance(v, list) for v in (*chain.values.values(), chain.transition)):
        holds = f"{chain._stages:,} stages" + " with noise" * bool(chain.noise)
        return summary(chain, holds, by_stage(graph_of(chain, chain._stages)))
    size = len(chain.initial)
    table = pd.DataFrame(
        np.column_stack([value_tables(chain.values, 1)[0], chain.initial, chain.transition]),
        columns=pd.Index(
            [*chain.names, "initial", *(f"to {n}" for n in range(size))], name="state"
        ),
    )
    return summary(chain, "each state's values, and its chances at first and in a step", table)


def _noise(given: Any) -> tuple[Independent, ...]:
    parts = given if isinstance(given, list | tuple) else [given]
    if not any(isinstance(part, Uncertainty) for part in parts):
        return ()
    if not all(isinstance(part, Independent) for part in parts):
        raise InputError("uncertainty.noise: give an Independent for each state, or one for all")
    return tuple(parts)


def _all_vectors(chain: Markov) -> dict[str, Any]:
    vectors = dict(chain.vectors)
    for place, part in enumerate(chain.noise):
        for name in set(chain.names) - {*chain.values, *part.names}:
            raise InputError(
                f"uncertainty.noise[{place}].values.{name}: is missing, and the chain has no such "
                "values; give it in every state"
            )
        for name, members in part.vectors.items():
            if name in chain.names or not members.isin(vectors.setdefault(name, members)).all():
                raise InputError(
                    f"uncertainty.noise[{place}].values.{name}: give it the same members everywhere"
                )
    for name in vectors.keys() & set(chain.names):
        raise InputError(f"uncertainty.noise: {name!r} is a vector; give it for each member")
    return vectors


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
    if process.values:
        tables = value_tables(process.values, stages)
    else:
        tables = [np.zeros((into.shape[-1], 0)) for into in (process.initial, *matrices)]
    layers: list[Layer] = []
    alive = np.zeros(1, np.intp)
    known: dict[Hashable, Layer] = {}  # steps with the same chances share all but their values
    for stage, values in enumerate(tables):
        size, matrix = len(values), matrices[stage - 1] if stage else process.initial
        if stage and len(matrix) != len(tables[stage - 1]):
            raise InputError(
                f"uncertainty.transition: has {len(matrix)} rows, but stage "
                f"{stage - 1} has {len(tables[stage - 1])} states; give one row per state"
            )
        if len(process.noise) not in (0, 1, size):
            raise InputError(
                f"uncertainty.noise: has {len(process.noise)} entries, but stage {stage} has "
                f"{size} states; give one for each, or one for all"
            )
        key = size, matrix.shape, matrix.tobytes(), alive.tobytes()
        if key not in known:
            if stage:
                rows = _transition(matrix, size, stage)
            else:
                rows = chances_of("uncertainty.initial", matrix, size, stage)[None]
            reached, transition = possible_outcomes(rows[alive])
            known[key] = Layer(values, transition, np.arange(len(reached)), reached)
        like = known[key]
        alive = like.label
        layers.append(Layer(values[alive], like.transition, like.context, alive))
    return Graph(process.names, tuple(_with_noise(process, layers) if process.noise else layers))


@cycle_of.register
def _cycle(process: Markov, stages: int) -> Graph:
    chain, given = copy.copy(process), process.transition
    if isinstance(given, list) and len(given) == stages:
        chain.transition, closing = given[:-1], given[-1]
    elif process._step_before:  # fitted, with states of its own in each stage
        ends = value_tables(process.values, stages)[-1]
        closing = np.array([process._chances_after(end, process._step_before) for end in ends])
    elif isinstance(given, list):
        raise InputError(
            f"uncertainty.transition: has {len(given)} matrices for a cycle of {stages} stages; "
            f"give one matrix, or {stages}, of which the last leads back to the first stage"
        )
    else:
        closing = given
    graph, size = graph_of(chain, stages), len(process.initial)  # which checks the other steps
    steps = chain.transition if isinstance(given, list) else [given] * (stages - 1)
    if len(closing) != (states := steps[-1].shape[1] if steps else size):
        raise InputError(
            f"uncertainty.transition: the step back to the first stage has {len(closing)} rows, "
            f"but the last stage has {states} states; give one row per state"
        )
    closing, first = _transition(closing, size, 0), np.asarray(process.initial > 0)
    while True:  # later cycles may reach states that the first does not
        last = reduce(lambda reached, step: reached @ (step > 0), steps, first)
        if np.array_equal(first, first := first | (last @ (closing > 0))):
            break
    chain.initial = first / first.sum()
    layers = list(graph_of(chain, stages).layers)
    state, drawn = np.flatnonzero(first)[layers[0].context], layers[0].transition.toarray()[0]
    rows = np.vstack([process.initial, closing[last]])[:, state] * drawn * first.sum()
    layers[0] = replace(layers[0], transition=sp.csr_array(rows / rows.sum(axis=1, keepdims=True)))
    layers[-1] = replace(layers[-1], context=1 + layers[-1].context)
    return replace(graph, layers=tuple(layers), is_cyclic=True)


def _with_noise(process: Markov, layers: Sequence[Layer]) -> list[Layer]:
    """An outcome is a state and a draw of its noise. The future depends on the state alone."""
    names, graphs, noisy = process.names, [], []
    for place, part in enumerate(process.noise):
        with as_part(f"noise[{place}]"):
            graphs.append(graph_of(part, len(layers)))
    own, *added = (np.searchsorted(names, sorted(p.values)) for p in (process, *process.noise))
    for stage, layer in enumerate(layers):
        kinds = layer.label % len(graphs)
        draws = [graphs[kind].layers[stage] for kind in kinds]
        state = np.repeat(np.arange(len(draws)), [len(draw.values) for draw in draws])
        values = np.zeros((len(state), len(names)))
        values[:, own] = layer.values[state]
        for at, (kind, draw) in enumerate(zip(kinds, draws, strict=True)):
            values[np.ix_(state == at, added[kind])] += draw.values
        chances = np.concatenate([draw.transition.data for draw in draws])
        drawn = sp.csr_array((chances, (state, np.arange(len(state)))))
        transition = sp.csr_array(layer.transition @ drawn)
        transition.sort_indices()
        most = 1 + max(graph.layers[stage].label.max() for graph in graphs)
        label = most * layer.label[state] + np.concatenate([draw.label for draw in draws])
        of_state = (values == values[np.searchsorted(state, state)]).all(axis=0)
        noisy.append(
            Layer(values, transition, state, label, of_state & np.isin(np.arange(len(names)), own))
        )
    return noisy


def _transition(matrix: Floats, size: int, stage: int) -> Floats:
    """`matrix` with rows that sum to exactly 1."""
    matrix = np.ascontiguousarray(matrix)
    sums = matrix.sum(axis=1)
    wrong = (abs(sums - 1) > checks.PROBABILITY_TOLERANCE) | (matrix < 0).any(axis=1)
    for state in np.flatnonzero(wrong | (matrix.shape[1] != size)):
        chances_of(f"uncertainty.transition[{state}]", matrix[state], size, stage)  # raises
    return matrix / sums[:, None]
