import itertools
import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from matplotlib.image import imread
from places import ROOT

import flexcvx as fx
from studies.__main__ import main
from studies.paper import design, findings


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    out = tmp_path_factory.mktemp("paper") / "new" / "folder"
    result = CliRunner().invoke(main, ["paper", "--quick", "--out", str(out)])
    assert result.exit_code == 0, result.output
    return out, result.stdout


def results(quick, name):
    return fx.load_results(quick[0] / f"{name}.nc")


def test_every_figure_is_drawn_and_the_tables_are_printed(quick):
    out, text = quick
    figures = sorted(out.glob("*.png"))
    assert [path.name for path in figures] == [f"figure-{n:02}.png" for n in range(4, 17)]
    assert len({path.read_bytes() for path in figures}) == 13
    assert all(imread(path).std() > 0.05 for path in figures)
    assert "quick run" in text and "chance on 50 paths" in text and "nan" not in text


def test_both_methods_reach_the_three_stage_reference_values(quick):
    three = results(quick, "three-stage")
    expected = json.loads((ROOT / "scenarios/expected.json").read_text())["three-stage.toml"]
    specs = ["ecvar:tail=0.5,tail_weight=0.5", "l2:radius=0.2", "reverse-kl:radius=0.2"]
    optima = [expected[spec] for spec in ["expectation", *specs, "worst"]]
    for name in ("objective", "lower_bound", "upper_bound"):
        np.testing.assert_allclose(three[name], optima, rtol=2e-6)


def test_six_stage_paths_are_common_to_every_result(quick):
    six = results(quick, "six-stage")
    assert len(np.unique(six["wind"], axis=0)) == 3**6
    assert len(np.unique(six["drawn_leaf"], axis=0)) == six.sizes["training"]
    evaluated = six["trained_cost"].isel(leaf=six["drawn_leaf"])
    assert abs(evaluated - six["simulated_cost"]).max() < design.SAME_COST
    # The calmest path is the one that sets the worst-case optimum.
    calm = (six["wind"] == 2).all("stage")
    assert six["exact_cost"].sel(measure="worst", leaf=calm).item() == pytest.approx(3.95)


def test_each_six_stage_policy_wins_on_its_own_criterion(quick):
    six = results(quick, "six-stage")
    for costs in (six["exact_cost"], six["trained_cost"]):
        for name, value in (("expectation", costs.mean("leaf")), ("worst", costs.max("leaf"))):
            optimum = six["objective"].sel(measure=name).item()
            np.testing.assert_allclose(value.sel(measure=name), optimum, rtol=1e-4)
            assert value.min() >= optimum - 1e-6


def test_the_papers_day_costs_what_it_would_without_the_load(quick):
    case = tomllib.loads((ROOT / "scenarios/out-of-sample.toml").read_text())
    demand, price = case["balance"]["demand"], case["units"]["conventional"]["up_cost"]

    def by_hand(winds):
        lack = np.array(demand) - np.array(winds)[:, None]
        return np.where(lack > 0, lack * price, -0.1 * lack).mean(axis=0).sum()

    day = results(quick, "whole-day").sel(case="out-of-sample", measure="expectation")
    truth = case["uncertainty"]["values"]["wind"]
    assert day["informed_lower_bound"].item() == pytest.approx(by_hand(truth))
    assert day.sizes["outcome"] == 10 and np.isin(day["sampled_wind"], truth).all()
    samples = [by_hand(sample) for sample in day["sampled_wind"].to_numpy()]
    np.testing.assert_allclose(day["lower_bound"], samples, rtol=1e-5)
    assert samples[0] != samples[1]


def test_the_chance_of_a_higher_maximum_matches_enumeration():
    rng = np.random.default_rng(0)
    for paths in (1, 2, 3):
        for first, second in rng.integers(4, size=(10, 2, 5)).astype(float):
            draws = np.array(list(itertools.product(range(5), repeat=paths)))
            counted = np.mean(first[draws].max(axis=1) > second[draws].max(axis=1))
            assert findings.chance_of_higher_maximum(first, second, paths) == pytest.approx(counted)


def test_the_margin_is_students():
    values = xr.DataArray([1.0, 2.0, 3.0], dims="sample")
    assert findings.margin(values, "sample").item() == pytest.approx(4.303 / 3**0.5, rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ([], "--out"),
        (["--out", "taken"], "is a file"),
        (["--out", "taken/below"], "taken"),
        (["--out", "free", "--workers", "0"], "--workers"),
    ],
)
def test_bad_options_are_refused_before_any_work(arguments, named, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("taken").write_text("mine")
    result = CliRunner().invoke(main, ["paper", *arguments])
    assert result.exit_code == 2 and named in result.stderr and "running" not in result.stderr
    assert Path("taken").read_text() == "mine"
