"""Following the policy forward along paths, and choosing those paths."""

from collections.abc import Callable, Sequence

import numpy as np

from flexcvx.certificate import Visit
from flexcvx.checks import Floats, Ints
from flexcvx.deciding.causes import Cause, explain, infeasible
from flexcvx.deciding.rule import Rule, distinct
from flexcvx.engines import Solutions, Status
from flexcvx.errors import InfeasibleError
from flexcvx.results.peaks import lower_peaks
from flexcvx.uncertainty.graph import Expansion

Record = Callable[[int, Ints, Solutions], None]  # stage, paths, their solutions


def follow(
    rule: Rule,
    outcomes: Ints,
    *,
    values: Sequence[Floats | None] | None = None,
    start: tuple[int, Floats] | None = None,
    record: Record | None = None,
) -> tuple[dict[int, Floats], list[Cause]]:
    """The states that enter each stage on each path, and the causes of any dead ends met.

    `outcomes` is (paths, stages), and `values` replace a stage's own. A path that meets a dead end
    learns the feasibility cut that the model's outcomes imply, steps back and decides again.
    """
    problem, (paths, stages) = rule.problem, outcomes.shape
    first, state = start or (0, problem.initial)
    states = {
        t: np.empty((paths, len(problem.programs[t - 1].outgoing)))
        for t in range(first + 1, stages + 1)
    }
    states[first] = np.array(np.broadcast_to(state, (paths, state.shape[-1])))
    waiting = np.zeros((stages + 1, paths), bool)
    waiting[first] = True
    stage = first
    met: list[Cause] = []
    while stage < stages:
        rows = np.flatnonzero(waiting[stage])
        waiting[stage] = False
        seen = None if values is None else values[stage]
        found = rule.solve(
            stage, states[stage][rows], outcomes[rows, stage], None if seen is None else seen[rows]
        )
        dead = rows[found.status != Status.OPTIMAL]
        if dead.size:
            alive = np.flatnonzero(found.status == Status.OPTIMAL)
            rows, found = rows[alive], found.take(alive)
        if record:  # observed values may never bring a peak that training was sure of
            lower_peaks(problem.original, stage, found.columns, problem.column_units[stage])
        states[stage + 1][rows] = found.columns[:, problem.programs[stage].outgoing]
        waiting[stage + 1, rows] = True
        if record and rows.size:
            record(stage, rows, found)
        if not dead.size:
            stage += 1
            continue
        stranded = dead
        if stage > first:
            contexts = problem.graph.layers[stage - 1].context[outcomes[dead, stage - 1]]
            stranded = dead[~_learn(rule, stage, states[stage][dead], contexts)]
        path = stranded[0] if stranded.size else dead[0]
        if stranded.size or not met:
            met = rule.causes(
                stage,
                states[stage][path],
                outcomes[path, stage],
                None if seen is None else seen[path],
            )
        if stranded.size and seen is None and start is None:
            raise infeasible(problem, met)
        if stranded.size:
            raise InfeasibleError(
                f"the policy has no feasible decision {problem.prelude.describe(stage)}: "
                f"{explain(problem, met)}. Check the state and the observed values; if they are "
                "right, train on outcomes that cover them, or loosen one of these constraints"
            )
        stage -= 1
        waiting[stage, dead] = True
    return states, met


def _learn(rule: Rule, stage: int, states: Floats, contexts: Ints) -> np.ndarray:
    """Which states are dead ends under the model's own outcomes."""
    first, which = distinct(states, contexts)
    states, contexts = states[first], contexts[first]
    children = rule.children(stage, states, contexts)
    found = rule.solve_children(stage, children)
    return rule.learn_dead_ends(stage, states, contexts, children.level, found)[which]


def sample_visits(rule: Rule, paths: int) -> list[Visit]:
    """Decisions for the certificate, on paths that take rare outcomes as often as common ones."""
    problem, layers, everyone = rule.problem, rule.problem.graph.layers, np.arange(paths)
    uniform = stratified(np.random.default_rng(0), paths, len(layers))
    outcomes, contexts, visits = np.empty(uniform.shape, np.intp), 0 * everyone, []
    for place, (layer, program) in enumerate(zip(layers, problem.programs, strict=True)):
        level = layer.expand(contexts)
        picked = choose(level.parent, np.ones(len(level.parent)), everyone, uniform[:, place])
        outcomes[:, place], chances = level.outcome[picked], level.probability[picked]
        contexts, values = layer.context[outcomes[:, place]], layer.values[outcomes[:, place]]
        visits.append(Visit(np.zeros((paths, program.columns)), values, chances / chances.sum()))

    def record(place: int, rows: Ints, found: Solutions) -> None:
        visits[place].columns[rows] = problem.for_user(place, found).columns

    follow(rule, outcomes, record=record)
    return visits


def stratified(rng: np.random.Generator, paths: int, stages: int) -> Floats:
    """Uniform numbers that cover each stage's quantiles evenly."""
    strata = rng.permuted(np.tile(np.arange(paths), (stages, 1)), axis=1).T
    return (strata + rng.random((paths, stages))) / paths


def choose(parent: Ints, scores: Floats, parents: Ints, uniform: Floats) -> Ints:
    """For each of `parents`, one of its children, with chances in proportion to their scores."""
    running = np.cumsum(scores / np.bincount(parent, scores)[parent])
    low, high = (np.searchsorted(parent, parents, side) for side in ("left", "right"))
    return np.clip(np.searchsorted(running, parents + uniform), low, high - 1)


def leaning_to_rare(level: Expansion, share: float) -> Floats:
    """The children's probabilities, with a share of them (at most half) spread evenly."""
    share = min(share, 0.5)
    return (1 - share) * level.probability + share / np.bincount(level.parent)[level.parent]
