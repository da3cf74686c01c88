"""Asking a policy about one state: what to do there, and what it is worth."""

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.engines import Solutions, Status
from flexcvx.parallel import one_thread
from flexcvx.results.solution import worst_case
from flexcvx.sddp.passes import choose, follow
from flexcvx.sddp.simulation import Runner
from flexcvx.uncertainty import Graph

_RANDOM_PATHS = 2
_EXTREME_QUANTITIES = 4


def step(
    runner: Runner, stage: int, state: Floats, outcome: int, values: Floats | None
) -> Solutions:
    """One decision, tried out to the end of the horizon so that it leads to no dead end."""
    outcomes = _continuations(runner.problem.graph, stage, outcome)
    seen: list[Floats | None] = [None] * outcomes.shape[1]
    seen[stage] = None if values is None else np.tile(values, (len(outcomes), 1))
    decided: list[Solutions] = []

    def record(at: int, paths: Ints, found: Solutions) -> None:
        if at == stage:
            decided.append(found)

    with one_thread():
        follow(runner.model(), outcomes, values=seen, start=(stage, state), record=record)
    return decided[-1].take(np.zeros(1, np.intp))


def _continuations(graph: Graph, stage: int, outcome: int) -> Ints:
    """Paths on which each quantity stays at its least, then at its greatest, and some at random."""
    extremes = min(len(graph.names), _EXTREME_QUANTITIES)
    paths, rng = np.arange(2 * extremes + _RANDOM_PATHS), np.random.default_rng(0)
    outcomes = np.full((len(paths), len(graph.layers)), outcome)
    for later in range(stage + 1, len(graph.layers)):
        layer = graph.layers[later]
        level = layer.expand(graph.layers[later - 1].context[outcomes[:, later - 1]])
        picked = choose(level.parent, level.probability, paths, rng.random(len(paths)))
        for path in range(2 * extremes):
            own = np.flatnonzero(level.parent == path)
            picked[path] = own[
                np.argmin((-1) ** path * layer.values[level.outcome[own], path // 2])
            ]
        outcomes[:, later] = level.outcome[picked]
    return outcomes


def value(runner: Runner, stage: int, state: Floats, context: Ints) -> float:
    """The measure of the stage's outcomes under the cuts; infinite if one is infeasible."""
    model, layer = runner.model(), runner.problem.graph.layers[stage]
    children = model.children(stage, state[None], context)
    found = model.solve_children(stage, children)
    if np.any(found.status != Status.OPTIMAL):
        return np.inf
    return float(worst_case(runner.risks[stage], layer, children.level, found.value) @ found.value)
