"""Vehicles from stays, against costs worked out by hand."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from places import ROOT
from pytest import approx

import flexcvx as fx
from flexcvx.model import compiled
from flexcvx.prices.blocks import Blocks
from flexcvx.prices.split import Split

pytestmark = pytest.mark.filterwarnings("error::flexcvx.errors.FlexcvxWarning")


def depot(stays, prices=(3, 1, 2, 4), model=None, **fields):
    if isinstance(stays, list):
        stays = pd.DataFrame(stays, columns=["name", "arrival", "departure", "energy"])
    grid = fx.Conventional(
        up_cost=list(prices), down_cost=[0.01 - p for p in prices], up_limit=99, down_limit=99
    )
    cars = fx.Vehicles(stays=stays, **{"shortfall_cost": 10, "charge_limit": 4, **fields})
    balance = fx.Balance(shed_cost=100, spill_cost=100)
    return fx.Model({"grid": grid, "cars": cars}, balance=balance, stages=4, **model or {})


def by_stay(result, name):
    return result[f"cars.{name}"].isel(path=0).T.to_pandas().round(6).T.to_dict("list")


def test_stays_that_begin_and_end_inside_a_step():
    result = depot([("van", 0.5, 2.25, 6.5), ("bus", 1.25, 1.75, 1)]).solve()
    assert by_stay(result, "charge") == {"van": [1.5, 4, 1, 0], "bus": [0, 1, 0, 0]}
    assert result.objective == approx(1.5 * 3 + 5 * 1 + 1 * 2)


def test_a_stay_partly_outside_needs_its_share():
    stays = [("early", -6, 2, 8), ("late", 3, 7, 10), ("gone", -3, 0, 5), ("due", 4, 5, 1)]
    result = depot(stays).solve()
    assert by_stay(result, "energy") == {"early": [6, 8, 8, 8], "late": [0, 0, 0, 2.5]}


def test_unequal_steps_and_energy_that_is_not_delivered():
    hours = {"step_hours": [0.25, 0.25, 1, 2]}
    with pytest.warns(fx.FlexcvxWarning, match=r"1 with more energy than its power.*\(van\)"):
        model = depot([("van", 0.125, 2, 9), ("bus", 0, 3.5, 6)], model=hours)
    result = model.solve()
    assert by_stay(result, "charge") == {"van": [2, 4, 4, 1], "bus": [4, 4, 4, 0]}
    assert by_stay(result, "shortfall") == {"van": [0, 0, 0, 1.5], "bus": [0] * 4}
    assert result.objective == approx(1.5 * 3 + 2 * 1 + 8 * 2 + 2 * 4 + 1.5 * 10)


def test_a_low_shortfall_cost_leaves_dear_energy_unbought():
    result = depot([("van", 0, 4, 10)], shortfall_cost=2.5, charge_efficiency=0.8).solve()
    assert by_stay(result, "shortfall") == {"van": [0, 0, 0, 2]}
    assert by_stay(result, "energy")["van"][-1] == approx(0.8 * 8)
    assert result.objective == approx(4 * 1 + 4 * 2 + 2 * 2.5)


def test_discharging_within_the_batterys_limits():
    battery = {"initial_energy": 5, "minimum_energy": 3, "capacity": 9, "discharge_limit": 3}
    losses = {"discharge_efficiency": 0.8, "discharge_cost": 0.1}
    result = depot([("van", 0, 3.5, 1)], **battery, **losses).solve()
    # It sells down to its minimum, refills, and sells for the half hour that it is still there.
    assert by_stay(result, "discharge") == {"van": [1.6, 0, 0, 1.5]}
    assert by_stay(result, "energy") == {"van": [3, 7, 7.875, 6]}
    assert result.objective == approx(-1.6 * 2.89 + 4 * 1 + 0.875 * 2 - 1.5 * 3.89)
    paid = depot([("van", 0, 4, 1)], prices=(3, -1, 2, 4), initial_energy=5, capacity=8).solve()
    assert by_stay(paid, "energy") == {"van": [5, 8, 8, 8]}


def test_columns_give_each_stay_its_own_values():
    stays = {"arrival": 0, "departure": 4, "energy": [4, 4, 4], "power": [2, 9, np.nan]}
    result = depot(stays | {"shortfall_cost": [None, 0.5, None]}, charge_limit=[4, 4, 3]).solve()
    assert by_stay(result, "charge") == {0: [0, 2, 2, 0], 1: [0] * 4, 2: [0, 3, 1, 0]}


def test_every_method_agrees_and_prices_run_in_compiled_code():
    stays = [("a", 0.5, 3.5, 7), ("b", -1, 2.5, 7), ("c", 1, 6, 10)]
    model = dataclasses.replace(
        depot(stays, discharge_limit=2, charge_efficiency=0.9, shortfall_cost=2.5),
        balance=fx.Balance(demand=fx.Random("load"), shed_cost=100, spill_cost=100),
        uncertainty=fx.Independent(load=[0, 5]),
        step_hours=[0.5, 0.5, 1, 2],
        risk=fx.CVaR(0.7),
    )
    problem = compiled(model).scaled
    split = Split(problem, Blocks(problem))
    assert (split.in_fleet.sum(), len(split.other_blocks), len(problem.initial)) == (3, 0, 3)
    exact = model.solve()
    for method in ("sddp", "prices"):
        policy = model.train(method=method, iterations=3, upper_bound="none")
        assert policy.lower_bound == approx(exact.objective, rel=2e-3)
        shortfall = policy.simulate(2)["cars.shortfall"].sum("stage").mean("path")
        np.testing.assert_allclose(shortfall, exact["cars.shortfall"].sum("stage")[0], atol=1e-5)


def test_named_members_carry_a_stay_from_one_day_to_the_next():
    first = pd.Timestamp("2030-01-14")
    stays = [("van", "2030-01-14 02:00", "2030-01-14 06:00", 8)]
    stays += [("bus", "2030-01-14 05:00", "2030-01-14 07:00", 4)]
    days = [
        depot(stays, model={"start": first + pd.Timedelta(hours=hour)}, members=["van", "bus"])
        for hour in (0, 4)
    ]
    result = fx.rolling_horizon(days, 2)
    assert by_stay(result, "charge") == {
        "van": [0, 0, 4, 0, 0, 4, 0, 0],
        "bus": [0] * 5 + [4, 0, 0],
    }


def test_rows_that_cannot_be_planned_and_an_empty_horizon_are_pointed_out():
    stays = [("van", 0, 4, 4), ("open", -1, None, 4), ("old", -9, None, 4), ("back", 2, 1, 4)]
    with pytest.warns(fx.FlexcvxWarning, match=r"1 with no departure \(open\); 1 with a dep"):
        assert list(depot(stays).states["cars.energy"]) == [0]
    with pytest.warns(fx.FlexcvxWarning, match="none overlaps the horizon; they run from 5"):
        assert depot([("van", 5, 6, 1)]).solve().objective == approx(0, abs=1e-6)


VAN, DATED = [("van", 0, 4, 4)], [("van", "2030-01-14 02:00", "2030-01-14 06:00", 8)]


@pytest.mark.parametrize(
    ("stays", "fields", "message"),
    [
        ("stays.csv", {}, "read_stays"),
        ({"arrival": [0], "energy": [1]}, {}, "needs one column 'departure'"),
        ([("van", "14.01.2030", "15.01.2030", 1)], {}, "stays.arrival: expected times"),
        ([("van", 0, "2030-01-14", 1)], {}, "in one form"),
        ([("van", 0, 1, "4")], {}, "stays.energy: expected numbers"),
        (DATED, {}, "start: is missing"),
        (DATED, {"model": {"start": "2030-01-14T00:00Z"}}, "time zone"),
        (VAN, {"charge_limit": np.inf}, "charge_limit: is missing.*'van'"),
        (VAN, {"initial_energy": 5, "capacity": 4}, "'van' arrives with 5"),
        (VAN, {"shortfall_cost": 0}, "shortfall_cost: must be above 0"),
        (VAN, {"members": ["vam"]}, "did you mean 'van'"),
    ],
)
def test_bad_input_is_named(stays, fields, message):
    with pytest.raises(fx.InputError, match=message):
        depot(stays, **fields)


@pytest.mark.parametrize(
    "stays",
    [
        '"stays.csv"',
        '{ file = "stays.csv", timezone = "UTC+01:00", energy = "Wh" }',
        '[{ name = "van", arrival = 2030-01-14 18:30:00, duration = 1.5, energy = 5 }]',
        '[{ name = "van", arrival = 0.5, departure = 2, energy = 5 }]',
    ],
)
def test_a_case_file(tmp_path, stays):
    (tmp_path / "stays.csv").write_text("Car;From;To;Wh\nvan;14.1.2030 18:30;14.1.2030 20:00;5000")
    (tmp_path / "case.toml").write_text(f"""
        stages = 2
        start = "2030-01-14 18:00"
        timezone = "Europe/Oslo"
        balance = {{ shed_cost = 9, spill_cost = 9 }}
        units.grid = {{ kind = "connection", import_price = [1, 2], import_limit = 9 }}
        units.cars = {{ kind = "vehicles", stays = {stays}, charge_limit = 4, shortfall_cost = 5 }}
    """)
    assert by_stay(fx.read_case(tmp_path / "case.toml").solve(), "charge") == {"van": [2, 3]}


def test_the_depot_template_counts_what_was_charged_before_noon():
    model = fx.read_case(ROOT / "flexcvx/cli/templates/depot.toml")
    assert list(model.states["vans.energy"]) == approx([0] * 11 + [24 * 230 / 500])
