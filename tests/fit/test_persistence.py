"""Autoregressive chains, errors by the forecast's level, and fits of vectors."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.signal import lfilter

import flexcvx as fx
from flexcvx.fit import errors_at_forecast, fit_autoregressive
from flexcvx.uncertainty.processes import graph_of

STAMPS = pd.date_range("2030-01-01", periods=24 * 120, freq="h")


def persistent(slope, seed=0):
    shocks = np.random.default_rng(seed).standard_t(5, len(STAMPS))
    return pd.Series(3 + lfilter([1], [1, -slope], shocks), STAMPS, name="x")


def moments(chain, stages, column=0):
    """Each stage's mean and standard deviation, and the correlation of each with the next."""
    layers = graph_of(chain, stages).layers
    shares, values, found, links = np.ones(1), None, [], []
    for layer in layers:
        joint = shares[:, None] * layer.transition.toarray()
        shares, own = joint.sum(axis=0), layer.values[:, column]
        mean = shares @ own
        found.append((mean, np.sqrt(shares @ (own - mean) ** 2)))
        before, values = values, (own - mean) / found[-1][1]
        links += [] if before is None else [before @ joint @ values]
    return *np.transpose(found), np.array(links)


@pytest.mark.parametrize(("slope", "states"), [(0.92, 5), (0.995, 3), (0, 4), (-0.6, 5)])
def test_an_autoregressive_chain_has_the_historys_moments(slope, states):
    history = persistent(slope)
    chain = fit_autoregressive(history, states=states)
    mean, deviation, link = moments(chain, 4)
    assert mean == approx(history.mean(), abs=1e-5)
    assert deviation == approx(history.std(ddof=0), rel=1e-5)
    assert link == approx(history.autocorr(), abs=1e-5)
    away = chain.values["x"] - history.mean()
    assert chain.transition @ away == approx(history.autocorr() * away, abs=1e-4)


def test_persistence_is_not_measured_across_a_gap():
    history = persistent(0.9)
    history[::7] = np.nan
    link = moments(fit_autoregressive(history.dropna(), states=4), 2)[2]
    assert link == approx(history.autocorr(), abs=1e-5)


def test_each_of_several_quantities_keeps_its_own_persistence():
    history = pd.DataFrame({"a": persistent(0.9), "b": persistent(0.3, 1), "still": 2.0})
    chain = fit_autoregressive(history, states=8)
    for column, name in enumerate("ab"):
        assert moments(chain, 2, column)[2] == approx(history[name].autocorr(), abs=1e-5)


def test_a_fit_by_hour_keeps_the_moments_of_each_hour():
    days = fx.whole_days(persistent(0.9), stages=3)
    mean, deviation, link = moments(fit_autoregressive(days, states=5, by_hour=True), 3)
    table = days["x"].to_numpy()
    assert mean == approx(table.mean(axis=0), abs=1e-5)
    assert deviation == approx(table.std(axis=0), rel=1e-5)
    assert link == approx(np.corrcoef(table.T).diagonal(1), abs=1e-5)


def test_the_first_stage_is_expected_where_the_last_observation_leads():
    history = persistent(0.9)
    chain = fit_autoregressive(history, states=5).starting_from(5.5)
    expected = history.mean() + history.autocorr() * (5.5 - history.mean())
    assert chain.initial @ chain.values["x"] == approx(expected, abs=1e-4)


@pytest.mark.parametrize("fit", [fx.fit_markov, fit_autoregressive])
def test_a_chain_by_hour_knows_the_hour_before_it(fit):
    # Even days run at 0 and odd ones at 1, from 23:00 on. The hour adds its own level.
    level = (STAMPS + pd.Timedelta(hours=1)).dayofyear % 2
    history = pd.Series(level + 10.0 * STAMPS.hour, STAMPS, name="x")
    chain = fit(history, states=2, by_hour=True, stages=2)
    assert chain.starting_from(230).initial == approx([1, 0], abs=0.02)
    assert chain.starting_from(231).initial == approx([0, 1], abs=0.02)
    of_days = fit(fx.whole_days(history, stages=2), states=2, by_hour=True)
    assert of_days.starting_from(1).initial == approx([0, 1], abs=0.02)


def wind():
    """Errors whose mean and spread are known at each level of the forecast."""
    forecast = np.random.default_rng(1).choice([0.0, 10, 50], len(STAMPS))
    shock = persistent(0.8)
    unit = (shock - shock.mean()) / shock.std()
    return pd.DataFrame({"forecast": forecast, "error": forecast * (0.05 * unit - 0.1)})


def test_errors_take_the_distribution_of_their_stages_forecast():
    history = wind()
    levels = [0, 10, 50] * 8
    days = errors_at_forecast(history, levels, name="wind")
    table, own = days["wind"].to_numpy(), fx.whole_days(history)
    assert table.reshape(-1, 3).mean(axis=0) == approx([0, -1, -5], rel=0.05)
    assert table.reshape(-1, 3).std(axis=0) == approx([0, 0.5, 2.5], rel=0.1)
    alike = (own["forecast"] == levels).to_numpy()
    assert table[alike] == approx(own["error"].to_numpy()[alike])
    for process in (fx.fit_independent(days, outcomes=3), fx.fit_markov(days["wind"], states=3)):
        assert process.values["wind"][0].tolist() == [0]  # each stage is fitted apart


def test_a_calm_forecast_never_gives_negative_wind():
    history = fx.read_history(fx.synthetic_history_path())
    calm = np.full(24, history["forecast"].quantile(0.02))
    assert (fx.whole_days(history)["error"] + calm < 0).mean() > 0.2
    assert (errors_at_forecast(history, calm)["error"] + calm).min() > -1e-12


def test_days_that_are_held_out_do_not_shape_the_others():
    days = fx.whole_days(wind())
    past, wild = days.isel(path=slice(60)), days.copy(deep=True)
    wild["error"][60:] *= 3
    moved = [errors_at_forecast(d, [10] * 24, learn_from=past)["error"] for d in (days, wild)]
    assert moved[0][:60].to_numpy() == approx(moved[1][:60].to_numpy())
    assert moved[1][60:].min() < moved[0].min() - 1


def test_a_forecast_in_another_unit_is_warned_of():
    with pytest.warns(fx.FlexcvxWarning, match="same unit"):
        errors_at_forecast(wind(), [5000, 10])


def test_a_vector_is_fitted_like_its_columns():
    flows = pd.DataFrame({"upper": persistent(0.9), "lower": persistent(0.5, 1)})
    history = pd.concat({"inflow": flows}, axis="columns").assign(price=persistent(0, 2))
    days = fx.whole_days(history, stages=2)
    assert days["inflow"].sel(inflow_member="lower")[1, 1] == flows["lower"].iloc[25]
    for given, means in ((history, flows.mean()), (days, flows[STAMPS.hour < 2].mean())):
        process = fx.fit_independent(given, outcomes=4)
        assert process.names == ("inflow[lower]", "inflow[upper]", "price")
        assert list(process.vectors["inflow"]) == ["upper", "lower"]
        assert process.probability @ process.values["inflow[lower]"] == approx(means["lower"])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fit_autoregressive(persistent(0), states=101), "states: must be at most 100"),
        (lambda: fit_autoregressive(persistent(0)[:2], states=2), "too few observations"),
        (lambda: errors_at_forecast(persistent(0), [1]), "give it `forecast` and `error`"),
        (lambda: errors_at_forecast(wind(), [1] * 25), "has 25 values, but .* 24 stages"),
        (lambda: errors_at_forecast(wind(), wind()["forecast"][:8:2]), "steps are not"),
        (lambda: fx.fit_markov(fx.whole_days(wind()), states=2, step_hours=2), "to whole_days"),
    ],
)
def test_a_bad_fit_is_refused(build, message):
    with pytest.raises(fx.InputError, match=message):
        build()
