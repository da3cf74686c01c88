"""Asking a policy about one state: what to do there."""

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.deciding.paths import choose, follow
from flexcvx.deciding.rule import FutureCosts
from flexcvx.engines import Solutions
from flexcvx.parallel import one_thread
from flexcvx.results import Decisions
from flexcvx.uncertainty import Graph

_RANDOM_PATHS = 2
_EXTREME_QUANTITIES = 4


def step(
    futures: FutureCosts, stage: int, state: Floats, outcome: int, values: Floats | None
) -> Decisions:
    """One decision, in the user's units. It is tried out to the end, so it leads to no dead end."""
    state = futures.problem.state_for_solver(stage, state)
    if futures.problem.graph.is_cyclic:
        futures = futures.repeated(2)
    if futures.avoids_dead_ends:
        outcomes = np.full((1, stage + 1), outcome)
    else:
        outcomes = _continuations(futures.problem.graph, stage, outcome)
    seen: list[Floats | None] = [None] * outcomes.shape[1]
    seen[stage] = None if values is None else np.tile(values, (len(outcomes), 1))
    decided: list[Solutions] = []

    def record(at: int, paths: Ints, found: Solutions) -> None:
        if at == stage:
            decided.append(found)

    with one_thread():
        follow(futures.rule(), outcomes, values=seen, start=(stage, state), record=record)
    return futures.problem.for_user(stage, decided[-1].take(np.zeros(1, np.intp)))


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
