"""The built-in units against hand calculations."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from portfolios import balance, both_solvers, case, plant, windy
from pytest import approx

import flexcvx as fx


def house(**changes):
    fields = {
        "initial_temperature": 20,
        "ideal": 20,
        "ambient": 0,
        "leak": 0.1,
        "discomfort": fx.Discomfort(cold=1, warm=1, exponent=2),
    }
    return fx.ThermostaticLoad(**(fields | changes))


def battery(**changes):
    return fx.Storage(**({"capacity": 4, "charge_limit": 2, "discharge_limit": 2} | changes))


def test_merit_order_and_price():
    units = {"cheap": plant(up_cost=1, up_limit=2), "dear": plant(up_cost=3, up_limit=2)}
    result = fx.Model(units, balance=balance(demand=[1, 3, 5, -25]), stages=4).solve()
    assert result["cost"].values[0] == approx([1, 5, 18, 7], abs=1e-6)
    assert result["price"].values[0] == approx([1, 3, 10, -1], abs=1e-5)
    assert result["shed"].values[0] == approx([0, 0, 1, 0], abs=1e-6)


def test_storage_loses_energy_both_ways():
    units = {
        "grid": plant(up_cost=[1, 5]),
        "battery": battery(charge_efficiency=0.9, discharge_efficiency=0.8, throughput_cost=0.1),
    }
    model = fx.Model(units, balance=balance(demand=[0, 3]), stages=2)
    assert both_solvers(model) == approx(2 + 0.1 * (2 + 1.44) + 5 * (3 - 1.44))


def test_ramps_and_costs_are_per_hour():
    load = fx.DeferrableLoad(
        power_limit=9, capacity=9, required=[0, 2], ramp_up=2, curtail_cost=5, consumption_cost=1
    )
    units = {"grid": plant(), "load": load}
    result = fx.Model(units, balance=balance(), stages=2, step_hours=0.5).solve()
    assert result["load.power"].values[0] == approx([1, 2], abs=1e-6)
    assert result.objective == approx(1.5 * 2 + 0.5 * 5)


@pytest.mark.parametrize("leak", [0, 0.1, 1])
def test_temperature_does_not_depend_on_the_step(leak):
    free = fx.Discomfort(cold=0, warm=0, exponent=1)
    heated = house(leak=leak, heat_limit=2, heat_gain=0.5, heat_cost=-20, discomfort=free)
    for steps in (1, 2, 4):
        model = fx.Model({"h": heated}, balance=balance(), stages=steps, step_hours=1 / steps)
        assert model.solve()["h.temperature"].values[0, -1] == approx((1 - leak) * 20 + 1)


def test_an_even_power_allows_both_signs():
    model = fx.Model({"h": house(discomfort=lambda d: d**6)}, balance=balance(), stages=1)
    assert both_solvers(model) == approx(2**6)


@pytest.mark.parametrize("exponent", [1.5, 2, 3])
def test_discomfort_against_calculus(exponent):
    discomfort = fx.Discomfort(cold=2, warm=1, deadband=0.5, exponent=exponent)
    units = {"grid": plant(), "h": house(heat_limit=9, heat_gain=1, discomfort=discomfort)}
    short = (1 / (2 * exponent)) ** (1 / (exponent - 1))  # where a degree costs what it saves
    expected = 1.5 - short + 2 * short**exponent
    assert both_solvers(fx.Model(units, balance=balance(), stages=1)) == approx(expected, rel=1e-6)


def test_any_convex_discomfort():
    model = fx.Model({"h": house(discomfort=lambda d: cp.exp(-d))}, balance=balance(), stages=2)
    assert both_solvers(model) == approx(np.exp(2) + np.exp(3.8), rel=1e-6)


@pytest.mark.filterwarnings("ignore::flexcvx.FlexcvxWarning")
def test_unit_costs_add_up_and_both_solvers_share_a_layout():
    model = case("mixed-markov")
    exact, simulated = model.solve(), model.train().simulate(20)
    extra = {"node", "nominal_probability", "worst_case_probability"}
    assert set(exact.data_vars) - extra == set(simulated.data_vars)
    for result in (exact, simulated):
        parts = sum(result[f"{name}.cost"] for name in [*model.units, "balance"])
        np.testing.assert_allclose(parts.sum("stage"), result["total_cost"])
        net = sum(result[f"{name}.injection"] for name in model.units) + result.shed - result.spill
        np.testing.assert_allclose(net, result.demand - result.wind, atol=1e-6)
    assert float(exact.total_cost @ exact.probability) == approx(exact.objective)


def test_burning_energy_is_reported():
    units = {"battery": battery(capacity=0, charge_efficiency=0.5)}
    model = fx.Model(units, balance=balance(wind=3), stages=1)
    for run in (model.solve, lambda: model.train().simulate(1)):
        with pytest.warns(fx.FlexcvxWarning, match="battery.charge and battery.discharge"):
            assert "both above zero" in run().attrs["warnings"]


def test_a_fleet_equals_its_members():
    capacity, start = [2.0, 3.0, 5.0, 1.0], [0.0, 1.0, 2.0, 0.5]
    shared = {"charge_efficiency": 0.9, "throughput_cost": 0.05}
    apart = {
        f"b{i}": battery(capacity=capacity[i], initial_energy=start[i], **shared) for i in range(4)
    }
    labels = pd.Index(list("abcd"), name="site")
    backwards = pd.Series(start, labels)[::-1]
    fleet = battery(capacity=xr.DataArray(capacity, [labels]), initial_energy=backwards, **shared)
    model = windy({"grid": plant(), "fleet": fleet})
    assert both_solvers(model) == approx(windy({"grid": plant(), **apart}).solve().objective)
    energy = model.train().simulate(3)["fleet.energy"]
    assert energy.dims == ("path", "stage", "site")
    assert list(energy.site) == list("abcd")


def test_a_fleet_of_houses_with_their_own_discomfort():
    cold, leak = [0.5, 2.0], [0.05, 0.1]

    def one(cold, leak):
        discomfort = fx.Discomfort(cold=cold, warm=1, exponent=2)
        return house(heat_limit=3, heat_gain=1, leak=leak, discomfort=discomfort)

    apart = windy({"grid": plant(), "a": one(cold[0], leak[0]), "b": one(cold[1], leak[1])})
    together = windy({"grid": plant(), "houses": one(cold, leak)})
    assert together.train(gap=1e-6).lower_bound == approx(apart.solve().objective, rel=1e-5)


def test_a_thousand_members_are_one_vectorised_unit():
    cars = fx.DeferrableLoad(
        power_limit=np.linspace(3, 11, 1000), capacity=60, required=0, curtail_cost=1, members=1000
    )
    model = fx.Model({"cars": cars}, balance=balance(wind=1e4), stages=2)
    assert model.solve()["cars.power"].sum("cars_member").values[0] == approx([7000, 7000])


def test_order_of_declaration_changes_nothing():
    units = {"a": plant(), "b": plant(), "c": battery(throughput_cost=0.1)}
    forward, backward = (windy(dict(order)) for order in (units.items(), reversed(units.items())))
    xr.testing.assert_identical(forward.train().simulate(9), backward.train().simulate(9))


@pytest.mark.parametrize(("day", "hours"), [("2030-03-31", 23), ("2030-10-27", 25)])
def test_days_with_a_clock_change(day, hours):
    stamps = pd.date_range("2030-01-01", "2030-12-31", freq="h", tz="Europe/Copenhagen")
    demand = pd.Series(stamps.hour / 10, stamps)
    start = pd.Timestamp(day, tz="Europe/Copenhagen")
    model = fx.Model({"grid": plant()}, balance=balance(demand=demand), stages=hours, start=start)
    result = model.solve()
    assert result.objective == approx(demand[day].sum())
    assert model.times[-1].hour == 23
    assert result.time[0] == start.tz_convert(None)


def test_profiles_of_every_type_agree():
    values = [1.0, 2.0, 4.0]
    for demand in (values, np.array(values), pd.Series(values), xr.DataArray(values, dims="stage")):
        model = fx.Model({"grid": plant()}, balance=balance(demand=demand), stages=3)
        assert model.solve().objective == approx(7)


def test_labels_decide_over_positions():
    backwards = xr.DataArray([4.0, 2, 1], {"stage": [2, 1, 0]})
    hourly = pd.Series([5.0, 6, 7], [1, 2, 3])
    limits = fx.Each(pd.Series({2: 0.5, 1: 0.25}))
    gas = plant(up_cost=hourly, up_limit=limits, members=[1, 2])
    result = fx.Model({"gas": gas}, balance=balance(demand=backwards), stages=3).solve()
    assert result.demand.values[0] == approx([1, 2, 4])
    assert result["gas.up"].sel(gas_member=2).values[0] == approx(0.5, abs=1e-6)
    assert result["gas.cost"].values[0] == approx(0.75 * hourly.to_numpy(), rel=1e-6)


def test_a_random_error_around_a_forecast():
    wind = fx.Random("error", scale=[1, 2], offset=[1, 0])
    model = fx.Model(
        {"grid": plant()},
        balance=balance(demand=5, wind=wind),
        uncertainty=fx.Independent(error=[0, 1], probability=[0.25, 0.75]),
        stages=2,
    )
    assert both_solvers(model) == approx(3.25 + 3.5)
