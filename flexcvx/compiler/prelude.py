"""The extra first stage in which decisions are taken before any outcome is seen.

A *stage* is one of the user's. A *place* is a position among the compiled stages, which start
with the prelude if there is one. Only this file turns one into the other.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

Item = TypeVar("Item")


class Prelude(NamedTuple):
    exists: bool

    def place(self, stage: int) -> int:
        return stage + self.exists

    def stage(self, place: int) -> int:
        """The user's stage, or -1 for the prelude."""
        return place - self.exists

    def added(self, by_stage: Sequence[Item], own: Item) -> list[Item]:
        """An item for each place, with `own` for the prelude."""
        return [own] * self.exists + list(by_stage)

    def dropped(self, by_place: Sequence[Item]) -> list[Item]:
        """An item for each stage."""
        return list(by_place[self.exists :])

    def describe(self, place: int) -> str:
        return "before the first stage" if place < self.exists else f"in stage {self.stage(place)}"
