"""A member with ramps starts in time for a deadline, though its future cost ignores them."""

import numpy as np
import pytest
from portfolios import balance, plant, unit
from pytest import approx

import flexcvx as fx

pytestmark = pytest.mark.filterwarnings("ignore::flexcvx.FlexcvxWarning")


def car(required, **options):
    usual = {"power_limit": 4, "capacity": 20, "ramp_up": 2, "curtail_cost": 10}
    return fx.DeferrableLoad(required=required, **usual | options)


def drawn(load, prices, **options):
    """What it draws from a grid with these prices."""
    units = {"gas": plant(up_cost=prices, up_limit=50), "car": load}
    model = fx.Model(units, balance=balance(demand=1, shed_cost=99), stages=len(prices), **options)
    run = model.train(method="prices", iterations=2).simulate(1)
    return -run["car.injection"].values[0]


@pytest.mark.parametrize(
    ("load", "prices", "powers"),
    [
        # Without ramps it would take all 4 in the last hour. With them, 1 + 3.
        (car([0, 0, 4]), [3, 2, 1], [0, 1, 3]),
        (car([0, 0, 0, 7.5], ramp_up=1), [4, 3, 2, 1], [0.375, 1.375, 2.375, 3.375]),
        # It must be down to 1 before it leaves, so the cheap hours give only 2 + 1.
        (
            car([0, 0, 5, 5], power_limit=[4, 4, 4, 0], ramp_up=9, ramp_down=1),
            [3, 2, 1, 1],
            [2, 2, 1, 0],
        ),
        # Even full speed is not enough, and each unit less would be curtailed.
        (car([0, 0, 9], ramp_up=1), [3, 2, 1], [1, 2, 3]),
        # Curtailing is cheaper than starting early.
        (car([0, 0, 4], curtail_cost=1.2), [9, 8, 1], [0, 0, 2]),
    ],
    ids=["one stage", "several stages", "coming down", "too late", "too dear"],
)
def test_it_runs_up_to_a_deadline_by_hand(load, prices, powers):
    assert drawn(load, prices) == approx(powers, abs=0.05)


def test_a_users_unit_whose_move_lowers_its_level():
    def leaky(stage):
        output = stage.state("output", initial=0, lower=-4, upper=0)
        level = stage.state("level", initial=0, lower=stage.at([0, 0, 3.8]), upper=20)
        excuse = stage.control("excuse", lower=0, upper=9)
        stage.require(level.end == 0.8 * level.start - output.end + excuse)
        stage.require(output.start - output.end <= 2)
        stage.cost(10 * excuse)
        stage.inject(output.end)

    # 0.8 * 1 + 3 = 3.8
    assert drawn(unit(leaky), [3, 2, 1]) == approx([0, 1, 3], abs=0.05)


def test_it_does_not_run_up_for_a_limit_that_seldom_comes():
    load = car([0, 0, 2], power_limit=fx.Random("plug", scale=[0, 0, 1], offset=[4, 4, 0]))
    plug = fx.Independent(plug=[0, 4], probability=[0.01, 0.99])
    assert drawn(load, [3, 2, 1], uncertainty=plug)[:2] == approx([0, 0], abs=1e-6)


def test_cars_with_ramps_come_close_to_the_optimum():
    rng = np.random.default_rng(0)
    cars = fx.DeferrableLoad(
        members=6,
        power_limit=4,
        capacity=12,
        required=np.outer(np.arange(5) == 4, rng.uniform(4, 9, 6)),
        ramp_up=fx.Each(rng.uniform(1, 2, 6)),
        curtail_cost=8,
    )
    model = fx.Model(
        {"gas": plant(up_cost=[3, 2.5, 2, 1.5, 1], up_limit=60), "cars": cars},
        balance=balance(demand=3, wind=fx.Random("wind"), shed_cost=99),
        uncertainty=fx.Independent(wind=[0, 6]),
        stages=5,
    )
    policy = model.train(method="prices", iterations=3)
    assert 1 - 1e-6 <= policy.evaluate().objective / model.solve().objective < 1.05
