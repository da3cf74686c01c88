"""`flexcvx backtest` on cases whose files cover many days."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import flexcvx as fx
from flexcvx.cli import main

CASE = """
stages = 4
step_hours = 6
start = "2030-10-29 00:00"
timezone = "Europe/Oslo"
[balance]
demand = { random = "error", offset = { csv = "data.csv", column = "forecast" } }
shed_limit = 0
spill_limit = 0
[uncertainty]
kind = "markov"
states = 2
last_observed = "history"
history.error = { forecast_errors = "data.csv" %s}
[units.market]
kind = "day-ahead"
price = { csv = "price.csv", scale = [1, 1, 2, 1] }
buy_limit = 20
up_premium = %d
down_premium = %d
"""
AT_FORECAST = ', at_forecast = { csv = "data.csv", column = "forecast" } '


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    times = pd.date_range("2030-10-22", "2030-10-29 23:00", freq="h", tz="Europe/Oslo", name="time")
    values = np.random.default_rng(0).uniform(2, 4, (len(times), 3)).round(2)
    frame = pd.DataFrame(values, times, ["forecast", "actual", "price"])
    # Within a stage the price is even, so that a stage's means give the hours' cost.
    return frame.assign(price=1.0 + times.day % 5 + times.hour // 6)


def backtest(frame, *flags, case=CASE % ("", 0, 0), prices=slice(None), status=0):
    frame[["forecast", "actual"]].to_csv("data.csv")
    frame["price"].iloc[prices].dropna().to_csv("price.csv")
    with open("case.toml", "w") as file:
        file.write(case)
    line = ["backtest", "case.toml", "--json", "--iterations", "2", *flags]
    result = CliRunner().invoke(main, line, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.stderr if status else json.loads(result.stdout)


def test_files_follow_the_calendar_through_a_long_day_and_a_gap(data):
    data.loc["2030-10-28 05:00", "price"] = np.nan
    got = backtest(data, "--test-days", "3")
    hourly = data["price"] * data["actual"] * np.where(data.index.hour // 6 == 2, 2, 1)
    by_hand = hourly[data.index.day.isin([26, 27, 29])].sum() / 3
    for row in got["policies"].values():
        assert row["mean_cost"]["estimate"] == pytest.approx(by_hand)
    assert got["profiles_followed"] == ["balance.demand.offset", "units.market.price"]
    assert got["profiles_reused"] == ["units.market.price.scale"]
    assert (got["mode"], got["training_to"]) == ("calendar", "2030-10-25")
    assert got["days_left_out"] == ["2030-10-28: units.market.price has a gap"]


def test_a_file_of_one_day_is_reused_with_a_warning(data):
    got = backtest(data, "--test-days", "1", prices=slice(-24, None))
    assert "units.market.price" in got["profiles_reused"]
    assert any(note.startswith("units.market.price: ") for note in got["data_warnings"])
    got = backtest(data, "--same-day", "--test-days", "1")
    assert (got["mode"], got["profiles_followed"]) == ("same day", [])
    assert "--reset: has no effect" in backtest(data, "--same-day", "--reset", "*", status=2)


def test_files_that_cover_few_test_days_do_not_choose_the_days(data):
    case = (CASE % ("", 0, 0)).replace('{ csv = "data.csv", column = "forecast" }', "3")
    data.loc["2030-10-25":"2030-10-28", "price"] = np.nan
    got = backtest(data, "--test-days", "2", case=case)
    assert (got["mode"], got["test_from"]) == ("same day", "2030-10-28")
    assert any("price has a gap on most test days" in note for note in got["data_warnings"])


def test_a_case_that_cannot_go_on_from_day_to_day_still_runs(data):
    case = CASE % ("", 0, 0) + (
        '[units.tank]\nkind = "storage"\ncapacity = 9\ninitial_energy = 9\ndrain = 0.25\n'
        "charge_limit = 0\ndischarge_limit = 0"
    )
    got = backtest(data, "--test-days", "2", case=case)
    assert got["mode"] == "same day" and "infeasible" in " ".join(got["data_warnings"])
    assert "2030-10-29" in backtest(data, "--test-days", "2", "--calendar", case=case, status=1)


def test_the_flags_and_bounds_of_training_keep_their_meaning(data, monkeypatch):
    asked, train = [], fx.Model.train

    def recorded(model, risk, **options):
        asked.append((options["time_limit"], options["upper_bound"]))
        return train(model, risk, **options)

    monkeypatch.setattr(fx.Model, "train", recorded)
    own = backtest(data, "--test-days", "2", "--time-limit", "80")["policies"]["expectation"]
    assert own["lower_bound"] <= own["upper_bound"] + 1e-6
    backtest(data, "--test-days", "2", "--gap", "0.01")
    assert asked == [(40, "auto"), (40, "none"), (None, "auto"), (None, "auto")]
    monkeypatch.setattr("flexcvx.cli.backtesting._QUICK_PROOF", 3)
    assert backtest(data, "--test-days", "1")["policies"]["expectation"]["upper_bound"] is None


def test_a_history_in_utc_beside_local_prices_gets_a_warning(data):
    case = (CASE % ("", 0, 0)).replace('{ csv = "data.csv", column = "forecast" }', "3")
    case = case.replace('timezone = "Europe/Oslo"', "").replace("price.csv", "local.csv")
    data["price"][:96].tz_localize(None).to_csv("local.csv")
    got = backtest(data[:96].tz_convert("UTC"), case=case.replace("10-29", "10-23"))
    assert any("give the case a timezone" in note for note in got["data_warnings"])


def test_later_rows_change_no_earlier_decision(data, monkeypatch):
    written = []
    monkeypatch.setattr(fx, "write_results", lambda folder, results, **_: written.append(results))
    flags = ["--test-days", "2", "--out", "out", "--keep", "market.schedule"]
    flags += ["--choose-radius", "l2:0,0.5", "--folds", "2"]
    first = backtest(data, *flags, case=CASE % (AT_FORECAST, 2, 1))
    data.loc["2030-10-28", "actual"] += 3
    data.loc["2030-10-29"] *= 2
    assert backtest(data, *flags, case=CASE % (AT_FORECAST, 2, 1))["choice"] == first["choice"]
    one, other = (run["market.schedule"].drop_sel(policy="perfect foresight") for run in written)
    assert np.array_equal(one[:, 0], other[:, 0])
    assert not np.allclose(one[:, 1], other[:, 1])


def test_the_depot_goes_from_its_files_to_a_report(tmp_path):
    runner, case, out = CliRunner(), str(tmp_path / "case.toml"), tmp_path / "out"
    assert runner.invoke(main, ["init", case, "--template", "depot"]).exit_code == 0
    flags = ["--test-days", "1", "--iterations", "1", "--out", str(out)]
    assert runner.invoke(main, ["backtest", case, *flags], catch_exceptions=False).exit_code == 0
    result = fx.load_results(out / "results.nc")
    assert result.attrs["profiles_followed"] == ["units.grid.import_price", "units.vans.stays"]
    assert result["difference"].sel(policy="charge on arrival", metric="mean_cost") > 0
    assert (out / "report.html").exists()
