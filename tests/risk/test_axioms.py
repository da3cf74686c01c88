"""A user's measure is refused unless it is what the solvers assume."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import flexcvx as fx
from flexcvx.risk import checked_conic, checked_worst_case, per_stage

COSTS, NOMINAL = np.array([[5.0, 4, 6, 2]]), np.array([[0.1, 0.2, 0.3, 0.4]])
NODE = NOMINAL, COSTS[..., None]


class Tilted(fx.Expectation):
    def __init__(self, tilt):
        self.tilt = tilt

    def weights(self, costs, nominal, outcomes):
        tilted = nominal * self.tilt(costs)
        return tilted / tilted.sum(axis=1, keepdims=True)


def entropic(gamma):
    return Tilted(lambda z: np.exp(gamma * (z - z.max(axis=1, keepdims=True))))


def dearest(costs):
    return np.isclose(costs, costs.max(axis=1, keepdims=True))


@pytest.mark.parametrize(
    ("measure", "cause"),
    [
        (entropic(1e-3), "positively homogeneous"),
        (entropic(1e-10), "positively homogeneous"),
        (entropic(1e4), "positively homogeneous"),
        (0.9 * fx.Worst() + 0.1 * entropic(1), "positively homogeneous"),
        (Tilted(lambda z: 1 + (z > 5e6)), "positively homogeneous"),
        (Tilted(lambda z: 1 + np.abs(z) / np.abs(z).max()), "translation invariant"),
        (Tilted(lambda z: dearest(-z)), "convex"),
    ],
)
def test_an_incoherent_measure_is_refused(measure, cause):
    with pytest.raises(fx.InputError, match=f"risk: Tilted is not {cause}"):
        checked_worst_case(measure, COSTS, *NODE)


def test_a_coherent_one_is_tried_once_in_a_solve_and_again_in_the_next():
    calls = []
    measure = Tilted(lambda z: calls.append(1) or dearest(z))
    assert checked_worst_case(measure, COSTS, *NODE)[0].tolist() == [[0, 0, 1, 0]]
    calls.clear()
    checked_worst_case(measure, COSTS, *NODE)
    assert len(calls) == 1
    measure.tilt = entropic(1).tilt
    with pytest.raises(fx.InputError, match="homogeneous"):
        checked_worst_case(per_stage(measure, 1)[0], COSTS, *NODE)


def test_a_conic_form_must_agree_with_the_weights():
    for measure in (Tilted(dearest), 0.5 * Tilted(dearest) + 0.5 * fx.Worst()):
        with pytest.raises(fx.InputError, match=r"Tilted\.conic gives .* where Tilted\.weights"):
            checked_conic(measure, cp.Constant(COSTS), *NODE)


@pytest.mark.parametrize(("kind", "size"), [(fx.CVaR, 0.5), (fx.KL, 0.2)])
def test_a_faithful_subclass_passes(kind, size):
    value, needed = checked_conic(type("Own", (kind,), {})(size), cp.Constant(COSTS), *NODE)
    found = cp.Problem(cp.Minimize(value[0]), needed).solve(cp.CLARABEL)
    assert found == approx(kind(size).value(COSTS[0], NOMINAL[0]))
