"""Stages that differ only in their numbers, worked on together.

A *series* is an `Affine`, `Rows` or `Program` whose numbers have one more axis, the last, for the
stages. It can be rearranged and scaled like one stage's, but not evaluated.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from flexcvx.checks import Ints
from flexcvx.compiler.program import Affine, Names, Program, Rows

MOST_NUMBERS = 2**21  # in one series, so that a long horizon needs little spare memory
_VECTORS = ("cost", "offset", "lower", "upper")


def grouped(kinds: Iterable[Hashable]) -> list[Ints]:
    """The positions of each kind, in the order in which the kinds first appear."""
    groups = defaultdict(list)
    for position, kind in enumerate(kinds):
        groups[kind].append(position)
    return [np.array(group) for group in groups.values()]


def equal_columns(table: np.ndarray) -> list[Ints]:
    """The positions of each different column of a table."""
    table = table[(table != table[:, :1]).any(axis=1)]
    if not table.size:
        return [np.arange(table.shape[1])]
    return grouped(column.tobytes() for column in np.ascontiguousarray(table.T))


def pieces(stages: Ints, numbers: int) -> list[Ints]:
    """`stages`, each with so many numbers, in pieces that are small enough for a series."""
    step = max(1, MOST_NUMBERS // max(1, numbers))
    return [stages[start : start + step] for start in range(0, len(stages), step)]


def vectors(program: Program) -> list[Affine]:
    rows = program.rows
    return [*(getattr(program, name) for name in _VECTORS), rows.coefficient, rows.constant]


def joined(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Arrays of one shape, along a new last axis."""
    first = arrays[0]
    if all(array is first for array in arrays):
        return np.broadcast_to(first[..., None], (*first.shape, len(arrays)))
    return np.moveaxis(np.array(arrays), 0, -1)


def series_of(programs: Sequence[Program]) -> Program:
    """Programs that share their structure, as one series."""
    *own, coefficient, constant = (
        Affine(joined([v.base for v in each]), each[0].index, joined([v.slope for v in each]))
        for each in zip(*map(vectors, programs), strict=True)
    )
    data: dict[str, Any] = dict(zip(_VECTORS, own, strict=True))
    rows = replace(programs[0].rows, coefficient=coefficient, constant=constant)
    return replace(programs[0], rows=rows, **data)


def vector_in(series: Affine, stages: Ints) -> Affine:
    """Some of the stages. Only the entries that vary in one of them are said to."""
    slope = series.slope[..., stages]
    moves = slope.any(axis=(1, 2))
    return Affine(series.base[:, stages], series.index[moves], slope[moves])


def rows_in(series: Rows, stages: Ints) -> Rows:
    data = (vector_in(vector, stages) for vector in (series.coefficient, series.constant))
    return Rows(series.row, series.column, *data)


def each_array(series: np.ndarray) -> list[np.ndarray]:
    """Each stage's array. If all are equal, they are one object."""
    if (series == series[..., :1]).all():
        return [series[..., 0].copy()] * series.shape[-1]
    return list(np.ascontiguousarray(np.moveaxis(series, -1, 0)))


def each_vector(series: Affine) -> list[Affine]:
    bases, slopes = each_array(series.base), each_array(series.slope)
    if bases[0] is bases[-1] and slopes[0] is slopes[-1]:
        return [Affine(bases[0], series.index, slopes[0])] * len(bases)
    return [Affine(base, series.index, slope) for base, slope in zip(bases, slopes, strict=True)]


def each_rows(series: Rows) -> list[Rows]:
    pairs = zip(each_vector(series.coefficient), each_vector(series.constant), strict=True)
    return [Rows(series.row, series.column, *pair) for pair in pairs]


def each_names(series: Names) -> list[Names]:
    pairs = zip(each_array(series.tag), each_array(series.element), strict=True)
    return [Names(series.tags, *pair) for pair in pairs]


def each_data(series: Program) -> Iterator[dict[str, Any]]:
    """For each stage, the fields of its program that hold numbers."""
    columns = (each_vector(getattr(series, name)) for name in _VECTORS)
    for data in zip(*columns, each_rows(series.rows), strict=True):
        yield dict(zip((*_VECTORS, "rows"), data, strict=True))
