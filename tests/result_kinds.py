"""Small results that the figure, NetCDF and report tests share."""

import functools

import numpy as np
import pandas as pd

import flexcvx as fx
from flexcvx.evaluate import backtest, choose_radius, compare, rolling_horizon

START = pd.Timestamp("2030-03-31 01:00", tz="Europe/Copenhagen")  # the clocks change at 02:00
ODD_NAMES = ["<script>alert(1)", "_hidden", "$a$ or $b^$", "=1+1", "-x", '@Ærø, "b" ', "long" * 80]


def balance(**changes):
    fields = {"demand": 4, "wind": fx.Random("wind"), "shed_cost": 10, "spill_cost": 1}
    return fx.Balance(**fields | changes)


def gas(cost=2):
    return fx.Conventional(up_limit=2, down_limit=0, up_cost=cost, down_cost=0)


def battery(**changes):
    return fx.Storage(capacity=2, charge_limit=1, discharge_limit=1, throughput_cost=0.1, **changes)


def hand_model(**changes):
    """Stages that stand alone. Wind of 1, 3 or 6 costs 14, 2 or 2, with chances 0.1, 0.6, 0.3."""
    wind = fx.Independent(wind=[1, 3, 6], probability=[0.1, 0.6, 0.3])
    fields = {"balance": balance(), "uncertainty": wind, "stages": 2}
    return fx.Model(changes.pop("units", {"gas": gas()}), **fields | changes)


@functools.cache
def hand():
    return hand_model().solve(fx.CVaR(tail=0.5))


@functools.cache
def policy():
    model = hand_model(units={"gas": gas(), "battery": battery()}, stages=3, start=START)
    return model.train(fx.L2(radius=0.2), gap=1e-7)


@functools.cache
def odd():
    units = {name: gas(2 + place) for place, name in enumerate(ODD_NAMES)}
    units["my fleet"] = battery(members=["=A1", "+b", "Ærø", ""])
    wind = fx.Independent(**{"wind gust": [1, 3]})
    model = hand_model(
        units=units, balance=balance(wind=fx.Random("wind gust")), uncertainty=wind, start=START
    )
    return model.solve()


@functools.cache
def days():
    stamps = pd.date_range("2030-01-01", periods=8 * 24, freq="h")
    wind = pd.Series(np.random.default_rng(0).uniform(0, 7, len(stamps)), stamps, name="wind")
    return fx.whole_days(wind, stages=3)


@functools.cache
def backtested():
    return backtest({"=robust": policy()}, days(), keep=["*.injection", "shed", "spill"])


@functools.cache
def compared():
    return compare(hand_model(), {"_neutral": "expectation", "<b>": "worst"}, paths=20)


@functools.cache
def chosen():
    def fit(days):
        return fx.Independent(wind=np.quantile(days["wind"], [0.2, 0.8]))

    options = {"folds": 2, "criterion": "cvar", "train": {"iterations": 2, "upper_bound": "none"}}
    return choose_radius(policy().model, days(), fx.L2, [0, 0.01, 0.5], fit=fit, **options)


@functools.cache
def grid():
    return fx.Model(
        {"gas": fx.Conventional(up_limit=9, down_limit=0, up_cost=2, down_cost=0, bus="north")},
        buses={"north": balance(), "south": balance(wind=0)},
        lines={"link": fx.Line(source="north", target="south", limit=3)},
        uncertainty=fx.Independent(wind=[1, 3]),
        stages=2,
    ).solve()


class Tank(fx.Unit):
    def build(self, stage):
        level = stage.state("level", initial=0, lower=0, upper=5)
        stage.require(level.end >= level.start + 1)
        stage.cost(level.end)


@functools.cache
def no_balance():
    return fx.Model({"tank": Tank()}, stages=2).solve()


KINDS = {
    "exact": odd,
    "simulation": lambda: policy().simulate(20),
    "days": lambda: policy().simulate(days(), keep="battery.energy"),
    "only cost": lambda: hand_model().solve(keep="cost"),
    "one path": lambda: hand().sel(path=3),
    "grid": grid,
    "no balance": no_balance,
    "backtest": backtested,
    "compare": compared,
    "choose_radius": chosen,
    "rolling_horizon": lambda: rolling_horizon(policy().model, {"wind": [[1, 3, 6], [3, 3, 1]]}),
}
