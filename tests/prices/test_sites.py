"""Fleets behind a peak charge, or behind a balance that cannot give way."""

import numpy as np
import pytest
from pytest import approx

import flexcvx as fx
from flexcvx.model.policy import future_costs

pytestmark = pytest.mark.filterwarnings("ignore::flexcvx.FlexcvxWarning")


def site(members=6, stages=4, balance=None, **connection):
    stores = fx.Storage(
        capacity=fx.Each(np.linspace(4, 9, members)),
        charge_limit=2,
        discharge_limit=2,
        charge_efficiency=0.9,
        initial_energy=2,
    )
    tariff = np.resize([0.1, 0.5, 0.2, 0.6], stages)
    demand = fx.Random("sun", offset=10 * members / 6, scale=-members / 6)
    return fx.Model(
        {"grid": fx.Connection(import_price=tariff, **connection), "stores": stores},
        balance=fx.Balance(demand=demand, **balance or {"shed_cost": 3, "spill_cost": 0.1}),
        uncertainty=fx.Independent(sun=[0, 4, 10]),
        stages=stages,
        step_hours=np.resize([0.5, 1, 1, 2], stages),
    )


@pytest.mark.parametrize(
    ("risk", "connection"),
    [
        ("expectation", {}),
        ("l2:radius=0.2", {"initial_peak": 3, "import_limit": 40}),
        ("expectation", {"import_limit": 6}),
    ],
)
def test_a_peak_charge_sets_prices_and_the_bounds_hold(risk, connection, tmp_path):
    model = site(peak_price=0.3, **connection)
    policy, optimum = model.train(risk, method="prices", iterations=6), model.solve(risk).objective
    assert len(future_costs(policy).split.ratchets) == 1
    assert 0.93 * optimum < policy.lower_bound <= optimum <= policy.upper_bound < 1.03 * optimum
    tree = policy.evaluate()
    highest = np.maximum.accumulate(tree["grid.bought"].values, axis=1)
    highest = np.maximum(highest, connection.get("initial_peak", 0))
    assert tree["grid.peak"].values == approx(highest, abs=1e-6)
    policy.save(tmp_path / "policy")
    loaded = fx.Policy.load(tmp_path / "policy", model)
    assert loaded.value(0) == approx(policy.lower_bound, rel=1e-6)
    assert loaded.evaluate().objective == approx(policy.upper_bound)


def test_a_peak_is_spread_evenly_over_a_flat_tariff():
    # Ten cars need 40 in four hours, so the least peak is 10.
    cars = fx.DeferrableLoad(
        members=10, power_limit=4, capacity=4, required=[0, 0, 0, 4], curtail_cost=9
    )
    units = {"grid": fx.Connection(import_price=0.2, peak_price=1), "cars": cars}
    model = fx.Model(units, balance=fx.Balance(shed_cost=20, spill_cost=0), stages=4)
    policy = model.train(method="prices", iterations=4)
    assert 17.5 < policy.lower_bound <= 18 + 1e-6
    assert policy.upper_bound == approx(18, rel=0.02)


def test_a_dead_end_of_the_members_together_calls_for_sddp(monkeypatch):
    model = site(balance={"shed_limit": 0, "spill_limit": 0}, import_limit=8, export_limit=1)
    with pytest.raises(fx.SolveError, match="let the balance give way"):
        model.train(method="prices")
    monkeypatch.setattr("flexcvx.model.methods.suits_prices", lambda problem, gap: True)
    policy = model.train()
    assert (policy.method, policy.lower_bound) == ("sddp", approx(model.solve().objective, 1e-3))
