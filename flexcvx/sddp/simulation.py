"""Simulating a policy in chunks, each on fresh solvers, so that workers cannot change results."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Problem
from flexcvx.engines import Solutions, all_batched
from flexcvx.parallel import Crew, Workers
from flexcvx.results import Decisions, Layout
from flexcvx.risk import RiskMeasure
from flexcvx.sddp.feasibility import explain
from flexcvx.sddp.lower import LowerModel, Pools, snapshot
from flexcvx.sddp.passes import follow
from flexcvx.sddp.tree_bound import EVALUATION_DENSITY

Chunk = tuple[dict[str, Floats], dict[str, str]]  # some paths' arrays, and their warnings by cause


class Runner(NamedTuple):
    """A trained policy, and what to record of it."""

    problem: Problem
    risks: Sequence[RiskMeasure]
    pools: Pools
    density: int
    layout: Layout

    def model(self) -> LowerModel:
        """Live solvers on a copy of the cuts."""
        batched = all_batched(self.problem)
        density = max(self.density, EVALUATION_DENSITY if batched else 16)
        return LowerModel(self.problem, self.risks, snapshot(self.pools), density)


def locate(problem: Problem, observed: Floats) -> Ints:
    """The nearest outcome to each observation (paths, stages, quantities), in turn."""
    graph, contexts = problem.graph, np.zeros(len(observed), np.intp)
    outcomes = np.zeros((len(observed), len(graph.layers)), np.intp)
    for stage in range(problem.lead, len(graph.layers)):
        outcomes[:, stage] = graph.nearest(stage, observed[:, stage - problem.lead], contexts)
        contexts = graph.layers[stage].context[outcomes[:, stage]]
    return outcomes


class Recording:
    """Results on `observed` (paths, stages, quantities), which may stop short of the horizon."""

    def __init__(self, problem: Problem, layout: Layout, observed: Floats) -> None:
        self._problem, self._layout, self._observed = problem, layout, observed
        empty = layout.empty(len(observed))
        self.arrays = {name: array[: observed.shape[1]] for name, array in empty.items()}
        self.notes: dict[str, str] = {}

    def record(self, stage: int, paths: Ints, found: Solutions) -> None:
        place = stage - self._problem.lead
        if 0 <= place < self._observed.shape[1]:
            decisions = Decisions(found.columns, found.duals, found.slopes)
            where = slice(None) if len(paths) == len(self._observed) else paths
            read = self._layout.read(stage, decisions, self._observed[where, place], found.value)
            for name, array in read.items():
                self.arrays[name][place, where] = array
            self.notes = self._layout.clashes(stage, found.columns) | self.notes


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


def _simulate_chunk(runner: Runner, chunk: tuple[Ints, Floats | None]) -> Chunk:
    (outcomes, observed), problem = chunk, runner.problem
    values = None if observed is None else [*[None] * problem.lead, *observed.swapaxes(0, 1)]
    if observed is None:
        drawn = [layer.values[outcomes[:, t]] for t, layer in enumerate(problem.graph.layers)]
        observed = np.stack(drawn[problem.lead :], axis=1)
    recording = Recording(problem, runner.layout, observed)
    _, met = follow(runner.model(), outcomes, values=values, record=recording.record)
    if met:
        recording.notes["dead end"] = (
            "the policy headed for a dead end that training had not found, and decided again to "
            f"avoid it: {explain(problem, met)}. Train for longer to learn it in advance"
        )
    return recording.arrays, recording.notes


def simulate(
    runner: Runner, outcomes: Ints, observed: Floats | None, workers: Workers
) -> tuple[dict[str, Floats], list[str]]:
    """The kept arrays for each path, and any warnings."""
    size = 2500 if all_batched(runner.problem) else 50
    spans = [slice(start, start + size) for start in range(0, len(outcomes), size)]
    chunks = [(outcomes[span], None if observed is None else observed[span]) for span in spans]
    results = Crew(workers, runner).map(_simulate_chunk, chunks)
    return gathered(runner.layout, len(outcomes), spans, results)
