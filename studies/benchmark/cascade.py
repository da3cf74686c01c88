"""An invented hydro-thermal system: its data, and its model as custom units."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import flexcvx as fx

HOURS = 730.0  # a month
HM3_PER_M3S_HOUR = 0.0036


@dataclass(frozen=True)
class System:
    """Reservoirs on one river, from the top down, and thermal plants, at one bus."""

    inflow: np.ndarray  # m3/s by stage, equally likely outcome and reservoir
    demand: np.ndarray  # MW by stage
    capacity: np.ndarray  # hm3
    initial: np.ndarray  # hm3
    turbine_limit: np.ndarray  # m3/s
    productivity: np.ndarray  # MW per m3/s
    thermal_limit: np.ndarray  # MW
    thermal_cost: np.ndarray  # per MWh
    shed_cost: float = 1500.0  # per MWh
    excess_cost: float = 0.01  # per MWh
    release_cost: float = 0.01  # per m3/s and hour, through the turbines or past them


def invented_system(stages: int = 12, outcomes: int = 10) -> System:
    """A wet season between two dry ones, with inflows that are correlated along the river."""
    rng = np.random.default_rng(0)
    month = 2 * np.pi * np.arange(stages) / 12
    usual = np.array([120, 80, 70, 50]) * (1 + 0.7 * np.sin(month[:, None] - [0.0, 0.5, 1.0, 1.5]))
    shocks = rng.normal(size=(stages, outcomes, 1)) + rng.normal(size=(stages, outcomes, 4))
    capacity = np.array([750.0, 450, 600, 350])
    return System(
        inflow=(usual[:, None] * np.exp(0.45 * shocks - 0.2)).round(1),
        demand=(1100 + 150 * np.cos(month)).round(),
        capacity=capacity,
        initial=capacity / 2,
        turbine_limit=np.array([200.0, 300, 380, 450]),
        productivity=np.array([1.1, 0.7, 0.9, 0.5]),
        thermal_limit=np.full(12, 70.0),
        thermal_cost=np.geomspace(20, 400, 12).round(),
    )


@dataclass(frozen=True, kw_only=True)
class River(fx.Unit):
    """What a reservoir releases reaches the next one within the stage."""

    system: System

    def build(self, stage: fx.Stage) -> None:
        system, size = self.system, len(self.system.capacity)
        volume = stage.state("volume", initial=system.initial, lower=0, upper=system.capacity)
        turbined = stage.control("turbined", lower=0, upper=system.turbine_limit, size=size)
        released = turbined + stage.control("spilled", lower=0, size=size)
        inflow = cp.hstack([stage.at(fx.Random(f"inflow{place}")) for place in range(size)])
        gain = inflow + np.eye(size, k=-1) @ released - released
        stage.require(volume.end == volume.start + HM3_PER_M3S_HOUR * stage.hours * gain)
        stage.cost(system.release_cost * released)
        stage.inject(system.productivity @ turbined)


@dataclass(frozen=True, kw_only=True)
class Thermals(fx.Unit):
    system: System

    def build(self, stage: fx.Stage) -> None:
        limit = self.system.thermal_limit
        power = stage.control("power", lower=0, upper=limit, size=len(limit))
        stage.cost(self.system.thermal_cost @ power)
        stage.inject(power)


def cascade_model(system: System) -> fx.Model:
    inflows = {
        f"inflow{place}": system.inflow[:, :, place] for place in range(len(system.capacity))
    }
    return fx.Model(
        {"river": River(system=system), "thermals": Thermals(system=system)},
        balance=fx.Balance(
            demand=system.demand, shed_cost=system.shed_cost, spill_cost=system.excess_cost
        ),
        uncertainty=fx.Independent(inflows),
        stages=len(system.demand),
        step_hours=HOURS,
    )
