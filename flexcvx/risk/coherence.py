"""Trying a user's measure for what the solvers assume of it.

They rescale costs and shift them, and a cut is valid only if the weights are a worst case over a
fixed set. The trials use a real node's probabilities and outcomes, which a measure may rely on.
"""

from collections.abc import Callable
from contextlib import suppress

import cvxpy as cp
import numpy as np

from flexcvx.checks import Floats
from flexcvx.errors import InputError
from flexcvx.risk.forms import Conic

Weights = Callable[[Floats, Floats, Floats], Floats]

_SIZES = [(10.0**power, 0.0) for power in range(-6, 13)]  # (factor, shift)
_SHIFTS = [(size, shift * size) for size in (1, 1e3, 1e6) for shift in (-100, -0.5, 3, 100)]
_CONIC = [(1.0, 0.0), (1e-2, 0.0), (1e2, -3e2), (1e4, 0.0)]  # about what scaled costs come to
_TOLERANCE = 1e-5  # of the costs' spread
_SLACK = 1e-7  # in units of cost, for a measure that has a tolerance of its own
_REMEDY = (
    "flexcvx needs the largest mean cost over a set of distributions that does not depend on the "
    "costs; use such a measure (KL is the nearest to an entropic one), or put the aversion into "
    "a convex cost"
)


def _trial(nominal: Floats, outcomes: Floats, rows: int) -> tuple[Floats, Floats, Floats]:
    """Costs from 0 to 1 in several orders, at the first node."""
    random, steps = np.random.default_rng(0), np.linspace(0, 1, nominal.shape[1])
    costs = [steps, 1 - steps]
    costs += [random.permutation(steps ** random.uniform(0.3, 3)) for _ in range(rows - 2)]
    return np.array(costs), np.repeat(nominal[:1], rows, 0), np.repeat(outcomes[:1], rows, 0)


def check_weights(name: str, weights: Weights, nominal: Floats, outcomes: Floats) -> None:
    costs, *node = _trial(nominal, outcomes, 6)
    means = weights(costs, *node) @ costs.T  # of each row's costs under each row's weights
    for factor, shift in (*_SIZES, *_SHIFTS):
        found = means.diagonal()
        with suppress(Exception), np.errstate(all="ignore"):  # failing is no wrong number
            found = np.vecdot(weights(factor * costs + shift, *node), costs)
        if np.any(np.abs(found - means.diagonal()) > _TOLERANCE + _SLACK / factor):
            cause = (
                f"translation invariant: its weights change when {shift:g} is added to all costs"
                if shift
                else f"positively homogeneous: its weights change when all costs are multiplied "
                f"by {factor:g}"
            )
            raise InputError(f"risk: {name} is not {cause}. {_REMEDY}")
    if np.any(means > means.diagonal() + _TOLERANCE):
        raise InputError(
            f"risk: {name} is not convex: the weights that it gives for some costs are not the "
            f"worst among those that it gives for others. {_REMEDY}"
        )


def check_conic(
    name: str, weights: Weights, conic: Callable[..., Conic], nominal: Floats, outcomes: Floats
) -> None:
    # A count of rows unlike that of the columns shows a sum along the wrong axis.
    costs, *node = _trial(nominal, outcomes, 4 if nominal.shape[1] == 3 else 3)
    expected = np.vecdot(weights(costs, *node), costs)
    given, variable = cp.Parameter(costs.shape), cp.Variable(costs.shape)
    value, constraints = conic(variable, *node)
    if getattr(value, "shape", None) != expected.shape or not value.is_affine():
        raise InputError(f"risk: {name}.conic must return an affine expression of shape (N,)")
    result = cp.Variable(len(costs))
    constraints = [*constraints, variable == given, result == value]
    problem = cp.Problem(cp.Minimize(cp.sum(result)), constraints)
    if not problem.is_dcp():
        raise InputError(f"risk: {name}.conic is not convex; write it by CVXPY's DCP rules")
    for factor, shift in _CONIC:
        given.value = factor * costs + shift
        # Step by step, since `solve` would warn the user of an inaccurate trial.
        data, chain, inverse = problem.get_problem_data(
            cp.CLARABEL, canon_backend="SCIPY", solver_opts={}
        )
        solution = chain.invert(chain.solve_via_data(problem, data), inverse)
        if solution.status == cp.OPTIMAL:
            found = solution.primal_vars[result.id]
        elif solution.status in (cp.INFEASIBLE, cp.UNBOUNDED) and factor == 1:
            found = np.full(len(costs), solution.opt_val)
        else:
            continue
        wanted = factor * expected + shift
        row = np.argmax(np.abs(found - wanted))
        if abs(found[row] - wanted[row]) > 10 * _TOLERANCE * factor:
            raise InputError(
                f"risk: {name}.conic gives {found[row]:.6g} where {name}.weights gives "
                f"{wanted[row]:.6g}, for the costs {given.value[row].round(6).tolist()!s:.80}; "
                "define both for the same measure, or use SDDP, which needs only the weights"
            )
