"""Using a policy whose horizon repeats."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from places import SAMPLES
from pytest import approx

import flexcvx as fx
from flexcvx.cli import main

CASE = """
stages = 3
step_hours = [4, 8, 12]
start = "2030-01-01"
discount = 0.98
{top}
[balance]
demand = 1.5
wind = {{ random = "wind" }}
shed_cost = 9
spill_cost = 0.1
[uncertainty]
kind = "markov"
values.wind = [0, 1, 2.5]
initial = [1, 0, 0]
transition = [[0.7, 0.3, 0], [0.2, 0.5, 0.3], [0, 0.4, 0.6]]
[units.gas]
kind = "conventional"
up_cost = [3, 1, 2]
down_cost = 0
up_limit = 1
down_limit = 0
[units.battery]
kind = "storage"
capacity = 20
charge_limit = 1
discharge_limit = 1
throughput_cost = 0.05
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cycle")
    (folder / "cycle.toml").write_text(CASE.format(top="cyclic = true"))
    arguments = ["solve", str(folder / "cycle.toml"), "--gap", "1e-6", "--json"]
    run = CliRunner().invoke(main, [*arguments, "--save", str(folder / "cycle.zip")])
    assert json.loads(run.stdout)["status"] == "converged"
    return folder


@pytest.fixture(scope="module")
def policy(folder):
    return fx.Policy.load(folder / "cycle.zip", fx.read_case(folder / "cycle.toml"))


def test_a_simulation_runs_on_with_its_chain_and_its_clock(policy):
    runs = policy.simulate(4000, stages=7, seed=1)
    assert pd.Timestamp(runs["time"].values[-1]) == pd.Timestamp("2030-01-03")
    before, after = (runs["wind"].sel(stage=stage).values for stage in (2, 3))
    assert [np.mean(after[before == 1] == w) for w in (0, 1, 2.5)] == approx(
        [0.2, 0.5, 0.3], abs=0.04
    )
    stored = 4 * (runs["battery.charge"] - runs["battery.discharge"]).sel(stage=3)
    assert runs["battery.energy"].diff("stage").sel(stage=3).values == approx(stored.values)


def test_the_mean_of_long_simulations_is_the_bound(policy):
    costs = policy.simulate(400, stages=500, keep="cost")["total_cost"]
    assert float(costs.mean()) == approx(policy.lower_bound, abs=3 * float(costs.std()) / 20)


@pytest.mark.parametrize("timing", [None, "before_horizon"])
def test_decisions_one_by_one_are_those_of_a_simulation(policy, timing):
    if timing:
        market = fx.DayAhead(price=2, up_premium=3, down_premium=1, buy_limit=1, timing=timing)
        units = {**policy.model.units, "market": market}
        policy = dataclasses.replace(policy.model, units=units).train(iterations=5)
    wind, state = [0, 0.9, 2.5, 2.2, 1, 0.1, 0, 1.2], None
    run = policy.simulate({"wind": wind}).isel(path=0)
    for stage, seen in enumerate(wind):
        decision = policy.decide(stage, state, {"wind": seen})
        state = decision.state
        assert decision.dispatch["cost"] == approx(float(run["cost"][stage]), abs=1e-6)
        assert state["battery.energy"] == approx(float(run["battery.energy"][stage]), abs=1e-6)


def test_the_learnt_value_ends_a_finite_model(policy, folder):
    top = 'terminal = { case = "cycle.toml", policy = "cycle.zip" }'
    (folder / "day.toml").write_text(CASE.format(top=top))
    day = fx.read_case(folder / "day.toml")
    results = day.solve()
    assert results.attrs["objective"] == approx(policy.lower_bound, rel=3e-6)
    assert day.train(gap=1e-6).lower_bound == approx(policy.lower_bound, rel=3e-6)
    relative = dataclasses.replace(day, terminal=policy.terminal_value(relative=True)).solve()
    assert np.ptp((results - relative)["total_cost"].values) < 1e-2
    assert 0 < relative.attrs["objective"] < policy.lower_bound / 4


def test_without_the_chain_the_learnt_value_is_its_mean(policy):
    battery = dataclasses.replace(policy.model.units["battery"], charge_limit=0, initial_energy=0)
    balance = fx.Balance(shed_cost=1e3, spill_cost=1e3)
    fields = {"stages": 1, "balance": balance, "terminal": policy.terminal_value()}
    values = [policy.value(3, {"battery.energy": 0, "outcome": state}) for state in range(3)]
    chain, cycle = np.array([[0.7, 0.3, 0], [0.2, 0.5, 0.3], [0, 0.4, 0.6]]), 0.98**3
    chances = sum(cycle**k * np.linalg.matrix_power(chain, 3 * k + 2)[0] for k in range(400))
    objective = fx.Model({"battery": battery}, **fields).solve().attrs["objective"]
    assert objective == approx((1 - cycle) * chances @ values, rel=1e-4)
    with pytest.raises(fx.InputError, match=r"was learnt for the state battery\.energy"):
        fx.Model({"store": battery}, **fields)


def test_training_goes_on_from_a_file_and_from_another_start(policy, folder):
    resumed = fx.Policy.load(folder / "cycle.zip", policy.model).train(gap=0, iterations=3)
    assert policy.lower_bound - 1e-6 <= resumed.lower_bound <= policy.upper_bound + 1e-6
    full = dataclasses.replace(policy.model, initial={"battery.energy": 20})
    for model, reused in ((full, "all"), (dataclasses.replace(full, discount=0.9), None)):
        warm, cold = model.train(gap=1e-4, warm_start=policy), model.train(gap=1e-4)
        assert warm.lower_bound <= cold.upper_bound + 1e-6
        assert cold.lower_bound <= warm.upper_bound + 1e-6
        assert (warm.warm_start.reused and warm.warm_start.reused[:3]) == reused
    once = dataclasses.replace(policy.model, cyclic=False)
    assert once.train(warm_start=policy).lower_bound <= once.solve().attrs["objective"] + 1e-5
    with pytest.raises(fx.InputError, match="only one of the two is cyclic"):
        fx.Policy.load(folder / "cycle.zip", once)


def test_a_fitted_chain_carries_over_midnight():
    stamps = pd.date_range("2030-01-01", periods=4 * 60, freq="6h")
    spells = pd.Series(np.repeat(np.arange(12) % 2, 20) * 2.0, stamps, name="wind")
    model = fx.Model(
        {},
        balance=fx.Balance(wind=fx.Random("wind"), shed_cost=1, spill_cost=1),
        uncertainty=fx.fit_markov(fx.whole_days(spells, step_hours=6), states=2),
        stages=4,
        step_hours=6,
        cyclic=True,
        discount=0.9,
    )
    wind = model.train(iterations=1).simulate(1000, stages=5)["wind"]
    assert float((wind.sel(stage=3) == wind.sel(stage=4)).mean()) > 0.7


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"discount": 1}, "discount: a horizon that repeats needs one below 1"),
        ({"discount": 1 - 1e-13}, "by at least 1e-9 a cycle"),
        ({"cyclic": "yes"}, "cyclic: expected true or false"),
        ({"terminal": lambda ends: 0}, "terminal: a horizon that repeats never ends"),
        (
            {"uncertainty": fx.Markov(wind=[1], initial=[1], transition=[[[1]], [[1]]])},
            "has 2 matrices for a cycle of 3 stages",
        ),
        (
            {
                "units": {
                    "m": fx.DayAhead(
                        price=1, up_premium=1, down_premium=1, buy_limit=1, timing="once"
                    )
                }
            },
            "is decided once",
        ),
    ],
)
def test_what_cannot_repeat_is_refused(policy, changes, message):
    with pytest.raises(fx.InputError, match=message):
        dataclasses.replace(policy.model, **changes)


def test_what_needs_an_end_is_refused(policy):
    for work in (policy.model.solve, policy.model.extensive_form, policy.evaluate):
        with pytest.raises(fx.InputError, match=r"cyclic: .* Train a policy"):
            work()
    with pytest.raises(fx.InputError, match="use 'sddp'"):
        policy.model.train(method="prices")
    with pytest.raises(fx.InputError, match="bids: need a model"):
        policy.bids(4, {"battery.energy": 0, "outcome": 0}, {"wind": 0}, prices=[1])
    with pytest.raises(fx.InputError, match="a cyclic model has no 'exact'"):
        policy.model.train(upper_bound="exact")
    once = dataclasses.replace(policy.model, cyclic=False).train()
    with pytest.raises(fx.InputError, match="only a cyclic one goes on"):
        once.simulate(stages=4)
    with pytest.raises(fx.InputError, match="train a cyclic model"):
        once.terminal_value()


def test_what_scores_each_cycle_alone_is_refused(policy, folder):
    model, days = policy.model, {"wind": np.ones((4, 3))}
    for work in (
        lambda: fx.backtest({"own": policy}, days),
        lambda: fx.compare(model, ["worst"]),
        lambda: fx.choose_radius(model, days, "l2", [0.1], fit=fx.fit_independent),
        lambda: fx.RollingHorizon(model),
    ):
        with pytest.raises(fx.InputError, match=r"model: is cyclic, .* terminal value"):
            work()
    hours = pd.date_range("2030-01-01", periods=6 * 24, freq="h", name="time")
    pd.DataFrame({"actual": hours.day % 3, "forecast": 0}, hours).to_csv(folder / "wind.csv")
    command = ["backtest", str(folder / "cycle.toml"), "--history", str(folder / "wind.csv")]
    command += ["--states", "2", "--iterations", "1"]
    assert "--same-day: would not" in CliRunner().invoke(main, [*command, "--same-day"]).stderr
    answer = json.loads(CliRunner().invoke(main, [*command, "--json"]).stdout)
    assert answer["states_carried"] == ["battery.energy"]


def test_a_run_over_days_decides_in_advance_before_each(policy):
    market = fx.DayAhead(price=2, up_premium=3, down_premium=1, buy_limit=1)
    units, process = {**policy.model.units, "market": market}, fx.Independent(wind=[0, 2.5])
    model = dataclasses.replace(policy.model, units=units, uncertainty=process)
    wind, options = np.array([[0, 2.5, 2.5], [0, 0, 2.5]]), {"iterations": 3, "upper_bound": "none"}
    days = fx.rolling_horizon(model, {"wind": wind}, retrain=False, train=options)
    run = model.train(**options).simulate({"wind": wind.ravel()})
    for name in ("battery.energy", "market.schedule"):
        assert days[name].values == approx(run[name].values, abs=1e-6)


def test_the_report_says_that_the_objective_is_of_all_cycles(policy, tmp_path):
    fx.write_results(tmp_path, policy.simulate(3, stages=5, keep="cost"), policy=policy)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "3 steps of 1 x 4 h, 1 x 8 h, 1 x 12 h, from" in page
    assert "repeats for ever" in page and "discounted cost of all its cycles" in page


def test_the_stored_sample_of_a_cyclic_policy_opens(policy):
    stored = fx.Policy.load(SAMPLES / "policy-2-cyclic.zip", policy.model)
    assert (stored.status, stored.upper_bound_kind) == ("converged", "deterministic")
    assert [stored.lower_bound, stored.value(0)] == approx([policy.lower_bound] * 2, rel=1e-4)
    day = dataclasses.replace(policy.model, cyclic=False, terminal=stored.terminal_value())
    assert day.solve().attrs["objective"] == approx(policy.lower_bound, rel=1e-4)


def test_a_need_that_does_not_return_is_warned_of(policy):
    load = fx.DeferrableLoad(power_limit=1, capacity=5, required=[0, 0, 5], curtail_cost=1)
    with pytest.warns(fx.FlexcvxWarning, match="required: counts once for all cycles"):
        dataclasses.replace(policy.model, units={"cars": load})
