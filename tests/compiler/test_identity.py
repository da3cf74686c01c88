"""A model's identity changes with whatever matters to the optimum, and with nothing else."""

import json

import cvxpy as cp
import numpy as np
import pytest
from portfolios import plant, unit

import flexcvx as fx
from flexcvx.compiler import declare
from flexcvx.model.identity import difference, identity
from flexcvx.profiles import Horizon
from flexcvx.uncertainty.processes import graph_of

CHAIN = {"a": [0, 4], "b": [4, 0], "initial": [0.5, 0.5], "transition": [[0.9, 0.1], [0.2, 0.8]]}


def identified(own, buses=(), discount=1, **changes):
    graph = graph_of(fx.Markov(**CHAIN | changes), 3)
    horizon = Horizon(3, 1.0, None, graph.names, buses)
    part = declare("u", "units.u", own, horizon, graph, prefix="u.")
    return json.loads(json.dumps(identity(horizon, [part], graph, discount)))


def store(extra=None, *, quantity="a", tiny=1e-14, hinge=1e9, exponent=2, timing="after_outcome"):
    def build(stage):
        x = stage.control("x", lower=0, upper=stage.at([4, 5, 6]), size=2, timing=timing)
        tank = stage.state("tank", initial=1, lower=0)
        stage.require(tank.end == tank.start + cp.sum(x) - stage.at(fx.Random(quantity)))
        stage.cost(1e6 * x[0] + tiny * x[1] + cp.pos(tank.end - hinge) + x[0] ** exponent)
        if extra:
            extra(stage, x)

    return unit(build)


STORE = identified(store())


def idle(stage, x):
    sold = stage.control("sold", lower=0, upper=0, size=2)
    peak = stage.state("peak", initial=0, lower=0, upper=0)
    stage.require(peak.end >= peak.start, sold <= x)
    stage.cost(3 * sold + cp.square(sold))
    stage.inject(sold)


@pytest.mark.parametrize(
    "extra",
    [
        idle,
        lambda stage, x: stage.cost(0 * cp.exp(x) + 0 * stage.at(fx.Random("b"))),
        lambda stage, x: stage.require(x <= np.inf, x[0] + x[1] <= 12, x >= 0, name="new"),
        lambda stage, x: stage.report("twice", 2 * x),
        lambda stage, x: stage.cost(stage.index * (x / 2 - 0.5 * x)),  # built stage by stage
    ],
)
def test_what_cannot_matter_is_not_noticed(extra):
    assert difference(STORE, identified(store(extra))) is None


@pytest.mark.parametrize(
    ("changed", "stage"),
    [
        (store(quantity="b"), 0),
        (store(tiny=1.000001e-14), 0),
        (store(hinge=1e9 + 1e3), 0),
        (store(exponent=4), 0),
        (store(lambda stage, x: stage.require(x[0] + x[1] <= 11)), 2),
        (store(lambda stage, x: stage.cost(stage.at([0, 1e-30, 0]))), 1),
        (store(lambda stage, x: stage.require(cp.SOC(cp.Constant(5), x))), 0),
    ],
)
def test_a_change_is_noticed_in_its_unit_and_stage(changed, stage):
    assert difference(STORE, identified(changed)) == f"units.u differs in stage {stage}"


def test_timing_buses_chances_and_the_discount_are_noticed():
    assert "u.x" in difference(STORE, identified(store(timing="before_outcome")))
    assert "discount" in difference(STORE, identified(store(), discount=0.999))
    other = identified(store(), transition=[[0.9, 0.1], [0.2000001, 0.7999999]])
    assert difference(STORE, other) == "the uncertainty differs in stage 1"
    north, south = (identified(plant(bus=bus), buses=("n", "s")) for bus in "ns")
    assert difference(north, south) == "units.u differs in stage 0"


def test_one_member_in_a_fleet_is_noticed_but_no_last_bit():
    costs = np.random.default_rng(0).uniform(1, 2, (3, 2000))
    fleet, swapped, nudged = identified(plant(up_cost=costs)), costs.copy(), costs.copy()
    swapped[1, [7, 8]] = costs[1, [8, 7]]
    nudged[2, 1234] *= 1 + 1e-9
    assert len(json.dumps(fleet)) < 500
    assert difference(fleet, identified(plant(up_cost=np.nextafter(costs, 9)))) is None
    assert difference(fleet, identified(plant(up_cost=swapped))).endswith("stage 1")
    assert difference(fleet, identified(plant(up_cost=nudged))).endswith("stage 2")
