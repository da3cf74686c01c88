"""CVXPY's rarer forms, against the same problem solved by CVXPY alone."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize
from portfolios import unit
from pytest import approx

import flexcvx as fx
from flexcvx.compiler import block
from flexcvx.model import compiled

TARGET = np.array([[1.0, -2.0], [3.0, 4.0]])


def support(x, r):
    y = cp.Variable(2)
    return cp.suppfunc(y, [cp.norm(y) <= 1])(x + r)


def partial(x, r):
    y = cp.Variable(2)
    return partial_optimize(cp.Problem(cp.Minimize(cp.norm1(y)), [y >= x + r]), opt_vars=[y])


def helper(**attributes):
    return lambda x, r: cp.sum(cp.abs(cp.Variable((2, 2), **attributes) - r * TARGET - x[0]))


FORMS = {
    "support function": support,
    "partial minimum": partial,
    "complex": lambda x, r: cp.norm1((x + 1j * r) * (1 - 2j) / (r + 1j) - 3j),
    "keepdims": lambda x, r: cp.sum(
        cp.norm1(cp.vstack([x, x - r]), axis=1, keepdims=True) + TARGET
    ),
    "kron": lambda x, r: cp.norm1(cp.kron(TARGET, cp.vstack([x - 4 * r]))),
    "fixed threshold": lambda x, r: cp.huber(x[0] + r, cp.Parameter(value=0.5, nonneg=True)),
    "approximated power": lambda x, r: cp.maximum(cp.power(x[0] + r, 1.37), 1),
    "three dimensions": lambda x, r: cp.sum(cp.abs(cp.broadcast_to(x + r, (2, 2, 2)))),
    "nonneg": helper(nonneg=True),
    "diag": helper(diag=True),
    "hermitian": helper(hermitian=True),
    "parameter bound": helper(bounds=[cp.Parameter(value=0.7), 2]),
}


def model(write):
    def build(stage):
        x = stage.control("x", lower=0, upper=3, size=2)
        stage.cost(write(x, stage.at(fx.Random("r"))))

    return fx.Model({"u": unit(build)}, uncertainty=fx.Independent(r=[1.5]), stages=1)


@pytest.mark.parametrize("name", FORMS)
def test_a_rare_form_is_compiled_rightly_and_quietly(name):
    x = cp.Variable(2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        direct = cp.Problem(cp.Minimize(FORMS[name](x, cp.Constant(1.5))), [x >= 0, x <= 3])
        direct.solve(cp.CLARABEL)
        warnings.simplefilter("error")
        own = model(FORMS[name])
    assert own.solve().objective == approx(direct.value, abs=1e-6)
    made = compiled(own).parts[0].blocks[0]
    used = {v.id for term in made.declaration.terms() for v in term.variables()}
    assert used <= made.columns.keys() | made.helpers.keys()


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda x, r: 1j * x[0], "is complex where a real value is needed"),
        (lambda x, r: cp.quad_form(x + 1j, np.eye(2)), "takes complex values"),
        (lambda x, r: cp.power(x[0], r), r"a random value \(r\) shapes a function"),
    ],
)
def test_the_rest_is_refused_with_its_cause(write, message):
    with pytest.raises(fx.InputError, match=f"units.u: .*{message}"):
        model(write)


def test_an_inline_random_value_is_quoted_by_its_quantity():
    with pytest.raises(fx.NotConvexError, match=r"Power.*x\[0\] \+ r,"):
        model(lambda x, r: cp.sqrt(x[0] + r))


def test_a_cvxpy_with_another_canonical_form_is_refused_by_version(monkeypatch):
    canonical = block.canonical

    def with_other_signs(problem):
        form = canonical(problem)
        form.A = -form.A
        return form

    monkeypatch.setattr(block, "canonical", with_other_signs)
    block.check_cvxpy.cache_clear()
    with pytest.raises(fx.FlexcvxError, match=f"CVXPY {cp.__version__} does not work"):
        model(lambda x, r: x)
