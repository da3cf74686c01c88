"""Small networks whose optimum is known by hand, and what is refused."""

import copy
import dataclasses
from functools import cache

import numpy as np
import pandas as pd
import pytest
from pypsa_networks import pypsa

import flexcvx as fx
from flexcvx.io.report import background
from flexcvx.io.report.words import Words

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


@cache
def _town():
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-31", periods=2, freq="h"))
    n.add("Bus", ["town", "hill"])
    n.add("Line", "wire", bus0="hill", bus1="town", x=1, s_nom=100)
    plants = {"bus": ["hill", "town"], "p_nom": [10, 6], "marginal_cost": [0, 50]}
    n.add("Generator", ["wind", "gas"], **plants)
    n.add("Load", "homes", bus="town", p_set=[4, 14])
    n.add("StorageUnit", "battery", bus="town", p_nom=3, marginal_cost=1, active=False)
    n.add("Link", "pipe", bus0="hill", bus1="town")
    return n


@pytest.fixture
def town():
    return copy.deepcopy(_town())


def windy(n, outcomes, **options):
    uncertain = {"Generator.p_max_pu": {"wind": "wind"}}
    return fx.from_pypsa(
        n, uncertain=uncertain, uncertainty=fx.Independent(wind=outcomes), **options
    )


def test_results_have_pypsas_names_and_the_network_is_untouched(town):
    result = fx.from_pypsa(town).solve().sel(path=0)
    assert town.equals(_town())
    assert result.objective == pytest.approx(200)
    assert result["Generator.p"].sel(Generator="gas").values == pytest.approx([0, 4], abs=1e-6)
    assert result["Line.p1"].sel(Line="wire").values == pytest.approx([-4, -10])
    assert result["Load.p"].sel(Load="homes").values.tolist() == [4, 14]
    assert result.price.sel(bus="hill").values == pytest.approx([0, 50], abs=1e-5)
    assert (result.time.values == town.snapshots).all()


def test_chosen_snapshots_ramp_from_the_result_before_them(town):
    town.generators.loc["wind", "ramp_limit_up"] = 0.5
    assert fx.from_pypsa(town, snapshots=town.snapshots[1:]).solve().objective == pytest.approx(200)
    town.generators_t["p"] = pd.DataFrame({"wind": [4.0, 9.0]}, town.snapshots)
    assert fx.from_pypsa(town, snapshots=town.snapshots[1:]).solve().objective == pytest.approx(250)


def test_nothing_is_shed_unless_allowed_and_then_only_load(town):
    with pytest.raises(fx.InfeasibleError):
        windy(town, [0, 1]).solve()
    # Without wind: 4 and then 6 of gas, and 8 shed. With it: 0 and then 4 of gas.
    result = windy(town, [0, 1], shed_cost=1000).solve()
    assert result.objective == pytest.approx((200 + 300 + 8000 + 200) / 2)
    town.add("Generator", "buyer", bus="hill", p_nom=99, p_min_pu=-1, p_max_pu=0, marginal_cost=9)
    result = fx.from_pypsa(town, shed_cost={"town": 2}).solve().sel(path=0)
    assert result.shed.sel(bus="town").values == pytest.approx([4, 14])


@pytest.mark.filterwarnings("error::flexcvx.FlexcvxWarning")
def test_nothing_is_spilled_unless_allowed(town):
    town.generators.loc["wind", "p_set"] = 10
    with pytest.raises(fx.InfeasibleError):
        fx.from_pypsa(town).solve()
    assert fx.from_pypsa(town, spill_cost={"hill": 2}).solve().objective == pytest.approx(212)


def test_a_set_point_beyond_its_limit_is_infeasible(town):
    town.generators.loc["gas", "p_set"] = 7
    with pytest.raises(fx.InfeasibleError, match="gas"):
        fx.from_pypsa(town, spill_cost=0).solve()


def test_a_policy_closes_the_cycle_on_every_path_and_is_saved(town, tmp_path):
    town.storage_units.loc["battery", ["active", "cyclic_state_of_charge"]] = True
    model = windy(town, [0.1, 1], shed_cost=1000)
    model.train(gap=1e-6).save(tmp_path / "town.policy")
    policy = fx.Policy.load(tmp_path / "town.policy", windy(town, [0.1, 1], shed_cost=1000))
    # The battery starts empty and always moves 3, which costs 3 and in a calm 150 of gas.
    first, second = (300 + 0) / 2, (300 + 4000 + 50) / 2
    assert policy.evaluate().objective == pytest.approx(first + second + 3)
    days = policy.simulate({"wind": [[0.5, 0.0], [0.0, 0.7]]}).isel(stage=-1)
    assert np.allclose(days["StorageUnit.state_of_charge"], days["StorageUnit.cyclic_level"])


def test_a_level_that_a_cycle_overrules_gets_a_warning(town):
    town.storage_units.loc["battery", ["active", "cyclic_state_of_charge"]] = True
    model, level = fx.from_pypsa(town), {"StorageUnit.state_of_charge": [2]}
    policy = model.train(iterations=1, upper_bound="none")
    town.storage_units["state_of_charge_initial"] = 2.0
    for give in (
        lambda: fx.from_pypsa(town),
        lambda: dataclasses.replace(model, initial=level),
        lambda: policy.decide(0, level),
        lambda: policy.simulate(1, initial=level),
    ):
        with pytest.warns(fx.FlexcvxWarning, match="state_of_charge.*: has no effect"):
            give()
    town.storage_units["cyclic_state_of_charge"] = False
    assert dataclasses.replace(fx.from_pypsa(town), initial=level).states == level


def test_a_report_describes_the_network(town):
    results = fx.from_pypsa(town).solve()
    units, grid, *_ = background.portfolio(results, Words.of(results))
    assert ["Line", "lines or transformers"] in units.rows
    assert grid.text == "The grid has 2 buses."


def test_each_component_takes_its_own_entry_of_a_vector(town):
    uncertain = {"Generator.marginal_cost": {"gas": "fuel", "wind": "fuel"}}
    process = fx.Independent(fuel={"gas": [20, 40], "wind": [1, 3]})
    result = fx.from_pypsa(town, uncertain=uncertain, uncertainty=process).solve()
    assert result.objective == pytest.approx(4 * 30 + 14 * 2)


def test_one_error_names_all_that_cannot_come_over(town):
    town.generators.loc["wind", ["p_nom_extendable", "maintainable"]] = True
    town.generators.loc["gas", ["committable", "marginal_cost_quadratic"]] = True, -1
    town.lines.loc["wire", ["s_nom_extendable", "x"]] = True, np.inf
    town.links["delay"], town.links["sign"] = 1, -1
    town.loads_t.p_set.iloc[1] = np.nan
    town.snapshot_weightings["objective"] = [1.0, 0.0]
    town.storage_units["p_nom_extendable"] = True  # but it is inactive
    town.add("GlobalConstraint", "own", type="reserve")
    town.add("Generator", "steps", bus="town", p_nom=9, marginal_cost={0: 0, 0.5: 10, 1: 20})
    with pytest.raises(fx.InputError, match="fix_optimal_capacities") as error:
        fx.from_pypsa(town)
    assert {line.split(":")[0] for line in str(error.value).splitlines()} == {
        "Generator.p_nom_extendable of 'wind'",
        "Generator.maintainable of 'wind'",
        "Generator.committable of 'gas'",
        "Generator.marginal_cost_quadratic of 'gas'",
        "Generator.marginal_cost of 'steps'",
        "Line.s_nom_extendable of 'wire'",
        "Line.x of 'wire'",
        "Link.delay of 'pipe'",
        "Link.sign of 'pipe'",
        "Load.p_set of 'homes'",
        "GlobalConstraint.type of 'own'",
        "snapshot_weightings.objective",
    }


def test_attributes_of_a_later_pypsa_are_refused_once_they_are_set(town, monkeypatch):
    generators = town.c["Generator"]
    defaults = generators.defaults.copy()
    defaults.loc["reserve"] = defaults.loc["p_min_pu"]
    monkeypatch.setitem(vars(generators.ctype), "defaults", defaults)
    town.generators["reserve"], town.generators["owner"] = 0.0, "a column of the user's"
    fx.from_pypsa(town)
    town.generators.loc["gas", "reserve"] = 0.1
    town.generators_t["reserve"] = town.generators_t["p_nom"] = pd.DataFrame(
        {"wind": [0, 0.2]}, town.snapshots
    )
    with pytest.raises(fx.InputError) as error:
        fx.from_pypsa(town)
    for part in ("reserve of 'gas': flexcvx does not", "reserve of 'wind'", "p_nom of 'wind': can"):
        assert f"Generator.{part}" in str(error.value)


def test_periods_scenarios_unknown_buses_and_old_versions_are_refused(town, monkeypatch):
    town.generators.loc["gas", "bus"] = "twon"
    with pytest.raises(fx.InputError, match=r"Generator.bus of 'gas'.*did you mean 'town'"):
        fx.from_pypsa(town)
    town.set_investment_periods([2030])
    with pytest.raises(fx.InputError, match="investment_periods"):
        fx.from_pypsa(town)
    town.set_scenarios({"dry": 0.5, "wet": 0.5})
    with pytest.raises(fx.InputError, match="get_scenario"):
        fx.from_pypsa(town)
    monkeypatch.setattr(pypsa, "__version__", "0.35.1")
    with pytest.raises(fx.InputError, match="too old"):
        fx.from_pypsa(town)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"network": "town.nc"}, r"pypsa.Network\(path\)"),
        ({"snapshots": ["noon"]}, "noon is none of the network's"),
        ({"snapshots": []}, "at least one"),
        ({"shed_cost": {"hill": 5}}, "unknown bus with a load 'hill'"),
        ({"uncertain": {"Load.p_set": "x"}}, "expected a dictionary such as"),
        ({"uncertain": {"loads.p_set": {"homes": "x"}}}, "did you mean 'Load.p_set'"),
        ({"uncertain": {"Load.p_set": {"home": "x"}}}, "did you mean 'homes'"),
        ({"uncertain": {"Load.p_set": {"homes": 3}}}, "expected a Random"),
        ({"uncertain": {"Load.p_set": {"homes": "y"}}}, "unknown random quantity 'y'"),
        ({"uncertain": {"Load.p_set": {"homes": fx.Random("x", scale=[1, 2, 3])}}}, "3 values"),
        ({"uncertain": {"StorageUnit.inflow": {"battery": "x"}}}, "unknown active StorageUnit"),
        ({"uncertain": {"Load.p_set": {"homes": "x"}}, "uncertainty": None}, "is missing"),
    ],
)
def test_a_wrong_argument_is_named(options, message):
    given = {"network": _town(), "uncertainty": fx.Independent(x=[1, 2])} | options
    with pytest.raises(fx.InputError, match=message):
        fx.from_pypsa(**given)
