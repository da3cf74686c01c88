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
