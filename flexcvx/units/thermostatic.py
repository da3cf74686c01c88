"""A house, a freezer, or anything else that is kept near a temperature."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from flexcvx import checks, profiles
from flexcvx.checks import Floats
from flexcvx.errors import InfeasibleError, InputError
from flexcvx.profiles import Fixed, Horizon, Profile, Random
from flexcvx.stage import Stage, fleet
from flexcvx.units.deviation import deviation_cost
from flexcvx.units.fields import (
    BuiltIn,
    Checked,
    check_feasible,
    check_paired,
    fixed,
    for_member,
    is_set,
    limit,
    profile,
    ruled,
    table,
)
from flexcvx.units.heat_pump import Curve, performance, points
from flexcvx.units.switching import check_minimum, on_or_off, run_when

_LIMITS = ("min_temperature", "max_temperature")


@dataclass(frozen=True, kw_only=True)
class Discomfort(Checked):
    """The cost per hour of being away from the ideal temperature.

    At d degrees above the ideal, it is

        cold * max(-d - deadband, 0)^exponent + warm * max(d - deadband, 0)^exponent

    Args:
        cold: The weight of being too cold.
        warm: The weight of being too warm.
        exponent: 1 for a cost that is proportional to the distance, 2 for its square. At least 1.
        deadband: The degrees on either side of the ideal that cost nothing.
    """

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
    """A house with a heater or a heat pump, a freezer, or anything else kept near a temperature.

    It draws heat + cool. In a stage of h hours, its temperature becomes

        (1 - a) * previous + a * ambient + g * (heat_gain * heat - cool_gain * cool)

    where a = 1 - (1 - leak)^h and g = a / leak, which is exact at any step length. Give `ideal` and
    `discomfort`, or a limit on the temperature, or both.

    Prices and limits can be a number, a list with a value for each stage, a pandas series, `Each`
    for the members of a fleet, or `Random`.

    Args:
        initial_temperature: The temperature before the first stage.
        ideal: The temperature at which there is no discomfort.
        ambient: The temperature around it, such as that outdoors.
        leak: The share of the difference from `ambient` that is lost in an hour, from 0 to 1.
        discomfort: The cost per hour of the temperature less `ideal`: a `Discomfort`, or any convex
            CVXPY function, such as `cp.square`.
        heat_limit: The most power that it can draw for heating.
        cool_limit: The most power that it can draw for cooling.
        heat_gain: The degrees gained from a unit of energy spent on heating.
        cool_gain: The degrees lost from a unit of energy spent on cooling.
        heat_cost: The cost of each unit of energy spent on heating.
        cool_cost: The cost of each unit of energy spent on cooling.
        min_temperature: The lowest temperature allowed at the end of each stage.
        max_temperature: The highest temperature allowed at the end of each stage.
        heat_cop: For a heat pump, pairs of an ambient temperature and the coefficient of
            performance there, such as `[[-7, 2.5], [7, 4.1]]`. It multiplies `heat_gain`.
        cool_cop: The same for cooling. It multiplies `cool_gain`.
        minimum_power: The least power that it draws while it is `heating` or `cooling`, as a
            compressor does. It then never does both at once.
        bus: The bus that it is connected to, in a model with several.
        members: A count or a list of names, which makes it a fleet.
    """

    initial_temperature: Fixed = fixed()
    ideal: Profile | None = profile(None)
    ambient: Profile = profile()
    leak: Fixed = fixed(low=0, high=1)
    discomfort: Callable[[cp.Expression], cp.Expression] | None = None
    heat_limit: Profile = limit(0.0)
    cool_limit: Profile = limit(0.0)
    heat_gain: Profile = profile(0.0, low=0)
    cool_gain: Profile = profile(0.0, low=0)
    heat_cost: Profile = profile(0.0)
    cool_cost: Profile = profile(0.0)
    min_temperature: Profile = profile(-np.inf, infinite=True)
    max_temperature: Profile = profile(np.inf, infinite=True)
    heat_cop: Curve | None = None
    cool_cop: Curve | None = None
    minimum_power: Profile = profile(0.0, low=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_paired(self, "ideal", "discomfort")
        if self.ideal is None and not any(is_set(self, name) for name in _LIMITS):
            raise InputError(
                "ThermostaticLoad.ideal: is missing; give it and a discomfort, or else "
                "min_temperature or max_temperature"
            )
        for name, never in zip(_LIMITS, (np.inf, -np.inf), strict=True):
            value = getattr(self, name)
            if not isinstance(value, Random) and np.any(np.asarray(profiles.raw(value)) == never):
                raise InputError(f"ThermostaticLoad.{name}: is {never}; for no limit, use {-never}")
        for side in ("heat", "cool"):
            if _curve(self, side) is not None and not is_set(self, f"{side}_gain"):
                raise InputError(
                    f"ThermostaticLoad.{side}_gain: is 0, so {side}_cop would do nothing; give the "
                    "degrees that one unit of thermal energy is worth"
                )
        for side in self._switched():
            check_minimum(self, f"{side}_limit")
        if self.discomfort is not None and not callable(self.discomfort):
            raise InputError(
                "ThermostaticLoad.discomfort: give a Discomfort, or a convex CVXPY function of "
                "the deviation, such as cp.square"
            )

    def build(self, stage: Stage) -> None:
        at = stage.at
        loss, gain = _response(stage.each(self.leak), stage.hours)
        heat = stage.control("heat", lower=0, upper=at(self.heat_limit))
        cool = stage.control("cool", lower=0, upper=at(self.cool_limit))
        temperature = stage.state("temperature", initial=stage.each(self.initial_temperature))
        ambient, gains = at(self.ambient), {"heat": at(self.heat_gain), "cool": at(self.cool_gain)}
        for side in gains:
            if (curve := _curve(self, side)) is not None:
                gains[side] = cp.multiply(gains[side], performance(curve, ambient))
        drift = cp.multiply(1 - loss, temperature.start) + cp.multiply(loss, ambient)
        work = cp.multiply(gains["heat"], heat) - cp.multiply(gains["cool"], cool)
        stage.require(temperature.end == drift + cp.multiply(gain, work), name="heat balance")
        stage.cost(cp.multiply(at(self.heat_cost), heat) + cp.multiply(at(self.cool_cost), cool))
        if is_set(self, "min_temperature"):
            stage.require(temperature.end >= at(self.min_temperature), name="min_temperature")
        if is_set(self, "max_temperature"):
            stage.require(temperature.end <= at(self.max_temperature), name="max_temperature")
        discomfort = self.discomfort
        if isinstance(discomfort, Discomfort):
            aligned = {name: stage.each(value) for name, value, _ in ruled(discomfort)}
            discomfort = dataclasses.replace(discomfort, **aligned)
        if discomfort is not None and self.ideal is not None:
            stage.cost(discomfort(temperature.end - at(self.ideal)), name="discomfort")
        stage.consume(heat + cool)
        stage.warn_if_both(heat, cool)
        modes = {side: on_or_off(stage, f"{side}ing") for side in self._switched()}
        for side, on in modes.items():
            limits = at(self.minimum_power), at(getattr(self, f"{side}_limit"))
            run_when(stage, on, heat if side == "heat" else cool, *limits)
        if len(modes) == 2:
            stage.require(modes["heat"] + modes["cool"] <= 1, name="minimum_power")

    def _switched(self) -> list[str]:
        sides = ("heat", "cool") if is_set(self, "minimum_power") else ()
        return [side for side in sides if is_set(self, f"{side}_limit")]


def _curve(unit: ThermostaticLoad, side: str) -> Floats | None:
    given = getattr(unit, f"{side}_cop")
    return None if given is None else points(f"ThermostaticLoad.{side}_cop", given)


def _response(leak: Any, hours: Any) -> tuple[Any, Any]:
    """a and g: the share of the way to the ambient temperature, and the hours that a gain lasts."""
    with np.errstate(divide="ignore", invalid="ignore"):
        loss = -np.expm1(hours * np.log1p(-leak))
        return loss, np.where(leak > 0, loss / leak, hours)


@check_feasible.register
@np.errstate(invalid="ignore")
def _check_feasible(unit: ThermostaticLoad, field: str, horizon: Horizon) -> None:
    """Follow the least and the most that the temperature can be. NaN stands for a random value."""
    if type(unit).build is not ThermostaticLoad.build or not any(is_set(unit, n) for n in _LIMITS):
        return

    def read(name: str) -> Floats:
        return table(unit, field, name, horizon, np.nan)

    ambient, (floor, ceiling), moves = read("ambient"), map(read, _LIMITS), []
    loss, gain = _response(read("leak"), horizon.lengths[:, None])
    for side, sign in (("cool", -1), ("heat", 1)):
        cop = 1 if (curve := _curve(unit, side)) is None else performance(curve, ambient)
        moves.append(
            loss * ambient + sign * gain * cop * read(f"{side}_gain") * read(f"{side}_limit")
        )
    reach = np.array([read("initial_temperature")[0]] * 2)
    for stage, (low, high) in enumerate(zip(floor, ceiling, strict=True)):
        least, most = (1 - loss[stage]) * reach + [move[stage] for move in moves]
        for name, wanted, found, miss, cause in (
            ("min", low, high, low - high, "max_temperature is {:g}; lower it"),
            ("min", low, most, low - most, "at most {:g} can be reached; raise heat_limit"),
            ("max", high, least, least - high, "at least {:g} is reached; raise cool_limit"),
        ):
            for at in np.flatnonzero(miss > 1e-9 * (1 + np.abs(wanted)))[:1]:
                raise InfeasibleError(
                    f"{field}.{name}_temperature: is {wanted[at]:g}"
                    f"{for_member(fleet(unit, field), at)} at the end of stage {stage}, but "
                    f"{cause.format(found[at])}, or use a discomfort in place of the limit"
                )
        reach = np.array([np.fmax(least, low), np.fmin(most, high)])
