"""A conic stage kept live in Clarabel."""

from collections.abc import Iterator
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from flexcvx.checks import Floats
from flexcvx.compiler import Cone, Program
from flexcvx.compiler.transform import penalties_as_cones
from flexcvx.engines.future import Future
from flexcvx.engines.interface import Point, Status

_RETRIES: tuple[dict[str, Any], ...] = (
    {"max_step_fraction": 0.8},
    {"max_step_fraction": 0.9, "equilibrate_enable": False},
    {"max_step_fraction": 0.6, "static_regularization_constant": 1e-10, "max_iter": 500},
)
# Beside a dear penalty, Clarabel can take its first steps for an endless ray.
_SURE_OF_RAYS = {"tol_infeas_abs": 1e-15, "tol_infeas_rel": 1e-15}
_STATUS = {
    "Solved": Status.OPTIMAL,
    "AlmostSolved": Status.OPTIMAL,  # within the reduced tolerances, which are tight here
    "PrimalInfeasible": Status.INFEASIBLE,
    "AlmostPrimalInfeasible": Status.INFEASIBLE,
    "DualInfeasible": Status.UNBOUNDED,
}
LOOSEST = 2e-7  # of the unit of cost: the error that an accepted answer may have
_TOLERANCES = {
    **{f"tol_{name}": 1e-9 for name in ("gap_abs", "gap_rel", "feas")},
    **{f"reduced_tol_{name}": LOOSEST for name in ("gap_abs", "gap_rel", "feas")},
}


def _status(solution: Any) -> Status:
    return _STATUS.get(str(solution.status), Status.FAILED)


def _settings(options: dict[str, Any]) -> Any:
    settings = clarabel.DefaultSettings()
    base = {"verbose": False, "presolve_enable": False, "max_threads": 1, **_TOLERANCES}
    for name, value in (base | options).items():
        setattr(settings, name, value)
    return settings


def _cone(cone: Cone) -> Any:
    if cone.kind == "soc":
        return clarabel.SecondOrderConeT(cone.size)
    return clarabel.ExponentialConeT() if cone.kind == "exp" else clarabel.PowerConeT(cone.alpha)


class ClarabelStage:
    """Rows go: fixed columns, equalities, bounds, cuts, inequalities, cones."""

    def __init__(self, program: Program, future: Future, slack: float) -> None:
        self._rows = len(program.rows)
        self._program = program = penalties_as_cones(program)
        self._future, self._slack = future, slack
        lower, upper = program.lower.base, program.upper.base
        pinned = lower == upper
        pinned[program.lower.index] = pinned[program.upper.index] = False
        pinned[: program.incoming] = True
        self._pinned = np.flatnonzero(pinned)
        self._below = np.flatnonzero(np.isfinite(lower) & ~pinned)
        self._above = np.flatnonzero(np.isfinite(upper) & ~pinned)
        self._cuts: Floats | None = None
        self._solver: Any = None

    def _build(self, features: Floats) -> None:
        program, width = self._program, self._program.columns + 1
        self._cuts, self._solver = self._future.rows, None
        pick, rows = sp.eye_array(width, format="csr"), program.rows.matrix(width, features)
        cuts = (
            sp.csr_array(self._future.coefficients) @ pick[np.append(program.outgoing, width - 1)]
        )
        split = program.equalities
        blocks = [pick[self._pinned], rows[:split], pick[self._below], -pick[self._above], cuts]
        self._ends = np.cumsum([block.shape[0] for block in blocks])
        matrix = sp.vstack([*blocks, rows[split:]], format="csr")
        # Tolerances are relative to the largest constant, so a generous bound is scaled down.
        bounds = np.append(program.lower.base[self._below], program.upper.base[self._above])
        self._weights = np.ones(matrix.shape[0])
        self._weights[self._ends[1] : self._ends[3]] = 1 / np.maximum(1, np.abs(bounds) / 100)
        self._matrix = sp.csc_array(sp.diags_array(-self._weights) @ matrix)
        self._signed = slice(self._ends[1], self._ends[-1] + program.inequalities)
        self._cones = [
            clarabel.ZeroConeT(int(self._ends[1])),
            clarabel.NonnegativeConeT(int(self._signed.stop - self._signed.start)),
            *map(_cone, program.cones),
        ]

    def solve(self, state: Floats, features: Floats, density: int = 0) -> Point:
        program, row = self._program, features[None]
        if self._cuts is not self._future.rows or program.rows.coefficient.varies:
            self._build(features)
        lower, upper = program.lower(row)[0], program.upper(row)[0]
        lower[: len(state)] = state
        constant, split = program.rows.constant(row)[0], program.equalities
        level = np.concatenate(
            [
                *(-lower[self._pinned], constant[:split], -lower[self._below], upper[self._above]),
                *(self._future.constant, constant[split:]),
            ]
        )
        cost = np.append(program.cost(row)[0], program.discount)
        level *= self._weights
        if self._solver is not None and self._solver.is_data_update_allowed():
            self._solver.update(q=cost, b=level)
        else:
            self._solver = self._new(cost, level, {})
        for solution in self._attempts(cost, level):
            if _status(solution) == Status.OPTIMAL:
                return self._point(solution, float(program.offset(row)[0, 0]))
        return Point(_status(solution))

    def _attempts(self, cost: Floats, level: Floats) -> Iterator[Any]:
        yield (first := self._solver.solve())
        if _status(first) == Status.UNBOUNDED:
            yield self._new(cost, level, _SURE_OF_RAYS).solve()
        # An interior-point method needs room, and a state on the feasible set's edge leaves none.
        for room in self._slack * np.array([0, 0.01, 0.1, 1]):
            eased = level.copy()
            eased[self._signed] += room
            for settings in _RETRIES:
                solution = self._new(cost, eased, settings).solve()
                yield solution
                if _status(solution) != Status.FAILED:
                    break

    def _new(self, cost: Floats, level: Floats, options: dict[str, Any]) -> Any:
        settings = _settings(options)
        quadratic = sp.csc_array((len(cost), len(cost)))
        return clarabel.DefaultSolver(quadratic, cost, self._matrix, level, self._cones, settings)

    def _point(self, solution: Any, offset: float) -> Point:
        columns = np.array(solution.x)
        pinned, equal, below, above, _, rest = np.split(self._weights * solution.z, self._ends)
        column_duals = np.zeros(len(columns))
        column_duals[self._pinned] = pinned
        column_duals[self._below] += below
        column_duals[self._above] -= above
        value = min(solution.obj_val, solution.obj_val_dual) + offset
        row_duals = np.concatenate([equal, rest])[: self._rows]
        return Point(Status.OPTIMAL, value, columns, column_duals, row_duals)


def nearest_state(
    program: Program, future: Future, incoming: Floats, centre: Floats, level: float
) -> Floats | None:
    """The outgoing state nearest to `centre` whose future is at most `level`, if one is found.

    The program has bounds, and neither rows nor costs.
    """
    lower, upper = (
        np.r_[incoming, b.base[len(incoming) :]][program.outgoing]
        for b in (program.lower, program.upper)
    )
    free = lower < upper
    start = np.clip(centre, lower, upper)
    room = future.rows @ np.r_[start, level, 1]
    step = max(-room.min(initial=0), 1e-12) / max(np.abs(future.on_state).max(initial=0), 1e-12)
    identity = sp.eye_array(int(free.sum()), format="csc")
    matrix = sp.vstack([-future.on_state[:, free], -identity, identity], format="csc")
    limits = np.r_[room, (start - lower)[free], (upper - start)[free]] / step
    near = limits < 1e6  # the rest cannot bind, and would cost accuracy
    cones = [clarabel.NonnegativeConeT(int(near.sum()))]
    solution = clarabel.DefaultSolver(
        identity, np.zeros(free.sum()), matrix[near], limits[near], cones, _settings({})
    ).solve()
    if _status(solution) != Status.OPTIMAL:
        return None
    start[free] += step * np.array(solution.x)
    return np.clip(start, lower, upper)
