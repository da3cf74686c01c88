"""One mixed-integer linear program in HiGHS, with powers in its cost met by tangents.

HiGHS only proposes the integers, and proves a bound. The answer comes from a linear program in
which they are constants, so nothing leaks through a tolerance.
"""

from collections.abc import Callable
from typing import NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Penalties
from flexcvx.engines.highs import STATUS, checked
from flexcvx.engines.interface import FEASIBILITY, LEVERAGE, Point, Status, integer_gap, tangents
from flexcvx.engines.interrupting import run_interruptibly
from flexcvx.engines.single import ROUNDING

_INTEGRALITY = 1e-8
_REACHES = (2.0**10, 2.0**16, 2.0**22)  # of the variables that huge factors switch on and off
_FIRST_TANGENTS = 2.0 ** np.arange(-3, 3)
_FARTHEST_TANGENT = 2.0**20
_ROUNDS = 200
# With fewer than so many integers, these take longer than the search that they should shorten.
_MANY, _HEURISTICS = 500, ("feasibility_jump", "rins", "rens", "root_reduced_cost")
_LARGE_ONLY = ("mip_allow_restart", *(f"mip_heuristic_run_{name}" for name in _HEURISTICS))
_MOST_SPLITS = 6  # in a row, on integers that HiGHS leaves a hair from whole


class Milp(NamedTuple):
    """Minimise cost . z within the bounds, with matrix z + constant = 0 or >= 0."""

    cost: Floats
    lower: Floats
    upper: Floats
    matrix: sp.csr_array
    constant: Floats
    is_equality: np.ndarray
    is_whole: np.ndarray
    penalties: Penalties

    def part(self, rows: Ints, columns: Ints) -> "Milp":
        """Some rows and columns, in rising order, that share nothing with the others."""
        argument, value, exponent = self.penalties
        own = np.isin(value, columns)
        places = (np.searchsorted(columns, side[own]) for side in (argument, value))
        return Milp(
            self.cost[columns],
            self.lower[columns],
            self.upper[columns],
            self.matrix[rows][:, columns],
            self.constant[rows],
            self.is_equality[rows],
            self.is_whole[columns],
            Penalties(next(places), next(places), exponent[own]),
        )


def solve_milp(milp: Milp, density: int, tick: Callable[[int], None] = lambda count: None) -> Point:
    """The best decisions, with the duals that hold if their integers are fixed.

    The value is a lower bound. It is within `integer_gap` of the decisions' cost, unless factors
    are so huge that this cannot be proven.
    """
    return _Search(milp, density, tick).solve()


def _substituted(milp: Milp) -> tuple[Milp, Floats, Floats]:
    """`milp` with its fixed columns moved into the constants, and its rows scaled by what is
    continuous. Also each row's factor, and then the largest of its integers' factors."""
    is_fixed, matrix = milp.lower == milp.upper, milp.matrix
    constant = milp.constant + matrix @ np.where(is_fixed, milp.lower, 0)
    rows = np.repeat(np.arange(len(constant)), np.diff(matrix.indptr))
    data, sizes = matrix.data * ~is_fixed[matrix.indices], np.zeros((2, len(constant)))
    np.maximum.at(sizes, (1 - milp.is_whole[matrix.indices], rows), np.abs(data))
    whole, rest = sizes
    # Only upwards, so that no row is held less tightly than it was.
    size = np.where(rest > 0, rest, np.where(whole > 0, whole, 1))
    factors = np.exp2(-np.minimum(np.round(np.log2(size)), 0))
    scaled = sp.csr_array(
        (data * factors[rows], matrix.indices, matrix.indptr), matrix.shape, copy=True
    )
    scaled.eliminate_zeros()
    levers = whole / size * ~milp.is_equality
    return milp._replace(matrix=scaled, constant=constant * factors), factors, levers


class _Search:
    def __init__(self, milp: Milp, density: int, tick: Callable[[int], None]) -> None:
        lower = np.where(milp.is_whole, np.ceil(milp.lower - FEASIBILITY), milp.lower)
        upper = np.where(milp.is_whole, np.floor(milp.upper + FEASIBILITY), milp.upper)
        self._is_crossed = bool(np.any(lower > upper + ROUNDING))
        self._given = milp._replace(lower=np.minimum(lower, upper), upper=upper)
        self._milp, _, self._levers = _substituted(self._given)
        self._density, self._tick = density, tick
        self._best = Point(Status.INFEASIBLE, np.inf)
        self._tangents = sp.csr_array((0, len(lower))), np.zeros(0)
        self._farthest = _FIRST_TANGENTS[-1]
        self._touch_all(_FIRST_TANGENTS)

    def solve(self) -> Point:
        if self._is_crossed:
            return Point(Status.INFEASIBLE)
        milp, bound = self._milp, -np.inf
        huge = sp.coo_array(milp.matrix[self._levers > LEVERAGE])
        falls, rises = np.zeros((2, len(milp.cost)), bool)
        falls[huge.col[huge.data > 0]] = rises[huge.col[huge.data < 0]] = True
        # Within a box, HiGHS's presolve shrinks a huge factor to what can be needed.
        for reach in _REACHES:
            below = falls & ~milp.is_whole & (milp.lower < -reach) & (milp.upper > -reach)
            above = rises & ~milp.is_whole & (milp.upper > reach) & (milp.lower < reach)
            lower, upper = np.where(below, -reach, milp.lower), np.where(above, reach, milp.upper)
            inside = self._bound(milp._replace(lower=lower, upper=upper), _MOST_SPLITS)
            outside = self._outside(below, above, reach)
            bound = max(bound, min(inside, outside))
            if self._best.status == Status.UNBOUNDED or outside >= inside or self._closes(outside):
                break
        if self._best.status != Status.OPTIMAL:
            is_unknown = self._best.status == Status.INFEASIBLE and inside < np.inf
            return Point(Status.FAILED if is_unknown else self._best.status)
        return self._best._replace(value=min(bound, self._best.value))

    def _closes(self, bound: float) -> bool:
        best = self._best.value
        return best < np.inf and best - bound <= 2 * integer_gap(self._density) * abs(best) + 1e-9

    def _outside(self, below: np.ndarray, above: np.ndarray, reach: float) -> float:
        """A lower bound, from the relaxation, on the cost of all that lies outside the box."""
        milp, signs = self._milp, 1.0 * above - below
        near = np.where(above, milp.lower, -milp.upper)
        # If one of these is beyond the box, then so is the sum of their sizes.
        together = (signs != 0) & (np.abs(near) < reach / 2)
        ways = [(signs * together, near[together].sum() + reach / 2)] * bool(together.any())
        for sign, side in ((-1.0, below), (1.0, above)):
            ways += [
                (sign * np.eye(1, len(signs), j)[0], reach)
                for j in np.flatnonzero(side & ~together).tolist()
            ]
        least, kept = np.inf, self._levers < _REACHES[-1]
        for weights, level in ways:
            beyond = milp._replace(
                matrix=sp.vstack([milp.matrix[kept], sp.csr_array(weights[None])], format="csr"),
                constant=np.append(milp.constant[kept], -level),
                is_equality=np.append(milp.is_equality[kept], False),
            )
            highs = self._loaded(beyond, 1e-7)
            if (status := self._run(highs)) != Status.INFEASIBLE:
                least = min(least, highs.getObjectiveValue() if not status else -np.inf)
        return least

    def _bound(self, milp: Milp, splits: int) -> float:
        """A lower bound on `milp`'s optimum. The best decisions met on the way are kept."""
        tried, bound, slack = set(), -np.inf, _INTEGRALITY
        for _ in range(_ROUNDS):
            highs = self._loaded(milp, slack, mixed=True)
            status = self._run(highs)
            if status == Status.INFEASIBLE and slack < ROUNDING:
                slack = ROUNDING  # a state a hair outside the feasible set is no dead end
                continue
            if status not in (Status.OPTIMAL, Status.INFEASIBLE) and self._reaches_further():
                continue
            if status == Status.UNBOUNDED:
                self._best = Point(status, np.inf)
            if status != Status.OPTIMAL:
                return np.inf if status == Status.INFEASIBLE else bound
            info, columns = highs.getInfo(), np.array(highs.getSolution().col_value)
            proven = info.mip_dual_bound if milp.is_whole.any() else info.objective_function_value
            bound, whole = max(bound, proven), np.round(columns[milp.is_whole]) + 0.0
            if self._closes(bound) or whole.tobytes() in tried:
                break
            tried.add(whole.tobytes())
            self._try(whole)
            if self._closes(bound) or not milp.penalties.value.size:
                break
        off = np.abs(columns - np.round(columns)) * (milp.is_whole & (milp.lower < milp.upper))
        if self._closes(bound) or not splits or not off.any():
            return bound
        lower, upper, column = milp.lower.copy(), milp.upper.copy(), int(off.argmax())
        upper[column] = np.clip(np.floor(columns[column]), lower[column], upper[column] - 1)
        lower[column] = upper[column] + 1
        sides = milp._replace(upper=upper), milp._replace(lower=lower)
        return max(bound, min(self._bound(_substituted(side)[0], splits - 1) for side in sides))

    def _try(self, whole: Floats) -> None:
        """Solve with these integers. The tangents that then bind make HiGHS value them rightly."""
        given = self._given
        lower, upper = given.lower.copy(), given.upper.copy()
        lower[given.is_whole] = upper[given.is_whole] = whole
        fixed, factors, _ = _substituted(given._replace(lower=lower, upper=upper))
        highs, (argument, value, exponent) = self._loaded(fixed, FEASIBILITY), given.penalties
        known, is_strict = len(self._tangents[1]), True
        for _ in range(_ROUNDS):
            if (status := self._run(highs)) != Status.OPTIMAL:
                if not is_strict:
                    break
                is_strict, highs = False, self._loaded(fixed, ROUNDING)
                continue
            solution = highs.getSolution()
            columns = np.array(solution.col_value)
            slope, intercept = tangents(columns[argument], exponent, self._density)
            gap = slope * columns[argument] + intercept - columns[value]
            allowed = (3 * FEASIBILITY if is_strict else 2 * ROUNDING) * (1 + np.abs(intercept))
            if not (short := np.flatnonzero(gap > allowed)).size:
                break
            _add_rows(highs, *self._touch(short, slope[short], intercept[short]))
        if status != Status.OPTIMAL:
            return
        duals, tangent_duals = np.split(np.array(solution.row_dual), [len(factors)])
        kept = np.union1d(np.arange(known), np.flatnonzero(tangent_duals))
        self._tangents = self._tangents[0][kept], self._tangents[1][kept]
        if (cost := highs.getObjectiveValue()) < self._best.value:
            columns[given.is_whole], duals = whole, duals * factors
            self._best = Point(status, cost, columns, given.cost - duals @ given.matrix, duals)

    def _reaches_further(self) -> bool:
        """Too few tangents can make a penalty look unbounded."""
        if not self._milp.penalties.value.size or self._farthest >= _FARTHEST_TANGENT:
            return False
        self._farthest *= 8
        self._touch_all(np.array([self._farthest]))
        return True

    def _touch_all(self, sizes: Floats) -> None:
        if len(exponent := self._milp.penalties.exponent):
            which = np.tile(np.arange(len(exponent)), 2 * len(sizes))
            points = np.repeat(np.r_[sizes, -sizes], len(exponent))
            self._touch(which, *tangents(points, exponent[which], 1))

    def _touch(self, which: Ints, slope: Floats, intercept: Floats) -> tuple[sp.csr_array, Floats]:
        """Add tangents to some penalties, and return their rows and constants."""
        (argument, value, _), (known, constant) = self._milp.penalties, self._tangents
        cells = np.tile(np.arange(len(which)), 2), np.r_[argument[which], value[which]]
        rows = sp.csr_array(
            (np.r_[-slope, np.ones(len(which))], cells), (len(which), known.shape[1])
        )
        self._tangents = sp.vstack([known, rows], format="csr"), np.r_[constant, -intercept]
        return rows, -intercept

    def _loaded(self, milp: Milp, slack: float, *, mixed: bool = False) -> highspy.Highs:
        highs, width = highspy.Highs(), len(milp.cost)
        for option, value in (
            ("output_flag", False),
            ("mip_feasibility_tolerance" if mixed else "primal_feasibility_tolerance", slack),
            ("dual_feasibility_tolerance", 1e-9),
            ("small_matrix_value", 1e-12),
            ("large_matrix_value", np.inf),
            ("mip_rel_gap", integer_gap(self._density)),
            ("mip_abs_gap", 1e-9),
        ):
            checked(highs.setOptionValue(option, value))
        checked(highs.addVars(width, milp.lower, milp.upper))
        checked(highs.changeColsCost(width, np.arange(width, dtype=np.int32), milp.cost))
        _add_rows(highs, milp.matrix, milp.constant, milp.is_equality)
        _add_rows(highs, *self._tangents)
        if mixed and len(whole := np.flatnonzero(milp.is_whole).astype(np.int32)):
            for option in _LARGE_ONLY if len(whole) < _MANY else ():
                checked(highs.setOptionValue(option, False))
            checked(highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), np.uint8)))
        return highs

    def _run(self, highs: highspy.Highs) -> Status:
        self._tick(1)
        run_interruptibly(highs, lambda: self._tick(0))
        if highs.getModelStatus() != highspy.HighsModelStatus.kUnboundedOrInfeasible:
            return STATUS.get(highs.getModelStatus(), Status.FAILED)
        width = highs.getNumCol()
        checked(highs.changeColsCost(width, np.arange(width, dtype=np.int32), np.zeros(width)))
        highs.run()
        found = STATUS.get(highs.getModelStatus(), Status.FAILED)
        return Status.UNBOUNDED if found == Status.OPTIMAL else found


def _add_rows(
    highs: highspy.Highs, matrix: sp.csr_array, constant: Floats, equal: np.ndarray | bool = False
) -> None:
    level, entries = -constant, (matrix.indptr, matrix.indices, matrix.data)
    checked(highs.addRows(len(level), level, np.where(equal, level, np.inf), matrix.nnz, *entries))
