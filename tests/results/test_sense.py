"""A model that maximises, against a hand calculation and against its twin that minimises."""

import dataclasses
import json
import pickle
from functools import cache

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from pytest import approx

import flexcvx as fx
from flexcvx.cli import main
from flexcvx.results.sense import in_costs

pytestmark = pytest.mark.filterwarnings("ignore::flexcvx.FlexcvxWarning")

# It holds back 1 of the first stage's wind, and so earns 2 w0 + 4 w1 + 2.
CASE = """
sense = "max"
stages = 2
[balance]
wind = { random = "cost" }
shed_cost = 50
spill_cost = 1
[uncertainty]
kind = "independent"
values.cost = [1, 3]
[units.grid]
kind = "connection"
import_price = 9
export_price = [2, 4]
export_limit = 10
[units.battery]
kind = "storage"
capacity = 1
charge_limit = 1
discharge_limit = 1
"""
PROFITS = np.array([8, 16, 12, 20])


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    (path := tmp_path_factory.mktemp("sense") / "case.toml").write_text(CASE)
    return path


@pytest.fixture(scope="module")
def model(case):
    return fx.read_case(case)


@cache
def twin(model):
    return dataclasses.replace(model, sense="min")


def test_results_are_profits_under_their_own_names(model, tmp_path):
    results, costs = model.solve(), twin(model).solve()
    assert (results.sense, results.objective) == ("max", approx(14))
    assert results.total_profit.values == approx(PROFITS)
    assert results["grid.profit"].values[0] == approx([0, 8], abs=1e-6)
    assert results.profit_to_go.values[0] == approx([12, 8])
    assert [name for name in results if "cost" in name] == ["outcome.cost"]
    assert results["outcome.cost"].values[1].tolist() == [1, 3]
    xr.testing.assert_identical(results.price, costs.price)
    xr.testing.assert_identical(in_costs(results), costs)
    assert {"grid.profit", "profit"} < set(kept := model.solve(keep="*.profit")) - {"price"}
    assert "price" not in kept
    fx.save_results(results, tmp_path / "results.nc")
    xr.testing.assert_identical(fx.load_results(tmp_path / "results.nc"), results)


@pytest.mark.parametrize(
    ("risk", "profit"),
    [
        ("worst", 8),
        ("ecvar:tail=0.5,tail_weight=0.5", 11),
        ("entropic:gamma=0.3", -np.log(np.exp(-0.3 * PROFITS).mean()) / 0.3),
    ],
)
def test_aversion_guards_against_low_profit(model, risk, profit):
    policy, problem = model.train(risk), model.extensive_form(risk).problem
    assert isinstance(problem.objective, cp.Maximize)
    found = model.solve(risk).objective, problem.solve(cp.CLARABEL), policy.evaluate().objective
    assert [*found, policy.lower_bound, policy.upper_bound] == approx([profit] * 5)


def test_the_bounds_change_sides(model, tmp_path):
    seen = []
    policy = model.train(upper_bound="none", progress=seen.append)
    for state in (policy, seen[-1], pickle.loads(pickle.dumps(seen[-1]))):
        assert (state.lower_bound, state.upper_bound, state.gap) == (None, approx(14), None)
        assert (state.lower_bound_kind, state.upper_bound_kind) == ("none", "deterministic")
    assert (
        policy.history.upper_bound[-1] == approx(14) and policy.history.lower_bound.isnull().all()
    )
    assert "upper bound  14" in repr(policy) and "lower bound  none" in repr(policy)
    assert policy.value(0) == approx(14) and policy.value(1, {"battery.energy": 1}) == approx(12)
    assert policy.decide(0, observed={"cost": 3}).dispatch["grid.profit"] == approx(4)
    assert policy.simulate({"cost": [[3, 1]]}).total_profit.values == approx([12])

    policy.save(tmp_path / "policy")
    assert fx.Policy.load(tmp_path / "policy", model).upper_bound == approx(14)
    assert fx.Policy.load(tmp_path / "policy", twin(model)).lower_bound == approx(-14)


def test_an_open_gap_and_its_interval_are_mirrored(model):
    prices = fx.Random("cost", scale=-1, offset=[4, 5, 4, 6, 7, 5])
    grid = fx.Connection(import_price=9, export_price=prices, export_limit=2)
    battery = fx.Storage(capacity=5, charge_limit=2, discharge_limit=2)
    longer = dataclasses.replace(model, stages=6, units={"grid": grid, "battery": battery})
    seen, options = [], {"upper_bound": "statistical", "iterations": 1, "gap": 1e-9}
    profit, cost = longer.train(**options, progress=seen.append), twin(longer).train(**options)
    assert profit.lower_bound == -cost.upper_bound < profit.upper_bound == -cost.lower_bound
    assert profit.confidence_interval == tuple(-end for end in cost.confidence_interval[::-1])
    assert profit.gap == cost.gap == seen[-1].gap > 0
    assert seen[-1].lower_bound_kind == profit.history.lower_bound_kind == "statistical"


def test_a_unit_states_revenue_in_either_sense():
    def shop(stage):
        sold = stage.control("sold", lower=0)
        stage.revenue(4 * cp.sqrt(sold), name="sales")
        stage.revenue(1)
        stage.cost(sold, name="stock")

    for sense, sign in (("max", 1), ("min", -1)):
        found = fx.Model({"shop": shop}, stages=1, step_hours=2, sense=sense).solve()
        assert found.objective == approx(sign * 10)
        assert [found["shop.sales"].item(), found["shop.stock"].item()] == approx([16, 8], rel=1e-3)


@pytest.mark.parametrize(
    ("build", "sense", "message"),
    [
        (lambda stage: stage.control("x"), "maximise", "sense: .*'max'"),
        (lambda stage: stage.control("x"), ["max"], "sense: "),
        (lambda stage: stage.control("profit"), "max", "units.own: the name 'profit' is taken"),
        (lambda stage: stage.revenue(stage.control("x") ** 2), "max", "must be concave"),
        (lambda stage: (stage.cost(1, name="a"), stage.revenue(1, name="a")), "min", "is taken"),
        (lambda stage: (stage.revenue(1, name="a"), stage.cost(1, name="a")), "min", "is taken"),
    ],
)
def test_refusals(build, sense, message):
    with pytest.raises(fx.InputError, match=message):
        fx.Model({"own": build}, stages=1, sense=sense)


def test_a_backtest_scores_profit(model):
    paths = {"cost": np.random.default_rng(0).choice([1, 3], (12, 2))}
    profits = paths["cost"] @ [2, 4] + 2
    scores, costs = (
        fx.backtest({"own": own.train()}, paths, keep="grid.*", tail=0.25)
        for own in (model, twin(model))
    )
    own = scores.sel(policy="own")
    assert own.total_profit.values == approx(profits)
    assert own.estimate.sel(metric=["mean_profit", "cvar_profit", "min_profit"]).values == approx(
        [profits.mean(), np.sort(profits)[:3].mean(), profits.min()]
    )
    assert own.lower[0] < own.estimate[0] < own.upper[0]
    assert scores.difference.sel(policy="myopic", metric="mean_profit") == approx(-2)
    assert (own.lower_bound_kind, own.upper_bound) == ("exact", approx(14))
    assert own["grid.profit"].sum("stage").values == approx(profits)
    assert own.example.sel(example_variable="profit").sum().round(4).item() in profits
    assert not [name for name in (*scores, *scores.attrs) if "cost" in name]
    xr.testing.assert_identical(in_costs(scores), costs)
    with pytest.raises(fx.InputError, match="has the sense min"):
        fx.backtest({"a": model.train(), "b": twin(model).train()}, paths)


def test_choosing_a_radius_and_running_day_after_day(model):
    days = xr.Dataset({"cost": (("path", "stage"), [[1.0, 1], [3, 3], [1, 3], [3, 1]])})
    choose = {"fit": lambda _: model.uncertainty, "folds": 2}
    found = fx.choose_radius(model, days, "entropic", [0, 1], criterion="min", **choose)
    assert (found.criterion, found.score.values) == ("min_profit", approx([8, 8]))
    with pytest.raises(fx.InputError, match="criterion"):
        fx.choose_radius(model, days, "l2", [0, 1], criterion="max", **choose)
    assert fx.rolling_horizon(model, days).total_profit.item() == approx(PROFITS.sum())

    times = pd.date_range("2030-01-01", periods=4, freq="12h")
    grid = fx.Connection(
        import_price=9, export_price=pd.Series([1.0, 2, 3, 4], times), export_limit=1
    )
    balance = fx.Balance(wind=1, shed_cost=50, spill_cost=1)
    dated = fx.Model(
        {"grid": grid}, balance=balance, stages=2, step_hours=12, start=times[0], sense="max"
    )
    walked = fx.walk_forward(dated, baselines=()).squeeze("policy")
    assert [*walked.total_profit.values, walked.upper_bound] == approx([36, 84, 36])


def test_figures(model):
    results, policy = model.solve(), model.train()
    ax = fx.plot.costs(results)
    assert (ax.get_xlabel(), ax.lines[0].get_xdata()[-1]) == ("total profit", approx(20))
    ax = fx.plot.value_function(policy, 1, "battery.energy", points=2)
    assert (ax.get_ylabel(), ax.lines[0].get_ydata()) == ("profit to go", approx([8, 12]))
    with pytest.raises(fx.InputError, match="one sense"):
        fx.plot.costs({"a": results, "b": in_costs(results)})
    plt.close("all")


def test_the_report(model, tmp_path):
    policy = model.train("worst")
    fx.write_results(tmp_path / "out", policy.simulate(20), policy=policy)
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "Here it is at most 8.00" in page and "8 (exact" in page and "total cost" not in page
    assert pd.read_csv(tmp_path / "out/convergence.csv").upper_bound.iloc[-1] == approx(8)


def test_stochoptformat(model, tmp_path):
    fx.write_sof(model, tmp_path / "own.sof.json")
    read = fx.read_sof(tmp_path / "own.sof.json")
    assert (read.sense, read.model.solve().objective) == ("max", approx(-14))
    assert dataclasses.replace(read.model, sense=read.sense).solve("worst").objective == approx(8)


def test_the_command_line(case, tmp_path):
    def run(command, *flags):
        result = CliRunner().invoke(main, [command, str(case), *map(str, flags)])
        assert result.exit_code == 0, result.output
        return json.loads(result.stdout) if "--json" in flags else " ".join(result.stdout.split())

    exact, policy = run("solve", "--json"), tmp_path / "policy"
    assert [exact[key] for key in ("objective", "lower_bound", "upper_bound")] == approx([14] * 3)
    found = run("solve", "--upper-bound", "none", "--save", policy, "--json")
    assert (found["sense"], found["lower_bound"], found["lower_bound_kind"]) == (
        "max",
        None,
        "none",
    )
    assert [found["objective"], found["upper_bound"], found["history"][-1][1]] == approx([14] * 3)
    assert run("simulate", "--policy", policy, "--json")["mean"] == approx(14, abs=0.6)
    assert "mean profit 1" in run("simulate", "--policy", policy)
    decided = run("decide", "--policy", policy, "--stage", 0, "--observed", "cost=3", "--json")
    assert decided["dispatch"]["profit"] == approx(4)
    compared = run("compare", "--paths", 50, "--json")["policies"]["worst"]
    assert [compared["min_profit"]["estimate"], compared["upper_bound"]] == approx([8, 8])
    assert "kind of lower" in (text := run("compare", "--paths", 50)) and "Profits are" in text
