"""The study of a real year, on invented data."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import flexcvx as fx
from studies.__main__ import main
from studies.year import data, design
from studies.year.fleet import Fleet
from studies.year.study import settled

TIMES = pd.date_range("2030-01-01", periods=4, freq="h", tz=design.ZONE)


def fleet(*stays):
    return Fleet(TIMES, *np.array(stays, float).T)


def test_real_cars_cannot_follow_every_plan_of_their_sum():
    cars = fleet((0, 4, 2, 2), (0, 4, 4, 1))
    assert cars.envelope().to_numpy().T.tolist() == [[1, 1, 1, 3], [2, 2, 2, 0], [3, 3, 3, 3]]
    done = cars.charge(pd.Series([9, 0, 0, 0], TIMES), pd.Series(9, TIMES))
    assert done["power"].tolist() == [3, 1, 1, 1]
    done = cars.charge(pd.Series(0, TIMES), pd.Series([9, 9, 9, 2], TIMES))
    assert done.to_numpy().T.tolist() == [[1, 1, 1, 2], [0, 0, 0, 1]]


def test_deviations_are_settled_at_the_regulating_prices():
    market = pd.DataFrame({"day_ahead": 2, "up": 5, "down": 1, "wind": [0, 0, 0, 0.1]}, TIMES)
    plan = pd.DataFrame({"schedule": [3, 0, 0, -1], "charge": [1, 0, 0, 0]}, TIMES)
    day = settled(plan.assign(discharge=0, lead=np.inf), market, fleet((0, 4, 3, 2))).iloc[0]
    assert day["cost"] == pytest.approx(3 * 2 + 5 + (-2 - 3) + design.WEAR)
    assert day["deviation"] == pytest.approx(1 + 3)


def test_no_forecast_uses_what_came_after_the_market_closed(tmp_path):
    data.write_synthetic(tmp_path, days=6, cars=1)
    market = data.read(tmp_path)[0]
    later = market.copy()
    later.loc["2030-01-05 12:00":, "up"] += 1
    assert design.expected_premiums(later).equals(design.expected_premiums(market))
    days = fx.whole_days(market["wind"][:"2030-01-05"]).assign_attrs(today="2030-01-06")
    evening = days.copy(deep=True)
    evening["wind"][-1, 12:] = 1 - evening["wind"][-1, 12:]
    one, other = (design.fit_wind(own, 2) for own in (days, evening))
    assert design.expected_wind(one, 24) == design.expected_wind(other, 24)


def test_a_quick_run(tmp_path):
    data.write_synthetic(tmp_path, days=6, cars=3)
    line = ["year", "--data", str(tmp_path), "--out", str(tmp_path / "out")]
    assert "120 days are for training" in CliRunner().invoke(main, line).stderr
    run = CliRunner().invoke(main, [*line, "--quick"], catch_exceptions=False)
    assert "| expectation minus rolling horizon |" in run.stdout
    results = fx.load_results(tmp_path / "out/year.nc")
    assert results["cost"].sum("day").idxmin() == design.FORESIGHT
    assert results["undelivered"].max() == pytest.approx(0, abs=1e-6)
    assert (tmp_path / "out/year.png").exists()
