"""What a user says of a model, before it is checked and compiled."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from flexcvx import checks
from flexcvx.model.copies import Named, copied
from flexcvx.profiles import step_lengths
from flexcvx.risk import RiskMeasure
from flexcvx.stage import Unit
from flexcvx.uncertainty import Uncertainty
from flexcvx.units import Balance, Line
from flexcvx.units.terminal import TerminalCost

Risk = RiskMeasure | str | Sequence[RiskMeasure | str]
_COPIED = ("units", "balance", "uncertainty", "risk", "buses", "lines", "terminal", "initial")


@dataclass(frozen=True, eq=False, repr=False)
class Portfolio:
    """The fields of a `Model`, which no later edit can change."""

    units: Mapping[str, Unit | Any]  # or a function of the stage
    _: KW_ONLY
    stages: int
    balance: Balance | None = None
    uncertainty: Uncertainty | None = None
    risk: Risk | None = None
    step_hours: Any = 1.0  # a number, or a tuple if the steps are unequal
    start: Any = None
    buses: Mapping[str, Balance] | None = None
    lines: Mapping[str, Line] | None = None
    discount: float = 1.0
    cyclic: bool = False
    terminal: TerminalCost | None = None
    initial: Mapping[str, Any] | None = None
    currency: str | None = None
    power_unit: str | None = None
    sense: str = "min"

    def __post_init__(self) -> None:
        if np.iterable(self.step_hours):
            stages = checks.count("stages", self.stages)
            object.__setattr__(self, "step_hours", step_lengths(self.step_hours, stages))
        for name in _COPIED:
            given = vars(self)[name]
            is_named = isinstance(given, Mapping) and not callable(given)
            object.__setattr__(self, name, Named(given) if is_named else copied(given))

    def __getattribute__(self, name: str) -> Any:
        # Fields are handed out as copies, since pandas and a user's objects cannot be locked.
        value = object.__getattribute__(self, name)
        return copied(value) if name in _COPIED else value
