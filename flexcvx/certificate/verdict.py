"""Checking decisions against the units' constraints and costs, as they were written."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from flexcvx.certificate.declared import Leaves, evaluator, is_equality, needs_nonnegative, sides
from flexcvx.checks import Floats
from flexcvx.compiler import Problem
from flexcvx.compiler.expressions import nodes
from flexcvx.compiler.problem import Placed
from flexcvx.compiler.sizes import log2
from flexcvx.declaration import Declaration, Input

TOLERANCE = 1e-6  # of the costs at stake
FEASIBILITY = 4e-6  # of a constraint's own terms
_IDLE = 6e-7  # of the size of a term that is near 0: a constraint may add up several such
_NOISE = 2e-9  # of a balance's largest demand: a smaller one, as 1e-11 beside 3, may go unserved
_ROUNDING = 1e-10  # of a balance's terms: a miss that stands, whatever it is worth
_WORTH = 1e-5  # of what is spent: the most that a miss may cost at its bus's lowest price
_LAST_BITS = 1e-15  # of a constraint's terms
_SHAKES = 4


class Visit(NamedTuple):
    """Some decisions in one stage, with a row for each."""

    columns: Floats
    outcomes: Floats  # the values of the random quantities
    chances: Floats  # that sum to 1


class Certificate:
    """The verdict on decisions in every place, and on the `objective` that is claimed for them."""

    def __init__(self, problem: Problem, visits: Sequence[Visit], objective: float) -> None:
        self._problem = problem
        checked = [_Stage(problem, place, v.columns, v.outcomes) for place, v in enumerate(visits)]
        weights = np.cumprod([1.0, *(program.discount for program in problem.programs[:-1])])
        gross = weights @ [v.chances @ c.gross for v, c in zip(visits, checked, strict=True)]
        # Costs of both signs can cancel, so an objective near 0 says little of what is at stake.
        spent = float(np.nanmax([abs(objective), gross]))
        self.stake = max(spent, least_cost(problem))
        found = (stage.objection(self.stake, spent) for stage in checked)
        self.objection = next(filter(None, found), None)

    def accepts(self, doubt: float) -> bool:
        """Whether an optimum that is known only to within `doubt` counts as known."""
        return doubt <= TOLERANCE * self.stake


def objection(problem: Problem, place: int, columns: Floats, outcomes: Floats) -> str | None:
    """The first constraint of one stage that some decisions break, in words."""
    return _Stage(problem, place, columns, outcomes).objection(np.inf, np.inf)


def least_cost(problem: Problem) -> float:
    """The smallest cost that is not rounding: that of the cheapest variable at its least size."""
    sizes = problem.sizes
    costs = (sizes.least + sizes.price)[sizes.limit > -np.inf]
    return float(np.exp2(min(costs[np.isfinite(costs)], default=0.0)))


@lru_cache(maxsize=1024)
def _conditions(declaration: Declaration) -> list[tuple[str | None, cp.Constraint]]:
    """A unit's constraints, with those that its functions and plain variables imply."""
    terms = declaration.terms()
    partial = [n for term in terms for n in (*nodes(term), term) if needs_nonnegative(n)]
    implied = [arg >= 0 for node in partial for arg in node.args if arg.variables()]
    implied += [limit for v in {v for t in terms for v in t.variables()} for limit in v.domain]
    return [*declaration.constraints, *((None, constraint) for constraint in implied)]


class _Stage:
    @np.errstate(all="ignore")
    def __init__(self, problem: Problem, place: int, columns: Floats, outcomes: Floats) -> None:
        self._problem, self._place, self._columns = problem, place, columns
        self._outcomes, self._readout = outcomes, problem.readouts[place]
        self._program = program = problem.programs[place]
        self._features = program.features(outcomes)
        # A variable that stays near 0 has no size of its own to measure its rounding against.
        self._idle = np.exp2(problem.sizes.modest[self._readout.keys.columns])
        self._is_whole = problem.sizes.is_whole[self._readout.keys.columns]
        self._costs = np.zeros((len(self._readout.units), len(columns)))
        # For each bus, the net injection and the size of its terms.
        self._balance = np.zeros((2, len(program.couplings), len(columns)))
        for cost, unit in zip(self._costs, self._readout.units, strict=True):
            leaves, declared = self._leaves(unit, columns), unit.block.declaration
            for _, term in declared.costs:
                cost += evaluator(term)(leaves)[:, 0]
            for bus, term in declared.injections:
                power = evaluator(term)(leaves)[:, 0]
                self._balance[0, bus] += power
                self._balance[1, bus] += np.abs(power)
        self.gross = np.abs(self._costs).sum(axis=0)

    def _leaves(self, unit: Placed, columns: Floats, rows: Floats | slice = slice(None)) -> Leaves:
        block, prelude = unit.block, self._problem.prelude
        stage = prelude.stage(self._place) % prelude.period

        def value(leaf: cp.Expression) -> Floats:
            if not isinstance(leaf, Input):
                own = block.columns.get(leaf.id, block.helpers.get(leaf.id))
                if own is None:  # it has no bearing on the answer
                    return np.zeros((1, leaf.size))
                return columns[:, unit.columns[own].reshape(leaf.shape, order="F").ravel()]
            offset = np.reshape(leaf.offset[stage], (1, -1))
            if leaf.quantity is None:
                return offset
            return offset + self._outcomes[rows][:, leaf.quantities] * np.ravel(leaf.scale[stage])

        return value

    @np.errstate(all="ignore")
    def objection(self, stake: float, spent: float) -> str | None:
        found = self._broken_bound() or self._fraction() or self._broken_balance(spent)
        for unit in self._readout.units:
            for name, constraint in _conditions(unit.block.declaration):
                if not found and (miss := self._miss(unit, constraint)):
                    text = name or f"`{' '.join(str(constraint).split()):.120}`"
                    found = f"{unit.field}: {text} is missed by {miss:.3g}"
        if not found and stake < np.inf:
            claimed = self._program.stage_cost(self._columns, self._features)
            error = np.abs(claimed - self._costs.sum(axis=0))
            if not np.all(error <= TOLERANCE * np.maximum(stake, self.gross)):
                found = f"the solver's cost is {error.max():.3g} off that of its decisions"
        return found and f"{self._problem.prelude.describe(self._place)}, {found}"

    def _broken_bound(self) -> str | None:
        program, columns = self._program, self._columns
        for sign, bound, names in (
            (1, program.lower, program.lower_names),
            (-1, program.upper, program.upper_names),
        ):
            miss = sign * ((bound(self._features) if bound.varies else bound.base) - columns)
            if not np.all(miss <= 0):
                broken = ~(miss <= FEASIBILITY * np.maximum(np.abs(columns), self._idle))
                for row, column in np.argwhere(broken)[:1]:
                    owner, text, _ = names.describe(column)
                    return f"{owner}: {text or 'a bound'} is missed by {miss[row, column]:.3g}"
        return None

    def _fraction(self) -> str | None:
        integers = self._program.integers
        values = self._columns[:, integers]
        for row, entry in np.argwhere(values != np.round(values))[:1]:
            owner, text, _ = self._program.column_names.describe(integers[entry])
            return f"{owner}: {text} is {float(values[row, entry])!r}, which is not whole"
        return None

    def _broken_balance(self, spent: float) -> str | None:
        """Each unit's net injection is one term, so that flows which cancel hide nothing.

        Beside a vast demand that is met for free, a miss can be small and yet worth all `spent`.
        """
        program, sizes, (net, size) = self._program, self._problem.sizes, self._balance
        rows, keys = program.rows.take(program.couplings), self._readout.keys
        columns, entries = keys.columns[rows.column], log2(np.abs(rows.coefficient.base))
        least, price = np.full((2, len(rows)), np.inf)
        np.minimum.at(least, rows.row, entries + sizes.least[columns])
        priced = np.isfinite(prices := sizes.price[columns] - entries)
        np.minimum.at(price, rows.row[priced], prices[priced])
        least, price, widest = np.exp2([least, price, sizes.forced[keys.rows[program.couplings]]])
        size = size + rows.constant.magnitudes()(np.abs(self._features)).T
        miss, size = np.abs(net.T), np.maximum(size.T, least)
        small = miss <= np.maximum(FEASIBILITY * size, _NOISE * widest)
        worth = miss * np.nan_to_num(price, posinf=0)
        cheap = worth <= _WORTH * np.maximum(spent, self.gross[:, None])
        cheap |= miss <= _ROUNDING * np.maximum(size, widest)
        broken = ~(small & cheap)
        return f"the balance is missed by {miss[broken].max():.3g}" if broken.any() else None

    def _is_switched(self, unit: Placed, constraint: cp.Constraint) -> bool:
        """Whether a constraint ties continuous variables to integer ones."""
        if not self._program.is_mixed:
            return False
        own = unit.block.columns | unit.block.helpers
        used = [unit.columns[own[v.id]] for v in constraint.variables() if v.id in own]
        return len({bool(kind) for columns in used for kind in self._is_whole[columns]}) == 2

    def _miss(self, unit: Placed, constraint: cp.Constraint) -> float:
        """By how much a constraint is broken; 0 if the decisions' last digits explain it."""
        both = sides(constraint, self._leaves(unit, self._columns))
        if both is None:
            return 0.0
        gap = np.nan_to_num(both[0] - both[1], nan=np.inf, neginf=0)
        miss = np.abs(gap) if is_equality(constraint) else gap
        # An integer has no last digits, so a huge factor on it excuses no miss.
        is_switched = self._is_switched(unit, constraint)
        share = _LAST_BITS if is_switched else FEASIBILITY
        allowed = share * np.nan_to_num(np.abs(both[0]) + np.abs(both[1]), posinf=0)
        if np.all(miss <= allowed):
            return 0.0
        miss, gap, allowed = (
            np.broadcast_to(table, (len(self._columns), gap.shape[1]))
            for table in (miss, gap, allowed)
        )
        rows = np.flatnonzero((miss > allowed).any(axis=1))
        columns, allowed, rng = self._columns[rows], allowed[rows], np.random.default_rng(0)
        digits = np.maximum(FEASIBILITY * np.abs(columns), _IDLE * self._idle)
        digits[:, self._is_whole] *= not is_switched
        for _ in range(_SHAKES):
            shake = rng.choice([-1, 1], len(self._idle)) * rng.uniform(0.5, 1, len(self._idle))
            left, right = (
                sides(constraint, self._leaves(unit, columns + shake * digits, rows)) or both
            )
            allowed = np.maximum(allowed, np.nan_to_num(np.abs(left - right - gap[rows]), posinf=0))
        return float(np.where(miss[rows] > allowed, miss[rows], 0).max())
