"""SDDP straight on hot-started HiGHS, for a case with one plant and one deferrable load."""

import highspy
import numpy as np

from studies.benchmark.measure import Case, at
from studies.benchmark.one_load import CURTAIL, DOWN, ENERGY, POWER, SHED, SPILL, UP, columns
from studies.benchmark.textbook import Move, Textbook

FUTURE, LAST_POWER, LAST_ENERGY = range(SPILL + 1, SPILL + 4)
_BALANCE = 0


class _HighsStage:
    def __init__(self, case: Case, stage: int) -> None:
        self._demand, load = at(case["balance"]["demand"], stage), case["units"]["load"]
        self._highs = highs = highspy.Highs()
        # "threads" is shared by the whole process; without "parallel", simplex uses one.
        for option, value in {"output_flag": False, "presolve": "off", "parallel": "off"}.items():
            highs.setOptionValue(option, value)
        for cost, lower, upper in (*columns(case, stage), (1, 0, np.inf), (0, 0, 0), (0, 0, 0)):
            highs.addCol(cost, lower, upper, 0, [], [])
        self._add_row(0, {UP: 1, DOWN: -1, SHED: 1, SPILL: -1, POWER: -1}, 0)
        self._add_row(0, {LAST_ENERGY: 1, POWER: 1, CURTAIL: 1, ENERGY: -1}, 0)
        self._add_row(-load["ramp_down"], {POWER: 1, LAST_POWER: -1}, load["ramp_up"])

    def _add_row(self, lower: float, terms: dict[int, float], upper: float) -> None:
        self._highs.addRow(lower, upper, len(terms), list(terms), list(terms.values()))

    def _solve(self, wind: float) -> highspy.HighsSolution:
        highs, shortfall = self._highs, self._demand - wind
        highs.changeRowBounds(_BALANCE, shortfall, shortfall)
        highs.run()
        if (status := highs.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
            raise RuntimeError(f"HiGHS ended with {status}")
        return highs.getSolution()

    def enter(self, state: np.ndarray) -> None:
        for column, value in zip((LAST_POWER, LAST_ENERGY), state.tolist(), strict=True):
            self._highs.changeColBounds(column, value, value)

    def decide(self, wind: float) -> Move:
        found = self._solve(wind).col_value
        return Move(np.array([found[POWER], found[ENERGY]]), found[FUTURE])

    def value(self, wind: float) -> list[float]:
        slopes = self._solve(wind).col_dual[LAST_POWER:]
        return [self._highs.getObjectiveValue(), *slopes]

    def add_cut(self, intercept: float, slope: np.ndarray) -> None:
        self._add_row(intercept, {POWER: -slope[0], ENERGY: -slope[1], FUTURE: 1}, np.inf)


def highs_sddp(case: Case, seed: int = 0) -> Textbook:
    stages = [_HighsStage(case, stage) for stage in range(case["stages"])]
    return Textbook(stages, np.zeros(2), case["uncertainty"]["values"]["wind"], seed)
