"""A house, a freezer, or anything else that is kept near a temperature."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from flexcvx import checks, profiles
from flexcvx.errors import InputError
from flexcvx.profiles import Fixed, Profile
from flexcvx.stage import Stage
from flexcvx.units.deviation import deviation_cost
from flexcvx.units.fields import BuiltIn, Checked, fixed, limit, profile, ruled


@dataclass(frozen=True, kw_only=True)
class Discomfort(Checked):
    """cold pos(-d - deadband)^exponent + warm pos(d - deadband)^exponent, for a deviation d."""

    cold: Fixed = fixed(low=0)
    warm: Fixed = fixed(low=0)
    exponent: float
    deadband: Fixed = fixed(0.0, low=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("Discomfort.exponent", self.exponent, low=1)

    def __call__(self, deviation: cp.Expression) -> cp.Expression:
        cold, warm, deadband = (np.asarray(profiles.raw(value)) for _, value, _ in ruled(self))
        return deviation_cost(deviation, cold, warm, deadband, self.exponent)


@dataclass(frozen=True, kw_only=True)
class ThermostaticLoad(BuiltIn):
    """Heats or cools, and pays any convex `discomfort` for the temperature less the `ideal`.

    T = (1 - a) previous + a `ambient` + g (`heat_gain` heat - `cool_gain` cool), where
    a = 1 - (1 - `leak`)^h and g = a / `leak`, which is exact at any step length.
    """

    initial_temperature: Fixed = fixed()
    ideal: Profile = profile()
    ambient: Profile = profile()
    leak: Fixed = fixed(low=0, high=1)
    discomfort: Callable[[cp.Expression], cp.Expression]
    heat_limit: Profile = limit(0.0)
    cool_limit: Profile = limit(0.0)
    heat_gain: Profile = profile(0.0, low=0)
    cool_gain: Profile = profile(0.0, low=0)
    heat_cost: Profile = profile(0.0)
    cool_cost: Profile = profile(0.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.discomfort):
            raise InputError(
                "ThermostaticLoad.discomfort: give a Discomfort, or a convex CVXPY function of "
                "the deviation, such as cp.square"
            )

    def build(self, stage: Stage) -> None:
        at, leak = stage.at, stage.each(self.leak)
        with np.errstate(divide="ignore", invalid="ignore"):
            loss = -np.expm1(stage.hours * np.log1p(-leak))
            gain = np.where(leak > 0, loss / leak, stage.hours)
        heat = stage.control("heat", lower=0, upper=at(self.heat_limit))
        cool = stage.control("cool", lower=0, upper=at(self.cool_limit))
        temperature = stage.state("temperature", initial=stage.each(self.initial_temperature))
        drift = cp.multiply(1 - loss, temperature.start) + cp.multiply(loss, at(self.ambient))
        work = cp.multiply(at(self.heat_gain), heat) - cp.multiply(at(self.cool_gain), cool)
        stage.require(temperature.end == drift + cp.multiply(gain, work), name="heat balance")
        stage.cost(cp.multiply(at(self.heat_cost), heat) + cp.multiply(at(self.cool_cost), cool))
        discomfort = self.discomfort
        if isinstance(discomfort, Discomfort):
            aligned = {name: stage.each(value) for name, value, _ in ruled(discomfort)}
            discomfort = dataclasses.replace(discomfort, **aligned)
        stage.cost(discomfort(temperature.end - at(self.ideal)), name="discomfort")
        stage.consume(heat + cool)
        stage.warn_if_both(heat, cool)
