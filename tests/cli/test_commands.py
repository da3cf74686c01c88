"""The commands, run in this process."""

import contextlib
import gzip
import io
import json
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from places import ROOT

import flexcvx as fx
from flexcvx.cli import main

SCENARIOS = ROOT / "scenarios"
OPTIMUM = 13  # of case.toml, whose paths cost 14 and 10, and weigh 3/4 and 1/4
SHED = '[balance]\nshed_cost = 1\nspill_cost = 0\ndemand = { random = "x" }\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copy(ROOT / "tests/samples/case-1.toml", tmp_path / "case.toml")
    monkeypatch.chdir(tmp_path)


def run(line, *more, status=0):
    result = CliRunner().invoke(main, [*line.split(), *map(str, more)], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def answer(line, *more):
    return json.loads(run(line, *more, "--json").stdout, parse_constant=pytest.fail)


def write_case(stages, values, rest=""):
    uncertainty = f'[uncertainty]\nkind = "independent"\nvalues.x = {values}\n'
    Path("own.toml").write_text(f"stages = {stages}\n{SHED}{uncertainty}{rest}", encoding="utf-8")


def test_the_module_runs_with_its_output_redirected(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["flexcvx", "solve", "case.toml", "--json"])
    with contextlib.redirect_stdout(io.StringIO()) as out, pytest.raises(SystemExit) as stop:
        runpy.run_module("flexcvx", run_name="__main__", alter_sys=True)
    got = json.loads(out.getvalue())
    assert stop.value.code == 0
    assert (got["method"], got["status"], got["upper_bound_kind"]) == ("exact", "optimal", "exact")
    assert got["objective"] == got["lower_bound"] == got["upper_bound"] == pytest.approx(OPTIMUM)
    assert got["gap"] == 0 < got["seconds"]


def test_version():
    assert run("--version").stdout.startswith("flexcvx 0.")


@pytest.mark.parametrize("method", ["exact", "sddp"])
def test_risk_takes_the_place_of_the_cases(method):
    got = answer(f"solve case.toml --method {method} --risk worst")
    assert (got["method"], got["risk"], got["objective"]) == (method, "worst", pytest.approx(14))


def test_the_size_of_the_tree_decides_unless_a_flag_does():
    assert answer("solve case.toml --iterations 5")["method"] == "sddp"
    write_case(14, [1, 3])
    got = answer("solve own.toml")
    assert (got["method"], got["objective"]) == ("sddp", pytest.approx(28))


def test_the_exact_method_lets_the_flags_for_training_pass_with_a_note():
    flags = "--gap 0.1 --time-limit 1e-9 --iterations 1 --seed 4"
    result = run(f"solve case.toml --method exact {flags} --json")
    assert json.loads(result.stdout)["objective"] == pytest.approx(OPTIMUM)
    assert result.stderr.splitlines() == [
        "note: --gap, --time-limit, --iterations, --seed: no effect on the exact method"
    ]
    assert answer("solve case.toml --seed 4")["method"] == "exact"
    assert not run("solve case.toml --method sddp --seed 4").stderr


def test_a_quantity_that_nothing_uses_gets_one_plain_line():
    write_case(1, [1, 3], "values.y = [0, 1]")
    for command in ("solve", "compare --paths 2 --risk worst"):
        (line,) = run(f"{command} own.toml").stderr.splitlines()
        assert line.startswith("warning: uncertainty.values.y: no profile uses it")
        assert 'write { random = "y" } where' in line


def test_time_counts_from_opening_the_case():
    got = answer("solve --time-limit 1e-6", SCENARIOS / "tight-day.toml")
    assert (got["status"], got["iterations"]) == ("time_limit", 1)
    assert got["history"] == [[got["history"][0][0], got["lower_bound"]]]
    assert 1e-6 < got["history"][0][0] <= got["seconds"]


def test_a_missing_upper_bound_is_said_plainly():
    got = answer("solve case.toml --upper-bound none")
    assert (got["upper_bound"], got["upper_bound_kind"], got["gap"]) == (None, "none", None)
    assert "upper bound  none" in run("solve case.toml --upper-bound none").stdout
    assert "13 (deterministic" in run("solve case.toml --upper-bound deterministic").stdout


def test_a_saved_policy_is_simulated_and_resumed():
    first = answer("solve case.toml --save p --iterations 1 --risk worst")
    second = answer("solve case.toml --resume p --save p")
    assert (second["risk"], second["objective"]) == ("worst", pytest.approx(14))
    assert second["iterations"] > first["iterations"]
    got = answer("simulate case.toml --policy p --paths 400 --seed 3")
    share = (got["mean"] - 10) / 4
    assert got["paths"] == 400
    assert got["standard_error"] == pytest.approx(4 * np.sqrt(share * (1 - share) / 399))
    assert abs(got["mean"] - 12) < 4 * got["standard_error"]
    assert answer("simulate case.toml --policy p --paths 1")["standard_error"] is None
    write_case(2, [1, 3])
    assert "another model" in run("simulate own.toml --policy p", status=2).stderr
    assert (
        "trained under worst"
        in run("solve case.toml --resume p --risk l1:radius=1", status=2).stderr
    )


def test_out_holds_the_kept_variables():
    run("solve case.toml --method sddp --out out --paths 7 --keep cars.*")
    with xr.open_dataset("out/results.nc") as results:
        assert results["cars.energy"][:, -1].to_numpy() == pytest.approx([3] * 7)
        assert "shed" not in results
    assert "case.toml" in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve nothing.toml", "nothing.toml: cannot be read"),
        ("solve .", "cannot be read"),
        ("solve case.toml --method exact --save p", "--save: is for --method sddp"),
        ("solve case.toml --method sddp --solver SCS", "--solver: is for --method exact"),
        ("solve case.toml --max-nodes 9 --save p", "cannot be used with --max-nodes"),
        ("solve case.toml --max-nodes 2", "--max-nodes: the tree has 4 nodes"),
        ("solve case.toml --solver nonsense", "--solver: "),
        ("solve case.toml --upper-bound statistical", "--upper-bound: a sampled mean"),
        ("solve case.toml --checkpoint-every 1", "no effect without --save"),
        ("solve case.toml --keep shed", "no effect without --out"),
        ("solve case.toml --gap nan", "not a finite number"),
        ("solve case.toml --time-limit 0", "--time-limit"),
        ("solve case.toml --risk l2:radus=1", "did you mean 'radius'"),
        ("solve case.toml --save case.toml", "is the case file itself"),
        ("solve case.toml --save .", "--save: . is a folder"),
        ("solve case.toml --save case.toml/p", "--save: cannot write"),
        ("solve case.toml --out case.toml", "--out: case.toml: is not a folder"),
        ("solve case.toml --save p --out out --keep sheed", "--keep: unknown variable"),
        ("solve case.toml --save out --out out", "--save: out is the --out folder"),
        ("simulate case.toml --policy case.toml", "is not a flexcvx policy"),
        ("backtest case.toml", "give --history FILE"),
        ("backtest case.toml --column x", "no effect without --history"),
        ("backtest case.toml --choose-radius l2", "such as l2:0,0.1,0.3"),
        ("compare a.sof.json", "give a TOML case"),
        ("export case.toml case.toml", "ends in .sof.json"),
        ("init case.toml", "exists already"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_touched(line, message):
    before = Path("case.toml").read_bytes()
    result = run(line, status=2)
    assert message in result.stderr
    assert not result.stdout
    assert [path.name for path in Path().iterdir()] == ["case.toml"]
    assert Path("case.toml").read_bytes() == before


def test_the_bounds_outlive_a_failure_to_write_results():
    errors = run("solve case.toml --out out --paths 1000000000000", status=2).stderr
    assert "lower bound  13" in errors
    assert "error: --paths: " in errors


def test_an_empty_path_is_not_the_current_folder():
    assert "is empty" in run("solve case.toml --out", "", status=2).stderr
    assert [path.name for path in Path().iterdir()] == ["case.toml"]


def test_save_overwrites_only_a_policy():
    Path("history.csv").write_text("1\n2\n")
    assert "is not a policy" in run("solve case.toml --save history.csv", status=2).stderr
    assert Path("history.csv").read_text() == "1\n2\n"


def test_a_name_that_the_system_refuses_is_bad_input():
    assert run("solve case.toml --save", "x" * 300, status=2).stderr.startswith("error: ")


def test_a_scheduler_needs_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "flexcvx[dask]" in run("solve case.toml --scheduler unused", status=2).stderr


def test_a_scheduler_does_the_work():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        dashboard_address=None,
        host="127.0.0.1",
    ) as cluster:
        got = answer("solve case.toml --scheduler", cluster.scheduler_address)
        assert cluster.workers[0].state.executed_count > 0
    assert got["objective"] == pytest.approx(OPTIMUM)


@pytest.mark.parametrize("method", ["exact", "sddp"])
def test_an_unbounded_case_has_status_1(method):
    unit = 'kind = "conventional"\nup_cost = -1\nup_limit = inf\ndown_cost = 0\ndown_limit = 0'
    write_case(2, [1, 3], f"[units.gas]\n{unit}")
    result = run(f"solve own.toml --json --method {method}", status=1)
    assert result.stderr.startswith("error: ")
    assert not result.stdout


def test_warnings_are_plain_lines_and_names_stay_text():
    unit = 'kind = "conventional"\nup_cost = -2\nup_limit = 9\ndown_cost = -1\ndown_limit = 9'
    write_case(1, [1], f'[units."[bold]:smile:\\u001b"]\n{unit}')
    result = run("solve own.toml --json")
    assert json.loads(result.stdout)["objective"] == pytest.approx(-2 * 9 - 1 * 8)
    assert result.stderr.startswith("warning: [bold]:smile:\\x1b.up and")
    assert result.stderr.count("\n") == 1


def test_the_starter_case_solves_with_its_suggestions_too():
    run("init new")
    assert answer("solve new --method sddp")["status"] == "converged"
    text = Path("new").read_text()
    for key in ("start =", "timezone =", "outcomes =", "history.wind ="):
        text = text.replace(f"# {key}", key)
    Path("new").write_text(text.replace("\nvalues.", "\n#").replace("\nprobability", "\n#"))
    shutil.copy(SCENARIOS / "synthetic-wind.csv", "history.csv")
    assert len(fx.read_case("new").uncertainty.values["wind"]) == 5


def test_export_reads_back_to_the_same_optimum():
    write_case(2, [1, 3])
    run("export own.toml own.sof.json.gz")
    assert (
        json.loads(gzip.decompress(Path("own.sof.json.gz").read_bytes()))["version"]["major"] == 1
    )
    assert answer("solve own.sof.json.gz")["objective"] == pytest.approx(4)


def test_a_maximisation_is_reported_in_its_own_sense():
    subproblem = {
        "version": {"major": 1, "minor": 2},
        "variables": [{"name": "sold"}],
        "objective": {"sense": "max", "function": {"type": "Variable", "name": "sold"}},
        "constraints": [
            {
                "function": {"type": "Variable", "name": "sold"},
                "set": {"type": "Interval", "lower": 0, "upper": 7},
            }
        ],
    }
    problem = {
        "version": {"major": 1, "minor": 0},
        "root": {"state_variables": {}, "successors": {"only": 1}},
        "nodes": {"only": {"subproblem": "sell"}},
        "subproblems": {"sell": {"state_variables": {}, "subproblem": subproblem}},
    }
    Path("a.sof.json").write_text(json.dumps(problem))
    assert answer("solve a.sof.json")["objective"] == pytest.approx(7)
    got = answer("solve a.sof.json --upper-bound none --save p")
    assert got["objective"] == got["upper_bound"] == got["history"][-1][1] == pytest.approx(7)
    assert (got["sense"], got["upper_bound_kind"]) == ("max", "deterministic")
    assert (got["lower_bound"], got["lower_bound_kind"]) == (None, "none")
    assert answer("simulate a.sof.json --policy p")["mean"] == pytest.approx(7)


def test_compare():
    got = answer("compare case.toml --paths 50")["policies"]
    assert list(got) == ["expectation", "ecvar:tail=0.5,tail_weight=0.5", "worst"]
    assert [row["lower_bound"] for row in got.values()] == pytest.approx([12, 13, 14])
    assert got["worst"]["max_cost"]["estimate"] == pytest.approx(14)
    assert "+0.000" in run("compare case.toml --paths 1 --risk worst --risk expectation").stdout


@pytest.fixture
def newsvendor():
    """Buying ahead costs 1 and later 3. The need is 2 on six days, and then 5 on three."""
    stamps = pd.date_range("2030-01-01", periods=9 * 24, freq="h", name="time")
    need = np.where(stamps.hour == 6, np.where(stamps.day <= 6, 2, 5), 0)
    pd.DataFrame({"forecast": 1, "actual": 1 + need}, stamps).to_csv("past.csv")
    unit = 'kind = "day-ahead"\nprice = 1\nbuy_limit = 9\nup_premium = 2\ndown_premium = 1'
    write_case(1, [0, 9], f"[units.market]\n{unit}")
    text = Path("own.toml").read_text().replace("shed_cost = 1", "shed_cost = 9")
    Path("own.toml").write_text(f'start = "2031-01-01 06:00"\n{text}')


def test_a_backtest_never_learns_from_its_test_days(newsvendor):
    got = answer("backtest own.toml --history past.csv")
    means = {name: row["mean_cost"]["estimate"] for name, row in got["policies"].items()}
    assert (got["training_days"], got["test_days"], got["choice"]) == (6, 3, None)
    assert means["expectation"] == pytest.approx(2 + 3 * 3)
    assert means["perfect foresight"] == pytest.approx(5)
    trained = got["policies"]["expectation"]
    assert (trained["status"], trained["upper_bound"]) == ("converged", pytest.approx(2))
    got = answer("backtest own.toml --history past.csv --column actual --states 2")
    assert got["policies"]["expectation"]["mean_cost"]["estimate"] == pytest.approx(3 + 3 * 3)
    assert (
        "none to train on"
        in run("backtest own.toml --history past.csv --test-days 9", status=2).stderr
    )


def test_a_backtest_chooses_a_radius(newsvendor):
    # Most training days need 2, so guarding against 5 does not pay on average.
    line = "backtest own.toml --history past.csv --test-days 1 --choose-radius l1:0,2 --folds 8"
    choice = answer(line)["choice"]
    assert choice["radius"] == 0
    assert choice["scores"] == pytest.approx([(6 * 2 + 2 * 11) / 8, 5])
    assert "l1:radius=2, for the least max cost" in run(line, "--criterion", "max").stdout
