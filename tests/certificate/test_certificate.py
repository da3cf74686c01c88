"""The certificate refuses wrong decisions, whichever solver they come from."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from portfolios import balance, plant, unit, windy

import flexcvx as fx
from flexcvx.certificate import objection
from flexcvx.certificate.declared import evaluator, sides
from flexcvx.engines import StageSolver
from flexcvx.model import compiled, solving
from flexcvx.scaling import first_scaling, scaled

X, M = cp.Variable(3), cp.Variable((2, 3))
A = np.arange(6.0).reshape(2, 3) - 2
EXPRESSIONS = [
    A @ X + 1,
    sp.csr_array(A) @ X,
    M @ X / 3,
    cp.multiply(A, M) - X,
    cp.sum(M, axis=0) - X[1],
    cp.hstack([X[::-1], cp.sum(M), cp.vec(M.T, order="F")]),
    cp.vstack([M[[1], :], X]),
    cp.maximum(cp.square(X), 0.5) + cp.huber(X, 0.7) + cp.inv_pos(X) - cp.entr(X),
    cp.norm1(X - 1) + cp.norm_inf(M) + cp.max(X) - cp.min(M) + cp.sum_squares(M),
    cp.norm(M, 2, axis=1) + cp.log_sum_exp(X) + cp.quad_form(X, A.T @ A),
    cp.cumsum(X) + cp.kl_div(X, 2),
]


@pytest.fixture
def leaves():
    rng = np.random.default_rng(0)
    values = {v.id: rng.uniform(0.1, 2, (4, v.size)) for v in (X, M)}
    return lambda leaf: values[leaf.id]


def at_row(leaves, row):
    for variable in (X, M):
        variable.value = leaves(variable)[row].reshape(variable.shape)


@pytest.mark.parametrize("expression", EXPRESSIONS, ids=range(len(EXPRESSIONS)))
def test_many_decisions_are_evaluated_as_cvxpy_does_one(expression, leaves):
    found = evaluator(expression)(leaves)
    for row in range(4):
        at_row(leaves, row)
        np.testing.assert_allclose(found[row], np.ravel(expression.value), rtol=1e-12)


@pytest.mark.parametrize(
    ("constraint", "holds"),
    [
        (M <= X, lambda m, x: m <= x),
        (cp.SOC(X, M, axis=0), lambda m, x: np.linalg.norm(m, axis=0) <= x),
        (cp.ExpCone(M[0] - 1, M[1], X), lambda m, x: m[1] * np.exp((m[0] - 1) / m[1]) <= x),
        (cp.PowCone3D(M[0], M[1], X, 0.3), lambda m, x: m[0] ** 0.3 * m[1] ** 0.7 >= x),
    ],
)
def test_each_kind_of_constraint_has_the_right_sides(constraint, holds, leaves):
    left, right = sides(constraint, leaves)
    for row in range(4):
        at_row(leaves, row)
        np.testing.assert_array_equal((left <= right)[row], np.ravel(holds(M.value, X.value)))


def tamper(monkeypatch, model, name, factor):
    """Make every stage's solver return a wrong value for one variable."""
    solve, readouts = StageSolver.solve, compiled(model).problem.readouts

    def wrong(self, *arguments):
        found = solve(self, *arguments)
        found.columns[:, readouts[0].variables[name] if name else -1] *= factor
        return found

    monkeypatch.setattr(StageSolver, "solve", wrong)


def site():
    def build(stage):
        small = stage.control("small", lower=0)
        stage.require(small + stage.control("rest", lower=0, upper=1e-7) == 1e-6, name="share")

    units = {"gas": plant(up_limit=1e9), "tiny": unit(build)}
    return fx.Model(units, balance=balance(demand=1e6), stages=2)


@pytest.mark.parametrize(
    ("name", "reason"), [("gas.up", "the balance is missed"), ("tiny.small", "tiny: share is miss")]
)
def test_decisions_that_break_a_constraint_are_refused(monkeypatch, name, reason):
    model = site()
    policy = model.train()
    tamper(monkeypatch, model, name, 1.001)
    for solve in (lambda: model.train(upper_bound="none"), lambda: policy.train(iterations=1)):
        with pytest.raises(fx.SolveError, match=f"no answer could be certified: .*{reason}"):
            solve()
    for use in (lambda: policy.simulate(2), lambda: policy.decide(0), policy.evaluate):
        with pytest.warns(fx.FlexcvxWarning, match=f"certificate: .*{reason}"):
            use()


@pytest.mark.parametrize(("value", "holds"), [(1 + 1e-7, True), (1.001, False), (-0.001, False)])
def test_a_bound_is_checked(value, holds):
    model = fx.Model({"u": unit(lambda stage: stage.control("x", lower=0, upper=1))}, stages=1)
    found = objection(compiled(model).problem, 0, np.array([[value]]), np.zeros((1, 0)))
    assert (found is None) == holds


def test_an_exact_answer_is_checked_too(monkeypatch):
    model = site()
    tamper(monkeypatch, model, "tiny.small", 1.001)
    with pytest.raises(fx.SolveError, match="share is missed"):
        model.solve(solver="decomposition")


def test_the_cost_is_recomputed_from_the_decisions(monkeypatch):
    def build(stage):
        stage.cost(cp.abs(stage.control("x", lower=2)))

    model = fx.Model({"u": unit(build)}, stages=1)
    tamper(monkeypatch, model, None, 0.5)  # the variable that CVXPY added for the absolute value
    with pytest.raises(fx.SolveError, match="cost is 1 off that of its decisions"):
        model.solve(solver="decomposition")


def test_bad_scaling_does_not_pass_its_own_test():
    model = windy({"gas": plant(up_limit=1e12)}, wind=[0, 1], stages=2)
    problem = compiled(model).problem
    good = first_scaling(problem).scales
    bad = scaled(problem, good._replace(keys=good.keys + 40, cost=good.cost + 40))
    risks = [fx.Expectation()] * 2
    solution = solving.solve_exactly(bad, risks, None)
    assert solution.decisions[0].value.mean() == pytest.approx(3)


def test_a_policy_that_fails_when_time_is_up_claims_no_bounds(monkeypatch):
    model = windy({"gas": plant()}, stages=12)

    def spoil(progress):
        monkeypatch.undo()
        tamper(monkeypatch, model, "gas.up", 1.01)

    with pytest.warns(fx.FlexcvxWarning, match="failed the certificate"):
        policy = model.train(time_limit=1e-6, upper_bound="none", progress=spoil)
    assert (policy.status, policy.lower_bound, policy.upper_bound) == ("uncertified", -np.inf, None)
