"""Branch and bound on many instances of a stage at once.

One call to HiGHS's own search costs as much as hundreds of a small stage's linear programs. Here
each round solves the open nodes of every instance together, and no instance bears on another.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Affine, Program, Rows
from flexcvx.compiler.transform import feature_count, levers, relaxed, sharpened, widened, with_rows
from flexcvx.engines.interface import LEVERAGE, Solutions, Status, integer_gap

_WHOLE = 1e-9  # a value this near a whole number is one
_UNLIMITED = 1e9


class Solver(Protocol):
    def solve(
        self, states: Floats, features: Floats, outcomes: Ints, density: int
    ) -> Solutions: ...


class Searched(NamedTuple):
    """With a row for each instance."""

    bound: Floats  # on the optimum, from below: infinite if infeasible, -inf if nothing is known
    cost: Floats  # of the best whole decisions, or infinite
    columns: Floats  # those decisions
    is_unbounded: np.ndarray
    is_finished: np.ndarray


class _Nodes(NamedTuple):
    owner: Ints
    low: Floats
    high: Floats
    bound: Floats  # the parent's value; infinite for a guess, which stands for nothing else

    def take(self, rows: np.ndarray) -> "_Nodes":
        return _Nodes(*(array[rows] for array in self))


class Branching:
    """`relaxing` makes a solver for a program without integers.

    Its bounds are always valid. Unless it `is_tight`, a huge factor may let its decisions leak.
    """

    def __init__(self, program: Program, relaxing: Callable[[Program], Solver]) -> None:
        self._root, integers, rows = relaxing(relaxed(program)), program.integers, program.rows
        huge, is_certain = levers(program) > LEVERAGE, np.isin(rows.column, integers)
        is_certain[rows.coefficient.index] = False
        self.is_tight = bool(is_certain[huge].all())
        self._program = program = sharpened(program) if self.is_tight else program
        self._within = relaxing(_with_ranges(program, huge := huge & self.is_tight))
        self._widest = [
            np.where(np.isin(integers, bound.index), far, rounded(bound.base[integers]))
            for bound, far, rounded in (
                (program.lower, -_UNLIMITED, lambda b: np.floor(np.maximum(b, -_UNLIMITED))),
                (program.upper, _UNLIMITED, lambda b: np.ceil(np.minimum(b, _UNLIMITED))),
            )
        ]
        terms = np.flatnonzero(
            np.isin(program.rows.column, integers) & (program.rows.row < program.linear_rows)
        )
        self._rows, self._factors = program.rows.row[terms], program.rows.coefficient.take(terms)
        self._columns = np.searchsorted(integers, program.rows.column[terms])
        self._matters = program.cost.base[integers] != 0
        self._matters |= np.isin(integers, np.r_[program.cost.index, program.outgoing])
        self._huge = np.flatnonzero(huge[terms])

    def fixed(
        self, states: Floats, features: Floats, outcomes: Ints, density: int, whole: Floats
    ) -> Solutions:
        """The instances with their integers at the values `whole`."""
        found = self._within.solve(states, np.hstack([features, whole, whole]), outcomes, density)
        found.columns[:, self._program.integers] = whole
        return found

    def search(
        self, states: Floats, features: Floats, outcomes: Ints, density: int, most_nodes: int
    ) -> Searched:
        """An instance is left unfinished once it has had `most_nodes`, or a solver has failed."""
        count, gap = len(states), integer_gap(density)
        low, high = (np.tile(side, (count, 1)) for side in self._widest)
        nodes = _Nodes(np.arange(count), low, high, np.full(count, -np.inf))
        found = self._root.solve(states, features, outcomes, density)
        is_unbounded, spent = found.status == Status.UNBOUNDED, np.zeros(count)
        (best, left), columns = np.full((2, count), np.inf), np.zeros(found.columns.shape)
        while True:
            owner, solved = nodes.owner, found.status == Status.OPTIMAL
            failed = found.status > Status.INFEASIBLE
            np.minimum.at(left, owner[failed], nodes.bound[failed])
            values = self._wanted(nodes, found.columns, features[owner])
            is_whole = (np.abs(values - np.round(values)) <= _WHOLE).all(axis=1)
            better = _lowest(owner, found.value, solved & is_whole & (found.value < best[owner]))
            best[owner[better]], columns[owner[better]] = found.value[better], found.columns[better]
            spent += np.bincount(owner, minlength=count)
            is_open = solved & ~is_whole
            ends = _reaches(found.value, best[owner], gap) | (spent[owner] >= most_nodes)
            np.minimum.at(left, owner[is_open & ends], found.value[is_open & ends])
            if not (rows := np.flatnonzero(is_open & ~ends)).size:
                break
            parents = nodes._replace(bound=found.value).take(rows)
            nodes = self._children(
                parents, values[rows], found.columns[rows], features[owner[rows]]
            )
            owner, ranges = nodes.owner, (nodes.low, nodes.high)
            wide = np.hstack([features[owner], *ranges])
            found = self._within.solve(states[owner], wide, outcomes[owner], density)
        return Searched(
            np.minimum(best, left), best, columns, is_unbounded, _reaches(left, best, gap)
        )

    def _wanted(self, nodes: _Nodes, columns: Floats, features: Floats) -> Floats:
        """The integers' values. One that a huge factor lets off with a hair counts as halfway."""
        program, huge = self._program, self._huge
        values = np.clip(columns[:, program.integers], nodes.low, nodes.high)
        if huge.size:
            rounded, pulls = columns.copy(), np.zeros((2, *values.shape), bool)
            rounded[:, program.integers] = nearest = np.round(values)
            node, term = np.nonzero(program.rows(rounded, features)[:, self._rows[huge]] < -1e-8)
            pulls[1 * (self._factors.base[huge[term]] > 0), node, self._columns[huge[term]]] = True
            values = np.where(pulls[0] & (nearest > nodes.low), nearest - 0.5, values)
            values = np.where(pulls[1] & (nearest < nodes.high), nearest + 0.5, values)
        return values

    def _children(self, nodes: _Nodes, values: Floats, columns: Floats, features: Floats) -> _Nodes:
        """Both sides of the integer that is hardest to round, and a guess for each instance."""
        program, off = self._program, np.abs(values - np.round(values))
        slack, factors = program.rows(columns, features)[:, self._rows], self._factors(features)
        harm = np.zeros((2, *values.shape))
        for own, rounded in zip(harm, (np.floor(values), np.ceil(values)), strict=True):
            after = slack + factors * (rounded - columns[:, program.integers])[:, self._columns]
            missed = np.where(self._rows < program.equalities, np.abs(after), np.maximum(-after, 0))
            np.add.at(own.T, self._columns, missed.T)
            own += 1e-9 * np.abs(rounded - values)
        # An integer that costs nothing and can be rounded without harm is left to the guess.
        scores = (harm.min(axis=0) + off * np.where(self._matters, 1, 1e-4)) * (off > _WHOLE)
        rows, split = np.arange(len(values)), scores.argmax(axis=1)
        low, high = nodes.low.copy(), nodes.high.copy()
        high[rows, split] = np.floor(values[rows, split])
        low[rows, split] = high[rows, split] + 1
        first = _lowest(nodes.owner, nodes.bound, rows >= 0)
        guess = np.where(harm[0] <= harm[1], np.floor(values), np.ceil(values))[first]
        guesses = _Nodes(nodes.owner[first], guess, guess, np.full(len(first), np.inf))
        parts = guesses, nodes._replace(high=high), nodes._replace(low=low)
        joined = _Nodes(*map(np.concatenate, zip(*parts, strict=True)))
        return joined.take(np.argsort(joined.owner, kind="stable"))


def _reaches(bound: Floats, best: Floats, gap: float) -> np.ndarray:
    return np.asarray(bound >= best - gap * np.abs(np.nan_to_num(best, posinf=0)) - 1e-9)


def _lowest(owner: Ints, values: Floats, among: np.ndarray) -> Ints:
    """For each owner that has any, its row with the lowest value."""
    rows = np.flatnonzero(among)
    rows = rows[np.lexsort((values[rows], owner[rows]))]
    return rows[np.unique(owner[rows], return_index=True)[1]]


def _with_ranges(program: Program, huge: np.ndarray) -> Program:
    """The relaxation, with further features that give each integer's least and greatest value.

    The `huge` terms become constants, at the end of the range that leaves the most room.
    """
    integers, known, rows = program.integers, feature_count(program), program.rows
    count, kept = len(integers), np.flatnonzero(~huge)
    rest = Rows(rows.row[kept], rows.column[kept], rows.coefficient.take(kept), rows.constant)
    wide = widened(relaxed(dataclasses.replace(program, rows=rest)), 2 * count)
    pick = sp.eye_array(program.columns, format="csr")[integers]
    wide = with_rows(wide, sp.vstack([pick, -pick]), np.zeros(2 * count), equal=False)
    slope, added = wide.rows.constant.full_slope(), np.arange(2 * count)
    slope[program.linear_rows + added, known + added] = np.repeat([-1, 1], count)
    factors, which = rows.coefficient.base[huge], np.searchsorted(integers, rows.column[huge])
    slope[rows.row[huge], known + which + count * (factors > 0)] = factors
    constant = Affine.dense(wide.rows.constant.base, slope)
    return dataclasses.replace(wide, rows=dataclasses.replace(wide.rows, constant=constant))
