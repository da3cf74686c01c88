"""Choosing a forest's integers. With those fixed it is convex, and is verified as such."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Penalties, Program
from flexcvx.compiler.transform import NO_PENALTIES, pinned, relaxed, sharpened
from flexcvx.deciding.rule import grouped
from flexcvx.engines import FINE, Status
from flexcvx.engines.milp import Milp, solve_milp
from flexcvx.errors import InputError, SolveError
from flexcvx.exact.duality import Verdict
from flexcvx.exact.forest import Forest, Tier
from flexcvx.exact.formulation import Formulation
from flexcvx.exact.solvers import Unsolved
from flexcvx.risk import RiskMeasure, is_neutral

_GAP = 1e-7
# By default these stop at a gap of 1e-4.
_OPTIONS: dict[str, dict[str, Any]] = {
    "COPT": {"RelGap": _GAP},
    "CPLEX": {"cplex_params": {"mip.tolerances.mipgap": _GAP}},
    "GUROBI": {"MIPGap": _GAP},
    "MOSEK": {"mosek_params": {"MSK_DPAR_MIO_TOL_REL_GAP": _GAP}},
    "SCIPY": {"scipy_options": {"mip_rel_gap": _GAP}},
}
_NAMED_TOLERANCE = 5e-6  # of the objective: such solvers let each constraint give way by 1e-6
_REMEDY = (
    "name one that solves mixed-integer conic programs, as in solver='SCIP' after pip install "
    "pyscipopt; or train a policy, which needs none"
)


@dataclass(frozen=True, eq=False)
class _Linear(Tier):
    """Without its penalties, which tangents stand in for."""

    @cached_property
    def program(self) -> Program:
        return replace(sharpened(self.problem.programs[self.stage]), penalties=NO_PENALTIES)


@dataclass(frozen=True, eq=False)
class _Fixed(Tier):
    """Its problem takes the integers as further features."""

    whole: Floats

    @cached_property
    def features(self) -> Floats:
        return np.hstack([self.problem.features[self.stage][self.outcome], self.whole])


class Choice(NamedTuple):
    """A forest with its integers fixed, and what the search for them has proven."""

    forest: Forest
    group: Ints  # of each root: those that were solved together
    bounds: Floats  # on the sum of each group's values
    allowance: float  # the share of those values by which a bound may be off

    def judged(self, verdicts: Sequence[Verdict], risks: Sequence[RiskMeasure]) -> list[Verdict]:
        """The verdicts, with what other integers might gain added to each node's error."""
        pairs = list(zip(self.forest, verdicts, strict=True))
        values = np.concatenate([verdict.decisions.value[tier.roots] for tier, verdict in pairs])
        gaps = np.abs(np.bincount(self.group, values) - self.bounds)
        gaps = np.maximum(gaps - self.allowance * np.bincount(self.group, 1 + np.abs(values)), 0)
        at_roots, above, judged = gaps[self.group] + 1e-9 * np.abs(values), np.zeros(0), []
        for tier, verdict in pairs:
            own, at_roots = np.split(at_roots, [len(tier.states)])
            inner = above[tier.children.parent] / tier.children.probability
            if not is_neutral(
                risks[tier.stage]
            ):  # a better child need not lower its parent's value
                inner[np.bincount(tier.children.parent)[tier.children.parent] > 1] = np.inf
            judged.append(verdict._replace(error=verdict.error + np.r_[inner, own]))
            above = np.r_[inner, own] / tier.program.discount
        return judged


def choose_integers(forest: Forest, risks: Sequence[RiskMeasure], solver: str) -> Choice:
    if solver == "HIGHS":
        formulation = Formulation(
            [_Linear(**_fields(t)) for t in forest], risks, far=np.inf, relaxed=True
        )
        unknowns, group, bounds = _by_highs(formulation)
    else:
        formulation = Formulation(forest, risks, far=np.inf)
        unknowns, bounds = _by_name(formulation, solver)
        group = np.zeros(sum(len(tier.states) for tier in forest), np.intp)
    problem = forest[0].problem
    programs = tuple(pinned(relaxed(sharpened(p)), p.integers) for p in problem.programs)
    fixed = replace(problem, programs=programs)
    vars(fixed)["features"] = problem.features
    tiers = [
        _Fixed(
            **_fields(replace(tier, problem=fixed)),
            whole=np.round(placement.read(unknowns)[:, tier.program.integers]) + 0.0,
        )
        for tier, placement in zip(forest, formulation.matrices.placements, strict=True)
    ]
    return Choice(tiers, group, bounds, _NAMED_TOLERANCE * (solver != "HIGHS"))


def _fields(tier: Tier) -> dict[str, Any]:
    return {name: getattr(tier, name) for name in Tier.__dataclass_fields__}


def _by_name(formulation: Formulation, solver: str) -> tuple[Floats, Floats]:
    problem = cp.Problem(cp.Minimize(formulation.sum_of_roots()), formulation.constraints)
    options = dict(_OPTIONS.get(solver, {}))
    try:
        data, chain, inverse = problem.get_problem_data(solver, solver_opts=options)
    except cp.SolverError:
        raise InputError(
            f"solver: {solver} lacks the integers or the cones that this model and risk measure "
            f"need; leave solver out if both are linear, or {_REMEDY}"
        ) from None
    try:
        solution = chain.invert(chain.solve_via_data(problem, data, solver_opts=options), inverse)
    except cp.SolverError as error:
        raise SolveError(f"{solver} could not finish the search for integers: {error}") from None
    if solution.status in cp.settings.INF_OR_UNB:
        raise Unsolved(f"{solver} found the problem {solution.status}")
    if solution.status != cp.OPTIMAL:
        raise SolveError(f"{solver} ended the search for integers as {solution.status}")
    problem.unpack(solution)
    return formulation.unknowns.value, np.array([problem.value])


def _by_highs(formulation: Formulation) -> tuple[Floats, Ints, Floats]:
    """Each root's subtree is searched alone, since one search would multiply their branches."""
    milp, unknowns = _as_milp(formulation)
    (height, width), (argument, value, _) = milp.matrix.shape, milp.penalties
    entries, roots = sp.coo_array(milp.matrix), np.flatnonzero(milp.cost)
    ends = np.r_[width + entries.row, argument], np.r_[entries.col, value]
    links = sp.coo_array((np.ones(len(ends[0])), ends), (width + height,) * 2)
    count, component = connected_components(links, directed=False)
    rooted, group = np.unique(component[roots], return_inverse=True)
    of_component = np.zeros(count, np.intp)  # what bears on no cost goes with the first
    of_component[rooted] = np.arange(len(rooted))
    columns, bounds = np.zeros(width), np.zeros(len(rooted))
    for number, members in grouped(of_component[component]):
        own = members[members < width]
        point = solve_milp(milp.part(members[members >= width] - width, own), FINE)
        if point.status != Status.OPTIMAL:
            raise Unsolved(f"HiGHS ended the search for integers as {point.status.name.lower()}")
        columns[own], bounds[number] = point.columns, point.value
    return columns[unknowns], group, bounds


def _as_milp(formulation: Formulation) -> tuple[Milp, Ints]:
    """The formulation with the measures' own variables, and where its unknowns are among them."""
    unknowns, matrices = formulation.unknowns, formulation.matrices
    # The cost vector of this objective tells where CVXPY puts each variable.
    marks = formulation.sum_of_roots() - (1.0 + np.arange(unknowns.size)) @ unknowns
    data, _, _ = cp.Problem(cp.Minimize(marks), formulation.constraints).get_problem_data(
        cp.CLARABEL
    )
    cost, constant, dims = data["c"], data["b"], data["dims"]
    if dims.zero + dims.nonneg < len(constant):
        cause = (
            "a unit's constraints or costs need" if matrices.cones else "this risk measure needs"
        )
        raise InputError(
            f"solver: the model has integers and {cause} cones, which HiGHS lacks; {_REMEDY}"
        )
    place, (lower, upper) = np.argsort(cost)[unknowns.size - 1 :: -1], np.zeros((2, len(cost)))
    own = place[: len(matrices.lower)]
    lower[:], upper[:] = -np.inf, np.inf
    lower[own], upper[own] = matrices.lower, matrices.upper
    penalties = [NO_PENALTIES]
    for tier, (position, _) in zip(formulation.forest, matrices.placements, strict=True):
        argument, value, exponent = tier.problem.programs[tier.stage].penalties
        columns = (place[position[:, side].ravel()] for side in (argument, value))
        penalties.append(Penalties(next(columns), next(columns), np.tile(exponent, len(tier))))
    milp = Milp(
        np.maximum(cost, 0),
        lower,
        upper,
        -sp.csr_array(data["A"]),
        constant,
        np.arange(len(constant)) < dims.zero,
        np.isin(np.arange(len(cost)), place[matrices.integers]),
        Penalties(*map(np.concatenate, zip(*penalties, strict=True))),
    )
    return milp, place
