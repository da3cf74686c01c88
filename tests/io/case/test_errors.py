"""A wrong case is refused with its file, its full key and a remedy."""

import copy
import re
import tomllib

import pytest
from places import ROOT

import flexcvx as fx
from flexcvx.io.case import reader

SAMPLE = (ROOT / "tests/samples/case-1.toml").read_text(encoding="utf-8")
CAPACITY, RISK = "capacity = 3.0", 'kind = "ecvar"\ntail = 0.5\ntail_weight = 0.5'
VALUES, TOP = "values.wind = [[1.0, 3.0], [0.0]]", "step_hours = 1.0"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 2", "version: the case is in format 2.*upgrade flexcvx"),
        ("stages = 2", "", "stages: is missing; add it at the top"),
        ("stages = 2", "stages = 1000000000000", "stages: must be at most 10,000"),
        ("stages = 2", "stages = 2.5", "stages: expected a whole number"),
        ("stages = 2", "stages = true", "stages: expected a number, but got true"),
        (TOP, "step_hour = 1", "step_hour: unknown key.*did you mean 'step_hours'"),
        (TOP, 'start = "01/02/2030"', "start: cannot read"),
        (TOP, "start = 06:00:00", "start: cannot read"),
        (TOP, 'timezone = "Europe/Berln"', "timezone: .*did you mean 'Europe/Berlin'"),
        (TOP, 'start = "2030-03-31 02:30"\ntimezone = "Europe/Berlin"', "start: .*give its offset"),
        (TOP, "start = 0230-01-01", "start: the stages must lie between the years"),
        (TOP, "start = 2030-01-01\nstep_hours = 1e6", "start: .*and step_hours"),
        (CAPACITY, "capacity = 1e308", "units.cars.capacity: .*write inf"),
        (CAPACITY, f"{CAPACITY}\nmembers = 9000000", "units.cars.members: must be at most"),
        (TOP, "discount = 1.5", "discount: must be at most 1"),
        (TOP, "step_hours = 0,5", "is not valid TOML.*line 4.*decimals with a point"),
        (CAPACITY, "capcity = 3", "units.cars.capcity: unknown key.*did you mean 'capacity'"),
        (CAPACITY, "", "units.cars.capacity: is missing"),
        (CAPACITY, "capacity = -1", "units.cars.capacity: must be at least 0"),
        (CAPACITY, "capacity = nan", "units.cars.capacity: found NaN"),
        (CAPACITY, 'capacity = "3"', "units.cars.capacity: expected a number.*without quotation"),
        (CAPACITY, "capacity = [3.0, true]", r"units.cars.capacity\[1\]: expected a number"),
        (CAPACITY, "capacity = [3, 3, 3]", "units.cars.capacity: has 3 values for 2 stages"),
        (CAPACITY, "capacity = [[3], [3, 4]]", "units.cars.capacity: the rows differ"),
        (CAPACITY, "capacity = 1" + "0" * 400, "units.cars.capacity: has too many digits"),
        (CAPACITY, "capacity = { each = 3 }", "units.cars.capacity.each: expected a list"),
        (CAPACITY, "capacity = { scale = 3 }", "units.cars.capacity: .*random, csv, each"),
        (CAPACITY, 'capacity = { csv = "no.csv" }', "units.cars.capacity: .*no.csv: cannot be"),
        (CAPACITY, 'capacity = { csv = "a", colum = "" }', "units.cars.capacity.colum: .*'column'"),
        (CAPACITY, f"{CAPACITY}\nmembers = 2", r"units.cars.required: .*\{ each = \[...\] \}"),
        (CAPACITY, f"{CAPACITY}\nmembers = [1, true]", "units.cars.members: expected a count"),
        (CAPACITY, f"{CAPACITY}\n{CAPACITY}", "is not valid TOML.*each key and each table once"),
        (CAPACITY, f"{CAPACITY}\ndiscount = 0.9", "units.cars.discount: .*move it to the top"),
        (CAPACITY, f'{CAPACITY}\nbus = "x"', "units.cars.bus: "),
        (
            CAPACITY,
            f'{CAPACITY}\ninitial_power = {{ random = "wind" }}',
            "units.cars.initial_power: cannot change with time",
        ),
        ('"deferrable"', '"deferable"', "units.cars.kind: .*did you mean 'deferrable'"),
        ('"deferrable"', "deferrable", "is not valid TOML.*put text in quotation marks"),
        ('"deferrable"', "\u201cdeferrable\u201d", "is not valid TOML.*curly"),
        ('"gasværk"', "gasværk", "is not valid TOML.*accents in quotation marks"),
        ('random = "wind"', 'random = "wnd"', "balance.wind: .*did you mean 'wind'"),
        ('random = "wind"', 'randm = "wind"', "balance.wind.randm: .*did you mean 'random'"),
        ('random = "wind"', 'random = "wind", scale = inf', "balance.wind.scale: found infinity"),
        ("shed_cost = 100.0", "shed_cost = inf", "balance.shed_cost: found infinity"),
        (RISK, 'kind = "l2"\nradius = -1', "risk.radius: must be at least 0"),
        (RISK, 'kind = "l2"', "risk.radius: is missing"),
        (RISK, 'kind = "worst"\nradius = 1', "risk.radius: unknown key"),
        (RISK, "radius = 1", "risk.kind: is missing"),
        ("tail_weight = 0.5", "tail_weight = 2", "risk.tail_weight: must be at most 1"),
        (RISK, 'kind = "mixture"\nparts = [{ kind = "worst" }]', r"risk.parts\[0\].weight: is mis"),
        (RISK, 'kind = "mixture"\nparts = [{ kind = "worst", weight = 0.5 }]', "risk: .*sum to 1"),
        (VALUES, "values.wind = [1, 2]\nprobability = [0.5, 0.6]", "uncertainty.probability: .*1"),
        (VALUES, "values.wind = [1, false]", r"uncertainty.values.wind\[1\]: expected a number"),
        (VALUES, "", "uncertainty.values: is missing"),
        (VALUES, 'history.wind = { csv = "a.csv" }', "uncertainty.outcomes: is missing"),
        (VALUES, f'{VALUES}\nhistory.wind = {{ csv = "a" }}', "uncertainty.values: history takes"),
        (VALUES, 'outcomes = 2\nhistory.wind = "a.csv"', "uncertainty.history.wind: expected a"),
        ("[risk]", "[terminal.cars.enrgy]\nprice = 1\n[risk]", "terminal.*mean 'cars.energy'"),
        ("[risk]", "[terminal.cars.energy]\nbelow = -1\n[risk]", "terminal.cars.energy.below: "),
        ("[risk]", "[initial]\ncars.enrgy = 1\n[risk]", "initial.*did you mean 'cars.energy'"),
        ("[risk]", '[initial]\ncars.energy = 1\n"cars.energy" = 2\n[risk]', "initial.*twice"),
    ],
)
def test_refusals(tmp_path, old, new, message):
    assert old in SAMPLE
    path = tmp_path / "case.toml"
    path.write_text(SAMPLE.replace(old, new), encoding="utf-8")
    with pytest.raises(fx.InputError, match=f"^{re.escape(str(path))}: {message}"):
        fx.read_case(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "cannot be read"),
        (b"", "is empty"),
        (b"PK\x03\x04\0\0\x08" + bytes(range(256)), "is not text"),
        (b"\xff\xfea\0b", "its text is damaged"),
        (b"a = " + b"[" * 5000, "is not valid TOML"),
    ],
    ids=["absent", "empty", "binary", "cut short", "nested"],
)
def test_files_that_are_no_case(tmp_path, content, message):
    path = tmp_path / "case.toml"
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(fx.InputError, match=f"case.toml: {message}"):
        fx.read_case(path)


def test_an_impossible_requirement_stays_infeasible_and_gains_the_file(tmp_path):
    path = tmp_path / "case.toml"
    path.write_text(SAMPLE.replace(CAPACITY, "capacity = 2"), encoding="utf-8")
    with pytest.raises(fx.InfeasibleError, match=r"case\.toml: units\.cars\.required: 3 is"):
        fx.read_case(path)


def keys(table):
    for name, value in table.items():
        yield (name,)
        if isinstance(value, dict):
            yield from ((name, *inner) for inner in keys(value))


@pytest.mark.parametrize("name", ["grid", "terminal", "fleet-of-cars", "day-ahead", "history"])
def test_a_value_of_the_wrong_type_is_refused_under_any_key(monkeypatch, name):
    path = ROOT / f"scenarios/{name}.toml"
    clean = tomllib.loads(path.read_text())
    for *parents, last in keys(clean):
        for wrong in (True, float("nan"), [], [[True]], {"odd": True}):
            place = document = copy.deepcopy(clean)
            for parent in parents:
                place = place[parent]
            place[last] = wrong
            monkeypatch.setattr(reader, "load_document", lambda _, document=document: document)
            with pytest.raises(fx.InputError, match=re.escape(".".join([*parents, last]))):
                fx.read_case(path)
