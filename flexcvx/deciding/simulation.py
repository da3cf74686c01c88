"""Simulating a policy in chunks, each on fresh solvers, so that workers cannot change results."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.deciding.causes import explain
from flexcvx.deciding.limits import in_words, measured
from flexcvx.deciding.live import step
from flexcvx.deciding.paths import follow
from flexcvx.deciding.rule import FutureCosts, Rule, distinct
from flexcvx.engines import Solutions
from flexcvx.errors import InfeasibleError, MethodError
from flexcvx.parallel import Crew, Workers
from flexcvx.results import Layout
from flexcvx.results.cautions import notes_on
from flexcvx.scaling import Scaled

Chunk = tuple[dict[str, Floats], dict[str, str]]  # some paths' arrays, and their warnings by cause


def sample(problem: Scaled, uniform: Floats) -> tuple[Ints, Floats]:
    """Outcomes (paths, places) and their values (paths, stages, quantities) at these quantiles."""
    prelude, layers = problem.prelude, problem.graph.layers
    outcomes = problem.graph.sample(np.array(prelude.added(list(uniform.T), uniform[:, 0])).T)
    drawn = [layer.values[own] for layer, own in zip(layers, outcomes.T, strict=False)]
    return outcomes, np.stack(prelude.dropped(drawn), axis=1)


def locate(problem: Scaled, observed: Floats) -> Ints:
    """The nearest outcome to each observation (paths, stages, quantities), in turn.

    If the observations stop short of the horizon, the median outcomes follow.
    """
    graph, contexts = problem.graph, np.zeros(len(observed), np.intp)
    outcomes = np.zeros((len(observed), len(graph.layers)), np.intp)
    for place, layer in enumerate(graph.layers):
        if 0 <= (stage := problem.prelude.stage(place)) < observed.shape[1]:
            outcomes[:, place] = graph.nearest(place, observed[:, stage], contexts)
        else:
            outcomes[:, place] = layer.draw(contexts, np.full(len(contexts), 0.5))
        contexts = layer.context[outcomes[:, place]]
    return outcomes


class Recording:
    """Results on `observed` (paths, stages, quantities), which may stop short of the horizon."""

    def __init__(self, problem: Scaled, layout: Layout, observed: Floats) -> None:
        self._problem, self._layout, self._observed = problem, layout, observed
        empty = layout.empty(len(observed))
        self.arrays = {name: array[: observed.shape[1]] for name, array in empty.items()}
        self.notes: dict[str, str] = {}

    def record(self, place: int, paths: Ints, found: Solutions) -> None:
        stage = self._problem.prelude.stage(place)
        if 0 <= stage < self._observed.shape[1]:
            where = slice(None) if len(paths) == len(self._observed) else paths
            decisions, values = self._problem.for_user(place, found), self._observed[where, stage]
            for name, array in self._layout.read(place, decisions, values).items():
                self.arrays[name][stage, where] = array
            self.notes = (
                notes_on(self._problem.original, place, decisions.columns, values) | self.notes
            )

    def follow(
        self,
        rule: Rule,
        outcomes: Ints,
        state: Floats | None = None,
        *,
        sampled: bool = False,
        place: int = 0,
    ) -> dict[int, Floats]:
        """Record `rule`'s decisions from `state`, and return the state that enters each place."""
        seen: list[Floats | None] = [] if sampled else list(self._observed.swapaxes(0, 1))
        seen = self._problem.prelude.added(seen, None) + [None] * outcomes.shape[1]
        start = None if state is None else (place, state)
        states, met = follow(rule, outcomes, values=seen, start=start, record=self.record)
        if met:
            self.notes["dead end"] = (
                "an earlier decision was taken again to avoid a dead end (in operation it could "
                f"not be): {explain(self._problem, met)}. Longer training learns it in advance"
            )
        return states

    def follow_measured(
        self, futures: FutureCosts, outcomes: Ints, start: tuple[int, Floats], *, sampled: bool
    ) -> None:
        """Likewise from a state that may be outside its limits, to which each path returns."""
        problem, (first, state) = self._problem, start
        states, notes = np.tile(state, (len(outcomes), 1)), []
        for place in range(first, len(problem.programs)):
            with suppress(InfeasibleError, MethodError):
                self.follow(futures.rule(), outcomes, states, sampled=sampled, place=place)
                break
            stage = problem.prelude.stage(place)
            values = self._observed[:, max(stage, 0)]
            rows, which = distinct(np.hstack([states, values]), outcomes[:, place])
            steps = [
                step(futures, place, states[row], outcomes[row, place], None if stage < 0 else own)
                for row, own in zip(rows, values[rows], strict=True)
            ]
            found = Solutions(*map(np.concatenate, zip(*(s.found for s in steps), strict=True)))
            before, found = self.notes, found.take(which)
            self.record(place, np.arange(len(states)), found)
            if any(own.violations for own in steps):  # the certificate would only say so again
                self.notes = before
            states = found.columns[:, problem.programs[place].outgoing]
            notes += [own.note for own in steps if own.note]
        if broken := tuple(measured(problem, first, state)):
            notes.append(in_words(broken))
        if notes:
            self.notes["outside"] = notes[0]


def gathered(
    layout: Layout, paths: int, spans: Iterable[slice], chunks: Iterator[Chunk]
) -> tuple[dict[str, Floats], list[str]]:
    """The arrays and warnings of all paths, from the next chunk for each span."""
    arrays = layout.empty(paths)
    notes: dict[str, str] = {}
    for span in spans:
        part, noted = next(chunks)
        for name, array in part.items():
            arrays[name][:, span] = array
        notes = noted | notes
    return arrays, list(notes.values())


def _simulate_chunk(
    shared: tuple[FutureCosts, Layout, bool, tuple[int, Floats] | None], chunk: tuple[Ints, Floats]
) -> Chunk:
    (futures, layout, sampled, start), (outcomes, observed) = shared, chunk
    recording = Recording(futures.problem, layout, observed)
    if start is None:
        recording.follow(futures.rule(), outcomes, sampled=sampled)
    else:
        state = futures.problem.state_for_solver(*start)
        recording.follow_measured(futures, outcomes, (start[0], state), sampled=sampled)
    return recording.arrays, recording.notes


def simulate(
    futures: FutureCosts,
    layout: Layout,
    paths: tuple[Ints, Floats],
    workers: Workers,
    *,
    sampled: bool,
    start: tuple[int, Floats] | None = None,
) -> tuple[dict[str, Floats], list[str]]:
    """The kept arrays for each path, from its outcomes and their values, and any warnings.

    `start` is a place and the state that enters it, in the user's units.
    """
    (outcomes, observed), size = paths, futures.paths_at_once
    spans = [slice(start, start + size) for start in range(0, len(outcomes), size)]
    chunks = [(outcomes[span], observed[span]) for span in spans]
    results = Crew(workers, (futures, layout, sampled, start)).map(_simulate_chunk, chunks)
    return gathered(layout, len(outcomes), spans, results)
