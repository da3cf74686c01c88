"""The limits on states: which of them a measured state breaks, and in what order they give way."""

from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Tag
from flexcvx.compiler.transform import loosening
from flexcvx.scaling import Scaled

TOLERANCE = 2e-6  # of a state's scale: a smaller excess is rounding
_SIDES = (("lower", 1), ("upper", -1))


class Violation(NamedTuple):
    """A limit that the measured state breaks, or that can no longer be kept.

    Attributes:
        unit: Whose limit it is, as in "units.battery".
        limit: Its name, with the member if the unit is a fleet.
        measured: By how much the measured state breaks it, in the state's unit.
        ahead: The most by which it will be broken at the end of this stage or a later one.
        until: The last stage at whose end it is still broken, or None if there is none.
    """

    unit: str
    limit: str
    measured: float
    ahead: float
    until: int | None

    def __str__(self) -> str:
        now = [f"is broken by {self.measured:.4g}"] * bool(self.measured)
        later = f"will be missed by up to {self.ahead:.4g}, last in stage {self.until}"
        ahead = "holds again after this stage" if self.until is None else later
        return f"{self.unit}: {self.limit} {' and '.join([*now, ahead])}"


def in_words(violations: tuple[Violation, ...]) -> str:
    more = f"; and {len(violations) - 5} more" if len(violations) > 5 else ""
    return (
        "the state cannot keep to its limits, and returns to them as fast as it can: "
        f"{'; '.join(map(str, violations[:5]))}{more}"
    )


class Firmness(IntEnum):
    """A limit gives way only if all those that are less firm cannot make up for it."""

    SOFT = 0  # on a level: one that is broken already, or a requirement such as a deadline
    LEVEL = 1  # a level's own bounds, such as a battery's capacity
    DIRECT = 2  # on a state that is itself decided, such as a power with ramps
    OTHER = 3  # any other constraint on a state, such as the ramp itself
    BALANCE = 4  # of a later stage


def excess(problem: Scaled, place: int, state: Floats) -> Floats:
    """By how much each declared state that enters `place` is below its limits, and above them.

    No limit holds before the first stage, so there the widest of all stages count.
    """
    count, first = len(problem.initial), problem.prelude.place(0)
    ends = [] if place > first else [np.array([problem.initial, -problem.initial])]
    for at in [place - 1] if place > first else range(first, len(problem.programs)):
        program, features = problem.programs[at], problem.features[at]
        low, high = (b.take(program.outgoing[:count]) for b in (program.lower, program.upper))
        ends.append(np.array([low(features).min(axis=0), -high(features).max(axis=0)]))
    beyond = np.min(ends, axis=0) - [state[:count], -state[:count]]
    return np.where(beyond > TOLERANCE, beyond, 0)


def measured(problem: Scaled, place: int, state: Floats) -> Iterator[Violation]:
    """The limits that a state breaks as it enters `place`."""
    at = max(place - 1, problem.prelude.place(0))
    program, beyond = problem.programs[at], excess(problem, place, state)
    for side, entry in np.argwhere(beyond):
        column = program.outgoing[entry]
        owner, text, _ = (program.lower_names, program.upper_names)[side].describe(column)
        amount = beyond[side, entry] * problem.column_units[at][column]
        yield Violation(owner, text or "a limit", float(amount), 0.0, None)


class Elastic:
    """One stage under one outcome, with a slack for each limit that may give way.

    The bounds of the states that leave become rows, after the program's own. Each slack adds a
    column of `give` to the rows.
    """

    def __init__(
        self, problem: Scaled, place: int, features: Floats, state: Floats, beyond: Floats
    ) -> None:
        """`state` is the measured one, and `beyond` its `excess`."""
        self.place, self.program = place, (program := problem.programs[place])
        self._problem, row = problem, features[None]
        self.lower, self.upper = program.lower(row)[0], program.upper(row)[0]
        own = program.rows.matrix(program.columns, features)
        self._ends = ends = program.outgoing[: len(problem.initial)]
        rows, row_firmness, is_level = self._soft_rows(own)
        parts = list(self._bounds(is_level, state[: len(ends)], beyond))
        self._columns, signs, levels, self._is_own, firmness, broken = map(
            np.concatenate, zip(*parts, strict=True)
        )
        self.lower[ends], self.upper[ends], self._signs = -np.inf, np.inf, signs
        self._rows, count = rows, len(signs)
        bounds = sp.csr_array((signs, (range(count), self._columns)), (count, program.columns))
        self.matrix = sp.vstack([own, bounds], format="csr")
        self.constant = np.append(program.rows.constant(row)[0], -signs * levels)
        picks = loosening(program, len(self.constant))
        balances = picks[:, program.couplings]
        self.give = sp.hstack([picks[:, own.shape[0] :], picks[:, rows], balances, -balances])
        self.firmness = np.r_[firmness, row_firmness, [Firmness.BALANCE] * 2 * balances.shape[1]]
        self.broken = np.pad(broken, (0, len(self.firmness) - count))  # by so much, as measured
        # What the user requires of a level may go unmet for want of power. A bound may not.
        self.is_requirement = self.firmness == Firmness.SOFT
        self.is_requirement[:count] &= ~self._is_own
        units = np.zeros(program.columns)
        units[ends] = 1 / problem.column_units[place][ends]
        units[: len(ends)] = 1 / problem.column_units[place][: len(ends)]
        weight = np.bincount(program.cone_leaders, abs(own) @ units, own.shape[0])[rows]
        self.units = np.r_[  # of each slack, in the user's own
            1 / units[self._columns], 1 / weight, np.tile(1 / problem.coupling_factors[place], 2)
        ]

    def _soft_rows(self, matrix: sp.csr_array) -> tuple[Ints, Ints, np.ndarray]:
        """The inequalities and cones on states, their firmness, and which states are levels."""
        program, ends, size = self.program, self._ends, abs(matrix)
        variables = self._problem.original.readouts[self.place].variables.values()
        controls = np.setdiff1d(np.concatenate([ends, *variables]), ends)

        def touches(columns: Ints) -> np.ndarray:
            by_row = size[:, columns].sum(axis=1)
            return np.bincount(program.cone_leaders, by_row, len(by_row)) > 0

        starts, rows = np.arange(len(ends)), np.arange(matrix.shape[0])
        at_start, at_end, controlled = map(touches, (starts, ends, controls))
        carries = (
            at_end & (controlled | (rows < program.equalities)) & (rows >= len(program.couplings))
        )
        is_level = (carries.astype(float) @ size)[starts] > 0
        of_end = np.where(touches(ends[~is_level]), Firmness.DIRECT, Firmness.SOFT)
        soft = np.flatnonzero((at_start | at_end) & (rows >= program.equalities))
        return soft, np.where(at_start | controlled, Firmness.OTHER, of_end)[soft], is_level

    def _bounds(
        self, is_level: np.ndarray, state: Floats, beyond: Floats
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """Each state's own bounds, and apart from them any tighter requirement."""
        program, ends = self.program, self._ends
        for (side, sign), tightest, names, outside in zip(
            _SIDES,
            (self.lower[ends], self.upper[ends]),
            (program.lower_names, program.upper_names),
            beyond,
            strict=True,
        ):
            declared = np.array([tag.text or "" for tag in names.tags], str)[names.tag[ends]]
            is_own = np.char.startswith(declared, f"{side} bound of ")
            behind = np.where(is_own, tightest, self._declared(side, sign)[ends])
            for level, own in ((behind, True), (np.where(is_own, np.inf, tightest), False)):
                kept = np.flatnonzero(np.isfinite(level))
                broken = (outside[kept] > 0) * np.maximum(sign * (level - state)[kept], 0)
                firmness = np.where((broken == 0) & own, Firmness.LEVEL, Firmness.SOFT)
                yield (
                    ends[kept],
                    np.full(len(kept), float(sign)),
                    level[kept],
                    np.full(len(kept), own),
                    np.where(is_level[kept], firmness, Firmness.DIRECT),
                    broken,
                )

    def _declared(self, side: str, sign: int) -> Floats:
        """The bounds that the variables were declared with, where those are plain numbers."""
        found = np.full(self.program.columns, -sign * np.inf)
        for _, block, columns in self._problem.original.readouts[self.place].units:
            for declared in block.declaration.variables.values():
                at = getattr(declared, side)
                if declared.role == "state" and isinstance(at, np.ndarray):
                    found[columns[block.columns[declared.variable.id]]] = at.ravel("F")
        return found / self._problem.column_units[self.place]

    def describe(self, slack: int) -> Tag:
        program, count = self.program, len(self._columns)
        if slack >= count:
            rows = np.r_[self._rows, program.couplings, program.couplings]
            return program.row_names.describe(rows[slack - count])
        is_lower, column = self._signs[slack] > 0, self._columns[slack]
        if not self._is_own[slack]:
            return (program.lower_names if is_lower else program.upper_names).describe(column)
        owner, text, _ = program.column_names.describe(column)
        return Tag(owner, f"{'lower' if is_lower else 'upper'} bound of {text}")
