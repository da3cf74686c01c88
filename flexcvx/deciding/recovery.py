"""Deciding from a state that cannot keep to its limits.

A plan over the rest of the horizon finds the least violation. The policy is asked what it would do
from the nearest state that needs none, and the decision is the closest to that within the plan.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Affine, Program, Rows
from flexcvx.compiler.transform import NO_PENALTIES
from flexcvx.deciding.limits import TOLERANCE, Elastic, Firmness, Violation, excess
from flexcvx.engines import FINE, Future, StageSolver, Status, solve_once
from flexcvx.scaling import Scaled

_UNBROKEN = 10  # a limit that still holds weighs so much more than one that is broken already
_BALANCE = 100


class Recovery:
    """The rest of the horizon along some paths of outcomes, which share the first stage.

    The columns are the stages', and then the slacks.
    """

    def __init__(
        self, problem: Scaled, place: int, state: Floats, features: Floats, paths: Ints
    ) -> None:
        self._problem, self._state, self._features = problem, state, features
        beyond = excess(problem, place, state)
        self._first = first = Elastic(problem, place, features, state, beyond)
        stages, columns = [first], [np.arange(width := first.program.columns)]
        for path in paths:
            entering = first.program.outgoing
            for at in range(place + 1, len(problem.programs)):
                stages.append(Elastic(problem, at, problem.features[at][path[at]], state, beyond))
                added = stages[-1].program.columns - len(entering)
                columns.append(np.append(entering, width + np.arange(added)))
                entering, width = columns[-1][stages[-1].program.outgoing], width + added
        self._stages, self._width = stages, width
        self._integers = np.concatenate(
            [own[stage.program.integers] for stage, own in zip(stages, columns, strict=True)]
        )
        self._bounds = np.tile([[-np.inf], [np.inf]], width)
        blocks, kinds = [], []
        for stage, own in zip(stages, columns, strict=True):
            program, matrix, rows = stage.program, stage.matrix, np.arange(len(stage.constant))
            new = slice(program.incoming, None)
            self._bounds[:, own[new]] = stage.lower[new], stage.upper[new]
            blocks.append(
                sp.csr_array((matrix.data, own[matrix.indices], matrix.indptr), (len(rows), width))
            )
            is_conic = (rows >= program.linear_rows) & (rows < len(program.rows))
            kinds.append(1 * (rows >= program.equalities) + is_conic)
        self._bounds[:, : len(state)] = state
        give = sp.block_diag([stage.give for stage in stages])
        self._matrix = sp.hstack([sp.vstack(blocks), give], format="csr")
        self._kind = np.concatenate(kinds)  # 0 for an equality, 1 an inequality, 2 in a cone
        self._constant, self._firmness, self._broken, self._is_requirement = (
            np.concatenate([getattr(stage, name) for stage in stages])
            for name in ("constant", "firmness", "broken", "is_requirement")
        )
        self._starts = np.cumsum([0, *(len(stage.firmness) for stage in stages)])
        self._slacks = np.zeros(self._starts[-1])

    def find_least_violation(self) -> bool:
        """Say whether this stage has any decision.

        Each unit first does its best alone, so that none breaks a bound to supply another.
        """
        firmness, none = self._firmness, np.zeros(len(self._firmness))
        weights = np.where(self._broken > 0, 1.0, _UNBROKEN)
        is_balance, alone = firmness == Firmness.BALANCE, None
        ranks = np.union1d(firmness[~is_balance], [Firmness.SOFT])
        for top in ranks:
            caps = np.where((firmness <= top) | is_balance, np.inf, 0)
            if (alone := self._solve(weights * (firmness == top), caps)) is not None:
                break
        for rank in ranks[ranks <= top][:0:-1]:
            if alone is not None:
                caps = np.where(firmness == rank, self._capped(alone[self._width :]), caps)
                alone = self._solve(weights * (firmness == ranks[ranks < rank][-1]), caps)
        if alone is None:
            return False
        caps = self._capped(np.maximum(alone[self._width :], self._broken * (firmness == 0)))
        caps[self._is_requirement | is_balance] = np.inf
        caps[: self._starts[1]][is_balance[: self._starts[1]]] = 0
        together = self._solve(np.where(is_balance, _BALANCE, weights), caps)
        self._slacks = none if together is None else together[self._width :]
        return together is not None

    def nearest_sound_state(self) -> Floats:
        """The nearest state from which no limit gives way, if there is one."""
        declared, none = np.arange(len(self._problem.initial)), 0 * self._slacks
        found = self._solve(none, none, (declared, self._state[declared]), free=declared)
        return self._state if found is None else found[: len(self._state)]

    def decision(self, target: Floats) -> Floats | None:
        """The cheapest columns that lead as near to the state `target` as the plan allows."""
        first, program = self._first, self._first.program
        decided = program.outgoing >= program.incoming
        ends = program.outgoing[decided]
        found = self._solve(0 * self._slacks, self._capped(self._slacks), (ends, target[decided]))
        if found is None:
            return None
        row, columns = self._features[None], found[: program.columns]
        inside = np.clip(columns, program.lower(row)[0], program.upper(row)[0])
        lower, upper = first.lower.copy(), first.upper.copy()
        lower[ends] = upper[ends] = np.where(abs(inside - columns) < 1e-7, inside, columns)[ends]
        given = first.give @ found[self._width :][: self._starts[1]]
        constant, count = program.rows.constant, len(self._features)
        constant = dataclasses.replace(constant, base=constant.base + given[: len(program.rows)])
        pinned = dataclasses.replace(
            self._problem.full_price[first.place],
            lower=Affine.constant(lower, count),
            upper=Affine.constant(upper, count),
            rows=dataclasses.replace(program.rows, constant=constant),
        )
        if (cheapest := _optimum(pinned, self._state, self._features)) is not None:
            columns = cheapest[: program.columns]
        columns[: program.incoming] = self._state
        return pinned.settled(columns[None], row)

    def violations(self) -> Iterator[Violation]:
        """Each limit that gives way, once for each stage and path in which it does."""
        for slack in np.flatnonzero(self._slacks > TOLERANCE):
            at = int(np.searchsorted(self._starts, slack, "right")) - 1
            stage, own = self._stages[at], slack - self._starts[at]
            owner, text, _ = stage.describe(own)
            amount, when = self._slacks[slack] * stage.units[own], self._problem.prelude.stage
            yield Violation(owner, text or "a limit", 0.0, float(amount), when(stage.place))

    def _capped(self, slacks: Floats) -> Floats:
        """Limits that allow `slacks`. An interior-point method needs some room beside them."""
        return np.maximum(slacks, 0) + 5e-8 * (self._kind.max(initial=0) == 2)

    def _solve(
        self,
        weights: Floats,
        caps: Floats,
        near: tuple[Ints, Floats] = (np.zeros(0, np.intp), np.zeros(0)),
        free: Ints | None = None,
    ) -> Floats | None:
        """Minimise the weighted slacks, and the distance of some columns from a point."""
        (columns, point), bounds = near, self._bounds.copy()
        if free is not None:
            bounds[:, free] = [[-np.inf], [np.inf]]
        count, width = len(columns), self._matrix.shape[1]
        picks, away = sp.eye_array(width, format="csr")[columns], sp.eye_array(count)
        matrix = sp.block_array([[self._matrix, None], [picks, sp.hstack([away, -away])]]).tocsr()
        constant, kind = np.append(self._constant, -point), np.append(self._kind, [0] * count)
        cost = np.r_[np.zeros(self._width), weights, np.ones(2 * count)]
        lower = np.r_[bounds[0], np.zeros(len(caps) + 2 * count)]
        upper = np.r_[bounds[1], caps, np.full(2 * count, np.inf)]
        equal, above, conic = (np.flatnonzero(kind == own) for own in range(3))
        # Presolve, which the engines go without, removes most of a fleet.
        if not conic.size and not self._integers.size:
            limits = -matrix[above], constant[above], matrix[equal], -constant[equal]
            answer = linprog(cost, *limits, bounds=np.column_stack([lower, upper]))
            return answer.x[:width] if answer.success else None
        order = np.r_[equal, above, conic]
        program = dataclasses.replace(
            self._first.program,
            incoming=0,
            outgoing=columns[:0],
            cost=Affine.constant(cost, 0),
            offset=Affine.constant([0.0], 0),
            lower=Affine.constant(lower, 0),
            upper=Affine.constant(upper, 0),
            rows=Rows.fixed(matrix[order], constant[order], 0),
            equalities=len(equal),
            inequalities=len(above),
            cones=tuple(cone for stage in self._stages for cone in stage.program.cones),
            penalties=NO_PENALTIES,
            integers=self._integers,
            couplings=columns[:0],
        )
        found = _optimum(program, np.zeros(0), np.zeros(0))
        return None if found is None else found[:width]


def _optimum(program: Program, state: Floats, features: Floats) -> Floats | None:
    if not program.is_mixed:
        point = solve_once(program, state, features)
        return point.columns if point.status == Status.OPTIMAL else None
    free, first = Future.at_least(0.0, len(program.outgoing)), np.zeros(1, np.intp)
    solver = StageSolver(program, [free], first, batched=False)
    found = solver.solve(state[None], features[None], first, FINE)
    return found.columns[0] if found.status[0] == Status.OPTIMAL else None
