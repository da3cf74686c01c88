"""What the ambiguity sets with a radius have in common."""

from abc import abstractmethod
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from flexcvx import checks
from flexcvx.checks import Floats
from flexcvx.risk.forms import Conic, weighted_sum, worst_form
from flexcvx.risk.measure import RiskMeasure

# Searches stop this close to the maximum, relative to the spread of the costs.
TOLERANCE = 1e-12
TINY = 1e-300


@dataclass(frozen=True)
class Ball(RiskMeasure):
    """The largest mean cost over the distributions within `radius` of the nominal one."""

    radius: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "radius", checks.number("radius", self.radius, low=0))

    def weights(self, costs: Floats, nominal: Floats, outcomes: Floats) -> Floats:
        if self.radius == 0 or costs.shape[1] == 1 or not len(costs):
            return nominal.copy()
        gaps = costs.max(axis=1, keepdims=True) - costs
        gaps = gaps / np.maximum(gaps.max(axis=1, keepdims=True), TINY)
        return self._weights(gaps, nominal, outcomes)

    def conic(self, costs: cp.Expression, nominal: Floats, outcomes: Floats) -> Conic:
        if self.radius == 0 or nominal.shape[1] == 1:
            return weighted_sum(nominal, costs), []
        covering = self._covering_radius(nominal, outcomes)
        if self.radius >= covering.max():
            return worst_form(costs)
        return self._conic(costs, nominal, outcomes, np.minimum(self.radius, covering))

    @abstractmethod
    def _weights(self, gaps: Floats, nominal: Floats, outcomes: Floats) -> Floats:
        """The distributions of least mean gap. A gap is 0 at the dearest outcome and at most 1."""

    @abstractmethod
    def _covering_radius(self, nominal: Floats, outcomes: Floats) -> Floats:
        """For each row, a radius from which the ball holds every distribution."""

    @abstractmethod
    def _conic(
        self, costs: cp.Expression, nominal: Floats, outcomes: Floats, radii: Floats
    ) -> Conic:
        """The dual of the maximisation, with one radius per row."""
