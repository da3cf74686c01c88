"""Clipped random profiles, and vector quantities."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import flexcvx as fx

pytestmark = pytest.mark.filterwarnings("ignore:shed exceeds")

ERROR = fx.Independent(error=[-3, 0, 4], probability=[0.2, 0.5, 0.3])
DEMANDS = {"north": [1, 2], "south": [30, 10], "east": [5, 6]}


def windy(wind):
    balance = fx.Balance(demand=6, wind=wind, shed_cost=10, spill_cost=1)
    return fx.Model({}, stages=2, balance=balance, uncertainty=ERROR)


def test_a_clipped_profile_costs_what_its_clipped_values_do():
    model = windy(fx.Random("error", offset=[1, 5], lower=0, upper=[np.inf, 7]))
    # The wind is 0, 1 or 5, and then 2, 5 or 7.
    assert model.solve().objective == approx((12 + 25 + 3) + (8 + 5 + 0.3))
    policy = model.train()
    assert policy.lower_bound == approx(53.3)
    run = policy.simulate({"error": [[-9, 9], [9, -9]]})
    assert run["wind"].values == approx(np.array([[0, 7], [10, 0]]))
    assert policy.decide(0, None, {"error": -2}).dispatch["shed"] == approx(6)


def test_a_policy_knows_its_limits(tmp_path):
    windy(fx.Random("error", lower=0)).train().save(tmp_path / "policy")
    fx.Policy.load(tmp_path / "policy", windy(fx.Random("error", lower=0)))
    with pytest.raises(fx.InputError, match="balance differs"):
        fx.Policy.load(tmp_path / "policy", windy(fx.Random("error", lower=0.5)))


@dataclass(frozen=True, kw_only=True)
class Tanks(fx.Unit):
    """Each member pays its own price for what it must deliver."""

    need: fx.Profile

    def build(self, stage):
        flow = stage.control("flow", lower=stage.at(self.need))
        stage.cost(cp.multiply([1, 2, 3], flow))


def tanks(values, need=None, members=("south", "east", "north")):
    unit = Tanks(need=need or fx.Random("need"), members=members)
    process = fx.Independent(need=values, probability=[0.25, 0.75])
    return fx.Model({"tanks": unit}, stages=2, uncertainty=process)


@pytest.mark.parametrize(
    ("values", "members"),
    [
        (fx.Each(pd.DataFrame(DEMANDS).T), ["south", "east", "north"]),
        (fx.Each([[30, 10], [5, 6], [1, 2]]), ["south", "east", "north"]),
        ({"south": [30, 10], "east": [5, 6], "north": [1, 2]}, 3),
        ({"7": [1, 2], "5": [30, 10], "6": [5, 6]}, [5, 6, 7]),
    ],
)
def test_each_member_gets_its_own_entry_of_a_vector(values, members):
    assert tanks(values, members=members).solve().objective == approx(2 * (15 + 11.5 + 5.25))


def test_a_vector_can_be_scaled_and_clipped_by_member():
    need = fx.Random("need", scale=[1, 2], offset=fx.Each([0, 1, 0]), upper=fx.Each([25, 99, 3]))
    first, second = 13.75 + 2 * 6.75 + 3 * 1.75, 21.25 + 2 * 12.5 + 3 * 2.75
    assert tanks(DEMANDS, need).solve().objective == approx(first + second)


def test_the_tenth_member_does_not_come_before_the_second():
    prices = np.arange(12.0)
    fleet = fx.Conventional(
        members=12, up_limit=1, down_limit=0, up_cost=fx.Random("fuel"), down_cost=0
    )
    model = fx.Model(
        {"plants": fleet},
        stages=1,
        balance=fx.Balance(demand=3, shed_cost=99, spill_cost=99),
        uncertainty=fx.Independent(fuel=fx.Each(prices[:, None])),
    )
    result = model.solve()
    assert result["plants.up"].values.ravel() == approx(1.0 * (prices < 3), abs=1e-7)
    assert result["outcome.fuel"].values.ravel() == approx(prices)


def test_a_vector_is_observed_by_label_or_by_position():
    policy = tanks(DEMANDS).train()
    by_label = {"east": 1, "south": 10, "north": 100}
    for seen in (by_label, pd.Series(by_label), [100, 10, 1]):
        assert policy.decide(0, None, {"need": seen}).dispatch["cost"] == approx(312)
    with pytest.raises(fx.InputError, match="each of 3 members"):
        policy.decide(0, None, {"need": [1, 2]})
    sampled = policy.simulate(4)
    assert sampled["outcome.need"].shape == (4, 2, 3)
    shuffled = sampled.isel(outcome_need_member=[2, 0, 1])
    for paths in (shuffled, {"need": sampled["outcome.need"].values}):
        assert policy.simulate(paths)["cost"].values == approx(sampled["cost"].values)
    scores = fx.backtest({"sddp": policy}, sampled, baselines=["perfect foresight"])
    assert scores["total_cost"].values[1] == approx(sampled["total_cost"].values)


def test_a_run_over_days_takes_a_simulations_outcomes():
    model = windy(fx.Random("error"))
    model = replace(
        model,
        balance=replace(model.balance, wind=fx.Random("wind", lower=0)),
        uncertainty=fx.Independent(wind=[-1, 2]),
    )
    days = model.train().simulate({"wind": [[-1, 2]]})  # which also has the balance's own `wind`
    assert fx.rolling_horizon(model, days)["outcome.wind"].values.tolist() == [[-1, 2]]


def lone_store():
    store = fx.Storage(capacity=fx.Random("need"), charge_limit=1, discharge_limit=1)
    balance = fx.Balance(shed_cost=1, spill_cost=1)
    return fx.Model(
        {"s": store}, stages=2, balance=balance, uncertainty=fx.Independent(need=DEMANDS)
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: windy(fx.Random("error", lower=[0, 2], upper=1)), "above upper in stage 1"),
        (lambda: fx.Random("error", lower=np.inf), "leave it out"),
        (lambda: fx.Random("error", upper=fx.Random("other")), "cannot be random too"),
        (lambda: tanks(DEMANDS, members=["south", "east", "west"]), "no value for 'west'"),
        (lambda: tanks(fx.Each([[1, 2], [3, 4]])), "has 2 members, but the unit has 3"),
        (lambda: tanks({}), "a list of outcomes for each member"),
        (lambda: tanks({"a": [1, 2], "b": [1]}), r"need\[b\]: has 1 outcomes"),
        (lone_store, r"give the unit members, or name one entry, such as 'need\[north\]'"),
    ],
)
def test_a_bad_random_profile_is_refused(build, message):
    with pytest.raises(fx.InputError, match=message):
        build()
