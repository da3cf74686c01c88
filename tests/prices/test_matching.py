"""Which future costs a fleet goes by, between the situations that training met."""

import numpy as np
import pytest
from portfolios import balance, plant
from pytest import approx

import flexcvx as fx
from flexcvx.prices.matching import _trend, between


def test_an_observation_lies_towards_the_neighbour_on_its_side():
    outcomes = np.array([[0.0], [1.0], [5.0], [9.0]])
    observed = np.array([[1.0], [2.0], [0.75], [-3.0], [12.0]])
    other, share = between(outcomes, np.array([1, 1, 1, 0, 3]), observed)
    assert other.tolist() == [1, 2, 0, 0, 3]
    assert share == approx([0, 0.25, 0.25, 0, 0])


def test_the_trend_keeps_a_line_and_drops_its_jumps():
    levels = np.linspace(-2.5, 2.5, 61)
    jumps = np.resize([8, -8], 61)
    assert _trend(levels, 100 - 10 * levels + jumps) == approx(100 - 10 * levels, abs=1.5)


@pytest.mark.parametrize(("price", "charged"), [(1.0, 0), (1.7, 0), (2.3, 1), (9.0, 1)])
def test_a_price_between_two_states_is_expected_to_stay_between_them(price, charged):
    # The chain never moves. Energy costs 2 now and the chain's price next, so storing pays above 2.
    chain = fx.Markov(price=[1, 9], initial=[0.5, 0.5], transition=np.eye(2))
    gas = plant(up_cost=fx.Random("price", scale=[0, 1], offset=[2, 0]), up_limit=9)
    store = fx.Storage(capacity=1, charge_limit=1, discharge_limit=1)
    model = fx.Model(
        {"gas": gas, "store": store}, balance=balance(demand=2), uncertainty=chain, stages=2
    )
    policy = model.train(method="prices", iterations=2)
    decision = policy.decide(0, observed={"price": price})
    assert decision.dispatch["store.energy"] == approx(charged, abs=1e-6)
