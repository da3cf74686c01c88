"""Trying the exact method's routes in turn, until the certificate accepts an answer."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import count

from flexcvx import exact
from flexcvx.certificate import TOLERANCE
from flexcvx.errors import InfeasibleError, SolveError, UnboundedError
from flexcvx.parallel import one_thread
from flexcvx.results import TreeSolution, nested_values
from flexcvx.results.progress import SolveProgress
from flexcvx.risk import RiskMeasure
from flexcvx.scaling import Rejected, Scaled, certify, until_certified
from flexcvx.scaling.search import RESOLUTION
from flexcvx.sddp.decomposition import solve_tree, suits_decomposition

_CONIC_ATTEMPTS = 3  # then decomposition, whose simplex method is the more exact


def solve_exactly(
    first: Scaled,
    risks: Sequence[RiskMeasure],
    solver: str | None,
    progress: Callable[[SolveProgress], None] | None = None,
) -> TreeSolution:
    attempts = count(_CONIC_ATTEMPTS if solver == "decomposition" else 0)
    decomposes, began = solver is None and suits_decomposition(first), time.perf_counter()
    nodes = int(first.graph.tree_size) - first.prelude.exists

    def report(name: str, settled: Sequence[int]) -> None:
        if progress:
            done = sum(first.prelude.dropped(settled))
            progress(SolveProgress(name, done, nodes, time.perf_counter() - began))

    def certified(problem: Scaled, solution: TreeSolution, is_conic: bool = False) -> TreeSolution:
        columns = [decisions.columns for decisions in solution.decisions]
        objective, _, _ = nested_values(problem.original, risks, solution.levels, columns)
        certify(
            problem, solution.visits(problem.graph), objective, final=True, doubt=solution.doubt
        )
        # An interior point stays a little off an optimum of 0, which the simplex method meets.
        if is_conic and solver is None and 0 < abs(objective) <= RESOLUTION * problem.cost_unit:
            with suppress(SolveError):
                return certified(problem, solve_tree(problem, risks, report, patient=False))
        share, unit = problem.smallest_unit(max(1, abs(objective) / problem.cost_unit / len(risks)))
        if share > TOLERANCE:
            return solution
        note = (
            f"{unit} is {share:.0e} of its neighbours' size, which is below the accuracy of the "
            "objective: its decisions are feasible, but may not be its best. Solve it in a model "
            "of its own, against these prices"
        )
        return replace(solution, notes=(note,))

    def attempt(problem: Scaled) -> TreeSolution:
        nonlocal decomposes
        if decomposes:
            try:
                return certified(problem, solve_tree(problem, risks, report, patient=False))
            except (InfeasibleError, UnboundedError):
                raise
            except SolveError as error:
                rescale = isinstance(error, Rejected) and error.calls_for_other_than(problem.scales)
                decomposes = rescale and problem is first  # one more scaling, then the conic route
                if rescale:
                    raise
        if next(attempts) < _CONIC_ATTEMPTS:
            try:
                with suppress(exact.Unsolved):
                    conic = exact.solve(problem, risks, solver, report)
                    return certified(problem, conic, is_conic=True)
            except Rejected as rejection:
                if rejection.calls_for_other_than(problem.scales):
                    raise
        # If there is no optimum, this says why.
        return certified(problem, solve_tree(problem, risks, report))

    with one_thread():
        return until_certified(first, attempt)
