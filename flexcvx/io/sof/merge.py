"""The subproblems of one stage as one program, whose data depends on the outcome.

Their rows are laid over each other. Each entry is multiplied by a weight that is 1 in the
subproblems that have it and 0 in the others, so alike subproblems cost no more than one.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from flexcvx.checks import Floats
from flexcvx.errors import InputError
from flexcvx.io.sof.functions import CONSTANT, Column, Row, combined
from flexcvx.io.sof.nodes import ENDED
from flexcvx.io.sof.subproblem import FREE, INEQUALITIES, VALUES, Kind, Subproblem


class Weight(NamedTuple):
    """A product of random variables, in some subproblems or (if none is listed) in all."""

    subproblems: tuple[int, ...]
    random: tuple[str, ...]


ONE = Weight((), ())


class Weighted(NamedTuple):
    """Rows as a sum of weights times matrices, whose last column holds the constants."""

    height: int
    matrices: dict[Weight, sp.coo_array]


class Merged(NamedTuple):
    lower: Floats
    upper: Floats
    rows: dict[Kind, Weighted]
    is_whole: np.ndarray


def merge_stages(
    stages: Sequence[tuple[int, ...]],
    subproblems: Mapping[int, Subproblem],
    initial: Mapping[str, float],
    columns: Sequence[Column],
    variables: Sequence[str],
) -> tuple[Merged, ...]:
    """A program for each stage, given the positions of its subproblems."""
    place = {column: i for i, column in enumerate(columns)}
    box = {state: (value, value) for state, value in initial.items()}
    known: dict[object, Merged] = {}
    found = []
    whole = tuple(("out", state) for state, value in initial.items() if value % 1 == 0)
    for present in stages:
        key = (present, (*box.values(), whole) if ENDED in present else None)
        if key not in known:
            here = {k: _passing_on(box, whole) if k == ENDED else subproblems[k] for k in present}
            known[key] = _merged(here, place, variables)
        found.append(merged := known[key])
        box = {s: (merged.lower[place["out", s]], merged.upper[place["out", s]]) for s in initial}
        whole = tuple(("out", state) for state in initial if merged.is_whole[place["out", state]])
    return tuple(found)


def _passing_on(box: Mapping[str, tuple[float, float]], whole: Sequence[Column]) -> Subproblem:
    """What follows the end of a path: no cost, and the states stay as they are."""
    made = Subproblem(bounds={("out", state): limits for state, limits in box.items()})
    made.whole.update(whole)
    for state in box:
        made.tie(state, (("in", state), ()))
    return made


def _merged(
    subproblems: Mapping[int, Subproblem], place: Mapping[Column, int], variables: Sequence[str]
) -> Merged:
    limits = np.array([_bounds(subproblem, place) for subproblem in subproblems.values()])
    lower, upper = limits[:, :, 0].min(axis=0), limits[:, :, 1].max(axis=0)
    columns = list(place)
    rows: dict[Kind, dict[int, list[Row]]] = defaultdict(dict)
    for (k, subproblem), own in zip(subproblems.items(), limits, strict=True):
        for kind, given in subproblem.rows.items():
            rows[kind][k] = given
        # The columns get the widest bounds, and a subproblem's narrower ones become rows.
        narrower = [
            combined((sign, {(columns[i], ()): 1.0}), constant=-sign * side[i])
            for sign, side, widest in ((1, own[:, 0], lower), (-1, own[:, 1], upper))
            for i in np.flatnonzero(side != widest)
        ]
        rows[INEQUALITIES][k] = rows[INEQUALITIES].get(k, []) + narrower
        terms = subproblem.terms
        rows[VALUES][k] = [{terms[name]: 1.0} if name in terms else {} for name in variables]
    used = {kind: by for kind, by in rows.items() if any(by.values())}
    overlaid = {k: _overlaid(k, by, subproblems, place) for k, by in used.items()}
    return Merged(lower, upper, overlaid, _is_whole(subproblems, columns))


def _is_whole(subproblems: Mapping[int, Subproblem], columns: Sequence[Column]) -> np.ndarray:
    whole = set().union(*(own.whole for k, own in subproblems.items() if k != ENDED))
    for subproblem in subproblems.values():
        used = {column for column, _ in subproblem.terms.values()}
        for role, name in sorted(whole - subproblem.whole):
            if role == "out" or (role, name) in used:
                raise InputError(
                    f"subproblems: {name!r} is integer in only some nodes of one stage; make it so "
                    "in all, or tie it to an integer control of its own name where it should be"
                )
    return np.array([column in whole for column in columns], bool)


def _bounds(subproblem: Subproblem, place: Mapping[Column, int]) -> Floats:
    """Each column's bounds. Another subproblem's controls are held at 0."""
    own = {column for column, _ in subproblem.terms.values()}
    absent = {column: (0, 0) for column in place if column[0] == "control" and column not in own}
    bounds = absent | subproblem.bounds
    return np.array([bounds.get(column, FREE) for column in place], float).reshape(-1, 2)


def _overlaid(
    kind: Kind,
    rows: Mapping[int, list[Row]],
    subproblems: Mapping[int, Subproblem],
    place: Mapping[Column, int],
) -> Weighted:
    height, width = max(map(len, rows.values())), len(place)
    holders: dict[tuple[int, int, tuple[str, ...], float], list[int]] = defaultdict(list)
    for k in subproblems:
        own, filler = rows.get(k, []), _inside(kind)
        for i, row in enumerate(own + filler * ((height - len(own)) // kind.size)):
            for (column, random), value in row.items():
                holders[i, place[column] if column else width, random, value].append(k)
    # A random variable is 0 wherever it is not declared, so it needs no switch there.
    declaring = {
        random: sum(subproblem.random.issuperset(random) for subproblem in subproblems.values())
        for random in {random for _, _, random, _ in holders}
    }
    entries = defaultdict(list)
    for (i, j, random, value), held in holders.items():
        everywhere = len(held) == declaring[random]
        entries[() if everywhere else tuple(held), random].append((value, i, j))
    matrices = {}
    for weight, cells in sorted(entries.items()):
        values, *indices = zip(*cells, strict=True)
        matrices[Weight(*weight)] = sp.coo_array((values, indices), (height, width + 1))
    return Weighted(height, matrices)


def _inside(kind: Kind) -> list[Row]:
    """Rows that ask for nothing. In a cone they lie well inside, as its solvers need."""
    rest = kind.size - 1
    point = {
        INEQUALITIES.name: [1.0],
        "SecondOrderCone": [1.0] + [0.0] * rest,
        "NormOneCone": [1.0] + [0.0] * rest,
        "NormCone": [1.0] + [0.0] * rest,
        "GeometricMeanCone": [0.0] + [1.0] * rest,
        "RelativeEntropyCone": [1.0] * kind.size,
        "ExponentialCone": [0.0, 1.0, math.e],
        "PowerCone": [1.0, 1.0, 0.0],
    }.get(kind.name, [0.0])
    return [{CONSTANT: value} if value else {} for value in point]
