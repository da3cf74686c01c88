"""The studies on a history of wind."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy.linalg import toeplitz
from scipy.signal import lfilter

import flexcvx as fx
from studies.__main__ import main
from studies.first_policy import split
from studies.history import read_days
from studies.wind import design, study
from studies.wind.intervals import METRICS, change
from studies.wind.trial import run_cell

HISTORY = fx.synthetic_history_path()


def run(*words):
    return CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)


def history_file(path, *, days=90, start="2025-01-01", triple_from=None):
    """The synthetic history, cut, moved, or with its errors tripled from some day on."""
    frame = fx.read_history(HISTORY).iloc[: 24 * days].copy()
    if triple_from is not None:
        frame["actual"] += 2 * frame["error"] * (np.arange(len(frame)) >= 24 * triple_from)
    frame.index = pd.date_range(start, periods=len(frame), freq="h", name="time")
    frame[["forecast", "actual"]].to_csv(path)
    return path


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    out = tmp_path_factory.mktemp("wind")
    result = run("wind", "--history", HISTORY, "--quick", "--out", out)
    assert result.exit_code == 0, result.output
    return out, result.stdout, fx.load_results(out / "synthetic-wind.nc")


def test_the_quick_run_writes_results_and_figures(quick):
    out, printed, results = quick
    costs = results["total_cost"]
    assert costs.sizes == {"fit": 2, "size": 1, "window": 2, "policy": 8, "path": 36}
    assert (costs >= costs.sel(policy="perfect foresight") - 1e-6).all()
    means = costs.sel(fit="markov", size=5).mean(["window", "path"])
    percent = 100 * (means / means.sel(policy="expectation") - 1)
    stored = results["change"].sel(reference="markov", fit="markov", size=5, metric="mean")
    np.testing.assert_allclose(stored, percent, atol=1e-9)
    assert f"{float(percent.sel(policy='perfect foresight')):+.1f} (" in printed
    for name in ("wind.png", "wind-measures.png"):
        assert (out / name).read_bytes().startswith(b"\x89PNG")


def test_a_stopped_run_resumes_to_the_same_results(quick):
    out, _, results = quick
    next(out.glob("cells/*/independent-5-1.nc")).unlink()
    lines = []
    again = study.run_study(
        design.QUICK, study.read_sample(HISTORY, design.QUICK), out, 1, lines.append
    )
    assert lines[0].endswith("1 of 4 cells to run")
    xr.testing.assert_equal(again.drop_vars("seconds"), results.drop_vars("seconds"))


def test_test_days_change_no_fit_and_no_radius(quick, tmp_path):
    path = history_file(tmp_path / "synthetic-wind.csv", triple_from=54)
    sample, radii = study.read_sample(path, design.QUICK), []
    assert sample.scale == pytest.approx(quick[2].attrs["scale"])
    cells = {(cell.fit, cell.window): cell for cell in design.cells(design.QUICK, 54)}
    for cell in (cells["markov", 0], cells["independent", 1]):
        before = quick[2].sel(fit=cell.fit, size=cell.size, window=cell.window)
        after = run_cell(design.QUICK, cell, sample.training, sample.test)
        for name in ("radius", "lower_bound", "further_lower_bound"):
            np.testing.assert_allclose(after[name], before[name].sel(policy=after.policy), 1e-9)
        assert after["total_cost"].mean() > 2 * before["total_cost"].mean()
        radii.append(after["radius"].max())
    assert max(radii) > 0


def test_stored_cells_serve_only_their_own_days_and_design():
    sample = study.read_sample(HISTORY, design.QUICK)
    questions = [
        (design.QUICK, sample),
        (design.FULL, sample),
        (design.QUICK, sample._replace(test=2 * sample.test)),
        (design.QUICK, sample._replace(training=2 * sample.training)),
    ]
    assert len({study._fingerprint(*question) for question in questions}) == 4


@pytest.mark.parametrize("days", [21, 54, 219, 309])
def test_windows_are_disjoint_and_within_the_training_days(days):
    cells = design.cells(design.FULL, days)
    for size, wanted in design.FULL.windows.items():
        starts = sorted({cell.first_day for cell in cells if cell.size == size})
        assert len(starts) == min(wanted, days // size)
        assert (np.diff([-size, *starts, days]) >= size).all()


def test_a_change_by_hand():
    # Each window adds 1 and each week 2, up or down: the variances of the means are 1 and 4.
    costs = 97 + np.array([[-1.0], [1.0]]) + np.repeat([-2, 2], 7)
    found = change(costs, np.full((2, 14), 100.0), METRICS["mean"])
    assert found == pytest.approx((-3, 5**0.5, 25 / 17))
    assert METRICS["cvar"](np.arange(20.0)[None, ::-1]) == pytest.approx([18.5])


@pytest.mark.parametrize(("by_window", "by_day"), [(1, 0), (0, 3), (1, 3)])
def test_the_standard_error_holds_windows_and_correlated_days(by_window, by_day):
    rng, variances = np.random.default_rng(0), []
    for _ in range(200):
        days = lfilter([1], [1, -0.4], rng.normal(size=70))
        costs = 98 + by_window * rng.normal(size=(6, 1)) + by_day * days
        variances.append(
            change(costs, np.full_like(costs, 100), METRICS["mean"]).standard_error ** 2
        )
    # The mean of ten weeks of an AR(1) series, but for the correlation from one week to the next.
    week = toeplitz(0.4 ** np.arange(7)).mean() / (1 - 0.4**2)
    assert np.mean(variances) == pytest.approx(by_window**2 / 6 + by_day**2 * week / 10, rel=0.1)


def test_the_first_policy_trains_on_one_year_and_meets_the_next(tmp_path, monkeypatch):
    # The rolling horizon would take as long as all the rest.
    backtest = partial(fx.backtest, baselines=["myopic", "perfect foresight"])
    monkeypatch.setattr(fx, "backtest", backtest)
    path = history_file(tmp_path / "wind.csv", days=28, start="2024-12-11")
    result = run("first-policy", "--history", path, "--iterations", 2)
    assert "training:  21 days from 2024-12-11 to 2024-12-31" in result.stdout
    assert "test:      7 days from 2025-01-01 to 2025-01-07" in result.stdout
    rows = result.stdout.split("Per test day:\n")[1].splitlines()[1:5]
    means = {row[:17].strip(): float(row[17:].split()[0].replace(",", "")) for row in rows}
    assert 0 < means["perfect foresight"] < means["l2:radius=0.1"] < means["myopic"]


def test_a_single_year_is_split_and_says_so(capsys):
    training, test = split(HISTORY, read_days(HISTORY))
    assert (training.sizes["path"], test.sizes["path"]) == (60, 30)
    assert training["day"].max() < test["day"].min()
    assert "first two thirds" in capsys.readouterr().out


@pytest.mark.parametrize("command", ["wind", "first-policy"])
def test_a_history_that_cannot_serve_is_refused(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    short = run(command, "--history", history_file(tmp_path / "short.csv", days=10))
    assert short.exit_code == 2 and "give at least" in short.stderr
    hours = pd.date_range("2025-01-01", periods=24 * 40, freq="h", name="time")
    pd.DataFrame({"forecast": 1.1, "actual": 2.3}, hours).to_csv("flat.csv")
    flat = run(command, "--history", "flat.csv")
    assert flat.exit_code == 2 and "never varies" in flat.stderr
