"""Evaluating CVXPY expressions, and rewriting them so that one compilation serves all outcomes."""

from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from flexcvx.checks import Floats
from flexcvx.compiler.internals import AffAtom, DivExpression, Leaf, MulExpression, Power
from flexcvx.declaration import Input
from flexcvx.terms import rebuilt

NONLINEAR = 2
PRODUCTS = (MulExpression, cp.kron, cp.conv, cp.convolve)


def _is_sparse(node: cp.Expression) -> bool:
    return isinstance(node, cp.Constant) and sp.issparse(node.value)


def _sign(node: cp.Expression) -> dict[str, bool]:
    """The attribute that gives a leaf the sign of `node`."""
    return {"nonneg": True} if node.is_nonneg() else {"nonpos": bool(node.is_nonpos())}


def is_linear(node: cp.Expression) -> bool:
    return isinstance(node, AffAtom) and not isinstance(node, cp.cumprod)


def evaluate(node: cp.Expression, leaf_value: Callable[[Leaf], Any]) -> Floats:
    """The value of an expression, given that of each variable and parameter."""
    if isinstance(node, Leaf):
        value = node.value if isinstance(node, cp.Constant) else leaf_value(node)
    elif type(node) is MulExpression and _is_sparse(node.args[0]):
        value = node.args[0].value @ evaluate(node.args[1], leaf_value)
    else:
        value = node.numeric([evaluate(arg, leaf_value) for arg in node.args])
    value = np.asarray(value.toarray() if sp.issparse(value) else value, dtype=float)
    return value.reshape(node.shape) if value.size == node.size else np.full(node.shape, value)


def data_value(node: cp.Expression, stage: int, outcome: Floats) -> Floats:
    """An expression without variables under one outcome, flattened in CVXPY's order."""

    def leaf_value(leaf: Leaf) -> Any:
        return leaf.at(stage, outcome) if isinstance(leaf, Input) else leaf.value

    with np.errstate(all="ignore"):
        return evaluate(node, leaf_value).ravel(order="F")


def quantities(node: cp.Expression) -> list[int]:
    """The random quantities that an expression depends on."""
    inputs = (leaf for leaf in node.parameters() if isinstance(leaf, Input))
    return sorted({quantity for leaf in inputs for quantity in leaf.quantities})


def degree(node: cp.Expression) -> int:
    """0 if an expression without variables is certain, 1 if affine in the outcome, else 2."""
    if isinstance(node, Leaf):
        return int(isinstance(node, Input) and node.quantity is not None)
    degrees = [degree(arg) for arg in node.args]
    if not any(degrees):
        return 0
    if isinstance(node, DivExpression):
        return NONLINEAR if degrees[1] else degrees[0]
    if not is_linear(node):
        return NONLINEAR
    return min(NONLINEAR, sum(degrees) if isinstance(node, PRODUCTS) else max(degrees))


def nodes(root: cp.Expression | cp.Constraint) -> Iterator[cp.Expression]:
    """Every subexpression, innermost first."""
    for arg in root.args:
        if isinstance(arg, cp.Expression):
            yield from nodes(arg)
            yield arg


class Rewriter:
    """Makes expressions affine in their parameters, and takes powers out of costs."""

    def __init__(self) -> None:
        self.data: list[tuple[cp.Parameter, cp.Expression]] = []
        self.constraints: list[cp.Constraint] = []
        self.names: dict[int, str] = {}  # of the added constraints that a user should know of
        self.penalties: list[tuple[cp.Variable, cp.Variable, float]] = []

    def constraint(self, constraint: cp.Constraint) -> cp.Constraint:
        return constraint.copy([self.lift(arg) for arg in constraint.args])

    def lift(self, node: cp.Expression) -> cp.Expression:
        """`node` with each part that has no variable as one parameter, never two in a product."""
        if _is_sparse(node):
            return node
        if not node.variables():
            if not node.parameters() and np.isfinite(data_value(node, 0, np.zeros(0))).all():
                return node
            self.data.append((cp.Parameter(node.shape, **_sign(node)), node))
            return self.data[-1][0]
        if isinstance(node, Leaf):
            return node
        if isinstance(node, DivExpression) and node.args[1].parameters():
            return self.lift(cp.multiply(node.args[0], 1 / node.args[1]))
        args = [self.lift(arg) for arg in node.args]
        if isinstance(node, MulExpression) and all(arg.parameters() for arg in args):
            args = [self._stand_in(arg) if arg.variables() else arg for arg in args]
        elif isinstance(node, cp.kron | cp.conv | cp.convolve | cp.quad_over_lin):
            # CVXPY lets no parameter into these.
            args = [self._stand_in(a) if a.variables() and a.parameters() else a for a in args]
        return rebuilt(node, args)

    def _stand_in(self, node: cp.Expression) -> cp.Variable:
        variable = cp.Variable(node.shape, **_sign(node))
        if node.is_affine():
            self.constraints.append(variable == node)
        else:
            self.constraints.append(variable >= node if node.is_convex() else variable <= node)
        return variable

    def cost(self, node: cp.Expression) -> cp.Expression:
        """`node` with each convex power that it merely adds up replaced by a penalty."""
        if node.is_affine():
            return node
        if isinstance(node, cp.quad_over_lin) and not node.ndim and node.args[1].is_constant():
            return cp.sum(self._penalty(node.args[0], 2.0)) / node.args[1]
        if isinstance(node, Power) and not node.p.parameters() and node.p.value > 1:
            return self._penalty(node.args[0], float(node.p.value))
        if is_linear(node):
            return rebuilt(node, [self.cost(arg) for arg in node.args])
        return node

    def _penalty(self, base: cp.Expression, exponent: float) -> cp.Variable:
        argument, value = cp.Variable(base.shape), cp.Variable(base.shape)
        self.penalties.append((argument, value, exponent))
        if base.is_affine():
            added = [argument == base]
            if exponent % 2:  # as in CVXPY, other powers are defined from 0 up
                self.constraints.append(argument >= 0)
                self.names[self.constraints[-1].id] = (
                    f"`{base!s:.80}` >= 0, to be raised to {exponent:g}"
                )
        else:
            size = base if base.is_convex() else -base
            pieces = size.args if isinstance(size, cp.maximum) else [size]
            added = [argument >= piece for piece in (*pieces, 0)]
        self.constraints.extend(map(self.constraint, added))
        return value


def shown(term: cp.Expression | cp.Constraint) -> str:
    """A term as messages quote it."""
    text = " ".join(str(term).split()).removeprefix("1.0 * ").removeprefix("1.0 @ ")
    return f"`{text:.200}`"
