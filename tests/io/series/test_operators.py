"""Files laid out as operators publish them. Each is written from known instants, and read back."""

import numpy as np
import pandas as pd
import pytest

import flexcvx as fx
from flexcvx.io.series import gaps, read_column

pytestmark = pytest.mark.filterwarnings("error::flexcvx.errors.FlexcvxWarning")

BERLIN, LONDON, CHICAGO = "Europe/Berlin", "Europe/London", "America/Chicago"
CHANGES = {
    BERLIN: ("2024-03-31", "2024-10-27"),
    LONDON: ("2024-03-31", "2024-10-27"),
    CHICAGO: ("2024-03-10", "2024-11-03"),
}
HOUR = pd.Timedelta(hours=1)


@pytest.fixture
def save(tmp_path):
    def write(*lines):
        (tmp_path / "export.csv").write_text("\n".join(lines), encoding="utf-8")
        return tmp_path / "export.csv"

    return write


def rows(times, write):
    return [f"{write(time)};{value}" for value, time in enumerate(times)]


def count(time, minutes):
    """The period's number, counted from midnight."""
    return (time - time.normalize()) // pd.Timedelta(minutes=minutes) + 1


def later(time, minutes):
    return time.tz_localize(None) + pd.Timedelta(minutes=minutes)


def again(time, mark, otherwise=""):
    return mark if (time - HOUR).hour == time.hour else otherwise


def german(time):
    return again(time, "B", "A" if (time + HOUR).hour == time.hour else "")


LAYOUTS = {
    "hour ranges": (BERLIN, 60, ";Hours", lambda t: f"{t:%d-%m-%Y;%H}\xa0-\xa0{later(t, 60):%H}"),
    "short ranges": (BERLIN, 60, "Dato;Time", lambda t: f"{t:%F};{t.hour}-{t.hour + 1}"),
    "range in the stamp": (BERLIN, 60, "Tid", lambda t: f"{t:%d.%m.%Y Kl. %H}-{later(t, 60):%H}"),
    "tight range": (BERLIN, 15, "t", lambda t: f"{t:%F %H:%M}-{later(t, 15):%H:%M}"),
    "from and to": (BERLIN, 15, "Datum;von;bis", lambda t: f"{t:%d.%m.%Y;%R};{later(t, 15):%R}"),
    "two dates": (
        *(BERLIN, 60, "Start date;Start time;End date;End time"),
        lambda t: f"{t:%F;%R};{later(t, 60):%F;%R}",
    ),
    "start and end": (
        *(BERLIN, 60, "Start date;End date"),
        lambda t: f"{t:%b %d, %Y %I:%M %p};{t + HOUR:%b %d, %Y %I:%M %p}",
    ),
    "labelled ends": (
        *(BERLIN, 15, "MTU (CET/CEST)"),
        lambda t: f"{t:%d/%m/%Y %T (%Z)} - {t + HOUR / 4:%d/%m/%Y %T (%Z)}",
    ),
    "2A and 2B": (BERLIN, 15, "Zeit", lambda t: f"{t:%d.%m.%Y %H}{german(t)}:{t:%M:%S}"),
    "MESZ": (BERLIN, 60, "Zeit", lambda t: f"{t:%d.%m.%Y %R} {'MESZ' if t.dst() else 'MEZ'}"),
    "settlement periods": (
        *(LONDON, 30, "SettlementDate;SettlementPeriod"),
        lambda t: f"{t:%d-%b-%Y};{count(t, 30)}",
    ),
    "periods and UTC": (
        *(LONDON, 30, "PublishTime;SETT_DATE;SP;StartTime"),
        lambda t: f"{(t + 3 * HOUR).isoformat()};{t:%F};{count(t, 30)};{t.tz_convert(None):%FT%TZ}",
    ),
    "counted hours": (BERLIN, 60, "Data;Ora", lambda t: f"{t:%Y%m%d};{count(t, 60)}"),
    "counted quarters": (BERLIN, 15, "Date;PTU", lambda t: f"{t:%F};{count(t, 15)}"),
    "H1Q1": (
        *(BERLIN, 15, "Fecha;Periodo"),
        lambda t: f"{t:%d/%m/%Y};H{count(t, 60)}Q{t.minute // 15 + 1}",
    ),
    "parts of a date": (BERLIN, 60, "Año;Mes;Día;Hora", lambda t: f"{t:%Y;%m;%d};{count(t, 60)}"),
    "day of the year": (BERLIN, 60, "YEAR;DOY;HR", lambda t: f"{t:%Y;%j;%H}"),
    "hhmm": (BERLIN, 30, "Date;Time", lambda t: f"{t:%F};{t.hour * 100 + t.minute}"),
    "share of the day": (
        *(BERLIN, 60, "Date;Time"),
        lambda t: f"{t:%F};{t.hour / 24:.6f}",
    ),
    "hour ending": (
        *(CHICAGO, 60, "DeliveryDate;HourEnding;DSTFlag"),
        lambda t: f"{t:%m/%d/%Y};{t.hour + 1:02}:00;{again(t, 'Y', 'N')}",
    ),
    "hour and interval": (
        *(CHICAGO, 15, "Delivery Date;Delivery Hour;Delivery Interval;Repeated Hour Flag"),
        lambda t: f"{t:%m/%d/%Y};{t.hour + 1};{t.minute // 15 + 1};{again(t, 'Y', 'N')}",
    ),
    "02X": (CHICAGO, 60, "Date;HE", lambda t: f"{t:%m/%d/%Y};{t.hour + 1:02}{again(t, 'X')}"),
    "no hour 2 in spring": (
        *(CHICAGO, 60, "Date;Hour Ending"),
        lambda t: f"{t:%F};{3 if (t + HOUR).hour - t.hour == 2 else t.hour + 1}",
    ),
    "DST after the stamp": (
        *(CHICAGO, 60, "Hour Ending"),
        lambda t: f"{t:%m/%d/%Y} {t.hour + 1:02}:00{again(t, ' DST')}",
    ),
    "a starred hour": (CHICAGO, 60, "Date (HE)", lambda t: f"{t:%F} {t.hour + 1}{again(t, '*')}"),
    "CST and CDT": (CHICAGO, 60, "time", lambda t: f"{t:%F %R %Z}"),
    "a column of zones": (CHICAGO, 60, "Time Stamp;Time Zone", lambda t: f"{t:%m/%d/%Y %T;%Z}"),
    "two ends": (
        *(CHICAGO, 60, "Interval;GMTIntervalEnd"),
        lambda t: f"{t + HOUR:%F %T};{t.tz_convert(None) + HOUR:%F %T}",
    ),
    "compact with a zone": (CHICAGO, 60, "when", lambda t: f"{t:%Y%m%d%H%M%S%Z}"),
    "UTC and local": (
        *(CHICAGO, 60, "datetime_beginning_utc;datetime_beginning_cpt"),
        lambda t: f"{t.tz_convert(None):%m/%d/%Y %I:%M:%S %p};{t:%m/%d/%Y %I:%M:%S %p}",
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_days_with_a_clock_change(save, layout, monkeypatch):
    monkeypatch.setattr(gaps, "report_gaps", lambda *_: None)  # the summer is left out
    zone, minutes, header, write = LAYOUTS[layout]
    span = 5 if ":" in write(pd.Timestamp(0, tz=zone)) else 25  # numbers need their whole day
    spring, autumn = (
        pd.date_range(day, day + span * HOUR, freq=f"{minutes}min", tz=zone)
        for day in map(pd.Timestamp, CHANGES[zone])
    )
    times, day_first = spring.append(autumn), zone != CHICAGO
    series = read_column(
        save(f"{header};x", *rows(times, write)), "x", timezone=zone, day_first=day_first
    )
    assert series.to_dict() == {time: value for value, time in enumerate(times)}


@pytest.mark.parametrize(
    "form",
    [
        *("%Y%m%d:%H%M", "%Y%m%d %H%M", "%Y%m%d_%H%M%S", "%Y%m%d-%H%M", "%Y%m%d%H", "%F %H"),
        *("%d%b%Y:%T", "%Y年%m月%d日 %R", "%d. Okt %Y %R Uhr", "%d octobre %Y %Hh%M", "%F - %R"),
        "%Y. %m. %d. %R",
    ],
)
def test_compact_and_foreign_stamps(save, form):
    times = pd.date_range("2024-10-13 22:00", periods=4, freq="h")
    path = save("when;x", *rows(times, lambda time: time.strftime(form)))
    assert read_column(path).index.tolist() == times.tolist()


@pytest.mark.parametrize("name", ["Q", "H", "Min", "mm", "data", "runtime", "SP"])
def test_quantities_with_names_like_time_stay_quantities(save, name):
    for values in ([0, 15, 30, 45], [35000, 35100, 35200, 35300]):
        lines = [f"2024-01-13;{hour};{value}" for hour, value in enumerate(values)]
        series = read_column(save(f"date;hour;{name}", *lines))
        assert series.to_dict() == dict(
            zip(pd.date_range("2024-01-13", periods=4, freq="h"), values, strict=True)
        )
    assert read_column(save(name, *map(str, values))).tolist() == values


@pytest.mark.parametrize("night", ["2 2A 3", "2 3A 3B", "2 3 25"])
def test_names_for_the_extra_hour(save, night):
    hours = [1, *night.split(), *range(4, 25)]
    path = save("Date;Hour;x", *(f"2024-10-27;{hour};{x}" for x, hour in enumerate(hours)))
    assert read_column(path, timezone=BERLIN).tolist() == list(range(25))


def test_a_flag_places_the_doubled_hour_whatever_the_order(save):
    for first, second in ["NY", "10"]:
        lines = [f"2024-11-03;{hour};{flag};{x}" for hour, flag, x in [
            (1, first, 0), (2, second, 2), (2, first, 1), (3, second if first == "1" else first, 3),
        ]]  # fmt: skip
        path = save("Date;Hour Ending;DST;x", *lines)
        assert read_column(path, "x", timezone=CHICAGO).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(("day", "periods"), [("2024-03-31", 46), ("2024-10-27", 50)])
def test_counted_periods_need_their_zone(save, day, periods):
    path = save("date;settlement period;x", *(f"{day};{n + 1};{n}" for n in range(periods)))
    with pytest.raises(
        fx.InputError, match=rf"'settlement period' counts {periods // 2} h.*timezone"
    ):
        fx.read_series(path)
    assert len(fx.read_series(path, timezone=LONDON)) == periods


def test_part_of_a_day_needs_a_name_for_its_periods(save):
    lines = [f"2024-01-13;{n + 1};{n}" for n in range(6)]
    with pytest.raises(fx.InputError, match=r"'period' runs to '6'.*half hour"):
        fx.read_series(save("date;period;x", *lines))
    assert fx.read_series(save("date;half hour;x", *lines)).index[-1].strftime("%R") == "02:30"
    for stamps, hour in [("start", 1), ("end", 0)]:
        assert fx.read_series(save("date;hour;x", *lines), stamps=stamps).index[0].hour == hour


def test_a_file_without_names_whose_periods_get_shorter(save):
    lines = [f"2025;09;30;{n + 1};{n};1;" for n in range(24)]
    lines += [f"2025;10;01;{n + 1};{n};1;" for n in range(96)]
    path = save("MARGINALPDBC;", *lines, "*")
    prices = read_column(path, "column_5", timezone="Europe/Lisbon", step_hours=1)
    assert prices.index[0] == pd.Timestamp("2025-09-30", tz="Europe/Madrid")
    assert prices.tolist() == [*range(24), *(4 * hour + 1.5 for hour in range(24))]


def test_stamps_inside_their_hour_in_a_zone_that_goes_without_saying(save):
    notes = ["Latitude (decimal degrees):\t45.000", "", "time,P,G(i)"]
    hours = [f"20200601:{hour:02}10,{hour}.0,0.0" for hour in range(8, 12)]
    path = save(*notes, *hours, "", "P: PV system power (W)", "PVGIS (c) 2001-2024")
    power = read_column(path, "P", timezone="Europe/Rome", stamps="inside")
    assert power.index[0] == pd.Timestamp("2020-06-01 08:00Z")
    site = ["Source,ID,City,State,Country,Latitude,Time Zone,Local Time Zone"]
    site += ["NSRDB,1,-,-,-,40.0,-7,-6"]
    path = save(*site, "Year,Month,Day,Hour,Minute,GHI", *(f"2020,7,1,{h},30,5" for h in range(3)))
    assert read_column(path, timezone="UTC").index[0] == pd.Timestamp("2020-07-01 07:30Z")


def test_records_between_a_short_header_and_a_count(save):
    lines = [f"SSB,20200113,{n + 1},{n}.5,3.5,F" for n in range(48)]
    with pytest.warns(fx.FlexcvxWarning, match="as a footer|each day's periods"):
        frame = fx.read_series(save("HDR,SYSTEM PRICES", *lines, "FTR,48"))
    assert frame["column_4"]["2020-01-13 23:30"] == 47.5


def test_long_comments_do_not_choose_the_separator(save):
    notes = [f"# {n}. Irradiation on a plane, in Wh/m2 (ISO 8601)" for n in range(9)]
    lines = [f"2020-06-01T12:0{n}:00.0/2020-06-01T12:0{n + 1}:00.0;{n}.5" for n in range(2)]
    assert read_column(save(*notes, "# Period;GHI", *lines), "GHI").tolist() == [0.5, 1.5]


def test_stamps_that_may_be_ends(save):
    times = pd.date_range("2024-01-13 00:05", periods=20, freq="5min")
    lines = rows(times, lambda time: f"{time:%Y/%m/%d %T}")
    assert read_column(save("SETTLEMENTDATE;x", *lines)).index[0] == pd.Timestamp("2024-01-13")
    with pytest.warns(fx.FlexcvxWarning, match="stamps='end'"):
        assert read_column(save("time;x", *lines)).index[0] == times[0]


EDGES = pd.date_range("2025-09-30 18:00", periods=6, freq="h").append(
    pd.date_range("2025-10-01", periods=9, freq="15min")
)


@pytest.mark.parametrize(
    ("header", "form"),
    [("MTU", "{0} - {1}"), ("from;to", "{0};{1}"), ("time", "{0}"), ("period end", "{1}")],
)
def test_a_step_that_changes(save, header, form, recwarn):
    values = [10, 90, 10, 90, 10, 90, 1, 2, 3, 4, 5, 6, 7, 8]
    lines = [f"{form.format(*EDGES[n : n + 2])};{value}" for n, value in enumerate(values)]
    path = save(f"{header};EUR/MWh", *lines)
    assert read_column(path, fill="linear").tolist() == [*np.repeat(values[:6], 4), *values[6:]]
    hourly = read_column(path, step_hours=1)
    assert hourly.to_dict() == dict(
        zip(EDGES[:7].union(EDGES[10:11]), [*values[:6], 2.5, 6.5], strict=True)
    )
    assert ["1 h to 0.25 h" in str(note.message) for note in recwarn[:1]] == [True] * (
        form.count("{") == 1
    )


def test_a_gap_is_no_change_of_step_and_energy_is_pointed_out(save):
    times = pd.date_range("2025-01-13", periods=20, freq="15min").delete([5, 7, 9])
    with pytest.warns(fx.FlexcvxWarning, match="3 gap"):
        assert len(read_column(save("time;x", *rows(times, str)))) == 17
    lines = [f"{EDGES[n]};{EDGES[n + 1]};4" for n in range(14)]
    with pytest.warns(fx.FlexcvxWarning, match="not energy, which 'Volume MWh'"):
        read_column(save("from;to;Volume MWh", *lines))


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ([";DK1;;DK2;", "Time;Up;Down;Up;Down"], ["DK1 Up", "DK1 Down", "DK2 Up", "DK2 Down"]),
        (["Time;A;;B;", ";x;y;x;y"], ["A x", "A y", "B x", "B y"]),
        ([";A;A;B;B", ";x;y;x;y", "time;;;;"], ["A x", "A y", "B x", "B y"]),
        (["t;A;A;B;B", ";MW;%;MW;%"], ["A [MW]", "A [%]", "B [MW]", "B [%]"]),
        ([";A;B;C;D", "Time;MW;MW;MW;MW"], ["A [MW]", "B [MW]", "C [MW]", "D [MW]"]),
        (["Time;A;B;C;D", "hh:mm;W/m2;degC;hPa;m3/s"], ["A", "B", "C", "D"]),
        (["Time;A;B;C;D", "Time;Number;String;MWh;MWh"], ["A", "B", "C", "D"]),
        (["Site;North;1;2;3", "Time;A;B;C;D"], ["A", "B", "C", "D"]),
    ],
)
def test_headers_over_several_rows(save, header, names):
    lines = [f"2024-01-13 0{hour}:00;1;2;3;4" for hour in range(3)]
    frame = fx.read_series(save("Prices", *header, *lines[:2], *header, lines[2]))
    assert frame.to_dict("list") == {name: [n + 1] * 3 for n, name in enumerate(names)}


@pytest.mark.parametrize("word", ["ND", "n.d.", "k.A.", "No data", "M", "***", "\\N", "s/d"])
def test_other_words_for_missing(save, word):
    with pytest.warns(fx.FlexcvxWarning, match="2 gap"):
        np.testing.assert_array_equal(
            read_column(save("x", word, "1", "2", word)), [np.nan, 1, 2, np.nan]
        )
    assert read_column(save(word.strip("*\\") or "x", "1", "2")).tolist() == [1, 2]


def test_the_users_own_words_and_codes_for_missing(save):
    path = save("time;x", *(f"2024-01-13 0{n}:00;{x}" for n, x in enumerate([1, "off", -999, 4])))
    with pytest.raises(fx.InputError, match=r"'off' in column 'x'.*missing="):
        read_column(path)
    with pytest.warns(fx.FlexcvxWarning, match=r"missing=\[-999\]"):
        read_column(save("x", "1", "-999"))
    path = save("time;x", *(f"2024-01-13 0{n}:00;{x}" for n, x in enumerate([1, "off", -999, 4])))
    assert read_column(path, missing=["OFF", -999], fill="linear").tolist() == [1, 2, 3, 4]


def test_rows_for_several_areas(save):
    areas = [("WEST", 61752, 1), ("N.Y.C.", 61761, 2)]
    lines = [f"01/13/2024 0{h}:00;{a};{n};{x + h}.5" for h in range(3) for a, n, x in areas]
    path = save("Time Stamp;Name;PTID;Load", *lines)
    with pytest.raises(fx.InputError, match=r"column 'Name' has rows for WEST, N.Y.C.*where="):
        fx.read_series(path)
    for where in ({"name": "n.y.c."}, {"PTID": 61761}):
        assert read_column(path, "Load", where=where).tolist() == [2.5, 3.5, 4.5]
    with pytest.raises(fx.InputError, match="did you mean 'WEST'"):
        fx.read_series(path, where={"Name": "WST"})


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("clock", ["06:00", "07:00"]),
        ("when", ["Jan 2024", "Feb 2024"]),
        ("Month;Day", ["1;1", "1;2"]),
    ],
)
def test_time_that_gives_no_date_is_pointed_out(save, header, cells):
    path = save(f"{header};x", *(f"{cell};5" for cell in cells))
    with pytest.warns(fx.FlexcvxWarning, match=f"'{header[:4]}.*no whole date"):
        read_column(path, "x")
    assert read_column(path, "x", time_column="").tolist() == [5, 5]


def test_messages_name_the_files_own_column_and_the_cause(save):
    path = save("time;Plan [MW];Meter", "2024-01-13 00:00;1;2", "2024-01-13 01:00;oops;2")
    with pytest.raises(fx.InputError, match=r"line 3: 'oops' in column 'Plan \[MW\]'"):
        fx.read_history(path, forecast="plan", actual="meter")
    lines = [f"2024-01-13;{n + 1};{n}.5" for n in range(24)]
    with pytest.raises(fx.InputError, match="column 'Schicht' was not read as the time of day"):
        fx.read_series(save("date;Schicht;x", *lines[:9]))
    path = save("date;Schicht;x", *lines)
    with pytest.warns(fx.FlexcvxWarning, match="time_column='Schicht'"):
        assert len(fx.read_series(path)) == 24
    assert fx.read_series(path, time_column="Schicht").index[-1].hour == 23
    with pytest.warns(fx.FlexcvxWarning, match="'Time zone' names no known time zone"):
        fx.read_series(save("time;Time zone;x", "2024-01-13 00:00;Mars;1"))
    with pytest.raises(fx.InputError, match="hours run across the columns"):
        fx.read_series(
            save(*(";".join([name, *map(str, range(1, 25))]) for name in ("", "ES", "PT")))
        )
    with pytest.raises(fx.InputError, match="holds HTML"):
        fx.read_series(save("<html>", "<table><tr><td>1</td></tr></table>"))
    with pytest.raises(fx.InputError, match=r"'CST' is the name of several.*timezone="):
        fx.read_series(save("time;x", "2024-01-13 00:00 CST;1"))
    first = fx.read_series(save("time;x", "2024-01-13 00:00 CST;1"), timezone="Asia/Shanghai")
    assert first.index[0] == pd.Timestamp("2024-01-12 16:00Z")


def test_only_a_leap_year_has_a_day_366(tmp_path):
    path = tmp_path / "days.csv"
    rows = "".join(f"{{0}};{day};{hour};1\n" for day in (365, 366) for hour in range(24))
    path.write_text("YEAR;DOY;HR;wind\n" + rows.format(2024))
    assert str(fx.read_series(path, "wind").index[-1]) == "2024-12-31 23:00:00"
    path.write_text("YEAR;DOY;HR;wind\n" + rows.format(2023))
    with pytest.raises(fx.InputError, match="366"):
        fx.read_series(path, "wind")
