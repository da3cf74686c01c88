"""Finding the places whose programs differ only in their numbers, to scale them at once."""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.compiler.cones import Unrotated, unrotated
from flexcvx.compiler.program import Program
from flexcvx.compiler.series import equal_columns, grouped, joined, pieces, series_of, vectors


class StageKeys(NamedTuple):
    """Numbers that are the same for a column, or a row, in every stage."""

    columns: Ints
    rows: Ints
    declared: Ints  # the columns that the units made, unlike those that CVXPY added


class Alike(NamedTuple):
    """Some places, with their programs as one series."""

    places: Ints
    program: Program
    keys: StageKeys
    features: Floats  # (outcomes, features, places), of a sample of the outcomes
    form: Unrotated


def thinned(features: Floats) -> Floats:
    """Up to a few hundred of the outcomes."""
    return features[:: max(1, len(features) // 200)]


def find_alike(
    programs: Sequence[Program], keys: Sequence[StageKeys], features: Sequence[Floats]
) -> Iterator[Alike]:
    for group in grouped(map(_structure, programs, keys, features)):
        first, sample = programs[group[0]], thinned(features[group[0]])
        numbers = sum(
            v.base.size + v.slope.size + len(sample) * len(v.index) for v in vectors(first)
        )
        for piece in pieces(group, numbers + sample.size):
            for places in _with_equal_cones(programs, piece):
                series = series_of([programs[place] for place in places])
                seen = joined([thinned(features[place]) for place in places])
                form = unrotated(programs[places[0]], series.rows)
                yield Alike(places, series, keys[places[0]], seen, form)


def _structure(program: Program, keys: StageKeys, features: Floats) -> Hashable:
    """Stages that were composed together share these very objects."""
    shared = keys, program.rows.row, program.rows.column, *(v.index for v in vectors(program))
    return features.shape, *map(id, shared)


def _with_equal_cones(programs: Sequence[Program], places: Ints) -> list[Ints]:
    """A cone's coefficients say whether it is a rotated one."""
    first = programs[places[0]]
    if not first.cones:
        return [places]
    table = joined([programs[place].rows.coefficient.base for place in places])
    return [
        places[own] for own in equal_columns(np.abs(table[first.rows.row >= first.linear_rows]))
    ]
