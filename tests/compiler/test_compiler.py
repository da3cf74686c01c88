"""Custom units, compiled once, against the same stage written directly in CVXPY."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from portfolios import MEASURES, Electrolyser, Pumps, balance, both_solvers, plant, unit, windy
from pytest import approx

import flexcvx as fx
from flexcvx.model import compiled

A, B = [0.5, 2.0, 1.0], [1.5, 0.25, 3.0]

# Each gives a cost and constraints from two variables and two values, which may be random.
STAGES = {
    "linear": lambda x, y, a, b: (a * x - y, [y <= b + x, x + y >= a]),
    "product of values": lambda x, y, a, b: (a * (x + b) + a * b * y, [x + y >= 1]),
    "random coefficient": lambda x, y, a, b: (x + y, [a * x + y / b >= 1]),
    "function of a value": lambda x, y, a, b: (cp.exp(a) * x + y, [x + y >= cp.sqrt(b)]),
    "weighted square": lambda x, y, a, b: (a * cp.square(x - b) + y, [y >= x]),
    "square inside a product": lambda x, y, a, b: (a * (cp.square(x) + b * y), [x + y >= 2]),
    "sum of squares": lambda x, y, a, b: (cp.sum_squares(cp.hstack([x - a, y + b])) + x, []),
    "odd power": lambda x, y, a, b: (cp.power(x, 3) - a * x + cp.abs(y - b) ** 1.5, []),
    "square of a concave term": lambda x, y, a, b: (cp.square(cp.minimum(x - a, 0)) + x + y, []),
    "cumulative product": lambda x, y, a, b: (x + y, [x >= cp.cumprod(cp.hstack([a, b]))[1]]),
    "norm": lambda x, y, a, b: (-x - a * y, [cp.norm(cp.hstack([x, y])) <= b]),
    "logarithm": lambda x, y, a, b: (x + y - b * cp.log(x + a + y / 2), []),
    "huber": lambda x, y, a, b: (cp.huber(x - 3 * a, 0.5) + x / 2 + cp.maximum(y, b - x), []),
    "power cone": lambda x, y, a, b: (x + b * y, [cp.PowCone3D(x + 1, y + 1, a + 0 * x, 0.3)]),
    "infinite limit": lambda x, y, a, b: (-a * x + y, [x <= np.inf, y - x >= -np.inf]),
}


@cache
def direct(write, a, b):
    x, y = cp.Variable(bounds=[-1, 4]), cp.Variable(bounds=[0, 4])
    cost, constraints = write(x, y, a, b)
    finite = [c for c in constraints if all(np.isfinite(k.value).all() for k in c.constants())]
    problem = cp.Problem(cp.Minimize(cost), finite)
    problem.solve(cp.CLARABEL)
    assert problem.status == cp.OPTIMAL
    return problem.value


@pytest.mark.parametrize("name", STAGES)
@pytest.mark.parametrize("random", [True, False])
def test_a_compiled_stage_equals_problem_solve(name, random):
    def build(stage):
        x, y = stage.control("x", lower=-1, upper=4), stage.control("y", lower=0, upper=4)
        a, b = (fx.Random("a"), fx.Random("b")) if random else (A, B)
        cost, constraints = STAGES[name](x, y, stage.at(a), stage.at(b))
        stage.cost(cost)
        stage.require(*constraints)

    uncertainty = fx.Independent(a=A, b=B) if random else None
    model = fx.Model({"u": unit(build)}, uncertainty=uncertainty, stages=1 if random else 3)
    expected = [direct(STAGES[name], a, b) for a, b in zip(A, B, strict=True)]
    policy = model.train(gap=1e-7)
    for result in (model.solve(), policy.evaluate()):
        assert result["cost"].values.ravel() == approx(expected, abs=2e-6)
    if random:
        unseen = policy.simulate({"a": [[0.8]], "b": [[2.2]]})
        assert float(unseen.total_cost[0]) == approx(direct(STAGES[name], 0.8, 2.2), abs=2e-6)


def test_a_unit_is_compiled_once_for_all_stages():
    def build(stage):
        stage.cost(stage.at(np.arange(24)) * stage.control("x", lower=1))

    model = fx.Model({"u": unit(build)}, stages=24)
    assert model.solve().objective == approx(276)
    assert len(set(compiled(model).parts[0].blocks)) == 1


def test_a_truth_test_on_a_profile_means_what_it_says():
    def build(stage):
        stage.cost(stage.control("x", lower=2 if 1 - stage.at([0, 1, 1]) else 0))

    assert fx.Model({"u": unit(build)}, stages=3).solve().objective == approx(2)


def test_a_parameter_keeps_its_value(tmp_path):
    price = cp.Parameter(value=2.0)
    priced = unit(lambda stage: stage.cost(price * stage.control("x", lower=1)))
    model = fx.Model({"u": priced}, stages=1)
    price.value = 0.2
    assert model.train(checkpoint=tmp_path / "policy").lower_bound == approx(2)
    with pytest.raises(fx.InputError, match="another model"):
        fx.Policy.load(tmp_path / "policy", fx.Model({"u": priced}, stages=1))


@pytest.mark.parametrize("demand", [2, 30])
def test_a_huge_penalty_gives_the_right_answer(demand):
    def model(shed_cost):
        battery = fx.Storage(capacity=2, charge_limit=1, discharge_limit=1, throughput_cost=0.1)
        return fx.Model(
            {"gas": plant(up_cost=[1, 3]), "battery": battery},
            balance=balance(shed_cost=shed_cost, demand=demand),
            stages=2,
        )

    for cost in (1e4, 1e7, 1e12):
        if demand == 30:
            assert both_solvers(model(cost)) == approx(40 + 40 * cost)
        else:
            assert both_solvers(model(cost)) == approx(3 + 3 + 0.2)


def test_a_unit_may_use_plain_python_on_certain_values():
    def build(stage):
        x = stage.control("x", lower=max(stage.at([-1, 2, 3]), 0))
        stage.cost(x * (10 if stage.is_last else 1))
        if stage.at([1, 0, 0]):
            stage.cost(stage.control("extra", lower=100))

    result = fx.Model({"u": unit(build)}, stages=3).solve()
    assert result.objective == approx(132)
    assert np.isnan(result["u.extra"].values[0, 1:]).all()


@pytest.mark.parametrize("risk", MEASURES[::3])
def test_custom_units_work_in_both_solvers_and_in_results(risk):
    model = windy({"grid": plant(), "h2": Electrolyser(rating=5, offtake=2), "pumps": Pumps()})
    exact, policy = model.solve(risk), model.train(risk, gap=1e-4)
    assert policy.lower_bound <= exact.objective + 1e-6 <= policy.upper_bound + 2e-6
    assert policy.gap <= 1e-4
    for result in (exact, policy.simulate(2)):
        assert result["pumps.level"].shape[1:] == (3, 2)
        assert float(result["h2.tank"].min()) >= 0


def heated(power, price):
    house = fx.ThermostaticLoad(
        initial_temperature=20,
        ideal=21,
        ambient=5,
        leak=0.1,
        heat_gain=1 / power,
        heat_limit=3 * power,
        discomfort=fx.Discomfort(cold=power * price, warm=power * price, exponent=2),
    )
    grid = plant(up_cost=price, down_cost=0.1 * price, up_limit=3 * power, down_limit=1e9)
    return fx.Model(
        {"grid": grid, "house": house},
        balance=fx.Balance(shed_cost=10 * price, spill_cost=price, wind=fx.Random("wind")),
        uncertainty=fx.Independent(wind=np.array([-2, 1, 3]) * power),
        stages=3,
    )


@cache
def heated_optimum():
    return both_solvers(heated(1, 1), "kl:radius=0.2")


@pytest.mark.parametrize(("power", "price"), [(1e-3, 1e-3), (1e5, 1e-3), (1e-3, 1e5), (1e4, 1e3)])
def test_the_choice_of_units_changes_nothing(power, price):
    expected = heated_optimum() * power * price
    scaled = heated(power, price)
    assert scaled.solve("kl:radius=0.2").objective == approx(expected, rel=1e-6)
    assert scaled.train("kl:radius=0.2", gap=1e-6).lower_bound == approx(expected, rel=1e-5)


def test_a_tiny_unit_beside_a_huge_one_keeps_its_constraints():
    tiny = fx.Storage(capacity=2e-3, charge_limit=1e-3, discharge_limit=1e-3, throughput_cost=0.1)
    units = {"grid": plant(up_cost=[1, 5, 2], up_limit=1e6), "tiny": tiny}
    result = fx.Model(units, balance=balance(demand=1e5), stages=3).train(gap=0).simulate(1)
    flow = (result["tiny.charge"] - result["tiny.discharge"]).cumsum("stage")
    np.testing.assert_allclose(result["tiny.energy"], flow, atol=1e-10)
    assert result["tiny.energy"].values[0] == approx([1e-3, 0, 0], abs=1e-10)


def test_a_product_of_two_vector_profiles_is_elementwise():
    def build(stage):
        floor = stage.at([[1, 2], [3, 4]]) * stage.at([[1, 1], [2, 0]])
        stage.cost(stage.control("x", lower=floor, size=2))

    assert fx.Model({"u": unit(build)}, stages=2).solve().objective == approx(3 + 6)
