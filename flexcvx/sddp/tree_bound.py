"""The policy's exact nested value, from following it on every path of a small tree."""

from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.engines import FINE, Solutions
from flexcvx.errors import SolveError
from flexcvx.results import Decisions, TreeSolution
from flexcvx.results.solution import worst_case
from flexcvx.sddp.lower import LowerModel, distinct
from flexcvx.uncertainty.graph import Expansion

EVALUATION_DENSITY = 512


class _Visit(NamedTuple):
    """One stage of the tree, with nodes that share a state and a context merged."""

    states: Floats
    contexts: Ints
    level: Expansion
    found: Solutions
    leads_to: Ints  # for each child, its row in the next stage's states


def _walk(model: LowerModel) -> list[_Visit]:
    """Follow the policy everywhere, stepping back from each dead end."""
    problem = model.problem
    visits: list[_Visit] = []
    states, contexts = problem.initial[None], np.zeros(1, np.intp)
    while (stage := len(visits)) < len(problem.programs):
        children = model.children(stage, states, contexts)
        level, found = children.level, model.solve_children(stage, children)
        if model.learn_dead_ends(stage, states, contexts, level, found).any():
            states, contexts, *_ = visits.pop()
            continue
        onward = found.columns[:, problem.programs[stage].outgoing]
        after = problem.graph.layers[stage].context[level.outcome]
        first, which = distinct(onward, after)
        visits.append(_Visit(states, contexts, level, found, which))
        states, contexts = onward[first], after[first]
    return visits


def _values(model: LowerModel, visits: list[_Visit]) -> tuple[float, list[Floats]]:
    """The policy's nested value, and by how much each node's exceeds its lower bound."""
    problem, excess = model.problem, []
    future: Floats = np.zeros(len(visits[-1].leads_to))
    for stage, (_, _, level, found, leads_to) in reversed(list(enumerate(visits))):
        program = problem.programs[stage]
        values = program.stage_cost(found.columns, problem.features[stage][level.outcome])
        values += program.discount * future[leads_to]
        excess.append((values - found.value) / (1 + np.abs(values)))
        weights = worst_case(model.risks[stage], problem.graph.layers[stage], level, values)
        future = np.bincount(level.parent, weights * values)
    return float(future[0]), excess[::-1]


def _cut_back(model: LowerModel, visits: list[_Visit], excess: list[Floats]) -> int:
    """Cut at every state whose future is underestimated."""
    added = 0
    for stage in range(len(visits) - 1, 0, -1):
        loose = np.unique(visits[stage - 1].leads_to[excess[stage - 1] > 1e-10])
        if loose.size:
            added += model.refine(stage, visits[stage].states[loose], visits[stage].contexts[loose])
    return added


class TreeBound:
    kind = "exact"
    patience, rest, affordable = 40, 0.1, np.inf

    def __init__(self, model: LowerModel) -> None:
        self._model = model
        model.density = max(model.density, EVALUATION_DENSITY)
        self._last: tuple[list[_Visit], list[Floats]] | None = None
        self.work = model.problem.graph.tree_size

    def estimate(self, rng: np.random.Generator) -> float:
        visits = _walk(self._model)
        value, excess = _values(self._model, visits)
        self._last = visits, excess
        return value

    def steer(self) -> None:
        if self._last and not _cut_back(self._model, *self._last):
            self._model.density = min(FINE, 4 * self._model.density)


def solve_tree(model: LowerModel, tolerance: float) -> TreeSolution:
    """Nested decomposition on the whole tree, until every node is within `tolerance` of optimal."""
    best, idle = np.inf, 0
    while True:
        visits = _walk(model)
        _, excess = _values(model, visits)
        worst = max(float(part.max()) for part in excess)
        best, idle = (worst, 0) if worst < 0.9 * best else (best, idle + 1)
        if worst <= tolerance:
            break
        if not _cut_back(model, visits, excess) or idle > 60:
            if worst <= 20 * tolerance:
                break
            raise SolveError(
                f"no solver could finish: some decisions are only known to within {worst:.1e} of "
                "optimal; look for data that spans many orders of magnitude, or train a policy"
            )
    return _unfolded(model, visits)


def walk_tree(model: LowerModel) -> TreeSolution:
    """The policy's decisions at every node, as it stands."""
    return _unfolded(model, _walk(model))


def _unfolded(model: LowerModel, visits: list[_Visit]) -> TreeSolution:
    levels, decisions, merged = model.problem.graph.tree(), [], np.zeros(1, np.intp)
    for level, visit in zip(levels, visits, strict=True):
        rank = np.arange(len(level.parent)) - np.searchsorted(level.parent, level.parent)
        child = np.searchsorted(visit.level.parent, merged[level.parent]) + rank
        found, merged = visit.found.take(child), visit.leads_to[child]
        decisions.append(Decisions(found.columns, found.duals, found.slopes))
    return TreeSolution(levels, decisions, "decomposition")
