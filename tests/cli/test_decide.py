"""Deciding for a control system: one call at a time, or through a stream."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from places import SCENARIOS
from pytest import approx

import flexcvx as fx
from flexcvx.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::flexcvx.FlexcvxWarning")
THREE = SCENARIOS / "three-stage.toml"
SITE = """
stages = 3
[balance]
demand = { random = "load" }
shed_cost = 50
spill_cost = 0
[uncertainty]
kind = "product"
[[uncertainty.parts]]
kind = "markov"
values.load = [1, 4]
initial = [0.5, 0.5]
transition = [[0.8, 0.2], [0.3, 0.7]]
[[uncertainty.parts]]
kind = "independent"
values.use = { each = [[0, 0.2], [0.3, 0]] }
[units.grid]
kind = "connection"
import_price = [1, 3, 2]
peak_price = 2
[units.vans]
kind = "storage"
members = 2
capacity = 3
initial_energy = 1
charge_limit = 1
discharge_limit = 1
charge_efficiency = 0.9
drain = { random = "use" }
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*words, status=0, **options):
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False, **options)
    assert result.exit_code == status, result.output
    return result


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def trained(case, method="sddp"):
    model = fx.read_case(case)
    model.train(method=method, iterations=2 if method == "prices" else 12, checkpoint="policy")
    return fx.Policy.load("policy", model)


def observations(path):
    names = [name for name in path.data_vars if name.startswith("outcome.")]
    return [
        {name.removeprefix("outcome."): path[name].values[stage].tolist() for name in names}
        for stage in range(path.sizes["stage"])
    ]


def assert_same(answers, path):
    for stage, answer in enumerate(answers):
        assert answer["price"] == approx(path.price.values[stage], abs=1e-6)
        for name, value in answer["dispatch"].items():
            assert value == approx(path[name].values[stage], abs=1e-6), name
        assert (answer["violations"], answer["warnings"]) == ([], [])


def test_a_whole_day_goes_through_a_real_process():
    case = SCENARIOS / "tight-day.toml"
    winds = np.random.default_rng(0).uniform(0, 9, 24)
    path = trained(case).simulate({"wind": winds}).isel(path=0)
    command = [sys.executable, "-m", "flexcvx", "decide", case, "--policy", "policy", "--stream"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:

        def ask(line):  # an answer that is not flushed would never come
            process.stdin.write(line + b"\n")
            process.stdin.flush()
            return strict(process.stdout.readline())

        answers, state = [], None
        for stage, wind in enumerate(winds):
            assert "error" in ask([b"\xff{", b"", b'{"observed": {"wind": NaN}}'][stage % 3])
            request = {"stage": stage, "state": state, "observed": {"wind": wind}}
            answers.append(ask(json.dumps(request).encode()))
            state = answers[-1]["state"]
        process.stdin.close()
        assert (process.stdout.read(), process.wait(30)) == (b"", 0)
    assert_same(answers, path)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("site", "sddp"),
        ("site", "prices"),
        ("quarter-hour-tree", "sddp"),
        ("day-ahead", "sddp"),
        ("grid", "sddp"),
    ],
)
def test_separate_calls_and_the_stream_repeat_a_simulation(name, method):
    Path("site.toml").write_text(SITE)
    case = "site.toml" if name == "site" else SCENARIOS / f"{name}.toml"
    path = trained(case, method).simulate(1, seed=3).isel(path=0)
    answers, command = [], ["decide", case, "--policy", "policy"]
    for stage, observed in enumerate(observations(path)):
        words = [f"{key}={json.dumps(value)}" for key, value in observed.items()]
        words += ["--state", "last.json"] * bool(stage)
        answers.append(
            strict(run(*command, "--stage", stage, "--json", "--observed", *words).stdout)
        )
        kept = answers[-1] if stage % 2 else answers[-1]["state"]
        Path("last.json").write_text(json.dumps(kept), ["utf-8-sig", "utf-16"][stage % 2])
    assert_same(answers, path)
    lines = "".join(json.dumps({"observed": own}) + "\r\n" for own in observations(path))
    streamed = run(*command, "--stream", input=lines).stdout.splitlines()
    assert list(map(strict, streamed)) == answers


def test_the_rolling_horizon_decides_as_the_baseline_does():
    from flexcvx.evaluate.baselines.running import run_baselines

    model, winds = fx.read_case(THREE), [2.5, 6.1, 0.3]
    runs = run_baselines(["rolling horizon"], model, np.reshape(winds, (1, 3, 1)), None, None)
    lines = "".join(json.dumps({"observed": {"wind": wind}}) + "\n" for wind in winds)
    streamed = run("decide", THREE, "--rolling-horizon", "--stream", input=lines).stdout
    assert_same(map(strict, streamed.splitlines()), runs["rolling horizon"].isel(path=0))
    assert len(streamed.splitlines()) == 3


def test_each_bad_line_gets_its_reason_and_changes_nothing():
    trained(THREE)
    good = {"observed": {"wind": 3}}
    bad = {
        "[1]": "expected a JSON object",
        "[" * 100_000: "not valid JSON",
        '{"stage": 1, "stage": 2}': "twice",
        '{"observd": {}}': "did you mean 'observed'",
        '{"observed": {"wind": "3"}}': "observed.wind: expected numbers",
        '{"observed": {"wind": 1e999}}': "infinity",
        '{"observed": {"wind": 1' + "0" * 400 + "}}": "large",
        "{}": "no value for the random quantity 'wind'",
        json.dumps(good | {"stage": 3}): "stage: must be at most 2",
        json.dumps(good | {"stage": 1.5}): "whole number",
        json.dumps(good | {"state": 4}): "state: expected values",
        json.dumps(good | {"state": {"error": "x"}}): "holds no state",
        json.dumps(good | {"measured": {"cars.enrgy": 1}}): "did you mean 'cars.energy'",
        json.dumps(good | {"measured": {"cars.energy": None}}): "cars.energy",
    }
    command = ["decide", THREE, "--policy", "policy", "--stream"]
    lines = [json.dumps(good), *bad, json.dumps(good), json.dumps(good), '{"id": "\\ud800"}']
    first, *errors, second, _, ended = map(
        strict, run(*command, input="\n".join(lines)).stdout.splitlines()
    )
    for error, reason in zip(errors, bad.values(), strict=True):
        assert reason in error["error"] and error["kind"] == "input"
    clean = run(*command, input=f"{json.dumps(good)}\n" * 2).stdout.splitlines()
    assert [first, second] == list(map(strict, clean))
    assert (ended["id"], ended["kind"]) == ("\ud800", "input")
    assert "horizon has ended" in ended["error"]


def test_a_stream_that_misses_a_stage_goes_on_from_its_last_state():
    trained(THREE)
    requests = [{"stage": None, "measured": {"cars.energy": 1}}, {"stage": 2.0}, {"stage": 0}]

    def answers(*requests):
        lines = "\n".join(json.dumps(own | {"observed": {"wind": 9}}) for own in requests)
        streamed = run("decide", THREE, "--policy", "policy", "--stream", input=lines).stdout
        return list(map(strict, streamed.splitlines()))

    first, late, again = answers(*requests)
    told, fresh = answers({"stage": 2, "state": first["state"]}, {"stage": 0})
    assert late["dispatch"] == told["dispatch"] and again["dispatch"] == fresh["dispatch"]
    assert "the last one known, which entered stage 1" in late["warnings"][0]
    assert "stage 0 starts from the initial one" in again["warnings"][0]


def test_a_state_outside_its_limits_is_reported():
    Path("site.toml").write_text(SITE)
    trained("site.toml")
    words = ["--observed", "load=4", "--observed", "use=[0,0]", "--measured", "vans.energy=[4.5,1]"]
    result = run("decide", "site.toml", "--policy", "policy", "--stage", 0, *words, "--json")
    answer = strict(result.stdout)
    assert answer["state"]["vans.energy"][0] == approx(3.5)
    limit = {"unit": "units.vans", "limit": "upper bound of energy [0]", "until": 0}
    assert answer["violations"] == [limit | {"measured": approx(1.5), "ahead": approx(0.5)}]
    assert answer["warnings"][0] in result.stderr


def test_a_state_that_may_not_be_meant_gets_a_warning():
    trained(THREE)
    command = ["decide", THREE, "--policy", "policy", "--observed", "wind=3", "--stage"]
    assert "starts from the initial" in run(*command, 1).stderr
    first = run(*command, 0, "--json").stdout
    assert "the answer of stage 0" in run(*command, 2, "--state", "-", input=first).stderr
    assert run(*command, 1, "--state", "-", input=first).stderr == ""


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        ("--stage 0", "either a policy or --rolling-horizon"),
        ("--rolling-horizon", "--stage: is missing"),
        ("--rolling-horizon --stream --observed wind=1", "in each line"),
        ("--rolling-horizon --stage 0 --observed wind=1,5", "give a number"),
        ("--rolling-horizon --stage 0 --observed wind=1 wind=2", "once for each name"),
        ("--rolling-horizon --stage 0 --observed wind=1 --state none", "--state: cannot read"),
        ("--rolling-horizon --stage 9 --observed wind=1", "--stage: must be at most 2"),
    ],
)
def test_bad_arguments(words, reason):
    assert reason in run("decide", THREE, *words.split(), status=2).stderr


def test_a_warm_start_may_replace_its_own_file_and_a_simulation_takes_a_state():
    Path("site.toml").write_text(SITE)
    trained("site.toml")
    Path("site.toml").write_text(SITE.replace("[1, 3, 2]", "[1, 0.5, 2]"))
    words = ["solve", "site.toml", "--warm-start", "policy", "--save", "policy", "--json"]
    answer = strict(run(*words, "--gap", 1e-6).stdout)
    assert answer["objective"] == approx(fx.read_case("site.toml").solve().objective)
    assert "cuts" in answer["warm_start"]["reused"]
    assert "give one" in run(*words, "--resume", "policy", status=2).stderr

    Path("state.json").write_text('{"state": {"vans.energy": [3, 3], "grid.peak": 0}}')
    words = ["--paths", 9, "--state", "state.json", "--initial", "grid.peak=9", "--json"]
    mean = strict(run("simulate", "site.toml", "--policy", "policy", *words).stdout)["mean"]
    policy = fx.Policy.load("policy", fx.read_case("site.toml"))
    start = {"vans.energy": 3, "grid.peak": 9}
    assert mean == approx(policy.simulate(9, initial=start).total_cost.mean().item())
    assert mean < policy.simulate(9).total_cost.mean()


def test_a_cyclic_case_goes_on_past_its_last_stage():
    text = "cyclic = true\ndiscount = 0.8\n" + SITE.replace("peak_price = 2\n", "")
    Path("site.toml").write_text(text)
    path = trained("site.toml").simulate(1, seed=1, stages=6).isel(path=0)
    requests = [{"observed": own} for own in observations(path)]
    requests.append(requests[-1] | {"measured": {"vans.energy": [9, 1]}})
    command = ["decide", "site.toml", "--policy", "policy", "--stream"]
    lines = run(*command, input="\n".join(map(json.dumps, requests))).stdout.splitlines()
    *answers, last = map(strict, lines)
    assert_same(answers, path)
    assert [answer["stage"] for answer in answers] == list(range(6))
    assert last["violations"][0]["until"] > last["stage"] == 6
