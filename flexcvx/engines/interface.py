"""What every engine takes and gives."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Program

FEASIBILITY = 1e-9  # by how much a scaled row may be violated
LEVERAGE = 2.0**12  # an integer's factor beyond this lets the rest of its row leak
FINE = 4096  # tangents per doubling that leave a penalty exact to eight digits


class Status(IntEnum):
    OPTIMAL = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    FAILED = 3


class Point(NamedTuple):
    """One solve. The last of `columns` is the value of the future."""

    status: Status
    value: float = np.nan
    columns: Floats = np.zeros(0)
    column_duals: Floats = np.zeros(0)  # positive at a lower bound, negative at an upper
    row_duals: Floats = np.zeros(0)


class Solutions(NamedTuple):
    """Many solves of one stage, a row each. Only rows whose status is OPTIMAL mean anything."""

    status: Ints
    value: Floats  # never above the stage's true optimum with this future
    columns: Floats
    future: Floats
    duals: Floats  # of the couplings
    slopes: Floats  # of the value in the incoming state

    @classmethod
    def empty(cls, count: int, program: Program, *, decisions: bool = True) -> "Solutions":
        return cls(
            np.full(count, Status.FAILED, np.intp),
            np.zeros(count),
            np.zeros((count, program.columns * decisions)),
            np.zeros(count),
            np.zeros((count, len(program.couplings) * decisions)),
            np.zeros((count, program.incoming)),
        )

    def take(self, rows: Ints) -> "Solutions":
        return Solutions(*(array.take(rows, axis=0) for array in self))

    def put(self, rows: Ints, other: "Solutions") -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine[rows] = theirs


def integer_gap(density: int) -> float:
    """The relative gap at which a search for integers ends: about the error of the tangents."""
    return float(np.clip(0.1 / density**2, 1e-7, 1e-4))


def tie_breakers(program: Program) -> Floats:
    """A weight for each column and the future, no two alike, that favours doing less."""
    lower, upper = (np.append(np.isfinite(b.base), False) for b in (program.lower, program.upper))
    # Square roots, since evenly spaced weights would tie again in sums.
    pattern = 1 + np.sqrt(np.pi + 7.0 * np.arange(len(lower))) * 97 % 1
    return pattern * np.where(lower, 1, -1.0 * upper)


def tangents(argument: Floats, exponent: Floats, density: int) -> tuple[Floats, Floats]:
    """Slope and intercept of a tangent to |u|^exponent near each `argument`.

    Tangents touch on a lattice of `density` points per doubling of u, so the same ones recur,
    and a square is underestimated by at most 0.13 / density^2 of its value.
    """
    size = np.clip(np.abs(argument), 2.0**-40, 2.0**20)
    touch = np.exp2(np.round(np.log2(size) * density) / density)
    slope = exponent * touch ** (exponent - 1)
    return np.copysign(slope, argument), (1 - exponent) * touch**exponent
