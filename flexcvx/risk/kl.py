"""Balls in the Kullback-Leibler divergence, in both directions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import cvxpy as cp
import numpy as np

from flexcvx.checks import Floats
from flexcvx.errors import SolveError
from flexcvx.risk.ball import TINY, TOLERANCE, Ball
from flexcvx.risk.forms import Conic, repeated, weighted_sum

# From gaps times a tilt t, and the nominal: the probabilities, their divergence D, and dD/dlog t.
Tilt = Callable[[Floats, Floats], tuple[Floats, Floats, Floats]]

# By Pinsker's inequality a smaller radius moves the mean by less than the tolerance.
NEGLIGIBLE_RADIUS = TOLERANCE**2
# The reverse ball comes within exp(-radius) of every distribution.
REVERSE_COVERING_RADIUS = -np.log(TOLERANCE)
LARGEST_LOG_TILT = 690.0
LONGEST_STEP = 4.0
ROUNDS = 400
# The largest error, relative to the spread of the costs, allowed to the second-order form.
SECOND_ORDER_ERROR = 1e-7


@dataclass(frozen=True)
class KL(Ball):
    """Guards against probabilities that are wrong by up to a Kullback-Leibler divergence.

    It is the largest mean cost over the probabilities p with

        sum p log(p / q) <= radius

    where q holds the process's own probabilities.

    Args:
        radius: How far p may lie from q, as a divergence. 0 gives the expectation, and more gives a
            more cautious policy.
    """

    kind: ClassVar[str] = "kl"

    def _weights(self, gaps: Floats, nominal: Floats, outcomes: Floats) -> Floats:
        covered = np.vecdot(nominal, gaps == 0) >= np.exp(-self.radius)
        return _search(_exponential_tilt, gaps, nominal, self.radius, covered)

    def _covering_radius(self, nominal: Floats, outcomes: Floats) -> Floats:
        return -np.log(nominal.min(axis=1))

    def _conic(
        self, costs: cp.Expression, nominal: Floats, outcomes: Floats, radii: Floats
    ) -> Conic:
        if _nearly_quadratic(self.radius, nominal):
            return _second_order_form(costs, nominal, self.radius, skew=1 / 3)
        rows, columns = nominal.shape
        level, price, mass = cp.Variable(rows), cp.Variable(rows), cp.Variable(nominal.shape)
        fold = _fold(self.radius)
        prices = repeated(price / fold, columns)
        # With log q in the exponent, mass / price is a probability however rare the outcome.
        exponent = costs - repeated(level, columns) + cp.multiply(np.log(nominal), prices)
        constraints = [cp.ExpCone(exponent, prices, mass / fold), mass @ np.ones(columns) <= price]
        return level + cp.multiply(radii / fold, price), constraints


@dataclass(frozen=True)
class ReverseKL(Ball):
    """Guards against probabilities that are wrong by up to a reverse Kullback-Leibler divergence.

    It is the largest mean cost over the probabilities p with

        sum q log(q / p) <= radius

    where q holds the process's own probabilities.

    Args:
        radius: How far p may lie from q, as a divergence. 0 gives the expectation, and more gives a
            more cautious policy.
    """

    kind: ClassVar[str] = "reverse-kl"

    def _weights(self, gaps: Floats, nominal: Floats, outcomes: Floats) -> Floats:
        covered = np.full(len(gaps), self.radius >= LARGEST_LOG_TILT)
        return _search(_harmonic_tilt, gaps, nominal, self.radius, covered)

    def _covering_radius(self, nominal: Floats, outcomes: Floats) -> Floats:
        return np.full(len(nominal), REVERSE_COVERING_RADIUS)

    def _conic(
        self, costs: cp.Expression, nominal: Floats, outcomes: Floats, radii: Floats
    ) -> Conic:
        if _nearly_quadratic(self.radius, nominal):
            return _second_order_form(costs, nominal, self.radius, skew=2 / 3)
        rows, columns = nominal.shape
        level, price, logs = cp.Variable(rows), cp.Variable(rows), cp.Variable(nominal.shape)
        # The geometric mean of the margins is at least the price. Of the equivalent ways to write
        # the dual, this is the one on which Clarabel stalls least in deep trees.
        prices = repeated(price / _fold(self.radius), columns)
        margins = repeated(level, columns) + np.exp(-self.radius) * prices - costs
        return level, [cp.ExpCone(logs, prices, margins), weighted_sum(nominal, logs) >= 0]


def _exponential_tilt(scaled: Floats, nominal: Floats) -> tuple[Floats, Floats, Floats]:
    """p in proportion to q exp(-t gap), which is where KL's maximum lies."""
    exponent = -scaled
    mass = nominal * np.exp(exponent)
    total = mass.sum(axis=1)
    result = mass / total[:, None]
    mean = np.vecdot(result, scaled)
    divergence = -mean - _log(total, np.vecdot(nominal, np.expm1(exponent)))
    centred = scaled - mean[:, None]
    return result, divergence, np.vecdot(result * centred, centred)


def _harmonic_tilt(scaled: Floats, nominal: Floats) -> tuple[Floats, Floats, Floats]:
    """p in proportion to q / (1 + t gap), which is where reverse KL's maximum lies."""
    mass = nominal / (1 + scaled)
    total = mass.sum(axis=1)
    result = mass / total[:, None]
    divergence = np.vecdot(nominal, np.log1p(scaled)) + _log(total, -np.vecdot(mass, scaled))
    shift = result - nominal
    return result, divergence, total * np.vecdot(shift, shift / nominal)


def _log(total: Floats, total_less_one: Floats) -> Floats:
    """log(total), keeping its digits both near 0 and near 1."""
    return np.where(total < 0.5, np.log(total), np.log1p(total_less_one))


@np.errstate(all="ignore")
def _search(tilt: Tilt, gaps: Floats, nominal: Floats, radius: float, covered: Floats) -> Floats:
    """Tilt each row until its divergence is `radius`, by Newton's method on log D against log t.

    The `covered` rows are known to stay inside the ball however far they are tilted.
    """
    if radius < NEGLIGIBLE_RADIUS:
        return nominal.copy()
    mean = np.vecdot(nominal, gaps)
    variance = np.vecdot(nominal, (gaps - mean[:, None]) ** 2)
    # D <= t^2 / 8 for both tilts, and D is near variance t^2 / 2 while t is small.
    low = np.full(len(gaps), 0.5 * np.log(radius))
    high = np.full(len(gaps), LARGEST_LOG_TILT)
    position = np.where(covered, high, low + 0.5 * np.log(2 / np.maximum(variance, 1e-3)))
    last_step = high
    result, rows = np.empty(gaps.shape), np.arange(len(gaps))
    for attempt in range(ROUNDS):
        tilted, divergence, slope = tilt(gaps * np.exp(position)[:, None], nominal)
        left = np.vecdot(tilted, gaps)
        inside = divergence <= radius
        # The gain over the mean is concave in the radius, which bounds what a miss can cost.
        done = (mean - left) * np.abs(divergence - radius) <= TOLERANCE * np.abs(divergence)
        done |= inside & (left <= TOLERANCE)
        if done.any():
            # The divergence is convex, so this step towards the nominal lands inside the ball.
            back = 1 - radius / np.maximum(divergence, radius)
            result[rows] = tilted + back[:, None] * (nominal - tilted)
            if done.all():
                return result
        low, high = np.where(inside, position, low), np.where(inside, high, position)
        step = np.log(radius / np.maximum(divergence, TINY)) * divergence / slope
        step = np.where(divergence > 0, step, LONGEST_STEP)
        target = position + np.maximum(np.minimum(step, LONGEST_STEP), -LONGEST_STEP)
        trusted = (low < target) & (target < high)
        if attempt >= 8:
            trusted &= np.abs(step) < 0.9 * last_step
        target = np.where(trusted, target, np.minimum((low + high) / 2, low + LONGEST_STEP))
        position, last_step = target, np.abs(target - position)
        if done.any():
            busy = np.flatnonzero(~done)
            rows, gaps, nominal, mean = rows[busy], gaps[busy], nominal[busy], mean[busy]
            low, high, position, last_step = low[busy], high[busy], position[busy], last_step[busy]
    raise SolveError("risk: found no worst-case probabilities; check that every cost is finite")


def _fold(radius: float) -> float:
    """The radius's multiplier grows like 1 / sqrt(radius); times this, it is sized like a cost."""
    return min(radius, 1) ** 0.5


def _nearly_quadratic(radius: float, nominal: Floats) -> bool:
    """Whether `_second_order_form` is closer to the measure than a solved exponential cone."""
    return radius * min(1, 0.1 * np.sqrt(radius / nominal.min())) <= SECOND_ORDER_ERROR


def _second_order_form(costs: cp.Expression, nominal: Floats, radius: float, skew: float) -> Conic:
    """The ball sum q d^2 / (2 + 2 skew d) <= radius, where d = p / q - 1.

    It matches a KL divergence to third order in d. At a tiny radius the exponential cones hold
    entries of size 1 / sqrt(radius) that cancel, and solvers stall; these cones do not.
    """
    rows, columns = nominal.shape
    centre, price, excess = cp.Variable(rows), cp.Variable(rows), cp.Variable(nominal.shape)
    reach, prices = np.sqrt(radius), repeated(price, columns)
    deviations = costs - repeated(centre, columns)
    scaled = cp.multiply(np.sqrt(2 * nominal), deviations)
    scaled += cp.multiply(skew * reach * np.sqrt(2 / nominal), excess)
    bound, *sides = (cp.vec(x, order="F") for x in (prices + excess, prices - excess, scaled))
    value = weighted_sum(nominal, costs) + reach * (price + excess @ np.ones(columns))
    return value, [cp.SOC(bound, cp.vstack(sides), axis=0)]
