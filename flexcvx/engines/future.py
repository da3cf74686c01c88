"""What follows a stage, as linear inequalities. Only this file knows how one is laid out."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Program


class Guard(NamedTuple):
    """The next stage under one outcome, which must be feasible in whole numbers.

    The states from which it is may lie far apart, so that no cut can tell them from the others.
    """

    outcome: int
    program: Program
    features: Floats
    future: "Future"  # only feasibility cuts, and guards of its own

    @property
    def size(self) -> int:
        """How many stages it holds."""
        return 1 + sum(guard.size for guard in self.future.guards)

    def covers(self, other: "Guard") -> bool:
        """Whether it asks for all that another does. Feasibility cuts only accrue."""
        own, theirs = self.future, other.future
        inner = (any(mine.covers(guard) for mine in own.guards) for guard in theirs.guards)
        return self.outcome == other.outcome and len(own.rows) >= len(theirs.rows) and all(inner)


class Future:
    """Cuts, as `rows` @ (next state, cost of the future, 1) >= 0.

    A cut bounds the cost from below or, if it is a feasibility cut, forbids some states. Each row
    keeps its id for good. `rows` and `ids` are replaced, never changed in place, so an engine can
    tell by identity whether it is up to date.
    """

    guards: tuple[Guard, ...] = ()  # only a stage of a model with integers heeds them

    def __init__(self, rows: Floats) -> None:
        self.rows = rows

    @cached_property
    def ids(self) -> Ints:
        return np.arange(len(self.rows))

    @staticmethod
    def of(on_state: Floats, on_cost: Floats | float, constant: Floats) -> "Future":
        weights = np.broadcast_to(on_cost, len(on_state))
        return Future(np.column_stack([on_state, weights, constant]))

    @staticmethod
    def at_least(floor: float, states: int) -> "Future":
        count = int(np.isfinite(floor))
        return Future.of(np.zeros((count, states)), 1.0, np.full(count, -floor))

    @staticmethod
    def joined(*parts: "Future") -> "Future":
        return Future(np.vstack([part.rows for part in parts]))

    def take(self, cuts: np.ndarray) -> "Future":
        return Future(self.rows[cuts])

    @property
    def on_state(self) -> Floats:
        return self.rows[:, :-2]

    @property
    def coefficients(self) -> Floats:
        """Of the state, and then of the cost."""
        return self.rows[:, :-1]

    @property
    def constant(self) -> Floats:
        return self.rows[:, -1]

    @property
    def forbids(self) -> np.ndarray:
        """Which rows are feasibility cuts."""
        return np.asarray(self.rows[:, -2] == 0)

    def slack(self, states: Floats) -> Floats:
        """Each row at each state if the future costs nothing: minus the bound, if it is one."""
        return states @ self.on_state.T + self.constant

    def rescaled(self, state_units: Floats, cost_unit: float) -> "Future":
        """The same cuts on states and a cost that are measured in these units."""
        return Future(self.rows * np.r_[state_units, cost_unit, 1])

    def normalised(self) -> "Future":
        """With a weight of 1 on the cost, or else on the state that weighs most."""
        heaviest = np.abs(self.coefficients).max(axis=1)
        return Future(self.rows / np.where(self.forbids, heaviest, self.rows[:, -2])[:, None])


class Hull(Future):
    """The convex envelope of points, whose `rows` are (next state, cost of the future, 1).

    The future is infinite outside their hull. Solvers mark the points that answers rest on.
    """

    def __init__(self, states: Floats, values: Floats) -> None:
        super().__init__(np.column_stack([states, values, np.ones(len(values))]))
        self.used = np.zeros(len(values), bool)
