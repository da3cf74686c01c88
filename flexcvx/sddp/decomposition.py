"""Nested decomposition on a whole tree: cutting wherever a walk finds the future too low."""

from collections.abc import Sequence

import numpy as np

from flexcvx.deciding.tree import Walk
from flexcvx.engines import FINE
from flexcvx.errors import SolveError
from flexcvx.results import TreeSolution
from flexcvx.risk import RiskMeasure
from flexcvx.scaling import Scaled
from flexcvx.sddp.rule import CutRule, new_pools

_TOLERANCE = 5e-8  # of a node's value, or of the unit of cost
_PATIENCE = 60  # walks without progress


def cut_back(rule: CutRule, walk: Walk) -> int:
    """Cut at every state whose future is underestimated, and say how many cuts that made."""
    added, steps = 0, walk.steps
    for place in range(len(steps) - 1, 0, -1):
        loose = np.unique(steps[place - 1].leads_to[walk.excess[place - 1] > 1e-10])
        if loose.size:
            added += rule.refine(place, steps[place].states[loose], steps[place].contexts[loose])
    return added


def solve_tree(problem: Scaled, risks: Sequence[RiskMeasure]) -> TreeSolution:
    """Decisions that are optimal at every node, given the state there."""
    rule, best, idle = CutRule(problem, risks, new_pools(problem), FINE), np.inf, 0
    while True:
        walk = Walk(rule)
        worst = max(float(part.max()) for part in walk.excess)
        best, idle = (worst, 0) if worst < 0.9 * best else (best, idle + 1)
        if worst <= _TOLERANCE:
            return walk.solution()
        if not cut_back(rule, walk) or idle > _PATIENCE:
            if worst <= 20 * _TOLERANCE:
                return walk.solution()
            raise SolveError(
                f"no solver could finish: some decisions are only known to within {worst:.1e} of "
                "optimal; look for data that spans many orders of magnitude, or train a policy"
            )
