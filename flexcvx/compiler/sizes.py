"""How large each variable is likely to be, in the user's units, judging by the data.

Sizes start from what forces a variable to move: a demand, a requirement, an initial state. They
spread along the constraints, and a limit only caps them, so one that never binds changes nothing.
Each is a base-2 logarithm, one for each key; minus infinity stands for "not known".
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from flexcvx.checks import Floats, Ints
from flexcvx.compiler.alike import Alike, thinned
from flexcvx.compiler.program import Affine

_HOPS = 12  # how far a size spreads; a fit reaches the rest
_NOISE = 44  # binary digits below the largest of its kind, at which a constant is rounding
_SUPPORT = 8  # binary digits by which data of one kind ordinarily varies
_DENSE_KEYS = 100  # up to here, dense algebra is the quicker


def log2(sizes: Floats | float) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log2(sizes)


def sampled(vector: Affine, features: Floats) -> Floats:
    """The entries that vary, under up to a few hundred outcomes. `vector` may be a series."""
    if features.ndim == 2:
        return vector.base[vector.index] + thinned(features) @ vector.slope.T
    moves = thinned(features).transpose(2, 0, 1) @ vector.slope.T
    return vector.base[vector.index] + moves.transpose(1, 2, 0)


def largest(vector: Affine, features: Floats, sign: int = 0) -> Floats:
    """Each entry's largest magnitude over the outcomes, or that of its part with this sign."""
    sizes = np.maximum(sign * vector.base, 0) if sign else np.abs(vector.base)
    if vector.varies:
        values = sampled(vector, features)
        sizes[vector.index] = (sign * values if sign else np.abs(values)).max(axis=0, initial=0)
    return sizes


def _usual(vector: Affine, features: Floats) -> Floats:
    """The lower quartile of each entry's terms, over the outcomes in which it is not 0."""
    sizes = np.abs(vector.base)
    if vector.varies:
        values = np.sort(sampled(vector.magnitudes(), np.abs(features)), axis=0)
        zeros = (values < values[-1] * 2.0**-_NOISE).sum(axis=0)
        quartile = zeros + (len(values) - 1 - zeros) // 4
        sizes[vector.index] = np.take_along_axis(values, quartile[None], axis=0)[0]
    return sizes


class Terms(NamedTuple):
    """The coefficients of the rows, by key."""

    row: Ints
    column: Ints
    size: Floats


class Sizes:
    """A problem's data, pooled over its stages by key."""

    def __init__(self, stages: Sequence[Alike], initial: Floats) -> None:
        self.count = count = 1 + max(int(np.r_[s.keys.columns, s.keys.rows].max()) for s in stages)
        # The largest that each key is forced to be, is allowed to be, and costs.
        self.forced, self.limit, self.price = (np.zeros(count) for _ in range(3))
        # Of each row: its largest constant, and the largest that its terms are drawn to.
        self.room, self._target = np.zeros((2, count))
        self.declared, self._is_column, self._conic = np.zeros((3, count), bool)
        self._is_state, self._is_equation, self.is_whole = np.zeros((3, count), bool)
        self._own_cells: list[Ints] = []  # of each state in the rows that give its change
        self._cells: list[tuple[Ints, Floats]] = []
        self._usual: list[tuple[Ints, Floats]] = []
        self._relations: dict[bytes, Floats] = {}
        for alike in stages:
            self.is_whole[alike.keys.columns[alike.program.integers]] = True
        for alike in stages:
            self._pool(alike)
        start = stages[0].keys.columns[: len(initial)]
        for sizes in (self.forced, self.limit):
            np.maximum.at(sizes, start, np.abs(initial))
        self.forced, self.limit, self.price = map(log2, (self.forced, self.limit, self.price))
        self.room = log2(self.room)
        cells, which = np.unique(np.hstack([c for c, _ in self._cells]), return_inverse=True)
        entries = np.zeros(len(cells))
        np.maximum.at(entries, which, np.hstack([sizes for _, sizes in self._cells]))
        cells, entries = cells[entries > 0], entries[entries > 0]
        self.terms = terms = Terms(cells // count, cells % count, np.log2(entries))
        # The variables that CVXPY adds follow the declared ones, and never lead them.
        indirect = self._conic.copy()
        indirect[terms.row[~self.declared[terms.column]]] = True
        direct = ~indirect[terms.row] & (self.limit[terms.column] > -np.inf)
        self._direct = Terms(*(part[direct] for part in terms))
        # A weak tie between two states, as of a room to its wall, says nothing of their sizes.
        is_own = np.isin(cells, np.hstack(self._own_cells))
        is_tie = self._is_state[terms.column] & np.isin(terms.row, terms.row[is_own]) & ~is_own
        self._led = Terms(*(part[direct & ~is_tie] for part in terms))
        # But a distance from a target, as in |x - 5|, draws x to that size, as exp(x) does to 1.
        row, column, entry = (part[self.declared[terms.column]] for part in terms)
        self._drawn = np.full(count, -np.inf)
        offer = np.minimum(log2(self._target)[row] - entry, self.limit[column])
        np.maximum.at(self._drawn, column[indirect[row]], offer[indirect[row]])
        self._cells, self._own_cells = [], []

    def _pool(self, stages: Alike) -> None:
        _, program, keys, features, form = stages
        columns, rows = keys.columns, keys.rows[form.leaders]
        constant, own = form.rows.constant, slice(program.incoming, None)
        cells = rows[form.rows.row] * self.count + columns[form.rows.column]
        entries = largest(form.rows.coefficient, features).max(axis=1)
        # In power <= limit * on, the factor is a limit like any other.
        is_limit = self.is_whole[columns[form.rows.column]] & (form.rows.row >= program.equalities)
        is_limit &= form.rows.row < program.linear_rows
        np.maximum.at(self.room, rows[form.rows.row[is_limit]], entries[is_limit])
        self._cells.append((cells, np.where(is_limit, 0, entries)))
        starts = form.rows.column < program.incoming
        ends = np.isin(form.rows.column, program.outgoing)
        self._own_cells.append(np.intersect1d(cells[starts], cells[ends & ~starts]))
        forcing = largest(constant, features)
        np.maximum.at(self.room, rows, forcing.max(axis=1))
        signed = slice(program.equalities, program.linear_rows)
        forcing[signed] = largest(constant, features, -1)[signed]
        least = np.maximum(
            largest(program.lower, features, 1), largest(program.upper, features, -1)
        )
        usual = np.vstack([np.minimum(_usual(constant, features), forcing), least])
        self._usual.append((np.r_[rows, columns][np.nonzero(usual > 0)[0]], usual[usual > 0]))
        forcing = forcing.max(axis=1)
        reach = np.maximum(largest(program.lower, features), largest(program.upper, features))
        np.maximum.at(self.forced, np.r_[rows, columns], np.r_[forcing, least.max(axis=1)])
        distances = np.r_[: program.linear_rows, form.norms]
        np.maximum.at(self._target, rows[distances], forcing[distances])
        np.maximum.at(self._target, rows[form.exponentials[:, 0]], forcing[form.exponentials[:, 1]])
        np.maximum.at(self.limit, columns[own], reach[own].max(axis=1))
        np.maximum.at(self.price, columns, largest(program.cost, features).max(axis=1))
        self._conic[rows[program.linear_rows :]] = True
        self._is_state[columns[program.outgoing]] = True
        self._is_equation[np.delete(rows[: program.equalities], program.couplings)] = True
        self.declared[columns[keys.declared]] = self._is_column[columns] = True
        x, y, z = rows[form.exponentials].T
        # Each is (first key, second key, their mean's key, share of the first, firmness).
        relations = np.vstack(
            [
                np.c_[rows[form.means], form.alpha, np.full(len(form.alpha), 4.0)],
                np.c_[y, y, x, np.ones(len(x)), np.ones(len(x))],
                np.c_[y, y, z, np.ones(len(x)), np.full(len(x), 0.05)],
            ]
        )
        self._relations[relations.tobytes()] = relations

    def widest(self, found: Floats | None = None) -> Floats:
        """The largest size that reaches each key, from the data and from the sizes `found`."""
        sizes = np.maximum(self.forced, self._drawn if found is None else found)
        (row, column, entry), led = self._direct, self._led
        # The keys that each size has passed. One that comes back round a loop must not grow again.
        paths = np.repeat(np.arange(self.count)[:, None], 2 * _HOPS + 1, axis=1)
        for _ in range(_HOPS):
            grown = 0
            for source, target, gain in ((column, row, entry), (led.row, led.column, -led.size)):
                offer = sizes[source] + gain
                offer = offer if target is row else np.minimum(offer, self.limit[target])
                taken = np.flatnonzero(offer > sizes[target] + 1)
                taken = taken[(paths[source[taken]] != target[taken, None]).all(axis=1)]
                taken = taken[np.argsort(offer[taken], kind="stable")]  # the last to write wins
                sizes[target[taken]] = offer[taken]
                paths[target[taken], 1:] = paths[source[taken], :-1]
                grown += len(taken)
            if not grown:
                break
        return np.where(self.declared, sizes, -np.inf)

    @cached_property
    def likely(self) -> Floats:
        """A size for every key, erring on the large side."""
        return self.completed(self.widest())

    @cached_property
    def modest(self) -> Floats:
        """The likely size where the nearest data supports it, and otherwise a smaller one."""
        return np.minimum(np.minimum(self.likely, self.least + _SUPPORT), self._filling())

    def _filling(self) -> Floats:
        """For each control in a state's equation, what would fill that state in one stage."""
        row, column, entry = (part[self._is_equation[self._direct.row]] for part in self._direct)
        held, found = np.full(self.count, -np.inf), np.full(self.count, np.inf)
        state = self._is_state[column]
        np.maximum.at(held, row[state], (self.likely[column] + entry)[state])
        flows = ~state & np.isfinite(held[row])
        np.minimum.at(found, column[flows], (np.maximum(held, self.forced)[row] - entry)[flows])
        return found

    @cached_property
    def least(self) -> Floats:
        """A size for every key, from the nearest and smallest of the data that bears on it."""
        keys, values = map(np.concatenate, zip(*self._usual, strict=True))
        real = np.log2(values) > self.forced[keys] - _NOISE
        order = np.lexsort((values[real], keys[real]))
        known, first, counts = np.unique(keys[real][order], return_index=True, return_counts=True)
        sizes = np.full(self.count, np.inf)
        sizes[known] = np.log2(values[real][order][first + (counts - 1) // 4])
        row, column, entry = self._direct
        for _ in range(_HOPS):
            for source, target, gain in ((row, column, -entry), (column, row, entry)):
                new = np.isinf(sizes[target]) & np.isfinite(sizes[source])
                offer = sizes[source[new]] + gain[new]
                offer = np.minimum(offer, self.limit[target[new]]) if target is column else offer
                np.minimum.at(sizes, target[new], offer)
        sizes = np.where(self.declared & np.isfinite(sizes), sizes, -np.inf)
        return np.minimum(self.completed(sizes), self.likely)

    @cached_property
    def _wishes(self) -> tuple[sp.csc_array, Floats, Floats, Floats]:
        """Lines of a matrix times the sizes, their targets, and their weights if above or below.

        The terms of a row should be about as large as the row, though a small one is harmless.
        """
        row, column, entry = self.terms
        relations = np.unique(np.vstack(list(self._relations.values())), axis=0)
        (first, second, mean), (share, firm) = relations.T[:3].astype(np.intp), relations.T[3:]
        forced, limited = (np.flatnonzero(np.isfinite(s)) for s in (self.forced, self.limit))
        kinds: list[tuple[list[tuple[Ints, Any]], Floats, Any, Any]] = [
            ([(column, 1), (row, -1)], -entry, 1, 0.2),
            ([(forced, 1)], self.forced[forced], 0.1, 1),
            ([(limited, 1)], self.limit[limited], 4, 0.02),
            ([(first, share), (second, 1 - share), (mean, -1)], 0 * share, firm, firm),
        ]
        cells, lines, height = [], [], 0
        for terms, target, over, under in kinds:
            own = height + np.arange(len(target))
            cells += [np.broadcast_arrays(own, keys, weight) for keys, weight in terms]
            lines.append(np.broadcast_arrays(target, over, under))
            height += len(target)
        line, key, weight = map(np.concatenate, zip(*cells, strict=True))
        target, over, under = np.hstack(lines)
        design = sp.csc_array((weight.astype(float), (line, key)), shape=(height, self.count))
        return design, target, over, under

    def completed(self, known: Floats) -> Floats:
        """`known`, and for the other keys a robust fit."""
        free, sizes = np.isinf(known), np.where(np.isinf(known), 0, known)
        if not free[self._is_column].any():
            return sizes
        design, target, over, under = self._wishes
        target, design = target - design @ sizes, sp.csr_array(design[:, free])
        used = np.flatnonzero(np.diff(design.indptr))
        design, target, over, under = design[used], target[used], over[used], under[used]
        small = design.shape[1] <= _DENSE_KEYS
        matrix, weights = design.toarray() if small else design, np.minimum(over, under)
        ridge = 1e-9 * (np.eye if small else sp.eye_array)(design.shape[1])
        for _ in range(8):
            weighted = matrix.T * weights
            normal, right = weighted @ matrix + ridge, weighted @ target
            sizes[free] = (
                np.linalg.solve(normal, right) if small else spsolve(normal.tocsc(), right)
            )
            residual = matrix @ sizes[free] - target
            weights = np.where(residual > 0, over, under) / np.maximum(np.abs(residual), 1)
        return sizes
