"""Small models with integers, and their optima by trying everything."""

from functools import cache
from itertools import product

import cvxpy as cp
import numpy as np

import flexcvx as fx

MEASURES = {
    "expectation": np.mean,
    "worst": max,
    "cvar:tail=0.5": lambda costs: np.sort(np.repeat(costs, 2))[len(costs) :].mean(),
}


def workshop(seed, risk="expectation"):
    """A stock that is refilled in batches while a machine runs. Some seeds leave no way through."""
    rng = np.random.default_rng(seed)
    stages, room, batch = rng.integers((2, 2, 1), (5, 6, 4)).tolist()
    demands = [rng.integers(0, 4, rng.integers(1, 4)).tolist() for _ in range(stages)]
    price, (start, holding, extra) = rng.uniform(-1, 3, stages), rng.uniform(0.2, 3, 3)
    most_bought, exponent = int(rng.integers(2)), int(rng.integers(1, 3))

    def unit(stage):
        stock = stage.state("stock", initial=1, lower=0, upper=room, integer=True)
        on = stage.state("on", initial=0, lower=0, upper=1, integer=True)
        made = stage.control("batches", lower=0, integer=True)
        bought = stage.control("bought", lower=0, upper=most_bought, integer=True)
        used = stage.at(fx.Random("demand"))
        stage.require(stock.end == stock.start + batch * made + bought - used, name="stock")
        stage.require(made <= 2.5 * on.end, made >= on.end)
        stage.cost(stage.at(price) * made + 3 * extra * bought + start * cp.pos(on.end - on.start))
        stage.cost(holding * stock.end**exponent)

    @cache
    def value(stage, stock, was_on):
        if stage == stages:
            return 0.0
        costs = []
        for used in demands[stage]:
            options = [np.inf]
            for made, bought in product(range(3), range(most_bought + 1)):
                if 0 <= (left := stock + batch * made + bought - used) <= room:
                    own = price[stage] * made + 3 * extra * bought + holding * left**exponent
                    own += start * (made > 0 and not was_on)
                    options.append(own + 0.9 * value(stage + 1, left, made > 0))
            costs.append(min(options))
        return MEASURES[risk](costs)

    uncertainty = fx.Independent(demand=demands)
    model = fx.Model(
        {"shop": unit}, stages=stages, uncertainty=uncertainty, discount=0.9, risk=risk
    )
    return model, value(0, 1, False)


def island(up_limit=6, power=2, stages=3, winds=(0.5, 4.5), scale=1, **more):
    """A diesel set and a battery that may not burn energy."""
    diesel = fx.Conventional(
        up_cost=1 / scale,
        down_cost=0,
        up_limit=up_limit * scale,
        down_limit=0,
        minimum_power=2.5 * scale,
        startup_cost=3,
    )
    battery = fx.Storage(
        capacity=2 * scale,
        charge_limit=power * scale,
        discharge_limit=power * scale,
        charge_efficiency=0.8,
        exclusive=True,
    )
    balance = fx.Balance(
        demand=3 * scale, wind=fx.Random("wind"), shed_cost=6 / scale, spill_cost=2 / scale
    )
    units = {"diesel": diesel, "battery": battery, **more.pop("units", {})}
    uncertainty = fx.Independent(wind=np.multiply(winds, scale))
    return fx.Model(units, balance=balance, stages=stages, uncertainty=uncertainty, **more)


def assert_switched(results, scale=1):
    """The island's decisions obey its on/off rules."""
    on, up = results["diesel.on"].values, results["diesel.up"].values / scale
    assert np.isin(on, (0, 1)).all()
    assert (up[on == 0] < 1e-7).all() and (up[on == 1] > 2.5 - 1e-7).all()
    assert np.minimum(results["battery.charge"], results["battery.discharge"]).max() < 1e-7 * scale
