"""The expectation, the worst case, and the tail means between them."""

from dataclasses import dataclass
from typing import ClassVar

import cvxpy as cp
import numpy as np

from flexcvx import checks
from flexcvx.checks import Floats
from flexcvx.risk.forms import Conic, repeated, weighted_sum, worst_form
from flexcvx.risk.measure import RiskMeasure


@dataclass(frozen=True)
class Expectation(RiskMeasure):
    """The mean cost under the nominal probabilities."""

    kind: ClassVar[str] = "expectation"

    def weights(self, costs: Floats, nominal: Floats, outcomes: Floats) -> Floats:
        return nominal.copy()

    def conic(self, costs: cp.Expression, nominal: Floats, outcomes: Floats) -> Conic:
        return weighted_sum(nominal, costs), []


@dataclass(frozen=True)
class Worst(RiskMeasure):
    """The largest cost. Ties share the weight in proportion to their nominal probabilities."""

    kind: ClassVar[str] = "worst"

    def weights(self, costs: Floats, nominal: Floats, outcomes: Floats) -> Floats:
        return on_dearest(costs, nominal)

    def conic(self, costs: cp.Expression, nominal: Floats, outcomes: Floats) -> Conic:
        return worst_form(costs)


@dataclass(frozen=True)
class CVaR(RiskMeasure):
    """Conditional value at risk: the mean cost of the worst outcomes.

    Args:
        tail: The share of the outcomes that counts, above 0 and at most 1. 0.1 is the worst tenth.
    """

    kind: ClassVar[str] = "cvar"
    tail: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "tail", checks.positive("tail", self.tail, high=1))

    def weights(self, costs: Floats, nominal: Floats, outcomes: Floats) -> Floats:
        return _tail_weights(costs, nominal, self.tail)

    def conic(self, costs: cp.Expression, nominal: Floats, outcomes: Floats) -> Conic:
        return _tail_form(costs, nominal, self.tail)


@dataclass(frozen=True)
class ECVaR(RiskMeasure):
    """A blend of the mean cost and the mean of the worst outcomes.

        (1 - tail_weight) * expectation + tail_weight * CVaR(tail)

    Args:
        tail: The share of the outcomes that count as the worst, above 0 and at most 1.
        tail_weight: The weight of those outcomes, from 0 to 1.
    """

    kind: ClassVar[str] = "ecvar"
    tail: float
    tail_weight: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "tail", checks.positive("tail", self.tail, high=1))
        weight = checks.number("tail_weight", self.tail_weight, low=0, high=1)
        object.__setattr__(self, "tail_weight", weight)

    def weights(self, costs: Floats, nominal: Floats, outcomes: Floats) -> Floats:
        in_tail = _tail_weights(costs, nominal, self.tail)
        return (1 - self.tail_weight) * nominal + self.tail_weight * in_tail

    def conic(self, costs: cp.Expression, nominal: Floats, outcomes: Floats) -> Conic:
        mean = weighted_sum(nominal, costs)
        if self.tail == 1 or self.tail_weight == 0:
            return mean, []
        tail_mean, constraints = _tail_form(costs, nominal, self.tail)
        return (1 - self.tail_weight) * mean + self.tail_weight * tail_mean, constraints


def on_dearest(costs: Floats, nominal: Floats) -> Floats:
    """The nominal probabilities, given that the cost is the largest of its row."""
    kept = nominal * (costs == costs.max(axis=1, keepdims=True))
    return kept / kept.sum(axis=1, keepdims=True)


def lowest_mass(keys: Floats, nominal: Floats, mass: float | Floats) -> Floats:
    """What each outcome gives when `mass` is taken from `nominal`, lowest keys first."""
    order = np.arange(len(keys))[:, None], keys.argsort(axis=1, kind="stable")
    available = nominal[order]
    before = np.zeros(keys.shape)
    available[:, :-1].cumsum(axis=1, out=before[:, 1:])
    taken = np.empty(keys.shape)
    taken[order] = np.minimum(np.maximum(mass - before, 0), available)
    return taken


def _tail_weights(costs: Floats, nominal: Floats, tail: float) -> Floats:
    return nominal.copy() if tail == 1 else lowest_mass(-costs, nominal, tail) / tail


def _tail_form(costs: cp.Expression, nominal: Floats, tail: float) -> Conic:
    if tail == 1 or nominal.shape[1] == 1:
        return weighted_sum(nominal, costs), []
    if tail <= nominal.min():
        return worst_form(costs)
    threshold = cp.Variable(len(nominal))
    excess = cp.Variable(nominal.shape, nonneg=True)
    # No probability exceeds 1, so the cap changes nothing but the conditioning.
    value = threshold + weighted_sum(np.minimum(nominal / tail, 1), excess)
    return value, [excess >= costs - repeated(threshold, nominal.shape[1])]
