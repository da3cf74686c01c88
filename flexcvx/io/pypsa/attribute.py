"""One attribute of a fleet over the snapshots, of which some members' values may be random."""

from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from flexcvx.checks import Floats, Ints
from flexcvx.profiles import Random
from flexcvx.stage import Stage


@dataclass(frozen=True)
class Attribute:
    """Tables by (snapshot, member). `low` and `high` are the values, or hold the random ones."""

    low: Floats
    high: Floats
    random: dict[int, tuple[float, Random]]  # a factor and a profile, by member

    @classmethod
    def certain(cls, table: Floats) -> "Attribute":
        return cls(table, table, {})

    @property
    def known(self) -> Floats:
        """The values, with 0 where they are random."""
        return np.where(self.is_random, 0.0, self.low)

    @property
    def is_random(self) -> np.ndarray:
        return np.isin(np.arange(self.low.shape[1]), list(self.random))

    def times(self, factors: Any) -> "Attribute":
        """Scaled by a number for each member."""
        factors = np.broadcast_to(factors, self.low.shape[1])
        ends = product(self.low, factors), product(self.high, factors)
        random = {at: (own * factors[at], value) for at, (own, value) in self.random.items()}
        return replace(self, low=np.minimum(*ends), high=np.maximum(*ends), random=random)

    def drawn(self, stage: Stage) -> dict[int, cp.Expression]:
        """The random members' values in a stage."""
        return {at: factor * stage.at(value) for at, (factor, value) in self.random.items()}

    def at(self, stage: Stage) -> cp.Expression:
        """Every member's value in a stage."""
        known, drawn = row(stage, self.known), self.drawn(stage)
        order = np.arange(known.size)
        order[list(drawn)] = known.size + np.arange(len(drawn))
        return cp.hstack([known, *drawn.values()])[order] if drawn else known

    def pairs(self, stage: Stage, vector: cp.Expression) -> list[tuple[Any, Any]]:
        """The random members' entries of `vector` with their values, if there are any.

        Terms written with these stay small in a large fleet of which little is random.
        """
        drawn = self.drawn(stage)
        return [(vector[list(drawn)], cp.hstack(list(drawn.values())))] if drawn else []


def product(first: Any, second: Any) -> Floats:
    """As in PyPSA, none of an infinite capacity is 0."""
    with np.errstate(invalid="ignore"):
        return np.where((first == 0) | (second == 0), 0.0, first * second)


def row(stage: Stage, table: Floats) -> cp.Expression:
    """A stage's row of a table, as a vector even for a fleet of one."""
    value = stage.at(table)
    value = value if isinstance(value, cp.Expression) else cp.Constant(value)
    return value if value.ndim else cp.reshape(value, (1,), order="F")


def later(table: Floats) -> Floats:
    """For each row, the sum of the rows after it."""
    return np.vstack([np.cumsum(table[:0:-1], axis=0)[::-1], np.zeros_like(table[:1])])


def some(members: pd.Index, chosen: Ints, word: str) -> pd.Index:
    """Labels for a part of a fleet, which needs a dimension of its own in the results."""
    own = members[chosen]
    return own if len(own) == len(members) else own.rename(f"{word}_{members.name}")
