"""A coefficient of performance that follows the outdoor temperature."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
import pandas as pd

from flexcvx import checks
from flexcvx.checks import Floats
from flexcvx.errors import InputError

Curve: TypeAlias = Mapping[float, float] | Sequence[Sequence[float]] | pd.Series


def points(field: str, curve: Curve) -> Floats:
    """A row of (temperature, coefficient) for each point, from the coldest up."""
    pairs = list(curve.items()) if isinstance(curve, Mapping | pd.Series) else curve
    table = checks.floats(field, pairs)
    if table.ndim != 2 or table.shape[1] != 2 or not table.size:
        raise InputError(
            f"{field}: expected pairs of an ambient temperature and the coefficient of "
            "performance there, such as [[-7, 2.5], [7, 4.1]]; put any other factor in the gain"
        )
    table = table[np.argsort(table[:, 0])]
    for temperature in table[1:, 0][np.diff(table[:, 0]) == 0]:
        raise InputError(f"{field}: the temperature {temperature:g} appears twice; keep one")
    if table[:, 1].min() < 0:
        raise InputError(
            f"{field}: has the coefficient {table[:, 1].min():g}, which is below 0; in each pair, "
            "give the temperature first"
        )
    return table


def performance(table: Floats, ambient: Any) -> Any:
    """Linear between the points, and level beyond them. `ambient` may be random."""
    if not isinstance(ambient, cp.Expression):
        return np.interp(ambient, *table.T)
    total = table[0, 1]
    for (cold, low), (warm, high) in pairwise(table):
        share = cp.minimum(cp.pos((ambient - cold) / (warm - cold)), 1)
        total = total + (high - low) * share
    return total
