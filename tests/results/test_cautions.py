"""Spilling and shedding more than is there."""

import warnings

import pytest
from portfolios import balance, plant, unit

import flexcvx as fx


def warned(units, **fields):
    model = fx.Model(units, balance=balance(**fields), stages=2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fx.FlexcvxWarning)
        results = model.solve(), model.train().simulate(1)
    exact, simulated = (
        [line.split()[0] for line in r.attrs.get("warnings", "").splitlines() if "exceeds" in line]
        for r in results
    )
    assert exact == simulated
    return exact


def test_importing_only_to_spill_is_warned_of():
    assert warned({"grid": plant(up_cost=[-2, 3], down_cost=5)}, demand=1, wind=3) == ["spill"]


def test_exporting_what_is_shed_is_warned_of():
    assert warned({"grid": plant(up_cost=30, down_cost=-20)}, demand=1) == ["shed"]


@pytest.mark.parametrize(
    "fields", [{"wind": 30}, {"demand": -30}, {"demand": 30}, {"demand": 1, "wind": -30}]
)
def test_spilling_and_shedding_what_is_there_is_not(fields):
    assert warned({"grid": plant()}, **fields) == []


def test_a_units_fixed_output_is_there_to_be_spilled():
    assert warned({"solar": unit(lambda stage: stage.inject(5))}, demand=1) == []


def test_a_renewables_output_is_there_to_be_spilled_but_no_more():
    solar = fx.Renewable(available=fx.Each([2, 3]), curtail_cost=5)
    assert warned({"solar": solar}, demand=1) == []
    paid = fx.Connection(import_price=-2, import_limit=3)
    assert warned({"solar": solar, "grid": paid}, demand=1) == ["spill"]
    assert warned({"solar": solar, "grid": paid}, demand=1, spill_limit=4) == []


def test_selling_what_is_shed_is_warned_of_unless_that_is_forbidden():
    grid = {"grid": fx.Connection(import_price=30, export_price=20, export_limit=5)}
    assert warned(grid, demand=1) == ["shed"]
    assert warned(grid, demand=1, shed_limit=1) == []
