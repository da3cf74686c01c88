"""The record of training: the cuts, and the bounds over time."""

from dataclasses import dataclass, field
from typing import NamedTuple

from flexcvx.sddp.lower import Pools


class Progress(NamedTuple):
    """Where training stands. `upper_bound` is None while there is none."""

    iteration: int
    seconds: float
    lower_bound: float
    upper_bound: float | None
    upper_bound_kind: str

    @property
    def gap(self) -> float | None:
        """The distance between the bounds, relative to the larger in size."""
        if self.upper_bound is None:
            return None
        size = max(abs(self.lower_bound), abs(self.upper_bound))
        return (self.upper_bound - self.lower_bound) / size if size else 0.0


@dataclass
class Training:
    """All that training has learnt. Bounds are in the user's units."""

    pools: Pools
    history: list[Progress] = field(default_factory=list)
    status: str = "untrained"
    density: int = 4
    interval: tuple[float, float] | None = None
