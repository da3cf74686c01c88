"""Rewriting CVXPY's rarer forms as real expressions of plain variables.

What is left can be compiled for all outcomes at once, and evaluated without a solver.
"""

import dataclasses
from typing import Any

import cvxpy as cp
import numpy as np

from flexcvx.compiler.expressions import PRODUCTS, is_linear, shown
from flexcvx.compiler.internals import (
    CANON_METHODS,
    DivExpression,
    PartialProblem,
    SuppFuncAtom,
    indicator,
    nonneg_wrap,
    nonpos_wrap,
)
from flexcvx.declaration import Declaration, Input
from flexcvx.errors import InputError
from flexcvx.terms import frozen, rebuilt

Pair = tuple[cp.Expression, cp.Expression | None]  # the real part, and any imaginary one

_OF_MAGNITUDES = (cp.Pnorm, cp.norm1, cp.norm_inf, cp.quad_over_lin)


def make_plain(field: str, declaration: Declaration) -> None:
    """Rewrite a convex declaration in place."""
    plain = _Plain(field)
    for name, constraint in declaration.constraints:
        plain.require(name, constraint)
    declaration.costs = [(name, plain.real(term)) for name, term in declaration.costs]
    declaration.injections = [(bus, plain.real(term)) for bus, term in declaration.injections]
    for name, (term, labels) in declaration.reports.items():
        declaration.reports[name] = plain.real(term), labels
    for name, declared in declaration.variables.items():
        bounds = declared.lower, declared.upper
        lower, upper = (plain.real(b) if isinstance(b, cp.Expression) else b for b in bounds)
        declaration.variables[name] = dataclasses.replace(declared, lower=lower, upper=upper)
    declaration.constraints = plain.constraints


class _Plain:
    def __init__(self, field: str) -> None:
        self._field = field
        self._known: dict[int, tuple[cp.Expression, Pair]] = {}
        self.constraints: list[tuple[str | None, cp.Constraint]] = []

    def require(self, name: str | None, constraint: cp.Constraint) -> None:
        if isinstance(constraint, cp.constraints.Equality | cp.Zero):
            pairs = [self._parts(arg) for arg in constraint.args]
            if any(imaginary is not None for _, imaginary in pairs):
                sides = [real for real, _ in pairs], list(map(_imaginary, pairs))
                self.constraints += [(name, type(constraint)(*args)) for args in sides]
                return
        args = [self.real(arg) for arg in constraint.args]
        self.constraints.append((name, rebuilt(constraint, args)))

    def real(self, node: cp.Expression) -> cp.Expression:
        real, imaginary = self._parts(node)
        if imaginary is not None:
            raise InputError(
                f"{self._field}: {shown(node)} is complex where a real value is needed; take its "
                "cp.real, cp.imag or cp.abs"
            )
        return real

    def _parts(self, node: cp.Expression) -> Pair:
        if id(node) not in self._known:
            self._known[id(node)] = node, self._rewritten(node)  # kept, so that its id is its own
        return self._known[id(node)][1]

    def _rewritten(self, node: Any) -> Pair:
        if isinstance(node, cp.Variable):
            return self._variable(node)
        if isinstance(node, cp.Parameter):
            return (
                (node, None) if isinstance(node, Input) else self._parts(frozen(self._field, node))
            )
        if isinstance(node, cp.Constant):
            if not np.iscomplexobj(node.value):
                return node, None
            imaginary = cp.Constant(node.value.imag)
            return cp.Constant(node.value.real), None if imaginary.is_zero() else imaginary
        if isinstance(node, PartialProblem | indicator | SuppFuncAtom | cp.perspective):
            # Each is an optimisation. Where the unit is convex, the solver does it with the rest.
            value, constraints = _inner_problem(node)
            for constraint in constraints:
                self.require(None, constraint)
            return self._parts(value)
        pairs = [self._parts(arg) for arg in node.args]
        if isinstance(node, cp.real | cp.imag | cp.conj):
            real, imaginary = pairs[0]
            if isinstance(node, cp.conj):
                return real, None if imaginary is None else -imaginary
            return real if isinstance(node, cp.real) else _imaginary(pairs[0]), None
        if all(imaginary is None for _, imaginary in pairs):
            return rebuilt(node, [real for real, _ in pairs]), None
        return self._complex(node, pairs)

    def _complex(self, node: cp.Expression, pairs: list[Pair]) -> Pair:
        reals, imaginaries = [real for real, _ in pairs], list(map(_imaginary, pairs))
        if not node.variables() and not node.parameters():
            return self._parts(cp.Constant(node.value))
        if isinstance(node, (*PRODUCTS, DivExpression)):
            (a, c), (b, d) = reals, imaginaries
            if isinstance(node, DivExpression):
                size = cp.square(c) + cp.square(d)
                c, d = c / size, -d / size
            times = cp.multiply if isinstance(node, DivExpression) else type(node)
            return times(a, c) - times(b, d), times(a, d) + times(b, c)
        if is_linear(node):
            return node.copy(reals), node.copy(imaginaries)
        if isinstance(node, (cp.abs, *_OF_MAGNITUDES)):
            both = cp.vstack([cp.vec(part[0], order="F") for part in (reals, imaginaries)])
            size = cp.reshape(cp.norm(both, 2, axis=0), reals[0].shape, order="F")
            return size if isinstance(node, cp.abs) else rebuilt(node, [size, *reals[1:]]), None
        raise InputError(
            f"{self._field}: {shown(node)} takes complex values, which only sums, products, abs "
            "and norms may; write it in the real and the imaginary part"
        )

    def _variable(self, node: cp.Variable) -> Pair:
        """A plain variable, and constraints for the attributes that CVXPY would hide."""
        flags = node.attributes
        if flags["PSD"] or flags["NSD"] or not any(flags.values()):
            return node, None
        own = cp.Variable(node.shape, node.name(), var_id=node.id)
        parts = [own]
        if flags["complex"] or flags["hermitian"]:
            parts.append(cp.Variable(node.shape, f"imag({node.name()})"))
        pair: Any = (
            (cp.Constant(np.zeros(node.shape)), own) if flags["imag"] else (*parts, None)[:2]
        )
        self._known[id(node)] = node, pair
        limits = list(node.domain)
        if flags["symmetric"] or flags["hermitian"]:
            mirrored = [cp.swapaxes(part, -1, -2) for part in parts]
            limits += [part == s * m for part, s, m in zip(parts, (1, -1), mirrored, strict=False)]
        if flags["diag"] or flags["sparsity"]:
            absent = np.ones(node.shape, bool)
            absent[np.diag_indices(node.shape[0]) if flags["diag"] else node.sparse_idx] = False
            limits += [part[absent] == 0 for part in parts if absent.any()]
        for limit in limits:
            self.require(f"attributes of {node.name()}", limit)
        if node.is_nonneg() or node.is_nonpos():  # convexity may rest on the sign
            return (nonneg_wrap if node.is_nonneg() else nonpos_wrap)(own), None
        return pair


def _imaginary(pair: Pair) -> cp.Expression:
    return cp.Constant(np.zeros(pair[0].shape)) if pair[1] is None else pair[1]


def _inner_problem(node: Any) -> tuple[cp.Expression, list[cp.Constraint]]:
    if isinstance(node, indicator):
        return cp.Constant(0.0), node.args
    if isinstance(node, PartialProblem):
        value, constraints = node.args[0].objective.expr, node.args[0].constraints
    else:
        value, constraints = CANON_METHODS[type(node)](node, node.args)
    return cp.reshape(value, node.shape, order="F"), constraints
