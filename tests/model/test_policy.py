"""Simulating, deciding, saving and resuming."""

import dataclasses
import json
import zipfile
from functools import cache

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from places import SAMPLES
from portfolios import Electrolyser, balance, case, plant, unit, windy
from pytest import approx

import flexcvx as fx

pytestmark = pytest.mark.filterwarnings("ignore:.*both above zero")


@cache
def trained(name, risk="expectation"):
    return case(name).train(risk, gap=1e-6)


def test_the_simulated_mean_meets_the_optimum():
    costs = trained("mixed-markov").simulate(4000, seed=1, keep="cost").total_cost
    assert abs(costs.mean() - 4.7069947) < 3 * costs.std() / np.sqrt(4000)


def test_keep_records_only_what_is_named():
    names = set(trained("three-stage").simulate(2, keep=["cars.e*y", "price"]).data_vars)
    assert names == {"cars.energy", "price", "cost", "total_cost", "probability"}
    with pytest.raises(fx.InputError, match="fewer variables with keep"):
        trained("three-stage").simulate(10**9)


def test_own_paths_may_hold_values_never_trained_on():
    policy = windy({"gas": plant(up_limit=3)}, stages=2).train()
    result = policy.simulate({"wind": [[1.25, -2], [2.5, 2]]})
    assert result.total_cost.values == approx([0.75 + 3 + 10, 0.05])
    with pytest.raises(fx.InputError, match=r"paths\.wind: has the shape \(1, 3\)"):
        policy.simulate({"wind": [1, 2, 3]})


def test_a_markov_policy_acts_on_the_nearest_state():
    battery = fx.Storage(capacity=1, charge_limit=1, discharge_limit=1, throughput_cost=0.1)
    model = fx.Model(
        {"grid": plant(up_cost=fx.Random("price")), "battery": battery},
        balance=balance(demand=1),
        uncertainty=fx.Markov(price=[[1, 2], [0, 9]], initial=[0.5, 0.5], transition=np.eye(2)),
        stages=2,
    )
    result = model.train().simulate({"price": [[1.4, 3], [1.6, 3]]})
    assert result["battery.charge"].values[:, 0] == approx([0, 1])
    assert result.total_cost.values == approx([1.4 + 3, 3.2 + 0.2])


def test_a_constant_quantity_does_not_sway_the_nearest_state():
    chain = fx.Markov(d=[0, 2, 5], fee=[0.1] * 3, initial=[0.2, 0.3, 0.5], transition=np.eye(3))
    model = fx.Model({}, balance=balance(demand=fx.Random("d")), uncertainty=chain, stages=2)
    assert model.train().decide(0, observed={"d": 5, "fee": 0.11}).state["outcome"] == 2


def test_outcomes_that_look_alike_are_pointed_out():
    tree = fx.Tree(d=[0, 0, 0, 5], parent=[-1, -1, 0, 1], probability=[0.4, 0.6, 1, 1])
    model = fx.Model({}, balance=balance(demand=fx.Random("d")), uncertainty=tree, stages=2)
    with pytest.warns(fx.FlexcvxWarning, match="tells them apart"):
        assert model.train().decide(0, observed={"d": 0}).state["outcome"] == 1


def test_a_path_with_time_stamps_runs_in_time_order():
    stamps = pd.date_range("2030-01-01", periods=3, freq="h")
    result = trained("three-stage").simulate({"wind": pd.Series([1.0, 2, 3], stamps)[::-1]})
    assert result.wind.values[0] == approx([1, 2, 3])


@pytest.mark.parametrize("name", ["mixed-markov", "quarter-hour-tree", "dead-end"])
def test_a_control_loop_repeats_the_simulation(name):
    policy = trained(name, "l2:radius=0.2")
    path, state = policy.simulate(1, seed=4).isel(path=0), None
    for stage in range(policy.model.stages):
        row = path.isel(stage=stage)
        observed = {name: float(row[f"outcome.{name}"]) for name in policy.model.uncertainty.names}
        decision = policy.decide(stage, state, observed)
        state = json.loads(json.dumps(decision.state))
        assert decision.dispatch["cost"] == approx(float(row.cost), abs=5e-3)
        for key in policy.model.states:
            assert state[key] == approx(float(row[key]), abs=5e-3)


@pytest.mark.parametrize("hours", [1, 0.25])
def test_prices_and_marginal_values_match_finite_differences(hours):
    units = {
        "grid": plant(up_cost=[30, 50, 20], up_limit=4e3),
        "h2": Electrolyser(rating=5e3, offtake=9e2),
    }
    model = fx.Model(
        units,
        balance=fx.Balance(shed_cost=900, spill_cost=5, wind=fx.Random("wind")),
        uncertainty=fx.Independent(wind=[-1e3, 1.5e3]),
        stages=3,
        step_hours=hours,
    )
    policy, step = model.train("l2:radius=0.2", gap=1e-7), 2.0

    def decided(wind, tank):
        return policy.decide(0, {"h2.tank": tank}, {"wind": wind}).dispatch

    def cost(wind, tank):
        return decided(wind, tank)["cost_to_go"]

    for wind in (-1e3, 1.1e3):
        dispatch = decided(wind, 3)
        by_demand = (cost(wind - step, 3) - cost(wind + step, 3)) / (2 * step * hours)
        by_state = (cost(wind, 3 - step) - cost(wind, 3 + step)) / (2 * step)
        assert dispatch["price"] == approx(by_demand, rel=5e-3)
        assert dispatch["h2.tank.marginal_value"] == approx(by_state, rel=5e-3)


def test_the_value_function():
    policy = trained("dead-end")
    assert policy.value(0) == approx(13.608474)
    # One more unit is needed: 0.7 from the plant when calm, and 2 - 0.1 saved on a spill of 4.
    assert policy.value(4, {"load.power": 1, "load.energy": 8}) == approx(0.4 * 0.6 + 0.6 * 6.2)
    assert policy.value(4, {"load.power": 4, "load.energy": 9}) == np.inf
    with pytest.raises(fx.InputError, match=r"no value for the state 'load\.energy'"):
        policy.value(1, {"load.power": 0})


def test_built_in_units_never_walk_into_a_dead_end():
    load = dataclasses.replace(case("dead-end").units["load"], required=[0] * 9 + [19], capacity=20)
    units = {
        "grid": plant(down_limit=0),
        "load": dataclasses.replace(load, ramp_up=1, ramp_down=0.5),
    }
    raw = windy(units, stages=10, wind=[0, 6], demand=1).train(iterations=1, upper_bound="none")
    winds = np.random.default_rng(0).uniform(-3, 12, (200, 10))
    with pytest.warns(fx.FlexcvxWarning, match="dead end .*units.load"):
        result = raw.simulate({"wind": winds})
    assert float(result["load.energy"][:, -1].min()) >= 19 - 1e-6
    assert float(result["load.power"].diff("stage").min()) >= -0.5 - 1e-6
    for path in winds[:4]:
        state = None
        for stage, wind in enumerate(path):
            state = raw.decide(stage, state, {"wind": wind}).state
        assert 19 - 1e-6 <= state["load.energy"] <= 20


def test_a_live_decision_allows_for_the_worst_run_of_a_random_limit():
    cars = fx.DeferrableLoad(
        power_limit=fx.Random("plugs"),
        capacity=20,
        required=[0] * 7 + [10],
        curtail_cost=1,
        curtail_limit=0,
    )
    model = fx.Model(
        {"grid": plant(up_cost=np.arange(8, 0, -1)), "cars": cars},
        balance=balance(shed_cost=99),
        uncertainty=fx.Independent(plugs=[[5, 5]] + [[5, 1]] * 7, probability=[0.99, 0.01]),
        stages=8,
    )
    raw = model.train(iterations=1, upper_bound="none")
    assert raw.decide(0, observed={"plugs": 5}).dispatch["cars.power"] == approx(10 - 7)


def test_a_dead_end_on_unseen_values_is_named():
    policy = windy({"h2": Electrolyser(rating=5, offtake=fx.Random("wind"))}, wind=[1, 2]).train()
    with pytest.raises(
        fx.InfeasibleError, match=r"stage 1.*observed values \(wind = 99\).*units\.h2"
    ):
        policy.simulate({"wind": [1, 99, 1]})


def test_a_state_a_hair_outside_its_bounds_does_no_harm():
    state = {"load.power": 0.0, "load.energy": 9 + 1e-7}
    assert trained("dead-end").decide(4, state, {"wind": 0}).state["load.energy"] == 9


@pytest.mark.parametrize("name", ["mixed-markov", "dead-end", "quarter-hour-tree"])
def test_a_saved_policy_is_the_same_policy(name, tmp_path):
    policy = trained(name, "l2:radius=0.2")
    policy.save(tmp_path / "policy")
    loaded = fx.Policy.load(tmp_path / "policy", dataclasses.replace(case(name)))
    assert repr(loaded) == repr(policy)
    xr.testing.assert_allclose(loaded.simulate(30), policy.simulate(30), atol=1e-9)
    assert [path.name for path in tmp_path.iterdir()] == ["policy"]


def test_the_first_policy_format_still_opens():
    policy = fx.Policy.load(SAMPLES / "policy-1.zip", case("dead-end"))
    assert policy.risk == fx.L2(radius=0.2)
    assert policy.lower_bound == approx(16.765791)
    assert policy.evaluate().objective == approx(16.765791)
    ahead = fx.Policy.load(SAMPLES / "policy-1-ahead.zip", case("day-ahead"))
    assert ahead.evaluate().objective == approx(ahead.upper_bound)
    mixed = fx.Policy.load(SAMPLES / "policy-1-mixed.zip", case("mixed-markov"))
    assert mixed.evaluate().objective == approx(4.7069947, rel=1e-3)


def test_the_second_policy_format_opens():
    policy = fx.Policy.load(SAMPLES / "policy-2.zip", case("dead-end"))
    assert (policy.status, policy.risk) == ("converged", fx.L2(radius=0.2))
    assert policy.evaluate().objective == approx(16.765791)


def test_a_policy_is_refused_against_a_model_that_reads_another_quantity(tmp_path):
    def model(farm):
        return fx.Model(
            {"gas": plant(up_cost=fx.Random("price"))},
            balance=balance(demand=4, wind=fx.Random(farm)),
            uncertainty=fx.Markov(
                north=[0, 4], south=[4, 0], price=[5, 1], initial=[0.5, 0.5], transition=np.eye(2)
            ),
            stages=2,
        )

    model("north").train(checkpoint=tmp_path / "policy")
    with pytest.raises(fx.InputError, match="another model: balance differs"):
        fx.Policy.load(tmp_path / "policy", model("south"))
    battery = {"b": fx.Storage(capacity=1, charge_limit=1, discharge_limit=1)}
    windy(battery).train(checkpoint=tmp_path / "policy")
    with pytest.raises(fx.InputError, match="the initial state differs"):
        fx.Policy.load(tmp_path / "policy", windy(battery, initial={"b.energy": 1e-9}))


def test_training_resumes(tmp_path):
    early = case("in-sample").train("kl:radius=0.2", iterations=2, checkpoint=tmp_path / "policy")
    resumed = fx.Policy.load(tmp_path / "policy", case("in-sample")).train(gap=1e-5)
    assert resumed.lower_bound == approx(2.4605919, rel=1e-5)
    assert resumed.history.lower_bound[1] == early.lower_bound


def changed(name, **fields):
    model = case("mixed-markov")
    return {"units": {**model.units, name: dataclasses.replace(model.units[name], **fields)}}


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        (lambda: changed("battery", capacity=4.001), "units.battery differs"),
        (lambda: changed("cars", required=[0, 0, 1, 5]), "units.cars differs in stage 2"),
        (lambda: changed("cars", ramp_up=2.5), "units.cars differs"),
        (lambda: changed("cars", ramp_up=1, ramp_down=3), "units.cars differs"),
        (lambda: changed("house", discomfort=cp.square), "units.house differs"),
        (lambda: changed("house", ambient=fx.Random("wind")), "units.house differs"),
        (lambda: changed("battery", initial_energy=2), "the initial state differs"),
        (lambda: {"units": {"market": plant()}}, "units differ .*units.battery"),
        (lambda: {"step_hours": 0.5}, "step_hours was 1.0"),
        (lambda: {"balance": balance(demand=2)}, "balance differs"),
        (
            lambda: {"uncertainty": fx.Independent(case("mixed-markov").uncertainty.values)},
            "uncertainty",
        ),
    ],
)
def test_a_policy_is_refused_against_another_model(changes, reason):
    other = dataclasses.replace(case("mixed-markov"), **changes())
    with pytest.raises(fx.InputError, match=f"another model: .*{reason}"):
        fx.Policy.load(SAMPLES / "policy-1-mixed.zip", other)


def test_differences_that_are_easy_to_miss_are_refused(tmp_path):
    def model(ramps=(1, 3), rating=3, bound=1, exponent=1):
        def build(stage):
            helper = cp.Variable(bounds=[0, bound])
            cap = cp.minimum(stage.at(fx.Random("wind")), rating)
            stage.inject(helper + stage.control("x", lower=0, upper=cap))

        cars = dataclasses.replace(
            case("three-stage").units["cars"], ramp_up=ramps[0], ramp_down=ramps[1]
        )
        risk = fx.Wasserstein(radius=0.5, distance=lambda a, b: abs(a - b).sum() ** exponent)
        return windy({"cars": cars, "own": unit(build)}, risk=risk)

    model().train(iterations=1, checkpoint=tmp_path / "policy")
    assert fx.Policy.load(tmp_path / "policy", model()).iterations == 1
    for change in ({"ramps": (3, 1)}, {"rating": 8}, {"bound": 5}, {"exponent": 2}):
        with pytest.raises(fx.InputError, match="was trained"):
            fx.Policy.load(tmp_path / "policy", model(**change))


def test_damage_never_changes_a_policy_silently(tmp_path):
    whole, target = (SAMPLES / "policy-1.zip").read_bytes(), tmp_path / "policy"
    expected = fx.Policy.load(SAMPLES / "policy-1.zip", case("dead-end")).value(0)
    copies = [b"", b"not a policy", whole[: len(whole) // 2]]
    copies += [
        whole[:i] + bytes([whole[i] ^ 16]) + whole[i + 1 :] for i in range(0, len(whole), 97)
    ]
    refused = 0
    for content in copies:
        target.write_bytes(content)
        try:
            assert fx.Policy.load(target, case("dead-end")).value(0) == expected
        except fx.InputError as error:
            refused += "damaged" in str(error)
    assert refused > len(copies) / 2


def test_a_newer_format_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "policy", "w") as archive:
        archive.writestr("header.json", json.dumps({"format": "flexcvx policy", "version": 3}))
    with pytest.raises(fx.InputError, match="upgrade flexcvx"):
        fx.Policy.load(tmp_path / "policy", case("dead-end"))


def test_a_policy_keeps_its_measure(tmp_path):
    class Pessimist(fx.RiskMeasure):
        def weights(self, costs, nominal, outcomes):
            return np.eye(costs.shape[1])[costs.argmax(axis=1)]

    model = case("three-stage")
    model.train(Pessimist(), checkpoint=tmp_path / "policy")
    assert fx.Policy.load(tmp_path / "policy", model, risk=Pessimist()).lower_bound == approx(7.05)
    for risk, message in ((None, "your own measure"), ("expectation", "hold for that alone")):
        with pytest.raises(fx.InputError, match=message):
            fx.Policy.load(tmp_path / "policy", model, risk=risk)


def test_names_stay_text_in_a_notebook():
    model = windy({"<b>x": unit(lambda stage: None)})
    assert "&lt;b&gt;x" in model._repr_html_()
    assert "lower bound" in model.train()._repr_html_()
