"""The value of a unit's own CVXPY expressions and constraints, for many decisions at once.

Every array has a row for each decision, or one row if they all agree, and a column for each entry.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.elementwise.power import Power
from cvxpy.expressions.leaf import Leaf

from flexcvx.checks import Floats

Leaves = Callable[[Leaf], Floats]
Evaluator = Callable[[Leaves], Floats]

_SELECTIONS = {
    *("index", "special_index", "Hstack", "Vstack", "Concatenate"),
    *("reshape", "transpose", "Promote", "broadcast_to"),
}
_REDUCTIONS: dict[str, Callable[..., Floats]] = {
    "Sum": lambda x: x.sum(axis=1),
    "max": lambda x: x.max(axis=1),
    "min": lambda x: x.min(axis=1),
    "norm1": lambda x: np.abs(x).sum(axis=1),
    "norm_inf": lambda x: np.abs(x).max(axis=1),
    "quad_over_lin": lambda x, y: (x * x).sum(axis=1) / y[:, 0],
}


def needs_nonnegative(node: cp.Expression) -> bool:
    """Whether a function is defined only from 0 up."""
    if isinstance(node, Power):
        return bool(node.p.value < 0 or (node.p.value != 1 and node.p.value % 2))
    return type(node) in (cp.log, cp.entr, cp.kl_div, cp.rel_entr, cp.xexp)


@lru_cache(maxsize=4096)
def evaluator(node: cp.Expression) -> Evaluator:
    """A function from the values of the variables and inputs to those of `node`."""
    if isinstance(node, Leaf) and not isinstance(node, cp.Constant):
        return lambda leaves: leaves(node)
    if not node.variables() and not node.parameters():
        value = np.reshape(_dense(node.value), (1, -1))
        return lambda leaves: value
    if type(node) is MulExpression and node.args[1].ndim == 1 and _is_sparse(node.args[0]):
        matrix, vector = node.args[0].value, evaluator(node.args[1])
        return lambda leaves: (matrix @ vector(leaves).T).T
    parts, apply = [evaluator(arg) for arg in node.args], _operation(node)
    return lambda leaves: apply(*(part(leaves) for part in parts))


def _is_sparse(node: cp.Expression) -> bool:
    return isinstance(node, cp.Constant) and sp.issparse(node.value)


def _dense(value: Any) -> Floats:
    return np.asarray(value.toarray() if sp.issparse(value) else value, float)


def _operation(node: cp.Expression) -> Callable[..., Floats]:
    shapes, kind = [arg.shape for arg in node.args], type(node).__name__
    if kind in _REDUCTIONS and node.size == 1:
        return lambda *args: _REDUCTIONS[kind](*args)[:, None]
    if kind in _SELECTIONS:
        starts = np.cumsum([0, *(arg.size for arg in node.args)])
        places = [
            np.arange(*starts[i : i + 2], dtype=float).reshape(s) for i, s in enumerate(shapes)
        ]
        picked = _dense(node.numeric(places)).ravel().astype(np.intp)
        return lambda *args: np.hstack(_same_height(args))[:, picked]
    plain = AddExpression | NegExpression | DivExpression | cp.multiply | Elementwise
    if isinstance(node, plain) and all(a.size in (1, node.size) for a in node.args):
        if needs_nonnegative(node):  # rounding may cross 0; the domain is checked as a constraint
            return lambda *args: node.numeric([np.maximum(arg, 0) for arg in args])
        return lambda *args: node.numeric(list(args))
    if type(node) is MulExpression and all(len(shape) in (1, 2) for shape in shapes):
        inner = shapes[1][0]
        return lambda left, right: (
            left.reshape(len(left), -1, inner) @ right.reshape(len(right), inner, -1)
        ).reshape(-1, node.size)

    def one_by_one(*args: Floats) -> Floats:
        found = [
            node.numeric([row.reshape(shape) for row, shape in zip(rows, shapes, strict=True)])
            for rows in zip(*_same_height(args), strict=True)
        ]
        return np.array([_dense(value).ravel() for value in found])

    return one_by_one


def _same_height(tables: tuple[Floats, ...]) -> list[Floats]:
    height = max(map(len, tables))
    return [np.broadcast_to(table, (height, table.shape[1])) for table in tables]


def sides(constraint: cp.Constraint, leaves: Leaves) -> tuple[Floats, Floats] | None:
    """Two sides, the first of which may not exceed the second; None for an unknown kind."""
    kind, args = type(constraint).__name__, constraint.args
    values = [evaluator(arg)(leaves) for arg in args]
    if kind in ("Inequality", "Equality"):
        left, right = (
            value
            if arg.size in (1, constraint.size)
            else _spread(value, arg.shape, constraint.shape)
            for value, arg in zip(values, args, strict=True)
        )
        return left, right
    if kind in ("Zero", "NonPos", "NonNeg"):
        return values[0] * (-1 if kind == "NonNeg" else 1), np.zeros((1, 1))
    if kind == "SOC":
        vectors = values[1].reshape(-1, *args[1].shape or (1,))
        axis = 1 + constraint.axis if vectors.ndim > 2 else 1
        return np.linalg.norm(vectors, axis=axis).reshape(len(vectors), -1), values[0]
    if kind == "ExpCone":
        x, y, z = values
        y = np.maximum(y, 1e-300)
        return y * np.exp(x / y), z
    if kind == "PowCone3D":
        (x, y, z), alpha = values, np.ravel(constraint.alpha.value)
        return np.abs(z), np.maximum(x, 0) ** alpha * np.maximum(y, 0) ** (1 - alpha)
    return None


def is_equality(constraint: cp.Constraint) -> bool:
    return type(constraint).__name__ in ("Equality", "Zero")


def _spread(value: Floats, shape: tuple[int, ...], to: tuple[int, ...]) -> Floats:
    value = value.reshape(len(value), *[1] * (len(to) - len(shape)), *shape)
    return np.broadcast_to(value, (len(value), *to)).reshape(len(value), -1)
