"""The interface between a unit and the model: `Unit` and the `Stage` that it writes to."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import singledispatch
from typing import Any, get_args

import cvxpy as cp
import numpy as np
import pandas as pd

from flexcvx import checks, profiles, terms
from flexcvx.checks import Floats
from flexcvx.declaration import (
    Declaration,
    Declared,
    Input,
    NeedsNumbers,
    Opposed,
    Quantity,
    Role,
    State,
    Timing,
)
from flexcvx.errors import InputError
from flexcvx.profiles import Fixed, Horizon, Profile, Random
from flexcvx.terms import Labels, Size

_RESERVED = ("cost", "injection")


@dataclass(frozen=True, kw_only=True)
class Unit(ABC):
    """A flexible resource. Subclass it, and say in `build` what it does in one stage.

    Args:
        bus: The bus that it is connected to, in a model with several.
        members: A count or a list of names, which makes it a fleet. Each of its variables is then a
            vector, and its costs and injections are summed.
    """

    bus: str | None = None
    members: Labels | None = None

    @abstractmethod
    def build(self, stage: "Stage") -> None:
        """Declare variables, constraints and costs on `stage`. It may be called many times."""


@singledispatch
def fleet(unit: Unit, field: str) -> pd.Index | None:
    """A unit's members, if it is a fleet."""
    return None if unit.members is None else terms.labels(f"{field}.members", unit.members)


class Stage:
    """One stage, as a unit sees it. The model creates it."""

    def __init__(
        self,
        field: str,
        unit: Unit,
        horizon: Horizon,
        index: int | None,
        outcomes: Floats | None = None,
    ) -> None:
        # Without an index the unit is declared once for all stages. With the stage's outcomes,
        # a random profile that keeps one sign tells CVXPY so.
        self._field, self._unit, self._horizon = field, unit, horizon
        self._index, self._outcomes = index, outcomes
        self._record = Declaration(members=fleet(unit, field))
        self._hours = float(horizon.lengths[index or 0])

    @property
    def hours(self) -> float:
        """The stage's length."""
        return self._hours

    @property
    def index(self) -> int:
        """The stage's position, from 0."""
        if self._index is None:
            self._record.needs_numbers = True
            raise NeedsNumbers
        return self._index

    @property
    def is_last(self) -> bool:
        """Whether the horizon ends with this stage."""
        return self.index == self._horizon.stages - 1

    def at(self, profile: Profile) -> Any:
        """The value of `profile` in this stage: a number, an array or a CVXPY expression."""
        return self._at(self._name_of(profile), profile)

    def _at(self, field: str, profile: Profile) -> Any:
        members = self._record.members
        if not isinstance(profile, Random):
            table = profiles.tabulate(field, profile, self._horizon, members)
            if self._index is None and np.any(table != table[0]):
                return self._input(field, None, table, table)
            value = table[self._index or 0]
            return np.array(value) if value.ndim else float(value)
        value = self._input(field, *profiles.random_tables(field, profile, self._horizon, members))
        for side, clipped in (("lower", cp.maximum), ("upper", cp.minimum)):
            if side in profile.parts:
                value = clipped(value, self._at(f"{field}.{side}", profile.parts[side]))
        return value

    def each(self, value: Fixed) -> Any:
        """A `value` that never changes, as a number or as an array with one entry per member."""
        row = profiles.per_member(self._name_of(value), value, self._record.members)
        return row if row.ndim else float(row)

    def control(
        self,
        name: str,
        *,
        lower: Any = None,
        upper: Any = None,
        size: Size | None = None,
        timing: Timing = "after_outcome",
        integer: Any = False,
    ) -> cp.Variable:
        """Declare a decision, and return its CVXPY variable.

        Args:
            name: What results and errors call it.
            lower: Its least value: a number, an array, or an expression such as
                `stage.at(profile)`.
            upper: Its greatest value.
            size: A count or labels makes it a vector, and a pair of them a matrix. In a fleet it
                has an entry for each member by default.
            timing: When it is taken: "after_outcome" (once the stage's outcome is seen),
                "before_outcome" (at the end of the stage before), "before_horizon" (each stage's
                value, before the first stage) or "once" (one value for all stages, before the
                first).
            integer: Whether it takes only whole values: True, or True or False for each entry. With
                the bounds 0 and 1, it is an on/off decision.
        """
        if timing not in get_args(Timing):
            raise checks.unknown(f"{self._field}.timing", "timing", timing, get_args(Timing))
        labels = self._entries(name, size)
        return self._declare(name, timing, lower, upper, labels, integer).variable

    def state(
        self,
        name: str,
        *,
        initial: Fixed,
        lower: Any = None,
        upper: Any = None,
        size: Size | None = None,
        integer: Any = False,
    ) -> State:
        """Declare a quantity that carries over to the next stage. The bounds hold at its end.

        Args:
            name: What results and errors call it.
            lower: Its least value: a number, an array, or an expression such as
                `stage.at(profile)`.
            upper: Its greatest value.
            size: A count or labels makes it a vector, and a pair of them a matrix. In a fleet it
                has an entry for each member by default.
            initial: Its value before the first stage.
            integer: Whether it takes only whole values: True, or True or False for each entry.
        """
        field, labels = f"{self._field}.{name}: initial", self._entries(name, size)
        if labels is None and (given := profiles.per_member(field, initial, None)).ndim:
            labels = self._entries(name, len(given))
        first = terms.state_values(field, initial, labels)
        declared = self._declare(name, "state", lower, upper, labels, integer, first)
        terms.check_whole(field, first, declared.whole)
        return State(declared.start, declared.variable)

    def delay(self, name: str, value: Any, *, stages: int, initial: Any = 0.0) -> cp.Expression:
        """What an affine `value` was, `stages` stages ago.

        The state `name` holds what is under way, with the next to arrive first, and starts from
        `initial`. For a vector it has a row for each entry, and a column for each stage.
        """
        field, sent = f"{self._field}.{name}", terms.expression(self._field, "delay", value)
        if not checks.count(f"{field}: stages", stages, low=0, high=10_000):
            return sent
        size: Size = pd.RangeIndex(1, stages + 1)
        if sent.ndim:
            rows = self._entries_of(name, sent)
            if sent.ndim == 1 and np.ndim(profiles.raw(initial)) == 1:
                initial = terms.state_values(f"{field}: initial", initial, rows)[:, None]
            size = (rows if sent.ndim == 1 else sent.size, size)
        queue = self.state(name, initial=initial, size=size)
        before, after = (cp.reshape(side, (sent.size, stages), order="F") for side in queue)
        self.require(after[:, -1] == cp.vec(sent, order="F"), name=name)
        if stages > 1:
            self.require(after[:, :-1] == before[:, 1:], name=name)
        return cp.reshape(before[:, 0], sent.shape, order="F")

    def require(self, *constraints: cp.Constraint, name: str | None = None) -> None:
        """Add convex CVXPY `constraints`. Errors call them by `name`."""
        for constraint in constraints:
            if isinstance(constraint, list | tuple):
                self.require(*constraint, name=name)
            elif isinstance(constraint, cp.Constraint):
                self._record.constraints.append((name, terms.frozen(self._field, constraint)))
            else:
                raise InputError(
                    f"{self._field}: require() got {constraint!r:.60}; give it a CVXPY "
                    "constraint on the unit's variables, such as tank.end <= 5"
                )

    def cost(self, rate: Any, *, name: str | None = None) -> None:
        """Add a convex cost `rate`, per hour.

        A vector is summed. With a `name`, results show this cost apart.
        """
        record = self._record
        if name is not None and (name in record.revenues or name not in dict(record.costs)):
            self._claim(name)
        record.costs.append((name, self.hours * self._total("cost", rate)))

    def revenue(self, rate: Any, *, name: str | None = None) -> None:
        """Add a concave revenue `rate`, per hour. It counts as a negative cost.

        A vector is summed. With a `name`, results show this revenue apart, as money earned.
        """
        if name is not None and name not in self._record.revenues:
            self._claim(name)
        self._record.revenues.add(name)
        self._record.costs.append((name, -self.hours * self._total("revenue", rate)))

    def inject(self, power: Any, *, bus: str | None = None) -> None:
        """Feed `power` into the balance, at the unit's own bus unless `bus` names another."""
        bus, buses = self._unit.bus if bus is None else bus, self._horizon.buses
        if bus is None and len(buses) > 1:
            raise InputError(f"{self._field}.bus: is missing; name one of {', '.join(buses)}")
        if bus is not None and bus not in buses:
            raise checks.unknown(f"{self._field}.bus", "bus", bus, buses)
        place = 0 if bus is None else buses.index(bus)
        self._record.injections.append((place, self._total("inject", power)))

    def consume(self, power: Any, *, bus: str | None = None) -> None:
        """Draw `power` from the balance, at the unit's own bus unless `bus` names another."""
        self.inject(-self._total("consume", power), bus=bus)

    def report(self, name: str, value: Any, *, size: Size | None = None) -> None:
        """Show an affine `value` in the results under `name`. `size` labels its entries."""
        self._claim(name)
        value = terms.expression(self._field, "report", value)
        labels = self._entries_of(name, value) if size is None else self._entries(name, size)
        if value.shape != terms.shape_of(labels):
            raise InputError(
                f"{self._field}.{name}: report a scalar, or a vector or a matrix of its size"
            )
        self._record.reports[name] = (value, labels)

    def warn_if_both(
        self, first: cp.Variable, second: cp.Variable, *, reason: str | None = None
    ) -> None:
        """Warn when a result has the controls `first` and `second` both above zero.

        Only an integer can forbid that. A `reason` replaces the warning's usual cause and remedy.
        """
        names = {id(known.variable): name for name, known in self._record.variables.items()}
        if id(first) not in names or id(second) not in names or first.shape != second.shape:
            raise InputError(f"{self._field}: warn_if_both() takes two controls of one size")
        self._record.opposed.append(Opposed(names[id(first)], names[id(second)], reason))

    def _entries(self, name: str, size: Size | None) -> pd.Index | None:
        field = f"{self._field}.{name}: size"
        return self._record.members if size is None else terms.entries(field, size)

    def _entries_of(self, name: str, value: cp.Expression) -> Any:
        """Labels for an expression: the members, if it has an entry or a row for each."""
        members, size = self._record.members, list(value.shape)
        if members is not None and size[:1] == [len(members)]:
            size[0] = members
        return self._entries(name, tuple(size)) if size else None

    def _declare(
        self,
        name: str,
        role: Role,
        lower: Any,
        upper: Any,
        labels: pd.Index | None,
        integer: Any,
        initial: Floats | None = None,
    ) -> Declared:
        self._claim(name)
        field, shape = f"{self._field}.{name}", terms.shape_of(labels)
        variable = cp.Variable(shape, name=name if initial is None else f"{name}.end")
        start = None if initial is None else cp.Variable(shape, name=f"{name}.start")
        bounds = []
        for side, bound, sign in (("lower", lower, -1), ("upper", upper, 1)):
            if isinstance(bound, Random):
                raise InputError(f"{field}: {side}: pass a profile through stage.at(...)")
            if bound is not None and not isinstance(bound, cp.Expression):
                bound = terms.in_order(f"{field}: {side}", bound, labels)
                bound = checks.floats(f"{field}: {side}", bound, infinite=True)
            if bound is not None:
                bound = terms.fitting(f"{field}: {side}", bound, shape)
            bound = terms.frozen(self._field, bound) if isinstance(bound, cp.Expression) else bound
            if isinstance(bound, cp.Expression) and terms.is_late(bound, role):
                self.require(sign * variable <= sign * bound, name=f"{side} bound of {name}")
                bound = None
            bounds.append(np.array(sign * np.inf) if bound is None else bound)
        whole = terms.chosen_entries(f"{field}: integer", integer, labels)
        declared = Declared(
            name, role, variable, bounds[0], bounds[1], labels, start, initial, whole
        )
        self._record.variables[name] = declared
        return declared

    def _claim(self, name: str) -> None:
        record = self._record
        if not isinstance(name, str) or not name or "." in name or "/" in name:
            raise InputError(f"{self._field}: the name {name!r} must be text without '.' or '/'")
        if name in (*_RESERVED, *record.variables, *record.reports, *dict(record.costs)):
            raise InputError(f"{self._field}: the name {name!r} is taken; choose another")

    def _input(self, field: str, quantity: Quantity, offset: Floats, scale: Floats) -> Input:
        signs = {}
        if (seen := self._values(quantity, offset, scale)) is not None:
            signs = {"nonneg": True} if seen.min() >= 0 else {"nonpos": bool(seen.max() <= 0)}
        found = Input(offset.shape[1:], name=field.removeprefix(f"{self._field}."), **signs)
        found.quantity, found.offset, found.scale = quantity, offset, scale
        self._record.inputs.append(found)
        return found

    def _values(self, quantity: Quantity, offset: Floats, scale: Floats) -> Floats | None:
        """What a profile can be, if CVXPY is to know its sign."""
        if self._outcomes is None or quantity is None:
            return None
        drawn = self._outcomes[:, np.atleast_1d(quantity)]
        return offset[self._index] + drawn * scale[self._index]

    def _total(self, method: str, value: Any) -> cp.Expression:
        expression = terms.expression(self._field, method, value)
        return terms.total(
            self._field, method, expression, self._horizon.stages, self._record.members
        )

    def _name_of(self, value: Any) -> str:
        names = (name for name, own in vars(self._unit).items() if own is value)
        inline = "profile"
        if isinstance(value, Random):
            parts = np.asarray(profiles.raw(value.scale)), np.asarray(profiles.raw(value.offset))
            plain = np.all(parts[0] == 1) and not parts[1].any()
            inline = value.name if plain else f"Random({value.name!r}, ...)"
        return f"{self._field}.{next(names, inline)}"


class Recorder(Stage):
    """A stage as the compiler and the model's own units see it."""

    @property
    def declaration(self) -> Declaration:
        return self._record

    @property
    def field(self) -> str:
        """What errors call the unit."""
        return self._field

    def scalar_at(self, field: str, profile: Profile) -> Any:
        """The value of a field of a bus or a line, which errors call by its own name."""
        value = self._at(field, profile)
        if getattr(value, "ndim", 0):
            raise InputError(f"{field}: give one number, or one value per stage")
        return value

    def link(self, name: str, labels: pd.Index | None) -> cp.Variable:
        """A variable that stands for the end value of another unit's state."""
        variable = cp.Variable(terms.shape_of(labels), name=name)
        free = np.array(np.inf)
        self._record.variables[name] = Declared(name, "link", variable, -free, free)
        return variable
