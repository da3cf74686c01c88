"""A stage whose future is the convex envelope of points at which upper bounds are known.

A cost-to-go function is convex, so it lies below the envelope. Outside the points' hull the
envelope is infinite, which is why no Lipschitz constant is needed.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.spatial import ConvexHull, QhullError

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Program
from flexcvx.compiler.transform import with_columns, with_rows
from flexcvx.deciding.rule import Tick, grouped
from flexcvx.engines import Future, StageSolver, Status, is_batched
from flexcvx.scaling import Scaled

_FACET_STATES = 3  # with more, an envelope has far more facets than points
_FLAT = 1e-7
_ROOM = 3e-9  # so that rounding never puts a point outside its own hull


class Points(NamedTuple):
    """States that enter a stage, each in a context, with an upper bound on its future."""

    states: Floats
    contexts: Ints
    values: Floats

    def take(self, rows: np.ndarray) -> "Points":
        return Points(self.states[rows], self.contexts[rows], self.values[rows])

    def plus(self, states: Floats, contexts: Ints) -> "Points":
        """These and more points, whose values are still to be found."""
        return Points(
            np.vstack([self.states, states]),
            np.append(self.contexts, contexts),
            np.append(self.values, np.zeros(len(states))),
        )


def has_facets(program: Program) -> bool:
    """Whether the envelope after a stage is written as rows, which is by far the quicker way."""
    return len(program.outgoing) <= _FACET_STATES and is_batched(program)


def _facets(states: Floats, values: Floats) -> tuple[Future, Ints]:
    """The envelope as rows, and the points that are its corners."""
    centre, (count, size) = states.mean(axis=0), states.shape
    axes = np.linalg.svd(states - centre, full_matrices=count < size)[2].reshape(size, size)
    along = (states - centre) @ axes.T
    low, high = along.min(axis=0), along.max(axis=0)
    wide = high - low > _FLAT
    parts = [Future.of(axes[~wide], 0.0, -low[~wide]), Future.of(-axes[~wide], 0.0, high[~wide])]
    corners = np.array([values.argmin()])
    if wide.any():
        spans = np.append((high - low)[wide], max(np.ptp(values), 1.0))
        floor = np.column_stack([along[:, wide], values - values.min()]) / spans
        roof = floor[ConvexHull(floor[:, :-1]).vertices] if wide.sum() > 1 else floor.copy()
        roof[:, -1] = 2
        hull = ConvexHull(np.vstack([floor, roof]))
        corners = hull.vertices[hull.vertices < count]
        planes = -np.unique(hull.equations[hull.equations[:, -2] < 0.5], axis=0)
        normals = planes[:, :-1] / spans
        rise = np.where(planes[:, -2] > 1e-12, normals[:, -1], 0)
        facets = Future.of(normals[:, :-1] @ axes[wide], rise, planes[:, -1])
        parts.append(Future(facets.rows / np.abs(facets.coefficients).max(axis=1, keepdims=True)))
    hull_rows = Future.joined(*parts)
    hull_rows.constant[:] += _ROOM - hull_rows.coefficients @ np.append(centre, values.min())
    return Future.joined(Future.at_least(values.min(), size), hull_rows), corners


def _with_weights(program: Program, states: Floats, values: Floats) -> Program:
    """The stage that must end at a convex combination of the points, and pays their values."""
    pick = sp.eye_array(program.columns, format="csr")[program.outgoing]
    matrix = sp.block_array([[pick, sp.csr_array(-states.T)], [None, np.ones((1, len(states)))]])
    constant = np.append(np.zeros(states.shape[1]), -1.0)
    return with_rows(with_columns(program, program.discount * values), matrix, constant, equal=True)


class Envelope:
    """Upper bounds on one stage's values. `points` is None for the last stage."""

    def __init__(self, problem: Scaled, stage: int, points: Points | None, tick: Tick) -> None:
        program, layer = problem.programs[stage], problem.graph.layers[stage]
        self._features, self._contexts = problem.features[stage], layer.context
        self._surcharge = partial(problem.surcharge, stage)
        size = len(program.outgoing)
        free = Future.at_least(0.0, size)
        futures = [free] * layer.contexts
        # Contexts with the same number here share a solver; those with -1 have no point.
        self._owner = np.full(layer.contexts, 0 if points is None else -1)
        self._solvers = [
            (program, StageSolver(program, futures, layer.context, strict=True, tick=tick))
        ]
        corners = [np.zeros(0, np.intp)]
        for context, rows in grouped(points.contexts) if points else ():
            assert points
            states, values = points.states[rows], points.values[rows]
            if has_facets(program):
                try:
                    futures[context], kept = _facets(states, values)
                    self._owner[context] = 0
                    corners.append(rows[kept])
                    continue
                except QhullError:
                    pass
            weighted = _with_weights(program, states, values)
            self._owner[context] = len(self._solvers)
            solver = StageSolver(
                weighted, [free], 0 * layer.context, strict=True, batched=False, tick=tick
            )
            self._solvers.append((weighted, solver))
            corners.append(rows)
        self.corners = np.concatenate(corners)

    def values(self, states: Floats, outcomes: Ints, density: int) -> Floats:
        """An upper bound for each instance; infinite where the hull cannot be reached."""
        bounds = np.full(len(states), np.inf)
        for owner, rows in grouped(self._owner[self._contexts[outcomes]]):
            if owner >= 0:
                (program, solver), features = self._solvers[owner], self._features[outcomes[rows]]
                found = solver.solve(states[rows], features, outcomes[rows], density)
                total = program.stage_cost(found.columns, features)
                total += self._surcharge(found.columns) + program.discount * found.future
                bounds[rows] = np.where(found.status == Status.OPTIMAL, total, np.inf)
        return bounds
