"""Worst-case probabilities, against published values and slow references in 60 digits."""

from decimal import Decimal, localcontext
from itertools import permutations

import numpy as np
import pytest

from flexcvx.risk import KL, L1, L2, Chi2, CVaR, ECVaR, Expectation, ReverseKL, Wasserstein, Worst

COSTS, NOMINAL = [5, 4, 6, 2], [0.1, 0.2, 0.3, 0.4]
BALLS = [L2, Chi2, KL, ReverseKL, L1, Wasserstein]
RADII = [1e-20, 1e-10, 1e-5, 0.02, 0.3, 1.1, 8, 1e6]
MEASURES = [Expectation(), Worst(), CVaR(0.3), ECVaR(0.2, 0.6), *(ball(0.2) for ball in BALLS)]


def awkward_nodes(rng, rows, columns):
    """Ties, near ties, equal costs, very rare outcomes and duplicate outcomes."""
    shape = rows, columns
    styles = [
        rng.normal(size=shape),
        rng.integers(3, size=shape),
        rng.integers(2, size=shape) + rng.normal(size=shape) * 10.0 ** rng.uniform(-16, -3, shape),
        -(10.0 ** rng.uniform(-12, 0, shape)),
        rng.exponential(size=shape) ** 4,
        np.zeros(shape),
    ]
    costs = np.choose(np.arange(rows)[:, None] % len(styles), styles)
    nominal = rng.uniform(0.05, 1, shape)
    rare = rng.random(shape) < rng.choice([0, 0.3, 0.9], (rows, 1))
    nominal[rare] *= 10.0 ** rng.uniform(-9, -3, rare.sum())
    outcomes = rng.integers(4, size=(*shape, 2)).astype(float)
    return costs, nominal / nominal.sum(axis=1, keepdims=True), outcomes


def exactly(values):
    return np.array([Decimal(float(value)) for value in values])


def size(ball, p, q):
    """How far p is from q, by the definition of the ball."""
    if ball is L1:
        return abs(p - q).sum()
    if ball is L2:
        return ((p - q) ** 2).sum().sqrt()
    if ball is Chi2:
        return ((p - q) ** 2 / q).sum()
    first, second = (p, q) if ball is KL else (q, p)
    return sum(a * (a / b).ln() - a + b if a else b for a, b in zip(first, second, strict=True))


def penalised(ball, gaps, q, t):
    """The distribution of least t mean gap + distance, from the optimality conditions."""
    if ball in (KL, ReverseKL):
        p = q * np.array([(-t * g).exp() if ball is KL else 1 / (1 + t * g) for g in gaps])
        return p / p.sum()
    metric = q if ball is Chi2 else exactly(np.ones(len(q)))
    start = q / metric - t * gaps
    order = np.argsort(-start)
    level = max(((start * metric)[order].cumsum() - 1) / metric[order].cumsum())
    return metric * np.maximum(start - level, Decimal(0))


def reference(ball, radius, z, q, points):
    gaps = z.max() - z
    if ball in (L1, Wasserstein):
        # The dual is piecewise linear in the price of distance: try every kink.
        distances = np.linalg.norm(points[:, None] - points, axis=2)
        distances = np.array([exactly(row) for row in distances])
        if ball is L1:
            distances = np.array([exactly(row) for row in 2 - 2 * np.eye(len(z))])
        kinks = {
            (z[j] - z[k]) / (row[j] - row[k])
            for row in distances
            for j, k in permutations(range(len(z)), 2)
            if row[j] > row[k] and z[j] > z[k]
        }
        return min(
            price * radius + q @ (z - price * distances).max(axis=1) for price in {0, *kinks}
        )
    low, high = Decimal("1e-25"), Decimal("1e30" if ball is ReverseKL else "1e15")
    gaps = gaps / (gaps.max() or 1)
    for _ in range(52):
        t = (low * high).sqrt()
        inside = size(ball, penalised(ball, gaps, q, t), q) <= radius
        low, high = (t, high) if inside else (low, t)
    return penalised(ball, gaps, q, low) @ z


def check_against_reference(ball, radius, costs, nominal, outcomes):
    found = ball(radius).weights(costs, nominal, outcomes)
    assert found.min() >= 0
    np.testing.assert_allclose(found.sum(axis=1), 1, rtol=0, atol=1e-14)
    with localcontext(prec=60, Emin=-(10**17)):
        for row, points in enumerate(outcomes):
            z, q, p = exactly(costs[row]), exactly(nominal[row]), exactly(found[row])
            q, p = q / q.sum(), p / p.sum()
            best = reference(ball, Decimal(radius), z, q, points)
            assert abs(float(p @ z - best)) <= 1e-11 * np.ptp(costs[row])
            if ball is not Wasserstein:
                rounding = 1e-15 if ball in (L1, L2) else 1e-15 * radius**0.5
                assert size(ball, p, q) <= radius * (1 + 1e-12) + 4 * rounding


@pytest.mark.parametrize(
    ("measure", "nominal", "published"),
    [
        (CVaR(0.5), NOMINAL, [0.2, 0.2, 0.6, 0]),
        (L2(0.5), NOMINAL, [0.2267731, 0.1577423, 0.5958040, 0.0196806]),
        (L2(0.5), None, [0.3333333, 0.0446582, 0.6220085, 0]),
        (Wasserstein(0.5), NOMINAL, [0.1, 0.1, 0.8, 0]),
    ],
)
def test_probabilities_published_by_sddp_jl(measure, nominal, published):
    found = measure.probabilities(COSTS, nominal, [1, 2, 3, 4])
    np.testing.assert_allclose(found, published, rtol=0, atol=5e-8)


@pytest.mark.parametrize(
    ("measure", "value"),
    [
        (Expectation(), 3.9),
        (Worst(), 6),
        (CVaR(1), 3.9),
        (CVaR(1e-12), 6),
        (ECVaR(0.5, 0.25), 0.75 * 3.9 + 0.25 * 5.4),
        (L1(0.2), 3.9 + 0.1 * (6 - 2)),
        (Chi2(0.1), 3.9 + (0.1 * 2.89) ** 0.5),
        (0.3 * Expectation() + 0.7 * Worst(), 0.3 * 3.9 + 0.7 * 6),
    ],
    ids=str,
)
def test_values_by_hand(measure, value):
    assert measure.value(COSTS, NOMINAL) == pytest.approx(value, abs=1e-12)


@pytest.mark.parametrize("radius", RADII)
@pytest.mark.parametrize("ball", BALLS)
def test_inside_the_ball_and_at_its_maximum(ball, radius):
    rng = np.random.default_rng(RADII.index(radius))
    check_against_reference(ball, radius, *awkward_nodes(rng, 6, int(rng.integers(2, 7))))


@pytest.mark.parametrize("ball", BALLS)
def test_many_awkward_nodes_give_distributions_whose_value_grows_with_the_radius(ball):
    costs, nominal, outcomes = awkward_nodes(np.random.default_rng(1), 600, 23)
    values = []
    for radius in [0, 1e-300, *RADII, 1e300]:
        found = ball(radius).weights(costs, nominal, outcomes)
        assert found.min() >= 0
        np.testing.assert_allclose(found.sum(axis=1), 1, rtol=0, atol=1e-14)
        values.append(np.vecdot(found, costs))
    slack = 1e-11 * np.ptp(costs, axis=1)
    assert np.all(np.diff(values, axis=0) >= -slack)
    assert np.all(np.abs(values[0] - np.vecdot(nominal, costs)) <= slack)
    assert np.all(np.abs(values[-1] - costs.max(axis=1)) <= slack)


@pytest.mark.parametrize("measure", MEASURES, ids=str)
def test_rows_are_independent_and_the_arguments_are_left_alone(measure):
    arrays = awkward_nodes(np.random.default_rng(2), 12, 7)
    for array in arrays:
        array.flags.writeable = False
    alone = [measure.weights(*(array[[row]] for array in arrays))[0] for row in range(12)]
    np.testing.assert_allclose(measure.weights(*arrays), alone, rtol=0, atol=1e-14)


@pytest.mark.parametrize(
    ("scale", "shift"), [(1e-6, 0), (1e9, 0), (1, 1e9), (1e-6, -1), (1e9, 1e9)]
)
@pytest.mark.parametrize("measure", MEASURES, ids=str)
def test_shifting_and_scaling_the_costs_changes_nothing(measure, scale, shift):
    points = [1, 2.5, 3, 4.2]
    moved = measure.probabilities(np.multiply(COSTS, scale) + shift, NOMINAL, points)
    np.testing.assert_allclose(moved, measure.probabilities(COSTS, NOMINAL, points), atol=1e-9)


@pytest.mark.parametrize("measure", MEASURES, ids=str)
def test_zero_equal_single_and_impossible_costs(measure):
    assert measure.value([0, 0, 0], outcomes=[1, 2, 3]) == 0
    assert measure.value([-7, -7, -7], outcomes=[1, 2, 3]) == pytest.approx(-7, abs=1e-14)
    assert measure.value([3], outcomes=[1]) == 3
    single = np.ones((2, 1))
    np.testing.assert_allclose(measure.weights(single, single, single[:, :, None]), single)
    found = measure.probabilities([*COSTS, 99], [*NOMINAL, 0], [1, 2, 3, 4, 5])
    assert list(found) == [*measure.probabilities(COSTS, NOMINAL, [1, 2, 3, 4]), 0]


def test_wasserstein_moves_freely_between_equal_outcomes_unless_the_radius_is_zero():
    assert Wasserstein(1e-9).value([1, 3], outcomes=[5, 5]) == 3
    assert Wasserstein(0).value([1, 3], outcomes=[5, 5]) == 2


def test_a_distance_gets_plain_arrays_from_origin_to_destination_and_is_remembered():
    calls = []

    def dearer_upwards(origin, destination):
        calls.append((type(origin), origin.shape))
        return np.abs(destination - origin) * (4 if destination[0] > origin[0] else 1)

    measure = Wasserstein(0.4, dearer_upwards)
    np.testing.assert_allclose(measure.probabilities([0, 1], outcomes=[0, 1]), [0.4, 0.6])
    np.testing.assert_allclose(measure.probabilities([1, 0], outcomes=[0, 1]), [0.9, 0.1])
    assert calls == [(np.ndarray, (1,))] * 2


def test_wasserstein_in_blocks_with_shared_outcomes():
    costs, nominal, outcomes = awkward_nodes(np.random.default_rng(3), 5, 300)
    shared = np.broadcast_to(outcomes[0], outcomes.shape)
    found = Wasserstein(0.1).weights(costs, nominal, shared)
    alone = [Wasserstein(0.1).value(z, q, outcomes[0]) for z, q in zip(costs, nominal, strict=True)]
    np.testing.assert_allclose(np.vecdot(found, costs), alone, atol=1e-9)
