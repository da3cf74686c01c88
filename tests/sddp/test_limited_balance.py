"""A balance that cannot always be met."""

import pytest
from portfolios import both_solvers

import flexcvx as fx


def site(demand):
    units = {
        "grid": fx.Connection(import_price=[5, 4, 1], import_limit=2),
        "battery": fx.Storage(capacity=9, charge_limit=9, discharge_limit=9, throughput_cost=0.1),
    }
    return fx.Model(
        units,
        balance=fx.Balance(demand=fx.Random("demand"), shed_limit=0, spill_limit=0),
        uncertainty=fx.Independent(demand=[[0], [0], [0, demand]]),
        stages=3,
    )


def test_a_battery_is_filled_for_a_demand_that_may_not_be_shed():
    assert both_solvers(site(5)) == pytest.approx(5 + 8 + 0.3 + (2 + 0.3) / 2)


def test_a_demand_that_nothing_can_meet_names_the_limit():
    with pytest.raises(fx.InfeasibleError, match="shed_limit"):
        site(7).train()
