"""Stages compiled together are those that compiling each alone gives."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from portfolios import Pumps, balance, plant, unit
from pytest import approx

import flexcvx as fx
from flexcvx.compiler import series
from flexcvx.compiler.data import data_values
from flexcvx.compiler.expressions import data_value
from flexcvx.declaration import Input
from flexcvx.model import compiled
from flexcvx.model.identity import difference
from flexcvx.uncertainty import Graph, Layer
from flexcvx.uncertainty.processes import graph_of

STAGES = 12
RISING, GAPPED = np.arange(1.0, STAGES + 1), np.array([2.0, 0, 3, 0, 0, 40, 1, 0, 9, 0, 0, 4])
WIND = fx.Random("wind", scale=GAPPED / 4, offset=RISING)


def awkward(stage):
    """Its numbers decide what is a bound, on which side, what is random and what is unlimited."""
    x = stage.control("x", lower=-5, upper=cp.maximum(stage.at(WIND), 3))
    y = stage.control("y", lower=-1, upper=stage.at(RISING))
    ahead = stage.control("ahead", lower=0, upper=stage.at(GAPPED), timing="before_outcome")
    stage.require(stage.at([1, -1, 0, 2, 1, -3] * 2) * y <= 2, name="sided")
    stage.require(
        x + stage.at(GAPPED) * y <= stage.at([np.inf, 4, 5, np.inf, 1, 2] * 2), name="sum"
    )
    stage.cost(stage.at(WIND) * y + stage.at(GAPPED) * ahead + stage.at(RISING) ** 2)
    stage.inject(x + ahead)


def weighted(stage):
    x = stage.control("x", lower=-2, upper=2)
    stage.cost(stage.at(GAPPED) * cp.huber(x - 1) + stage.at(WIND) * cp.square(x))
    stage.cost(cp.exp(x - stage.at(RISING)) + (9 * x if stage.is_last else 0))
    stage.require(cp.square(stage.at([1, 1, 2, 2, 1, 1] * 2) * x) <= stage.at(RISING))
    stage.inject(x)


def by_stage(build):
    return unit(lambda stage: (stage.index, build(stage)))


def model(**changes):
    units = {
        "gas": plant(up_cost=GAPPED, down_limit=RISING),
        "cars": fx.Storage(
            capacity=fx.Each([9, 12]),
            charge_limit=np.outer(RISING, [1, 2]),
            discharge_limit=1,
            required=np.outer(GAPPED > 2, [1, 0]),
        ),
        "awkward": unit(awkward),
        "weighted": unit(weighted),
        "pumps": Pumps(),
    }
    winds = [[0, 1], [2], [1], [0], [2], [1], [3, 7], [1], [4], [2], [0], [3]]
    return fx.Model(
        units | changes,
        balance=balance(demand=RISING, wind=WIND, shed_cost=1e9),
        uncertainty=fx.Independent(wind=winds),
        stages=STAGES,
    )


def numbers(problem, place):
    program, features = problem.programs[place], problem.features[place]
    names = (program.lower_names, program.upper_names, program.row_names)
    return [
        *(vector(features).tolist() for vector in series.vectors(program)[:4]),
        [program.rows.matrix(program.columns, row).toarray().tolist() for row in features],
        program.rows.constant(features).tolist(),
        [[own.describe(entry) for entry in range(len(own.tag))] for own in names],
    ]


def test_stages_compiled_together_equal_those_compiled_one_at_a_time(monkeypatch):
    together = compiled(model())
    assert len(together.scaled.original.alike) < STAGES + 1
    monkeypatch.setattr(series, "MOST_NUMBERS", 1)
    alone = compiled(model())
    assert len(alone.problem.alike) == STAGES + 1
    assert alone.scaled.scales.keys.tolist() == together.scaled.scales.keys.tolist()
    for place in range(STAGES + 1):
        assert numbers(together.problem, place) == numbers(alone.problem, place)
        assert numbers(together.scaled, place) == numbers(alone.scaled, place)
        slots = [[s[:2] for s in own.problem.readouts[place].slots] for own in (together, alone)]
        assert slots[0] == slots[1]


@pytest.mark.filterwarnings("ignore:.*both above zero")
def test_a_unit_built_once_is_the_one_built_with_each_stage_s_numbers():
    shared, plain = model(), model(awkward=by_stage(awkward), weighted=by_stage(weighted))
    counts = [
        {part.name: len(set(part.blocks)) for part in compiled(own).parts}
        for own in (shared, plain)
    ]
    assert [(own["awkward"], own["weighted"]) for own in counts] == [(1, 2), (STAGES, STAGES)]
    assert difference(compiled(shared).identity, compiled(plain).identity) is None
    assert shared.solve().objective == approx(plain.solve().objective, rel=2e-6)


def test_a_long_horizon_is_composed_a_few_times():
    hours = np.arange(2000)
    long = fx.Model(
        {"gas": plant(up_cost=1 + hours)},
        balance=balance(demand=hours, wind=fx.Random("wind", scale=hours % 2)),
        uncertainty=fx.Independent(wind=hours[:, None] + [0, 1]),
        stages=len(hours),
    )
    assert len(compiled(long).problem.alike) == 2  # with wind, and without


def test_a_weight_that_changes_sign_is_still_not_convex():
    own = unit(lambda s: s.cost(s.at([1, 2, -1]) * cp.abs(s.control("x", lower=0, upper=1))))
    with pytest.raises(fx.NotConvexError):
        fx.Model({"u": own}, stages=3)
    rough = unit(lambda s: s.cost(s.at(fx.Random("r")) * cp.abs(s.control("x", lower=0, upper=1))))
    sound = fx.Model({"u": rough}, uncertainty=fx.Independent(r=[[1, 2], [0, 1]]), stages=2)
    with pytest.raises(fx.NotConvexError):
        replace(sound, uncertainty=fx.Independent(r=[[1, 2], [-1, 1]]))


@pytest.mark.parametrize(
    "write",
    [
        lambda a, v: cp.maximum(a * v - 1, 0.2) / (1 + cp.abs(v)) + cp.exp(-a),
        lambda a, v: cp.hstack([v[::-1], a, v[[0, 2]], 2]) ** 2,
        lambda a, v: cp.reshape(cp.vstack([v, 2 * v]).T, (2, 3), order="C") + a,
        lambda a, v: cp.sum(cp.minimum(v, a)) + cp.log(1 + a**2),
        lambda a, v: cp.sum(cp.vstack([v, v + a]), axis=0) + np.tri(3) @ v + cp.norm(v),
        lambda a, v: cp.broadcast_to(v, (2, 3)) + np.array([[1.0], [2.0]]) * a,
    ],
)
def test_data_in_many_stages_is_that_in_each(write):
    rng, inputs = np.random.default_rng(0), (Input(), Input(3))
    for given, quantity in zip(inputs, (None, 1), strict=True):
        given.quantity, (given.offset, given.scale) = (
            quantity,
            rng.normal(size=(2, 3, *given.shape)),
        )
    node, stages, outcomes = write(*inputs), np.array([2, 0, 1]), rng.normal(size=(3, 2))
    each = [data_value(node, *case) for case in zip(stages, outcomes, strict=True)]
    assert data_values(node, stages, outcomes) == approx(np.array(each).T, rel=1e-14)


def test_a_chain_loses_the_states_that_pruning_each_layer_would():
    matrix = np.array([[0.5, 0.5, 0, 0], [0, 0.25, 0.75, 0], [1, 0, 0, 0], [0, 0, 0, 1]])
    values, states = np.arange(24.0).reshape(6, 4), np.arange(4)
    found = graph_of(fx.Markov(r=values, initial=[0, 0, 1, 0], transition=matrix), 6)
    steps = [np.eye(4)[[2]], *[matrix] * 5]
    whole = [
        Layer(own[:, None], sp.csr_array(step), states, states)
        for own, step in zip(values, steps, strict=True)
    ]
    for layer, pruned in zip(found.layers, Graph.pruned(["r"], whole).layers, strict=True):
        assert layer.transition.toarray().tolist() == pruned.transition.toarray().tolist()
        for name in ("values", "context", "label"):
            assert getattr(layer, name).tolist() == getattr(pruned, name).tolist()
