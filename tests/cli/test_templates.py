"""The cases that `flexcvx init` offers."""

import numpy as np
import pytest
from click.testing import CliRunner

import flexcvx as fx
from flexcvx.cli import main


def init(path, template):
    return CliRunner().invoke(main, ["init", str(path), "--template", template])


def test_the_home_charges_its_car_at_home(tmp_path):
    assert init(tmp_path, "home").exit_code == 0
    policy = fx.read_case(tmp_path / "case.toml").train()
    assert policy.status == "converged"
    charge = policy.simulate(3)["car.charge"].values
    assert charge.sum(axis=1) == pytest.approx(np.full(3, 12 / 0.9))
    assert not charge[:, 1:9].any()


def test_a_table_comes_with_its_case_and_is_never_overwritten(tmp_path):
    for name in ("one.toml", "two.toml"):
        assert init(tmp_path / name, "business").exit_code == 0
    assert fx.read_case(tmp_path / "two.toml").states == {"battery.energy": 50, "grid.peak": 120}
    (table := tmp_path / "business-day.csv").write_text("mine")
    refused = init(tmp_path / "three.toml", "business")
    assert refused.exit_code == 2
    assert "business-day.csv: exists already" in refused.stderr
    assert table.read_text() == "mine"
    assert not (tmp_path / "three.toml").exists()
