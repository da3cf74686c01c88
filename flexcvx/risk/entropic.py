"""The entropic risk measure."""

from dataclasses import dataclass
from typing import ClassVar

import cvxpy as cp
import numpy as np
from scipy.special import xlogy

from flexcvx import checks
from flexcvx.checks import Floats
from flexcvx.risk.forms import Conic, repeated, weighted_sum, worst_form
from flexcvx.risk.measure import ConvexRiskMeasure

# In the solvers' units of cost: below this gamma, rounding in an exponential cone outweighs the
# error of a second-order one; and a measure this near to the worst case is taken for it.
SMALL_GAMMA = 1e-4
NEGLIGIBLE_COST = 1e-10


@dataclass(frozen=True)
class Entropic(ConvexRiskMeasure):
    """The sure cost that is as bad as an uncertain one, to somebody with exponential utility.

        log(mean of exp(gamma * cost)) / gamma

    Args:
        gamma: The aversion to risk, per unit of money. Costs that differ by much less than
            1 / gamma count by their mean, and those that differ by much more by the worst. 0 gives
            the expectation.
    """

    kind: ClassVar[str] = "entropic"
    gamma: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "gamma", checks.number("gamma", self.gamma, low=0))

    @np.errstate(over="ignore", under="ignore")
    def weights(self, costs: Floats, nominal: Floats, outcomes: Floats) -> Floats:
        mass = nominal * np.exp(self.gamma * (costs - costs.max(axis=1, keepdims=True)))
        # No tilt must give the nominal to the last digit, since the penalty divides by gamma.
        return mass / (mass.sum(axis=1) / nominal.sum(axis=1))[:, None]

    def penalty(self, probabilities: Floats, nominal: Floats, outcomes: Floats) -> Floats:
        if self.gamma == 0:
            return np.zeros(len(nominal))
        # The Kullback-Leibler divergence, in terms that do not cancel each other near the nominal.
        ratio = probabilities / nominal
        return np.vecdot(nominal, xlogy(ratio, ratio) - (ratio - 1)) / self.gamma

    def conic(self, costs: cp.Expression, nominal: Floats, outcomes: Floats) -> Conic:
        rows, columns = nominal.shape
        if self.gamma == 0 or columns == 1:
            return weighted_sum(nominal, costs), []
        if -np.log(nominal.min()) <= NEGLIGIBLE_COST * self.gamma:
            return worst_form(costs)
        level, mass = cp.Variable(rows), cp.Variable(nominal.shape)
        above = costs - repeated(level, columns)
        if self.gamma < SMALL_GAMMA:
            # This matches (exp(gamma x) - 1 - gamma x) / gamma to third order in x.
            root = np.sqrt(2 * self.gamma) * (above + mass / 3)
            bound, *sides = (cp.vec(x, order="F") for x in (1 + mass, 1 - mass, root))
            return weighted_sum(nominal, costs + mass), [cp.SOC(bound, cp.vstack(sides), axis=0)]
        # With log q in the exponent, mass / size is a probability however rare the outcome.
        size = min(1, 1 / self.gamma)
        exponent = size * self.gamma * above + size * np.log(nominal)
        cone = cp.ExpCone(exponent, cp.Constant(np.full(nominal.shape, size)), mass)
        return level, [cone, mass @ np.ones(columns) <= size]

    def for_costs_in(self, unit: float) -> "Entropic":
        """The same measure, of costs that are counted in multiples of `unit`."""
        return Entropic(min(self.gamma * unit, float(np.finfo(float).max)))
