"""Transitions that keep a history's persistence.

Rounding observations to a few states adds noise, so counted transitions forget too quickly. These
are moved as little as they must be for the chain to follow the history's autoregression.
"""

import cvxpy as cp
import numpy as np

from flexcvx.checks import Floats
from flexcvx.errors import SolveError

# Prices on what may not be attainable. Where it is, they are high enough to meet it exactly.
_PRICE_OF_MEANS = 1e2
_PRICE_OF_CORRELATION = 1e3
_UNSEEN = 0.01  # how readily a transition that was never seen is used, beside one seen as usual
_NEGLIGIBLE = 1e-7


def persistent(
    counted: Floats,
    before: tuple[Floats, Floats],
    after: tuple[Floats, Floats],
    pairs: tuple[Floats, Floats],
) -> Floats:
    """The matrix near `counted` whose expected next values are linear in the present ones.

    `before` and `after` are the states' values and shares, and the matrix leads from the one
    distribution to the other. `pairs` are observations and those that followed them.
    """
    (_, shares), (_, later_shares) = before, after
    if min(counted.shape) == 1:
        return np.tile(later_shares, (len(counted), 1))
    here, there = _standard(*before), _standard(*after)
    seen, followed = (_standard(own, np.full(len(own), 1 / len(own))) for own in pairs)
    expected = here @ np.linalg.lstsq(seen, followed, rcond=1e-6)[0]
    correlation = (seen * followed).mean(axis=0)

    matrix = cp.Variable(counted.shape, nonneg=True)
    weights = np.sqrt(shares[:, None] / (counted + _UNSEEN * later_shares))
    means = matrix @ there
    cost = (
        cp.sum_squares(cp.multiply(weights, matrix - counted))
        + _PRICE_OF_MEANS * cp.sum(shares @ cp.abs(means - expected))
        + _PRICE_OF_CORRELATION * cp.norm1(shares @ cp.multiply(here, means) - correlation)
    )
    rules = [cp.sum(matrix, axis=1) == 1, shares @ matrix == later_shares]
    cp.Problem(cp.Minimize(cost), rules).solve(solver=cp.CLARABEL)
    if matrix.value is None:
        raise SolveError("states: no autoregressive chain was found; try fewer")
    found = np.where(matrix.value > _NEGLIGIBLE, matrix.value, 0)
    return np.asarray(found / found.sum(axis=1, keepdims=True))


def _standard(values: Floats, shares: Floats) -> Floats:
    centred = values - shares @ values
    spread = np.sqrt(shares @ centred**2)
    return np.asarray(centred / np.where(np.ptp(values, axis=0) > 0, spread, np.inf))
