"""What a solver hands over."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flexcvx.certificate import Visit
from flexcvx.checks import Floats
from flexcvx.compiler import Stages
from flexcvx.risk import RiskMeasure, checked_worst_case
from flexcvx.uncertainty.graph import Expansion, Graph, Layer


class Decisions(NamedTuple):
    """One stage's solutions, with a row for each node or path."""

    columns: Floats
    duals: Floats  # of the couplings: the value's fall as the row's constant rises
    slopes: Floats  # the value's rise with the incoming state
    value: Floats  # the stage's cost and that of its future


@dataclass(frozen=True, eq=False)
class TreeSolution:
    """Decisions at every node of `Graph.tree()`."""

    levels: Sequence[Expansion]
    decisions: Sequence[Decisions]
    solver: str
    notes: tuple[str, ...] = ()
    doubt: float = 0.0  # how far the objective may be from the optimum, in the user's money

    def visits(self, graph: Graph) -> list[Visit]:
        """The decisions as the certificate takes them."""
        found, chances = [], np.ones(1)
        for layer, level, decided in zip(graph.layers, self.levels, self.decisions, strict=True):
            chances = chances[level.parent] * level.probability
            found.append(Visit(decided.columns, layer.values[level.outcome], chances))
        return found


class WorstCase(NamedTuple):
    """A measure of each parent's children. With these weights and penalties, it is at least the
    weighted mean less the penalty at any other values too, which is what makes a cut valid."""

    weights: Floats  # of each child, given its parent
    penalties: Floats  # of each parent; 0 under a coherent measure
    values: Floats  # of each parent


def worst_case(
    measure: RiskMeasure, layer: Layer, level: Expansion, values: Floats, unit: float
) -> WorstCase:
    """The measure of the `values` of the nodes of `level`, which count money in `unit`s."""
    weights, penalties = np.empty(len(values)), np.zeros(level.parent.max(initial=-1) + 1)
    for parents, children in level.branchings():
        outcomes = layer.values[level.outcome[children]]
        weights[children], penalties[parents] = checked_worst_case(
            measure, values[children], level.probability[children], outcomes, unit
        )
    return WorstCase(weights, penalties, np.bincount(level.parent, weights * values) - penalties)


def nested_values(
    problem: Stages,
    risks: Sequence[RiskMeasure],
    levels: Sequence[Expansion],
    columns: Sequence[Floats],
    unit: float = 1.0,
) -> tuple[float, list[Floats], list[Floats]]:
    """From the decisions alone: the objective, and each node's value and worst-case chance."""
    values, weights = [], []
    future: Floats = np.zeros(1)
    for stage in reversed(range(len(levels))):
        program, level = problem.programs[stage], levels[stage]
        cost = program.stage_cost(columns[stage], problem.features[stage][level.outcome])
        values.append(cost + program.discount * future)
        worst = worst_case(risks[stage], problem.graph.layers[stage], level, values[-1], unit)
        weights.append(worst.weights)
        future = worst.values
    return float(future[0]), values[::-1], weights[::-1]
