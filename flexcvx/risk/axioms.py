"""Trying a user's measure for what the solvers assume of it.

They shift costs, and rescale them unless the measure has a penalty. A cut is valid only if the
weights are a worst case. The trials use a real node's probabilities and outcomes, which a measure
may rely on.
"""

from collections.abc import Callable
from contextlib import suppress

import cvxpy as cp
import numpy as np

from flexcvx.checks import Floats
from flexcvx.errors import InputError
from flexcvx.risk.forms import Conic

WorstCase = Callable[[Floats, Floats, Floats], tuple[Floats, Floats]]  # weights and penalties

_SIZES = [(10.0**power, 0.0) for power in range(-6, 13)]  # (factor, shift)
_SHIFTS = [(size, shift * size) for size in (1, 1e3, 1e6) for shift in (-100, -0.5, 3, 100)]
_AMOUNTS = np.logspace(-8, 14, 89)  # of money, close enough to show a penalty that is a little off
_CONIC = [(1.0, 0.0), (1e-2, 0.0), (1e2, -3e2), (1e4, 0.0)]  # about what scaled costs come to
_TOLERANCE = 1e-5  # of the costs' spread
_SLACK = 1e-7  # in units of cost, for a measure that has a tolerance of its own
_REMEDY = (
    "A RiskMeasure is the largest mean cost over a set of distributions that does not depend on "
    "the costs; for a measure that depends on their size, use Entropic or subclass "
    "ConvexRiskMeasure"
)


def _trial(nominal: Floats, outcomes: Floats, rows: int) -> tuple[Floats, Floats, Floats]:
    """Costs from 0 to 1 in several orders, at the first node."""
    random, steps = np.random.default_rng(0), np.linspace(0, 1, nominal.shape[1])
    costs = [steps, 1 - steps]
    costs += [random.permutation(steps ** random.uniform(0.3, 3)) for _ in range(rows - 2)]
    return np.array(costs), np.repeat(nominal[:1], rows, 0), np.repeat(outcomes[:1], rows, 0)


def check_coherent(name: str, worst_case: WorstCase, nominal: Floats, outcomes: Floats) -> None:
    costs, *node = _trial(nominal, outcomes, 6)
    means = worst_case(costs, *node)[0] @ costs.T  # of each row's costs under each row's weights
    for factor, shift in (*_SIZES, *_SHIFTS):
        found = means.diagonal()
        with suppress(Exception), np.errstate(all="ignore"):  # failing is no wrong number
            found = np.vecdot(worst_case(factor * costs + shift, *node)[0], costs)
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


def _at_amounts(
    worst_case: WorstCase, costs: Floats, node: list[Floats]
) -> tuple[Floats, Floats, Floats]:
    """The amounts at which multiples of `costs` have a worst case, and its weights and penalty."""
    found = []
    for amount in _AMOUNTS:
        with suppress(Exception), np.errstate(all="ignore"):  # failing is no wrong number
            found.append((amount, *worst_case(amount * costs, *node)))
    amounts, weights, penalties = zip(*found or [(1.0, *worst_case(costs, *node))], strict=True)
    return np.array(amounts), np.array(weights), np.array(penalties)


def telling_size(worst_case: WorstCase, nominal: Floats, outcomes: Floats) -> float:
    """The spread of costs at which a measure's weights change most, as 1 / gamma for Entropic."""
    costs, *node = _trial(nominal, outcomes, 2)
    amounts, weights, _ = _at_amounts(worst_case, costs, node)
    changes = np.abs(np.diff(weights, axis=0)).sum(axis=(1, 2))
    return float(amounts[1 + changes.argmax()]) if np.any(changes > 100 * _TOLERANCE) else 1.0


def check_convex(name: str, worst_case: WorstCase, nominal: Floats, outcomes: Floats) -> None:
    size, (costs, *node) = telling_size(worst_case, nominal, outcomes), _trial(nominal, outcomes, 6)
    amounts, weights, penalties = _at_amounts(worst_case, costs, node)
    sure = worst_case(0 * costs, *node)[1][0]
    if max(abs(sure), -penalties.min()) > _SLACK * size:
        raise InputError(
            f"risk: {name}.penalty is {sure:.6g} where all costs are equal, and at least "
            f"{penalties.min():.6g} elsewhere; make its least value 0, so that a sure cost counts "
            "as itself"
        )

    def values(shift: float) -> Floats:
        own, penalty = worst_case(size * (costs + shift), *node)
        return np.vecdot(own, costs) - penalty / size

    for shift in (-100, -0.5, 3, 100):
        moved = np.zeros(1)
        with suppress(Exception), np.errstate(all="ignore"):
            moved = values(shift) - values(0)
        if np.any(np.abs(moved) > _TOLERANCE):
            raise InputError(
                f"risk: {name} is not translation invariant: its weights change when "
                f"{shift * size:g} is added to all costs; let them depend only on differences"
            )
    tried = (amounts[:, None, None] * costs).reshape(-1, costs.shape[1])
    bounds = weights.reshape(tried.shape) @ tried.T - penalties.reshape(-1, 1)
    excess = bounds.max(axis=0) - bounds.diagonal() - _SLACK * size
    if (excess := excess / tried.max(axis=1)).max() > _TOLERANCE:
        row = excess.argmax()
        raise InputError(
            f"risk: {name}.weights and {name}.penalty do not fit: for the costs "
            f"{_listed(tried[row])}, mean cost less penalty is {bounds[row, row]:.6g} under its "
            f"weights and {bounds[:, row].max():.6g} under others; make weights return the "
            "probabilities under which it is largest"
        )


def _listed(costs: Floats) -> str:
    return f"[{', '.join(f'{cost:.6g}' for cost in costs):.80}]"


def check_conic(
    name: str,
    worst_case: WorstCase,
    conic: Callable[..., Conic],
    nominal: Floats,
    outcomes: Floats,
    size: float | None = None,
) -> None:
    """A measure that depends on the size of the costs is tried around `size`."""
    trials, size = (_CONIC, 1.0) if size is None else ([(1.0, 0.0), (5.0, -3.0)], size)
    # A count of rows unlike that of the columns shows a sum along the wrong axis.
    costs, *node = _trial(nominal, outcomes, 4 if nominal.shape[1] == 3 else 3)
    given, variable = cp.Parameter(costs.shape), cp.Variable(costs.shape)
    value, constraints = conic(variable if size == 1 else size * variable, *node)
    if getattr(value, "shape", None) != (len(costs),) or not value.is_affine():
        raise InputError(f"risk: {name}.conic must return an affine expression of shape (N,)")
    result = cp.Variable(len(costs))
    constraints = [*constraints, variable == given, result == value / size]
    problem = cp.Problem(cp.Minimize(cp.sum(result)), constraints)
    if not problem.is_dcp():
        raise InputError(f"risk: {name}.conic is not convex; write it by CVXPY's DCP rules")
    for factor, shift in trials:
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
        money = size * (factor * costs + shift)
        weights, penalty = worst_case(money, *node)
        found, wanted = size * found, np.vecdot(weights, money) - penalty
        row = np.argmax(np.abs(found - wanted))
        if abs(found[row] - wanted[row]) > 10 * _TOLERANCE * factor * size:
            raise InputError(
                f"risk: {name}.conic gives {found[row]:.6g} where {name}.weights gives "
                f"{wanted[row]:.6g}, for the costs {_listed(money[row])}; "
                "define both for the same measure, with variables of a size that a solver can "
                "handle, or use SDDP, which needs only the weights"
            )
