"""Scores and their intervals, comparisons, and cross-validation, on the newsvendor."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter
from stand_in_cluster import StandInCluster

import flexcvx as fx
from flexcvx.evaluate.scores import Bootstrap

LOADS = [1, 2, 3, 4, 5]


def newsvendor():
    """A shortfall costs 2 a unit more, and a surplus 1, so the 2/3 quantile is bought."""
    market = fx.DayAhead(price=0, buy_limit=20, up_premium=2, down_premium=1)
    balance = fx.Balance(demand=fx.Random("load"), shed_cost=50, spill_cost=50)
    return fx.Model(
        {"market": market}, balance=balance, uncertainty=fx.Independent(load=LOADS), stages=1
    )


def regret(bought, loads):
    short = np.asarray(loads, float) - bought
    return np.maximum(2 * short, -short)


def days(loads):
    return xr.Dataset({"load": (("path", "stage"), np.array(loads, float)[:, None])})


def empirical(training):
    return fx.Independent(load=training["load"].to_numpy().ravel())


def summary(costs, **options):
    table = np.repeat(np.array(costs, float)[:, None], 5, axis=1)
    settings = {"tail": 0.1, "confidence": 0.95, "block": None, "seed": 0} | options
    return Bootstrap(**settings).summary(table, 0, np.arange(table.shape[2]))


def test_metrics_by_hand():
    found = summary([[4, 1, 10, 3, 2]], tail=0.3)
    assert found["estimate"][0, :3] == pytest.approx([4, (10 + 0.5 * 4) / 1.5, 10])
    assert found["upper"][0, 2] == 10  # no resample exceeds the worst path


def test_one_path_has_no_interval():
    assert np.isnan(summary([[4]])["lower"]).all()


def test_differences_are_paired():
    costs = np.random.default_rng(0).normal(0, 10, 60)
    found = summary([costs, costs + 0.5])
    assert (found["upper"] - found["lower"]).min() > 2
    for name in ("difference", "difference_lower", "difference_upper"):
        np.testing.assert_allclose(found[name], [[0] * 7, [0.5] * 7], atol=1e-12)


def test_the_interval_has_the_width_that_autocorrelation_implies():
    costs = lfilter([1], [1, -0.5], np.random.default_rng(0).normal(size=(4, 1000)))
    exact = 2 * 1.96 / (1 - 0.5) / np.sqrt(1000)
    blocked, plain = (summary(costs, block=block) for block in (None, 1))
    assert (blocked["upper"] - blocked["lower"])[:, 0].mean() == pytest.approx(exact, rel=0.1)
    assert (plain["upper"] - plain["lower"])[:, 0].mean() == pytest.approx(exact / 3**0.5, rel=0.1)


def test_compare_uses_common_paths_and_reports_bounds():
    model = newsvendor()
    result = fx.compare(model, ["expectation", fx.Worst()], paths=40, seed=3, reference="worst")
    loads = model.train().simulate(40, seed=3)["outcome.load"][:, 0]
    # Against the worst case, 2 (5 - x) = x - 1.
    np.testing.assert_allclose(
        result.total_cost, [regret(4, loads), regret(11 / 3, loads)], 0, 1e-6
    )
    for bound in (result.lower_bound, result.upper_bound):
        assert bound.values == pytest.approx([1.6, 8 / 3])
    assert list(result.upper_bound_kind) == ["exact"] * 2
    assert (result.attrs["method"], result.attrs["reference"]) == ("compare", "worst")


def test_compare_takes_names_and_training_options(tmp_path):
    result = fx.compare(newsvendor(), {"plain": None}, paths=5, train={"upper_bound": "none"})
    assert result.upper_bound.sel(policy="plain").isnull()
    result.to_netcdf(tmp_path / "compare.nc", engine="h5netcdf")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "compare.nc"), result)


def test_cross_validation_by_hand():
    first, second = [1, 2, 3, 10], [2, 4, 5, 6]
    result = fx.choose_radius(
        newsvendor(), days(first + second), fx.L1, [2, 0], fit=empirical, folds=2
    )
    # Each half meets the other's 2/3 quantile; or, at radius 2, its (low + 2 high) / 3.
    expected = [[*regret(a, first), *regret(b, second)] for a, b in [(5, 3), (14 / 3, 7)]]
    np.testing.assert_allclose(result.total_cost, expected, atol=1e-6)
    np.testing.assert_allclose(result.score, np.mean(expected, axis=1), atol=1e-6)
    assert list(result.fold) == [0] * 4 + [1] * 4
    assert (result.attrs["radius"], result.attrs["method"]) == (2, "choose_radius")  # 29.7 < 32


def test_the_criterion_decides_and_workers_do_not():
    history = days([1, 1, 1, 1, 7] * 2)  # buying 1 costs 2.4 on average and 12 at worst; 5, 4
    mean, worst, shared = (
        fx.choose_radius(newsvendor(), history, "l1", [0, 2], fit=empirical, folds=2, **options)
        for options in ({}, {"criterion": "max"}, {"criterion": "max", "workers": StandInCluster()})
    )
    assert (mean.attrs["radius"], worst.attrs["radius"]) == (0, 2)
    assert worst.score.values == pytest.approx([12, 4])
    xr.testing.assert_identical(worst, shared)


@pytest.mark.parametrize(
    ("measure", "least_robust"),
    [(fx.L2, 0.01), ("cvar", 0.99), (lambda w: fx.ECVaR(tail=0.9, tail_weight=w), 0.01)],
)
def test_ties_go_to_the_least_robust(measure, least_robust):
    radii = [0.98, 0.99] if measure == "cvar" else [0.01, 0.02]
    result = fx.choose_radius(newsvendor(), days(LOADS * 2), measure, radii, fit=empirical, folds=2)
    assert result.score[0] == pytest.approx(result.score[1].item())
    assert result.attrs["radius"] == least_robust


def test_a_series_is_cut_into_days_and_no_fit_sees_its_fold():
    stamps, seen = pd.date_range("2030-01-01", periods=6 * 24, freq="h"), []

    def fit(training):
        seen.append(training["load"].to_numpy().ravel().tolist())
        return empirical(training)

    history = pd.Series(stamps.day.astype(float), stamps, name="load")
    result = fx.choose_radius(newsvendor(), history[::-1], "kl", [0.1], fit=fit, folds=3)
    assert seen == [[3, 4, 5, 6], [1, 2, 5, 6], [1, 2, 3, 4]]
    assert list(result.day.dt.day) == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measure": fx.ECVaR}, "ECVaR is not set by one number"),
        ({"measure": "worst"}, "Worst is not set by one number"),
        ({"measure": fx.L2(radius=1)}, "not set by one number"),
        ({"measure": "l3"}, "measure: unknown kind"),
        ({"radii": []}, "radii: give a list"),
        ({"radii": [-1]}, "radius"),
        ({"folds": 6}, "5 whole days cannot fill 6 folds"),
        ({"criterion": "meen"}, "did you mean 'mean'"),
        ({"fit": fx.Independent(load=LOADS)}, "fit: give a function"),
        ({"train": {"gapp": 1}}, "did you mean 'gap'"),
        ({"history": days(LOADS).rename(load="lode")}, "history: unknown quantity 'load'"),
    ],
)
def test_bad_cross_validation_is_named(options, message):
    good = {"history": days(LOADS), "measure": "l2", "radii": [0], "fit": empirical}
    with pytest.raises(fx.InputError, match=message):
        fx.choose_radius(newsvendor(), **good | options)


@pytest.mark.parametrize(
    ("risks", "message"), [([], "is empty"), (["worst", fx.Worst()], "twice"), (["l2"], "radius")]
)
def test_bad_comparison_is_named(risks, message):
    with pytest.raises(fx.InputError, match=message):
        fx.compare(newsvendor(), risks)


def test_a_history_is_cut_at_the_model_s_time_of_day():
    stamps = pd.date_range("2024-03-29", periods=96, freq="h", tz="Europe/Berlin")
    load = pd.Series(stamps.hour + 10 * (stamps.day == 1), stamps, name="load").tz_convert("UTC")
    model = dataclasses.replace(newsvendor(), start=pd.Timestamp("2024-05-01 06:00", tz=stamps.tz))
    fitted = []

    def fit(training):
        fitted.append(training["load"].to_numpy().ravel().tolist())
        return empirical(training)

    fx.choose_radius(model, load, fx.L2, [0], fit=fit, folds=2)
    assert fitted == [[6, 16], [6, 6]]
