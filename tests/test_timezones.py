"""Results keep the clock of the model's start, whatever kind of object its zone is."""

import datetime as dt
from zoneinfo import ZoneInfo

import pandas as pd
import pytest
import xarray as xr
from dateutil import tz

import flexcvx as fx
from flexcvx.timezones import zone_name

AROUND_A_CHANGE = pd.date_range("2025-10-25 20:00", periods=12, freq="h", tz="UTC")


def clock(zone, instants):
    return [time.to_pydatetime().astimezone(zone).replace(tzinfo=None) for time in instants]


@pytest.mark.parametrize(
    "zone",
    [
        ZoneInfo("America/St_Johns"),
        tz.gettz("Europe/Copenhagen"),
        tz.tzstr("CET-1CEST,M3.5.0,M10.5.0/3"),
        tz.tzoffset("IST", 19800),
        tz.tzutc(),
        tz.tzlocal(),
        dt.timezone(dt.timedelta(hours=1), "CET"),
        dt.timezone(dt.timedelta(hours=-3.5), "NST"),
    ],
    ids=str,
)
def test_pandas_reads_the_name_back_to_the_same_clock(zone):
    read = AROUND_A_CHANGE.tz_convert(zone_name(zone, AROUND_A_CHANGE))
    assert list(read.tz_localize(None)) == clock(zone, AROUND_A_CHANGE)


@pytest.mark.parametrize("name", ["Europe/Copenhagen", "UTC", "CET", "Etc/GMT-2"])
def test_a_true_name_is_kept(name):
    assert zone_name(ZoneInfo(name)) == name


def test_results_name_the_zone_of_the_start():
    start = pd.Timestamp("2025-07-26 12:00", tz=dt.timezone(dt.timedelta(hours=1), "CET"))
    model = fx.Model({}, balance=fx.Balance(shed_cost=1, spill_cost=1), stages=1, start=start)
    assert model.solve().attrs["timezone"] == "UTC+01:00"


@pytest.mark.parametrize(
    ("stored", "name"),
    [
        ("tzfile('/usr/share/zoneinfo/Europe/Copenhagen')", "Europe/Copenhagen"),
        ("tzfile('Europe/Oslo')", "Europe/Oslo"),
        ("tzoffset(None, -12600)", "UTC-03:30"),
        ("pytz.FixedOffset(60)", "UTC+01:00"),
        ("CEST", "UTC+02:00"),
        ("CET", "CET"),
        ("Mars/Olympus", "Mars/Olympus"),
    ],
)
def test_stored_results_get_a_name_for_their_zone(tmp_path, stored, name):
    fx.save_results(xr.Dataset(attrs={"timezone": stored}), tmp_path / "old.nc")
    assert fx.load_results(tmp_path / "old.nc").attrs["timezone"] == name
