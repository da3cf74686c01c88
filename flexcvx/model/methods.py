"""Running the exact method, or a training method, until the certificate accepts its answer."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import count

from flexcvx import checks, exact
from flexcvx.certificate import TOLERANCE
from flexcvx.deciding.rule import FutureCosts
from flexcvx.errors import InfeasibleError, MethodError, SolveError, UnboundedError
from flexcvx.model.notebook import LINE
from flexcvx.parallel import one_thread
from flexcvx.prices.choice import suits_prices
from flexcvx.results import TreeSolution, nested_values
from flexcvx.results.progress import SolveProgress
from flexcvx.risk import RiskMeasure
from flexcvx.scaling import Rejected, Scaled, certify, first_scaling, until_certified
from flexcvx.sddp.decomposition import solve_tree, suits_decomposition
from flexcvx.sddp.futures import JointCuts
from flexcvx.sddp.method import Sddp
from flexcvx.training.bounds import Method
from flexcvx.training.deadline import Deadline
from flexcvx.training.loop import Trainer
from flexcvx.training.options import Options
from flexcvx.training.record import Progress, Record


def _price_decomposition() -> tuple[type[FutureCosts], Callable[..., Method]]:
    from flexcvx.prices.futures import MemberCosts  # its compiled code is slow to load
    from flexcvx.prices.method import PriceSearch

    return MemberCosts, PriceSearch


# By name: the future costs that a training method makes, and the method.
METHODS: dict[str, Callable[[], tuple[type[FutureCosts], Callable[..., Method]]]] = {
    "sddp": lambda: (JointCuts, Sddp),
    "prices": _price_decomposition,
}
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

    def certified(problem: Scaled, solution: TreeSolution) -> TreeSolution:
        columns = [decisions.columns for decisions in solution.decisions]
        objective, _, _ = nested_values(problem.original, risks, solution.levels, columns)
        certify(
            problem, solution.visits(problem.graph), objective, final=True, doubt=solution.doubt
        )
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
                    return certified(problem, exact.solve(problem, risks, solver, report))
            except Rejected as rejection:
                if rejection.calls_for_other_than(problem.scales):
                    raise
        # If there is no optimum, this says why.
        return certified(problem, solve_tree(problem, risks, report))

    with one_thread():
        return until_certified(first, attempt)


@dataclass
class Learnt:
    """A policy's future costs, with the name of the method that makes them and its record."""

    method: str
    futures: FutureCosts
    record: Record = field(default_factory=Record)
    is_on_trial: bool = False  # nobody asked for this method, and it has not yet been trained

    @classmethod
    def nothing(
        cls, method: str, problem: Scaled, risks: Sequence[RiskMeasure], options: Options
    ) -> "Learnt":
        by_prices = False
        if method == "auto":
            may = options.upper_bound != "deterministic"
            by_prices = may and suits_prices(problem, options.gap)
            method = "prices" if by_prices else "sddp"
        if not isinstance(method, str) or method not in METHODS:
            raise checks.unknown("method", "training method", method, ["auto", *METHODS])
        return cls(method, METHODS[method]()[0].untrained(problem, risks), is_on_trial=by_prices)

    def train(self, options: Options, deadline: Deadline, save: Callable[[], None]) -> None:
        """Learn more. If the certificate calls for another scaling, learning starts afresh."""
        saved_at = 0.0
        before = self.method, self.futures, self.record

        def report(progress: Progress) -> None:
            nonlocal saved_at
            if deadline.seconds - saved_at >= options.checkpoint_every:
                save()
                saved_at = deadline.seconds
            if options.progress:
                with one_thread():  # the user's own solves must not meet our pool of threads
                    options.progress(progress)
            else:
                LINE.show(progress)

        def attempt(problem: Scaled) -> None:
            kinds = METHODS[self.method]()
            if problem is not self.futures.problem:
                self.futures, self.record = kinds[0].untrained(problem, before[1].risks), Record()
            method = kinds[1](self.futures, deadline, options, self.record.latest.iteration)
            Trainer(method, self.record, options, deadline, report).run()

        if not options.progress:
            LINE.show()
        with one_thread(), deadline.catching_interrupt():
            try:
                try:
                    until_certified(self.futures.problem, attempt)
                except MethodError:
                    if not self.is_on_trial:
                        raise
                    self.method = "sddp"  # which learns dead ends of the members together
                    until_certified(first_scaling(self.futures.problem.original), attempt)
            except BaseException:
                self.method, self.futures, self.record = before
                if not options.progress:
                    LINE.show(status="failed")
                raise
            self.is_on_trial = False
            if not options.progress:
                LINE.show(self.record.latest, self.record.status)
            save()
