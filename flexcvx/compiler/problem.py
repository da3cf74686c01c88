"""A compiled model: its stages, its random process, and where the user's quantities are."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import pandas as pd

from flexcvx.checks import Floats, Ints
from flexcvx.compiler.alike import Alike, StageKeys, find_alike
from flexcvx.compiler.block import Block
from flexcvx.compiler.features import all_features
from flexcvx.compiler.prelude import Prelude
from flexcvx.compiler.program import Program, Rows
from flexcvx.compiler.sizes import Sizes
from flexcvx.declaration import Opposed
from flexcvx.uncertainty import Graph


class Slot(NamedTuple):
    """A named part of the state vector that enters a stage."""

    name: str
    entries: slice
    labels: pd.Index | None
    physical: bool  # a declared state, not a decision taken in advance


class Placed(NamedTuple):
    """A unit's block in one stage, with the stage's column for each of its own."""

    field: str
    block: Block
    columns: Ints


@dataclass(frozen=True, eq=False)
class Readout:
    """Where one stage keeps the user's quantities."""

    rows: Rows  # every reported expression
    expressions: Mapping[str, slice]  # among `rows`
    variables: Mapping[str, Ints]  # among the columns
    costs: tuple[str, ...]  # the expressions that add up to the stage's cost
    revenues: tuple[str, ...]  # the expressions that are shown with the other sign
    opposed: tuple[Opposed, ...]
    slots: tuple[Slot, ...]
    units: tuple[Placed, ...]
    keys: StageKeys


@dataclass(frozen=True, eq=False)
class Stages:
    """What solvers work from: a program and a layer of outcomes for each place."""

    programs: tuple[Program, ...]
    graph: Graph
    initial: Floats
    prelude: Prelude

    @cached_property
    def features(self) -> tuple[Floats, ...]:
        """The features of each place's outcomes."""
        maps = [program.features for program in self.programs]
        return tuple(all_features(maps, [layer.values for layer in self.graph.layers]))

    @property
    def is_mixed(self) -> bool:
        """Whether some decisions are integers."""
        return self.programs[0].is_mixed

    @property
    def most_states(self) -> int:
        return max(program.incoming for program in self.programs)

    @property
    def cycle_discount(self) -> float:
        """The weight of what follows the last place, as seen from the first."""
        return math.prod(program.discount for program in self.programs)

    def _repeated(self, cycles: int, **more: Any) -> Self:
        graph = replace(self.graph, layers=self.graph.layers * cycles)
        longer = replace(self, programs=self.programs * cycles, graph=graph, **more)
        vars(longer)["features"] = self.features * cycles
        return longer


@dataclass(frozen=True, eq=False)
class Problem(Stages):
    """The stages in the user's units."""

    readouts: tuple[Readout, ...]
    labels: Mapping[str, pd.Index | None]  # of every reported name; a vector's names its dimension

    @cached_property
    def alike(self) -> tuple[Alike, ...]:
        keys = [readout.keys for readout in self.readouts]
        return tuple(find_alike(self.programs, keys, self.features))

    @cached_property
    def sizes(self) -> Sizes:
        return Sizes(self.alike, self.initial)

    def repeated(self, cycles: int) -> Self:
        """A horizon that repeats, written out for so many cycles."""
        longer = self._repeated(cycles, readouts=self.readouts * cycles)
        vars(longer)["sizes"] = self.sizes
        return longer
