"""Training with integers: valid bounds, whole decisions, and dead ends that no cut can describe."""

from itertools import count

import cvxpy as cp
import numpy as np
import pytest
from places import ROOT
from pytest import approx
from whole_numbers import MEASURES, assert_switched, island, workshop

import flexcvx as fx
from flexcvx.sddp.lagrangian import Supports

pytestmark = pytest.mark.filterwarnings("ignore:the gap is wide")


@pytest.mark.parametrize("seed", range(6))
def test_every_bound_is_on_its_side_of_enumeration(seed):
    model, optimum = workshop(seed, list(MEASURES)[seed % 3])
    if optimum == np.inf:
        for method in (model.solve, model.train):
            with pytest.raises(fx.InfeasibleError, match=r"units\.shop"):
                method()
        return
    policy = model.train(iterations=2)
    assert model.solve().objective == approx(optimum, 1e-6)
    assert policy.history.lower_bound.max() <= optimum + 1e-6
    assert optimum - 1e-6 <= policy.upper_bound == approx(policy.evaluate().objective)
    assert (policy.status == "converged") == (policy.gap <= 1e-3)


@pytest.fixture(scope="module")
def policy():
    return island().train(gap=0.005)


def test_a_gap_that_stays_is_reported_with_its_relaxation(policy):
    model = policy.model
    relaxed = fx.Conventional(up_cost=1, down_cost=0, up_limit=6, down_limit=0)
    convex = island(units={"diesel": relaxed, "battery": model.units["battery"]})
    assert convex.solve().objective < policy.lower_bound < model.solve().objective
    assert (policy.status, policy.upper_bound_kind) == ("stalled", "exact")
    assert "Lagrangian" in policy.relaxation and policy.relaxation in repr(policy)


def test_decisions_are_whole_however_they_are_asked_for(policy):
    for results in (policy.evaluate(), policy.simulate({"wind": [[1.1, 2.9, 0], [3.5, 2, 2.2]]})):
        assert_switched(results)
        assert "integer decisions fixed" in results.attrs["prices"]
    decision = policy.decide(0, None, {"wind": 1.2})
    assert decision.state["diesel.on"] == 1 and decision.dispatch["diesel.up"] >= 2.5
    with pytest.raises(
        fx.InputError, match=r"state\.diesel\.on: is 0\.4, but the state is integer"
    ):
        policy.decide(1, decision.state | {"diesel.on": 0.4}, {"wind": 1})


def test_a_state_outside_its_limits_still_gets_whole_decisions(policy):
    with pytest.warns(fx.FlexcvxWarning, match="cannot keep to its limits"):
        decision = policy.decide(1, {"diesel.on": 0, "battery.energy": 5}, {"wind": 0.5})
    assert decision.dispatch["battery.discharge"] == approx(2)
    assert (decision.dispatch["diesel.on"], decision.dispatch["diesel.up"]) == (0, 0)


def test_the_baselines_keep_integers_whole(policy):
    winds = [[0.5, 4.5, 0.5], [2, 2, 2]]
    costs = fx.backtest({"trained": policy}, {"wind": winds})["total_cost"]
    known = [
        fx.Model(
            policy.model.units,
            balance=fx.Balance(demand=3, wind=wind, shed_cost=6, spill_cost=2),
            stages=3,
        )
        for wind in winds
    ]
    best = [model.solve().objective for model in known]
    assert costs.sel(policy="perfect foresight").values == approx(best)
    assert (costs.min("policy") >= np.array(best) - 1e-6).all()
    # It starts for 3 and runs for 2.5, stores 1.2 of the wind, and starts again.
    assert costs.sel(policy="myopic")[0] == approx(2 * (3 + 2.5))


def test_a_stand_in_limit_changes_no_decision():
    policy = island(up_limit=1e9, power=1e9).train(iterations=2)
    assert_switched(policy.evaluate())
    assert policy.lower_bound <= island(power=9).solve().objective <= policy.upper_bound + 1e-6


def test_many_integers_before_the_horizon_are_searched_and_stay_whole(tmp_path):
    def crews(stage):
        hired = stage.control(
            "hired", lower=0, upper=3, size=5, integer=True, timing="before_horizon"
        )
        need = stage.at(fx.Random("need")) * np.array([0.4, 1, 1.7, 2.4, 0.4])
        stage.cost(hired + 3 * cp.pos(need - hired))

    model = fx.Model({"crews": crews}, stages=1, uncertainty=fx.Independent(need=[0.5, 1]))
    # For each size, the best of 0 to 3 costs 0.9, 1, 2, 2.6 and 0.9.
    policy = model.train()
    assert (policy.status, policy.upper_bound) == ("converged", approx(7.4))
    policy.save(tmp_path / "policy")
    hired = fx.Policy.load(tmp_path / "policy", model).simulate(1)["crews.hired"]
    assert hired.values[0].tolist() == [[0, 1, 2, 2, 0]]


def batches(end, loss=(0,), stages=4):
    """A tank is filled freely at first, and then only by batches of 2. It must end near `end`."""

    def tank(stage):
        level = stage.state("level", initial=0, lower=0, upper=9)
        if not stage.index:
            stage.require(level.end <= 1.9)
            stage.cost(level.end)
            return
        run = stage.control("run", lower=0, upper=1, integer=True)
        lost = stage.at(fx.Random("loss"))
        stage.require(level.end == level.start + 2 * run - lost, name="batch")
        stage.cost(0.1 * run)
        if stage.is_last:
            stage.require(level.end >= end, level.end <= end + 0.3, name="order")

    losses = fx.Independent(loss=[[0]] * (stages - 1) + [list(loss)])
    return fx.Model({"tank": tank}, stages=stages, uncertainty=losses)


def test_a_dead_end_between_feasible_states_is_learnt_and_kept(tmp_path):
    model = batches(end=3.2, loss=(0, 0.2))
    policy = model.train(iterations=1)
    assert model.solve().objective == approx(1.4 + 0.1) == policy.upper_bound
    policy.save(tmp_path / "policy")
    for path in (tmp_path / "policy", ROOT / "tests/samples/policy-2-integers.zip"):
        runs = fx.Policy.load(path, model).simulate(8)
        assert "warnings" not in runs.attrs and runs["total_cost"].values == approx(1.5)


def test_a_model_that_only_integers_make_infeasible_is_explained():
    model = batches(end=3.2, loss=(0, 0.5))
    for method in (model.solve, model.train):
        with pytest.raises(fx.InfeasibleError, match=r"in stage 3.*tank: whole values of run"):
            method()


def test_what_needs_convexity_is_refused(policy, tmp_path):
    with pytest.raises(fx.InputError, match="method: price decomposition cannot keep"):
        policy.model.train(method="prices")
    with pytest.raises(fx.InputError, match="upper_bound: a deterministic bound needs convex"):
        policy.model.train(upper_bound="deterministic")


def test_a_fleet_with_integers_is_not_trained_by_prices():
    fleet = fx.Storage(capacity=1, charge_limit=1, discharge_limit=1, exclusive=True, members=12)
    model = island(stages=9, units={"battery": fleet})
    assert model.train(iterations=1, upper_bound="none").method == "sddp"


def test_a_policy_knows_whether_its_model_had_integers(tmp_path):
    def model(integer):
        def unit(stage):
            stage.cost(stage.control("count", lower=0.5, integer=integer))

        return fx.Model({"unit": unit}, stages=2)

    relaxed = model(False).train()
    relaxed.save(tmp_path / "policy")
    assert relaxed.relaxation is None and model(True).train().lower_bound == approx(2)
    with pytest.raises(fx.InputError, match="another model"):
        fx.Policy.load(tmp_path / "policy", model(True))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("risk", ["worst", "l2:radius=0.2", "entropic:gamma=0.5"])
def test_a_relaxation_that_no_solver_finishes_makes_no_cut(risk, monkeypatch):
    raised, calls = Supports.raised, count()

    def failing(*arguments):
        cuts = raised(*arguments)
        cuts.value[0] = cuts.value[0] if next(calls) % 3 else -np.inf
        return cuts

    monkeypatch.setattr(Supports, "raised", failing)
    policy = island().train(risk, iterations=3)
    assert 0 < policy.lower_bound <= policy.upper_bound


def test_the_value_of_an_integer_state_is_drawn_at_whole_numbers(policy):
    line = fx.plot.value_function(policy, 1, "diesel.on", state={"battery.energy": 0}).lines[0]
    values = [policy.value(1, {"diesel.on": on, "battery.energy": 0}) for on in (0, 1)]
    assert line.get_xydata() == approx(np.column_stack([(0, 1), values]))
