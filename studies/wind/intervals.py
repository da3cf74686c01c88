"""Paired changes in cost, with intervals for both the training windows and the test days."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

import flexcvx as fx
from studies.wind.design import BLOCK_DAYS, TAIL

Floats = NDArray[np.float64]
Metric = Callable[[Floats], Floats]  # from (windows, days) to one number for each window


def _cvar(costs: Floats) -> Floats:
    return np.sort(costs, axis=1) @ fx.CVaR(TAIL).probabilities(np.arange(costs.shape[1]))


METRICS: dict[str, Metric] = {"mean": lambda costs: costs.mean(axis=1), "cvar": _cvar}


class Change(NamedTuple):
    percent: float
    standard_error: float
    freedom: float

    def limits(self, confidence: float) -> tuple[float, float]:
        reach = float(stdtrit(self.freedom, (1 + confidence) / 2)) * self.standard_error
        return self.percent - reach, self.percent + reach


def change(costs: Floats, reference: Floats, metric: Metric) -> Change:
    """From `reference` to `costs`, both (windows, days in time order), averaged over windows.

    Noise that belongs to neither a window nor a day is in both variances, which errs on the
    wide side.
    """

    def percent(pair: Floats) -> float:
        own, other = (metric(one).mean() for one in pair)
        return float(100 * (own - other) / other) if other > 0 else np.nan

    both = np.array([costs, reference])
    windows, days = costs.shape
    blocks = np.array_split(np.arange(days), days // BLOCK_DAYS)
    replicates = [[percent(np.delete(both, block, axis=2)) for block in blocks]]
    if windows > 1:
        replicates.append([percent(np.delete(both, window, axis=1)) for window in range(windows)])
    freedoms = np.array([len(values) - 1 for values in replicates])
    variances = freedoms * np.array([np.var(values) for values in replicates])
    total = variances.sum()
    freedom = 1 / ((variances / total) ** 2 / freedoms).sum() if total > 0 else freedoms[0]
    return Change(percent(both), float(np.sqrt(total)), float(freedom))
