"""The cost of being away from a target, shared by discomfort and terminal values."""

from typing import Any

import cvxpy as cp
import numpy as np


def deviation_cost(
    deviation: cp.Expression, below: Any, above: Any, deadband: Any, exponent: float
) -> cp.Expression:
    """below pos(-deviation - deadband)^exponent + above pos(deviation - deadband)^exponent."""
    total = cp.Constant(0.0)
    for weight, distance in ((below, -deviation), (above, deviation)):
        if np.any(weight):
            excess = cp.pos(distance - deadband)
            total += cp.multiply(weight, excess if exponent == 1 else cp.power(excess, exponent))
    return total
