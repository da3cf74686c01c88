"""Handing a formulation to a solver that CVXPY knows, with the settings worth trying."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from flexcvx import checks
from flexcvx.errors import InputError
from flexcvx.exact.formulation import Answer, Formulation


class Attempt(NamedTuple):
    options: dict[str, Any]
    room: float = 0.0  # a fixed state on the edge of the feasible set leaves no interior
    leaf_weight: float | None = None  # scales the objective, so that a typical leaf weighs this


def _clarabel(tolerance: float, step: float, **options: Any) -> dict[str, Any]:
    return {
        **{f"tol_{name}": tolerance for name in ("gap_abs", "gap_rel", "feas")},
        # At its defaults, Clarabel takes the way to a far but finite optimum for an endless ray.
        **{f"tol_infeas_{name}": 1e-14 for name in ("abs", "rel")},
        "max_step_fraction": step,
        "max_iter": 120,
        "max_threads": 1,
        "direct_solve_method": "qdldl",
        "accept_unknown": True,  # a stalled solve is often good enough, and each is verified
        **options,
    }


# Exponential and power cones often recover from short steps, if they are left to.
_PATIENT = {"min_switch_step_length": 1e-3, "min_terminate_step_length": 1e-6}
# Unscaled, deep nodes have duals so small that Clarabel's regularisation blurs them.
_ATTEMPTS = {
    "CLARABEL": (
        Attempt(_clarabel(1e-10, 0.9), leaf_weight=1),
        Attempt(_clarabel(1e-12, 0.8, static_regularization_constant=1e-10, **_PATIENT), 0, 30),
        Attempt(_clarabel(1e-12, 0.8, **_PATIENT), room=1e-9, leaf_weight=0.1),
    ),
    "SCS": (Attempt({"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 50_000}),),
    "OSQP": (Attempt({"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 50_000}),),
}
# A unit far smaller than its neighbours is dispatched rightly only in the objective's last digits.
_EXACTING = (
    Attempt(_clarabel(1e-16, 0.9, static_regularization_constant=1e-12), leaf_weight=1e3),
    Attempt(_clarabel(1e-13, 0.8, **_PATIENT), leaf_weight=30),
)


class Unsolved(Exception):
    """There is no verified optimum: the model may have none, or the solver fell short."""


def solver_name(solver: str | None) -> str:
    """CVXPY's name for an installed solver."""
    if solver is None:
        return "CLARABEL"
    installed = cp.installed_solvers()
    if not isinstance(solver, str) or solver.upper() not in installed:
        raise checks.unknown("solver", "installed solver", solver, installed)
    return solver.upper()


def attempts(solver: str, *, exacting: bool) -> tuple[Attempt, ...]:
    first = _EXACTING if exacting and solver == "CLARABEL" else ()
    return first + _ATTEMPTS.get(solver, (Attempt({}), Attempt({}, room=1e-9)))


def with_integers_fixed(*, is_linear: bool) -> list[tuple[str, Attempt]]:
    """Solvers and their settings. A simplex method leaves what is off at exactly 0."""
    conic = [("CLARABEL", attempt) for attempt in _ATTEMPTS["CLARABEL"]]
    tight = {f"{side}_feasibility_tolerance": 1e-9 for side in ("primal", "dual")}
    return [("HIGHS", Attempt(tight))] * is_linear + conic


def run(formulation: Formulation, solver: str, attempt: Attempt) -> Answer | None:
    """Minimise the value of every root. The answer is not yet verified; None if there is none."""
    forest, gain = formulation.forest, 1.0
    if attempt.leaf_weight:
        gain = attempt.leaf_weight * len(forest[-1]) / sum(len(tier.states) for tier in forest)
    objective = cp.Minimize(gain * formulation.sum_of_roots())
    problem, options = cp.Problem(objective, formulation.constraints), dict(attempt.options)
    with np.errstate(all="ignore"):
        try:
            data, chain, inverse = problem.get_problem_data(solver, solver_opts=options)
        except cp.SolverError:
            raise InputError(
                f"solver: {solver} lacks the cones that this model and risk measure need; leave "
                "solver out to use Clarabel, or name another conic solver"
            ) from None
        try:
            raw = chain.solve_via_data(problem, data, solver_opts=options)
            solution = chain.invert(raw, inverse)  # `unpack_results` would warn of what is verified
        except cp.SolverError:
            return None
    # The whole tree's start is exact, but a subtree's may lie a hair outside its feasible set.
    if solution.status in (cp.INFEASIBLE, cp.UNBOUNDED) and forest[0].stage == 0:
        raise Unsolved(f"{solver} found the problem {solution.status}")
    if solution.status not in cp.settings.SOLUTION_PRESENT:
        return None
    problem.unpack(solution)
    answer = formulation.answer()
    if not all(np.isfinite(part).all() for field in answer for part in field):
        return None
    return answer._replace(duals=[duals / gain for duals in answer.duals])
