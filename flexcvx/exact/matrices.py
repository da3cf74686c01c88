"""The rows and costs of all a forest's nodes, as sparse matrices over one vector of unknowns.

A node's incoming columns are its parent's outgoing ones, so no row ties the two together.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Program, Rows
from flexcvx.compiler.cones import Cones, cones_of
from flexcvx.exact.forest import Forest, Tier

KNOWN = -1


class Placement(NamedTuple):
    """Where a tier's columns are among the unknowns, with a row for each node."""

    position: Ints  # KNOWN for a root's state and for a column whose bounds meet
    known: Floats  # the values of those, and 0 elsewhere

    def read(self, unknowns: Floats) -> Floats:
        return np.append(unknowns, 0.0)[self.position] + self.known


class Matrices(NamedTuple):
    """Rows go tier by tier and node by node. Each is matrix @ unknowns + constant."""

    placements: list[Placement]
    lower: Floats
    upper: Floats
    integers: Ints
    cost: sp.csr_array  # a row for each node
    offset: Floats
    matrix: sp.csr_array
    constant: Floats
    equalities: Ints
    inequalities: Ints
    cones: list[Cones]


def assemble(forest: Forest) -> Matrices:
    placements, lower, upper = _place(forest)
    pairs = list(zip(forest, placements, strict=True))
    costs = [_repeated(_cost_row(tier.program), tier, at, len(lower)) for tier, at in pairs]
    rows = [_repeated(tier.program.rows, tier, at, len(lower)) for tier, at in pairs]
    equalities, inequalities, height = [], [], 0
    cones = defaultdict(list)
    for tier in forest:
        program, count = tier.program, len(tier)
        row = height + np.arange(count * len(program.rows)).reshape(count, -1)
        height += row.size
        equalities.append(row[:, : program.equalities].ravel())
        inequalities.append(row[:, program.equalities : program.linear_rows].ravel())
        for kind, own, alpha in cones_of(program):
            size = own.shape[1]
            cones[kind, size].append((row[:, own].reshape(-1, size), np.tile(alpha, count)))
    return Matrices(
        placements,
        lower,
        upper,
        np.concatenate([at.position[:, tier.program.integers].ravel() for tier, at in pairs]),
        *_stacked(costs),
        *_stacked(rows),
        np.concatenate(equalities),
        np.concatenate(inequalities),
        [
            Cones(kind, *map(np.concatenate, zip(*parts, strict=True)))
            for (kind, _), parts in cones.items()
        ],
    )


def _place(forest: Forest) -> tuple[list[Placement], Floats, Floats]:
    """Number the unknowns, and collect their bounds."""
    placements: list[Placement] = []
    lowers, uppers, count = [], [], 0
    for position, tier in enumerate(forest):
        program, entering = tier.program, slice(tier.program.incoming)
        lower, upper = program.lower(tier.features), program.upper(tier.features)
        free = lower != upper
        free[:, entering], free[:, program.integers] = False, True
        index, known = np.full(free.shape, KNOWN), np.where(free, 0.0, lower)
        index[free] = count + np.arange(free.sum())
        count += int(free.sum())
        known[tier.roots, entering] = tier.states
        if position:
            source = np.ix_(tier.children.parent, forest[position - 1].program.outgoing)
            index[tier.inner, entering] = placements[-1].position[source]
            known[tier.inner, entering] = placements[-1].known[source]
        placements.append(Placement(index, known))
        lowers.append(lower[free])
        uppers.append(upper[free])
    return placements, np.concatenate(lowers), np.concatenate(uppers)


def _cost_row(program: Program) -> Rows:
    columns = np.arange(program.columns)
    return Rows(np.zeros_like(columns), columns, program.cost, program.offset)


def _repeated(rows: Rows, tier: Tier, at: Placement, width: int) -> tuple[sp.csr_array, Floats]:
    """`rows` at every node of a tier."""
    data, column = rows.coefficient(tier.features), at.position[:, rows.column]
    row = len(rows) * np.arange(len(tier))[:, None] + rows.row
    kept = (column != KNOWN) & (data != 0)
    shape = len(tier) * len(rows), width
    matrix = sp.csr_array((data[kept], (row[kept], column[kept])), shape=shape)
    return matrix, rows(at.known, tier.features).ravel()


def _stacked(parts: list[tuple[sp.csr_array, Floats]]) -> tuple[sp.csr_array, Floats]:
    matrices, constants = zip(*parts, strict=True)
    return sp.vstack(matrices, format="csr"), np.concatenate(constants)
