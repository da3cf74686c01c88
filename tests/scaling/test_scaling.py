"""An answer depends on no unit of measure, no limit that never binds, and no large neighbour."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from portfolios import balance, plant, unit, windy
from pytest import approx

import flexcvx as fx
from flexcvx.certificate import objection
from flexcvx.engines import Status
from flexcvx.engines.interface import Point
from flexcvx.model import compiled, solving
from flexcvx.scaling import Rejected, certify, first_scaling, scaled
from flexcvx.sddp import unbounded
from flexcvx.sddp.decomposition import solve_tree
from flexcvx.sddp.pools import new_pools
from studies.robustness.drawing import Draw

pytestmark = pytest.mark.filterwarnings("ignore::flexcvx.FlexcvxWarning")


def assert_optimum(model, right):
    assert model.solve().objective == approx(right, rel=2e-6)
    policy = model.train(gap=1e-4)
    assert policy.status == "converged"
    assert policy.gap <= 1e-4
    slack = 2e-6 * abs(right)
    assert policy.lower_bound - slack <= right <= policy.upper_bound + slack


@pytest.mark.parametrize("limit", [1e3, 1e9, 1e15])
def test_a_fleet_whose_limit_stands_for_unlimited(limit):
    fleet = plant(members=60, up_limit=limit, down_limit=limit)
    assert_optimum(windy({"gas": fleet}, wind=[0, 0.5], demand=1, stages=2), 2 * 0.75)


@pytest.mark.parametrize("limit", [1e4, 1e11])
def test_a_huge_limit_that_binds(limit):
    # Buy the demand and the limit at 1, and sell the limit at 3.
    buyer, seller = plant(up_limit=np.inf), plant(up_cost=9, down_cost=-3, down_limit=limit)
    model = fx.Model({"buy": buyer, "sell": seller}, balance=balance(demand=1), stages=2)
    assert_optimum(model, 2 * (1 - 2 * limit))


def test_an_unlimited_flow_is_judged_by_the_store_that_it_drains():
    store = fx.Storage(capacity=1e-3, initial_energy=1e-3, charge_limit=1e-3, discharge_limit=1e9)
    units = {"gas": plant(up_limit=np.inf), "store": store}
    problem = compiled(fx.Model(units, balance=balance(demand=1e3), stages=2)).problem
    visits = solving.solve_exactly(first_scaling(problem), [fx.Expectation()] * 2, None)
    columns, values, _ = visits.visits(problem.graph)[0]
    assert objection(problem, 0, columns, values) is None
    columns[:, problem.readouts[0].variables["store.discharge"]] += 1e-6
    assert "energy balance is missed" in objection(problem, 0, columns, values)


def test_a_solver_that_cries_unbounded_is_not_believed(monkeypatch):
    problem = compiled(windy({"gas": plant()}, stages=1)).scaled
    solve = unbounded.solve_once
    calls = iter([Point(Status.UNBOUNDED)] * 2 + [Point(Status.FAILED)] * 3)
    monkeypatch.setattr(unbounded, "solve_once", lambda *given: next(calls, None) or solve(*given))
    pool, features = new_pools(problem)[0][0], problem.features[0][0]
    with pytest.raises(fx.SolveError, match="took a bounded stage for unbounded"):
        unbounded.make_bounded(problem, 0, pool, problem.initial, features, "", lambda state: 0)


@pytest.mark.parametrize("weight", [0, 0.5, 1], ids=["explicit", "trapezoid", "implicit"])
def test_sizes_do_not_grow_round_states_that_are_tied_together(weight):
    def house(stage):
        heat = stage.control("heat", lower=0, upper=4)
        air, wall = stage.state("air", initial=21), stage.state("wall", initial=20)
        flow = 0.1 * ((1 - weight) * (wall.start - air.start) + weight * (wall.end - air.end))
        stage.require(air.end == air.start + flow + heat - 0.5, wall.end == wall.start - 0.3 * flow)
        stage.cost(cp.abs(air.end - 21))
        stage.consume(heat)

    own = compiled(fx.Model({"gas": plant(), "house": unit(house)}, balance=balance(), stages=3))
    assert own.scaled.column_units[1].max() <= (1024 if weight == 0.5 else 32)


def ring(limit, units, demand):
    ends = ["ab", "bc", "ca"]
    return fx.Model(
        units,
        buses={"a": balance(), "b": balance(demand=demand), "c": balance()},
        lines={name: fx.Line(source=name[0], target=name[1], limit=limit) for name in ends},
        stages=2,
    )


@pytest.mark.parametrize("limit", [1e6, 1e12])
def test_no_flow_runs_round_a_ring_of_unlimited_lines(limit):
    model = ring(limit, {"gas": plant(bus="a")}, demand=0.3)
    assert_optimum(model, 0.6)
    assert abs(model.train().simulate(1)["flow"]).max() < 1


def test_a_huge_line_limit_that_binds():
    # Two routes carry the limit each, bought at 1 and sold at 3.
    buyer = plant(bus="a", up_limit=np.inf)
    seller = plant(bus="b", up_cost=9, down_cost=-3, down_limit=np.inf)
    assert_optimum(ring(1e8, {"buy": buyer, "sell": seller}, demand=1), 2 * (3 - 4e8))


def lake(size, cost):
    """Holds 2 and gains 1 a stage, of a demand of 4: by symmetry it releases 2 in both stages."""

    def build(stage):
        release, fuel = stage.control("r", lower=0, upper=4 * size), stage.control("g", lower=0)
        level = stage.state("e", initial=2 * size, lower=0, upper=5 * size)
        stage.require(level.end == level.start + size - release, release + fuel == 4 * size)
        stage.cost(cost(release, fuel, size))

    return unit(build)


CONES = {
    "square in a maximum": (lambda r, g, s: cp.maximum(cp.square(g), s * g) / s**2, 4),
    "reciprocal": (lambda r, g, s: s * cp.inv_pos(r), 0.5),
    "huber": (lambda r, g, s: cp.huber(g, s) / s**2, 3),
    "root": (lambda r, g, s: -cp.sqrt(r) / s**0.5, -(2**0.5)),
    "logarithm": (lambda r, g, s: np.log(s) - cp.log(r), -np.log(2)),
    "entropy": (lambda r, g, s: -cp.entr(g) / s - g * np.log(s) / s, 2 * np.log(2)),
    "power in a maximum": (lambda r, g, s: cp.maximum(g**1.7 / s**1.7, 1), 2**1.7),
    "quadratic form": (lambda r, g, s: cp.quad_form(cp.hstack([g]), np.eye(1) / s**2), 4),
}


@pytest.mark.parametrize("size", [1e-5, 1e6])
@pytest.mark.parametrize("name", CONES)
def test_constants_inside_cones_follow_the_units(name, size):
    cost, per_stage = CONES[name]
    assert_optimum(fx.Model({"lake": lake(size, cost)}, stages=2), 2 * per_stage)


def penalised(penalty, demand=(1, 2), **options):
    battery = fx.Storage(capacity=1, charge_limit=1, discharge_limit=1)
    return fx.Model(
        {"gas": plant(up_cost=[1, 3], down_cost=0), "battery": battery},
        balance=balance(demand=demand, shed_cost=penalty, spill_cost=penalty),
        stages=2,
        **options,
    )


@pytest.mark.parametrize("penalty", [1e7, 1e10, 1e15])
def test_penalties_that_are_never_paid(penalty):
    assert_optimum(penalised(penalty), 2 * 1 + 1 * 3)


def test_a_huge_penalty_that_is_seldom_paid():
    rare = fx.Independent(demand=[[1], [2, 12]], probability=[[1], [1 - 1e-7, 1e-7]])
    model = penalised(1e10, fx.Random("demand"), uncertainty=rare)
    assert_optimum(model, 2 + 3 * (1 - 1e-7) + 1e-7 * (30 + 1e10))


def test_a_policy_pays_the_full_penalty_where_training_never_did():
    model = penalised(1e10, fx.Random("demand"), uncertainty=fx.Independent(demand=[1, 2]))
    run = model.train().simulate({"demand": [1, 12]})
    assert run["price"].values[0] == approx([1, 1e10])
    assert run["cost"].values[0] == approx([2, 30 + 1e10])


@pytest.mark.parametrize("ratio", [1e5, 1e9])
def test_a_small_unit_beside_a_large_one_is_dispatched_as_if_alone(ratio):
    battery = fx.Storage(capacity=1, charge_limit=2, discharge_limit=2, throughput_cost=0.1)
    units = {"grid": plant(up_cost=[1, 3], up_limit=np.inf), "battery": battery}
    model = fx.Model(units, balance=balance(demand=ratio), stages=2)
    for result in (model.solve(), model.train(gap=0).simulate(1)):
        assert result["battery.energy"].values[0] == approx([1, 0], abs=1e-3)


def test_a_unit_below_the_objectives_accuracy_is_named():
    units = {"grid": plant(up_limit=np.inf), "tiny": plant(up_cost=0.5)}
    with pytest.warns(fx.FlexcvxWarning, match="units.tiny is .* of its neighbours' size"):
        fx.Model(units, balance=balance(demand=1e9), stages=1).solve()


def test_a_small_bus_may_supply_a_large_one():
    model = fx.Model(
        {"gas": plant(up_limit=np.inf, bus="small")},
        buses={"small": balance(demand=1), "large": balance(demand=1e10)},
        lines={"link": fx.Line(source="small", target="large")},
        stages=2,
    )
    assert_optimum(model, 2 * (1e10 + 1))


def test_a_small_unit_that_is_infeasible_beside_a_large_one():
    def build(stage):
        draw = stage.control("draw", lower=0, upper=1e12)
        stage.require(draw + stage.control("rest", lower=0) == 1, name="share")
        stage.require(draw - stage.control("more", lower=0) == 1.01, name="need")
        stage.consume(draw)

    units = {"grid": plant(up_limit=np.inf), "small": unit(build)}
    model = fx.Model(units, balance=balance(demand=1e10), stages=2)
    for method in (model.solve, model.train):
        with pytest.raises(fx.InfeasibleError, match="need"):
            method()


def test_a_policy_keeps_the_scaling_that_training_found(tmp_path):
    seller = plant(up_cost=9, down_cost=-3, down_limit=1e11)
    battery = fx.Storage(capacity=1e10, charge_limit=1e10, discharge_limit=1e10)
    model = windy({"buy": plant(up_cost=[1, 2, 1], up_limit=np.inf), "sell": seller, "b": battery})
    policy = model.train(checkpoint=tmp_path / "policy")
    loaded = fx.Policy.load(tmp_path / "policy", model)
    assert loaded.evaluate().objective == policy.evaluate().objective == approx(-5e11 - 1e10)


@pytest.mark.parametrize("noise", [1e-9, 1e-13])
def test_rounding_in_the_data_is_no_reason_to_refuse(noise):
    battery = fx.Storage(capacity=1, charge_limit=1, discharge_limit=1)
    units = {"gas": plant(up_cost=[1, 3, 2], down_cost=0), "battery": battery}
    model = windy(units, demand=[3, 0, 3], wind=[noise, 1])
    assert_optimum(model, 3.5 + 2 * 1.5)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "the decisions fail")
        model.train().simulate(8)


def tank(initial, cost, most=np.inf):
    def build(stage):
        level, flow = stage.state("level", initial=initial), stage.control("flow")
        stage.require(level.end == level.start + flow)
        if most < np.inf:
            stage.require(level.start + flow <= most)
        stage.cost(cost(level.end))

    units = {"gas": plant(), "tank": unit(build)}
    return fx.Model(units, balance=balance(demand=1), stages=2)


@pytest.mark.parametrize(
    ("cost", "most", "per_stage"),
    [
        (lambda level: cp.square(level - 5), np.inf, 0),
        (lambda level: cp.norm(cp.hstack([level - 5, 1])), np.inf, 1),
        (lambda level: cp.exp(level) - 3 * level, np.inf, 3 - 3 * np.log(3)),
        (lambda level: -level, 5, -5),
    ],
    ids=["square", "norm", "exponential", "limit in a row"],
)
def test_a_state_may_leave_its_tiny_initial_value_far_behind(cost, most, per_stage):
    assert_optimum(tank(1e-14, cost, most), 2 * (1 + per_stage))


def test_what_a_vast_free_supply_leaves_unserved_is_paid_for():
    units = {"gas": plant(), "base": plant(up_cost=0, up_limit=1e8, down_limit=0)}
    model = fx.Model(units, balance=balance(demand=1e8 + 3), stages=2)
    assert model.solve().objective == approx(6)


def test_a_tiny_price_does_not_make_penalties_of_the_others():
    battery = fx.Storage(capacity=1, charge_limit=1, discharge_limit=1, throughput_cost=1e-12)
    units = {"gas": plant(up_cost=[1, 3]), "battery": battery}
    policy = fx.Model(units, balance=balance(demand=2), stages=2).train(iterations=2)
    assert (policy.lower_bound, policy.upper_bound) == approx((6, 6))


def test_an_answer_in_too_coarse_a_unit_of_cost_is_rejected():
    problem = compiled(penalised(10)).problem
    good = first_scaling(problem)
    visits = solving.solve_exactly(good, [fx.Expectation()] * 2, None).visits(problem.graph)
    certify(good, visits, 5, final=True)
    with pytest.raises(Rejected, match="known only to within"):
        certify(scaled(problem, good.scales._replace(cost=20)), visits, 5, final=True)


def test_decomposition_owns_up_to_what_a_coarse_unit_of_cost_hides():
    battery = fx.Storage(capacity=1, charge_limit=1, discharge_limit=1)
    units = {"gas": plant(up_cost=[1, 3]), "battery": battery}
    problem = compiled(fx.Model(units, balance=balance(demand=2), stages=2)).problem
    # Costs this small beside their unit pass decomposition's own test before any cut is made.
    coarse = scaled(problem, first_scaling(problem).scales._replace(cost=30))
    assert solve_tree(coarse, [fx.Expectation()] * 2, lambda *_: None).doubt >= 2  # 8, not 6


def test_a_hundred_cones_do_not_add_up_to_a_low_optimum():
    # Training proves 845.57869 to 845.57870 for the same model in other units.
    model = Draw(1826).model()
    assert model.solve(solver="decomposition").objective == approx(845.5787, rel=1e-6)


def test_decisions_taken_at_a_capped_price_are_not_final():
    problem = compiled(penalised(1e10, demand=(1, 12))).problem
    capped = first_scaling(problem)
    visits = solving.solve_exactly(capped, [fx.Expectation()] * 2, None).visits(problem.graph)
    certify(capped, visits, 5, final=False)
    with pytest.raises(Rejected, match=r"a penalty .* is paid"):
        certify(capped, visits, 5, final=True)
