"""The on/off options that several built-in units share."""

from typing import Any

import cvxpy as cp
import numpy as np

from flexcvx import checks, profiles
from flexcvx.errors import InputError
from flexcvx.profiles import Random
from flexcvx.stage import Stage

BOTH_WAYS = (
    "doing both at once pays, or costs nothing; ban it by setting exclusive, raise their costs, or "
    "lower the cost of spilling"
)


def check_exclusive(unit: Any) -> None:
    if not isinstance(unit.exclusive, bool | np.bool_):
        raise InputError(
            f"{type(unit).__name__}.exclusive: give true or false, not {unit.exclusive!r:.60}"
        )


def check_switchable(unit: Any, option: str, *limits: str) -> None:
    """Refuse an infinite limit that `option` would have to switch off."""
    for name in limits:
        if np.any(_numbers(unit, name) >= checks.HUGE):
            raise InputError(
                f"{type(unit).__name__}.{name}: must be finite if {option} is set; give the most "
                "power that there can be"
            )


def check_minimum(unit: Any, limit: str) -> None:
    """Refuse a `minimum_power` that a limit never reaches. Where it only dips below, all is off."""
    check_switchable(unit, "minimum_power", limit)
    low, high = _numbers(unit, "minimum_power"), _numbers(unit, limit)
    if low.size and high.size and low.min() > high.max():
        raise InputError(
            f"{type(unit).__name__}.minimum_power: is {low.min():g}, but {limit} is at most "
            f"{high.max():g}, so it could never run; correct one of them"
        )


def _numbers(unit: Any, name: str) -> checks.Floats:
    value = getattr(unit, name)
    numbers = np.ravel([] if isinstance(value, Random) else profiles.raw(value)).astype(float)
    return numbers[~np.isnan(numbers)]


def on_or_off(stage: Stage, name: str) -> cp.Variable:
    return stage.control(name, lower=0, upper=1, integer=True)


def run_when(stage: Stage, on: Any, power: Any, least: Any, most: Any) -> None:
    """`power` is 0 when off, and within its limits when on."""
    low, high = cp.multiply(least, on), cp.multiply(most, on)
    stage.require(power >= low, power <= high, name="minimum_power")


def one_way(stage: Stage, charge: Any, discharge: Any, limits: tuple[Any, Any]) -> None:
    """Ban charging while discharging."""
    charging = on_or_off(stage, "charging")
    stage.require(
        charge <= cp.multiply(limits[0], charging),
        discharge <= cp.multiply(limits[1], 1 - charging),
        name="exclusive",
    )
