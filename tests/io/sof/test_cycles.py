"""Files whose graph has a cycle."""

import numpy as np
import pytest
from pytest import approx
from sof_documents import at_least, at_most, document, equal, node, reader, subproblem

import flexcvx as fx


@pytest.fixture
def read(tmp_path):
    return reader(tmp_path)


def optimum(model):
    policy = model.train(gap=1e-6)
    assert policy.status == "converged"
    return policy.lower_bound


def test_the_reservoir_of_sddp_jl(read):
    rows = [at_least(name, 0) for name in ("thermal", "hydro", "spill")]
    rows += [at_least("out", 5), at_most("out", 15), equal({"hydro": 1, "thermal": 1, "d": -1}, 0)]
    rows += [equal({"out": 1, "in": -1, "hydro": 1, "spill": 1, "i": -1}, 0)]
    week = subproblem("thermal hydro spill", {"thermal": 1, "spill": 10}, *rows, random="i d")
    outcomes = [(1 / 3, {"i": i, "d": d}) for i, d in ((0, 7.5), (5, 5), (10, 2.5))]
    file = document({"a": node("week", {"a": 0.9}, *outcomes)}, {"week": week}, initial=10)
    assert optimum(read(file).model) == approx(119.167, abs=5e-4)


GRAPHS = {
    "a ring": {"a": {"b": 1}, "b": {"c": 0.5}, "c": {"a": 0.9}},
    "a way into it": {"a": {"b": 1}, "b": {"c": 1}, "c": {"d": 1}, "d": {"c": 0.8}},
    "a chain": {"a": {"b": 0.3, "c": 0.6}, "b": {"b": 0.8, "c": 0.1}, "c": {"a": 0.45, "c": 0.45}},
    "two ends": {"a": {"b": 0.2, "c": 0.3}, "b": {"b": 0.7}, "c": {"c": 0.7}},
}


def with_fees(edges, root=0.8):
    fees = {
        name: subproblem("", {}, equal("out", 0), constant=2.0**at) for at, name in enumerate(edges)
    }
    return document({name: node(name, onward) for name, onward in edges.items()}, fees, {"a": root})


@pytest.mark.parametrize("edges", GRAPHS.values(), ids=GRAPHS)
def test_a_graph_has_the_value_of_its_equations(read, edges):
    chances = np.array([[edges[one].get(other, 0) for other in edges] for one in edges])
    values = np.linalg.solve(np.eye(len(edges)) - chances, 2.0 ** np.arange(len(edges)))
    assert optimum(read(with_fees(edges)).model) == approx(0.8 * values[0], rel=2e-6)


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ({"a": {"b": 1}, "b": {"b": 1}}, "b -> b is a cycle without a discount"),
        ({"a": {"a": 0.5, "b": 0.2}, "b": {}}, "paths through . end at another rate"),
        ({"a": {"b": 0.5, "c": 0.5}, "b": {"b": 0.5}, "c": {"c": 0.9}}, "discounted alike"),
    ],
)
def test_other_cycles_are_refused(read, edges, message):
    with pytest.raises(fx.InputError, match=message):
        read(with_fees(edges))


@pytest.mark.parametrize("timing", [None, "before_outcome"])
def test_a_cyclic_model_is_written_and_read_back(tmp_path, timing):
    units = {"b": fx.Storage(capacity=2, charge_limit=1, discharge_limit=1, throughput_cost=0.1)}
    if timing:
        units["m"] = fx.DayAhead(price=2, up_premium=9, down_premium=1, buy_limit=1, timing=timing)
    model = fx.Model(
        units,
        balance=fx.Balance(demand=[1, 2], wind=fx.Random("wind"), shed_cost=5, spill_cost=0.3),
        uncertainty=fx.Markov(wind=[0, 3], initial=[1, 0], transition=[[0.6, 0.4], [0.1, 0.9]]),
        stages=2,
        cyclic=True,
        discount=0.9,
    )
    fx.write_sof(model, tmp_path / "cycle.sof.json")
    assert optimum(fx.read_sof(tmp_path / "cycle.sof.json").model) == approx(
        optimum(model), rel=3e-6
    )
