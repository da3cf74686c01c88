"""Functions as units, delays, matrices, and a user's code in steps of unequal length."""

import json
import math

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from portfolios import both_solvers, unit
from pytest import approx

import flexcvx as fx

DEPOTS, SHOPS = pd.Index(["north", "east"], name="depot"), ["c", "a", "b"]
FARES = np.array([[1, 5, 2], [4, 1, 3]])
ORDERS = np.array([1.0, 2.0, 3.0])


def alone(build, stages=1, **options):
    return fx.Model({"u": build}, stages=stages, **options)


def test_the_step_is_a_plain_number_and_a_unit_is_built_once_for_each_length():
    seen = []

    def cooling(stage):
        seen.append(stage.hours)
        heat = stage.state("heat", initial=1)
        stage.require(heat.end == math.exp(-stage.hours) * heat.start)
        stage.cost(stage.at([1, 2, 3, 4, 5, 6]) + stage.is_last)

    hours = [0.5, 2, 0.5, 2, 0.5, 2]
    result = alone(cooling, 6, step_hours=hours).solve()
    assert result["u.heat"].values[0] == approx(np.exp(-np.cumsum(hours)))
    assert result["cost"].values[0] == approx([0.5, 4, 1.5, 8, 2.5, 14])
    assert {type(length) for length in seen} == {float}
    assert len(seen) == 5  # each length and its confirmation, and the last stage


def test_an_order_arrives_two_stages_later():
    def shop(stage):
        order = stage.control("order", lower=0)
        arrives = stage.delay("on_the_way", order, stages=2, initial=[1, 3])
        missing = stage.control("missing", lower=stage.at(fx.Random("demand")) - arrives)
        stage.cost(order + 4 * cp.pos(missing))

    model = alone(shop, 4, uncertainty=fx.Independent(demand=[2, 4]))
    assert both_solvers(model) == approx(4 * 2 + 4 * 0.5 + 4 + 4)
    decision = model.train().decide(0, observed={"demand": 2})
    assert decision.state["u.on_the_way"] == approx([3, 4])


@pytest.mark.parametrize("stages", [0, 1, 2])
def test_each_member_has_its_own_pipeline(stages):
    class Rivers(fx.Unit):
        def build(self, stage):
            sent = stage.control("sent", lower=stage.at([[1, 2], [3, 4], [5, 6]]))
            stage.cost(sent)
            stage.report("arrives", stage.delay("water", sent, stages=stages, initial=[8, 9]))

    result = alone(Rivers(members=DEPOTS), 3).solve()
    expected = [*[[8, 9]] * stages, [1, 2], [3, 4], [5, 6]][:3]
    assert result["u.arrives"].values[0] == approx(np.array(expected))
    assert not stages or result["u.water"].dims[2:] == ("depot", "u_water_column")


def shipping(stage, timing="after_outcome"):
    most = pd.DataFrame([[9, 9, 9], [9, 1, 9]], ["east", "north"], ["a", "b", "c"])
    sent = stage.control("sent", lower=0, upper=most, size=(DEPOTS, SHOPS), timing=timing)
    stage.require(cp.sum(sent, axis=0) >= ORDERS * stage.at(fx.Random("size")))
    stage.cost(cp.multiply(FARES, sent))
    stage.report("fares", cp.multiply(FARES, sent))


def test_a_matrix_keeps_its_rows_and_columns(tmp_path):
    model = alone(shipping, 2, uncertainty=fx.Independent(size=[1, 2]))
    assert both_solvers(model) == approx((1 + 2 + 2 + 6) + (2 + 4 + 2 + 15))
    sent, policy = np.array([[1, 0, 1], [0, 2, 2]]), model.train()
    for result in (model.solve(), policy.simulate({"size": [1, 1]})):
        assert result["u.sent"].dims == ("path", "stage", "depot", "u_sent_column")
        assert result["u.sent"].sel(depot="east", u_sent_column="a")[0, 0] == approx(2)
        assert result["u.fares"].values[0, 0] == approx(FARES * sent, abs=1e-7)
    assert policy.decide(0, observed={"size": 1}).dispatch["u.sent"] == approx(sent)
    fx.save_results(result, tmp_path / "r.nc")
    assert fx.load_results(tmp_path / "r.nc")["u.sent"].equals(result["u.sent"])
    fx.write_sof(model, tmp_path / "m.sof.json")
    assert "u.sent[east,a]" in json.dumps(json.loads((tmp_path / "m.sof.json").read_text()))


def test_a_matrix_is_bounded_by_row_or_by_column():
    def filling(stage):
        floor = stage.at([[1, 2, 3], [0, 0, 7]])[None, :]
        x = stage.control("x", lower=floor, upper=[[8], [9]], size=(2, 3))
        stage.cost(cp.multiply([[1, 1, -1], [1, 1, -1]] * np.ones((2, 3)), x))

    found = alone(filling, 2).solve()["u.x"].values[0]
    assert found == approx(np.array([[[1, 2, 8], [1, 2, 9]], [[0, 0, 8], [0, 0, 9]]]), abs=1e-7)


def test_a_matrix_can_be_a_state_and_be_delayed():
    def stock(stage):
        level = stage.state("level", initial=FARES, size=(DEPOTS, SHOPS))
        stage.require(level.end == 2 * level.start)
        stage.report("earlier", stage.delay("history", level.end, stages=1))

    worth = {"u.level": fx.TerminalValue(price=np.arange(6).reshape(2, 3))}
    result = alone(stock, 2, terminal=worth).solve()
    assert result["u.earlier"].values[0] == approx(np.array([0 * FARES, 2 * FARES]))
    assert result["u.level.marginal_value"].values[0, 0] == approx(4 * np.arange(6).reshape(2, 3))
    corner = alone(stock, initial={"u.level": 3 * FARES}, terminal=lambda end: end["u.level"][0, 1])
    assert corner.solve().objective == approx(30)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (fx.Storage, "expected a Unit, such as Storage.*or a function"),
        (lambda: None, "cannot be built"),
        (lambda s: s.control("x") <= 1, "would be ignored"),
        (lambda s: s.control("x", upper=[1, 2], size=(2, 2)), r"\(2, 1\) for a value in each row"),
        (lambda s: s.control("x", size=(2000, 2000)), "at most 1,000,000"),
        (lambda s: s.delay("d", s.control("x"), stages=1.5), "stages: expected a whole number"),
        (lambda s: s.delay("d", s.control("x"), stages=2, initial=[1, 2, 3]), "has 3 values"),
        (unit(lambda s: s.delay("d", s.control("x") ** 2, stages=1)), "not convex"),
    ],
)
def test_a_slip_is_refused(build, message):
    with pytest.raises(fx.InputError, match=message):
        alone(build)
