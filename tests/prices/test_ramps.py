"""A member with ramps looks ahead when it decides, though its future cost ignores them."""

import cvxpy as cp
import numpy as np
import pytest
from portfolios import balance, plant, unit, windy
from pytest import approx

import flexcvx as fx
from flexcvx.model.policy import future_costs

pytestmark = pytest.mark.filterwarnings("ignore::flexcvx.FlexcvxWarning")


def car(required, **options):
    usual = {"power_limit": 4, "capacity": 20, "ramp_up": 2, "curtail_cost": 10}
    return fx.DeferrableLoad(required=required, **usual | options)


def drawn(load, prices, **options):
    """What it draws from a grid with these prices."""
    units = {"gas": plant(up_cost=prices, up_limit=50), "car": load}
    model = fx.Model(units, balance=balance(demand=1, shed_cost=99), stages=len(prices), **options)
    policy = model.train(method="prices", iterations=2)
    assert future_costs(policy).split.fleet.count == 1
    return -policy.simulate(1)["car.injection"].values[0]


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


@pytest.mark.parametrize(
    ("load", "prices", "powers"),
    [
        # A unit now, at 2, lets it take one more at 1, and the two replace two at 5.
        (car([0, 0, 0, 4]), [2, 1, 5, 5], [1, 3, 0, 0]),
        # More than 2 now would leave it drawing at 9.
        (car([0, 0, 4], ramp_up=9, ramp_down=2), [1, 9, 1.5], [2, 0, 2]),
    ],
    ids=["before a cheap hour", "before a dear one"],
)
def test_it_keeps_room_to_move_by_hand(load, prices, powers):
    assert drawn(load, prices) == approx(powers, abs=0.05)


@pytest.mark.parametrize(
    ("prices", "powers"),
    [
        ([3, 2, 1, 9], [0, 1, 3, 0]),  # 0.8 * 1 + 3 = 3.8
        ([2, 1, 5, 9], [1.528, 3.528, 0, 0]),  # 0.64 * 1.528 + 0.8 * 3.528 = 3.8
    ],
)
def test_a_users_unit_whose_move_lowers_its_level(prices, powers):
    def leaky(stage):
        output = stage.state("output", initial=0, lower=-4, upper=0)
        level = stage.state("level", initial=0, lower=stage.at([0, 0, 3.8, 0]), upper=20)
        excuse = stage.control("excuse", lower=0, upper=9)
        stage.require(level.end == 0.8 * level.start - output.end + excuse)
        stage.require(output.start - output.end <= 2)
        stage.cost(10 * excuse)
        stage.inject(output.end)

    assert drawn(unit(leaky), prices) == approx(powers, abs=0.05)


def test_it_does_not_run_up_for_a_limit_that_seldom_comes():
    load = car([0, 0, 2], power_limit=fx.Random("plug", scale=[0, 0, 1], offset=[4, 4, 0]))
    plug = fx.Independent(plug=[0, 4], probability=[0.01, 0.99])
    assert drawn(load, [3, 2, 1], uncertainty=plug)[:2] == approx([0, 0], abs=1e-6)


def test_it_prepares_for_a_need_that_may_come():
    # Half the time it needs 2.5 after two hours, as 0.75 + 1.75, since curtailing costs 10.
    load = car(fx.Random("need", scale=[0, 1]), ramp_up=1)
    need = fx.Independent(need=[0, 2.5])
    assert drawn(load, [2, 1], uncertainty=need)[0] == approx(0.75, abs=0.05)


def test_a_measured_power_below_all_that_was_foreseen_needs_no_run_up():
    units = {"gas": plant(up_cost=[3, 2, 1]), "car": car(0, ramp_down=1, initial_power=4)}
    model = fx.Model(units, balance=balance(demand=1), stages=3)
    policy = model.train(method="prices", iterations=2)
    assert policy.decide(0, {"car.power": 0, "car.energy": 0}).state["car.power"] == approx(0)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "load",
    [
        car([0, 0, 4], power_limit=[3, 3, 0], ramp_up=1e9),
        car([0, 0, 4], power_limit=3, capacity=4, ramp_up=np.inf, ramp_down=1, curtail_limit=0),
        car(fx.Random("wind", scale=[0.5, 0, 0]), ramp_up=3),
    ],
    ids=["a huge ramp", "exactly full in the end", "a need that only one outcome has"],
)
def test_awkward_limits_are_met_at_about_the_least_cost(load):
    model = windy({"gas": plant(up_cost=[3, 2, 1]), "car": load}, stages=3, wind=(0, 5))
    policy = model.train(method="prices", iterations=3)
    assert future_costs(policy).split.fleet.count == 1
    assert 1 - 1e-6 <= policy.evaluate().objective / model.solve().objective < 1.05


def test_a_ramped_move_with_a_curved_and_random_cost():
    def heater(stage):
        power = stage.state("power", initial=0, lower=0, upper=4)
        heat = stage.state("heat", initial=0, lower=stage.at([0, 0, 0, 6]), upper=9)
        boost = stage.control("boost", lower=0, upper=9)
        stage.require(heat.end == heat.start + power.end + boost)
        stage.require(power.end - power.start <= 1.5, power.start - power.end <= 1.5)
        stage.cost(0.05 * cp.square(power.end) + stage.at(fx.Random("fee")) * power.end + 9 * boost)
        stage.consume(power.end)

    model = fx.Model(
        {"gas": plant(up_cost=[3, 2.5, 1, 4], up_limit=50), "heater": unit(heater)},
        balance=balance(demand=1, shed_cost=99),
        uncertainty=fx.Independent(fee=[0, 0.4]),
        stages=4,
    )
    policy = model.train(method="prices", iterations=2)
    assert future_costs(policy).split.fleet.count == 1
    assert 1 - 1e-6 <= policy.evaluate().objective / model.solve().objective < 1.05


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
