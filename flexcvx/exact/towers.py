"""A power cone with a simple fraction for its exponent, as a tower of second-order cones.

Interior-point solvers take far fewer steps on those, and stall less.
"""

from fractions import Fraction

import cvxpy as cp

_LARGEST_DENOMINATOR = 32


def simple_fraction(alpha: float) -> Fraction | None:
    """`alpha` as a fraction of small numbers, if it is one to within rounding."""
    fraction = Fraction(alpha).limit_denominator(_LARGEST_DENOMINATOR)
    return fraction if 0 < fraction < 1 and abs(fraction - alpha) < 1e-14 else None


def tower(x: cp.Variable, y: cp.Variable, z: cp.Variable, alpha: Fraction) -> list[cp.Constraint]:
    """Constraints for x^alpha y^(1 - alpha) >= |z|, entry by entry."""
    size = cp.Variable(z.size)
    constraints = [size >= z, size >= -z]

    def mean(factors: list[cp.Variable]) -> cp.Variable:
        """At most the geometric mean of a power of two of factors."""
        if all(factor is factors[0] for factor in factors):
            return factors[0]
        half, result = len(factors) // 2, cp.Variable(z.size)
        left, right = mean(factors[:half]), mean(factors[half:])
        constraints.append(cp.SOC(left + right, cp.vstack([left - right, 2 * result]), axis=0))
        return result

    # A number is below the mean of others just if it is below their mean with copies of itself.
    share, whole = alpha.numerator, alpha.denominator
    padding = (1 << (whole - 1).bit_length()) - whole
    runs = sorted([[x] * share, [y] * (whole - share), [size] * padding], key=len, reverse=True)
    top = mean([factor for run in runs for factor in run])
    return [*constraints, size <= top]
