"""Code that branches on a value is compiled as written, or refused."""

import cProfile
import sys
import threading
import warnings
from contextlib import suppress

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from portfolios import unit
from pytest import approx

import flexcvx as fx
from flexcvx.compiler.expressions import data_value
from flexcvx.model import compiled

PROFILE = [1.0, 0.0, 7.0, 3.0]


def caught(value):
    with suppress(Exception):
        return 2.0 if value > 5 else 1.0
    return 1.0


BRANCHES = [
    lambda v: 2.0 if 1 - v else 5.0,
    lambda v: (v - 7) and 4.0,
    lambda v: float(not 3 - v),
    lambda v: max(v, 2),
    lambda v: 2.0 if v == 7 else 1.0,
    lambda v: np.where(v - 3, 1.0, 9.0),
    lambda v: 1.0 + np.any([2 * v]),
    lambda v: 2.0 if isinstance(v, float) and v > 5 else 1.0,
    lambda v: 2.0 if pd.api.types.is_float(v) and v > 5 else 1.0,
    lambda v: {7.0: 2.0}.get(v, 1.0),
    caught,
]


def floors(choose):
    """The lower bound that each stage was compiled with."""
    own = unit(lambda stage: stage.cost(stage.control("x", lower=choose(stage.at(PROFILE)))))
    blocks = compiled(fx.Model({"u": own}, stages=4)).parts[0].blocks
    bounds = (cp.Constant(0) + block.declaration.variables["x"].lower for block in blocks)
    return [data_value(bound, stage, np.zeros(0))[0] for stage, bound in enumerate(bounds)]


@pytest.mark.parametrize("choose", BRANCHES)
def test_a_branch_on_a_profile_means_what_python_says(choose):
    assert floors(choose) == [choose(value) for value in PROFILE]


def test_a_cvxpy_function_of_a_profile_has_its_truth_value():
    assert floors(lambda v: 2.0 if cp.pos(v - 2) else 1.0) == [1, 1, 2, 2]


@pytest.mark.parametrize(
    "test",
    [
        lambda x, r: 1 if cp.pos(r) else 0,
        lambda x, r: np.where(1 - r, 1, 2),
        lambda x, r: (r + 1).value or 0,
        lambda x, r: caught(r),
        lambda x, r: 1 if x - 1 else 0,
    ],
)
def test_a_test_of_a_random_value_or_a_decision_is_refused(test):
    own = unit(lambda stage: stage.cost(test(stage.control("x"), stage.at(fx.Random("r")))))
    with pytest.raises(fx.InputError, match=r"units\.u: .* tests or reads the value of `.*[rx]"):
        fx.Model({"u": own}, uncertainty=fx.Independent(r=[0, 1]), stages=1)


def test_subclasses_and_functions_given_to_built_in_units_are_watched():
    class Derived(fx.Conventional):
        def build(self, stage):
            stage.cost(stage.control("x", lower=2 if 1 - stage.at([0, 1]) else 0))

    own = Derived(up_cost=0, down_cost=0, up_limit=0, down_limit=0)
    assert fx.Model({"u": own}, stages=2).solve().objective == approx(2)
    house = fx.ThermostaticLoad(
        initial_temperature=0, ideal=1, ambient=0, leak=0, discomfort=lambda d: d and cp.square(d)
    )
    with pytest.raises(fx.InputError, match="depends on a decision"):
        fx.Model({"u": house}, stages=1)
    tank = unit(lambda stage: stage.state("tank", initial=0))
    with pytest.raises(fx.InputError, match=r"terminal: .* depends on a decision"):
        fx.Model({"u": tank}, stages=1, terminal=lambda end: 5 if end["u.tank"] else 0)


def test_a_negative_cube_does_not_pass_for_a_convex_weight():
    own = unit(lambda s: s.cost(s.at([2, -1]) ** 3 * cp.square(s.control("x", lower=0, upper=1))))
    with pytest.raises(fx.NotConvexError):
        fx.Model({"u": own}, stages=2)


def test_plain_code_is_built_twice_however_many_stages_differ():
    calls = []

    def build(stage):
        calls.append(stage.hours)
        if stage.hours:
            stage.cost(stage.at(np.arange(12)) * stage.control("x", lower=1))

    fx.Model({"u": unit(build)}, stages=12)
    assert len(calls) == 2


def test_other_threads_and_later_code_see_nothing():
    seen, made, filters = [], [], list(warnings.filters)

    def elsewhere():
        seen.append((bool(1 - cp.Variable()), warnings.filters == filters))

    def build(stage):
        made.append(1 - stage.control("x", upper=1))
        stage.cost(made[0])
        thread = threading.Thread(target=elsewhere)
        thread.start()
        thread.join()

    with cProfile.Profile():
        before = sys.getprofile()
        fx.Model({"u": unit(build)}, stages=1)
        assert sys.getprofile() is before
    assert seen == [(True, True)]
    assert type(made[0]) is type(1 - cp.Variable())
