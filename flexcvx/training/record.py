"""The record of training: the bounds over time."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from flexcvx.results.sense import Sense


class Progress(NamedTuple):
    """Where training stands. `Model.train` gives one to its `progress` function.

    If the model maximises, the bounds are on the profit and their roles are swapped.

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
    def lower_bound_kind(self) -> str:
        """It is "deterministic", unless the model maximises."""
        return "deterministic"

    @property
    def gap(self) -> float | None:
        """The distance between the bounds, relative to the larger in size."""
        if self.upper_bound is None or self.lower_bound is None:
            return None
        size = max(abs(self.lower_bound), abs(self.upper_bound))
        return (self.upper_bound - self.lower_bound) / size if size else 0.0


class _ProfitProgress(Progress):
    lower_bound_kind = "none"  # no field, since callers unpack five


def stated(progress: Progress, sense: Sense) -> Progress:
    """Training's own record as the user sees it."""
    if sense.sign > 0:
        return progress
    lower, upper = sense.between(progress.lower_bound, progress.upper_bound)
    found = _ProfitProgress(*progress[:2], lower, upper, progress.lower_bound_kind)
    found.lower_bound_kind = progress.upper_bound_kind
    return found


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
