"""No edit reaches a model, or a variant of it."""

import dataclasses
import pickle
import threading
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from portfolios import balance, plant
from pytest import approx

import flexcvx as fx
from flexcvx.model.portfolio import Portfolio


@dataclasses.dataclass(frozen=True, kw_only=True)
class Buyer(fx.Unit):
    data: Any

    def build(self, stage):
        stage.cost(self.data["tariff"].price * stage.control("x", lower=1))


@pytest.mark.parametrize("form", [list, np.array, pd.Series, xr.DataArray])
def test_no_edit_to_a_profile_reaches_the_fields(form):
    given = form([1.0, 2.0])
    fields = Portfolio(
        {"gas": plant(up_cost=fx.Random("w", scale=given), up_limit=fx.Each(given))},
        stages=2,
        balance=balance(demand=given),
        buses={"north": balance(wind=given)},
        lines={"link": fx.Line(source="north", target="south", limit=given)},
        terminal={"tank": fx.TerminalValue(price=given)},
        initial={"tank": given},
        uncertainty=fx.Independent(w=given),
    )

    def profiles(fields):
        gas = fields.units["gas"]
        return [
            *(gas.up_cost.scale, gas.up_limit.values, fields.balance.demand),
            *(fields.buses["north"].wind, fields.lines["link"].limit, fields.initial["tank"]),
            *(fields.terminal["tank"].price, fields.uncertainty.values["w"]),
        ]

    for profile in (given, *profiles(fields)):
        profile[0] = 9.0
    for kept in (fields, dataclasses.replace(fields), pickle.loads(pickle.dumps(fields))):
        assert np.array(profiles(kept)).tolist() == [[1, 2]] * 8


def test_a_variant_ignores_edits_inside_a_custom_unit_and_to_the_lists_given():
    price, risk = cp.Parameter(value=2.0), ["worst"]
    data = {"tariff": SimpleNamespace(price=price), "lock": threading.Lock()}
    units = {"buyer": Buyer(data=data)}
    model = fx.Model(units, stages=1, risk=risk)
    price.value, risk[0], units["other"] = 5.0, "nonsense", Buyer(data=data)
    model.units["buyer"].data["tariff"].price = 7.0
    model.risk.clear()
    assert dataclasses.replace(model).solve().objective == approx(2)
    with pytest.raises(TypeError, match="cannot be changed"):
        model.units["other"] = units["other"]


def test_a_marker_keeps_its_identity():
    class Mode:
        def __init__(self, name):
            self.name = name

    fast = Mode("fast")
    assert Portfolio({"u": Buyer(data=[fast])}, stages=1).units["u"].data[0] is fast


def test_the_units_still_combine_like_a_dictionary():
    gas, coal = plant(), plant(up_cost=2)
    units = Portfolio({"gas": gas}, stages=1).units
    assert dict(units) == {**units} == units.copy() == units == {"gas": gas}
    assert units | {"coal": coal} == {"coal": coal} | units == {"gas": gas, "coal": coal}


def test_a_copy_does_not_hide_a_variable_that_two_units_share():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Sharing(fx.Unit):
        shared: cp.Variable

        def build(self, stage):
            stage.cost(self.shared)

    shared = cp.Variable(nonneg=True)
    with pytest.raises(fx.InputError, match="shares the variable"):
        fx.Model({name: Sharing(shared=shared) for name in "ab"}, stages=1)
