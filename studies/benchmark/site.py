"""An invented site over a day in quarters of an hour, and a model with conic costs."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import flexcvx as fx


def site_model(states: int = 3, steps: int = 96, levels: int = 15) -> fx.Model:
    """A battery, a van and a heated building, and as a fourth state a hot-water tank.

    The error in the forecast of net demand follows a Markov chain, and moves the price too.
    """
    hour = (np.arange(steps) + 0.5) * 24 / steps
    error = np.linspace(-2.5, 2.5, levels)
    chain = np.exp(-(((error - 0.9 * error[:, None]) / 0.45) ** 2) / 2)
    chain[chain < 1e-3] = 0
    chain /= chain.sum(axis=1, keepdims=True)
    sun = 7 * np.maximum(np.sin((hour - 6) * np.pi / 12), 0) ** 2
    price = 0.2 + 0.1 * np.exp(-(((hour - 8) / 2) ** 2)) + 0.2 * np.exp(-(((hour - 19) / 2) ** 2))
    units: dict[str, fx.Unit] = {
        "grid": fx.Conventional(
            up_cost=fx.Random("error", scale=0.02, offset=price.tolist()),
            down_cost=-0.05,
            up_limit=12,
            down_limit=5,
        ),
        "battery": fx.Storage(
            capacity=14,
            initial_energy=5,
            charge_limit=5,
            discharge_limit=5,
            charge_efficiency=0.92,
            throughput_cost=0.01,
        ),
        "van": fx.Storage(
            capacity=40,
            initial_energy=10,
            charge_limit=np.where((hour > 8) & (hour < 13), 0, 7.0),
            discharge_limit=0,
            required=np.where(hour > 23.8, 35.0, 0),
        ),
        "building": fx.ThermostaticLoad(
            initial_temperature=20,
            ideal=21,
            ambient=6 + 4 * np.sin((hour - 9) * np.pi / 12),
            leak=0.06,
            heat_limit=4,
            heat_gain=0.5,
            discomfort=fx.Discomfort(cold=0.4, warm=0.1, deadband=0.5, exponent=2),
        ),
    }
    if states == 4:
        units["tank"] = fx.ThermostaticLoad(
            initial_temperature=55,
            ideal=60,
            ambient=15,
            leak=0.05,
            heat_limit=3,
            heat_gain=3,
            discomfort=fx.Discomfort(cold=0.2, warm=0.2, deadband=8, exponent=1),
        )
    demand = 3 + np.sin((hour - 12) * np.pi / 12) - sun
    return fx.Model(
        units,
        balance=fx.Balance(
            demand=fx.Random("error", offset=demand.tolist()), shed_cost=4, spill_cost=0.01
        ),
        uncertainty=fx.Markov(error=error, initial=chain[levels // 2], transition=chain),
        stages=steps,
        step_hours=24 / steps,
    )


@dataclass(frozen=True, kw_only=True)
class CurvedPlant(fx.Unit):
    """Two stores behind one converter and a generator, with each common kind of conic cost."""

    def build(self, stage: fx.Stage) -> None:
        level = stage.state("level", initial=[3, 2], lower=0, upper=[8, 5], size=2)
        flow = stage.control("flow", lower=-3, upper=3, size=2)
        fuel, served = (stage.control(name, lower=0, upper=6) for name in ("fuel", "served"))
        stage.require(level.end == level.start - stage.hours * flow, cp.norm(flow) <= 3)
        stage.cost(0.3 * cp.exp(fuel / 2) - 0.8 * cp.log(1 + served))
        stage.cost(0.02 * cp.huber(level.end[0] - 4, 1))
        stage.cost(cp.quad_form(flow, np.array([[0.03, 0.01], [0.01, 0.02]])))
        stage.inject(cp.sum(flow) + fuel - served)


def conic_model(stages: int = 24) -> fx.Model:
    demand = 5 + 2 * np.sin(np.arange(stages) * np.pi / 12)
    return fx.Model(
        {"plant": CurvedPlant()},
        balance=fx.Balance(demand=demand, wind=fx.Random("wind"), shed_cost=5, spill_cost=0.1),
        uncertainty=fx.Independent(wind=np.linspace(0, 6, 10)),
        stages=stages,
    )
