import numpy as np
import pytest

import flexcvx as fx


@pytest.mark.parametrize(
    ("bound", "expected"),
    [
        (lambda inflow, rain: 2 * inflow + inflow, [3, 30]),
        (lambda inflow, rain: inflow[::-1] + inflow, [11, 11]),
        (lambda inflow, rain: inflow + rain, [101, 110]),
    ],
)
def test_each_entry_follows_its_own_quantities(bound, expected):
    def unit(stage):
        least = bound(stage.at(fx.Random("inflow")), stage.at(fx.Random("rain")))
        stage.cost(stage.control("flow", lower=least, size=2))

    uncertainty = fx.Independent(inflow={"b": [1], "a": [10]}, rain=[100])
    result = fx.Model({"river": unit}, uncertainty=uncertainty, stages=2).solve()
    assert result["river.flow"].values[0, 1] == pytest.approx(expected)


def test_a_long_vector():
    drains = np.linspace(0, 1, 250)
    fleet = fx.Storage(
        members=250,
        capacity=5,
        initial_energy=5,
        charge_limit=0,
        discharge_limit=0,
        drain=fx.Random("use", scale=[1, 2]),
    )
    model = fx.Model(
        {"fleet": fleet},
        balance=fx.Balance(shed_cost=1, spill_cost=1),
        uncertainty=fx.Independent(use=fx.Each(drains[:, None])),
        stages=2,
    )
    assert model.solve()["fleet.energy"].values[0, 1] == pytest.approx(5 - 3 * drains)
