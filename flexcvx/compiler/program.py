"""A compiled stage: sparse conic data that is affine in the features of an outcome.

A stage minimises `cost` . z + `offset` over `lower` <= z <= `upper`, with `rows`(z) in the cones.
The first columns of z are fixed to the incoming state, and `outgoing` picks the next one.
`series.py` gives these types one more axis, to work on many stages at once.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from flexcvx.checks import Floats, Ints

_MANY_SLOPES = 50_000  # from here on, it pays to pick out the part of a matrix that they meet


@dataclass(frozen=True, eq=False)
class Affine:
    """A vector whose entries `index` move with the features: base + slope @ features."""

    base: Floats
    index: Ints
    slope: Floats  # (len(index), features)

    @classmethod
    def constant(cls, base: Floats | Sequence[float], features: int) -> "Affine":
        base = np.asarray(base, float)
        return cls(base, np.zeros(0, np.intp), np.zeros((0, features, *base.shape[1:])))

    @classmethod
    def dense(cls, base: Floats, slope: Floats) -> "Affine":
        index = np.flatnonzero(slope.any(axis=tuple(range(1, slope.ndim))))
        return cls(base, index, slope[index])

    @classmethod
    def join(cls, parts: Sequence["Affine"]) -> "Affine":
        starts = np.cumsum([0] + [len(part.base) for part in parts])
        return cls(
            np.concatenate([part.base for part in parts]),
            np.concatenate([p.index + start for p, start in zip(parts, starts, strict=False)]),
            np.concatenate([part.slope for part in parts]),
        )

    @property
    def varies(self) -> bool:
        return bool(self.index.size)

    def __call__(self, features: Floats) -> Floats:
        """One row of values for each row of features."""
        values = np.repeat(self.base[None], len(features), axis=0)
        if self.varies:
            values[:, self.index] += features @ self.slope.T
        return values

    def magnitudes(self) -> "Affine":
        """The sum of the sizes of each entry's terms, given the sizes of the features."""
        return Affine(np.abs(self.base), self.index, np.abs(self.slope))

    def full_slope(self) -> Floats:
        slope = np.zeros((len(self.base), *self.slope.shape[1:]))
        slope[self.index] = self.slope
        return slope

    def take(self, entries: Ints) -> "Affine":
        place = np.full(len(self.base), -1)
        place[self.index] = np.arange(len(self.index))
        index = np.flatnonzero(place[entries] >= 0)
        return Affine(self.base[entries], index, self.slope[place[entries][index]])

    def padded(self, before: int, after: int) -> "Affine":
        """The same, with more features on each side of its own."""
        slope = np.zeros((len(self.index), before + self.slope.shape[1] + after))
        slope[:, before : before + self.slope.shape[1]] = self.slope
        return Affine(self.base, self.index, slope)

    def times(self, factor: Floats | float) -> "Affine":
        factor = np.broadcast_to(factor, self.base.shape)
        return Affine(self.base * factor, self.index, self.slope * factor[self.index, None])

    def summed(self, into: Ints, size: int) -> "Affine":
        """Entry i added into position `into[i]` of a new vector."""
        index, place = np.unique(into[self.index], return_inverse=True)
        return Affine(
            added_up(self.base, into, size), index, added_up(self.slope, place, len(index))
        )

    def mapped(self, matrix: sp.sparray) -> "Affine":
        """The product of a matrix and this vector."""
        if not self.varies:
            return Affine.constant(matrix @ self.base, self.slope.shape[1])
        if self.slope.size < _MANY_SLOPES:
            rows, slope = np.arange(matrix.shape[0]), self.full_slope()
            part = matrix
        else:
            part = sp.csr_array(matrix)[:, self.index]
            rows, slope = np.flatnonzero(np.diff(part.indptr)), self.slope
            part = part[rows]
        slope = (part @ slope.reshape(len(slope), -1)).reshape(len(rows), *slope.shape[1:])
        moves = slope.any(axis=tuple(range(1, slope.ndim)))
        return Affine(matrix @ self.base, rows[moves], slope if moves.all() else slope[moves])


def added_up(values: Floats, into: Ints, size: int) -> Floats:
    """Row i of `values` added into row `into[i]` of `size` new rows."""
    width = math.prod(values.shape[1:])
    cells = (into[:, None] * width + np.arange(width)).ravel()
    sums = np.bincount(cells, values.ravel(), size * width)
    return sums.astype(float).reshape(size, *values.shape[1:])


@dataclass(frozen=True, eq=False)
class Rows:
    """Affine functions of the columns, with at most one entry for each (row, column)."""

    row: Ints
    column: Ints
    coefficient: Affine
    constant: Affine

    def __len__(self) -> int:
        return len(self.constant.base)

    @classmethod
    def stack(cls, parts: Sequence["Rows"]) -> "Rows":
        starts = np.cumsum([0] + [len(part) for part in parts])
        return cls(
            np.concatenate([part.row + start for part, start in zip(parts, starts, strict=False)]),
            np.concatenate([part.column for part in parts]),
            Affine.join([part.coefficient for part in parts]),
            Affine.join([part.constant for part in parts]),
        )

    @classmethod
    def fixed(cls, matrix: sp.sparray, constant: Floats, features: int) -> "Rows":
        """Rows that do not depend on the outcome."""
        entries = sp.coo_array(matrix)
        return cls(
            entries.row.astype(np.intp),
            entries.col.astype(np.intp),
            Affine.constant(entries.data, features),
            Affine.constant(constant, features),
        )

    def take(self, rows: Ints) -> "Rows":
        """Some of the rows, each at most once."""
        place = np.full(len(self), -1)
        place[rows] = np.arange(len(rows))
        kept = np.flatnonzero(place[self.row] >= 0)
        return Rows(
            place[self.row[kept]],
            self.column[kept],
            self.coefficient.take(kept),
            self.constant.take(rows),
        )

    def summed(self, into: Ints, size: int) -> "Rows":
        """Row i added into row `into[i]` of `size` new rows."""
        width = int(self.column.max(initial=0)) + 1
        cells, cell = np.unique(into[self.row] * width + self.column, return_inverse=True)
        coefficient = self.coefficient.summed(cell, len(cells))
        return Rows(cells // width, cells % width, coefficient, self.constant.summed(into, size))

    def combined(self, weights: sp.sparray) -> "Rows":
        """New rows, each a weighted sum of these."""
        width, mix = int(self.column.max(initial=0)) + 1, sp.csc_array(weights)
        spread = sp.coo_array(mix[:, self.row])
        cells, cell = np.unique(
            spread.row.astype(np.intp) * width + self.column[spread.col], return_inverse=True
        )
        terms = self.coefficient.take(spread.col)
        weight = spread.data.reshape(-1, *[1] * (terms.base.ndim - 1))
        coefficient = terms.times(weight).summed(cell, len(cells))
        constant = self.constant.mapped(mix)
        kept = np.union1d(np.nonzero(coefficient.base)[0], coefficient.index)
        return Rows(cells[kept] // width, cells[kept] % width, coefficient.take(kept), constant)

    def rescaled(self, rows: Floats, columns: Floats) -> "Rows":
        coefficient = self.coefficient.times(rows[self.row] * columns[self.column])
        return Rows(self.row, self.column, coefficient, self.constant.times(rows))

    def matrix(self, columns: int, features: Floats | None = None) -> sp.csr_array:
        """The coefficients under one outcome, or the part that no outcome changes."""
        data = self.coefficient.base if features is None else self.coefficient(features[None])[0]
        return sp.csr_array((data, (self.row, self.column)), shape=(len(self), columns))

    def __call__(self, columns: Floats, features: Floats) -> Floats:
        """The value of every row, for each row of `columns` and `features`."""
        values = (self.matrix(columns.shape[1]) @ columns.T).T + self.constant(features)
        if self.coefficient.varies:
            moving = self.coefficient.index
            terms = (features @ self.coefficient.slope.T) * columns[:, self.column[moving]]
            np.add.at(values.T, self.row[moving], terms.T)
        return values


class Cone(NamedTuple):
    """Consecutive rows in a cone.

    soc: r0 >= |r1..|. exp: r1 exp(r0 / r1) <= r2. power: r0^alpha r1^(1 - alpha) >= |r2|.
    """

    kind: Literal["soc", "exp", "power"]
    size: int
    alpha: float = 0.0


class Penalties(NamedTuple):
    """z[value] >= |z[argument]|^exponent. A value column is in the cost, and in no row."""

    argument: Ints
    value: Ints
    exponent: Floats

    def exact(self, columns: Floats) -> Floats:
        return np.abs(columns[..., self.argument]) ** self.exponent


class Tag(NamedTuple):
    """What the user calls some rows or columns. `text` is None for those that CVXPY added."""

    owner: str
    text: str | None
    labels: pd.Index | None = None


class Names(NamedTuple):
    """The tag of each row or column, and its position among those that share the tag."""

    tags: tuple[Tag, ...]
    tag: Ints
    element: Ints

    @classmethod
    def alike(cls, tag: Tag, size: int) -> "Names":
        return cls((tag,), np.zeros(size, np.intp), np.arange(size))

    @classmethod
    def join(cls, parts: Sequence["Names"]) -> "Names":
        starts = np.cumsum([0] + [len(part.tags) for part in parts])
        return cls(
            tuple(tag for part in parts for tag in part.tags),
            np.concatenate([part.tag + start for part, start in zip(parts, starts, strict=False)]),
            np.concatenate([part.element for part in parts]),
        )

    def take(self, entries: Ints) -> "Names":
        return Names(self.tags, self.tag[entries], self.element[entries])

    def describe(self, entry: int) -> Tag:
        """One entry's tag, with the member in its text."""
        owner, text, labels = self.tags[self.tag[entry]]
        if text is not None and labels is not None:
            text = f"{text} [{labels[self.element[entry]]}]"
        return Tag(owner, text)


@dataclass(frozen=True, eq=False)
class Program:
    """One stage. Its rows are equalities, then inequalities, then cones."""

    incoming: int
    outgoing: Ints
    cost: Affine
    offset: Affine  # one entry
    lower: Affine  # infinite on the incoming columns
    upper: Affine
    rows: Rows
    equalities: int
    inequalities: int
    cones: tuple[Cone, ...]
    penalties: Penalties
    couplings: Ints  # the equalities that tie the parts together; their duals are reported
    discount: float  # the weight of the next stage's value
    features: Callable[[Floats], Floats]  # from outcomes (N, quantities)
    column_names: Names
    lower_names: Names
    upper_names: Names
    row_names: Names
    # The columns that are whole numbers. They are never incoming ones, and are never scaled.
    integers: Ints = field(default_factory=lambda: np.zeros(0, np.intp))
    is_mixed: bool = False  # whether any stage of its model has such columns

    @cached_property
    def columns(self) -> int:
        return len(self.cost.base)

    @cached_property
    def linear_rows(self) -> int:
        return self.equalities + self.inequalities

    @cached_property
    def cone_leaders(self) -> Ints:
        """For each row, the first row of its cone; a linear row leads itself."""
        sizes = np.array([1] * self.linear_rows + [cone.size for cone in self.cones], np.intp)
        return np.repeat(np.cumsum(sizes) - sizes, sizes)

    def stage_cost(self, columns: Floats, features: Floats) -> Floats:
        """The cost of each row of decisions, without the future's."""
        linear = columns @ self.cost.base + self.offset(features)[:, 0]
        if self.cost.varies:
            linear += ((features @ self.cost.slope.T) * columns[:, self.cost.index]).sum(axis=1)
        return linear

    def settled(self, columns: Floats, features: Floats) -> Floats:
        """A solver's decisions moved onto their bounds, with each penalty at its true value."""
        lower, upper = (b(features) if b.varies else b.base for b in (self.lower, self.upper))
        columns = np.where(columns < lower + 1e-11, lower, columns)
        columns = np.where(columns > upper - 1e-11, upper, columns)
        if self.penalties.value.size:
            columns[:, self.penalties.value] = self.penalties.exact(columns)
        return columns
