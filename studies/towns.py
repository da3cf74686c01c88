"""Invented fleets of cars, heat pumps and batteries, no two alike."""

from dataclasses import dataclass, replace
from functools import partial

import cvxpy as cp
import numpy as np

import flexcvx as fx

_HOURS = np.arange(24)
_TARIFF = 0.22 + 0.1 * np.sin((_HOURS - 12) * np.pi / 12) + 0.12 * (np.abs(_HOURS - 18) <= 1)


def _cars(rng: np.random.Generator, count: int, ramp: float) -> fx.Unit:
    arrival = rng.integers(0, 10, count)
    departure = np.minimum(arrival + rng.integers(8, 18, count), 24)
    rating, hour = rng.choice([3.7, 7.4], count), _HOURS[:, None]
    need = rng.uniform(0.25, 0.5, count) * rating * (departure - arrival)
    return fx.DeferrableLoad(
        members=count,
        power_limit=rating * ((hour >= arrival) & (hour < departure)),
        capacity=fx.Each(1.15 * need),
        required=need * (hour + 1 >= departure),
        curtail_cost=fx.Each(rng.uniform(1, 1.5, count)),
        ramp_up=fx.Each(ramp * rating),
        ramp_down=fx.Each(ramp * rating),
    )


def _heat_pumps(rng: np.random.Generator, count: int) -> fx.Unit:
    outdoors = 5 - 3 * np.cos((_HOURS - 4) * np.pi / 12)
    return fx.ThermostaticLoad(
        members=count,
        initial_temperature=fx.Each(rng.uniform(20.5, 21.5, count)),
        ideal=21,
        ambient=outdoors[:, None],
        leak=fx.Each(rng.uniform(0.02, 0.045, count)),
        heat_gain=fx.Each(rng.uniform(0.4, 0.6, count)),
        heat_limit=4,
        discomfort=fx.Discomfort(
            cold=fx.Each(rng.uniform(0.15, 0.3, count)), warm=0.1, deadband=0.5, exponent=2
        ),
    )


def _batteries(rng: np.random.Generator, count: int) -> fx.Unit:
    capacity = rng.uniform(6, 14, count)
    return fx.Storage(
        members=count,
        capacity=fx.Each(capacity),
        initial_energy=fx.Each(capacity / 2),
        charge_limit=fx.Each(capacity / 3),
        discharge_limit=fx.Each(capacity / 3),
        charge_efficiency=fx.Each(rng.uniform(0.88, 0.96, count)),
        throughput_cost=0.03,
    )


def town(
    cars: int,
    heat_pumps: int,
    batteries: int,
    wind: fx.Markov | None = None,
    *,
    seed: int = 1,
    ramp: float = np.inf,
) -> fx.Model:
    """A day that is bought in advance, less the `wind`'s error in standard deviations."""
    rng, size = np.random.default_rng(seed), cars + heat_pumps + batteries
    units = {
        name: make(rng, count)
        for name, make, count in (
            ("cars", partial(_cars, ramp=ramp), cars),
            ("heat_pumps", _heat_pumps, heat_pumps),
            ("batteries", _batteries, batteries),
        )
        if count
    }
    for step in range(3):  # regulation gets dearer the more is needed
        units[f"regulation{step}"] = fx.Conventional(
            up_cost=_TARIFF * (1 + step),
            down_cost=0.04 + 0.08 * step,
            up_limit=0.6 * size,
            down_limit=0.4 * size,
        )
    if wind is None:
        levels = np.linspace(-2, 2, 5)
        moves = np.exp(-((levels - 0.8 * levels[:, None]) ** 2) / 0.8)
        moves /= moves.sum(axis=1, keepdims=True)
        wind = fx.Markov(wind=levels, initial=moves[2], transition=moves)
    balance = fx.Balance(
        demand=-1.1 * size, wind=fx.Random("wind", scale=0.6 * size), shed_cost=8, spill_cost=0.8
    )
    return fx.Model(units, balance=balance, uncertainty=wind, stages=24)


@dataclass(frozen=True, kw_only=True)
class _WalledHouses(fx.Unit):
    """Two linked states each: the air is heated, and trades warmth with a wall."""

    def build(self, stage: fx.Stage) -> None:
        assert isinstance(self.members, int)
        heat = stage.control("heat", lower=0, upper=4)
        air, wall = (stage.state(name, initial=21) for name in ("air", "wall"))
        flow = cp.multiply(np.linspace(0.1, 0.3, self.members), wall.start - air.start)
        stage.require(air.end == air.start + flow - 0.03 * (air.start - 5) + 0.5 * heat)
        stage.require(wall.end == wall.start - 0.3 * flow)
        stage.cost(0.2 * cp.square(cp.pos(cp.abs(air.end - 21) - 0.5)))
        stage.consume(heat)


def walled_town(streets: int, houses: int) -> fx.Model:
    """A town whose heat pumps are in houses with walls. Each street is one unit."""
    model = town(0, streets * houses, 0)
    units = {name: unit for name, unit in model.units.items() if name != "heat_pumps"}
    units |= {f"street{number}": _WalledHouses(members=houses) for number in range(streets)}
    return replace(model, units=units)
