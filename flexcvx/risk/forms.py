"""Pieces that the conic forms share. Rows are nodes and columns are outcomes."""

import cvxpy as cp
import numpy as np

from flexcvx.checks import Floats

Conic = tuple[cp.Expression, list[cp.Constraint]]


def repeated(values: cp.Expression, columns: int) -> cp.Expression:
    """One value per row, in every column. Broadcasting would force a slower CVXPY backend."""
    return cp.reshape(values, (values.size, 1), order="F") @ np.ones((1, columns))


def weighted_sum(weights: Floats, values: cp.Expression) -> cp.Expression:
    """The dot product of each row of `weights` with that row of `values`."""
    return cp.multiply(weights, values) @ np.ones(weights.shape[1])


def worst_form(costs: cp.Expression) -> Conic:
    """The largest cost of each row."""
    top = cp.Variable(costs.shape[0])
    return top, [repeated(top, costs.shape[1]) >= costs]
