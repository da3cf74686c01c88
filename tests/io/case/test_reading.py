"""Case files give the models that they describe."""

import codecs
import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest
from places import SAMPLES, SCENARIOS

import flexcvx as fx
from flexcvx.io.case.reader import open_case

SAMPLE = SAMPLES / "case-1.toml"
# With little wind, gas gives 1 at 4 and 1 at 10; with much, 1 at 10. The dearer weighs 3/4.
SAMPLE_OPTIMUM = 0.75 * 14 + 0.25 * 10

# Everything demanded is shed at a price of 1, so costs show the profile.
SHED = "[balance]\nshed_cost = 1\nspill_cost = 0\n"
BATTERY = '[units.b]\nkind = "storage"\ncapacity = 5\ncharge_limit = 9\ndischarge_limit = 9\n'
BATTERY += "throughput_cost = 0.5\n"
WIND = '[uncertainty]\nkind = "independent"\nvalues.wind = [1, 3]\n'


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "case.toml").write_text(text, encoding="utf-8")
        return fx.read_case(tmp_path / "case.toml")

    return read


def optimum(model):
    return model.solve().attrs["objective"]


def demand(model):
    return model.solve()["demand"].isel(path=0).to_numpy().tolist()


def test_the_sample_of_format_1():
    assert optimum(fx.read_case(SAMPLE)) == pytest.approx(SAMPLE_OPTIMUM, rel=1e-6)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace('"independent"', '"Independent"').encode(),
        lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
        lambda text: text.encode("utf-16-le"),
        lambda text: text.encode("cp1252"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.replace(" = ", "\xa0=\xa0").encode(),
    ],
)
@pytest.mark.filterwarnings("ignore:.*encoding was guessed")
def test_files_as_editors_save_them(tmp_path, save):
    (tmp_path / "case.toml").write_bytes(save(SAMPLE.read_text(encoding="utf-8")))
    model = fx.read_case(tmp_path / "case.toml")
    assert list(model.units) == ["gasværk", "cars"]
    assert optimum(model) == pytest.approx(SAMPLE_OPTIMUM, rel=1e-6)


def test_a_guessed_encoding_is_mentioned_only_if_a_name_rests_on_it(tmp_path):
    path = tmp_path / "case.toml"
    path.write_bytes(SAMPLE.read_text(encoding="utf-8").encode("cp1252"))
    with pytest.warns(fx.FlexcvxWarning, match="encoding was guessed"):
        fx.read_case(path)
    path.write_bytes(f"stages = 1  # på prøve\n{SHED}".encode("cp1252"))
    with warnings.catch_warnings(action="error"):
        assert fx.read_case(path).stages == 1


@pytest.mark.parametrize(
    ("risk", "expected"),
    [
        ("", 4),
        ('risk = "worst"', 6),
        ('[risk]\nkind = "l1"\nradius = 0.5', 5),
        ('risk = "0.25*worst+0.75*expectation"', 4.5),
        (
            '[risk]\nkind = "mixture"\nparts = [{ weight = 0.25, kind = "cvar", tail = 0.5 }, '
            '{ weight = 0.75, kind = "expectation" }]',
            4.5,
        ),
        ('risk = ["worst", { kind = "expectation" }]', 5),
        ('[[risk]]\nkind = "expectation"\n[[risk]]\nkind = "worst"', 5),
        ("discount = 0.5", 3),
    ],
)
def test_risk_and_discount(read, risk, expected):
    model = read(f'stages = 2\n{risk}\n{SHED}demand = {{ random = "wind" }}\n{WIND}')
    assert optimum(model) == pytest.approx(expected, rel=1e-6)


def test_a_random_profile_scaled_and_offset_by_a_file(read, tmp_path):
    (tmp_path / "plan.csv").write_text("MW\n10\n20\n")
    profile = '{ random = "wind", scale = [2, 3], offset = { csv = "plan.csv" } }'
    assert demand(read(f"stages = 2\n{SHED}demand = {profile}\n{WIND}")) == [12, 23]


def test_reader_options_reach_the_reader(read, tmp_path):
    (tmp_path / "a.csv").write_text("other;MW\n1;1.234\n2;2.500\n")
    profile = '{ csv = "a.csv", column = "mw", decimal = "," }'
    assert demand(read(f"stages = 2\n{SHED}demand = {profile}")) == [1234, 2500]


@pytest.mark.parametrize(
    ("clock", "expected"),
    [
        ('start = "2030-01-01 02:00"\ntimezone = "UTC"', [9.5, 13.5]),
        ('start = 2030-01-01T02:00:00\ntimezone = "Europe/Berlin"', [5.5, 9.5]),
        ("start = 2030-01-01T02:00:00+02:00", [1.5, 5.5]),
        ('start = "2030-01-01T02:00Z"\ntimezone = "Asia/Tokyo"', [9.5, 13.5]),
        ('start = 2030-01-01\ntimezone = "UTC"\nstep_hours = 0.25', [0, 1]),
    ],
)
def test_files_are_aligned_by_time_and_averaged_to_the_step(read, tmp_path, clock, expected):
    stamps = pd.date_range("2030-01-01", periods=20, freq="15min", tz="UTC", name="time")
    pd.Series(range(20), stamps, name="MW").to_csv(tmp_path / "a.csv")
    assert demand(read(f'stages = 2\n{clock}\n{SHED}demand = {{ csv = "a.csv" }}')) == expected


def test_a_weekly_file_suits_weekly_stages(read, tmp_path):
    (tmp_path / "a.csv").write_text("week,MW\n2030-01-07,1\n2030-01-14,2\n2030-01-21,3\n")
    clock = "stages = 2\nstep_hours = 168\nstart = 2030-01-14"
    assert demand(read(f'{clock}\n{SHED}demand = {{ csv = "a.csv" }}')) == [2, 3]


def test_a_file_is_by_stage_even_in_a_fleet_of_as_many_members(read, tmp_path):
    (tmp_path / "a.csv").write_text("MWh\n1\n2\n")
    fleet = 'members = ["x", "y"]\nrequired = { csv = "a.csv" }'
    energy = read(f"stages = 2\n{SHED}{BATTERY}{fleet}").solve()["b.energy"]
    assert energy.isel(path=0, stage=-1).to_numpy() == pytest.approx([2, 2], abs=1e-5)


def test_a_fleet_has_a_value_for_each_member(read):
    fleet = 'members = ["x", "y"]\nrequired = { each = [2, 4] }\ninitial_energy = { each = [2, 1] }'
    assert optimum(read(f"stages = 2\n{SHED}{BATTERY}{fleet}")) == pytest.approx(3 * 1.5, rel=1e-6)


@pytest.mark.parametrize("state", ['"b.energy"', "b.energy"])
def test_terminal_and_initial_states_quoted_or_not(read, state):
    ends = f"[terminal.{state}]\nprice = 3\n[initial]\n{state} = 1"
    assert optimum(read(f"stages = 1\n{SHED}{BATTERY}{ends}")) == pytest.approx(
        4 * 1.5 - 15, rel=1e-6
    )


def test_the_day_ahead_scenario_is_a_newsvendor():
    model = fx.read_case(SCENARIOS / "day-ahead.toml")
    market = dataclasses.replace(model.units["market"], up_limit=np.inf)
    results = dataclasses.replace(model, units={"market": market}).solve()
    # The schedule is the 40 / (40 + 20) quantile of the need, which the second-lowest wind gives.
    assert results["market.schedule"].to_numpy() == pytest.approx(
        np.tile([4, 6, 9, 7], (256, 1)), abs=1e-4
    )


def test_the_grid_scenario_is_congested():
    peak = fx.read_case(SCENARIOS / "grid.toml").solve().isel(path=0, stage=2)
    assert peak["flow"].sel(line="north-city") == pytest.approx(50, rel=1e-6)
    # One more in the city, with the full line unchanged, takes 2 more gas and 1 less hydro.
    prices = peak["price"].sel(bus=["north", "east", "city"]).to_numpy()
    assert prices == pytest.approx([10, 40, 2 * 40 - 10], rel=1e-5)


def test_the_terminal_scenario_keeps_its_battery_and_its_warmth():
    model = fx.read_case(SCENARIOS / "terminal.toml")
    kept, drained = (
        variant.solve().isel(stage=-1).mean()
        for variant in (model, dataclasses.replace(model, terminal=None))
    )
    assert kept["battery.energy"] > 5 > 1 > drained["battery.energy"]
    assert kept["house.temperature"] > 20.99 > 20.5 > drained["house.temperature"]


def test_the_fleet_scenario_meets_each_deadline():
    energy = fx.read_case(SCENARIOS / "fleet-of-cars.toml").solve()["cars.energy"].min("path")
    assert energy[3, 3] > 60 - 1e-5
    assert (energy[-1] > np.array([50, 45, 30, 60]) - 1e-5).all()


@pytest.fixture
def clock_history(tmp_path):
    """Four days in half hours. The error is the hour of the day, and the price is the day."""
    stamps = pd.date_range("2030-01-01", periods=4 * 48, freq="30min", name="time")
    columns = {"forecast": 5.0, "actual": 5.0 + stamps.hour, "price": stamps.day}
    frame = pd.DataFrame(columns, stamps)
    frame.to_csv(tmp_path / "past.csv")
    return frame


ERRORS = 'history.error = { forecast_errors = "past.csv" }\n'
only_fitted = pytest.mark.filterwarnings("ignore:.*no profile uses it")


@pytest.mark.parametrize(
    ("clock", "hours"),
    [
        ("stages = 3", [0, 1, 2]),
        ('stages = 3\nstart = "2030-06-01 23:00"', [23, 0, 1]),
        ('stages = 2\nstart = "2030-06-01 06:00"\nstep_hours = 2', [6.5, 8.5]),
        ('stages = 26\nstart = "2030-06-01 01:00"', [*range(1, 24), 0, 1, 2]),
    ],
)
@pytest.mark.parametrize("fit", ['"independent"\noutcomes = 2', '"markov"\nstates = 2'])
@only_fitted
def test_a_fit_by_hour_follows_the_models_clock(read, clock_history, clock, hours, fit):
    model = read(f"{clock}\n{SHED}[uncertainty]\nkind = {fit}\nby_hour = true\n{ERRORS}")
    assert np.concatenate(model.uncertainty.values["error"]) == pytest.approx(hours)


@only_fitted
def test_a_chain_starts_at_the_models_hour(read, clock_history):
    chain = read(
        f'stages = 2\nstart = "2030-06-01 07:00"\n{SHED}[uncertainty]\nkind = "markov"\n'
        f"states = 24\n{ERRORS}"
    ).uncertainty
    assert chain.initial @ chain.values["error"] == pytest.approx(7)
    assert chain.initial @ chain.transition @ chain.values["error"] == pytest.approx(8)


@only_fitted
def test_several_quantities_are_fitted_together(read, clock_history):
    fitted = read(
        f'stages = 2\n{SHED}[uncertainty]\nkind = "independent"\noutcomes = 4\n{ERRORS}'
        'history.price = { csv = "past.csv", column = "price" }'
    ).uncertainty
    means = [fitted.probability @ fitted.values[name] for name in ("error", "price")]
    assert means == pytest.approx([11.5, 2.5])


@only_fitted
def test_a_fit_by_hour_keeps_local_time_through_a_clock_change(read, tmp_path):
    stamps = pd.date_range("2030-03-28", "2030-04-04", freq="h", tz="Europe/Berlin", name="time")
    pd.Series(stamps.hour, stamps.tz_convert("UTC"), name="x").to_csv(tmp_path / "past.csv")
    model = read(
        f'stages = 2\nstart = "2030-06-01 08:00"\ntimezone = "Europe/Berlin"\n{SHED}[uncertainty]\n'
        'kind = "independent"\noutcomes = 3\nby_hour = true\nhistory.x = { csv = "past.csv" }'
    )
    assert np.concatenate(model.uncertainty.values["x"]) == pytest.approx([8, 9])


@pytest.mark.parametrize("start", ["2024-03-30 06:00", "2024-04-02 06:00"])
@pytest.mark.parametrize(("step", "means"), [(1, [6, 7]), (3, [7, 10]), (4, [7.5, 11.5])])
def test_stages_keep_the_case_s_clock_whatever_the_step_and_the_season(
    tmp_path, start, step, means
):
    stamps = pd.date_range("2024-03-29", periods=5 * 24, freq="h", name="time")
    local_hour = stamps.tz_localize("UTC").tz_convert("Europe/Berlin").hour
    pd.DataFrame({"hour": local_hour}, stamps).to_csv(tmp_path / "utc.csv")
    source = '{ csv = "utc.csv", timezone = "UTC" }'
    (tmp_path / "case.toml").write_text(
        f'stages = 2\nstep_hours = {step}\nstart = "{start}"\ntimezone = "Europe/Berlin"\n'
        f'{SHED}demand = {source}\nwind = {{ random = "x" }}\n'
        f'[uncertainty]\nkind = "independent"\noutcomes = 2\nhistory.x = {source}'
    )
    model, history = open_case(tmp_path / "case.toml")
    assert demand(model) == means
    assert history.days()["x"].to_numpy().tolist() == [means] * 5
