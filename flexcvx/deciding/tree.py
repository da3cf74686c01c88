"""Following a rule on every path of a small tree."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.deciding.rule import Rule, distinct
from flexcvx.engines import Solutions
from flexcvx.results import TreeSolution
from flexcvx.uncertainty.graph import Expansion


class Step(NamedTuple):
    """One stage of the tree, with nodes that share a state and a context merged."""

    states: Floats
    contexts: Ints
    level: Expansion
    found: Solutions
    leads_to: Ints  # for each child, its row in the next stage's states


class Walk:
    """The rule's decisions everywhere. It steps back from each dead end."""

    def __init__(self, rule: Rule) -> None:
        self._problem = problem = rule.problem
        self._rule, self.stepped_back = rule, False
        self.steps: list[Step] = []
        states, contexts = problem.initial[None], np.zeros(1, np.intp)
        while (place := len(self.steps)) < len(problem.programs):
            children = rule.children(place, states, contexts)
            level, found = children.level, rule.solve_children(place, children)
            if rule.learn_dead_ends(place, states, contexts, level, found).any():
                (states, contexts, *_), self.stepped_back = self.steps.pop(), True
                continue
            onward = found.columns[:, problem.programs[place].outgoing]
            after = problem.graph.layers[place].context[level.outcome]
            first, which = distinct(onward, after)
            self.steps.append(Step(states, contexts, level, found, which))
            states, contexts = onward[first], after[first]

    def _nested(self, *, full_price: bool) -> tuple[float, list[Floats]]:
        """The nested value of the whole tree, and of each node."""
        problem, by_place = self._problem, []
        future: Floats = np.zeros(len(self.steps[-1].leads_to))
        for place, (_, _, level, found, leads_to) in reversed(list(enumerate(self.steps))):
            program, decided = problem.programs[place], found.columns
            features = problem.features[place][level.outcome]
            values = program.discount * future[leads_to] + (
                problem.stage_cost(place, decided, features)
                if full_price
                else program.stage_cost(decided, features)
            )
            by_place.append(values)
            future = self._rule.worst_case(place, level, values).values
        return float(future[0]), by_place[::-1]

    def value(self, *, full_price: bool = True) -> float:
        return self._nested(full_price=full_price)[0]

    @cached_property
    def excess(self) -> list[Floats]:
        """By how much each node's value exceeds its lower bound, relative to its size."""
        pairs = zip(self._nested(full_price=False)[1], self.steps, strict=True)
        return [(values - step.found.value) / (1 + np.abs(values)) for values, step in pairs]

    def solution(self) -> TreeSolution:
        """The decisions at every node, in the user's units."""
        problem, decisions, merged = self._problem, [], np.zeros(1, np.intp)
        levels, leaving = problem.original.graph.tree(), problem.initial[None]
        for place, (level, step) in enumerate(zip(levels, self.steps, strict=True)):
            rank = np.arange(len(level.parent)) - np.searchsorted(level.parent, level.parent)
            child = np.searchsorted(step.level.parent, merged[level.parent]) + rank
            found, merged = step.found.take(child), step.leads_to[child]
            found.columns[:, : leaving.shape[1]] = leaving[level.parent]  # as it was before merging
            leaving = found.columns[:, problem.programs[place].outgoing]
            decisions.append(problem.for_user(place, found))
        return TreeSolution(levels, decisions, "decomposition")
