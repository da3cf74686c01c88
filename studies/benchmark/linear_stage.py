"""A linear stage on hot-started HiGHS, for baselines that write out their own columns."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import highspy
import numpy as np

from studies.benchmark.textbook import Move


class Column(NamedTuple):
    cost: float
    lower: float
    upper: float
    rows: Mapping[Hashable, float]


class LinearStage:
    """Each row equals its entry in `sides`. The first columns are the states at the stage's end.

    State i enters row i, times `carried[i]`, and outcome w adds `inflows[w]` to those rows.
    """

    def __init__(
        self,
        columns: Sequence[Column],
        sides: Mapping[Hashable, float],
        carried: np.ndarray,
        inflows: np.ndarray,
        floor: float = 0.0,
    ) -> None:
        self._highs = highs = highspy.Highs()
        for option, value in {"output_flag": False, "presolve": "off", "parallel": "off"}.items():
            highs.setOptionValue(option, value)
        place = {name: row for row, name in enumerate(sides)}
        for side in sides.values():
            highs.addRow(side, side, 0, [], [])
        for cost, lower, upper, rows in (*columns, Column(1, floor, np.inf, {})):
            highs.addCol(cost, lower, upper, len(rows), [place[r] for r in rows], [*rows.values()])
        self._rows, self._future = np.arange(len(carried), dtype=np.int32), len(columns)
        self._carried, self._sides = carried, inflows + [*sides.values()][: len(carried)]

    def enter(self, state: np.ndarray) -> None:
        self._held = self._carried * state

    def _solve(self, outcome: float) -> highspy.HighsSolution:
        highs, sides = self._highs, self._held + self._sides[int(outcome)]
        highs.changeRowsBounds(len(sides), self._rows, sides, sides)
        for _ in range(2):
            highs.run()
            if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                return highs.getSolution()
            status = highs.getModelStatus()
            highs.clearSolver()
        raise RuntimeError(f"HiGHS ended with {status}")

    def decide(self, outcome: float) -> Move:
        found = self._solve(outcome).col_value
        return Move(np.array(found[: len(self._rows)]), found[self._future])

    def value(self, outcome: float) -> list[float]:
        slopes = self._carried * self._solve(outcome).row_dual[: len(self._rows)]
        return [self._highs.getObjectiveValue(), *slopes]

    def add_cut(self, intercept: float, slope: np.ndarray) -> None:
        columns = [*self._rows, self._future]
        self._highs.addRow(intercept, np.inf, len(columns), columns, [*-slope, 1.0])
