"""A policy trained by prices is a policy like any other, and its members can bid."""

import json
from functools import cache

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from member_kinds import small_model
from places import SAMPLES, SCENARIOS
from portfolios import balance, case, plant, windy
from pytest import approx
from stand_in_cluster import StandInCluster

import flexcvx as fx
from flexcvx.cli import main
from flexcvx.prices import split

pytestmark = pytest.mark.filterwarnings("ignore::flexcvx.FlexcvxWarning")
MIXES = {
    "plain": (1, ["battery", "house", "car"], False),
    "planned": (0, ["battery", "day_ahead"], False),
    "general": (1, ["battery", "cascade"], True),
}


@cache
def trained(name):
    seed, kinds, grid = MIXES[name]
    return small_model(seed, kinds, grid=grid, risk="expectation").train(
        method="prices", iterations=3
    )


def town(members=40, stages=8):
    rng = np.random.default_rng(0)
    fleet = fx.Storage(
        capacity=fx.Each(rng.uniform(1, 3, members)),
        charge_limit=1,
        discharge_limit=1,
        charge_efficiency=fx.Each(rng.uniform(0.8, 1, members)),
    )
    gas = plant(up_cost=np.resize([1, 3], stages), up_limit=members)
    return windy({"gas": gas, "b": fleet}, wind=[0, members], demand=0.7 * members, stages=stages)


@pytest.mark.parametrize("name", MIXES)
def test_deciding_live_repeats_a_simulation(name):
    policy, winds = trained(name), [0.3, 2.5, 4]
    run, state = policy.simulate({"wind": winds}), policy.initial_state
    for stage, wind in enumerate(winds):
        decision = policy.decide(stage, state, {"wind": wind})
        for key in ("battery.energy", "cost", "price"):
            assert decision.dispatch[key] == approx(run[key].values[0, stage], abs=1e-6)
        state = decision.state
    assert "certificate" not in run.attrs.get("warnings", "")


@pytest.mark.parametrize("name", MIXES)
def test_a_saved_policy_is_the_same_policy_and_trains_on(name, tmp_path):
    policy = trained(name)
    policy.save(tmp_path / "policy")
    loaded = fx.Policy.load(tmp_path / "policy", policy.model)
    assert repr(loaded) == repr(policy)
    xr.testing.assert_allclose(loaded.simulate(20), policy.simulate(20), atol=1e-6)
    assert loaded.train(iterations=1).lower_bound >= policy.lower_bound
    assert (loaded.method, loaded.iterations) == ("prices", policy.iterations + 1)


def test_the_sample_file_opens():
    model = case("mixed-markov")
    policy = fx.Policy.load(SAMPLES / "policy-2-prices.zip", model)
    assert policy.method == "prices"
    assert policy.lower_bound <= model.solve().objective <= policy.upper_bound
    assert policy.evaluate().objective == approx(policy.upper_bound, rel=1e-3)


def test_the_same_seed_gives_the_same_paths_as_under_sddp():
    policy = trained("plain")
    paths = [
        p.simulate(50, seed=2)["outcome.wind"] for p in (policy, policy.model.train(iterations=1))
    ]
    xr.testing.assert_equal(*paths)


def test_the_price_and_the_marginal_values_by_hand():
    battery = fx.Storage(capacity=4, charge_limit=3, discharge_limit=3, charge_efficiency=0.8)
    units = {"gas": plant(up_cost=[1, 5]), "b": battery}
    policy = fx.Model(units, balance=balance(demand=[1, 9]), stages=2, step_hours=0.5).train(
        method="prices"
    )
    first = policy.decide(0).dispatch
    assert (first["price"], first["b.charge"]) == approx((1, 3))
    assert first["b.energy.marginal_value"] == approx(5, rel=1e-3)
    assert first["cost_to_go"] == approx(0.5 * 4 + 5 * (4.5 - 1.2), rel=1e-3)
    # It charges while a unit costs less than the 0.8 * 5 that it will save.
    bids = policy.bids(0, prices=[0, 3.9, 4.1])
    assert bids["b"].values == approx([-3, -3, 0])


@pytest.mark.parametrize("name", ["plain", "general"])
def test_bids_rise_with_the_price_and_enclose_the_decision(name):
    policy = trained(name)
    decision = policy.decide(0, observed={"wind": 2})
    price = np.ravel(decision.price)[-1]
    bids = policy.bids(0, observed={"wind": 2}, prices=[-5, price - 0.1, price + 0.1, 50])
    assert bids["battery"].dims == ("price", "battery_member")
    assert set(bids) == set(MIXES[name][1])
    for unit_name, bid in bids.items():
        total = bid.values.reshape(4, -1).sum(axis=1)
        assert np.all(np.diff(total) >= -1e-7)
        assert total[1] - 1e-6 <= decision.dispatch[f"{unit_name}.injection"] <= total[2] + 1e-6


def test_a_measured_state_that_training_never_reached():
    policy = trained("plain")
    state = policy.decide(0, observed={"wind": 2}).state | {"house.temperature": 5}
    del state["memory"]
    assert policy.decide(1, state, {"wind": 2}).dispatch["house.heat"] == approx(2)
    rest = policy.value(1, state)
    assert rest > policy.value(1, state | {"house.temperature": 21}) + 10
    with pytest.warns(fx.FlexcvxWarning, match=r"units\.car: upper bound of energy"):
        policy.decide(2, state | {"car.energy": 3.2, "car.power": 2}, {"wind": 2})


def test_the_method_follows_the_model_unless_it_is_told():
    options = {"iterations": 1, "upper_bound": "none"}
    assert town().train(**options).method == "prices"
    assert town().train(method="sddp", **options).method == "sddp"
    assert town(members=3).train(**options).method == "sddp"
    assert town(stages=3).train(**options).method == "sddp"


def test_the_command_says_which_method_it_chose(tmp_path):
    words = [
        "solve",
        str(SCENARIOS / "fleet-day.toml"),
        "--iterations",
        "1",
        "--upper-bound",
        "none",
    ]
    answer = json.loads(CliRunner().invoke(main, [*words, "--json"]).stdout)
    assert (answer["method"], answer["status"]) == ("prices", "iteration_limit")
    words = ["solve", str(SCENARIOS / "three-stage.toml"), "--method", "prices", "--gap", "0.1"]
    assert "price decomposition" in CliRunner().invoke(main, words).stdout


def test_a_wide_gap_is_said_plainly():
    with pytest.warns(fx.FlexcvxWarning, match="the gap is wide: .* the bound ignores ramps"):
        policy = small_model(6, ["battery", "car"], grid=False).train(method="prices")
    assert "may cost" in repr(policy)


def test_workers_change_nothing():
    model, options = town(), {"iterations": 2, "upper_bound": "none"}
    alone, *others = (model.train(workers=w, **options) for w in (None, 2, StandInCluster()))
    for other in others:
        assert other.lower_bound == alone.lower_bound
        xr.testing.assert_identical(other.simulate(10), alone.simulate(10))


def test_a_sample_of_the_members_finds_the_prices_for_all():
    model = town(members=150, stages=3)
    policy, optimum = model.train(iterations=4, method="prices"), model.solve().objective
    assert 0.985 * optimum <= policy.lower_bound <= optimum <= policy.upper_bound + 1e-6
    assert policy.upper_bound <= 1.015 * optimum


def test_a_backtest_takes_it():
    scores = fx.backtest(
        {"ours": trained("plain")},
        {"wind": [[0, 2, 5], [4, 1, 1]]},
        baselines=["perfect foresight"],
    )
    ours, best = scores["total_cost"].transpose("policy", ...).values
    assert np.all(ours >= best - 1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: town().train(method="price"), "did you mean 'prices'"),
        (lambda: town().train(method="prices", upper_bound="deterministic"), "needs method='sddp'"),
        (lambda: town(3, 2).train().bids(0, observed={"wind": 0}, prices=[1]), "method='prices'"),
        (lambda: trained("plain").bids(0, observed={"wind": 0}, prices=[]), "prices: give a list"),
        (
            lambda: trained("plain").value(0, trained("plain").initial_state | {"memory": 9}),
            "memory",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(fx.InputError, match=message):
        call()


def test_a_fleet_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(split, "MAX_MEMBER_STAGES", 100)
    with pytest.raises(fx.InputError, match="320 member-stages"):
        town().train()
