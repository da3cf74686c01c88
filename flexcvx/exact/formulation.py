"""A forest in CVXPY: a few vectorised constraints, however many nodes it has."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from flexcvx.checks import Floats, Ints
from flexcvx.exact.forest import Forest, by_tier
from flexcvx.exact.matrices import Cones, assemble
from flexcvx.exact.towers import simple_fraction, tower
from flexcvx.risk import (
    ConvexRiskMeasure,
    Expectation,
    RiskMeasure,
    checked_conic,
    checked_penalty,
    parts_of,
)

# A row that no unknown enters is left out if it holds this nearly.
_ROUNDING = 1e-7
_MEAN = Expectation()


class Answer(NamedTuple):
    """What a solver claims, by tier and with a row for each node."""

    columns: list[Floats]
    duals: list[Floats]  # of every row, not yet divided by the node's weight
    values: list[Floats]
    weights: list[Floats]  # the objective's rise with the node's cost
    penalties: list[Floats]  # that the measure puts on the weights of the node's children


class _Penalised(NamedTuple):
    """A measure with a penalty, at some nodes. The dual of `link` has its own weights."""

    share: float
    measure: ConvexRiskMeasure
    parents: Ints
    link: cp.Constraint
    nominal: Floats
    outcomes: Floats


class Formulation:
    """Constraints under which the least of each node's `values` is its cost-to-go.

    Inequalities and bounds are eased by `room`. Bounds beyond `far` are left out: a solver's
    tolerances grow with its largest number, and the answer is checked against them all the same.
    """

    def __init__(
        self,
        forest: Forest,
        risks: Sequence[RiskMeasure],
        room: float = 0.0,
        far: float = 1e6,
        *,
        relaxed: bool = False,
    ) -> None:
        self.forest, self.matrices = forest, assemble(forest)
        matrices = self.matrices
        # CVXPY has no empty variable, and every column's bounds may meet.
        whole = (matrices.integers,) if matrices.integers.size and not relaxed else False
        self.unknowns = cp.Variable(max(1, len(matrices.lower)), name="decisions", integer=whole)
        self.values = cp.Variable(len(matrices.offset), name="values")
        self.constraints: list[cp.Constraint] = []
        self._duals: list[tuple[cp.Constraint, list[Ints], float]] = []
        self._penalised: list[_Penalised] = []
        self._add_linear(room, far)
        for cones in matrices.cones:
            self._add_cones(cones)
        cost = self.affine(matrices.cost, matrices.offset)
        self._valuation = sum(self._futures(risks), cost) == self.values
        self.constraints.append(self._valuation)

    def affine(self, matrix: sp.csr_array, constant: Floats) -> cp.Expression:
        if not matrix.shape[1]:
            matrix = sp.csr_array((len(constant), 1))
        return matrix @ self.unknowns + constant

    def sum_of_roots(self) -> cp.Expression:
        is_root = [np.arange(len(tier)) >= tier.roots.start for tier in self.forest]
        return np.concatenate(is_root).astype(float) @ self.values

    def answer(self) -> Answer:
        """The solution of the problem that these constraints were last solved in."""
        forest, duals = self.forest, np.zeros(len(self.matrices.constant))
        for constraint, arguments, sign in self._duals:
            for rows, dual in zip(arguments, constraint.dual_variables, strict=True):
                duals[rows] = sign * np.reshape(dual.value, rows.shape)
        ends = np.cumsum([len(tier) * len(tier.program.rows) for tier in forest])
        pairs = zip(forest, np.split(duals, ends[:-1]), strict=True)
        return Answer(
            [placement.read(self.unknowns.value) for placement in self.matrices.placements],
            [part.reshape(len(tier), -1) for tier, part in pairs],
            by_tier(forest, self.values.value),
            by_tier(forest, np.ravel(self._valuation.dual_value)),
            by_tier(forest, self._penalties()),
        )

    @np.errstate(all="ignore")
    def _penalties(self) -> Floats:
        found = np.zeros(self.values.size)
        for share, measure, parents, link, nominal, outcomes in self._penalised:
            mass = np.maximum(np.reshape(link.dual_value, nominal.shape), 0)
            total = mass.sum(axis=1, keepdims=True)
            weights = np.where(total > 0, mass / total, nominal)
            found[parents] += share * checked_penalty(measure, weights, nominal, outcomes)
        return found / self.forest[0].problem.cost_unit

    def _rows(self, rows: Ints, shift: float = 0.0) -> cp.Expression:
        flat = rows.ravel(order="F")
        vector = self.affine(self.matrices.matrix[flat], self.matrices.constant[flat] + shift)
        return vector if rows.ndim == 1 else cp.reshape(vector, rows.shape, order="F")

    def _add(self, constraint: cp.Constraint, arguments: list[Ints], sign: float = 1.0) -> None:
        self.constraints.append(constraint)
        self._duals.append((constraint, arguments, sign))

    def _add_linear(self, room: float, far: float) -> None:
        matrices = self.matrices
        live, constant = np.diff(matrices.matrix.indptr) > 0, matrices.constant
        equal, above = matrices.equalities, matrices.inequalities
        equal = equal[live[equal] | (np.abs(constant[equal]) > _ROUNDING)]
        above = above[live[above] | (constant[above] < -_ROUNDING)]
        if self.forest[0].problem.original.is_mixed:  # a fixed integer can leave a limit far out
            above = above[constant[above] < far]
        if equal.size:
            self._add(cp.Zero(self._rows(equal)), [equal], sign=-1.0)
        if above.size:
            self._add(cp.NonNeg(self._rows(above, room)), [above])
        slack = np.concatenate([-matrices.lower, matrices.upper]) + room
        finite = np.flatnonzero(slack < far)
        if finite.size:
            identity = sp.eye_array(len(matrices.lower), format="csr")
            weights = 1 / np.maximum(1, slack[finite] / 100)
            sides = sp.diags_array(weights) @ sp.vstack([identity, -identity], format="csr")[finite]
            self.constraints.append(cp.NonNeg(self.affine(sides, weights * slack[finite])))

    def _add_cones(self, cones: Cones) -> None:
        if cones.kind == "soc":
            arguments = [cones.rows[:, 0], cones.rows[:, 1:].T]
            self._add(cp.SOC(*map(self._rows, arguments), axis=0), arguments)
        elif cones.kind == "exp":
            self._add(cp.ExpCone(*map(self._rows, cones.rows.T)), list(cones.rows.T))
        else:
            for alpha in np.unique(cones.alpha).tolist():
                self._add_powers(list(cones.rows[cones.alpha == alpha].T), alpha)

    def _add_powers(self, arguments: list[Ints], alpha: float) -> None:
        fraction = simple_fraction(alpha)
        if fraction is None:
            alphas = np.full(len(arguments[0]), alpha)
            self._add(cp.PowCone3D(*map(self._rows, arguments), alphas), arguments)
            return
        # The duals of these copies are the power cone's own.
        x, y, z = copies = [cp.Variable(len(rows)) for rows in arguments]
        for rows, copy in zip(arguments, copies, strict=True):
            self._add(cp.Zero(self._rows(rows) - copy), [rows], sign=-1.0)
        self.constraints += tower(x, y, z, fraction)

    def _futures(self, risks: Sequence[RiskMeasure]) -> list[cp.Expression]:
        """Terms that add up to each node's discounted measure of its children's values."""
        forest, size = self.forest, self.values.size
        first = np.cumsum([0] + [len(tier) for tier in forest])
        # One conic form serves all the nodes that share a measure and a number of children.
        groups, measures = defaultdict(list), {}
        for position, tier in enumerate(forest[1:], start=1):
            level, layer = tier.children, tier.problem.graph.layers[tier.stage]
            for parents, children in level.branchings():
                measure = risks[tier.stage] if children.shape[1] > 1 else _MEAN
                measures[id(measure)] = measure
                groups[id(measure), children.shape[1]].append(
                    (
                        first[position - 1] + parents,
                        np.full(len(parents), forest[position - 1].program.discount),
                        first[position] + children,
                        level.probability[children],
                        layer.values[level.outcome[children]],
                    )
                )
        terms = []
        for (key, _), members in groups.items():
            parents, discount, children, *data = map(np.concatenate, zip(*members, strict=True))
            pick = sp.eye_array(size, format="csr")[children.ravel(order="F")]
            costs = cp.reshape(pick @ self.values, children.shape, order="F")
            value = self._measured(measures[key], parents, costs, *data)
            cells = parents, np.arange(len(parents))
            terms.append(sp.csr_array((discount, cells), shape=(size, len(parents))) @ value)
        return terms

    def _measured(
        self, whole: RiskMeasure, parents: Ints, costs: cp.Expression, *node: Floats
    ) -> cp.Expression:
        """The measure of each row of `costs`, part by part."""
        terms, unit, (nominal, outcomes) = [], self.forest[0].problem.cost_unit, node
        for share, measure in parts_of(whole):
            own = costs
            if isinstance(measure, ConvexRiskMeasure):
                own = cp.Variable(costs.shape)
                self.constraints.append(link := costs == own)
                self._penalised.append(_Penalised(share, measure, parents, link, nominal, outcomes))
            value, needed = checked_conic(measure, own, nominal, outcomes, unit)
            self.constraints += needed
            terms.append(value if share == 1 else share * value)
        return sum(terms[1:], terms[0])
