"""The fleets' interior-point method, against the general conic solver."""

import numpy as np
import pytest
import scipy.sparse as sp
from portfolios import balance, plant
from pytest import approx

import flexcvx as fx
from flexcvx.compiler.transform import penalties_as_cones
from flexcvx.engines import FINE, Future, StageSolver, Status
from flexcvx.evaluate.baselines.bordered import Bordered
from flexcvx.evaluate.baselines.interior import InteriorSolver, suits
from flexcvx.evaluate.baselines.plans import Plan
from flexcvx.evaluate.baselines.solvers import PlanSolver
from flexcvx.model import compiled

STAGES, MEMBERS = 4, 20
ONE = np.zeros(1, np.intp)
LAST = np.arange(STAGES) == STAGES - 1


def town(price=(3, 1, 2, 4), limit=5.0):
    rng = np.random.default_rng(0)
    houses = fx.ThermostaticLoad(
        initial_temperature=fx.Each(rng.uniform(19, 22, MEMBERS)),
        ideal=21,
        ambient=5,
        leak=0.05,
        heat_gain=0.5,
        heat_limit=4,
        discomfort=fx.Discomfort(cold=3, warm=1, deadband=0.5, exponent=2),
    )
    cars = fx.DeferrableLoad(
        members=MEMBERS,
        capacity=6,
        required=np.outer(LAST, np.full(MEMBERS, 6)),
        power_limit=limit,
        curtail_limit=0,
        curtail_cost=9,
    )
    return fx.Model(
        {"gas": plant(up_cost=price, up_limit=1e12), "houses": houses, "cars": cars},
        balance=balance(demand=10, wind=fx.Random("wind")),
        uncertainty=fx.Independent(wind=[0, 4]),
        stages=STAGES,
    )


def planned(model, winds):
    problem = compiled(model).scaled
    plan = Plan(problem.programs)
    assert suits(plan.program)
    free = Future.at_least(0.0, len(plan.program.outgoing))
    return problem, plan, free, (problem.initial[None], np.array([winds], float), ONE, FINE)


@pytest.mark.parametrize("winds", [(0, 4, 0, 4), (300, 0, -40, 90)])
def test_a_plan_has_the_conic_solver_s_value_and_prices(winds):
    _, plan, free, instance = planned(town(), winds)
    found = InteriorSolver(plan.program, [free], ONE).solve(*instance)
    conic = penalties_as_cones(plan.program)
    known = StageSolver(conic, [free], ONE, batched=False).solve(*instance)
    assert found.status == known.status == Status.OPTIMAL
    assert found.value == approx(known.value, rel=1e-6)
    assert found.duals == approx(known.duals, rel=1e-4, abs=1e-5)
    rows = plan.program.rows(found.columns, instance[1])[0]
    assert np.abs(rows[: plan.program.equalities]).max() < 1e-7
    assert rows.min() > -1e-7


def test_flat_prices_spread_the_charging_over_the_stages_and_alike_over_the_cars():
    problem, plan, free, instance = planned(town(price=2), (0,) * STAGES)
    found = InteriorSolver(plan.program, [free], ONE).solve(*instance)
    own = problem.original.readouts[0].variables["cars.power"]
    first = (found.columns[0, plan.columns[0]] * problem.column_units[0])[own]
    assert first == approx(first[0], abs=1e-5)
    assert 1 < first[0] < 2  # a quarter of the need is 1.5, and the extremes are 0 and 5


def test_a_feasibility_cut_that_binds_is_left_to_the_general_solver():
    _, plan, free, instance = planned(town(), (0,) * STAGES)
    leaving = plan.program.outgoing
    usual = InteriorSolver(plan.program, [free], ONE).solve(*instance).columns[0, leaving]
    least = usual[-1] * 1.01
    cut = Future.joined(free, Future.of(np.eye(len(leaving))[[-1]], 0.0, np.array([-least])))
    found = PlanSolver(plan.program, [cut], ONE, conic=True, first=None).solve(*instance)
    assert found.columns[0, leaving[-1]] == approx(least, rel=1e-6)


def test_a_plan_that_cannot_be_met_is_infeasible():
    _, plan, free, instance = planned(town(limit=fx.Random("wind")), (1,) * STAGES)
    found = PlanSolver(plan.program, [free], ONE, conic=True, first=None).solve(*instance)
    assert found.status == Status.INFEASIBLE


def test_the_bordered_equations_have_the_dense_solution():
    rng = np.random.default_rng(1)
    chains = sp.block_diag([np.eye(5, 8) + np.eye(5, 8, 1) - np.eye(5, 8, 3)] * 4).toarray()
    matrix = rng.permutation(np.vstack([chains, rng.normal(size=(3, 32))]))
    weights, right = rng.uniform(0.1, 9, 32), rng.normal(size=23)
    system = Bordered(sp.csc_array(matrix))
    assert system.is_thin and system.factorise(weights)
    assert system.solve(right) == approx(np.linalg.solve(matrix * weights @ matrix.T, right))
