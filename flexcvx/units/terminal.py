"""What the states are worth when the horizon ends."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import pandas as pd

from flexcvx import checks, profiles, terms
from flexcvx.errors import InputError
from flexcvx.profiles import Fixed
from flexcvx.stage import Recorder, Stage, Unit
from flexcvx.units.deviation import deviation_cost
from flexcvx.units.fields import Checked, fixed, ruled
from flexcvx.units.learnt_value import LearntValue


@dataclass(frozen=True, kw_only=True)
class TerminalValue(Checked):
    """What a state is worth when the horizon ends, so that the last stages do not use it up.

    Ending at x costs

        -price * x + below * max(target - x, 0)^exponent + above * max(x - target, 0)^exponent

    Args:
        price: What each unit that is left is worth.
        target: The level at which the state should end.
        below: The weight of the cost of ending below `target`.
        above: The weight of the cost of ending above `target`.
        exponent: 1 for a cost that is proportional to the distance, 2 for its square. At least 1.
    """

    price: Fixed = fixed(0.0)
    target: Fixed = fixed(0.0)
    below: Fixed = fixed(0.0, low=0)
    above: Fixed = fixed(0.0, low=0)
    exponent: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("TerminalValue.exponent", self.exponent, low=1)


TerminalCost = (
    Mapping[str, TerminalValue] | Callable[[Mapping[str, cp.Variable]], cp.Expression] | LearntValue
)


class _EndStates(Mapping[str, cp.Variable]):
    """The last stage's states, each linked when it is first asked for."""

    def __init__(self, stage: Recorder, labels: Mapping[str, pd.Index | None]) -> None:
        self._stage, self._labels = stage, labels
        self._linked: dict[str, cp.Variable] = {}

    def __getitem__(self, name: str) -> cp.Variable:
        if name not in self._labels:
            raise checks.unknown("terminal", "state", name, self._labels)
        if name not in self._linked:
            self._linked[name] = self._stage.link(name, self._labels[name])
        return self._linked[name]

    def __contains__(self, name: object) -> bool:
        return name in self._labels

    def __iter__(self) -> Iterator[str]:
        return iter(self._labels)

    def __len__(self) -> int:
        return len(self._labels)


@dataclass(frozen=True, kw_only=True)
class Terminal(Unit):
    """A model's terminal cost, as a unit of the last stage."""

    cost: TerminalCost
    states: Mapping[str, pd.Index | None]
    discount: float
    quantities: tuple[str, ...]

    def build(self, stage: Stage) -> None:
        assert isinstance(stage, Recorder)
        ends, weight = _EndStates(stage, self.states), self.discount / stage.hours
        if isinstance(self.cost, LearntValue):
            self.cost.check_states(self.states)
            stage.cost(weight * self.cost.cost(stage, ends, self.quantities))
            return
        if callable(self.cost):
            stage.cost(weight * self.cost(ends))
            return
        for name, value in self.cost.items():
            if not isinstance(value, TerminalValue):
                raise InputError(f"terminal.{name}: expected a TerminalValue, got {value!r:.60}")
            end, labels = ends[name], self.states[name]
            members = pd.RangeIndex(1) if labels is None else labels
            read = terms.state_values if end.ndim == 2 else profiles.per_member
            given: dict[str, Any] = {
                field: read(f"terminal.{name}.{field}", number, members)
                for field, number, _ in ruled(value)
            }
            away = deviation_cost(
                end - given["target"], given["below"], given["above"], 0, value.exponent
            )
            stage.cost(weight * (away - cp.multiply(given["price"], end)))
