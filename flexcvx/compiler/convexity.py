"""Refusing a declaration that is not convex, by the unit's name and the expression."""

import cvxpy as cp
from cvxpy.transforms.indicator import indicator

from flexcvx.compiler.expressions import nodes
from flexcvx.declaration import Declaration
from flexcvx.errors import InputError, NotConvexError


def check_convex(field: str, declaration: Declaration) -> None:
    terms = [("cost", term, term.is_convex()) for _, term in declaration.costs]
    terms += [("constraint", term, term.is_dcp()) for _, term in declaration.constraints]
    terms += [("injection", term, term.is_affine()) for _, term in declaration.injections]
    terms += [("report", term, term.is_affine()) for term, _ in declaration.reports.values()]
    for kind, term, fine in terms:
        for variable in term.variables():
            flags = variable.attributes
            if flags["boolean"] or flags["integer"] or isinstance(term, cp.FiniteSet):
                raise NotConvexError(
                    f"{field}: the variable {variable.name()} is integer, which makes the model "
                    "not convex; let it take any value between its bounds"
                )
        if kind == "cost" and any(isinstance(node, indicator) for node in (*nodes(term), term)):
            raise InputError(f"{field}: a cost holds an indicator; give its constraints to require")
        if not fine:
            culprit = next((node for node in nodes(term) if not node.is_dcp()), None)
            cause = "" if culprit is None else f", because of {_shown(culprit)}"
            shape = "affine" if kind in ("injection", "report") else "convex"
            raise NotConvexError(
                f"{field}: the {kind} {_shown(term)} is not {shape}{cause}; rewrite it by CVXPY's "
                "DCP rules: no product of two variables, no convex term with a negative weight, "
                "and only affine terms in an equality"
            )


def _shown(term: cp.Expression | cp.Constraint) -> str:
    text = " ".join(str(term).split()).removeprefix("1.0 * ").removeprefix("1.0 @ ")
    return f"`{text:.200}`"
