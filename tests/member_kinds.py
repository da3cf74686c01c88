"""Seeded small models of members written in many ways, for price decomposition."""

import dataclasses

import cvxpy as cp
import numpy as np
from portfolios import MEASURES, balance, plant, unit

import flexcvx as fx

STAGES = 3


def battery(rng, **place):
    return fx.Storage(
        members=2,
        capacity=fx.Each(rng.uniform(1, 3, 2)),
        charge_limit=fx.Random("wind", scale=0.1, offset=0.7),
        discharge_limit=1,
        charge_efficiency=0.9,
        initial_energy=0.5,
        required=[0, 0, rng.uniform(0, 1)],
        throughput_cost=0.05,
        **place,
    )


def house(rng, **place):
    return fx.ThermostaticLoad(
        initial_temperature=20.5,
        ideal=fx.Random("wind", scale=0.1, offset=21),
        ambient=fx.Random("wind", offset=10),
        leak=0.1,
        heat_limit=2,
        heat_gain=rng.uniform(0.6, 1),
        cool_limit=1,
        cool_gain=1,
        discomfort=fx.Discomfort(cold=1, warm=0.3, deadband=0.2, exponent=rng.choice([1, 1.5, 2])),
        **place,
    )


def car(rng, **place):
    """It must be full in time, and its ramps make that take foresight."""
    return fx.DeferrableLoad(
        power_limit=2,
        capacity=3.2,
        required=[0, 0, 3],
        ramp_up=rng.uniform(0.7, 1.2),
        ramp_down=rng.uniform(0.3, 1),
        curtail_cost=4,
        curtail_limit=rng.choice([0, np.inf]),
        **place,
    )


def lake(stage):
    """An inequality for its balance, random rain, and a convex cost on its move."""
    water = stage.control("water", lower=0, upper=2)
    level = stage.state("level", initial=1, lower=0, upper=2.5)
    stage.require(level.end <= level.start + stage.at(fx.Random("wind", scale=0.2)) - water)
    stage.cost(0.2 * cp.square(water) + 0.3 * cp.square(cp.pos(cp.abs(level.end - 1.5) - 0.4)))
    stage.inject(0.9 * water)


def terse_store(stage):
    """No control at all: its limits are on the change of its state."""
    energy = stage.state("energy", initial=1, lower=0, upper=2)
    stage.require(energy.end - energy.start <= 0.8, energy.start - energy.end <= 0.6)
    stage.cost(0.01 * energy.start)
    stage.inject(energy.start - energy.end)


def ramped_plant(stage):
    output = stage.state("output", initial=0.5, lower=0, upper=stage.at([2, 2, 0.4]))
    stage.require(output.end - output.start <= 0.7, output.start - output.end <= 0.7)
    stage.cost(0.3 * output.end + 0.2 * cp.power(output.end, 1.5))
    stage.inject(output.end)


def curved_plant(stage):
    power = stage.control("power", lower=0, upper=3)
    stage.cost(stage.at(fx.Random("wind", scale=0.1, offset=0.2)) * cp.square(power))
    stage.inject(power)


def cascade(stage):
    """Two states that are tied together, and a deadline."""
    flow = stage.control("flow", lower=0, upper=1, size=2)
    level = stage.state("level", initial=[2, 0.5], lower=0, upper=stage.at([3, 3, 1]))
    stage.require(level.end == level.start - cp.hstack([flow[0], flow[1] - flow[0]]))
    stage.inject(cp.sum(flow))


def worn_store(stage):
    """A cone, and a limit that depends on the state."""
    flow = stage.control("flow", lower=-1, upper=1)
    energy = stage.state("energy", initial=1, lower=0, upper=2)
    stage.require(energy.end == energy.start + flow, flow <= 0.6 * (2 - energy.start))
    stage.cost(0.1 * cp.exp(flow))
    stage.consume(flow)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Cascades(fx.Unit):
    """Two lakes, of which the upper must be nearly empty in the end, however dear that is."""

    last: float = 0.5

    def build(self, stage):
        upper = stage.state("upper", initial=np.linspace(1.5, 2.4, self.members), lower=0)
        lower = stage.state("lower", initial=0.5, lower=0, upper=3)
        down, out = (stage.control(name, lower=0, upper=0.8) for name in ("down", "out"))
        stage.require(upper.end == upper.start - down, lower.end == lower.start + down - out)
        stage.require(upper.end <= stage.at([9, 9, self.last]), name="drawdown")
        stage.cost(stage.at([3, 2, 0]) * down + 0.1 * cp.exp(out))
        stage.inject(down + out)


def made(build):
    return lambda rng, **place: type(unit(build))(**place)


def day_ahead(rng, **place):
    timing = rng.choice(["before_horizon", "before_outcome", "once"])
    premiums = {"up_premium": 0.8, "down_premium": 0.5, "down_limit": 4}
    return fx.DayAhead(price=[0.5, 1, 0.7], buy_limit=50, timing=str(timing), **premiums, **place)


def reserve(rng, **place):
    return fx.Reserve(up_price=0.1, up_cost=0.5, up_limit=2, down_limit=1, **place)


COMPILED = {
    "battery": battery,
    "house": house,
    "car": car,
    **{build.__name__: made(build) for build in (lake, terse_store, ramped_plant)},
}
MARKET = {"curved_plant": made(curved_plant), "day_ahead": day_ahead, "reserve": reserve}
GENERAL = {build.__name__: made(build) for build in (cascade, worn_store)}
KINDS = COMPILED | MARKET | GENERAL


def small_model(seed, kinds=None, *, grid=None, risk=None):
    rng = np.random.default_rng(seed)
    kinds = kinds or [*rng.choice(list(COMPILED), 2, replace=False), rng.choice(list(KINDS))]
    buses = ["a", "b"] if (rng.random() < 0.25 if grid is None else grid) else [None]
    units = {str(name): KINDS[name](rng, bus=buses[-1]) for name in kinds}
    price = fx.Random("wind", scale=-0.2, offset=rng.uniform(1, 3, STAGES))
    units["gas"] = plant(up_cost=price, up_limit=4, down_limit=1, bus=buses[0])
    chain = {
        "initial": [0.3, 0.4, 0.3],
        "transition": [[0.7, 0.3, 0], [0.2, 0.6, 0.2], [0, 0.4, 0.6]],
    }
    windy = balance(demand=rng.uniform(1, 3, STAGES), wind=fx.Random("wind"), spill_cost=0.3)
    sites = {"balance": windy}
    if len(buses) > 1:
        line = fx.Line(source="a", target="b", limit=2)
        sites = {"buses": {"a": windy, "b": balance(demand=0.3)}, "lines": {"ab": line}}
    terminal = {"battery.energy": fx.TerminalValue(price=0.4, target=1, below=0.5, exponent=2)}
    return fx.Model(
        units,
        stages=STAGES,
        uncertainty=[fx.Independent(wind=[0, 2, 5]), fx.Markov(wind=[0, 2, 5], **chain)][seed % 2],
        risk=risk or MEASURES[seed % len(MEASURES)],
        discount=rng.choice([1, 0.9]),
        terminal=terminal if "battery" in units else None,
        **sites,
    )


def mixed_fleet(last=0.5):
    """Simple members, a family, and two blocks that need cuts of their own."""
    capacity = fx.Each(np.linspace(0.2, 0.6, 20))
    units = {
        "gas": plant(up_cost=[0.5, 2, 1], up_limit=20),
        "batteries": fx.Storage(capacity=capacity, charge_limit=0.1, discharge_limit=0.1),
        "lakes": Cascades(members=5, last=last),
        "ponds": Cascades(members=2),
    }
    return fx.Model(
        units,
        balance=balance(demand=8, wind=fx.Random("wind"), spill_cost=0.3),
        uncertainty=fx.Independent(wind=[0, 4, 10]),
        stages=STAGES,
    )
