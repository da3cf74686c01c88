"""Dates, zones, clock changes, gaps, resampling, and matching forecasts with actuals."""

import numpy as np
import pandas as pd
import pytest

from flexcvx.errors import FlexcvxWarning, InputError
from flexcvx.io.series import find_gaps, forecast_errors, read_column, read_history, read_series

pytestmark = pytest.mark.filterwarnings("error::flexcvx.errors.FlexcvxWarning")

BERLIN = "Europe/Berlin"
HOUR = pd.Timedelta(hours=1)


@pytest.fixture
def save(tmp_path):
    def write(stamps, header="time,x", *, name="series.csv", cells=None, reverse=False):
        rows = [f"{s},{c}" for s, c in zip(stamps, cells or range(len(stamps)), strict=True)]
        (tmp_path / name).write_text("\n".join([header, *(rows[::-1] if reverse else rows)]))
        return tmp_path / name

    return write


def hours(start, periods, tz=None, freq="h"):
    return pd.date_range(start, periods=periods, freq=freq, tz=tz)


def local(times, form="%Y-%m-%d %H:%M"):
    return times.strftime(form).tolist()


def test_day_and_month_in_doubt(save):
    path = save(["01/02/2024 00:00", "01/02/2024 01:00"])
    with pytest.raises(InputError, match=r"line 2: '01/02/2024'.*day_first"):
        read_series(path)
    assert read_series(path, day_first=True).index[0].month == 2
    assert read_series(path, day_first=False).index[0].month == 1
    with pytest.raises(InputError, match="day_first"):  # three days, or three months?
        read_series(save(["01/01/2024", "01/02/2024", "01/03/2024"]))
    with pytest.raises(InputError, match="day_first"):
        read_series(save(["13/01/2024 00:00", "13/01/2024 01:00"]), day_first=False)


@pytest.mark.parametrize("form", ["%d/%m/%Y %H:%M", "%m/%d/%y %H:%M", "%y-%m-%d %H:%M"])
def test_hours_running_through_midnight_settle_the_order(save, form):
    times = hours("2012-03-04", 48)
    assert read_series(save(local(times, form))).index.tolist() == times.tolist()


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("freq", ["h", "15min"])
@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize("style", ["option", "offsets", "ends", "own ends", "interval", "labels"])
def test_clock_changes(save, style, day, freq, reverse):
    times = hours(day, 30, BERLIN, freq)
    step, header, options = times[1] - times[0], "time,x", {"timezone": BERLIN}
    ends = times.tz_localize(None) + step
    stamps = {
        "option": local(times),
        "offsets": [time.isoformat() for time in times],
        "ends": local(times + step),
        "own ends": local(ends),
        "interval": [f"{a} - {b}" for a, b in zip(local(times), local(ends), strict=True)],
        "labels": local(times, "%d.%m.%Y %H:%M (%Z)"),
    }[style]
    if style in ("interval", "labels"):
        header, options = "MTU (CET/CEST),x", {}
    if "ends" in style:
        options["stamps"] = "end"
    series = read_column(save(stamps, header, reverse=reverse), **options)
    assert series.index.tolist() == times.tolist()
    assert series.tolist() == list(range(30))


def test_clock_changes_that_cannot_be_placed(save):
    with pytest.raises(InputError, match=r"line 5: '2024-10-27 02:00'.*line 4.*timezone="):
        read_series(save(local(hours("2024-10-27", 6, BERLIN))))
    standard = local(hours("2024-03-31", 4))
    with pytest.raises(InputError, match=r"line 4.*skip"):
        read_series(save(standard), timezone=BERLIN)
    assert len(read_series(save(standard), timezone="UTC+01:00")) == 4
    assert read_column(save(standard, cells=[1, 2, "", 3]), timezone=BERLIN).tolist() == [1, 2, 3]
    with pytest.warns(FlexcvxWarning) as caught:
        lone = read_column(save(local(hours("2024-10-27", 5))), timezone=BERLIN)
    assert lone.tolist() == [0, 1, 3, 4]
    assert "pass twice" in str(caught[0].message)
    assert caught[0].filename == __file__


def test_the_files_own_zone(save):
    times = hours("2024-10-27", 4, "UTC")
    both = [f"{a},{b}" for a, b in zip(local(times.tz_convert(BERLIN)), local(times), strict=True)]
    path = save(both, "HourDK,HourUTC,x")
    assert read_series(path).index.tolist() == times.tolist()
    assert read_series(path, timezone=BERLIN).index.hour.tolist() == [2, 2, 3, 4]
    assert read_series(save([int(t.timestamp()) for t in times])).index.tolist() == times.tolist()
    above = "latitude,utc_offset_seconds,timezone\n53.5,7200,Europe/Berlin\n\ntime,x"
    first = read_series(save(local(hours("2023-01-01", 3)), above)).index[0]
    assert first == pd.Timestamp("2022-12-31 22:00Z")


def test_two_time_columns(save):
    times = hours("2024-01-01", 4)
    for shift, header in [(1, "a,b,x"), (24, "issued,valid,x")]:
        path = save([f"{time},{time + shift * HOUR}" for time in times], header)
        if shift == 1:
            assert read_series(path).index.tolist() == times.tolist()
    with pytest.raises(InputError, match="time_column="):
        read_series(path)
    assert read_series(path, time_column="valid").index[0].day == 2


def test_stamps_at_the_end(save):
    times = hours("2024-01-01", 24)
    path = save(local(times + HOUR))
    with pytest.warns(FlexcvxWarning, match="stamps='start'"):
        assert read_series(path).index.tolist() == times.tolist()
    assert read_series(path, stamps="start").index[0].hour == 1
    for stamps, header in [
        (local(times + HOUR), "period_end,x"),
        ([f"2024-01-01 {hour:02}:00" for hour in range(1, 25)], "time,x"),
        ([f"2024-01-01,{hour}" for hour in range(1, 25)], "date,hour,x"),
        ([f"2024-01-01,{hour % 24:02}:00" for hour in range(1, 25)], "date,end,x"),
    ]:
        assert read_series(save(stamps, header)).index.tolist() == times.tolist()


def test_hours_beside_daily_dates_are_a_quantity(save):
    frame = read_series(save(local(hours("2024-01-01", 3, freq="D"), "%F"), "date,hours"))
    assert frame["hours"].tolist() == [0, 1, 2]


def test_gaps_are_reported_and_filled_only_on_request(save):
    times = hours("2024-01-01", 7)
    path = save(local(times.delete([1, 2])), cells=[0, 3, 4, "n/e", 6])
    with pytest.warns(FlexcvxWarning, match=r"2 gap\(s\), 3 step"):
        frame = read_series(path)
    assert len(frame) == 5
    assert find_gaps(frame).to_numpy().tolist() == [
        [times[1], times[3], 2, ("x",)],
        [times[5], times[6], 1, ("x",)],
    ]
    assert read_column(path, fill="linear").tolist() == [0, 1, 2, 3, 4, 5, 6]
    assert read_column(path, fill="previous").tolist() == [0, 0, 0, 3, 4, 4, 6]
    assert read_column(path, fill=0).tolist() == [0, 0, 0, 3, 4, 0, 6]


def test_resampling(save):
    quarters = hours("2024-01-01 00:15", 15, freq="15min").delete(8)
    with pytest.warns(FlexcvxWarning, match="2 gap"):
        means = read_column(save(local(quarters)), step_hours=1)
    np.testing.assert_array_equal(means, [np.nan, 4.5, np.nan, 11.5])
    path = save(local(hours("2024-10-26", 24 + 25 + 24, BERLIN)))
    assert read_column(path, timezone=BERLIN, step_hours=24).tolist() == [11.5, 36, 60.5]
    path = save(local(hours("2024-01-01", 2)))
    assert read_column(path, step_hours=0.5).tolist() == [0, 0, 1, 1]
    with pytest.raises(InputError, match="multiple"):
        read_column(path, step_hours=1.5)


def test_errors_are_matched_by_time():
    forecast = pd.Series([1.0, 2, 3, 4], hours("2024-01-01 01:00", 4, BERLIN))
    actual = pd.Series(np.arange(16.0), hours("2024-01-01 01:00", 16, "UTC", "15min"))
    with pytest.warns(FlexcvxWarning, match="1 gap"):
        errors = forecast_errors(forecast, actual.drop(actual.index[5]))
    np.testing.assert_array_equal(errors, [1.5 - 2, np.nan, 9.5 - 4])
    assert errors.index[0] == actual.index[0]
    with pytest.raises(InputError, match="forecast: its stamps have no time zone"):
        forecast_errors(forecast.tz_localize(None), actual)
    with pytest.raises(InputError, match="share no interval"):
        forecast_errors(forecast.shift(freq="30D"), actual)
    with pytest.raises(InputError, match="no time stamps"):
        forecast_errors(forecast.reset_index(drop=True), actual)


def test_history_from_one_file_or_two(save):
    stamps = local(hours("2024-01-01", 3))
    expected = {"forecast": [1, 2, 3], "actual": [5, 4, 3], "error": [4, 2, 0]}
    one = save(stamps, "t,Actuals,Forecasts", cells=["5,1", "4,2", "3,3"])
    assert read_history(one).to_dict("list") == expected
    forecast = save(stamps, "t,wind forecast,sun forecast", name="f", cells=["1,0", "2,0", "3,0"])
    actual = save(stamps, "t,wind", name="a", cells=[5, 4, 3], reverse=True)
    history = read_history(forecast, actual_path=actual, forecast="Wind Forecast")
    assert history.to_dict("list") == expected
    with pytest.raises(InputError, match="forecast="):
        read_history(forecast, actual_path=actual)
    swapped = save(stamps, "t,actual", name="s")
    with pytest.raises(InputError, match="which column is the forecast"):
        read_history(swapped, actual_path=actual)


@pytest.mark.parametrize(
    "header",
    ["INTERVALEND,x", "hourending,x", "Interval ended,x", "Times are hour ending\n\ntime,x"],
)
def test_ends_are_known_however_the_file_says_so(save, header):
    stamps = local(hours("2024-07-01 05:00", 3))
    assert read_series(save(stamps, header)).index[0] == pd.Timestamp("2024-07-01 04:00")


@pytest.mark.parametrize("header", ["weekend,x", "Week ending 7 July\n\ntime,x"])
def test_other_words_do_not_make_ends(save, header):
    stamps = local(hours("2024-07-01 05:00", 3))
    assert read_series(save(stamps, header)).index[0] == pd.Timestamp("2024-07-01 05:00")


@pytest.mark.parametrize(("zone", "hour"), [("UTC", 7), ("CEST", 5), ("Europe/Helsinki", 4)])
def test_a_column_of_time_zones(save, zone, hour):
    rows = [f"01.07.2024,05:{minute},{zone}" for minute in ("00", "15")]
    frame = read_series(save(rows, "Datum,von,Zeitzone von,x"), timezone=BERLIN)
    assert frame.index[0] == pd.Timestamp(2024, 7, 1, hour, tz=BERLIN)


def test_a_heading_s_zone_that_is_not_the_user_s_is_pointed_out(save):
    path = save(local(hours("2024-07-01", 2)), "Time (EST),x")
    with pytest.warns(FlexcvxWarning, match="give timezone='EST'"):
        read_series(path, timezone="America/New_York")
    assert read_series(path, timezone="EST").index[0] == pd.Timestamp("2024-07-01 05:00Z")


def test_a_column_of_minutes(save):
    rows = [f"2024,7,1,{hour},{minute}" for hour in (0, 1) for minute in (0, 30)]
    frame = read_series(save(rows, "Year,Month,Day,Hour,Minute,x"))
    assert frame["x"].to_dict() == dict(
        zip(hours("2024-07-01", 4, freq="30min"), range(4), strict=True)
    )


def test_a_forecast_and_an_actual_in_different_units(save):
    stamps, cells = local(hours("2024-07-01", 2)), ["1,1000", "2,2100"]
    with pytest.raises(InputError, match="forecast is in MW and the actual in kW"):
        read_history(save(stamps, "time,Forecast [MW],actual_kW", cells=cells))
    with pytest.warns(FlexcvxWarning, match="agree only over steps of one hour"):
        read_history(save(stamps, "time,Forecast [MW],Actual [MWh]", cells=cells))
