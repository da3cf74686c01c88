"""Input that is valid, but unlikely to be what was meant."""

import warnings

import numpy as np
import pandas as pd
import pytest

import flexcvx as fx
from flexcvx.uncertainty.processes import warn_of_other_steps

HISTORY = pd.Series(
    np.sin(np.arange(96)), pd.date_range("2030-01-01", periods=96, freq="h"), name="load"
)


def test_a_chain_that_was_fitted_to_other_steps():
    chain = fx.fit_markov(HISTORY, states=2).starting_from({"load": 0})
    balance = fx.Balance(demand=fx.Random("load"), shed_cost=1, spill_cost=1)
    with pytest.warns(fx.FlexcvxWarning, match="fitted to steps of 1 h, but the model's are 0.25"):
        fx.Model({}, balance=balance, uncertainty=fx.Product([chain]), stages=2, step_hours=0.25)


@pytest.mark.parametrize("steps", [0.5, (1.0, 2.0)])
def test_a_fit_knows_its_steps(steps):
    staged = fx.fit_independent(HISTORY, outcomes=2, by_hour=True, step_hours=steps)
    for process in (fx.fit_markov(HISTORY, states=2, step_hours=steps), staged):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warn_of_other_steps(process, steps)
        with pytest.warns(fx.FlexcvxWarning, match="wrong pace"):
            warn_of_other_steps(process, 1.0)


def test_an_export_price_without_a_limit():
    grid = fx.Connection(import_price=2, export_price=1)
    with pytest.warns(fx.FlexcvxWarning, match="grid.export_limit: is 0, so nothing is sold"):
        fx.Model({"grid": grid}, balance=fx.Balance(shed_cost=9, spill_cost=0), stages=1)


def test_a_misspelt_column_of_stays():
    stays = {"arrival": [0], "departure": [2], "energy": [3], "Power": [1]}
    with pytest.warns(fx.FlexcvxWarning, match="'Power' is ignored; did you mean 'power'"):
        fx.Vehicles(stays=stays, charge_limit=7, shortfall_cost=2)


def test_an_everyday_word_for_a_kind(tmp_path):
    (tmp_path / "case.toml").write_text('stages = 1\n[units.roof]\nkind = "solar"')
    with pytest.raises(fx.InputError, match="did you mean 'renewable'"):
        fx.read_case(tmp_path / "case.toml")
