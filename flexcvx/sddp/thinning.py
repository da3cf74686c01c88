"""Solving a few of a large stage's outcomes, and bounding the others from their duals.

Where the outcome moves only right-hand sides, a stage's value is convex in it. A tangent at one
outcome is then a lower bound at all the others, so a cut made from tangents stays valid.
"""

from collections.abc import Callable

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.engines import Solutions, Status, is_batched
from flexcvx.scaling import Scaled

FEWEST = 4


def can_thin(problem: Scaled, stage: int) -> bool:
    program, layer = problem.programs[stage], problem.graph.layers[stage]
    convex = not program.cost.varies and not program.rows.coefficient.varies
    independent = layer.contexts == 1 == layer.transition.shape[0]
    return convex and independent and len(layer.values) > FEWEST and not is_batched(program)


def thinned(
    features: Floats, count: int, solve: Callable[[Ints], Solutions], rng: np.random.Generator
) -> tuple[Solutions, float] | None:
    """Lower values and slopes for all outcomes from `count` solves, and their likely error."""
    spread = (features - features.mean(axis=0)) / (features.std(axis=0) + 1e-300)
    order = np.argsort(spread @ np.linalg.svd(spread, full_matrices=False)[2][:1].T.sum(axis=1))
    chosen = order[((np.arange(count) + rng.uniform(0.2, 0.8)) * len(order) / count).astype(int)]
    found = solve(chosen)
    if np.any(found.status != Status.OPTIMAL):
        return None
    planes = found.value + features @ found.tilts.T - (features[chosen] * found.tilts).sum(axis=1)
    filled = found.take(planes.argmax(axis=1))._replace(value=planes.max(axis=1))
    others = np.where(np.eye(count, dtype=bool), -np.inf, planes[chosen]).max(axis=1)
    # A tangent errs twelve times as much a whole spacing away as it does on average.
    return filled, float((found.value - others).mean() / 12)
