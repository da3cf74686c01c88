"""The convex costs that dependent columns put on a level or a move."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Affine
from flexcvx.prices.blocks import at
from flexcvx.prices.reading import Reading


class _Lines(NamedTuple):
    """Each says that `child` is at least, or just, `gain` * `parent` + `offset`."""

    parent: Ints
    child: Ints
    gain: Floats
    offset: Affine
    is_equal: np.ndarray


class Dependents:
    """Those of the blocks `chosen`, in layers by their distance from their root."""

    def __init__(self, reading: Reading, chosen: np.ndarray) -> None:
        self._program = program = reading.program
        rows, self._root = program.rows, reading.root
        links = reading.links[chosen[reading.block[rows.column[reading.links[:, 1]]]]]
        child = rows.column[links[:, 1]]
        links = links[np.lexsort((child, reading.root[child]))]
        (parent, child), (on_parent, on_child) = (
            table[links].T for table in (rows.column, rows.coefficient.base)
        )
        row, self._layers = rows.row[links[:, 0]], []
        for depth in np.unique(reading.depth[child]):
            own = reading.depth[child] == depth
            offset = rows.constant.take(row[own]).times(-1 / on_child[own])
            gain, is_equal = -on_parent[own] / on_child[own], row[own] < program.equalities
            self._layers.append(_Lines(parent[own], child[own], gain, offset, is_equal))
        self.roots = np.unique(reading.root[child])
        argument, value, exponent = program.penalties
        self._value, self._exponent = np.full(program.columns, -1), np.ones(program.columns)
        self._value[argument], self._exponent[argument] = value, exponent

    def narrow(self, features: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The bounds, with those of a column that equals another passed on to that one."""
        for parent, child, gain, offset, equal in self._layers[:1]:
            if np.isfinite([lower[:, child[equal]], upper[:, child[equal]]]).any():
                shift = at(offset, features)[:, equal]
                ends = [(side[:, child[equal]] - shift) / gain[equal] for side in (lower, upper)]
                height = max(len(ends[0]), len(lower))
                lower, upper = (side * np.ones((height, 1)) for side in (lower, upper))
                np.maximum.at(lower.T, parent[equal], np.minimum(*ends).T)
                np.minimum.at(upper.T, parent[equal], np.maximum(*ends).T)
        return lower, upper

    def _walk(
        self, features: Floats, lower: Floats, roots: Ints, points: Floats
    ) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Each layer's columns, with their least values at the roots' points, and their slopes."""
        columns, values, slopes = roots, points, np.ones((1, len(roots), 1))
        for lines in self._layers:
            slot = np.full(self._program.columns, -1)
            slot[columns] = np.arange(len(columns))
            own = np.flatnonzero(slot[lines.parent] >= 0)
            if not own.size:
                return
            parent, gain = slot[lines.parent[own]], lines.gain[own, None]
            heights = gain * values[:, parent] + _some(lines.offset, own, features)
            is_first = np.diff(lines.child[own], prepend=-1) != 0
            columns, rates = lines.child[own][is_first], gain * slopes[:, parent]
            if is_first.all():
                values, slopes = heights, rates
            else:
                values = np.maximum.reduceat(heights, np.flatnonzero(is_first), axis=1)
                rates = np.where(heights == values[:, np.cumsum(is_first) - 1], rates, -np.inf)
                slopes = np.maximum.reduceat(rates, np.flatnonzero(is_first), axis=1)
            floor = np.where(lines.is_equal[own][is_first], -np.inf, lower[:, columns])[..., None]
            values, slopes = np.maximum(values, floor), np.where(values >= floor, slopes, 0)
            yield columns, values, slopes

    def costs(
        self, features: Floats, lower: Floats, roots: Ints, points: Floats
    ) -> tuple[Floats, Floats]:
        """The cost of each root column at `points` (rows, roots, points), and its slope there."""
        cost = self._program.cost
        rate = _some(cost, roots, features)
        total, slope = rate * points, rate + 0 * points
        slot = np.full(self._program.columns, -1)
        slot[roots] = np.arange(len(roots))
        for columns, values, slopes in self._walk(features, lower, roots, points):
            price, exponent = _some(cost, columns, features), self._exponent[columns, None]
            weight = _some(cost, self._value[columns], features) * (exponent > 1)
            bent = weight * np.sign(values) * np.abs(values) ** (exponent - 1)
            own, own_slope = (price + bent) * values, (price + exponent * bent) * slopes
            firsts = np.flatnonzero(np.diff(self._root[columns], prepend=-1))
            if len(own) > len(total):
                total, slope = (np.repeat(table, len(own), axis=0) for table in (total, slope))
            total[:, slot[self._root[columns[firsts]]]] += np.add.reduceat(own, firsts, axis=1)
            slope[:, slot[self._root[columns[firsts]]]] += np.add.reduceat(
                own_slope, firsts, axis=1
            )
        return total, slope

    def fill(self, features: Floats, lower: Floats, decided: Floats) -> None:
        """Set the dependent columns of each row of decisions from their roots."""
        for columns, values, _ in self._walk(
            features, lower, self.roots, decided[:, self.roots, None]
        ):
            decided[:, columns] = values[..., 0]


def _some(vector: Affine, entries: Ints, features: Floats) -> Floats:
    """Some entries, as (rows, entries, 1)."""
    chosen = at(vector.take(entries), features) if vector.varies else vector.base[None, entries]
    return chosen[..., None]
