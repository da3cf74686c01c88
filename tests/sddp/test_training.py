"""SDDP's bounds against reference optima, brackets and the exact method."""

import dataclasses
import json

import cvxpy as cp
import numpy as np
import pytest
import scipy.signal
import xarray as xr
from places import SCENARIOS
from portfolios import MEASURES, Pumps, balance, both_solvers, case, plant, unit, windy
from pytest import approx

import flexcvx as fx
from flexcvx.engines.simplex import Simplex
from flexcvx.engines.single import Single

pytestmark = pytest.mark.filterwarnings("ignore:.*both above zero")

EXPECTED = json.loads((SCENARIOS / "expected.json").read_text())
BRACKETS = [
    ("tight-day", "expectation", 12.6559, 12.6677),
    ("tight-day", "worst", 33.15, 33.15),
    ("tight-day", "ecvar:tail=0.5,tail_weight=0.5", 16.2656, 16.2717),
    ("tight-day", "l2:radius=0.2", 20.9348, 20.9468),
    ("tight-day", "kl:radius=0.2", 18.8649, 18.8698),
    ("tight-day", "reverse-kl:radius=0.2", 19.3302, 19.3345),
    ("out-of-sample", "expectation", 8.995, 8.995),
    ("out-of-sample", "worst", 19.45, 19.45),
    ("out-of-sample", "ecvar:tail=0.5,tail_weight=0.5", 11.3625, 11.3625),
    ("out-of-sample", "l2:radius=0.2", 13.91776, 13.91776),
]


def assert_brackets(policy, optimum):
    slack = 1e-6 * max(1, abs(optimum))
    assert np.nanmax(policy.history.lower_bound) <= optimum + slack
    assert np.nanmin(policy.history.upper_bound) >= optimum - slack


@pytest.mark.parametrize("name", EXPECTED)
@pytest.mark.parametrize("risk", MEASURES)
def test_reference_optima(name, risk):
    policy = case(name.removesuffix(".toml")).train(risk, gap=1e-5)
    assert_brackets(policy, EXPECTED[name][risk])
    assert (policy.status, policy.upper_bound_kind) == ("converged", "exact")
    assert policy.gap <= 1e-5


@pytest.mark.parametrize(("name", "risk", "low", "high"), BRACKETS)
def test_a_day_is_proven_within_the_known_brackets(name, risk, low, high):
    policy = case(name).train(risk, gap=5e-3)
    assert 0.998 * low <= policy.lower_bound <= high + 1e-5
    assert low - 1e-5 <= policy.upper_bound
    assert (policy.status, policy.upper_bound_kind) == ("converged", "deterministic")


@pytest.mark.parametrize("name", ["dead-end", "mixed-markov", "quarter-hour-tree", "three-stage"])
@pytest.mark.parametrize("risk", ["expectation", "worst", "kl:radius=0.2"])
def test_the_inner_bound_with_temperatures_and_dead_ends(name, risk):
    policy = case(name).train(risk, upper_bound="deterministic", gap=1e-3)
    assert_brackets(policy, EXPECTED[f"{name}.toml"][risk])
    assert (policy.status, policy.upper_bound_kind) == ("converged", "deterministic")


def test_the_inner_bound_with_a_state_that_nothing_controls():
    cellar = fx.ThermostaticLoad(
        initial_temperature=10,
        ideal=10,
        ambient=fx.Random("wind", scale=4),
        leak=0.3,
        discomfort=fx.Discomfort(cold=1, warm=2, exponent=2),
    )
    model = windy({"cellar": cellar}, stages=6)
    policy = model.train("l2:radius=0.1", upper_bound="deterministic", gap=1e-3)
    assert_brackets(policy, model.solve("l2:radius=0.1").objective)
    assert policy.gap <= 1e-3


def test_the_inner_bound_with_cones():
    model = windy({"grid": plant(), "pumps": Pumps()})
    policy = model.train(upper_bound="deterministic", gap=0.01)
    assert_brackets(policy, model.solve().objective)
    assert policy.gap <= 0.01


CURVES = {
    "huber": lambda x: cp.sum(cp.huber(x - 1, 0.5)),
    "norm": lambda x: cp.norm(x - np.array([1, 0, 2, 0.5])),
    "exp": lambda x: cp.sum(cp.exp(1 - x)),
    "log": lambda x: -cp.sum(cp.log(x)),
    "quad_form": lambda x: cp.quad_form(x - 1, np.eye(4) + 0.3),
}


@pytest.mark.filterwarnings("error:.*certificate")
@pytest.mark.parametrize("size", [1, 1e4])
@pytest.mark.parametrize("curve", CURVES)
def test_conic_costs_are_solved_by_planes_and_certified(curve, size, monkeypatch):
    def build(stage):
        use = stage.control("use", lower=0, upper=3 * size, size=4)
        store = stage.state("store", initial=size, lower=0, upper=2 * size)
        stage.cost(size * CURVES[curve](use / size))
        stage.consume(cp.sum(use) + store.end - store.start)

    units = {"gas": plant(up_limit=10 * size), "site": unit(build)}
    model = windy(units, wind=[0, 3 * size, 6 * size], demand=size)
    optimum = model.solve().objective
    assert_brackets(model.train(upper_bound="deterministic", gap=1e-3), optimum)
    policy = model.train(gap=1e-5)
    assert_brackets(policy, optimum)
    assert policy.status == "converged"
    monkeypatch.delattr(Single, "solve")
    assert policy.evaluate().objective == approx(policy.upper_bound, rel=1e-9)


def test_threads_give_the_same_policy():
    alone, shared = (
        case("tight-day").train(iterations=4, upper_bound="deterministic", workers=workers)
        for workers in (None, 3)
    )
    assert (alone.lower_bound, alone.upper_bound) == (shared.lower_bound, shared.upper_bound)
    xr.testing.assert_identical(alone.simulate(20), shared.simulate(20))


def test_a_stage_too_large_for_the_kernel_has_the_same_bounds(monkeypatch):
    monkeypatch.setattr("flexcvx.engines.costs.simplex_seconds", lambda program: 1.0)
    monkeypatch.delattr(Simplex, "solve")
    policy = case("dead-end").train(upper_bound="deterministic", gap=1e-3)
    assert_brackets(policy, EXPECTED["dead-end.toml"]["expectation"])
    assert policy.status == "converged"


def test_the_exact_upper_bound_is_the_policys_own_value():
    policy = case("in-sample").train("l2:radius=0.2", iterations=1)
    assert policy.upper_bound_kind == "exact"
    assert policy.upper_bound == approx(policy.evaluate().objective, rel=1e-9)
    assert policy.upper_bound > policy.lower_bound + 1e-3


def test_the_confidence_interval_covers_the_policys_expected_cost():
    covered = 0
    for seed in range(20):
        policy = case("in-sample").train(iterations=1, upper_bound="statistical", seed=seed)
        low, high = policy.confidence_interval
        assert (policy.upper_bound, policy.upper_bound_kind) == (high, "statistical")
        covered += low <= policy.evaluate(keep="cost").objective <= high
    assert covered >= 16


def test_the_confidence_interval_sees_rare_outcomes():
    cellars = fx.ThermostaticLoad(
        members=7,
        initial_temperature=21,
        ideal=21,
        ambient=fx.Random("outdoor"),
        leak=0.1,
        discomfort=fx.Discomfort(cold=10, warm=0, deadband=2.5, exponent=1),
    )
    frost = fx.Independent(outdoor=[21, 1], probability=[0.99, 0.01])
    model = fx.Model(
        {"c": cellars}, balance=balance(shed_cost=1, demand=1), uncertainty=frost, stages=10
    )
    paths = (np.arange(2**10)[:, None] >> np.arange(10)) & 1
    chill = scipy.signal.lfilter([2], [1, -0.9], paths)
    expected = 10 + np.where(paths, 0.01, 0.99).prod(axis=1) @ (
        70 * np.maximum(chill - 2.5, 0).sum(axis=1)
    )
    for seed in range(5):
        low, high = model.train(
            seed=seed, iterations=2, upper_bound="statistical"
        ).confidence_interval
        assert low - 1e-6 <= expected <= high + 1e-6


def many_batteries():
    fleet = fx.Storage(
        capacity=np.linspace(0.1, 0.5, 22),
        charge_limit=0.2,
        discharge_limit=0.2,
        throughput_cost=fx.Each(np.linspace(0.01, 0.3, 22)),
    )
    return {"grid": plant(up_limit=fx.Random("wind", scale=0.1, offset=1)), "fleet": fleet}


def test_many_states_get_a_statistical_bound_or_plainly_none():
    model = windy(many_batteries(), stages=9)
    assert model.train(method="sddp", iterations=2).upper_bound_kind == "statistical"
    averse = model.train("cvar:tail=0.5", method="sddp", iterations=2)
    assert (averse.upper_bound, averse.upper_bound_kind, averse.gap) == (None, "none", None)


def test_cuts_on_many_states_stay_valid_and_converge():
    model = windy(many_batteries(), wind=np.linspace(0, 6, 4))
    optimum = model.solve("l2:radius=0.1").objective
    policy = model.train("l2:radius=0.1", upper_bound="none", gap=1e-3)
    assert 0.999 * optimum <= policy.lower_bound <= optimum + 1e-6


def test_the_lower_bound_is_derived_with_negative_costs():
    model = windy({"gas": plant(up_cost=-1e4, down_cost=2e4, up_limit=3)}, wind=[0], stages=4)
    assert both_solvers(model) == approx(4 * (-3e4 + 1))


def test_a_future_without_any_floor():
    def build(stage):
        stock = stage.state("stock", initial=0, lower=0)
        stage.cost(stage.at([1, 0.5, 0.25]) * (stock.end - stock.start))
        if stage.is_last:
            sold = stage.control("sold", upper=stage.at(fx.Random("wind")))
            stage.require(sold <= stock.start)
            stage.cost(-2 * sold)

    # A unit bought at 0.5 is resold at 0.25, and earns 2 more as long as demand lasts.
    assert both_solvers(
        windy({"shop": unit(build)}, wind=[2, 4], demand=fx.Random("wind"))
    ) == approx(1 - 6)


@pytest.mark.parametrize("risk", MEASURES)
def test_zero_equal_and_single_outcome_costs(risk):
    assert both_solvers(windy({}, wind=[2, 2]), risk) == approx(0, abs=1e-7)
    assert both_solvers(windy({"gas": plant()}, wind=[1]), risk) == approx(3)


def test_the_measure_applies_at_the_root_and_may_differ_by_stage():
    model = windy({"gas": plant()}, wind=[0, 2], stages=2)
    assert both_solvers(model, "worst") == approx(4)
    assert both_solvers(model, [fx.Worst(), 0.5 * fx.Expectation() + 0.5 * fx.Worst()]) == approx(
        3.5
    )


def test_an_outcome_of_probability_zero_does_not_exist():
    model = fx.Model(
        {"gas": plant()},
        balance=balance(demand=fx.Random("demand")),
        uncertainty=fx.Independent(demand=[1, 100, 3], probability=[0.5, 0, 0.5]),
        stages=2,
    )
    assert both_solvers(model, "worst") == approx(6)


def test_the_same_seed_gives_the_same_result():
    first, again, other = (case("tight-day").train(iterations=3, seed=seed) for seed in (1, 1, 2))
    assert (first.lower_bound, first.upper_bound) == (again.lower_bound, again.upper_bound)
    assert first.lower_bound != other.lower_bound
    xr.testing.assert_identical(first.simulate(20, seed=3), again.simulate(20, seed=3))


def test_every_way_to_stop():
    day = case("tight-day")
    limited = day.train(iterations=2)
    assert (limited.status, limited.iterations) == ("iteration_limit", 2)
    assert day.train(gap=0, time_limit=1e-3).status == "time_limit"
    assert case("three-stage").train(upper_bound="none").status == "stalled"
    sampled = dataclasses.replace(day).train(upper_bound="statistical", gap=0.02)
    assert sampled.status == "statistical_gap"


@pytest.mark.parametrize("name", EXPECTED)
def test_decomposition_solves_the_whole_tree(name):
    result = case(name.removesuffix(".toml")).solve("kl:radius=0.2", solver="decomposition")
    assert result.solver == "decomposition"
    assert result.objective == approx(EXPECTED[name]["kl:radius=0.2"], rel=1e-6)
