"""A measured state outside its limits gets the decision that returns to them fastest."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from portfolios import balance, plant, unit, windy
from pytest import approx

import flexcvx as fx

pytestmark = pytest.mark.filterwarnings("ignore::flexcvx.FlexcvxWarning")
STAGES = 5
KINDS = ["sddp", "prices", "rolling"]
UNITS = {
    "gas": plant(up_cost=[5, 4, 3, 2, 1], up_limit=30, down_limit=0),
    "store": fx.Storage(
        members=["a", "b"],
        capacity=4,
        required=2,
        charge_limit=0.75,
        discharge_limit=1,
        charge_efficiency=0.8,
        initial_energy=3,
    ),
    "house": fx.ThermostaticLoad(
        initial_temperature=20,
        ambient=10,
        leak=0.1,
        heat_limit=3,
        heat_gain=1,
        min_temperature=19,
        max_temperature=22,
    ),
    "car": fx.DeferrableLoad(
        power_limit=2,
        capacity=9,
        required=[0, 0, 0, 0, 6],
        ramp_down=1,
        curtail_cost=1,
        curtail_limit=0,
    ),
}


def controller_of(model, kind):
    if kind == "rolling":
        return fx.RollingHorizon(model)
    return model.train(method=kind, iterations=2 if kind == "prices" else 8, upper_bound="none")


@cache
def controller(kind):
    return controller_of(windy(UNITS, stages=STAGES, wind=[0, 2]), kind)


def day(deciding, measured, first=0, stages=STAGES):
    state, decisions = deciding.initial_state | measured, []
    for stage in range(first, stages):
        decisions.append(deciding.decide(stage, state, {"wind": 1}))
        state = decisions[-1].state
    return decisions


def course(decisions, name):
    return np.array([decision.dispatch[name] for decision in decisions])


@pytest.mark.parametrize("kind", KINDS)
def test_one_battery_is_too_full_and_one_too_empty(kind):
    decisions = day(controller(kind), {"store.energy": [6.5, 0.5]})
    energy = course(decisions, "store.energy")
    assert energy[:2] == approx(np.array([[5.5, 1.1], [4.5, 1.7]]))
    assert np.all((energy[2:] > 2 - 1e-6) & (energy[2:] < 4 + 1e-6))
    assert sorted(decisions[0].violations) == [
        ("units.store", "required [b]", approx(1.5), approx(0.9), 1),
        ("units.store", "upper bound of energy [a]", approx(2.5), approx(1.5), 1),
    ]
    assert [v.until for v in decisions[2].violations] == [None, None]
    assert decisions[3].violations == ()
    first = decisions[0].dispatch
    supply = sum(first[f"{name}.injection"] for name in UNITS) + first["shed"] - first["spill"]
    assert supply == approx(2 - 1)
    # The others carry on as usual: gas is dearest now, so they take no more than they must.
    assert (first["house.temperature"], first["car.power"]) == approx((19, 0), abs=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_a_cold_house_is_heated_at_full_power(kind):
    with pytest.warns(fx.FlexcvxWarning, match="min_temperature is broken by 5 and will be missed"):
        decisions = day(controller(kind), {"house.temperature": 14}, stages=3)
    assert course(decisions, "house.temperature")[:2] == approx([16.6, 18.94])
    assert decisions[2].state["house.temperature"] >= 19 - 1e-6


@pytest.mark.parametrize("kind", KINDS)
def test_a_late_car_charges_at_its_limit_and_no_faster(kind):
    decisions = day(controller(kind), {"car.energy": 1}, first=3)
    assert course(decisions, "car.power") == approx([2, 2])
    assert decisions[0].violations == (("units.car", "required", 0, approx(1), 4),)


@pytest.mark.parametrize("kind", KINDS)
def test_a_ramp_holds_while_the_power_comes_down(kind):
    decisions = day(controller(kind), {"car.power": 5, "car.energy": 2})
    assert course(decisions, "car.power") == approx([4, 3, 2, 1, 0], abs=1e-6)
    found = {v.limit: (v.ahead, v.until) for v in decisions[0].violations}
    assert found == {
        "upper bound of power": (approx(2), 1),
        "upper bound of energy": (approx(3), 4),
    }


def test_an_empty_battery_is_not_overdrawn_to_heat_a_house():
    units = {
        "gas": plant(up_limit=1),
        "store": fx.Storage(capacity=4, charge_limit=2, discharge_limit=2, initial_energy=4),
        "house": UNITS["house"],
    }
    model = fx.Model(units, balance=balance(shed_limit=0), stages=2)
    policy, state = model.train(), {"store.energy": 0.5, "house.temperature": 12}
    dispatch = policy.decide(0, state).dispatch
    assert (dispatch["store.energy"], dispatch["house.heat"]) == approx((0, 1.5))


def test_a_demand_that_nothing_can_meet_is_still_an_error():
    units = {
        "gas": plant(up_limit=3),
        "b": fx.Storage(capacity=4, charge_limit=2, discharge_limit=2),
    }
    model = fx.Model(
        units,
        balance=balance(demand=fx.Random("demand"), shed_limit=0),
        uncertainty=fx.Independent(demand=[1, 2]),
        stages=2,
    )
    with pytest.raises(fx.InfeasibleError, match="demand = 4"):
        model.train().decide(0, observed={"demand": 4})


@pytest.mark.parametrize("kind", KINDS)
def test_no_limit_gives_way_to_an_observation_alone(kind):
    drain = fx.Random("wind")
    car = fx.Storage(capacity=4, charge_limit=2, discharge_limit=0, initial_energy=1, drain=drain)
    deciding = controller_of(windy({"gas": plant(), "car": car}, wind=[0, 1]), kind)
    with pytest.raises(fx.InfeasibleError, match="wind = 9"):
        deciding.decide(0, observed={"wind": 9})
    empty = deciding.decide(0, {"car.energy": -3}, {"wind": 0.5})
    assert empty.state["car.energy"] == approx(-1.5)


@pytest.mark.parametrize(
    ("limit", "kind"),
    [
        (lambda stage, x: x <= stage.at(fx.Random("wind", scale=1e-9, offset=2)), "prices"),
        (lambda stage, x: cp.abs(x - 1) <= 1, "sddp"),
        (lambda stage, x: cp.square(x - 1) <= 1, "sddp"),
        (lambda stage, x: cp.exp(x) <= np.exp(2), "sddp"),
    ],
)
def test_a_limit_of_your_own_unit(limit, kind):
    def build(stage):
        flow = stage.control("flow", lower=-1, upper=1)
        level = stage.state("level", initial=1, lower=0)
        stage.require(level.end == level.start + flow)
        stage.require(limit(stage, level.end), name="brim")
        stage.cost(-9 * flow)
        stage.consume(flow)

    model = windy({"gas": plant(), "tank": unit(build)}, wind=[0, 2])
    decisions = day(controller_of(model, kind), {"tank.level": 4.5}, stages=3)
    assert course(decisions, "tank.level") == approx([3.5, 2.5, 2], abs=1e-4)
    assert [(v.unit, v.until) for v in decisions[0].violations] == [("units.tank", 1)]


@pytest.mark.parametrize("kind", KINDS[:2])
def test_a_simulation_returns_as_live_decisions_do(kind):
    measured = {"store.energy": [6.5, 0.5], "house.temperature": 14}
    with pytest.warns(fx.FlexcvxWarning, match="returns to them"):
        run = controller(kind).simulate({"wind": [[1] * STAGES, [2] * STAGES]}, initial=measured)
    decisions = day(controller(kind), measured)
    assert run.cost.values[0] == approx(course(decisions, "cost"), abs=1e-5)
    assert "certificate" not in run.attrs["warnings"]


def test_a_measured_first_state_needs_no_decisions_in_advance():
    market = fx.DayAhead(price=1, buy_limit=9, up_premium=3, down_premium=1)
    policy = windy({"market": market, "house": UNITS["house"]}, wind=[1]).train()
    decision = policy.decide(0, {"house.temperature": 14}, {"wind": 1})
    assert decision.state["house.temperature"] == approx(16.6)
    assert policy.decide(1, decision.state, {"wind": 1}).dispatch["house.heat"] == approx(3)
