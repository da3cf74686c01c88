"""Simulating a policy in chunks, each on fresh solvers, so that workers cannot change results."""

from collections.abc import Sequence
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


def _simulate_chunk(
    runner: Runner, chunk: tuple[Ints, Floats | None]
) -> tuple[dict[str, Floats], dict[str, str]]:
    (outcomes, observed), problem, layout = chunk, runner.problem, runner.layout
    arrays = layout.empty(len(outcomes))
    notes: dict[str, str] = {}
    values = None if observed is None else [*[None] * problem.lead, *observed.swapaxes(0, 1)]

    def record(stage: int, paths: Ints, found: Solutions) -> None:
        if stage < problem.lead:
            return
        place = stage - problem.lead
        own = problem.graph.layers[stage].values[outcomes[paths, stage]]
        seen = own if observed is None else observed[paths, place]
        decisions = Decisions(found.columns, found.duals, found.slopes)
        where = slice(None) if len(paths) == len(outcomes) else paths
        for name, array in layout.read(stage, decisions, seen, found.value).items():
            arrays[name][place, where] = array
        for pair, note in layout.clashes(stage, found.columns).items():
            notes.setdefault(pair, note)

    _, met = follow(runner.model(), outcomes, values=values, record=record)
    if met:
        notes["dead end"] = (
            "the policy headed for a dead end that training had not found, and decided again to "
            f"avoid it: {explain(problem, met)}. Train for longer to learn it in advance"
        )
    return arrays, notes


def simulate(
    runner: Runner, outcomes: Ints, observed: Floats | None, workers: Workers
) -> tuple[dict[str, Floats], list[str]]:
    """The kept arrays for each path, and any warnings."""
    size = 2500 if all_batched(runner.problem) else 50
    spans = [slice(start, start + size) for start in range(0, len(outcomes), size)]
    chunks = [(outcomes[span], None if observed is None else observed[span]) for span in spans]
    arrays = runner.layout.empty(len(outcomes))
    notes: dict[str, str] = {}
    results = Crew(workers, runner).map(_simulate_chunk, chunks)
    for (part, noted), span in zip(results, spans, strict=True):
        for name, array in part.items():
            arrays[name][:, span] = array
        notes = noted | notes
    return arrays, list(notes.values())
