"""Price decomposition against the exact optimum, on trees small enough to walk."""

import dataclasses

import numpy as np
import pytest
from member_kinds import COMPILED, GENERAL, KINDS, small_model
from portfolios import balance, plant, unit, windy
from pytest import approx

import flexcvx as fx
from flexcvx.model.policy import future_costs

pytestmark = pytest.mark.filterwarnings("ignore::flexcvx.FlexcvxWarning")


def bracket(model, iterations):
    """The optimum, once it is seen to lie between the bound and a feasible policy's value."""
    policy = model.train(method="prices", iterations=iterations, gap=1e-4)
    optimum, tree = model.solve().objective, policy.evaluate()
    slack = 1e-6 * max(1, abs(optimum))
    assert float(policy.history.lower_bound.max()) <= optimum + slack
    assert optimum - slack <= tree.objective == approx(policy.upper_bound)
    assert "certificate" not in tree.attrs.get("warnings", "")
    assert policy.value(0) <= optimum + slack
    return policy, optimum


@pytest.mark.parametrize("seed", range(10))
def test_the_bound_holds_under_every_measure_and_every_path_is_feasible(seed):
    bracket(small_model(seed), iterations=2)


@pytest.mark.parametrize("kind", [name for name in KINDS if name not in ("car", "reserve")])
def test_with_the_whole_tree_remembered_the_gap_nearly_closes(kind):
    model = small_model(0, ["battery", kind], grid=False)
    policy, optimum = bracket(model, iterations=4)
    assert policy.upper_bound - policy.lower_bound <= 0.02 * max(abs(optimum), 4)
    split = future_costs(policy).split
    assert split.fleet.count == 2 + (kind in COMPILED and kind != "battery")
    assert len(split.other_blocks) == (kind in GENERAL)


@pytest.mark.parametrize("risk", ["worst", "l2:radius=0.2", "cvar:tail=0.5"])
def test_the_probabilities_climb_too(risk):
    policy, optimum = bracket(small_model(1, ["battery", "house"], grid=False, risk=risk), 6)
    assert policy.lower_bound >= 0.98 * optimum


def test_a_set_that_does_not_hold_the_nominal_probabilities():
    class Windy(fx.RiskMeasure):
        def weights(self, costs, nominal, outcomes):
            return np.eye(costs.shape[1])[outcomes[..., 0].argmax(axis=1)]

        def conic(self, costs, nominal, outcomes):
            return costs[:, -1], []

    policy, optimum = bracket(small_model(0, ["battery"], grid=False, risk=Windy()), 3)
    assert policy.lower_bound == approx(optimum, abs=0.02)


def test_prices_differ_across_a_full_line():
    model = small_model(0, ["battery", "house"], grid=True)
    policy, _ = bracket(model, 4)
    assert policy.gap < 0.02
    assert np.ptp(policy.evaluate()["price"].values, axis=2).max() > 1


def test_a_reserve_is_booked_in_advance():
    policy, optimum = bracket(small_model(0, ["battery", "reserve"], grid=False), 5)
    booked = policy.evaluate()["reserve.up_capacity"].values
    assert np.ptp(booked, axis=0).max() == 0 < booked.max()
    assert policy.upper_bound < optimum + 0.1


def test_members_need_no_balance():
    def build(stage):
        stock = stage.state("stock", initial=0, lower=0, upper=5)
        bought = stage.control("bought", lower=0, upper=4)
        stage.require(stock.end == stock.start + bought - stage.at(fx.Random("sales")))
        stage.cost(stage.at([1, 3]) * bought)

    model = fx.Model({"shop": unit(build)}, uncertainty=fx.Independent(sales=[1, 2]), stages=2)
    policy, optimum = bracket(model, 2)
    # A unit at 1 saves 3 half of the time, so the shop stocks up to 2 after its first sales.
    assert optimum == approx((3 + 4) / 2)
    assert policy.lower_bound == approx(optimum, abs=1e-3)


def test_a_power_that_no_ramp_constrains_is_no_state():
    cars = fx.DeferrableLoad(members=3, power_limit=1, capacity=2, required=[0, 2], curtail_cost=5)
    ramped = dataclasses.replace(cars, ramp_up=0.8)
    for fleet, states in ((cars, 1), (ramped, 2)):
        policy = windy({"cars": fleet}, stages=2).train(method="prices", iterations=1)
        split = future_costs(policy).split
        assert split.blocks.states[split.in_fleet].tolist() == [states] * 3


@pytest.mark.parametrize("ramps", [{}, {"ramp_up": 0.5, "ramp_down": 0.7}])
def test_hard_deadlines_are_met_whatever_the_prices_tempt(ramps):
    cars = fx.DeferrableLoad(
        power_limit=fx.Random("plugs", scale=fx.Each([1, 1.5])),
        capacity=fx.Each([4, 5]),
        required=[[0, 0]] * 5 + [[4, 5]],
        curtail_limit=0,
        curtail_cost=0,
        **ramps,
    )
    model = fx.Model(
        {"gas": plant(up_cost=[9, 8, 7, 3, 2, 1]), "cars": cars},
        balance=balance(shed_cost=99),
        uncertainty=fx.Independent(plugs=[2, 1], probability=[0.99, 0.01]),
        stages=6,
    )
    policy = model.train(method="prices", iterations=1, upper_bound="none")
    assert future_costs(policy).avoids_dead_ends
    tree = policy.evaluate()
    assert "warnings" not in tree.attrs
    np.testing.assert_allclose(tree["cars.energy"].values[:, -1], [[4, 5]] * 64, atol=1e-6)


def test_an_infeasible_member_is_named():
    cars = fx.DeferrableLoad(
        power_limit=fx.Random("wind"), capacity=9, required=[0, 3], curtail_cost=1, curtail_limit=0
    )
    with pytest.raises(fx.InfeasibleError, match=r"units\.cars: required"):
        windy({"cars": cars}, wind=[4, 1], stages=2).train(method="prices")


def test_the_statistical_bound_covers_the_policys_expected_cost():
    model = small_model(10, ["battery", "house"], grid=False)
    policy = model.train(method="prices", iterations=2, upper_bound="statistical")
    (low, high), tree = policy.confidence_interval, policy.evaluate(keep="cost")
    assert low <= tree.objective <= high
    # What the members' future costs miss must be far less noisy than the cost itself.
    assert high - low < 0.3 * 4 * float(tree.total_cost.std()) / np.sqrt(1200)
