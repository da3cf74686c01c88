"""An order of outcomes in which each starts well from the last one's basis."""

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Program

_LONGEST_RUN, _RUNS = 96, 8
_LONGEST_TOUR = 500


def run_length(count: int, alike: int) -> int:
    """How many instances to solve between cold starts, if they come in groups of `alike`.

    Long runs pay for the start, and short ones can be shared among threads.
    """
    if alike > 2 * _LONGEST_RUN:
        return _LONGEST_RUN
    return alike * max(1, min(_LONGEST_RUN, count // _RUNS) // alike)


def tour(program: Program, features: Floats, contexts: Ints) -> Ints:
    """Context by context, from one end of the outcomes' main axis to each nearest neighbour."""
    rows = program.rows
    moved = program.lower, program.upper, program.cost, rows.constant, rows.coefficient
    weights = np.sqrt(sum((part.slope**2).sum(axis=0) for part in moved))
    points = (features - features.mean(axis=0)) * weights
    if not points.size:
        return np.argsort(contexts, kind="stable")
    along = points @ points[(points**2).sum(axis=1).argmax()]
    order = np.lexsort((along, contexts))
    if contexts.any() or points.shape[1] == 1 or len(points) > _LONGEST_TOUR:
        return order
    distance = (points**2).sum(axis=1) - 2 * points @ points.T
    for step in range(1, len(order)):
        distance[:, order[step - 1]] = np.inf
        order[step] = distance[order[step - 1]].argmin()
    return order
