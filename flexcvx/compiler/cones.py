"""A stage's cones in groups, and second-order cones as the products that they often stand for."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from flexcvx.checks import Floats, Ints
from flexcvx.compiler.program import Program, Rows


class Cones(NamedTuple):
    """Cones of one kind and size."""

    kind: str
    rows: Ints  # (cones, size)
    alpha: Floats


def cones_of(program: Program) -> Iterator[Cones]:
    """One stage's cones, with those of one kind and size together."""
    groups, first = defaultdict(list), program.linear_rows
    for kind, size, alpha in program.cones:
        groups[kind, size].append((first, alpha))
        first += size
    for (kind, size), members in groups.items():
        firsts, alphas = map(np.array, zip(*members, strict=True))
        yield Cones(kind, firsts[:, None] + np.arange(size), alphas)


class Unrotated(NamedTuple):
    """A stage's rows, with each cone u + v >= |(u - v, w)| written as rows u, v and w.

    That is how CVXPY says that 4 u v >= |w|^2. The size of u and that of v can then be told
    apart, as they must be for a square of 1e10 beside a constant of 1.
    """

    rows: Rows
    leaders: Ints  # for each row, the first of those that must be scaled alike
    means: Ints  # (N, 3) rows x, y and z with x^alpha y^(1 - alpha) about as large as z
    alpha: Floats
    exponentials: Ints  # (N, 3)
    rotated: Ints  # the first row of each rotated cone
    norms: Ints  # the rows under the norm of a second-order cone


def unrotated(program: Program, rows: Rows) -> Unrotated:
    """`rows` are the program's, or a series of them in which the cones' coefficients are."""
    leaders = program.cone_leaders.copy()
    none = np.zeros((0, 3), np.intp)
    means, alphas, exponentials, rotated = [none], [np.zeros(0)], none, [none[:, 0]]
    norms = [none[:, 0]]
    sizes = abs(program.rows.matrix(program.columns)) if program.cones else None
    for kind, own, alpha in cones_of(program):
        if kind == "soc":
            norms.append(own[:, 1:].ravel())
            if sizes is None or own.shape[1] < 3:
                continue
            first, second = sizes[own[:, 0]], sizes[own[:, 1]]
            own = own[(first.sum(axis=1) > 0) & (abs(first - second).sum(axis=1) == 0)]
            alpha = np.full(len(own), 0.5)
            rotated.append(own[:, 0])
        leaders[own] = np.minimum(own, own[:, [2]])
        if kind == "exp":
            exponentials = own
        else:
            means.append(own[:, :3])
            alphas.append(alpha)
    firsts = np.concatenate(rotated)
    if firsts.size:
        rows = rows.combined(rotation(len(rows), firsts, 0.5))
    under = np.setdiff1d(np.concatenate(norms), firsts + 1)
    return Unrotated(
        rows, leaders, np.vstack(means), np.hstack(alphas), exponentials, firsts, under
    )


def rotation(size: int, firsts: Ints, weight: float) -> sp.csr_array:
    """The map that turns some pairs of rows into their sum and difference, times `weight`."""
    diagonal = np.ones(size)
    diagonal[firsts], diagonal[firsts + 1] = weight, -weight
    cells = np.r_[firsts, firsts + 1], np.r_[firsts + 1, firsts]
    across = sp.csr_array((np.full(2 * len(firsts), weight), cells), shape=(size, size))
    return sp.csr_array(across + sp.diags_array(diagonal))
