"""Steps of unequal length: series, fits, evaluations, figures and stored policies."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from pytest import approx

import flexcvx as fx
from flexcvx.evaluate.options import held_out
from flexcvx.io.case.holdout import hold_out
from flexcvx.io.case.reader import open_case
from flexcvx.model import compiled
from flexcvx.plot.canvas import stage_axis
from flexcvx.profiles import tabulate

STEPS = [0.25, 0.25, 1.5, 2]
QUARTERS = pd.date_range("2030-01-01", periods=96 * 6, freq="15min", name="time")
COUNT = pd.Series(np.arange(len(QUARTERS), dtype=float), QUARTERS, name="x")
MEANS = np.array([0, 1, 4.5, 11.5])  # of COUNT over the steps
TWO = fx.Independent(x=[0, 9])


def load(demand, **given):
    """All demand is shed at a price of 1, so the cost is the energy demanded."""
    balance = fx.Balance(demand=demand, shed_cost=1, spill_cost=0)
    return fx.Model({}, balance=balance, **{"stages": 4, "step_hours": STEPS} | given)


def demand_of(model):
    return tabulate("demand", model.balance.demand, compiled(model).horizon, None)


@pytest.mark.parametrize(
    ("series", "start", "means"),
    [
        (COUNT, "2030-01-01 01:00", MEANS + 4),
        (COUNT[:16], None, MEANS),
        (COUNT[::4], "2030-01-01 00:45", [0, 4, (3 + 6) / 1.5, (2 + 12 + 12) / 2]),
        (COUNT.iloc[[0, 1, 2, 8]], "2030-01-01", [0, 1, 2, 8]),
        (COUNT.tz_localize("UTC"), "2030-01-01 02:00+01:00", MEANS + 4),
    ],
)
def test_a_series_is_averaged_over_each_stage(series, start, means):
    assert demand_of(load(series, start=start)) == approx(means)


def test_a_day_with_a_clock_change_holds_for_all_its_hours():
    days = pd.Series([1.0, 2, 3], pd.date_range("2030-10-26", periods=3, tz="Europe/Berlin"))
    model = load(days, start=days.index[1], stages=3, step_hours=[1, 23, 2])
    assert demand_of(model) == approx([2, 2, 2.5])


def test_equal_steps_are_one_number():
    assert load(1, step_hours=np.full(4, 0.5)).step_hours == 0.5
    assert load(1).step_hours == tuple(STEPS)
    assert "4 of 2 x 0.25 h, 1 x 1.5 h, 1 x 2 h" in repr(load(1))


def test_days_and_fits_take_the_mean_over_each_stage():
    days = fx.whole_days(COUNT.drop(QUARTERS[96 + 9]), step_hours=STEPS)
    assert days["x"].values == approx(MEANS + 96 * np.array([[0], [2], [3], [4], [5]]))
    assert days.attrs["days_left_out"] == ["2030-01-02"]
    by_hour = fx.fit_independent(COUNT, outcomes=1, step_hours=STEPS, by_hour=True)
    assert np.ravel(by_hour.values["x"]) == approx(MEANS + 96 * 2.5)
    any_hour = fx.fit_markov(COUNT, states=1, step_hours=STEPS)
    assert np.ravel(any_hour.values["x"]) == approx(MEANS + (len(COUNT) - 16) / 2)


def test_a_backtest_weighs_each_stage_by_its_length(tmp_path):
    solar = fx.Renewable(available=[0, 0, 0, 1000])
    model = dataclasses.replace(load(fx.Random("x"), uncertainty=TWO), units={"solar": solar})
    model = dataclasses.replace(model, balance=dataclasses.replace(model.balance, spill_cost=1))
    scores = fx.backtest({"sddp": model.train()}, COUNT[:192], baselines=(), keep="price")
    demand = MEANS + np.array([[0], [96]])
    for total in ("total_cost", "shed_energy"):
        assert scores[total].values == approx(demand[None, :, :3] @ STEPS[:3])
    assert scores["spilled_energy"].values[0] == approx(2 * (1000 - demand[:, 3]))
    assert scores["price"].values[0, 1] == approx([1, 1, 1, 0])
    fx.save_results(scores, tmp_path / "scores.nc")
    assert fx.load_results(tmp_path / "scores.nc").attrs["step_hours"] == STEPS


@pytest.mark.parametrize(
    ("stages", "rows", "hours", "demand"),
    [(None, 32, STEPS * 2, [*MEANS, *(MEANS + 16)]), (2, 4, [0.25] * 4, range(4))],
)
def test_a_rolling_run_lays_the_steps_end_to_end(stages, rows, hours, demand):
    model = load(fx.Random("x", offset=COUNT), uncertainty=TWO, start=QUARTERS[0])
    run = fx.rolling_horizon(model, COUNT[:rows], stages=stages, train={"iterations": 1})
    assert run["cost"].values[0] == approx(2 * np.multiply(demand, hours))
    elapsed = (run["time"].to_index() - QUARTERS[0]) / pd.Timedelta(hours=1)
    assert list(elapsed) == approx(np.cumsum(hours) - hours)


def test_a_rolling_run_starts_each_chain_after_the_last_observation():
    chain = fx.Markov(x=[1, 5], transition=[[0.9, 0.1], [0.1, 0.9]], last_observed=1)
    market = fx.DayAhead(price=0.2, buy_limit=9, up_premium=0.2, down_premium=0.2)
    model = load(fx.Random("x"), uncertainty=chain, stages=1, step_hours=1)
    run = fx.rolling_horizon(dataclasses.replace(model, units={"m": market}), {"x": [5, 1, 1]})
    assert run["m.schedule"].values[0] == approx([1, 5, 1])


def test_a_case_reads_its_files_over_unequal_steps(tmp_path):
    COUNT.to_csv(tmp_path / "fine.csv")
    COUNT[::4].to_csv(tmp_path / "hourly.csv")
    (tmp_path / "case.toml").write_text(
        f'stages = 4\nstep_hours = {STEPS}\nstart = "2030-01-02 06:00"\n'
        "[balance]\nshed_cost = 1\nspill_cost = 0\n"
        'demand = { random = "x", offset = { csv = "fine.csv", scale = 2 } }\n'
        '[uncertainty]\nkind = "markov"\nstates = 1\nlast_observed = "history"\n'
        'history = { x.csv = "fine.csv", y.csv = "hourly.csv" }'
    )
    model, history = open_case(tmp_path / "case.toml")
    assert model.solve()["demand"].values[0] == approx(
        2 * (MEANS + 120) + MEANS + (len(COUNT) - 16) / 2
    )
    assert model.uncertainty.last_observed == {"x": 119, "y": 116}
    past, unseen, fit = hold_out(history, 2)
    assert unseen["y"].values[0] == approx(4 * 96 + 24 + np.array([0, 0, 4 / 1.5, 10]))
    assert np.ravel(fit(past).values["x"]) == approx(MEANS + 24 + 96 * 1.5)


def test_a_figure_draws_each_stage_as_wide_as_it_is_long():
    dated = load(1, start="2030-01-01").solve().isel(stage=slice(1, None))
    for results, hours in ((dated, 24), (dated.drop_vars("time"), 1)):
        x, _ = stage_axis(Figure().subplots(), results)
        assert (x - x[0]) * hours == approx([0, 0.25, 0.25, 1.75, 1.75, 3.75], abs=1e-6)


def test_a_policy_knows_its_steps(tmp_path):
    load(1).train().save(tmp_path / "policy")
    assert fx.Policy.load(tmp_path / "policy", load(1)).lower_bound == approx(4)
    for hours in (STEPS[::-1], 1):
        with pytest.raises(fx.InputError, match=r"its step_hours were 2 x 0\.25 h"):
            fx.Policy.load(tmp_path / "policy", load(1, step_hours=hours))


def backtest_on(days):
    return held_out(days, load(fx.Random("x"), uncertainty=TWO))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: load(1, step_hours=[1, 2]), "has 2 values; .* each of 4 stages"),
        (lambda: load(1, step_hours=[1, 0, 1, 1]), "step_hours: must be above 0"),
        (lambda: load(COUNT), "give the model a start time"),
        (lambda: load(COUNT[:15], start="2030-01-01"), r"02:00:00 \(stage 3\)"),
        (lambda: load(COUNT.drop(QUARTERS[4]), start="2030-01-01"), r"\(stage 2\)"),
        (lambda: backtest_on(fx.whole_days(COUNT, stages=4)), "give whole_days that step_hours"),
    ],
)
def test_steps_that_do_not_fit_are_refused(build, message):
    with pytest.raises(fx.InputError, match=message):
        build()
