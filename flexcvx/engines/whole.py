"""Solving a stage in whole numbers: by our own branching if that is quick, or else by HiGHS."""

from collections.abc import Callable, Sequence
from operator import is_

import numpy as np
import scipy.sparse as sp

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Program
from flexcvx.compiler.transform import sharpened, with_rows, with_stage
from flexcvx.engines.branching import Branching, Solver
from flexcvx.engines.costs import affordable_nodes
from flexcvx.engines.future import Future, Guard
from flexcvx.engines.interface import Point, Solutions, Status
from flexcvx.engines.milp import Milp, solve_milp
from flexcvx.engines.single import ROUNDING

_CONIC_NODES = 20_000  # HiGHS cannot take over a stage with cones
_AT_ONCE = 2_000_000  # numbers in the nodes of one round, at the worst


def guarded(program: Program, guards: Sequence[Guard], leaving: Ints | None = None) -> Program:
    """`program` with every stage that must be feasible after it."""
    leaving = program.outgoing if leaving is None else leaving
    for _, later, features, future in guards:
        first, program = program.columns, with_stage(program, later, features, leaving)
        onward = np.r_[leaving, first : program.columns][later.outgoing]
        cuts = sp.csr_array(future.on_state) @ sp.eye_array(program.columns, format="csr")[onward]
        program = with_rows(program, cuts, future.constant, equal=False)
        program = guarded(program, future.guards, onward)
    return program


class WholeSolver:
    """The part of a `StageSolver` for a model with integers."""

    def __init__(
        self,
        program: Program,
        futures: Sequence[Future],
        contexts: Ints,
        relaxing: Callable[[Program], Solver],
        tick: Callable[[int], None],
        batched: bool,
    ) -> None:
        self._program, self._futures, self._contexts = program, futures, contexts
        self._arguments = futures, contexts, relaxing, tick, batched
        self._forms: dict[int, tuple[tuple[Guard, ...], _Form]] = {}  # by context, or -1
        self._last: tuple[object, Sequence[object], Solutions] | None = None

    def solve(self, states: Floats, features: Floats, outcomes: Ints, density: int) -> Solutions:
        contexts = self._contexts[outcomes]
        keys = np.column_stack([contexts, states, features])
        _, first, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        # The first stage is asked the same for the bound, and then for the next paths.
        question = keys[first].tobytes(), density
        cuts = [part for future in self._futures for part in (future.rows, future.guards)]
        if self._last and self._last[0] == question and all(map(is_, cuts, self._last[1])):
            return self._last[2].take(which.ravel())
        kinds = np.array([c if self._futures[c].guards else -1 for c in contexts[first].tolist()])
        found = Solutions.empty(len(first), self._program)
        for kind in np.unique(kinds).tolist():
            form, own = self._form(kind), np.flatnonzero(kinds == kind)
            for rows in np.array_split(own, -(-len(own) // form.at_once)):
                at = first[rows]
                part = form.solve(states[at], features[at], outcomes[at], density)
                found.put(rows, part._replace(columns=part.columns[:, : self._program.columns]))
        self._last = question, cuts, found
        return found.take(which.ravel())

    def _form(self, kind: int) -> "_Form":
        guards = () if kind < 0 else self._futures[kind].guards
        if kind not in self._forms or self._forms[kind][0] is not guards:
            self._forms[kind] = guards, _Form(guarded(self._program, guards), *self._arguments)
        return self._forms[kind][1]


class _Form:
    """One program, with its engines."""

    def __init__(
        self,
        program: Program,
        futures: Sequence[Future],
        contexts: Ints,
        relaxing: Callable[[Program], Solver],
        tick: Callable[[int], None],
        batched: bool,
    ) -> None:
        self._nodes = _CONIC_NODES if program.cones else affordable_nodes(program) * batched
        self._branching = Branching(program, relaxing) if self._nodes else None
        if self._branching and not self._branching.is_tight and not program.cones:
            self._branching = None
        self._program = sharpened(program)
        self._futures, self._contexts, self._tick = futures, contexts, tick
        self.at_once = max(1, _AT_ONCE // (program.columns * int(np.clip(self._nodes, 1, 50))))

    def solve(self, states: Floats, features: Floats, outcomes: Ints, density: int) -> Solutions:
        program, found = self._program, Solutions.empty(len(states), self._program)
        if self._branching:
            searched = self._branching.search(states, features, outcomes, density, self._nodes)
            found.status[searched.is_unbounded] = Status.UNBOUNDED
            found.status[searched.bound == np.inf] = Status.INFEASIBLE
            rows = np.flatnonzero(searched.is_finished & (searched.cost < np.inf))
            whole = np.round(searched.columns[np.ix_(rows, program.integers)]) + 0.0
            fixed = self._branching.fixed(
                states[rows], features[rows], outcomes[rows], density, whole
            )
            sound = (fixed.status == Status.OPTIMAL) & self._holds(fixed.columns, features[rows])
            fixed = fixed._replace(value=searched.bound[rows])
            found.put(rows[sound], fixed.take(np.flatnonzero(sound)))
        for row in np.flatnonzero(found.status == Status.FAILED) if not program.cones else ():
            future = self._futures[self._contexts[outcomes[row]]]
            point = self._in_highs(states[row], features[row], future, density)
            found.status[row] = point.status
            if point.status == Status.OPTIMAL:
                found.value[row], found.future[row] = point.value, point.columns[-1]
                found.columns[row] = program.settled(point.columns[None, :-1], features[[row]])[0]
                found.columns[row, program.integers] = point.columns[program.integers]
                found.slopes[row] = point.column_duals[: program.incoming]
                found.duals[row] = point.row_duals[program.couplings]
        return found

    def _holds(self, columns: Floats, features: Floats) -> np.ndarray:
        """Whether the linear rows hold with the integers exactly whole."""
        program = self._program
        values = program.rows(columns, features)[:, : program.linear_rows]
        values[:, : program.equalities] = -np.abs(values[:, : program.equalities])
        return np.asarray(values.min(axis=1, initial=0) >= -2 * ROUNDING)

    def _in_highs(self, state: Floats, features: Floats, future: Future, density: int) -> Point:
        program, row, width = self._program, features[None], self._program.columns + 1
        lower, upper = np.append(program.lower(row), -np.inf), np.append(program.upper(row), np.inf)
        lower[: len(state)] = upper[: len(state)] = state
        onward = sp.eye_array(width, format="csr")[np.append(program.outgoing, width - 1)]
        blocks = [program.rows.matrix(width, features), sp.csr_array(future.coefficients) @ onward]
        constant = np.append(program.rows.constant(row), future.constant)
        milp = Milp(
            np.append(program.cost(row), program.discount),
            lower,
            upper,
            sp.vstack(blocks, format="csr"),
            constant,
            np.arange(len(constant)) < program.equalities,
            np.isin(np.arange(width), program.integers),
            program.penalties,
        )
        point = solve_milp(milp, density, self._tick)
        return point._replace(value=point.value + float(program.offset(row)[0, 0]))
