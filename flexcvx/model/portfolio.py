"""What a user says of a model, before it is checked and compiled."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from flexcvx.risk import RiskMeasure
from flexcvx.stage import Unit
from flexcvx.uncertainty import Uncertainty
from flexcvx.units import Balance, Line
from flexcvx.units.terminal import TerminalCost

Risk = RiskMeasure | str | Sequence[RiskMeasure | str]


@dataclass(frozen=True, eq=False, repr=False)
class Portfolio:
    """The fields of a `Model`."""

    units: Mapping[str, Unit]
    _: KW_ONLY
    stages: int
    balance: Balance | None = None
    uncertainty: Uncertainty | None = None
    risk: Risk | None = None
    step_hours: float = 1.0
    start: Any = None
    buses: Mapping[str, Balance] | None = None
    lines: Mapping[str, Line] | None = None
    discount: float = 1.0
    terminal: TerminalCost | None = None
    initial: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.units, Mapping):
            object.__setattr__(self, "units", dict(self.units))
