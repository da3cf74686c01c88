"""The exact method with integers."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from whole_numbers import assert_switched, island

import flexcvx as fx
from flexcvx.certificate import objection
from flexcvx.model import compiled


@pytest.fixture(scope="module")
def solved():
    return island(power=9).solve()


@pytest.mark.parametrize(
    "change", [{"up_limit": 1e9, "power": 1e9}, {"up_limit": 3e5}, {"scale": 1e6}, {"scale": 1e-5}]
)
def test_stand_in_limits_and_other_units_change_nothing(solved, change):
    results = island(**{"power": 9} | change).solve()
    assert results.objective == approx(solved.objective, 1e-6)
    assert_switched(results, change.get("scale", 1))


def test_a_huge_limit_that_is_worth_reaching_is_reached():
    plant = fx.Conventional(
        up_cost=1, down_cost=0, up_limit=1e8, down_limit=0, minimum_power=1, startup_cost=1e4
    )
    grid = fx.Connection(import_price=2, export_price=1.001, export_limit=np.inf)
    balance = fx.Balance(demand=1, shed_cost=9, spill_cost=0)
    results = fx.Model({"plant": plant, "grid": grid}, balance=balance, stages=1).solve()
    assert results.objective == approx(1e4 - 1e5 + 1.001, 1e-6)


def test_a_squared_discomfort_beside_integers_needs_no_other_solver():
    house = fx.ThermostaticLoad(
        **{"initial_temperature": 20, "ideal": 20, "ambient": 10, "leak": 0.1, "heat_gain": 1},
        **{"heat_limit": 3, "heat_cost": 0.4, "minimum_power": 1.8, "discomfort": cp.square},
    )
    balance = fx.Balance(wind=3, shed_cost=9, spill_cost=0)
    heat, limit = cp.Variable(3), cp.Parameter(3)
    lags = np.subtract.outer(range(3), range(3))
    off = 10 * 0.9 ** np.arange(1, 4) - 10 + np.tril(0.9**lags) @ heat
    cost = cp.Minimize(0.4 * cp.sum(heat) + cp.sum_squares(off))
    problem, values = cp.Problem(cost, [heat >= 1.8 * limit, heat <= 3 * limit]), []
    for limit.value in map(np.array, product((0, 1), repeat=3)):
        values.append(problem.solve(cp.CLARABEL))
    results = fx.Model({"house": house}, balance=balance, stages=3).solve()
    assert (results.objective, results.solver) == (approx(min(values), 1e-6), "HIGHS")


def test_nodes_that_the_measure_ignores_are_still_optimal():
    results = island(stages=2).solve("worst").isel(stage=1)
    windy = results.where(results["outcome.wind"] > 3, drop=True)
    assert not windy["diesel.on"].any() and not windy["shed"].any()


def test_a_named_solver_and_the_extensive_form_agree(solved):
    model = island(power=9)
    assert model.solve(solver="SCIPY").objective == approx(solved.objective, 1e-6)
    assert model.extensive_form().problem.solve("HIGHS") == approx(solved.objective, 1e-4)
    with pytest.warns(fx.FlexcvxWarning, match="lower that limit"):
        island(up_limit=1e9).extensive_form()


@pytest.mark.parametrize(
    ("risk", "solver", "message"),
    [
        (fx.L2(radius=0.1), None, "this risk measure needs cones.*SCIP"),
        (fx.Entropic(gamma=0.1), "HIGHS", "this risk measure needs cones"),
        (None, "CLARABEL", "CLARABEL lacks the integers"),
    ],
)
def test_a_solver_that_cannot_do_it_is_refused(risk, solver, message):
    with pytest.raises(fx.InputError, match=f"solver: .*{message}"):
        island().solve(risk, solver=solver)


def test_the_certificate_sees_a_fraction_and_a_leak():
    def unit(stage):
        closed = stage.control("closed", lower=0, upper=1, integer=True)
        flow = stage.control("flow", lower=0, upper=5)
        stage.require(flow + 1e9 * closed <= 1e9, name="valve")

    problem = compiled(fx.Model({"u": unit}, stages=1)).problem

    def verdict(*columns):
        return objection(problem, 0, np.array([columns], float), np.zeros((1, 0)))

    assert verdict(1, 0) is None and verdict(0, 3) is None
    assert "which is not whole" in verdict(1 - 3e-9, 3)
    assert "valve is missed by 0.01" in verdict(1, 0.01)


@pytest.mark.parametrize("timing", ["before_outcome", "before_horizon", "once"])
def test_integers_can_be_decided_in_advance(timing):
    def unit(stage):
        boats = stage.control("boats", lower=0, size=2, integer=[True, False], timing=timing)
        stage.cost(cp.sum(boats) + 5 * cp.sum(cp.pos(stage.at(fx.Random("load")) - boats)))

    model = fx.Model({"u": unit}, stages=2, uncertainty=fx.Independent(load=[0.4, 1.5]))
    for results in (model.solve(), model.train().evaluate()):
        assert results["u.boats"].values == approx(np.tile([2, 1.5], (4, 2, 1)))


def test_a_model_without_a_least_cost_is_called_unbounded():
    model = fx.Model({"u": lambda s: s.cost(-s.control("n", lower=0, integer=True))}, stages=2)
    for method in (model.solve, model.train):
        with pytest.raises(fx.UnboundedError):
            method()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda s: s.control("n", integer="yes"), "n: integer: expected True or False"),
        (lambda s: s.control("n", size=3, integer=[True, False]), "n: integer: has 2 values"),
        (lambda s: s.state("n", initial=0.5, integer=True), "is 0.5, but the state is integer"),
        (lambda s: s.cost(cp.Variable(boolean=True)), r"stage\.control\(\.\.\., integer=True\)"),
    ],
)
def test_slips_are_named(build, message):
    with pytest.raises(fx.InputError, match=message):
        fx.Model({"u": build}, stages=1)
