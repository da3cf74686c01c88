"""An invented hydro-thermal system of regions on a ring, whose stages have many columns."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import flexcvx as fx
from studies.benchmark.linear_stage import Column, LinearStage
from studies.benchmark.textbook import Textbook

_SHORTAGE_COST, _LINE_COST = 3000.0, 0.5


@dataclass(frozen=True, kw_only=True, eq=False)
class Regions(fx.Unit):
    """Each region has a reservoir, thermal plants, and a line to the next. Energy is per month."""

    inflow: np.ndarray  # by stage, equally likely outcome and region
    demand: np.ndarray  # by stage and region
    capacity: np.ndarray
    plant_limit: np.ndarray  # by region and plant
    plant_cost: np.ndarray
    line_limit: np.ndarray

    def build(self, stage: fx.Stage) -> None:
        size, plants = self.plant_cost.shape
        stored = stage.state("stored", initial=self.capacity / 3, lower=0, upper=self.capacity)
        hydro = stage.control("hydro", lower=0, upper=self.demand.max(axis=0), size=size)
        spilled, short = (stage.control(name, lower=0, size=size) for name in ("spilled", "short"))
        sent, received = (
            stage.control(name, lower=0, upper=self.line_limit, size=size)
            for name in ("sent", "received")
        )
        power = stage.control("power", lower=0, upper=self.plant_limit.ravel(), size=size * plants)
        inflow = cp.hstack([stage.at(fx.Random(f"inflow{r}")) for r in range(size)])
        demand = cp.hstack([stage.at(self.demand[:, r]) for r in range(size)])
        lines = np.roll(np.eye(size), 1, axis=0) - np.eye(size)
        thermal = np.repeat(np.eye(size), plants, axis=1) @ power
        stage.require(stored.end == stored.start + inflow - hydro - spilled)
        stage.require(hydro + thermal + short + lines @ (sent - received) == demand)
        stage.cost(self.plant_cost.ravel() @ power + _SHORTAGE_COST * cp.sum(short))
        stage.cost(_LINE_COST * cp.sum(sent + received))


def invented_regions(
    seed: int = 0, *, regions: int = 5, plants: int = 25, stages: int = 12, outcomes: int = 60
) -> Regions:
    rng = np.random.default_rng(seed)
    load = 1000 * rng.uniform(1, 8, regions)
    season = np.sin(2 * np.pi * (np.arange(stages)[:, None] / 12 + rng.uniform(0, 0.4, regions)))
    common, own = (rng.gamma(6, 1 / 6, (stages, outcomes, width)) for width in (1, regions))
    inflow = (0.8 * load * (1 + 0.6 * season))[:, None] * (common + own) / 2
    return Regions(
        inflow=np.take_along_axis(inflow, inflow.sum(axis=2, keepdims=True).argsort(axis=1), 1),
        demand=load * (1 - 0.05 * season),
        capacity=load * rng.uniform(1.5, 5, regions),
        plant_limit=load[:, None] * rng.uniform(0.2, 0.6, (regions, plants)) / plants,
        plant_cost=np.exp(rng.uniform(np.log(30), np.log(900), (regions, plants))),
        line_limit=rng.uniform(300, 1200, regions),
    )


def regions_model(system: Regions) -> fx.Model:
    inflows = {f"inflow{r}": system.inflow[:, :, r] for r in range(len(system.capacity))}
    return fx.Model(
        {"regions": system}, uncertainty=fx.Independent(inflows), stages=len(system.demand)
    )


def regions_loop(system: Regions) -> Textbook:
    """Its outcomes go from dry to wet, so each starts HiGHS near the answer."""
    size = len(system.capacity)
    columns = [Column(0, 0, most, {("lake", r): 1}) for r, most in enumerate(system.capacity)]
    for r in range(size):
        lake, bus, onward = ("lake", r), ("bus", r), ("bus", (r + 1) % size)
        columns += [
            Column(0, 0, system.demand[:, r].max(), {lake: 1, bus: 1}),
            Column(0, 0, np.inf, {lake: 1}),
            Column(_SHORTAGE_COST, 0, np.inf, {bus: 1}),
            *(Column(_LINE_COST, 0, system.line_limit[r], {bus: -s, onward: s}) for s in (1, -1)),
        ]
        plants = zip(system.plant_cost[r], system.plant_limit[r], strict=True)
        columns += [Column(cost, 0, most, {bus: 1}) for cost, most in plants]
    stages = []
    for inflow, demand in zip(system.inflow, system.demand, strict=True):
        sides: dict = {("lake", r): 0.0 for r in range(size)}
        sides |= {("bus", r): demand[r] for r in range(size)}
        stages.append(LinearStage(columns, sides, np.ones(size), inflow))
    return Textbook(stages, system.capacity / 3, list(range(system.inflow.shape[1])), seed=0)
