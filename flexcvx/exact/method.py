"""Solving the tree until every node's decisions are verified to be optimal, given its state.

One solve settles only the nodes that weigh enough in the objective. The others are solved again
as the roots of a forest, from the states that their parents leave, and so on down.
"""

from collections.abc import Sequence

import numpy as np

from flexcvx.checks import Floats
from flexcvx.errors import SolveError
from flexcvx.exact import solvers
from flexcvx.exact.duality import Verdict, judge
from flexcvx.exact.forest import Forest, grow
from flexcvx.exact.formulation import Formulation
from flexcvx.exact.mixed import choose_integers
from flexcvx.exact.solvers import Unsolved
from flexcvx.results import Decisions, TreeSolution
from flexcvx.results.progress import Report
from flexcvx.results.solution import nested_values
from flexcvx.risk import RiskMeasure
from flexcvx.scaling import Scaled

TOLERANCE = 1e-6  # of a node's value, or of an ancestor's if that is larger
FEASIBILITY = 1e-7
_SMALL_UNIT = 2e-3  # of its neighbours
_LEAST_SIZE = 1e-2  # in scaled costs: no tolerance can be relative to a value of 0


class _Ledger:
    """The nodes that are settled so far, and what is known of them."""

    def __init__(self, problem: Scaled) -> None:
        self.problem, self.levels = problem, problem.graph.tree()
        counts = [len(level.parent) for level in self.levels]
        self.done = [np.zeros(count, bool) for count in counts]
        self.failures = [np.zeros(count, np.intp) for count in counts]
        self.sizes = [np.zeros(count) for count in counts]
        self.decisions = [
            Decisions(
                np.zeros((count, program.columns)),
                np.zeros((count, len(program.couplings))),
                np.zeros((count, program.incoming)),
                np.zeros(count),
            )
            for count, program in zip(counts, problem.programs, strict=True)
        ]

    def open_forest(self) -> Forest:
        """The subtrees that are not settled."""
        roots, states = [], []
        settled, leaving = np.ones(1, bool), self.problem.initial[None]
        for stage, level in enumerate(self.levels):
            roots.append(np.flatnonzero(settled[level.parent] & ~self.done[stage]))
            states.append(leaving[level.parent[roots[-1]]])
            settled = self.done[stage]
            leaving = self.decisions[stage].columns[:, self.problem.programs[stage].outgoing]
        return grow(self.problem, self.levels, roots, states)

    def accept(self, forest: Forest, verdicts: Sequence[Verdict]) -> None:
        """Settle each node that is accurate, and whose parent is settled."""
        for tier, verdict in zip(forest, verdicts, strict=True):
            stage, parent = tier.stage, self.levels[tier.stage].parent[tier.nodes]
            above = self.sizes[stage - 1][parent] if stage else _LEAST_SIZE
            size = np.maximum(np.abs(verdict.decisions.value), above)
            good = (verdict.error <= TOLERANCE * size) & (verdict.violation <= FEASIBILITY)
            good &= np.isfinite(size)
            if stage:
                good &= self.done[stage - 1][parent]
            nodes = tier.nodes[good]
            self.done[stage][nodes] = True
            self.sizes[stage][nodes] = size[good]
            for kept, found in zip(self.decisions[stage], verdict.decisions, strict=True):
                kept[nodes] = found[good]

    def count_failures(self, forest: Forest) -> int:
        """The most times that any root of `forest` has failed, among those that just did."""
        most = 0
        for tier in forest:
            roots = tier.nodes[tier.roots]
            failed = roots[~self.done[tier.stage][roots]]
            self.failures[tier.stage][failed] += 1
            most = max(most, int(self.failures[tier.stage][failed].max(initial=0)))
        return most

    def drift(self, risks: Sequence[RiskMeasure]) -> float:
        """How far the final decisions move any node's value from the one that was verified."""
        columns: list[Floats] = [decisions.columns for decisions in self.decisions]
        _, values, _ = nested_values(
            self.problem, risks, self.levels, columns, self.problem.cost_unit
        )
        moved = np.abs(np.concatenate(values) - np.concatenate([d.value for d in self.decisions]))
        return float((moved / np.concatenate(self.sizes)).max())


def solve(
    problem: Scaled, risks: Sequence[RiskMeasure], solver: str | None, report: Report
) -> TreeSolution:
    """Verified optimal decisions at every node, in the user's units, or `Unsolved`."""
    name, ledger = solvers.solver_name(solver), _Ledger(problem)
    dearest = max(np.abs(program.cost.base).max(initial=1) for program in problem.programs)
    share, _ = problem.smallest_unit(dearest)
    if problem.is_mixed:
        curved = any(program.penalties.value.size for program in problem.programs)
        name = name if solver else "HIGHS"
        attempts = solvers.with_integers_fixed(is_linear=name == "HIGHS" and not curved)
    else:
        attempts = [(name, each) for each in solvers.attempts(name, exacting=share < _SMALL_UNIT)]
    turn = 0
    while forest := ledger.open_forest():
        report(name, [int(done.sum()) for done in ledger.done])
        choice = choose_integers(forest, risks, name) if problem.is_mixed else None
        forest = choice.forest if choice else forest
        convex, attempt = attempts[turn % len(attempts)]
        answer = solvers.run(Formulation(forest, risks, attempt.room), convex, attempt)
        if answer is not None:
            verdicts = judge(forest, risks, answer)
            ledger.accept(forest, choice.judged(verdicts, risks) if choice else verdicts)
        failures = ledger.count_failures(forest)
        if failures >= len(attempts) and choice:
            raise SolveError(
                f"the integers that {name} chose could not be proven optimal; lower any huge limit "
                "that an on/off decision switches to the most that can be needed"
            )
        if failures >= len(attempts):
            raise Unsolved(f"{name} gave no answer that passed verification")
        turn += failures > 0
    if not ledger.drift(risks) <= 2 * TOLERANCE:
        raise Unsolved("solving subtrees again changed the value of a node above them")
    report(name, [len(done) for done in ledger.done])
    decisions = [problem.for_user(*placed) for placed in enumerate(ledger.decisions)]
    return TreeSolution(ledger.levels, decisions, name)
