"""A linear stage kept live in HiGHS. Only the cuts and tangents that bind stay loaded."""

import highspy
import numpy as np

from flexcvx.checks import Floats
from flexcvx.compiler import Program
from flexcvx.engines.future import Future
from flexcvx.engines.interface import FEASIBILITY, Point, Status, tangents
from flexcvx.errors import SolveError

STATUS = {
    highspy.HighsModelStatus.kOptimal: Status.OPTIMAL,
    highspy.HighsModelStatus.kInfeasible: Status.INFEASIBLE,
    highspy.HighsModelStatus.kUnbounded: Status.UNBOUNDED,
}
_CUTS_PER_ROUND = 6
_ROUNDS = 500
_NEGLIGIBLE_ERROR = 0.25  # of a stage's cost, over the square of the tangents' density
_PURGE_EVERY = 40  # solves


class HighsStage:
    """Hot-started dual simplex. A stage that is infeasible by under `slack` counts as feasible."""

    def __init__(self, program: Program, future: Future, slack: float) -> None:
        self._program, self._future, self._slack = program, future, slack
        self._onward = np.append(program.outgoing, program.columns).astype(np.int32)
        moving = np.union1d(program.lower.index, program.upper.index)
        self._bounded = np.union1d(np.arange(program.incoming), moving).astype(np.int32)
        self._lower, self._upper = (b.take(self._bounded) for b in (program.lower, program.upper))
        self._constant = program.rows.constant.take(program.rows.constant.index)
        self._moving_rows = program.rows.constant.index.astype(np.int32)
        self._ceiling = np.where(self._moving_rows < program.equalities, 0.0, np.inf)
        certain = np.setdiff1d(np.arange(program.columns), self._bounded)
        self._crossed = bool(np.any((program.lower.base - program.upper.base)[certain] > slack))
        self._load()

    def _load(self) -> None:
        program = self._program
        self._highs = highs = highspy.Highs()
        for option, value in (
            ("output_flag", False),
            ("presolve", "off"),
            ("primal_feasibility_tolerance", FEASIBILITY),
            ("dual_feasibility_tolerance", 1e-10),
            ("small_matrix_value", 1e-12),
            ("simplex_scale_strategy", 0),  # the compiler has scaled the stage
            ("simplex_dual_edge_weight_strategy", 0),  # steepest edge costs more than it saves
            ("simplex_iteration_limit", 20_000 + 50 * program.columns),
        ):
            checked(highs.setOptionValue(option, value))
        width, upper = program.columns + 1, np.append(program.upper.base, np.inf)
        checked(
            highs.addVars(width, np.minimum(np.append(program.lower.base, -np.inf), upper), upper)
        )
        cost = np.append(program.cost.base, program.discount)
        checked(highs.changeColsCost(width, np.arange(width, dtype=np.int32), cost))
        matrix, level = program.rows.matrix(width), -program.rows.constant.base
        ceiling = np.where(np.arange(len(level)) < program.equalities, level, np.inf)
        checked(
            highs.addRows(
                len(level), level, ceiling, matrix.nnz, matrix.indptr, matrix.indices, matrix.data
            )
        )
        self._features: Floats | None = None
        self._loaded = np.zeros(0, np.intp)  # the id of each added row; -1 for a tangent
        self._used = np.zeros(0, bool)  # whether it has bound since the last purge
        self._solves = 0
        self._add_cuts(np.flatnonzero(~self._future.forbids)[:1])

    def solve(self, state: Floats, features: Floats, density: int) -> Point:
        if not self._set(state, features):
            return Point(Status.INFEASIBLE)
        point = self._refine(density)
        if point.status == Status.INFEASIBLE:
            # A state a hair outside the feasible set is rounding, not a dead end.
            self._highs.setOptionValue("primal_feasibility_tolerance", self._slack)
            point = self._refine(density)
            self._highs.setOptionValue("primal_feasibility_tolerance", FEASIBILITY)
        for option, value in (
            ("simplex_scale_strategy", 2),
            ("simplex_strategy", 4),  # primal
        ):
            if point.status == Status.FAILED:
                self._load()
                self._highs.setOptionValue(option, value)
                self._highs.setOptionValue("primal_feasibility_tolerance", min(1e-7, self._slack))
                self._highs.setOptionValue("dual_feasibility_tolerance", 1e-8)
                self._set(state, features)
                point = self._refine(density)
                self._load()
        return point

    def _set(self, state: Floats, features: Floats) -> bool:
        """Load a state and an outcome, and say whether the bounds leave any room."""
        program, highs, row = self._program, self._highs, features[None]
        lower, upper = self._lower(row)[0], self._upper(row)[0]
        lower[: len(state)] = upper[: len(state)] = state
        if self._crossed or (lower > upper + self._slack).any():
            return False
        if len(lower):
            checked(
                highs.changeColsBounds(len(lower), self._bounded, np.minimum(lower, upper), upper)
            )
        if self._features is not None and (features == self._features).all():
            return True
        self._features, self._offset = features, float(program.offset(row)[0, 0])
        if len(self._moving_rows):
            level = -self._constant(row)[0]
            checked(
                highs.changeRowsBounds(len(level), self._moving_rows, level, level + self._ceiling)
            )
        self._cost = program.cost(row)[0]
        if program.cost.varies:
            index = program.cost.index
            cost = self._cost[index]
            checked(highs.changeColsCost(len(index), index.astype(np.int32), cost))
        if program.rows.coefficient.varies:
            rows, values = program.rows, program.rows.coefficient(row)[0]
            for entry in rows.coefficient.index:
                checked(highs.changeCoeff(rows.row[entry], rows.column[entry], values[entry]))
        return True

    def _refine(self, density: int) -> Point:
        """Solve, and add the cuts and tangents that the answer violates, until there are none."""
        highs, future, fixed = self._highs, self._future, len(self._program.rows)
        argument, value, exponent = self._program.penalties
        added = np.zeros(0)
        for _ in range(_ROUNDS):
            highs.run()
            status = STATUS.get(highs.getModelStatus(), Status.FAILED)
            if status == Status.UNBOUNDED:
                missing = np.flatnonzero(~np.isin(future.ids, self._loaded))
                if missing.size:
                    self._add_cuts(missing)
                    continue
            if status != Status.OPTIMAL:
                return Point(status)
            solution = highs.getSolution()
            columns = np.array(solution.col_value)
            slack = future.coefficients @ columns[self._onward] + future.constant
            cuts = (slack < -2 * FEASIBILITY).nonzero()[0]
            if cuts.size:
                cuts = cuts[np.argsort(slack[cuts])]
                loaded = set(self._loaded.tolist())
                fresh = [cut for cut in cuts[:50].tolist() if future.ids[cut] not in loaded]
                cuts = np.array(fresh[:_CUTS_PER_ROUND], np.intp)
                self._add_cuts(cuts)
            short = cuts[:0]
            if value.size:
                slope, intercept = tangents(columns[argument], exponent, density)
                gap = slope * columns[argument] + intercept - columns[value]
                short = (gap > 1e-8 * (1 + np.abs(intercept))).nonzero()[0]
                errors = gap[short] * self._cost[value[short]]
                allowed = _NEGLIGIBLE_ERROR * abs(columns[:-1] @ self._cost) / density**2
                short = short[errors > allowed / len(value)] if errors.sum() > allowed else cuts[:0]
                if np.array_equal(slope[short], added):  # loaded already, and met to tolerance
                    short = short[:0]
                added = slope[short]
                self._add_tangents(short, added, intercept[short])
            if not cuts.size and not short.size:
                row_duals = np.array(solution.row_dual)
                objective = highs.getObjectiveValue() + self._offset
                point = Point(
                    status, objective, columns, np.array(solution.col_dual), row_duals[:fixed]
                )
                self._purge(row_duals[fixed:] != 0)
                return point
        return Point(Status.FAILED)

    def _add_cuts(self, cuts: np.ndarray) -> None:
        chosen = self._future.take(cuts)
        self._add(
            self._future.ids[cuts],
            np.tile(self._onward, (len(cuts), 1)),
            chosen.coefficients,
            -chosen.constant,
        )

    def _add_tangents(self, which: np.ndarray, slope: Floats, intercept: Floats) -> None:
        argument, value, _ = self._program.penalties
        columns = np.column_stack([argument[which], value[which]])
        entries = np.column_stack([-slope, np.ones(len(which))])
        self._add(np.full(len(which), -1), columns, entries, intercept)

    def _add(self, ids: np.ndarray, columns: np.ndarray, entries: Floats, level: Floats) -> None:
        count = len(ids)
        if count:
            starts = np.arange(count, dtype=np.int32) * columns.shape[1]
            free = np.full(count, np.inf)
            checked(
                self._highs.addRows(
                    count, level, free, entries.size, starts, columns.ravel(), entries.ravel()
                )
            )
            self._loaded = np.concatenate([self._loaded, ids])
            self._used = np.concatenate([self._used, np.zeros(count, bool)])

    def _purge(self, binding: np.ndarray) -> None:
        self._used |= binding
        self._solves += 1
        if self._solves % _PURGE_EVERY or len(self._loaded) < 20:
            return
        fixed = len(self._program.rows)
        _, basis = self._highs.getBasicVariables()
        basic = np.zeros(fixed + len(self._loaded), bool)
        basic[-1 - basis[basis < 0]] = True  # dropping only basic rows keeps the start hot
        idle = basic[fixed:] & ~self._used
        if idle.any():
            rows = (fixed + np.flatnonzero(idle)).astype(np.int32)
            checked(self._highs.deleteRows(len(rows), rows))
        self._loaded = self._loaded[~idle]
        self._used = np.zeros(len(self._loaded), bool)


def checked(status: highspy.HighsStatus) -> None:
    if status == highspy.HighsStatus.kError:
        raise SolveError(
            "HiGHS refused a stage's data, which spans too many orders of magnitude; replace "
            "huge limits by infinity, and tiny coefficients by zero"
        )
