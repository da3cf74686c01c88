"""An interior-point method for a fleet's plan: linear constraints, and costs that are squares.

Such a plan is many thin chains, one for each member, that only a few long rows tie together. A
general conic solver spends most of its time on bounds and cones that need no rows here. Like it,
this method ends amid the optima where there is a tie.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Program
from flexcvx.engines import Future, Solutions, Status
from flexcvx.evaluate.baselines.bordered import Bordered

_LEAST_COLUMNS = 500  # below this, the overhead of NumPy outweighs the gain
_TOLERANCE = 1e-8
_FAR = 1e6  # a bound beyond this is only checked afterwards
_DAMPING = 1e-7  # gives a column without bounds or a square some weight
_ITERATIONS = 60


def suits(program: Program) -> bool:
    squares = bool(np.all(program.penalties.exponent == 2)) and not program.cones
    return squares and not program.rows.coefficient.varies and program.columns >= _LEAST_COLUMNS


class InteriorSolver:
    """Solves plans whose future costs nothing. What it cannot prove optimal is left as FAILED."""

    def __init__(self, program: Program, futures: Sequence[Future], contexts: Ints) -> None:
        self._program, self._futures, self._contexts = program, futures, contexts
        self._matrix = program.rows.matrix(program.columns)
        lower, upper = program.lower, program.upper
        free = lower.base != upper.base
        free[lower.index] = free[upper.index] = True
        free[: program.incoming] = free[program.penalties.value] = False
        self._free = np.flatnonzero(free)
        slacks = -sp.eye_array(len(program.rows), format="csc")[:, program.equalities :]
        self._system = Bordered(sp.hstack([self._matrix[:, self._free], slacks], format="csc"))

    def solve(self, states: Floats, features: Floats, outcomes: Ints, density: int) -> Solutions:
        program, found = self._program, Solutions.empty(len(states), self._program)
        for row in range(len(states) if self._system.is_thin else 0):
            own = features[[row]]
            with np.errstate(all="ignore"):
                answer = self._optimum(states[row], own)
            if answer is None:
                continue
            columns, duals = answer
            future = self._futures[self._contexts[outcomes[row]]]
            if future.slack(columns[program.outgoing]).min(initial=0) < 0:
                continue  # a feasibility cut has a say
            found.status[row], found.future[row] = Status.OPTIMAL, 0
            found.columns[row], found.duals[row] = columns, duals[program.couplings]
            found.value[row] = program.stage_cost(columns[None], own)[0]
            found.slopes[row] = (program.cost(own)[0] - duals @ self._matrix)[: program.incoming]
        return found

    def _optimum(self, state: Floats, features: Floats) -> tuple[Floats, Floats] | None:
        """The program's columns, and the duals of its rows."""
        program, free, (argument, value, _) = self._program, self._free, self._program.penalties
        lower, upper, cost = (v(features)[0] for v in (program.lower, program.upper, program.cost))
        if np.any(lower > upper) or np.any(cost[value] < 0):
            return None
        columns, none = lower.copy(), np.zeros(program.inequalities)
        columns[: len(state)], columns[free], columns[value] = state, 0, 0
        curvature = np.bincount(argument, 2 * cost[value], program.columns)
        answer = _minimise(
            self._system,
            np.r_[cost[free], none],
            np.r_[curvature[free], none],
            -program.rows.constant(features)[0] - self._matrix @ columns,
            np.r_[lower[free], none],
            np.r_[upper[free], none + np.inf],
        )
        if answer is None:
            return None
        columns[free] = answer[0][: len(free)]
        columns[value] = program.penalties.exact(columns)
        return columns, answer[1]


def _minimise(
    system: Bordered, cost: Floats, curvature: Floats, level: Floats, lower: Floats, upper: Floats
) -> tuple[Floats, Floats] | None:
    """The least cost . x + curvature . x^2 / 2 with matrix x = level, by Mehrotra's method."""
    matrix, transposed, size = system.matrix, system.transposed, len(cost)
    ceiling = np.maximum(upper, lower + _TOLERANCE / 10)  # bounds that meet leave no interior
    below, above = np.flatnonzero(lower > -_FAR), np.flatnonzero(ceiling < _FAR)
    at, sign = np.r_[below, above], np.repeat([1.0, -1.0], [len(below), len(above)])
    if not at.size:
        return None
    margin = np.minimum(1, (ceiling - lower) / 2)
    x, y = np.clip(0, lower + margin, ceiling - margin), np.zeros(len(level))
    room = sign * (x[at] - np.r_[lower[below], ceiling[above]])
    dual = 1 / room + np.maximum(sign * cost[at], 0)
    for _ in range(_ITERATIONS):
        gradient = cost + curvature * x
        short, unpriced = level - matrix @ x, gradient - transposed @ y
        gap, scale = room @ dual, 1 + abs(x @ (cost + gradient)) / 2
        if not np.isfinite(gap):
            return None
        if gap <= _TOLERANCE * scale:
            left = unpriced - np.bincount(at, sign * dual, size)
            feasible = np.all(np.abs(short) <= _TOLERANCE * (1 + np.abs(level)))
            priced = np.all(np.abs(left) <= _TOLERANCE * (scale + np.abs(gradient)))
            if feasible and priced and abs(left @ x) + abs(short @ y) <= _TOLERANCE * scale:
                within = np.all((x >= lower - _TOLERANCE) & (x <= upper + _TOLERANCE))
                return (x, y) if within else None
        stiffness = dual / room
        weights = 1 / (curvature + _DAMPING + np.bincount(at, stiffness, size))
        if not system.factorise(weights):
            return None
        pull, aim = -unpriced, np.zeros(len(at))
        for predicting in (True, False):
            dy = system.solve(short - matrix @ (weights * pull))
            dx = weights * (pull + transposed @ dy)
            droom = sign * dx[at]
            ddual = aim - dual - stiffness * droom
            step, dual_step = (
                1 / max(1, -(change / now).min() / 0.995)
                for change, now in ((droom, room), (ddual, dual))
            )
            if predicting:
                reached = (room + step * droom) @ (dual + dual_step * ddual)
                target = max((reached / gap) ** 3 * gap, _TOLERANCE * scale / 10) / len(at)
                aim = (target - droom * ddual) / room
                pull = np.bincount(at, sign * aim, size) - unpriced
        x, room = x + step * dx, room + step * droom
        y, dual = y + dual_step * dy, dual + dual_step * ddual
    return None
