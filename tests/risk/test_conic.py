"""The conic face, against the probabilities and against a direct maximisation over p."""

import cvxpy as cp
import numpy as np
import pytest

from flexcvx.risk import KL, L1, L2, Chi2, CVaR, ECVaR, Expectation, ReverseKL, Wasserstein, Worst
from flexcvx.risk.kl import SECOND_ORDER_ERROR

BALLS = [L2, Chi2, KL, ReverseKL, L1, Wasserstein]
TAILS = [Expectation(), Worst(), CVaR(1), CVaR(0.3), CVaR(1e-9), ECVaR(0.4, 0.6), ECVaR(0.4, 0)]
OTHERS = [Wasserstein(0.4, lambda a, b: np.abs(a - b).max() ** 2), 0.3 * L2(0.2) + 0.7 * KL(0.1)]
RADII = [0, 1e-10, 1e-6, 1e-3, 0.2, 0.9, 4, 1e6]


def nodes(seed, rows, columns):
    rng = np.random.default_rng(seed)
    costs = np.round(rng.normal(size=(rows, columns)), 1)
    nominal = rng.uniform(0.1, 1, (rows, columns))
    outcomes = np.round(rng.normal(size=(rows, columns, 2)))
    return costs, nominal / nominal.sum(axis=1, keepdims=True), outcomes


def solved(objective, constraints, **settings):
    problem = cp.Problem(objective, constraints)
    problem.solve(cp.CLARABEL, **settings)
    assert problem.status == cp.OPTIMAL
    return problem.value


def conic_values(measure, costs, nominal, outcomes, **settings):
    variable = cp.Variable(costs.shape)
    value, constraints = measure.conic(variable, nominal, outcomes)
    assert value.is_affine()
    assert value.shape == (len(costs),)
    solved(cp.Minimize(cp.sum(value)), [*constraints, variable == costs], **settings)
    return value.value


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "measure", [*TAILS, *OTHERS, *(ball(radius) for ball in BALLS for radius in RADII)], ids=str
)
def test_the_two_faces_agree(measure):
    for seed, shape in enumerate([(1, 1), (1, 2), (3, 3), (5, 8)]):
        costs, nominal, outcomes = nodes(seed, *shape)
        if seed == 3:
            costs[0], nominal[1] = 0, [1e-9, *np.full(7, (1 - 1e-9) / 7)]
        expected = np.vecdot(measure.weights(costs, nominal, outcomes), costs)
        found = conic_values(measure, costs, nominal, outcomes)
        np.testing.assert_allclose(found, expected, rtol=0, atol=5e-6)


def ambiguity_set(measure, p, q, points):
    match measure:
        case CVaR(tail):
            return [p <= q / tail]
        case ECVaR(tail, weight):
            return [p >= (1 - weight) * q, p <= (1 - weight + weight / tail) * q]
        case L1(radius):
            return [cp.norm1(p - q) <= radius]
        case L2(radius):
            return [cp.norm2(p - q) <= radius]
        case Chi2(radius):
            return [cp.square(p - q) @ (1 / q) <= radius]
        case KL(radius):
            return [cp.sum(cp.rel_entr(p, q)) <= radius]
        case ReverseKL(radius):
            return [cp.sum(cp.rel_entr(q, p)) <= radius]
    plan = cp.Variable((len(q), len(q)), nonneg=True)
    moved = cp.sum(cp.multiply(np.linalg.norm(points[:, None] - points, axis=2), plan))
    return [cp.sum(plan, axis=1) == q, cp.sum(plan, axis=0) == p, moved <= measure.radius]


@pytest.mark.parametrize(
    "measure",
    [CVaR(0.3), ECVaR(0.4, 0.6), *(ball(radius) for ball in BALLS for radius in (0.05, 0.4, 1.2))],
    ids=str,
)
def test_probabilities_solve_the_maximisation_that_defines_the_measure(measure):
    arrays = nodes(7, 3, 9)
    for found, z, q, points in zip(measure.weights(*arrays), *arrays, strict=True):
        p = cp.Variable(len(q), nonneg=True)
        constraints = [cp.sum(p) == 1, *ambiguity_set(measure, p, q, points)]
        assert found @ z == pytest.approx(solved(cp.Maximize(z @ p), constraints), abs=1e-6)
        assert solved(cp.Minimize(cp.norm1(p - found)), constraints) < 1e-6


@pytest.mark.parametrize("ball", [KL, ReverseKL])
@pytest.mark.parametrize(("rare", "radius"), [(0.5, 7.9e-5), (0.01, 2.1e-5), (1e-5, 2.1e-6)])
def test_the_second_order_form_keeps_its_promise_up_to_the_largest_radius(ball, rare, radius):
    costs, nominal = np.eye(2), np.array([[rare, 1 - rare]] * 2)
    outcomes, measure = np.zeros((2, 2, 1)), ball(radius)
    _, constraints = measure.conic(cp.Variable((2, 2)), nominal, outcomes)
    assert [type(constraint) for constraint in constraints] == [cp.SOC]
    expected = np.vecdot(measure.weights(costs, nominal, outcomes), costs)
    found = conic_values(measure, costs, nominal, outcomes, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    np.testing.assert_allclose(found, expected, rtol=0, atol=SECOND_ORDER_ERROR)


@pytest.mark.parametrize(
    ("measure", "cone"),
    [(L2(0.2), cp.SOC), (Chi2(0.2), cp.SOC), (KL(0.2), cp.ExpCone), (ReverseKL(0.2), cp.ExpCone)]
    + [(linear, None) for linear in (Worst(), CVaR(0.5), L1(0.2), Wasserstein(0.2), KL(1e6))],
    ids=str,
)
def test_a_few_constraints_of_the_documented_cone_serve_any_number_of_nodes(measure, cone):
    costs, nominal, outcomes = nodes(0, 2000, 4)
    _, constraints = measure.conic(cp.Variable(costs.shape), nominal, outcomes)
    assert len(constraints) <= 3
    assert {type(each) for each in constraints} & {cp.SOC, cp.ExpCone} == {cone} - {None}
