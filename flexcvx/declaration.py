"""The record of what one unit declared for one stage."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd

from flexcvx.checks import Floats, Ints

Timing = Literal["after_outcome", "before_outcome", "before_horizon", "once"]
Role = Literal["state", "link"] | Timing
Quantity = int | Ints | None  # a position among the random quantities, or one for each entry


class NeedsNumbers(Exception):
    """A unit cannot be declared once for all stages, and must be declared stage by stage."""


class State(NamedTuple):
    """A state's value at the start of the stage, and at its end."""

    start: cp.Variable
    end: cp.Variable


class Opposed(NamedTuple):
    """Two controls that should not both be above zero."""

    first: str
    second: str
    reason: str | None = None
    cancel: bool = False  # lowering both alike breaks no constraint


class Input(cp.Parameter):
    """A profile's value in a stage: `offset`, plus `scale` times a random quantity if any."""

    quantity: Quantity
    offset: Floats  # one row per stage
    scale: Floats

    def at(self, stage: int | Ints, outcome: Floats) -> Floats:
        if self.quantity is None:
            return self.offset[stage]
        drawn = outcome[self.quantity]
        if not isinstance(self.quantity, int) and drawn.ndim > 1:  # many outcomes at once
            drawn = drawn[..., 0].T
        return self.offset[stage] + self.scale[stage] * drawn

    @property
    def quantities(self) -> list[int]:
        return [] if self.quantity is None else np.atleast_1d(self.quantity).tolist()


@dataclass(frozen=True, eq=False)
class Declared:
    """A named variable. A link stands for the end value of another unit's state."""

    name: str
    role: Role
    variable: cp.Variable
    lower: cp.Expression | Floats
    upper: cp.Expression | Floats
    labels: pd.Index | None = None
    start: cp.Variable | None = None
    initial: Floats | None = None
    whole: tuple[int, ...] = ()  # the entries that are whole numbers, column by column


@dataclass(eq=False)
class Declaration:
    variables: dict[str, Declared] = field(default_factory=dict)
    constraints: list[tuple[str | None, cp.Constraint]] = field(default_factory=list)
    costs: list[tuple[str | None, cp.Expression]] = field(default_factory=list)
    revenues: set[str | None] = field(default_factory=set)  # names of costs stated as revenue
    injections: list[tuple[int, cp.Expression]] = field(default_factory=list)  # by bus
    reports: dict[str, tuple[cp.Expression, pd.Index | None]] = field(default_factory=dict)
    opposed: list[Opposed] = field(default_factory=list)
    may_be_spilled: str | None = None  # a control that is there for the taking, like the wind
    peak: tuple[str, str] | None = None  # a state that is the highest of a control so far
    inputs: list[Input] = field(default_factory=list)
    members: pd.Index | None = None
    needs_numbers: bool = False
    tells_types: bool = False  # the code that made it might tell a parameter from a number

    def terms(self) -> list[cp.Expression | cp.Constraint]:
        return [term for _, term in (*self.constraints, *self.costs, *self.injections)]

    def profiles_in(self, stage: int) -> bytes:
        """A key that is the same for stages in which every profile read is."""
        tables = (table for given in self.inputs for table in (given.offset, given.scale))
        return b"".join(table[stage].tobytes() for table in tables)
