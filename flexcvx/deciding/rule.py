"""What a policy is to the rest of the package."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.deciding.causes import Cause
from flexcvx.engines import Solutions
from flexcvx.errors import SolveError
from flexcvx.results.solution import WorstCase, worst_case
from flexcvx.risk import RiskMeasure
from flexcvx.scaling import Scaled
from flexcvx.uncertainty.graph import Expansion, describe_values

Tick = Callable[[float], None]  # told of each batch of solves, and may raise to stop the work


def distinct(states: Floats, labels: Ints) -> tuple[Ints, Ints]:
    """The first row of each different (state, label), and which of those each row equals."""
    keys = np.ascontiguousarray(np.column_stack([np.round(states, 11) + 0.0, labels]))
    rows = keys.view(np.dtype((np.void, 8 * keys.shape[1]))).ravel()
    _, first, which = np.unique(rows, return_index=True, return_inverse=True)
    return first, which


def grouped(labels: Ints) -> list[tuple[int, Ints]]:
    """Each label with the rows that have it."""
    order = np.argsort(labels, kind="stable")
    names, starts = np.unique(labels[order], return_index=True)
    return list(zip(names.tolist(), np.split(order, starts[1:]), strict=False))


class Children(NamedTuple):
    """Every outcome that can follow some states, and how to solve each different one once."""

    level: Expansion
    states: Floats
    outcomes: Ints
    which: Ints  # for each child, its row in `states` and `outcomes`


class Rule(ABC):
    """Live solvers that turn a state and an outcome into a decision."""

    def __init__(self, problem: Scaled, risks: Sequence[RiskMeasure]) -> None:
        self.problem, self.risks = problem, risks

    @abstractmethod
    def solve(
        self, place: int, states: Floats, outcomes: Ints, values: Floats | None = None
    ) -> Solutions:
        """Solutions that are optimal or infeasible. `values` replace the outcomes' own."""

    @abstractmethod
    def learn_dead_ends(
        self, place: int, states: Floats, contexts: Ints, level: Expansion, found: Solutions
    ) -> np.ndarray:
        """Which states have an infeasible outcome. The rule avoids some of them from now on."""

    @abstractmethod
    def causes(
        self, place: int, state: Floats, outcome: int, values: Floats | None = None
    ) -> list[Cause]:
        """The constraints that leave no feasible decision."""

    def features(self, place: int, outcomes: Ints, values: Floats | None) -> Floats:
        if values is None:
            return self.problem.features[place][outcomes]
        return self.problem.programs[place].features(values)

    def describe(self, place: int, outcome: int, values: Floats | None = None) -> str:
        graph = self.problem.graph
        if values is None or np.array_equal(values, graph.layers[place].values[outcome]):
            return graph.describe(place, outcome)
        return f"the observed values ({describe_values(graph.names, values)})"

    def stuck(self, place: int, outcome: str) -> SolveError:
        return SolveError(
            f"no solver could finish {self.problem.prelude.describe(place)}, under {outcome}; look "
            "for data that spans many orders of magnitude, or a constraint that leaves no room"
        )

    def children(self, place: int, states: Floats, contexts: Ints) -> Children:
        layer = self.problem.graph.layers[place]
        level = layer.expand(contexts)
        _, same = distinct(states, np.zeros(len(states), np.intp))
        pairs = same[level.parent] * len(layer.values) + level.outcome
        _, first, which = np.unique(pairs, return_index=True, return_inverse=True)
        return Children(level, states[level.parent[first]], level.outcome[first], which)

    def worst_case(self, place: int, level: Expansion, values: Floats) -> WorstCase:
        """The stage's measure of the `values` of some states' children."""
        layer = self.problem.graph.layers[place]
        return worst_case(self.risks[place], layer, level, values, self.problem.cost_unit)

    def solve_children(self, place: int, children: Children) -> Solutions:
        return self.solve(place, children.states, children.outcomes).take(children.which)


class FutureCosts(Protocol):
    """What training has learnt: a lower bound on the cost that follows each stage."""

    problem: Scaled
    risks: Sequence[RiskMeasure]

    @classmethod
    def untrained(cls, problem: Scaled, risks: Sequence[RiskMeasure]) -> Self: ...

    @property
    def paths_at_once(self) -> int:
        """How many paths one rule should follow together."""

    @property
    def avoids_dead_ends(self) -> bool:
        """Whether every dead end is known, so that a decision need not be tried out."""

    def bids(
        self, place: int, state: Floats, outcome: int, values: Floats, prices: Floats
    ) -> tuple[Ints, Floats] | None:
        """A column of each member, and its injection at each row of prices, if members can bid."""

    def rule(self, tick: Tick = ..., *, learning: bool = False) -> Rule:
        """Fresh solvers. Only if `learning` do the dead ends that they meet stay known."""

    def value(self, place: int, state: Floats, context: Ints) -> float:
        """A lower bound on the cost from `place` on; infinite at a known dead end."""

    def stored(self) -> tuple[dict[str, Any], dict[str, Floats]]:
        """Facts for a file's header, and arrays in the user's units."""

    @classmethod
    def restored(
        cls,
        problem: Scaled,
        risks: Sequence[RiskMeasure],
        header: dict[str, Any],
        table: Callable[[str, int, int], Floats],
    ) -> Self:
        """The reverse of `stored`. `table` reads an array by its name, rows and columns."""


@runtime_checkable
class _Cyclic(Protocol):
    def repeated(self, cycles: int) -> FutureCosts: ...


def repeated(futures: object, cycles: int) -> FutureCosts:
    """Future costs on a horizon that repeats, written out for so many cycles.

    A method that cannot do this must refuse a cyclic model.
    """
    assert isinstance(futures, _Cyclic)
    return futures.repeated(cycles)
