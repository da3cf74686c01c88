"""How far a solver's decisions can be from optimal at each node, worked out apart from it.

The solver's weights pick one distribution at each node. With those, its duals bound the value of
every subtree from below, and the decisions bound it from above. The distance between the two is a
sum over the subtree of: slack times dual, on rows and on bounds; and what the picked distribution
misses of the true measure, after its penalty. Divided by the node's path weight, that is the node's
error.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats
from flexcvx.compiler import Program, Rows
from flexcvx.compiler.cones import cones_of
from flexcvx.exact.forest import Forest, Tier
from flexcvx.exact.formulation import Answer
from flexcvx.results import Decisions
from flexcvx.results.solution import worst_case
from flexcvx.risk import RiskMeasure

# Below this path weight, duals are mostly the solver's rounding.
LEAST_WEIGHT = 1e-7


class Verdict(NamedTuple):
    """One tier's decisions and their quality, with a row for each node."""

    decisions: Decisions  # whose values are nested, from the decisions alone
    error: Floats  # how far that may be from the optimum, given the node's state
    violation: Floats  # the largest of any constraint in the node's subtree


@np.errstate(all="ignore")  # a failed solve may hold anything, and NaN passes no test
def judge(forest: Forest, risks: Sequence[RiskMeasure], answer: Answer) -> list[Verdict]:
    columns = _settled(forest, answer.columns)
    chances, weights = _path_weights(forest, answer.weights)
    verdicts: list[Verdict] = []
    below: tuple[Tier, Floats, Floats] | None = None
    for position, tier in reversed(list(enumerate(forest))):
        program, features, count = tier.program, tier.features, len(tier)
        point, weight, duals = columns[position], weights[position], answer.duals[position].copy()
        signed = slice(program.equalities, program.linear_rows)
        duals[:, signed] = np.maximum(duals[:, signed], 0)
        rows = program.rows(point, features)
        value = program.stage_cost(point, features)
        gap, violation = _slack_times_dual(program, rows, duals), _violation(tier, point, rows)
        reduced = weight[:, None] * program.cost(features)
        reduced -= _transposed(program.rows, duals, features, program.columns)
        if below:
            (after, gaps, slopes), later = below, verdicts[-1]
            level, layer = after.children, tier.problem.graph.layers[after.stage]
            values = later.decisions.value[after.inner]
            worst = worst_case(risks[after.stage], layer, level, values, tier.problem.cost_unit)
            future = np.pad(worst.values, (0, count - len(worst.values)))
            value += program.discount * future
            picked = np.bincount(level.parent, chances[position + 1] * values, count)
            missed = future - (picked - answer.penalties[position])
            gap += program.discount * weight * np.abs(missed)
            gap += np.bincount(level.parent, gaps[after.inner], count)
            np.maximum.at(violation, level.parent, later.violation[after.inner])
            np.add.at(reduced, np.ix_(level.parent, program.outgoing), slopes[after.inner])
        gap += _bound_gap(tier, point, reduced)
        below = tier, gap, reduced[:, : program.incoming]
        error = np.where(weight >= LEAST_WEIGHT, gap / weight, np.inf)
        error = np.maximum(error, np.abs(value - answer.values[position]))
        share = 1 / np.maximum(weight, LEAST_WEIGHT)[:, None]
        decisions = Decisions(point, share * duals[:, program.couplings], share * below[2], value)
        verdicts.append(Verdict(decisions, error, violation))
    return verdicts[::-1]


def _settled(forest: Forest, claimed: list[Floats]) -> list[Floats]:
    """The decisions within their bounds, with each node entered in the state that they leave."""
    columns: list[Floats] = []
    for position, tier in enumerate(forest):
        program, point = tier.problem.programs[tier.stage], claimed[position].copy()
        if position:
            source = np.ix_(tier.children.parent, forest[position - 1].program.outgoing)
            point[tier.inner, : program.incoming] = columns[-1][source]
        columns.append(tier.problem.cleaned(tier.stage, program.settled(point, tier.features)))
    return columns


def _path_weights(forest: Forest, claimed: list[Floats]) -> tuple[list[Floats], list[Floats]]:
    """The solver's weights as distributions, and their discounted products from each root."""
    chances: list[Floats] = []
    weights: list[Floats] = []
    for position, tier in enumerate(forest):
        level, weight = tier.children, np.ones(len(tier))
        mass = np.maximum(claimed[position][tier.inner], 0)
        total = np.bincount(level.parent, mass)[level.parent]
        chances.append(np.where(total > 0, mass / total, level.probability))
        if position:
            discount = forest[position - 1].program.discount
            weight[tier.inner] = discount * weights[-1][level.parent] * chances[-1]
        weights.append(weight)
    return chances, weights


def _transposed(rows: Rows, duals: Floats, features: Floats, columns: int) -> Floats:
    """Each node's duals times its own matrix."""
    product = duals @ rows.matrix(columns)
    if rows.coefficient.varies:
        moving = rows.coefficient.index
        terms = (features @ rows.coefficient.slope.T) * duals[:, rows.row[moving]]
        np.add.at(product.T, rows.column[moving], terms.T)
    return np.asarray(product)


def _slack_times_dual(program: Program, rows: Floats, duals: Floats) -> Floats:
    products = rows * duals
    total = np.abs(products[:, : program.linear_rows]).sum(axis=1)
    for cones in cones_of(program):
        total += np.abs(products[:, cones.rows].sum(axis=2)).sum(axis=1)
    return np.asarray(total)


def _bound_gap(tier: Tier, point: Floats, reduced: Floats) -> Floats:
    """What moving each column against its reduced cost would save.

    A column moves to its bound, or by its own size if that is less: rounding times an infinite
    or a generous limit would say nothing.
    """
    program, features = tier.program, tier.features
    room = np.where(reduced > 0, point - program.lower(features), program.upper(features) - point)
    saving = np.abs(reduced) * np.minimum(room, np.maximum(np.abs(point), 1))
    return np.asarray(saving[:, program.incoming :].sum(axis=1))


def _violation(tier: Tier, point: Floats, rows: Floats) -> Floats:
    """Each node's largest violation, relative to the row's terms where those exceed 1."""
    program = tier.program
    size = np.maximum(np.abs(point) @ abs(program.rows.matrix(program.columns)).T, 1)
    short = -rows / size
    short[:, : program.equalities] = np.abs(short[:, : program.equalities])
    parts = [short[:, : program.linear_rows], program.lower(tier.features) - point]
    for kind, own, alpha in cones_of(program):
        scaled = rows[:, own] / size[:, own].max(axis=2, keepdims=True)
        parts.append(_outside(kind, scaled, alpha))
    return np.asarray(np.hstack(parts).max(axis=1, initial=0))


def _outside(kind: str, points: Floats, alpha: Floats) -> Floats:
    """An upper bound on each point's distance from its cone, at most 0 inside it."""
    if kind == "soc":
        return np.asarray(np.linalg.norm(points[..., 1:], axis=-1) - points[..., 0])
    # These cones have edges of infinite slope, so try steps of several lengths into them.
    distance = np.full(points.shape[:-1], np.inf)
    for step in 10.0 ** np.arange(-5, -11, -1):
        first, second, third = np.moveaxis(points, -1, 0)
        if kind == "exp":
            inside = (second + step) * np.log((third + step) / (second + step)) >= first - step
            inside &= second + step > 0
        else:
            inside = (first + step) ** alpha * (second + step) ** (1 - alpha) >= abs(third) - step
        distance[inside] = step
    return distance
