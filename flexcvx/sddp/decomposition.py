"""Nested decomposition on a whole tree: cutting wherever a walk finds the future too low."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flexcvx.checks import Floats
from flexcvx.deciding.tree import Walk
from flexcvx.engines import FINE
from flexcvx.engines.conic import LOOSEST
from flexcvx.errors import SolveError
from flexcvx.results import TreeSolution
from flexcvx.results.progress import Report
from flexcvx.risk import RiskMeasure
from flexcvx.scaling import Scaled
from flexcvx.sddp.pools import new_pools
from flexcvx.sddp.rule import CutRule

NAME = "decomposition"
_TOLERANCE = 5e-8  # of a node's value, or of the unit of cost
_ACCEPTABLE = 20 * _TOLERANCE  # once progress has ended
# The worst error must shrink by this factor within so many walks.
_PATIENT, _HASTY = (0.9, 60), (0.5, 20)
_LEAST_NODES = 200
# The walks needed grow fast with the states, and faster where costs are curved. For each state
# beyond these, the tree must be some times larger before the conic program is the slower.
_LINEAR_STATES, _CURVED_STATES, _PER_STATE = 6, 3, 4


def suits_decomposition(problem: Scaled) -> bool:
    """Whether a tree is large enough, and has few enough states, for this to be the quicker way."""
    if problem.is_mixed:
        return False  # cuts need not close the gap
    curved = any(program.cones or program.penalties.value.size for program in problem.programs)
    beyond = max(0, problem.most_states - (_CURVED_STATES if curved else _LINEAR_STATES))
    return problem.graph.tree_size > _LEAST_NODES * _PER_STATE**beyond


def cut_back(rule: CutRule, walk: Walk) -> int:
    """Cut at every state whose future is underestimated, and say how many cuts that made."""
    added, steps = 0, walk.steps
    for place in range(len(steps) - 1, 0, -1):
        loose = np.unique(steps[place - 1].leads_to[walk.excess[place - 1] > 1e-10])
        if loose.size:
            added += rule.refine(place, steps[place].states[loose], steps[place].contexts[loose])
    return added


def solve_tree(
    problem: Scaled, risks: Sequence[RiskMeasure], report: Report, *, patient: bool = True
) -> TreeSolution:
    """Decisions that are optimal at every node, given the state there.

    Unless it is `patient`, it soon gives up when progress is poor.
    """
    rule, best, idle = CutRule(problem, risks, new_pools(problem), FINE), np.inf, 0
    gain, patience = _PATIENT if patient else _HASTY
    report(NAME, [0] * len(problem.programs))
    while True:
        walk = Walk(rule)
        worst = max(float(part.max()) for part in walk.excess)
        best, idle = (worst, 0) if worst < gain * best else (best, idle + 1)
        if worst > _TOLERANCE:
            report(NAME, _settled(walk, _TOLERANCE))
            if cut_back(rule, walk) and idle <= patience:
                continue
        if not worst <= _ACCEPTABLE and problem.is_mixed:
            raise SolveError(
                "no optimum could be proven, since with integers decomposition leaves a gap; if "
                "you named a solver, leave it out, or else train a policy, which reports its gap"
            )
        if not worst <= _ACCEPTABLE:
            raise SolveError(
                f"no solver could finish: some decisions are only known to within {worst:.1e} of "
                "optimal; look for data that spans many orders of magnitude, or train a policy"
            )
        report(NAME, _settled(walk, _ACCEPTABLE))
        return replace(walk.solution(), doubt=problem.cost_unit * _doubt(rule, walk))


def _doubt(rule: CutRule, walk: Walk) -> float:
    """The objective's distance from its lower bound. Cones that give way lower both."""
    first = walk.steps[0]
    [bound] = rule.worst_case(0, first.level, first.found.value).values
    is_conic = any(program.cones for program in rule.problem.programs)
    return abs(walk.value(full_price=False) - float(bound)) + LOOSEST * is_conic


def _settled(walk: Walk, tolerance: float) -> list[int]:
    """How many nodes at each place are within `tolerance`. A walk merges some of them."""
    counts = []
    merged: Floats = np.ones(1)
    for step, excess in zip(walk.steps, walk.excess, strict=True):
        nodes = merged[step.level.parent]
        counts.append(int(nodes[excess <= tolerance].sum()))
        merged = np.bincount(step.leads_to, nodes)
    return counts
