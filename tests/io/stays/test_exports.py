"""The same two stays, as different operators export them."""

import datetime as dt
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

import flexcvx as fx

pytestmark = pytest.mark.filterwarnings("error::flexcvx.errors.FlexcvxWarning")

OSLO = "Europe/Oslo"
# The first lasts through the night when the clocks go back, and so for 14 hours.
ARRIVALS = pd.DatetimeIndex(["2024-10-26 18:00", "2024-10-27 09:15"], tz=OSLO)
DEPARTURES = pd.DatetimeIndex(["2024-10-27 07:00", "2024-10-27 10:45"], tz=OSLO)


@pytest.fixture
def read(tmp_path):
    def write(text, **options):
        (tmp_path / "stays").write_text(text, encoding="utf-8")
        return fx.read_stays(tmp_path / "stays", **{"timezone": OSLO, **options})

    return write


def check(stays):
    assert stays["arrival"].tolist() == ARRIVALS.tolist()
    assert stays["departure"].tolist() == DEPARTURES.tolist()
    assert stays["energy"].tolist() == pytest.approx([30.5, 4.25])
    assert stays.index.tolist() == ["007", "8"]
    if "power" in stays:
        assert stays["power"].tolist() == pytest.approx([11, 7.4])


def lasting(name, first, second):
    rows = f"007,2024-10-26 18:00,{first},30.5\n8,2024-10-27 09:15,{second},4.25"
    return f"id,Start,{name},Energy K Wh\n{rows}"


def sessions(record):
    values = zip(["007", "8"], ARRIVALS, DEPARTURES, [30500, 4250], [11, 7.4], strict=True)
    return [record(name, a.tz_convert("UTC"), d.tz_convert("UTC"), *x) for name, a, d, *x in values]


def flat(name, arrival, departure, wh, _):
    return {"id": name, "startedAt": str(arrival), "stoppedAt": str(departure), "energyWh": wh}


EXPORTS = {
    "commas": "session_ID;Start_plugin;Start_plugin_hour;End_plugout;El_kWh;Duration_hours\n"
    "007;26.10.2024 18:00;18;27.10.2024 07:00;30,5;14\n"
    "8;27.10.2024 09:15;9;27.10.2024 10:45;4,25;1,5",
    "split stamps": "Report\n\nChargingEvent,CPID,StartDate,StartTime,EndDate,EndTime,Energy\n"
    "007,A1,26/10/2024,18:00:00,27/10/2024,07:00:00,30.5\n"
    "8,A2,27/10/2024,09:15,27/10/2024,10:45,4.25\nTotal,,,,,,34.75",
    "one date": "Fahrzeug;Datum;Ankunft;Abfahrt;Energie [Wh];Leistung [W];Preis [EUR/kWh]\n"
    "007;26.10.2024;18:00;07:00;30500;11000;0,3\n8;27.10.2024;09:15;10:45;4250;7400;0,3",
    "zones beside": "Start Date,Start Time Zone,End Date,End Time Zone,Total Duration (hh:mm:ss),"
    "Charging Time (hh:mm:ss),Energy (kWh),GHG Savings (kg),Plug In Event Id\n"
    "10/26/2024 9:00,PDT,10/26/2024 22:00,PST,14:00:00,3:00:00,30.5,1.5,007\n"
    "10/27/2024 8:15,UTC,,,1:30:00,1:00:00,4.25,0.5,8",
    "UTC": "TransactionId,UTCTransactionStart,UTCTransactionStop,ConnectedTime,ChargeTime,"
    "TotalEnergy,MaxPower\n007,2024-10-26 16:00,2024-10-27 06:00,14,3,30.5,11\n"
    "8,2024-10-27 08:15,2024-10-27 09:45,1.5,1,4.25,7.4",
    "meter readings": "id,start,stop,Meter start (Wh),Meter stop (Wh),Average power (kW)\n"
    "007,2024-10-26T18:00+02:00,2024-10-27T07:00+01:00,1000000,1030500,2\n"
    "8,2024-10-27T09:15+01:00,2024-10-27T10:45+01:00,1030500,1034750,3",
    "units in the cells": "id,Plugged in,Charging started,Unplugged,Consumption\n"
    "007,2024-10-26 18:00,2024-10-26 23:00,2024-10-27 07:00,30.5 kWh\n"
    "8,2024-10-27 09:15,2024-10-27 09:20,2024-10-27 10:45,4250 Wh",
    "alike": "id;Startzeit;Endzeit;Endzeit Server;Energie (kWh);CO2/kWh;Pmax;Preq max\n"
    "007;26.10.2024 18:00;27.10.2024 07:00;27.10.2024 07:01;30,5;9;11;50\n"
    "8;27.10.2024 09:15;27.10.2024 10:45;27.10.2024 10:46;4,25;9;7,4;50",
    "a row of units": "id,Start,Duration,Energy\n-,-,min,Wh\n"
    "007,2024-10-26 18:00,840,30500\n8,2024-10-27 09:15,90,4250",
    "clock durations": lasting("Duration", "14:00:00", "1:30"),
    "days and clocks": lasting("Connection time", "0 days 14:00:00", "0.01:30:00"),
    "worded durations": lasting("Dauer", "14 h", "1h 30m"),
    "ISO durations": lasting("duration", "P0DT14H", "PT1H30M"),
    "minutes": lasting("Stay (min)", 840, 90),
    "seconds": lasting("durationSeconds", 50400, 5400),
    "a JSON list": json.dumps(sessions(flat)),
    "JSON lines": "\n".join(map(json.dumps, sessions(flat))),
    "JSON by id": json.dumps({"data": {record.pop("id"): record for record in sessions(flat)}}),
    "JSON by column": json.dumps(pd.DataFrame(sessions(flat)).to_dict("list")),
    "JSON with notes": json.dumps(
        {
            "_meta": {"start": "2024-10-01", "end": "2024-11-01"},
            "_items": sessions(
                lambda name, arrival, departure, wh, _: {
                    "_id": "x" + name,
                    "connectionTime": f"{arrival:%a, %d %b %Y %T} GMT",
                    "disconnectTime": f"{departure:%a, %d %b %Y %T} GMT",
                    "doneChargingTime": None,
                    "kWhDelivered": wh / 1000,
                    "sessionID": name,
                    "timezone": "America/Los_Angeles",
                    "userInputs": [{"kWhRequested": 60, "requestedDeparture": str(arrival)}],
                }
            ),
        }
    ),
    "JSON by charge point": json.dumps(
        {
            "site": {
                "chargers": sessions(
                    lambda name, arrival, departure, wh, kw: {
                        "id": "A",
                        "maxPowerKw": kw,
                        "sessions": [
                            {
                                "id": name,
                                "period": {
                                    "start": int(arrival.timestamp() * 1000),
                                    "end": int(departure.timestamp() * 1000),
                                },
                                "energy": {"value": wh, "unit": "Wh"},
                            }
                        ],
                    }
                )
            }
        }
    ),
}


@pytest.mark.parametrize("form", EXPORTS)
def test_every_export_gives_the_same_stays(read, form):
    stays = read(EXPORTS[form])
    check(stays)
    assert ("power" in stays) == (form in ("one date", "alike", "UTC", "JSON by charge point"))


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Vehicle", "Arrival", "Parking duration", "Energy (kWh)", "Capacity (kWh)"])
    book.active.append(["007", dt.datetime(2024, 10, 26, 18), dt.timedelta(hours=14), 30.5, 60])
    book.active.append([8, dt.datetime(2024, 10, 27, 9, 15), dt.time(1, 30), 4.25, 40])
    book.save(tmp_path / "stays.xlsx")
    stays = fx.read_stays(tmp_path / "stays.xlsx", timezone=OSLO)
    check(stays)
    assert stays["capacity"].tolist() == [60, 40]


def test_every_row_is_kept_and_every_problem_counted(read):
    rows = ["a,18:00,19:00,7", "a,18:00,,7", "b,18:00,ongoing,7", "c,18:00,18:00,7"]
    rows += ["d,18:00,19:00,error", "e,18:00,19:00,-1", "f,18:00,19:00,8", "g,25:61,19:00,1"]
    text = "\n".join(f"2024-01-13,{row}" for row in [*rows, rows[0]])
    with pytest.warns(fx.FlexcvxWarning) as caught:
        stays = read(f"date,car,from,to,kWh\n{text}", power=7.4)
    repeated, unusable, rushed = (str(warning.message) for warning in caught)
    assert "1 with the name and the values of an earlier row (line 10)" in repeated
    assert (
        "6 of 9 stays cannot be planned: 2 with no departure (line 3, line 4); 1 with" in unusable
    )
    assert "1 with more energy than its power can give (line 8)" in rushed
    assert stays.index.tolist() == ["a", "a (2)", *"bcdefg"]
    assert stays["line"].tolist() == list(range(2, 10))
    assert stays["problem"].tolist()[4:] == [
        *("no energy", "negative energy", "more energy than its power can give", "no arrival")
    ]


def test_times_that_the_clocks_pass_twice_or_skip(read):
    def hours(stays):
        return ((stays["departure"] - stays["arrival"]) / pd.Timedelta(hours=1)).tolist()

    with pytest.warns(fx.FlexcvxWarning, match=r"line 2: 2 stay.*pass twice"):
        text = "date,start,end,kWh\n2024-10-27,02:30,04:00,1\n2024-10-27,01:00,02:30,1"
        assert hours(read(text)) == [1.5, 1.5]
    text = "start,end,duration,kWh\n2024-10-27 02:30,2024-10-27 04:00,2:30,1\n"
    assert hours(read(text + "2024-10-27 02:45,2024-10-27 02:15,0:30,1")) == [2.5, 0.5]
    with pytest.warns(fx.FlexcvxWarning, match="clocks skip"):
        assert hours(read("start,end,kWh\n2024-03-31 01:00,2024-03-31 02:30,1")) == [1.5]


def test_a_databases_empty_time_is_no_time(read):
    with pytest.warns(fx.FlexcvxWarning, match="1 with no arrival"):
        read(
            "start,end,kWh\n1970-01-01 00:00,2024-01-13 18:00,1\n"
            "2024-01-13 17:00,2024-01-13 18:00,1"
        )


@pytest.mark.parametrize(
    ("heading", "cell", "field", "expected"),
    [
        ("Capacity [MWh]", "0.06", "capacity", 60),
        ("Capacity [Wh]", "60000", "capacity", 60),
        ("Capacity", "60000 Wh", "capacity", 60),
        ("Capacity", "800", "capacity", 800),
        ("Initial energy (kWh)", "12", "initial_energy", 12),
        ("Discharge limit [MW]", "0.011", "discharge_limit", 11),
        ("Discharge limit", "7400 W", "discharge_limit", 7.4),
        ("Discharge cost [EUR/MWh]", "20", "discharge_cost", 20),
    ],
)
def test_further_columns_are_in_kwh_and_kw_too(read, heading, cell, field, expected):
    stays = read(f"start,end,Energy [MWh],{heading}\n2024-01-13 18:00,2024-01-14 06:00,0.03,{cell}")
    assert stays[["energy", field]].iloc[0].tolist() == pytest.approx([30, expected])


def test_units_that_are_not_named(read):
    text = "start,end,energy\n2024-01-13 18:00,2024-01-14 06:00,{}"
    with pytest.warns(fx.FlexcvxWarning, match="read as Wh"):
        assert read(text.format(30500))["energy"].tolist() == [30.5]
    with pytest.raises(fx.InputError, match="energy_unit='Wh' or energy_unit='kWh'"):
        read(text.format(800))
    assert read(text.format(800), energy_unit="Wh")["energy"].tolist() == [0.8]
    with pytest.raises(fx.InputError, match="'14' in column 'duration' has no unit"):
        read(lasting("duration", 14, 1.5))
    check(read(lasting("duration", 14, 1.5), duration_unit="h"))
    with pytest.warns(fx.FlexcvxWarning, match="may stay on after charging"):
        check(read(lasting("Charging time", "14:00", "1:30")))


def test_columns_that_the_user_names(read):
    text = "k,out,in,q,p\n007,2024-10-27 07:00,2024-10-26 18:00,30.5,11\n"
    text += "8,2024-10-27 10:45,2024-10-27 09:15,4.25,7.4"
    with pytest.raises(fx.InputError, match="which column is the energy among 'k', 'out'"):
        read(text)
    check(read(text, name="k", arrival="in", departure="out", energy="q", power="p"))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("start,kWh\n2024-01-13 18:00,1", {}, "departure=, or .* duration="),
        ("arrival,departure,kWh\n18:00,06:00,1", {}, "'18:00' in column 'arrival' has no date"),
        ("start,end,kWh\n01/02/2024 18:00,01/02/2024 19:00,1", {}, "day_first"),
        ("start,duration,AC kWh,DC kWh\n2024-01-13 18:00,1:00,1,2", {}, "'AC kWh', 'DC kWh'"),
        ('{"sessions": [{"id": 1}', {}, "not valid JSON"),
        (EXPORTS["UTC"].replace(",11", ",fast"), {}, "line 2: 'fast' in column 'MaxPower'"),
        ('{"sessions": []}', {}, "no list of stays"),
        ('{"a":' * 5000 + "1" + "}" * 5000, {}, "nested over 16"),
        (json.dumps({"a": sessions(flat), "b": sessions(flat)}), {}, "'a' and 'b'.*sheet="),
        (EXPORTS["minutes"], {"energy_unit": "kwh"}, "did you mean 'kWh'"),
        (EXPORTS["minutes"], {"time_zone": "UTC"}, "did you mean 'timezone'"),
        (EXPORTS["minutes"], {"power": np.nan}, "power: "),
    ],
    ids=range(12),
)
def test_doubts_are_refused_with_their_remedy(read, text, options, message):
    with pytest.raises(fx.InputError, match=message):
        read(text, **options)
