"""CVXPY expressions multiplied out into terms, for many stages at once, and digests of them.

A term is a coefficient times symbols. A symbol is one entry of a variable, a random quantity, or
one entry of a nonlinear function. Policies store the digests, so changing them needs a new format.
"""

import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from flexcvx.checks import Floats, Ints
from flexcvx.compiler.internals import Elementwise, Leaf
from flexcvx.compiler.program import added_up

ROUNDING = 1e-13  # a sum this small beside its terms is 0
_MOVES = (
    *("index", "special_index", "reshape", "transpose", "Promote", "broadcast_to"),
    *("Hstack", "Vstack", "Concatenate", "diag_vec", "diag_mat", "upper_tri"),
)
_SETTINGS = ("p", "M", "k", "m", "alpha", "axis")  # what shapes a function, beside its arguments


def keys(name: str, entries: Ints) -> Ints:
    """A pseudo-random 64-bit number for each entry of something, the same on every machine."""
    bits = entries.astype(np.uint64) + np.uint64(zlib.crc32(name.encode()) << 32)
    for factor in (0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93, 0xD6E8FEB86659FD93):
        bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(factor)
    return bits


def marks(name: str, size: int = 1) -> Floats:
    """A column of such numbers, between 0 and 2."""
    return keys(name, np.arange(size))[:, None] / 2.0**63


def mixed(values: Floats) -> Floats:
    """A continuous scramble with mean 0. Its slope is never flat, so no small change is lost."""
    folded = np.abs(values - 2 * np.rint(values / 2))
    return folded * (1 + folded) - 5 / 6


def digests(mark: Floats, values: Floats) -> Floats:
    """Each value under its mark, and 0 for 0. By logarithms, a tiny one counts like any other."""
    size = np.log(np.fmin(np.abs(values), 1e300), where=values != 0, out=np.zeros(values.shape))
    return mixed(mark + 0.7391 * size + 0.6173 * (values < 0)) * (values != 0)


class Terms(NamedTuple):
    """An expression whose entries, in C order, are each a sum of terms."""

    size: int
    entry: Ints  # (terms,)
    key: Ints  # (terms,) the sum of the symbols' keys, so 0 for a constant
    mark: Floats  # (terms, stages) the sum of the symbols' digests
    value: Floats  # (terms, stages) the coefficient

    @classmethod
    def constant(cls, values: Floats) -> "Terms":
        """From a table by entry and stage."""
        entry = np.flatnonzero(values.any(axis=1))
        kept = values[entry]
        return cls(len(values), entry, np.zeros(len(entry), np.uint64), np.zeros(kept.shape), kept)

    @classmethod
    def symbols(cls, key: Ints, values: Floats, mark: Floats | None = None) -> "Terms":
        """One symbol in each entry, times a table by entry and stage."""
        mark = np.broadcast_to(key[:, None] / 2.0**63 if mark is None else mark, values.shape)
        return cls(len(values), np.arange(len(values)), key, mark, values)

    def plus(self, *others: "Terms") -> "Terms":
        columns = zip(*(terms[1:] for terms in (self, *others)), strict=True)
        return Terms(self.size, *map(np.concatenate, columns))

    def negated(self) -> "Terms":
        return self._replace(value=-self.value)

    def moved(self, size: int, entry: Ints, chosen: Any = slice(None)) -> "Terms":
        """The chosen terms, in other entries."""
        return Terms(size, entry, self.key[chosen], self.mark[chosen], self.value[chosen])

    def gathered(self, sources: Ints) -> "Terms":
        """The given entries. One that does not exist is 0."""
        entry, chosen = _pairs(sources.ravel(), self.entry)
        return self.moved(sources.size, entry, chosen)

    def total(self) -> "Terms":
        return self.moved(1, np.zeros_like(self.entry))

    def merged(self) -> "Terms":
        """With like terms added up."""
        order = np.lexsort((self.key, self.entry))
        entry, key, value = self.entry[order], self.key[order], self.value[order]
        new = np.ones(len(order), bool)
        new[1:] = (entry[1:] != entry[:-1]) | (key[1:] != key[:-1])
        if new.all():
            return self
        group = np.cumsum(new) - 1
        sums, sizes = (added_up(table, group, group[-1] + 1) for table in (value, np.abs(value)))
        sums[np.abs(sums) < ROUNDING * sizes] = 0
        return Terms(self.size, entry[new], key[new], self.mark[order[new]], sums)

    def by_entry(self, table: Floats) -> Floats:
        """A table by term and stage, added up for each entry."""
        return added_up(table, self.entry, self.size)

    def fixed(self) -> tuple[Floats, Floats]:
        """By entry and stage: the constant term, and whether there is no other."""
        symbolic = self.key[:, None] != 0
        others = self.by_entry((symbolic & (self.value != 0)).astype(float))
        return self.by_entry(np.where(symbolic, 0, self.value)), others == 0

    def digest(self) -> Floats:
        """By entry and stage, of merged terms."""
        return self.by_entry(digests(self.mark, self.value))


def _pairs(left: Ints, right: Ints) -> tuple[Ints, Ints]:
    """Every i and j for which left[i] equals right[j]."""
    order = np.argsort(right, kind="stable")
    first, last = (np.searchsorted(right[order], left, side) for side in ("left", "right"))
    counts = last - first
    i = np.repeat(np.arange(len(left)), counts)
    return i, order[np.arange(len(i)) + (last - np.cumsum(counts))[i]]


def _product(size: int, entry: Ints, left: Terms, i: Ints, right: Terms, j: Ints) -> Terms:
    first, second = left.value[i], right.value[j]
    value = np.where((first == 0) | (second == 0), 0, first * second)
    return Terms(size, entry, left.key[i] + right.key[j], left.mark[i] + right.mark[j], value)


def _numbered(shape: tuple[int, ...]) -> Ints:
    return np.arange(np.prod(shape, dtype=int)).reshape(shape)


class Expander:
    """Multiplies expressions out, given the terms of each variable and parameter."""

    def __init__(self, stages: int, leaf: Callable[[Leaf], Terms]) -> None:
        self._stages, self._leaf, self._functions = stages, leaf, 0

    def constant(self, value: Any) -> Terms:
        if not sp.issparse(value):
            column = np.asarray(value, dtype=float).reshape(-1, 1)
            return Terms.constant(np.repeat(column, self._stages, axis=1))
        cells = sp.coo_array(value)
        stored = self.constant(cells.data)
        places = np.ravel_multi_index(cells.coords, cells.shape)
        return stored.moved(int(np.prod(cells.shape)), places[stored.entry])

    def spread(self, node: Any, shape: tuple[int, ...]) -> Terms:
        """An expression or an array, broadcast to a shape."""
        if node.shape == shape:
            return self(node)
        return self(node).gathered(np.broadcast_to(_numbered(node.shape), shape))

    def __call__(self, node: Any) -> Terms:
        if isinstance(node, np.ndarray | float | cp.Constant):
            return self.constant(getattr(node, "value", node))
        if isinstance(node, Leaf):
            return self._leaf(node)
        kind, args = type(node).__name__.removesuffix("Approx"), node.args
        if kind == "AddExpression":
            return Terms.plus(*(self.spread(arg, node.shape) for arg in args))
        if kind == "NegExpression":
            return self(args[0]).negated()
        if kind.endswith("_wrap") or (kind == "Power" and node.p.value == 1):
            return self(args[0])
        if kind == "Sum":
            terms, shape = self(args[0]), args[0].shape
            kept = np.zeros(shape).sum(axis=node.axis, keepdims=True).shape
            into = np.broadcast_to(_numbered(kept), shape).ravel()
            return terms.moved(node.size, into[terms.entry])
        if kind in _MOVES:
            starts = np.cumsum([0, *(arg.size for arg in args)])
            pairs = list(zip(starts, args, strict=False))
            sources = node.numeric([1.0 + start + _numbered(arg.shape) for start, arg in pairs])
            sources = sources.toarray() if sp.issparse(sources) else np.asarray(sources)
            placed = [(start, self(arg)) for start, arg in pairs]
            every = Terms.plus(*(part.moved(0, start + part.entry) for start, part in placed))
            return every.gathered(sources.astype(np.intp) - 1)
        if kind in ("multiply", "DivExpression"):
            left, right = (self.spread(arg, node.shape).merged() for arg in args)
            if kind == "DivExpression":
                right = self._function("1/x", [right], lambda x: 1 / x[0], [node.shape])
            i, j = _pairs(left.entry, right.entry)
            return _product(node.size, left.entry[i], left, i, right, j)
        if kind == "MulExpression" and all(arg.ndim in (1, 2) for arg in args):
            left, right = (self(arg).merged() for arg in args)
            inner = args[0].shape[-1]
            width = args[1].size // inner
            i, j = _pairs(left.entry % inner, right.entry // width)
            entry = left.entry[i] // inner * width + right.entry[j] % width
            return _product(node.size, entry, left, i, right, j)
        if isinstance(node, Elementwise):
            parts, shapes = [self.spread(arg, node.shape) for arg in args], [node.shape] * len(args)
            size = None
        else:
            parts, shapes, size = [self(arg) for arg in args], [a.shape for a in args], node.size
        merged = [part.merged() for part in parts]
        return self._function(kind, merged, node.numeric, shapes, size, self.settings(node))

    def settings(self, node: cp.Expression | cp.Constraint) -> Floats:
        """A digest of the exponents and the like that shape a function or a cone."""
        given = [(name, getattr(node, name, None)) for name in _SETTINGS]
        found = [
            (name, self(value if isinstance(value, cp.Expression) else np.array(value, float)))
            for name, value in given
            if value is not None
        ]
        return sum((joined(name, terms.merged()) for name, terms in found), np.zeros(1))

    def _function(
        self,
        kind: str,
        args: Sequence[Terms],
        numeric: Callable[[list[Floats]], Any],
        shapes: Sequence[tuple[int, ...]],
        size: int | None = None,
        settings: Floats | float = 0.0,
    ) -> Terms:
        """New symbols, or numbers where the arguments are. Without a size it is elementwise."""
        values, certain = zip(*(arg.fixed() for arg in args), strict=True)
        if size is None:
            size, known = args[0].size, np.all(certain, axis=0)
            inner = sum(mixed(marks(f"{kind} {n}") + arg.digest()) for n, arg in enumerate(args))
        else:
            known = np.tile(np.vstack(certain).all(axis=0), (size, 1))
            inner = marks(kind, size) + sum(joined(f"{kind} {n}", a) for n, a in enumerate(args))
        numbers = np.zeros(known.shape)
        for stage in np.flatnonzero(known.any(axis=0)):
            given = [v[:, stage].reshape(shape) for v, shape in zip(values, shapes, strict=True)]
            numbers[:, stage] = np.where(known[:, stage], np.ravel(numeric(given)), 0)
        self._functions += 1
        key = keys(f"function {self._functions}", np.arange(size))
        symbols = Terms.symbols(key, 1.0 - known, mixed(marks(kind) + inner + settings))
        return Terms.constant(numbers).plus(symbols)


def joined(name: str, terms: Terms) -> Floats:
    """One digest of merged terms for each stage, in which the entries' order counts. 0 gives 0."""
    mark = marks(name, terms.size)
    return np.asarray((mixed(mark + terms.digest()) - mixed(mark)).sum(axis=0))
