"""A battery, or any other store of energy."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from flexcvx.profiles import Fixed, Horizon, Profile
from flexcvx.stage import Stage
from flexcvx.units.fields import BuiltIn, check_feasible, check_window, fixed, limit, profile, table


@dataclass(frozen=True, kw_only=True)
class Storage(BuiltIn):
    """Charges and discharges with losses, and injects discharge - charge.

    energy = previous + h (`charge_efficiency` charge - discharge / `discharge_efficiency`),
    between `required` and `capacity`.
    """

    capacity: Profile = limit()
    charge_limit: Profile = limit()
    discharge_limit: Profile = limit()
    required: Profile = profile(0.0)
    throughput_cost: Profile = profile(0.0)
    charge_efficiency: Fixed = fixed(1.0, low=0, high=1, nonzero=True)
    discharge_efficiency: Fixed = fixed(1.0, low=0, high=1, nonzero=True)
    initial_energy: Fixed = fixed(0.0, low=0)

    def build(self, stage: Stage) -> None:
        at = stage.at
        charge = stage.control("charge", lower=0, upper=at(self.charge_limit))
        discharge = stage.control("discharge", lower=0, upper=at(self.discharge_limit))
        energy = stage.state(
            "energy", initial=stage.each(self.initial_energy), lower=0, upper=at(self.capacity)
        )
        stored = cp.multiply(stage.each(self.charge_efficiency), charge)
        drawn = cp.multiply(1 / stage.each(self.discharge_efficiency), discharge)
        stage.require(
            energy.end == energy.start + stage.hours * (stored - drawn), name="energy balance"
        )
        stage.require(energy.end >= at(self.required), name="required")
        stage.cost(cp.multiply(at(self.throughput_cost), charge + discharge))
        stage.inject(discharge - charge)
        stage.warn_if_both(charge, discharge)


@check_feasible.register
def _check_feasible(unit: Storage, field: str, horizon: Horizon) -> None:
    if type(unit).build is not Storage.build:
        return  # a subclass may have other ways to gain energy
    gains = table(unit, field, "charge_limit", horizon, np.inf)
    gains = horizon.hours * gains * table(unit, field, "charge_efficiency", horizon, 1)
    check_window(unit, field, horizon, gains, "charge_limit")
