"""The record of training: the bounds over time."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple


class Progress(NamedTuple):
    """Where training stands. `Model.train` gives one to its `progress` function.

    Attributes:
        iteration: How many iterations are done.
        seconds: The time spent on training.
        lower_bound: No policy does better than this.
        upper_bound: The optimum is at most this. It is None while there is none.
        upper_bound_kind: "exact", "deterministic", "statistical" or "none".
    """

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
class Record:
    """How training went, in the user's units."""

    history: list[Progress] = field(default_factory=list)
    status: str = "untrained"
    interval: tuple[float, float] | None = None

    @property
    def latest(self) -> Progress:
        return self.history[-1] if self.history else Progress(0, 0.0, -math.inf, None, "none")

    def add(self, progress: Progress) -> Progress:
        """An iteration keeps its first record and its latest."""
        if len(self.history) > 1 and self.history[-2].iteration == progress.iteration:
            self.history.pop()
        self.history.append(progress)
        return progress
