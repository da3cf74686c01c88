"""Products, noise, vectors, fits and scaled files in case files."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import flexcvx as fx
from flexcvx.io.case.holdout import hold_out
from flexcvx.io.case.reader import open_case

pytestmark = pytest.mark.filterwarnings("ignore:.*no profile uses it")

BALANCE = "[balance]\nshed_cost = 1.0\nspill_cost = 0.0\n"
RANDOM = BALANCE + 'demand = { random = "x" }\n[uncertainty]\n'
HOURS = np.arange(24 * 12)


@pytest.fixture
def write(tmp_path):
    def history(name, first, **columns):
        stamps = pd.date_range(first, periods=len(HOURS), freq="h", name="time")
        pd.DataFrame(columns, stamps).to_csv(tmp_path / name)

    forecast = np.where(HOURS % 5 < 2, 0.0, 10)
    actual = forecast * (1 + 0.1 * (HOURS // 24 % 3))
    history("a.csv", "2030-01-01", hour=HOURS, day=HOURS // 24, forecast=forecast, actual=actual)
    history("b.csv", "2021-06-01", day=100 + HOURS // 24)

    def written(text, top="stages = 2"):
        (tmp_path / "case.toml").write_text(f"{top}\n{text}")
        return tmp_path / "case.toml"

    return written


def parts(*tables):
    return 'kind = "product"\n' + "".join(f"[[uncertainty.parts]]\n{own}\n" for own in tables)


def fitted(name, file, column="day", kind='kind = "independent"\noutcomes = 12'):
    return f'{kind}\nhistory.{name} = {{ csv = "{file}", column = "{column}" }}'


CHAIN = 'kind = "markov"\nvalues.y = [0, 4]\ntransition = [[0.75, 0.25], [0, 1]]\n'
HOURLY = '{ csv = "a.csv", column = "hour"'


@pytest.mark.parametrize(
    ("profile", "demand"),
    [
        (HOURLY + f", scale = {HOURLY}, scale = 0.5, offset = -1 }} }}", [12, 17.5]),
        (HOURLY + ", offset = [10, 20] }", [16, 27]),
        (
            f'{{ random = "x", offset = {HOURLY}, scale = 2 }}, lower = 12, upper = 12.5 }}',
            [12, 12.5],
        ),
    ],
)
def test_a_file_is_scaled_and_a_random_profile_clipped(write, profile, demand):
    text = f'{BALANCE}demand = {profile}\n[uncertainty]\nkind = "independent"\nvalues.x = [-1]'
    model = fx.read_case(write(text, 'stages = 2\nstart = "2030-01-01 06:00"'))
    assert model.solve()["demand"].values[0] == approx(demand)


def test_a_file_is_scaled_for_each_member(write):
    limit = HOURLY + ", scale = { each = [1, 0.5] } }"
    unit = f'kind = "conventional"\nup_cost = -1\ndown_cost = 9\ndown_limit = 0\nup_limit = {limit}'
    case = write(f"{BALANCE}[units.u]\n{unit}", 'stages = 2\nstart = "2030-01-01 06:00"')
    with pytest.warns(fx.FlexcvxWarning):
        assert fx.read_case(case).solve()["u.up"].values[0].ravel() == approx([6, 3, 7, 3.5])


def test_a_chain_has_noise_and_a_last_observation(write):
    noise = "".join(f"[[uncertainty.parts.noise]]\nvalues.x = {x}\n" for x in ([1, 3], [10]))
    chain = CHAIN + "last_observed = { y = 0, x = 1 }\n" + noise
    model = fx.read_case(write(RANDOM + parts(chain, 'kind = "independent"\nvalues.z = [1, 2]')))
    assert model.solve().objective == approx((0.75 * 2 + 2.5) + (0.5625 * 2 + 4.375))


@pytest.mark.parametrize(
    "values",
    [
        "values.x = { b = [2, 4], a = [1, 1] }",
        "values.x = { each = [[1, 1], [2, 4]] }",
        'outcomes = 1\nhistory.x.b = { csv = "c.csv", column = "b" }\n'
        'history.x.a = { csv = "c.csv", column = "a" }',
    ],
)
def test_a_vector_has_values_for_each_member(write, tmp_path, values):
    (tmp_path / "c.csv").write_text("a,b\n1,2\n1,4\n")
    unit = 'kind = "conventional"\nmembers = ["a", "b"]\nup_limit = { random = "x" }\n'
    unit += "up_cost = { each = [0.5, 0.25] }\ndown_cost = 0\ndown_limit = 0\n"
    text = f'{BALANCE}demand = 9\n[units.u]\n{unit}[uncertainty]\nkind = "independent"\n{values}'
    assert fx.read_case(write(text)).solve().objective == approx(2 * (0.5 + 0.75 + 5))


@pytest.mark.parametrize(("start", "last"), [("", 11), ('start = "2030-01-05 00:00"', 3)])
def test_a_fitted_chain_starts_after_the_history(write, start, last):
    chain = fitted("x", "a.csv", kind='kind = "autoregressive"\nstates = 4')
    case = write(f'{RANDOM}{chain}\nlast_observed = "history"', f"stages = 2\n{start}")
    assert fx.read_case(case).uncertainty.last_observed == {"x": last}


def test_errors_follow_the_level_of_the_cases_forecast(write):
    source = 'history.x = { forecast_errors = "a.csv", at_forecast = [0, 10, 10, 10, 10] }'
    case = write(f'{RANDOM}kind = "independent"\noutcomes = 3\n{source}', "stages = 5")
    values = fx.read_case(case).uncertainty.values["x"]
    assert (values[0], values[1]) == (approx([0]), approx([0, 1, 2]))


def test_the_parts_of_a_product_need_not_share_their_dates(write):
    given = CHAIN.replace("values.y", "values.z") + "initial = [0, 1]"
    case = write(RANDOM + parts(fitted("x", "a.csv"), fitted("y", "b.csv"), given))
    model, history = open_case(case)
    assert model.uncertainty.values["y"].tolist() == list(range(100, 112))
    past, unseen, fit = hold_out(history, 3)
    seen = [unseen[name].values[:, 0].tolist() for name in "xyz"]
    assert seen == [[9, 10, 11], [109, 110, 111], [4, 4, 4]]
    assert fit(past.isel(path=slice(2, None))).values["y"].tolist() == list(range(102, 109))


def test_histories_that_share_their_dates_are_tested_on_the_same_days(write, tmp_path):
    rows = (tmp_path / "a.csv").read_text().splitlines()
    (tmp_path / "c.csv").write_text("\n".join([rows[0], *rows[1 + 48 : -48]]))
    _, history = open_case(write(RANDOM + parts(fitted("x", "a.csv"), fitted("y", "c.csv"))))
    past, unseen, fit = hold_out(history, 2)
    assert unseen["x"].values[:, 0].tolist() == unseen["y"].values[:, 0].tolist() == [8, 9]
    assert fit(past).values["x"].tolist() == list(range(8))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('kind = "product"', "uncertainty.parts: is missing"),
        ('kind = "product"\n[uncertainty.parts]\nkind = "markov"', "double brackets"),
        (parts(CHAIN + "initial = [1, 1]"), r"uncertainty.parts\[0\].initial: .* sum to 2"),
        (parts(fitted("x", "a.csv"), fitted("y", "no.csv")), r"parts\[1\].history.y: "),
        (CHAIN + 'last_observed = "history"', "for a fitted chain"),
        (CHAIN + "initial = [1, 0]\nnoise.values.x = [1]\nnoise.size = 2", r"noise\[0\].size"),
        ('kind = "autoregressive"\nstates = 3', "uncertainty.history: is missing"),
        (fitted("x", "a.csv") + "\nlast_observed = 1", "unknown key 'last_observed'"),
        (
            fitted("x", "b.csv", kind='kind = "markov"\nstates = 2\nlast_observed = "history"'),
            "no value for the step before start",
        ),
    ],
)
def test_a_bad_process_is_refused_by_its_key(write, text, message):
    with pytest.raises(fx.InputError, match=message):
        fx.read_case(write(RANDOM + text, 'stages = 2\nstart = "2030-01-02 06:00"'))
