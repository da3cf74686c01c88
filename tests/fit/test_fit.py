"""Whole days, and the processes fitted to them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flexcvx.data import synthetic_history_path
from flexcvx.data.generate import synthetic_history_text
from flexcvx.errors import FlexcvxWarning, InputError
from flexcvx.fit import fit_independent, fit_markov, whole_days
from flexcvx.io.series import read_history
from flexcvx.uncertainty.processes import graph_of


def series(values, start="2024-01-01", freq="h", tz=None):
    index = pd.date_range(start, periods=len(values), freq=freq, tz=tz)
    return pd.Series(values, index, dtype=float, name="wind")


@pytest.fixture(scope="module")
def history():
    return read_history(synthetic_history_path())


def test_the_shipped_history_is_what_its_generator_writes(history):
    assert synthetic_history_path().read_text() == synthetic_history_text()
    assert synthetic_history_text().startswith("Synthetic")
    assert whole_days(history).sizes == {"path": 90, "stage": 24}
    assert history["actual"].between(0, 10).all()
    assert history["error"].autocorr() > 0.85


def test_days_with_gaps_are_left_out():
    wind = series(np.arange(16), freq="6h")
    wind.iloc[7] = np.nan
    wind = wind.drop(wind.index[8])
    days = whole_days(wind.iloc[::-1])
    assert days["wind"].to_numpy().tolist() == [[0, 1, 2, 3], [12, 13, 14, 15]]
    assert days["day"].dt.day.to_numpy().tolist() == [1, 4]
    assert days.attrs == {"step_hours": 6, "days_left_out": ["2024-01-02", "2024-01-03"]}
    assert whole_days(wind, stages=2)["wind"].to_numpy().tolist() == [[0, 1], [4, 5], [12, 13]]


@pytest.mark.parametrize(("start", "length"), [("2024-03-30", 23), ("2024-10-26", 25)])
def test_days_with_a_clock_change_are_left_out(start, length):
    wind = series(np.arange(48 + length), start, tz="Europe/Berlin")
    assert whole_days(wind)["wind"][:, 0].to_numpy().tolist() == [0, 24 + length]
    assert whole_days(wind.drop(wind.index[26])).sizes["path"] == 2


def test_transitions_by_hand():
    # Days of two steps: (0, 0), (1, 1), a missing day, (0, 1).
    wind = series([0, 0, 1, 1, np.nan, np.nan, 0, 1], freq="12h")
    days = whole_days(wind)
    for given_as in (wind, wind.dropna(), days, days.isel(path=[2, 0, 1])):
        chain = fit_markov(given_as, states=2)
        assert chain.values["wind"].tolist() == [0, 1]
        np.testing.assert_allclose(chain.initial, [2 / 3, 1 / 3])
        np.testing.assert_allclose(chain.transition, [[1 / 3, 2 / 3], [0, 1]])
    hourly = fit_markov(wind, states=2, by_hour=True)
    np.testing.assert_allclose(hourly.transition, [[[0.5, 0.5], [0, 1]]])


def test_shortened_days_do_not_follow_each_other():
    wind = series([0, 0, 9, 1, 1, 9], freq="8h")
    np.testing.assert_array_equal(fit_markov(wind, states=3, stages=2).transition, np.eye(2))


def test_a_state_seen_last_borrows_its_neighbours_row():
    chain = fit_markov(series([0, 4, 0, 5]), states=3)
    np.testing.assert_allclose(chain.transition, [[0, 0.5, 0.5], [1, 0, 0], [1, 0, 0]])


def test_a_known_chain_is_recovered():
    matrix, random, path = np.array([[0.9, 0.1], [0.3, 0.7]]), np.random.default_rng(0), [0]
    for draw in random.random(20_000):
        path.append(int(draw < matrix[path[-1], 1]))
    chain = fit_markov(series(10 * np.array(path) + random.normal(0, 0.3, len(path))), states=2)
    np.testing.assert_allclose(chain.transition, matrix, atol=0.02)
    np.testing.assert_allclose(chain.values["wind"], [0, 10], atol=0.05)


def test_a_rare_extreme_gets_an_outcome():
    fitted = fit_independent(series([*np.linspace(-1, 1, 999), -50]), outcomes=3)
    assert fitted.values["wind"][0] == pytest.approx(-50)
    assert fitted.probability[0] == pytest.approx(0.001)


@pytest.mark.parametrize("names", [["error"], ["error", "forecast"]])
def test_moments_are_kept_and_cells_are_the_nearest_states(history, names):
    points = history[names].to_numpy()
    fitted = fit_independent(history[names], outcomes=7)
    values = np.column_stack([fitted.values[name] for name in names])
    mean = fitted.probability @ values
    np.testing.assert_allclose(mean, points.mean(axis=0))
    np.testing.assert_allclose(fitted.probability @ (values - mean) ** 2, points.var(axis=0))
    chain = fit_markov(history[names], states=7)
    nearest = graph_of(chain, 24).nearest(23, points)
    counts = pd.crosstab(nearest[:-1], nearest[1:], normalize="index")
    np.testing.assert_allclose(chain.transition, counts)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 1000),
    days=st.integers(1, 8),
    size=st.integers(1, 6),
    levels=st.lists(st.sampled_from([0, 1, 1000]), min_size=1, max_size=3),
    stages=st.integers(1, 4),
    by_hour=st.booleans(),
)
def test_short_tied_and_constant_histories(seed, days, size, levels, stages, by_hour):
    random = np.random.default_rng(seed)
    columns = [0.1 + np.round(level * random.standard_t(3, 4 * days)) for level in levels]
    frame = pd.DataFrame({f"q{at}": series(column, freq="6h") for at, column in enumerate(columns)})
    points = frame.to_numpy().reshape(days, 4, -1)[:, :stages]
    options = {"by_hour": by_hour, "stages": stages}
    chain = fit_markov(frame, states=size, **options)
    for process in (fit_independent(frame, outcomes=size, **options), chain):
        chance = np.ones(1)
        for stage, layer in enumerate(graph_of(process, stages).layers):
            seen = points[:, stage] if by_hour else points.reshape(-1, len(levels))
            assert len(layer.values) <= size
            assert np.all((seen.min(axis=0) <= layer.values) & (layer.values <= seen.max(axis=0)))
            reached = layer.transition.T @ chance
            if by_hour or process is not chain:
                np.testing.assert_allclose(reached @ layer.values, seen.mean(axis=0), atol=1e-8)
            chance = np.bincount(layer.context, reached)


@pytest.mark.parametrize(
    ("given_as", "options", "message"),
    [
        ([1, 2], {}, "expected a pandas"),
        (series([1, 2]).rename(None), {}, "its own name"),
        (series([1, np.inf]), {}, "history.wind: found infinity"),
        (series([np.nan, np.nan]), {}, "history.wind: has no values"),
        (series([1, 2]), {"states": 0}, "states: must be at least 1"),
        (series([1, 2]), {"by_hour": True}, "no day"),
        (series([1, 2]), {"stages": 25}, "stages: must be at most 24"),
        (series([1, 2], freq="7h"), {"by_hour": True}, "do not divide a day"),
        (pd.Series([1, 2], name="wind"), {"by_hour": True}, "no time stamps"),
    ],
)
def test_bad_input_is_named(given_as, options, message):
    with pytest.raises(InputError, match=message):
        fit_markov(given_as, **{"states": 2, **options})


def test_long_steps_that_move_against_the_clock_are_pointed_out():
    with pytest.warns(FlexcvxWarning, match="days begin at 00:00 and at 01:00"):
        whole_days(series(range(32), "2024-03-30", freq="3h", tz="Europe/Berlin"))
