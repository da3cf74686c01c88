"""A compiled model: its stages, its random process, and how to read results in user units."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import pandas as pd

from flexcvx.checks import Floats, Ints
from flexcvx.compiler.program import Program, Rows, Tag
from flexcvx.errors import InputError
from flexcvx.uncertainty import Graph


class Slot(NamedTuple):
    """A named part of the state vector that enters a stage."""

    name: str
    entries: slice
    labels: pd.Index | None
    physical: bool  # a declared state, not a decision taken in advance


@dataclass(frozen=True, eq=False)
class Readout:
    """How to turn one stage's scaled solution into the user's quantities."""

    rows: Rows  # every reported expression, in user units
    expressions: Mapping[str, slice]  # among `rows`
    variables: Mapping[str, Ints]  # among the columns
    costs: tuple[str, ...]  # the expressions that add up to the stage's cost
    opposed: tuple[tuple[str, str], ...]  # variables that should not both be positive
    slots: tuple[Slot, ...]
    column_scale: Floats  # a column in user units is this times the solver's
    price_scale: Floats  # likewise for each coupling's dual, per unit of energy


@dataclass(frozen=True, eq=False)
class Problem:
    """What both solvers work from. All costs are in units of `cost_scale`.

    If any decision precedes the first outcome, `lead` is 1 and the programs and the graph start
    with one more stage, in which only those decisions are taken.
    """

    programs: tuple[Program, ...]
    readouts: tuple[Readout, ...]
    graph: Graph
    initial: Floats
    cost_scale: float
    lead: int
    labels: Mapping[str, pd.Index | None]  # of every reported name; a vector's names its dimension
    outlier: Tag | None  # a variable whose cost alone has forced `cost_scale` up

    @cached_property
    def features(self) -> tuple[Floats, ...]:
        """The features of each stage's outcomes."""
        pairs = zip(self.programs, self.graph.layers, strict=True)
        return tuple(program.features(layer.values) for program, layer in pairs)

    def state_scale(self, stage: int) -> Floats:
        """The scale of the state that enters a stage."""
        return self.readouts[stage].column_scale[: self.programs[stage].incoming]

    def check_accuracy(self, objective: float) -> None:
        """Refuse an answer that is lost in the tolerances beside a huge cost that is never paid."""
        if self.outlier and abs(objective) < 1e-2:
            raise InputError(
                f"{self.outlier.owner}: the cost of {self.outlier.text or 'one term'} is so far "
                "above the others that they are lost in rounding; lower it to at most a million "
                "times theirs"
            )

    def stage_name(self, stage: int) -> str:
        return "before the first stage" if stage < self.lead else f"in stage {stage - self.lead}"
