"""Backtests on the calendar, against costs worked out by hand."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import flexcvx as fx
from flexcvx.uncertainty.processes import graph_of
from flexcvx.uncertainty.restaged import restaged

FIRM = {"shed_limit": 0, "spill_limit": 0}
PLANNER = ["rolling horizon"]


def series(values, start="2030-01-01", hours=12, zone=None):
    index = pd.date_range(start, periods=len(values), freq=pd.Timedelta(hours=hours), tz=zone)
    return pd.Series(values, index, float)


def site(price, *, demand=1, units=None, grid=None, hours=12, **fields):
    units = {"grid": fx.Connection(import_price=price, **grid or {}), **(units or {})}
    fields = {"stages": round(24 / hours), "start": price.index[0]} | fields
    return fx.Model(units, balance=fx.Balance(demand=demand, **FIRM), step_hours=hours, **fields)


def costs(result, name="expectation"):
    return pytest.approx(result["total_cost"].sel(policy=name).to_numpy().tolist(), abs=1e-4)


def test_prices_follow_the_calendar_and_lists_are_reused(tmp_path):
    result = fx.walk_forward(site(series([1, 2, 3, 4, 5, 6]), demand=[1, 2]))
    for name in result["policy"].to_numpy():
        assert costs(result, name) == [12 * 5, 12 * 11, 12 * 17]
    fx.save_results(result, tmp_path / "result.nc")
    attrs = fx.load_results(tmp_path / "result.nc").attrs
    assert attrs["profiles_followed"] == ["units.grid.import_price"]
    assert attrs["profiles_reused"] == ["balance.demand"]
    assert (attrs["test_from"], attrs["example_day"]) == ("2030-01-01", "2030-01-02")
    shown = result["example"].sel(policy="myopic", example_variable="grid.injection")
    assert shown.to_numpy() == pytest.approx([1, 2])


def test_each_carries_its_own_battery_and_looks_ahead():
    battery = fx.Storage(capacity=12, charge_limit=1, discharge_limit=1, throughput_cost=0.01)
    model = site(series([2, 1, 5, 3, 3]), units={"battery": battery}, stages=3)
    with pytest.warns(fx.FlexcvxWarning, match="gaps leave out"):
        result = fx.walk_forward(model, test_days=pd.date_range("2030-01-01", periods=3))
    assert costs(result, "myopic") == [36, 96]
    for name in ("expectation", "rolling horizon", "perfect foresight"):
        assert costs(result, name) == [48.12, 36.12]
    assert result.attrs["states_carried"] == ["battery.energy"]
    assert costs(fx.walk_forward(model, reset="*", baselines=())) == [48.12, 96]


def test_a_terminal_value_counts_once():
    battery = fx.Storage(capacity=12, charge_limit=1, discharge_limit=0)
    terminal = {"battery.energy": fx.TerminalValue(price=3)}
    model = site(series([1, 2, 1, 2]), demand=0, units={"battery": battery}, terminal=terminal)
    assert costs(fx.walk_forward(model, baselines=())) == [12, -36]
    assert costs(fx.walk_forward(model, baselines=(), reset="battery.energy")) == [-24, -24]


def test_a_peak_is_paid_once_a_month_and_a_task_every_day():
    load = fx.DeferrableLoad(power_limit=1, capacity=24, required=[0, 24], curtail_cost=99)
    price = series([1] * 6, "2030-01-30")
    model = site(price, demand=0, units={"load": load}, grid={"peak_price": 10})
    assert costs(fx.walk_forward(model, baselines=())) == [34, 24, 34]
    assert costs(fx.walk_forward(model, baselines=(), billing_period="year")) == [34, 24, 24]


@pytest.mark.parametrize(("first", "length"), [("2030-03-30", 23), ("2030-10-26", 25)])
@pytest.mark.parametrize("hours", [1, 6])
def test_every_hour_counts_once_when_the_clocks_change(first, length, hours):
    price = series(1 + np.arange(48 + length) % 7, first, 1, "Europe/Oslo")
    demand = np.arange(1.0, 1 + 24 // hours)
    model = site(
        price if hours == 1 else price.iloc[:24].resample("6h").mean(),
        demand=fx.Random("load", scale=demand),
        hours=hours,
        uncertainty=fx.Markov(load=[1, 2], initial=[1, 0], transition=[[0.5, 0.5], [0.5, 0.5]]),
    )
    if hours > 1:  # only a history may be finer than the steps
        model = dataclasses.replace(model, units={"grid": fx.Connection(import_price=1)})
    history = price.rename("load") if hours > 1 else (0 * price + 1).rename("load")
    options = {"test_days": price.index[24], "train": {"iterations": 1}, "keep": "grid.bought"}
    result = fx.walk_forward(model, history, baselines=(), **options)
    by_hand = (price * demand[price.index.hour // hours]).groupby(price.index.day, sort=False).sum()
    assert costs(result) == by_hand.tolist()[1:2]
    stages = result["grid.bought"].isel(policy=0).count("stage").to_numpy().tolist()
    assert stages == [length if hours == 1 else 4]


def test_a_chain_moves_through_a_skipped_hour_and_waits_in_a_repeated_one():
    matrix = np.array([[0.9, 0.1], [0.3, 0.7]])
    chain = fx.Markov(x=[0, 1], initial=[0.5, 0.5], transition=matrix)
    short = graph_of(restaged(chain, 3, np.array([0, 2])), 2).layers
    assert short[1].transition.toarray() == pytest.approx(matrix @ matrix)
    long = graph_of(restaged(chain, 3, np.array([0, 1, 1, 2])), 4).layers
    assert long[2].transition.toarray() == pytest.approx(np.eye(2))
    assert long[3].transition.toarray() == pytest.approx(matrix)


def depot(arrivals, departures, price):
    stays = pd.DataFrame({"arrival": arrivals, "departure": departures, "energy": 12.0})
    cars = fx.Vehicles(stays=stays, charge_limit=1, shortfall_cost=10)
    return site(series(price), demand=0, units={"cars": cars})


def test_a_car_keeps_its_charge_overnight():
    arrivals = ["2030-01-01 12:00", "2030-01-02 00:00", "2030-01-03 00:00"]
    departures = ["2030-01-02 12:00", "2030-01-03 00:00", "2030-01-03 06:00"]
    with pytest.warns(fx.FlexcvxWarning, match="more energy than its power"):
        result = fx.walk_forward(
            depot(arrivals, departures, [9, 4, 3, 1, 2, 2]), keep="cars.charge"
        )
    # The first needs half by midnight, and the last can get only half.
    assert costs(result) == [6 * 4, 6 * 3 + 12, 6 * 2 + 60]
    assert costs(result, "charge on arrival") == [12 * 4, 12 * 3, 6 * 2 + 60]
    assert result["undelivered_energy"][0].to_numpy() == pytest.approx([0, 0, 6], abs=1e-5)
    assert result["cars.charge"][0].sum() * 12 == pytest.approx(30)


def test_what_a_car_lacks_at_midnight_is_no_shortfall():
    arrivals, departures = ["2030-01-01 12:00", "2030-01-02 12:00"], ["2030-01-02 12:00"] * 2
    departures[1] = "2030-01-03 00:00"
    result = fx.walk_forward(depot(arrivals, departures, [1, 50, 1, 1]), baselines=())
    assert costs(result) == [0, 24]


def test_one_days_stays_are_reused_and_said_to_be():
    model = depot(["2030-01-01 00:00"], ["2030-01-02 00:00"], [1, 2, 4, 3])
    with pytest.warns(fx.FlexcvxWarning, match="units.cars.stays: has values for no test day"):
        result = fx.walk_forward(model, baselines=())
    assert costs(result) == [12, 36]
    assert result.attrs["profiles_reused"] == ["units.cars.stays"]
    assert result.attrs["states_reset"] == ["cars.energy"]


def uncertain_run(price, load, **options):
    battery = fx.Storage(capacity=12, charge_limit=1, discharge_limit=1, charge_efficiency=0.9)
    market = fx.DayAhead(price=price, buy_limit=9, up_premium=2, down_premium=1)
    model = fx.Model(
        {"market": market, "battery": battery},
        balance=fx.Balance(demand=fx.Random("load"), **FIRM),
        uncertainty=fx.Independent(load=[1]),
        stages=3,
        step_hours=8,
        start=price.index[0],
    )
    options.setdefault("fit", lambda days: fx.fit_markov(days, states=2).starting_from(1))
    return fx.walk_forward(model, load, test_days=3, keep=["market.*", "battery.energy"], **options)


def test_later_data_changes_no_earlier_decision():
    price, load = (series(v, hours=8) for v in np.random.default_rng(0).uniform(1, 3, (2, 24)))
    options = {"baselines": ["myopic", *PLANNER], "train": {"iterations": 2}}
    first = uncertain_run(price, load, **options)
    price.iloc[21:] *= 3  # the last day
    load.iloc[20:] += 2  # and the stage before it
    second = uncertain_run(price, load, **options)
    for name in ("market.schedule", "market.up", "battery.energy"):
        one, other = (run[name].to_numpy().reshape(3, 9) for run in (first, second))
        assert np.array_equal(one[:, :5], other[:, :5])
    assert (first["total_cost"][:, 1:] != second["total_cost"][:, 1:]).all()


def test_a_fit_sees_the_whole_days_before_and_a_gap_is_left_out():
    price, load, seen = series([1] * 24, hours=8), series(range(24), hours=8), []
    load.iloc[16] = np.nan

    def fit(days):
        seen.append((days.attrs["today"], days["load"].max().item()))
        return fx.Independent(load=[1])

    with pytest.warns(fx.FlexcvxWarning, match="gaps leave out 1 day"):
        result = uncertain_run(
            price, load, fit=fit, baselines=(), refit_every=3, train={"iterations": 1}
        )
    assert seen == [("2030-01-05", 11), ("2030-01-08", 20)]
    assert result.attrs["days_left_out"] == ["2030-01-06: the history of load has a gap"]
    assert (result.attrs["training_days"], result.attrs["training_to"]) == (4, "2030-01-04")


def test_the_same_day_says_what_it_reused():
    model = site(series([1, 2, 3, 4]), demand=fx.Random("x"), uncertainty=fx.Independent(x=[1, 2]))
    result = fx.backtest({"plain": model.train()}, series([1, 1, 2, 2]).rename("x"), baselines=())
    assert costs(result, "plain") == [36, 72]
    assert result.attrs["profiles_reused"] == ["units.grid.import_price"]
    assert "No profile followed the calendar" in " ".join(result.attrs["design"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"test_days": 9}, "test_days: only 2 day"),
        ({"test_days": ["2031-01-01"]}, "2031-01-01 lies outside the data"),
        ({"test_days": "soon"}, "test_days: expected a number of days, or dates"),
        ({"reset": "battery"}, "reset: unknown state"),
        ({"billing_period": "quarter"}, "billing_period: unknown"),
        ({"baselines": ["charge on arrival"]}, "baselines: unknown"),
        ({"history": series([1, 2])}, "history: the model has no random quantity"),
        ({"stages": 3}, "stages: "),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(fx.InputError, match=message):
        fx.walk_forward(site(series([1, 2, 3, 4])), **options)


def test_a_day_without_vehicles_runs():
    model = depot(
        ["2030-01-01 00:00", "2030-01-03 00:00"],
        ["2030-01-02 00:00", "2030-01-04 00:00"],
        range(1, 7),
    )
    result = fx.walk_forward(model, baselines="charge on arrival", keep="cars.energy")
    assert costs(result) == [12, 0, 60]
    assert "data_warnings" not in result.attrs


def test_a_product_with_a_vector_crosses_a_clock_change_in_half_hours():
    index = pd.date_range("2030-10-26 01:00", "2030-10-27 23:30", freq="30min", tz="Europe/Oslo")
    history = pd.DataFrame({("sun", "a"): 0.25, ("sun", "b"): 0.5, ("load", ""): 1.0}, index)
    chain = fx.Markov(load=[1, 2], initial=[1, 0], transition=[[0.5, 0.5], [0.5, 0.5]])
    model = fx.Model(
        {
            "grid": fx.Connection(import_price=[1, 2, 3, 4]),
            "roofs": fx.Renewable(available=fx.Random("sun"), members=["a", "b"]),
        },
        balance=fx.Balance(demand=fx.Random("load"), **FIRM),
        uncertainty=fx.Product([chain, fx.Independent(sun={"a": [0, 1], "b": [0, 1]})]),
        stages=4,
        step_hours=0.5,
        start=index[0],
    )
    assert costs(fx.walk_forward(model, history, baselines=())) == [10 / 8, (10 + 3 + 4) / 8]


def test_a_cyclic_policy_stores_for_tomorrow():
    battery = fx.Storage(capacity=12, charge_limit=1, discharge_limit=1)
    model = site(series([5, 1, 5, 1]), units={"battery": battery}, cyclic=True, discount=0.9)
    result = fx.walk_forward(model, train={"iterations": 20})
    assert costs(result) == [60 + 0.9 * 24, 0.9 * 24]
    assert costs(result, "myopic") == [60 + 0.9 * 12] * 2
