"""Refusing a declaration that is not convex, by the unit's name and the expression."""

import cvxpy as cp

from flexcvx.compiler.expressions import nodes, shown
from flexcvx.declaration import Declaration, Input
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
                    f"{field}: the variable {variable.name()} is integer, but the solvers would "
                    "not know; declare it with stage.control(..., integer=True), and with lower=0 "
                    "and upper=1 if it is on or off"
                )
        _check_settings(field, term)
        if not fine:
            culprit = next((node for node in nodes(term) if not node.is_dcp()), None)
            cause = "" if culprit is None else f", because of {shown(culprit)}"
            is_earning = kind == "cost" and bool(declaration.revenues)
            hint = ". A revenue counts as a negative cost, so it must be concave" * is_earning
            shape = "affine" if kind in ("injection", "report") else "convex"
            raise NotConvexError(
                f"{field}: the {kind} {shown(term)} is not {shape}{cause}; rewrite it by CVXPY's "
                "DCP rules: no product of two variables, no convex term with a negative weight, "
                "and only affine terms in an equality" + hint
            )


def _check_settings(field: str, term: cp.Expression | cp.Constraint) -> None:
    """Refuse a profile that is not among a function's arguments, but shapes the function."""
    for node in (*nodes(term), term):
        settings = [node.f] if isinstance(node, cp.perspective) else node.get_data() or ()
        for setting in settings:
            for found in setting.parameters() if isinstance(setting, cp.Expression) else ():
                if isinstance(found, Input):
                    raise InputError(
                        f"{field}: a random value ({found.name()}) shapes a function, as an "
                        "exponent or a threshold does; use it only in sums and as a factor"
                    )
