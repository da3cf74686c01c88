"""Runs over several days, against hand calculations and one long model."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import flexcvx as fx

# These models buy power by shedding it.
pytestmark = pytest.mark.filterwarnings("error::flexcvx.FlexcvxWarning", "ignore:.*exceeds the")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Meters(fx.Unit):
    """Two running sums of the wind."""

    def build(self, stage):
        total = stage.state("total", initial=[0.0, 100.0])
        stage.require(total.end == total.start + stage.at(fx.Random("wind")) * np.array([1, -2]))


def windy(**changes):
    """A load that is paid to draw power, and can ramp by only 1 a stage."""
    cars = fx.DeferrableLoad(
        power_limit=9, capacity=99, curtail_cost=9, consumption_cost=-2, ramp_up=1
    )
    options = {
        "balance": fx.Balance(wind=fx.Random("wind"), shed_cost=1, spill_cost=0),
        "uncertainty": fx.Markov(wind=[0, 1], initial=[0.5, 0.5], transition=[[0.5, 0.5]] * 2),
        "stages": 2,
    }
    return fx.Model({"cars": cars, "meters": Meters()}, **options | changes)


def trader(prices, stages, **options):
    battery = fx.Storage(capacity=2, charge_limit=1, discharge_limit=1, throughput_cost=0.01)
    balance = fx.Balance(demand=1, shed_cost=prices, spill_cost=1)
    return fx.Model({"battery": battery}, balance=balance, stages=stages, **options)


@pytest.mark.parametrize("retrain", [True, False])
def test_every_state_is_carried(retrain):
    wind = np.array([[0.2, 0.9], [0.4, 0.1], [1.0, 0.5]])
    run = fx.rolling_horizon(windy(), {"wind": wind}, retrain=retrain).isel(path=0)
    power, blown = np.arange(1, 7), wind.cumsum()
    np.testing.assert_allclose(run["cars.power"], power)
    np.testing.assert_allclose(run["cars.energy"], power.cumsum())
    np.testing.assert_allclose(run["meters.total"], np.column_stack([blown, 100 - 2 * blown]))
    assert run.total_cost == pytest.approx(-power.sum() - wind.sum())
    assert list(run.window) == [0, 0, 1, 1, 2, 2]


def test_reset_touches_only_the_named_states():
    run = fx.rolling_horizon(windy(), {"wind": [0] * 4}, reset={"cars.energy": 10}, keep="cars.*")
    np.testing.assert_allclose(run["cars.energy"], [[1, 3, 13, 17]])


def test_a_look_ahead_to_the_end_reaches_the_long_model_s_optimum():
    prices, options = [1, 2, 6, 3, 7, 8], {"discount": 0.95}
    options["terminal"] = {"battery.energy": fx.TerminalValue(price=2.5)}
    models = [trader(prices[start:], 6 - start, **options) for start in (0, 2, 4)]
    run = fx.rolling_horizon(models, 3, stages=2)
    assert run.total_cost.item() == pytest.approx(models[0].solve().attrs["objective"])


def test_only_the_last_terminal_value_is_counted():
    model = trader([1, 1], 2, terminal={"battery.energy": fx.TerminalValue(price=2)})
    run = fx.rolling_horizon(model, 2)
    np.testing.assert_allclose(run["terminal.cost"], [[0, 0, 0, -4]])
    assert run.total_cost.item() == pytest.approx(4 + 2 * 1.01 - 4)
    assert fx.rolling_horizon(model, 2, keep="shed").total_cost == run.total_cost


@pytest.mark.parametrize("retrain", [True, False])
def test_stamped_profiles_move_with_the_days_across_a_clock_change(retrain):
    stamps = pd.date_range("2030-03-31", periods=8, freq="h", tz="Europe/Copenhagen")
    prices = pd.Series([1.0, 2, 6, 7, 1, 9, 0.5, 0.5], stamps)
    model = trader(prices, 4, start=stamps[0])
    run = fx.rolling_horizon(model, 3, stages=2, retrain=retrain)
    np.testing.assert_allclose(run["battery.energy"], [[1, 2, 1, 0, 1, 0]], atol=1e-9)
    assert run.total_cost.item() == pytest.approx(2 + 4 + 2 + 0.06)
    assert list(run.time.to_index()) == list(stamps[:6].tz_convert(None))


def test_decisions_in_advance_are_taken_again_each_day():
    market = fx.DayAhead(price=0, buy_limit=20, up_premium=2, down_premium=1)
    balance = fx.Balance(demand=fx.Random("load"), shed_cost=50, spill_cost=50)
    models = [
        fx.Model({"market": market}, balance=balance, uncertainty=fx.Independent(load=v), stages=2)
        for v in ([1, 2], [5, 8])
    ]
    run = fx.rolling_horizon(models, {"load": [3, 6]}, stages=1, retrain=False)
    np.testing.assert_allclose(run["market.schedule"], [[2, 8]])
    np.testing.assert_allclose(run.cost, [[2, 2]])


def test_whole_days_and_a_series_agree_and_gaps_are_refused():
    stamps = pd.date_range("2030-01-01", periods=8, freq="12h")
    wind = pd.Series(np.linspace(0, 1, 8), stamps, name="wind")
    model = windy(step_hours=12, start="2030-01-01")
    runs = [fx.rolling_horizon(model, seen, retrain=False) for seen in (wind, fx.whole_days(wind))]
    assert runs[0].identical(runs[1])
    np.testing.assert_allclose(runs[0].wind[0], wind)
    for gappy in (wind.drop(stamps[2:4]), fx.whole_days(wind.drop(stamps[2]))):
        with pytest.raises(fx.InputError, match="without a gap"):
            fx.rolling_horizon(model, gappy)
    with pytest.raises(fx.InputError, match="begins at 2030-01-02"):
        fx.rolling_horizon(model, wind[2:])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": {"wind": [0, 0, 0]}}, "has 3 values"),
        ({"observed": {"wind": [[0, 0]] * 2}, "stages": 1}, "has 2 values a day"),
        ({"observed": {"sun": [0, 0]}}, "no value for the random quantity 'wind'"),
        ({"observed": 2}, "observed: give whole days"),
        ({"stages": 3}, "stages: must be at most 2"),
        ({"reset": {"car.energy": 0}}, "did you mean 'cars.energy'"),
        ({"reset": ["cars.energy"]}, "reset: give values by state name"),
        ({"reset": {"meters.total": [1, 2, 3]}}, "reset.meters.total: has 3 values"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(fx.InputError, match=message):
        fx.rolling_horizon(windy(), **{"observed": {"wind": [0] * 4}} | options)


def test_days_must_fit_together():
    with pytest.raises(fx.InputError, match=r"models\[1\]: differs .* step_hours"):
        fx.rolling_horizon([windy(), windy(step_hours=2)], {"wind": [0] * 4})
    with pytest.raises(fx.InputError, match=r"models\[1\]\.start"):
        fx.rolling_horizon([windy(start="2030-01-01")] * 2, {"wind": [0] * 4})
