"""A load that needs an amount of energy by a deadline."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from flexcvx.profiles import Fixed, Horizon, Profile
from flexcvx.stage import Stage
from flexcvx.units.fields import BuiltIn, check_feasible, check_window, fixed, limit, profile, table


@dataclass(frozen=True, kw_only=True)
class DeferrableLoad(BuiltIn):
    """Draws `power`, or gives up on some of it (`curtail`), until its energy is as `required`.

    energy = previous + h (power + curtail), between `required` and `capacity`. Power rises by at
    most h `ramp_up` and falls by at most h `ramp_down`.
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
