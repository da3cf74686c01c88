"""Planes that support a curved set. Each holds on the whole set.

Each function is given a point (x, y, z), and writes three weights whose product with the point is
negative if it lies outside.
"""

import math

from flexcvx.kernels import Reals

_STEEPEST = 25.0  # the logarithm of a slope
_TINY = 1e-100


def to_penalty(plane: Reals, x: float, y: float, exponent: float, density: int) -> None:
    """y >= |x|^exponent, where z is 1. The tangents are those of `interface.tangents`."""
    if exponent == 2 and y >= x * x:
        plane[0] = plane[1] = plane[2] = 0.0
        return
    size, spacing = min(max(abs(x), 2.0**-40), 2.0**20), math.log(2.0) / density
    at = math.floor(math.log(size) / spacing + 0.5) * spacing
    touch = math.exp(at)
    height = touch * touch if exponent == 2 else math.exp(exponent * at)
    slope = exponent * height / touch
    plane[1] = weight = 1 / max(1.0, slope)
    plane[0], plane[2] = -math.copysign(slope, x) * weight, (exponent - 1) * height * weight


def to_second_order(plane: Reals, y: float, z: float) -> None:
    """x >= |(y, z)|."""
    length = max(math.sqrt(y * y + z * z), _TINY)
    plane[0], plane[1], plane[2] = 1.0, -y / length, -z / length


def to_exponential(plane: Reals, x: float, y: float, z: float) -> None:
    """y exp(x / y) <= z. Any slope from z / y to exp(x / y) cuts, and the mildest is taken."""
    y, z = max(y, _TINY), max(z, _TINY)
    at = min(max(min(max(0.0, math.log(z / y)), x / y), -_STEEPEST), _STEEPEST)
    slope = math.exp(at)
    weight = 1 / max(slope, 0.01)  # a logarithm's error is that of x
    plane[0], plane[1], plane[2] = -slope * weight, (at - 1) * slope * weight, weight


def to_power(plane: Reals, x: float, y: float, z: float, alpha: float) -> None:
    """x^alpha y^(1 - alpha) >= |z|. It touches where the smaller of x and y would have to be."""
    size, at = max(abs(z), _TINY), 0.0  # the logarithm of y / x there
    if x > size and x >= y:
        at = max(math.log(size / x) / (1 - alpha), -_STEEPEST)
    elif y > size:
        at = min(math.log(y / size) / alpha, _STEEPEST)
    share = math.exp(-alpha * at)
    on_x, on_y = alpha * math.exp(at) * share, (1 - alpha) * share
    weight = 1 / max(on_x, on_y)
    plane[0], plane[1], plane[2] = on_x * weight, on_y * weight, -math.copysign(weight, z)
