"""A load that needs an amount of energy by a deadline."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from flexcvx.profiles import Fixed, Horizon, Profile
from flexcvx.stage import Stage
from flexcvx.units.fields import (
    BuiltIn,
    check_feasible,
    check_window,
    fixed,
    is_set,
    limit,
    profile,
    table,
)
from flexcvx.units.switching import check_minimum, on_or_off, run_when


@dataclass(frozen=True, kw_only=True)
class DeferrableLoad(BuiltIn):
    """A load that needs an amount of energy by a deadline, and can choose when to draw it.

    It draws `power`, or gives up on some of its need (`curtail`). In a stage of h hours, the energy
    that it has been served rises by h * (power + curtail).

    Prices and limits can be a number, a list with a value for each stage, a pandas series, `Each`
    for the members of a fleet, or `Random`.

    Args:
        power_limit: The most power that it can draw.
        capacity: The most energy that it can take in all.
        curtail_cost: The cost of each unit of energy that is given up.
        required: The least energy that it must have been served by the end of each stage. For a
            deadline, give a list that is 0 until then.
        consumption_cost: The cost of each unit of energy that it draws.
        curtail_limit: The most power that may be given up.
        ramp_up: How much its power may rise in an hour.
        ramp_down: How much its power may fall in an hour.
        initial_power: The power that it draws before the first stage.
        initial_energy: The energy that it has been served before the first stage.
        minimum_power: The least power that it draws while it is `on`. Otherwise it draws none.
        bus: The bus that it is connected to, in a model with several.
        members: A count or a list of names, which makes it a fleet.
    """

    power_limit: Profile = limit()
    capacity: Profile = limit()
    curtail_cost: Profile = profile()
    required: Profile = profile(0.0)
    consumption_cost: Profile = profile(0.0)
    curtail_limit: Profile = limit(np.inf)
    ramp_up: Profile = limit(np.inf)
    ramp_down: Profile = limit(np.inf)
    initial_power: Fixed = fixed(0.0, low=0)
    initial_energy: Fixed = fixed(0.0, low=0)
    minimum_power: Profile = profile(0.0, low=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if is_set(self, "minimum_power"):
            check_minimum(self, "power_limit")

    def build(self, stage: Stage) -> None:
        h, at = stage.hours, stage.at
        power = stage.state(
            "power", initial=stage.each(self.initial_power), lower=0, upper=at(self.power_limit)
        )
        curtail = stage.control("curtail", lower=0, upper=at(self.curtail_limit))
        energy = stage.state(
            "energy", initial=stage.each(self.initial_energy), lower=0, upper=at(self.capacity)
        )
        stage.require(energy.end == energy.start + h * (power.end + curtail), name="energy balance")
        stage.require(energy.end >= at(self.required), name="required")
        stage.require(power.end - power.start <= h * at(self.ramp_up), name="ramp_up")
        stage.require(power.start - power.end <= h * at(self.ramp_down), name="ramp_down")
        stage.cost(cp.multiply(at(self.consumption_cost), power.end))
        stage.cost(cp.multiply(at(self.curtail_cost), curtail))
        stage.consume(power.end)
        if is_set(self, "minimum_power"):
            limits = at(self.minimum_power), at(self.power_limit)
            run_when(stage, on_or_off(stage, "on"), power.end, *limits)


@check_feasible.register
def _check_feasible(unit: DeferrableLoad, field: str, horizon: Horizon) -> None:
    if type(unit).build is not DeferrableLoad.build:
        return  # a subclass may have other ways to gain energy
    ceiling, ramp, curtail = (
        table(unit, field, name, horizon, np.inf)
        for name in ("power_limit", "ramp_up", "curtail_limit")
    )
    power, gains = table(unit, field, "initial_power", horizon, 0)[0], []
    for stage, hours in enumerate(horizon.lengths):
        power = np.minimum(power + hours * ramp[stage], ceiling[stage])
        gains.append(hours * (power + curtail[stage]))
    check_window(unit, field, horizon, np.array(gains), "power_limit, ramp_up or curtail_limit")
