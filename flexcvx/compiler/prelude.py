"""The extra first stage in which decisions are taken before any outcome is seen.

A *stage* is one of the user's. A *place* is a position among the compiled stages, which start
with the prelude if there is one. In a horizon that repeats, so does the prelude. Only this
file turns one into the other.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

Item = TypeVar("Item")


class Prelude(NamedTuple):
    exists: bool
    period: int = 10**9  # the stages of a cycle; by default, more than any horizon has

    def place(self, stage: int) -> int:
        return stage + self.exists * (1 + max(stage, 0) // self.period)

    def stage(self, place: int) -> int:
        """The user's stage, or -1 for the prelude."""
        cycle, within = divmod(place, self.period + self.exists)
        return -1 if within < self.exists else cycle * self.period + within - self.exists

    def added(self, by_stage: Sequence[Item], own: Item) -> list[Item]:
        """An item for each place, with `own` for the prelude."""
        by_place: list[Item] = []
        for first in range(0, max(len(by_stage), 1), self.period):
            by_place += [own] * self.exists + list(by_stage[first : first + self.period])
        return by_place

    def dropped(self, by_place: Sequence[Item]) -> list[Item]:
        """An item for each stage."""
        return [item for place, item in enumerate(by_place) if self.stage(place) >= 0]

    def describe(self, place: int) -> str:
        return (
            f"in stage {stage}" if (stage := self.stage(place)) >= 0 else "before the first stage"
        )
