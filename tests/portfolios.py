"""Small models and custom units that several test files share."""

from dataclasses import dataclass
from functools import cache

import cvxpy as cp
from places import SCENARIOS

import flexcvx as fx

MEASURES = [
    "expectation",
    "worst",
    "cvar:tail=0.3",
    "ecvar:tail=0.5,tail_weight=0.5",
    "l2:radius=0.2",
    "chi2:radius=0.2",
    "kl:radius=0.2",
    "reverse-kl:radius=0.2",
    "l1:radius=0.2",
    "wasserstein:radius=0.5",
]


@cache
def case(name):
    return fx.read_case(SCENARIOS / f"{name}.toml")


def unit(build):
    """A unit from just its `build` function."""
    return type("Custom", (fx.Unit,), {"build": staticmethod(build)})()


def plant(**changes):
    fields = {"up_cost": 1, "down_cost": 0.1, "up_limit": 10, "down_limit": 10}
    return fx.Conventional(**(fields | changes))


def balance(**changes):
    return fx.Balance(**({"shed_cost": 10, "spill_cost": 1} | changes))


def windy(units, *, stages=3, wind=(0, 2, 5), demand=2, **options):
    return fx.Model(
        units,
        balance=balance(demand=demand, wind=fx.Random("wind")),
        uncertainty=fx.Independent(wind=wind),
        stages=stages,
        **options,
    )


def both_solvers(model, risk=None):
    """The exact optimum, once SDDP's bounds have closed in on it."""
    exact = model.solve(risk).objective
    policy = model.train(risk, gap=1e-6)
    slack = 1e-5 * max(1, abs(exact))
    assert abs(policy.lower_bound - exact) <= slack
    assert abs(policy.upper_bound - exact) <= slack
    return exact


@dataclass(frozen=True, kw_only=True)
class Electrolyser(fx.Unit):
    rating: fx.Profile
    offtake: fx.Profile

    def build(self, stage):
        power = stage.control("power", lower=0, upper=stage.at(self.rating))
        tank = stage.state("tank", initial=3, lower=0, upper=50)
        stage.require(tank.end == tank.start + stage.hours * (0.7 * power - stage.at(self.offtake)))
        stage.cost(0.02 * cp.square(power))
        stage.consume(power)


class Pumps(fx.Unit):
    """Two reservoirs behind one converter, with cones in both its constraints and its cost."""

    def build(self, stage):
        flow = stage.control("flow", size=["upper", "lower"])
        level = stage.state("level", initial=[1, 2], lower=0, upper=4, size=["upper", "lower"])
        stage.require(level.end == level.start - stage.hours * flow, cp.norm(flow) <= 1.5)
        stage.cost(0.1 * cp.exp(-level.end))
        stage.inject(flow)
