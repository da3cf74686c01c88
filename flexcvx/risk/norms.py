"""Balls in a norm: L1, L2, and chi-squared, which is a weighted L2."""

from dataclasses import dataclass
from typing import ClassVar

import cvxpy as cp
import numpy as np

from flexcvx.checks import Floats
from flexcvx.risk.ball import TINY, Ball
from flexcvx.risk.forms import Conic, repeated, weighted_sum
from flexcvx.risk.tails import lowest_mass, on_dearest


@dataclass(frozen=True)
class L1(Ball):
    """Guards against probabilities that are wrong by up to an L1 distance.

    It is the largest mean cost over the probabilities p with

        sum |p - q| <= radius

    where q holds the process's own probabilities.

    Args:
        radius: How far p may lie from q, as twice the probability that moves to the costliest
            outcome. 0 gives the expectation, and more gives a more cautious policy.
    """

    kind: ClassVar[str] = "l1"

    def _weights(self, gaps: Floats, nominal: Floats, outcomes: Floats) -> Floats:
        costs = -gaps
        taken = lowest_mass(costs, nominal, self.radius / 2) * (gaps > 0)
        return nominal - taken + taken.sum(axis=1, keepdims=True) * on_dearest(costs, nominal)

    def _covering_radius(self, nominal: Floats, outcomes: Floats) -> Floats:
        return 2 * (1 - nominal.min(axis=1))

    def _conic(
        self, costs: cp.Expression, nominal: Floats, outcomes: Floats, radii: Floats
    ) -> Conic:
        rows, columns = nominal.shape
        top, floor, raised = cp.Variable(rows), cp.Variable(rows), cp.Variable(nominal.shape)
        value = weighted_sum(nominal, raised) + cp.multiply(radii / 2, top - floor)
        return value, [
            repeated(top, columns) >= raised,
            raised >= costs,
            raised >= repeated(floor, columns),
        ]


@dataclass(frozen=True)
class L2(Ball):
    """Guards against probabilities that are wrong by up to a Euclidean distance.

    It is the largest mean cost over the probabilities p with

        sqrt(sum (p - q)^2) <= radius

    where q holds the process's own probabilities.

    Args:
        radius: How far p may lie from q, as a Euclidean distance. 0 gives the expectation, and more
            gives a more cautious policy.
    """

    kind: ClassVar[str] = "l2"

    def _weights(self, gaps: Floats, nominal: Floats, outcomes: Floats) -> Floats:
        return _ellipsoid_weights(gaps, nominal, np.ones(gaps.shape), min(self.radius, 2) ** 2)

    def _covering_radius(self, nominal: Floats, outcomes: Floats) -> Floats:
        return np.sqrt(1 - 2 * nominal.min(axis=1) + np.vecdot(nominal, nominal))

    def _conic(
        self, costs: cp.Expression, nominal: Floats, outcomes: Floats, radii: Floats
    ) -> Conic:
        return _ellipsoid_form(costs, nominal, np.ones(nominal.shape), radii)


@dataclass(frozen=True)
class Chi2(Ball):
    """Guards against probabilities that are wrong by up to a chi-squared distance.

    It is the largest mean cost over the probabilities p with

        sum (p - q)^2 / q <= radius

    where q holds the process's own probabilities.

    Args:
        radius: How far p may lie from q, as a chi-squared distance. 0 gives the expectation, and
            more gives a more cautious policy.
    """

    kind: ClassVar[str] = "chi2"

    def _weights(self, gaps: Floats, nominal: Floats, outcomes: Floats) -> Floats:
        return _ellipsoid_weights(gaps, nominal, nominal, self.radius)

    def _covering_radius(self, nominal: Floats, outcomes: Floats) -> Floats:
        return 1 / nominal.min(axis=1) - 1

    def _conic(
        self, costs: cp.Expression, nominal: Floats, outcomes: Floats, radii: Floats
    ) -> Conic:
        return _ellipsoid_form(costs, nominal, nominal, np.sqrt(radii))


def _ellipsoid_weights(gaps: Floats, nominal: Floats, metric: Floats, budget: float) -> Floats:
    """The least mean gap over sum (p - q)^2 / metric <= budget and p >= 0.

    Without p >= 0 there is a closed form. An outcome that it makes negative is 0 at the true
    optimum too, so dropping all of those and solving again is exact, and ends within K rounds.
    """
    kept, live = nominal, metric
    freed: Floats | float = 0.0
    spent: Floats | float = 0.0
    while True:
        total = live.sum(axis=1)
        centred = gaps - (np.vecdot(live, gaps) / total)[:, None]
        # A long step magnifies what rounding left of the mean, so centre twice.
        centred -= (np.vecdot(live, centred) / total)[:, None]
        direction = live * centred
        length = np.sqrt(np.vecdot(direction, centred))
        lift = freed / total
        room = np.sqrt(np.maximum(budget - spent - freed * lift, 0))
        unit = direction / np.maximum(length, np.sqrt(TINY))[:, None]
        result = kept + live * lift[:, None] - room[:, None] * unit
        negative = result < 0
        if not negative.any():
            return result
        kept, live = np.where(negative, 0, kept), np.where(negative, 0, live)
        dropped = nominal - kept
        freed, spent = dropped.sum(axis=1), np.vecdot(dropped, dropped / metric)


def _ellipsoid_form(costs: cp.Expression, nominal: Floats, metric: Floats, reach: Floats) -> Conic:
    """The least q.y + reach norm2(sqrt(metric) (y - centre)) over y >= costs and the centre."""
    rows, columns = nominal.shape
    axes = np.sqrt(metric)
    raised, constraints = costs, []
    # Raising the costs prices p >= 0, which a ball inside the simplex does not need.
    if np.any(reach[:, None] * axes > nominal):
        raised = cp.Variable(nominal.shape)
        constraints.append(raised >= costs)
    centre, norm = cp.Variable(rows), cp.Variable(rows)
    # The cone takes a long reach and the objective a short one, so neither grows large.
    inside = np.maximum(reach, 1)
    deviations = cp.multiply(inside[:, None] * axes, raised - repeated(centre, columns))
    constraints.append(cp.SOC(norm, deviations, axis=1))
    return weighted_sum(nominal, raised) + cp.multiply(reach / inside, norm), constraints
