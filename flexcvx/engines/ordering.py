"""An order of outcomes in which each starts well from the last one's basis."""

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Program

RUN = 96  # instances between cold starts: enough to pay for one, few enough to share out
_LONGEST_TOUR = 500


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
