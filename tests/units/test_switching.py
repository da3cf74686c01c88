"""The built-in units' on/off options, against sums by hand."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import flexcvx as fx

pytestmark = pytest.mark.filterwarnings("ignore:shed exceeds the demand")
PLANT = {"up_cost": 1, "down_cost": 0, "up_limit": 5, "down_limit": 5}
CASE = """
stages = 3
step_hours = 0.5
[balance]
demand = [3, 1, 3]
shed_cost = 10
spill_cost = 0.5
[units.diesel]
kind = "conventional"
up_cost = 1
down_cost = 0
up_limit = 5
down_limit = 5
minimum_power = 2
startup_cost = 4
initially_on = {on}
[units.battery]
kind = "storage"
capacity = 0
charge_limit = 9
discharge_limit = 9
charge_efficiency = 0.5
exclusive = {exclusive}
"""


def solved(unit, stages=1, spill_cost=1, **balance):
    own = fx.Balance(shed_cost=10, spill_cost=spill_cost, **balance)
    return fx.Model({"u": unit}, balance=own, stages=stages).solve().isel(path=0)


@pytest.mark.parametrize(("on", "starts"), [("false", 1), ("true", 0)])
def test_a_case_has_a_minimum_power_a_start_and_a_ban(tmp_path, on, starts):
    (path := tmp_path / "case.toml").write_text(CASE.format(on=on, exclusive="true"))
    model = fx.read_case(path)
    fx.write_sof(model, tmp_path / "case.sof.json")
    results = model.solve().isel(path=0)
    assert results["diesel.up"].values == approx([3, 2, 3])
    assert results["diesel.startup_cost"].values == approx([4 * starts, 0, 0])
    assert results.objective == approx(4 * starts + 0.5 * (8 + 0.5))
    assert results["price"].values == approx([1, -0.5, 1])  # no start is in them
    assert fx.read_sof(tmp_path / "case.sof.json").model.solve().objective == approx(
        results.objective
    )
    path.write_text(CASE.format(on=on, exclusive="1"))
    with pytest.raises(fx.InputError, match=r"units\.battery\.exclusive: give true or false"):
        fx.read_case(path)


def test_each_member_of_a_fleet_is_on_or_off():
    more = {"minimum_power": fx.Each([2, 4]), "startup_cost": 3, "initially_on": [False, True]}
    results = solved(
        fx.Conventional(**PLANT | {"down_limit": 0, "up_limit": fx.Each([3, 5])}, **more),
        3,
        demand=[4, 2, 7],
        spill_cost=9,
    )
    assert results["u.on"].values.tolist() == [[0, 1], [1, 0], [1, 1]]
    assert results.objective == approx(13 + 2 * 3)


def test_the_ban_keeps_a_store_from_burning_energy():
    store = {"capacity": 1, "charge_limit": 4, "discharge_limit": 4, "charge_efficiency": 0.5}
    with pytest.warns(fx.FlexcvxWarning, match="ban it by setting exclusive"):
        assert solved(fx.Storage(**store), wind=5).objective == approx(2)
    assert solved(fx.Storage(**store, exclusive=True), wind=5).objective == approx(3)
    assert solved(fx.Storage(**store, exclusive=True, drain=0.5), wind=5).objective == approx(2)


def test_vehicles_have_a_ban_and_a_minimum_power():
    stays = pd.DataFrame({"arrival": [0], "departure": [2], "energy": [1]})
    car = {"stays": stays, "shortfall_cost": 50, "charge_limit": 4}
    both_ways = fx.Vehicles(**car, discharge_limit=4, discharge_efficiency=0.5, exclusive=True)
    assert solved(both_ways, 2, wind=5).objective == approx(9)
    results = solved(fx.Vehicles(**car, minimum_power=0.8), 2, wind=[0.6, 0.5], spill_cost=0)
    assert results["u.charge"].values.ravel() == approx([1, 0])


def test_a_deferrable_load_runs_above_its_minimum():
    load = fx.DeferrableLoad(
        power_limit=3, capacity=2, required=[0, 2], curtail_cost=50, minimum_power=1.5
    )
    assert solved(load, 2, wind=[1.2, 0.8], spill_cost=0)["u.power"].values == approx([2, 0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"minimum_power": 6}, "minimum_power: is 6, but up_limit is at most 5"),
        ({"minimum_power": 1, "up_limit": np.inf}, "up_limit: must be finite"),
        ({"minimum_power": 1, "down_limit": 1e30}, "down_limit: must be finite"),
        ({"startup_cost": 1}, "minimum_power: is 0"),
        ({"minimum_power": 1, "initially_on": 0.5}, "initially_on: expected true or false"),
    ],
)
def test_options_that_cannot_work_are_refused(change, message):
    with pytest.raises(fx.InputError, match=f"Conventional.{message}"):
        fx.Conventional(**PLANT | change)
