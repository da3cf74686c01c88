"""Peak charges and vehicles, on observed values and over several days."""

import dataclasses

import cvxpy as cp
import pandas as pd
import pytest

import flexcvx as fx

STRICT = {"shed_limit": 0, "spill_limit": 0}


def peak_site(**options):
    """A peak of at least 8 is certain in the last stage."""
    return fx.Model(
        {"grid": fx.Connection(import_price=0.1, peak_price=10)},
        balance=fx.Balance(demand=fx.Random("load"), **STRICT),
        uncertainty=fx.Independent(load=[[2], [1], [8, 9]]),
        stages=3,
        **options,
    )


def test_a_peak_shows_and_is_paid_for_when_it_comes():
    result = peak_site().solve().isel(path=0)
    assert result["grid.peak"].values == pytest.approx([2, 2, 8])
    assert result["grid.peak_charge"].values == pytest.approx([20, 0, 60], abs=1e-6)
    assert result.objective == pytest.approx(85 + 0.1 * 11.5)


def test_a_peak_with_a_terminal_cost_may_exceed_the_power():
    model = peak_site(terminal={"grid.peak": fx.TerminalValue(target=12, below=50)})
    assert model.solve()["grid.peak"].isel(stage=-1).values == pytest.approx([12, 12])


def test_no_baseline_pays_for_a_peak_that_never_comes():
    result = fx.backtest({"own": peak_site().train(iterations=2)}, {"load": [[1, 1, 3]]})
    assert result["total_cost"].values.ravel() == pytest.approx([30.5] * 4)


def test_nor_does_a_policy_whose_solver_ends_amid_the_ties():
    def many_cones(stage):
        level = stage.control("level", size=60)
        stage.cost(cp.exp(level) - level)

    site = peak_site()
    model = dataclasses.replace(site, units={**site.units, "other": many_cones})
    run = model.train(iterations=2, upper_bound="none").simulate({"load": [[1, 1, 3]]})
    assert run["grid.peak"].values.ravel() == pytest.approx([1, 1, 3], abs=1e-4)


def depot(*stays, **fields):
    start = pd.Timestamp("2030-01-01")
    table = pd.DataFrame(stays, columns=["name", "arrival", "departure", "energy"])
    for end in ("arrival", "departure"):
        table[end] = start + pd.to_timedelta(table[end], unit="h")
    units = {
        "cars": fx.Vehicles(stays=table, charge_limit=7, shortfall_cost=2, **fields),
        "grid": fx.Connection(import_price=0.1),
    }
    return fx.Model(units, balance=fx.Balance(**STRICT), stages=2, start=start)


def test_each_day_has_its_own_stays():
    model = depot(("van", 0.5, 2, 5), ("taxi", 2, 4, 8), discharge_limit=[1, 0], discharge_cost=1)
    run = fx.rolling_horizon(model, 2).isel(path=0)
    charged = run["cars.charge"].sum("stage").to_series().to_dict()
    assert charged == pytest.approx({"van": 5, "taxi": 8})
    assert run["total_cost"] == pytest.approx(1.3)
    assert "cars.discharge" in run


def test_a_measured_charge_is_that_of_the_first_days_stays():
    model = depot(("van", -1, 2, 5), ("taxi", 2, 4, 8))
    run = fx.rolling_horizon(dataclasses.replace(model, initial={"cars.energy": 4}), 2)
    assert run["cars.charge"].sum("stage").values.ravel() == pytest.approx([1, 8])


@pytest.mark.filterwarnings("ignore:.*more energy than its power")
def test_a_stay_over_two_days_falls_short_once():
    run = fx.rolling_horizon(depot(("van", 1, 3, 20)), 2, keep="cars.cost")
    assert run["cars.cost"].values.ravel() == pytest.approx([0, 0, 2 * (20 - 14), 0])
    assert run["total_cost"].item() == pytest.approx(0.1 * 14 + 2 * 6)
