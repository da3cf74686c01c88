"""A battery, or any other store of energy."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from flexcvx.profiles import Fixed, Horizon, Profile
from flexcvx.stage import Stage
from flexcvx.units.fields import (
    BuiltIn,
    check_feasible,
    check_paired,
    check_window,
    fixed,
    is_set,
    limit,
    profile,
    table,
)
from flexcvx.units.switching import BOTH_WAYS, check_exclusive, check_switchable, one_way


@dataclass(frozen=True, kw_only=True)
class Storage(BuiltIn):
    """A battery, or any other store of energy. It injects discharge - charge.

    In a stage of h hours, its energy becomes

        (1 - self_discharge)^h * previous
        + h * (charge_efficiency * charge - discharge / discharge_efficiency - drain)

    Prices and limits can be a number, a list with a value for each stage, a pandas series, `Each`
    for the members of a fleet, or `Random`.

    Args:
        capacity: The most energy that it can hold.
        charge_limit: The most power that it can draw.
        discharge_limit: The most power that it can deliver.
        required: The least energy that it must hold at the end of each stage.
        throughput_cost: The cost of each unit of energy charged or discharged, such as wear.
        charge_efficiency: The share of the energy drawn that is stored, above 0 and at most 1.
        discharge_efficiency: The share of the energy taken out that is delivered.
        initial_energy: The energy that it holds before the first stage.
        self_discharge: The share of its energy that it loses in an hour.
        drain: Power that leaves the store without reaching the grid, such as driving.
        soft_minimum: The energy below which it pays `shortfall_cost`. Give both or neither.
        shortfall_cost: The cost of each unit of energy below `soft_minimum`, per hour.
        throughput_budget: The most energy that it may charge plus discharge over the horizon.
        exclusive: Whether charging while discharging is banned. That adds the on/off decision
            `charging`.
        bus: The bus that it is connected to, in a model with several.
        members: A count or a list of names, which makes it a fleet.
    """

    capacity: Profile = limit()
    charge_limit: Profile = limit()
    discharge_limit: Profile = limit()
    required: Profile = profile(0.0)
    throughput_cost: Profile = profile(0.0)
    charge_efficiency: Fixed = fixed(1.0, low=0, high=1, nonzero=True)
    discharge_efficiency: Fixed = fixed(1.0, low=0, high=1, nonzero=True)
    initial_energy: Fixed = fixed(0.0, low=0)
    self_discharge: Fixed = fixed(0.0, low=0, high=1)
    drain: Profile = profile(0.0, low=0)
    soft_minimum: Profile | None = profile(None, low=0)
    shortfall_cost: Profile | None = profile(None, low=0, in_every_outcome=True)
    throughput_budget: Fixed = fixed(np.inf, low=0, infinite=True)
    exclusive: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_paired(self, "soft_minimum", "shortfall_cost")
        check_exclusive(self)
        if self.exclusive:
            check_switchable(self, "exclusive", "charge_limit", "discharge_limit")

    def build(self, stage: Stage) -> None:
        at = stage.at
        charge = stage.control("charge", lower=0, upper=at(self.charge_limit))
        discharge = stage.control("discharge", lower=0, upper=at(self.discharge_limit))
        energy = stage.state(
            "energy", initial=stage.each(self.initial_energy), lower=0, upper=at(self.capacity)
        )
        stored = cp.multiply(stage.each(self.charge_efficiency), charge)
        drawn = cp.multiply(1 / stage.each(self.discharge_efficiency), discharge)
        kept: cp.Expression = energy.start
        if is_set(self, "self_discharge"):
            kept = cp.multiply((1 - stage.each(self.self_discharge)) ** stage.hours, kept)
        if is_set(self, "drain"):
            drawn += at(self.drain)
        stage.require(energy.end == kept + stage.hours * (stored - drawn), name="energy balance")
        stage.require(energy.end >= at(self.required), name="required")
        stage.cost(cp.multiply(at(self.throughput_cost), charge + discharge))
        stage.inject(discharge - charge)
        stage.warn_if_both(charge, discharge, reason=BOTH_WAYS)
        if self.exclusive:
            one_way(stage, charge, discharge, (at(self.charge_limit), at(self.discharge_limit)))
            # The ban implies this. It keeps a relaxation from burning more than the store holds.
            room = energy.end + stage.hours * cp.pos(at(self.drain))
            stage.require(stage.hours * stored <= room, name="exclusive")
        if self.soft_minimum is not None and self.shortfall_cost is not None:
            short = cp.pos(at(self.soft_minimum) - energy.end)
            stage.cost(cp.multiply(at(self.shortfall_cost), short), name="shortfall_cost")
        if is_set(self, "throughput_budget"):
            used = stage.state("throughput", initial=0, lower=0)
            stage.require(
                used.end == used.start + stage.hours * (charge + discharge), name="throughput"
            )
            stage.require(used.end <= stage.each(self.throughput_budget), name="throughput_budget")


@check_feasible.register
def _check_feasible(unit: Storage, field: str, horizon: Horizon) -> None:
    if type(unit).build is not Storage.build:
        return  # a subclass may have other ways to gain energy
    hours = horizon.lengths[:, None]
    gains = table(unit, field, "charge_limit", horizon, np.inf)
    gains = gains * table(unit, field, "charge_efficiency", horizon, 1)
    gains = hours * (gains - table(unit, field, "drain", horizon, -np.inf))
    kept = (1 - table(unit, field, "self_discharge", horizon, 0)) ** hours
    check_window(unit, field, horizon, gains, "charge_limit", kept)
