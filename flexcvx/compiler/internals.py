"""What the compiler takes from below CVXPY's public interface."""

from typing import Any

import cvxpy as cp

from flexcvx.errors import FlexcvxError


def changed(cause: str) -> FlexcvxError:
    return FlexcvxError(
        f"CVXPY {cp.__version__} does not work inside as flexcvx expects ({cause}); upgrade "
        "flexcvx, or install a CVXPY that it knows: pip install 'cvxpy==1.9.*'"
    )


try:
    from cvxpy.atoms.affine.add_expr import AddExpression
    from cvxpy.atoms.affine.affine_atom import AffAtom
    from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
    from cvxpy.atoms.affine.hstack import Hstack
    from cvxpy.atoms.affine.index import index, special_index
    from cvxpy.atoms.affine.promote import Promote
    from cvxpy.atoms.affine.sum import Sum
    from cvxpy.atoms.affine.transpose import transpose
    from cvxpy.atoms.affine.unary_operators import NegExpression
    from cvxpy.atoms.affine.vstack import Vstack
    from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap
    from cvxpy.atoms.elementwise.elementwise import Elementwise
    from cvxpy.atoms.elementwise.power import Power
    from cvxpy.atoms.suppfunc import SuppFuncAtom
    from cvxpy.expressions.leaf import Leaf
    from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
    from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone
    from cvxpy.settings import DPP_PARAM_THRESHOLD
    from cvxpy.transforms.indicator import indicator
    from cvxpy.transforms.partial_optimize import PartialProblem
except ImportError as error:
    raise changed(str(error)) from error

# Atoms whose `numeric` works entry by entry on any array, and those that only move entries.
POINTWISE = (
    *(AddExpression, NegExpression, cp.multiply, DivExpression, Power),
    *(cp.maximum, cp.minimum, cp.abs, cp.exp, cp.log),
)
REARRANGING = (
    *(index, special_index, cp.reshape, transpose, Hstack, Vstack, Promote, cp.broadcast_to),
    *(nonneg_wrap, nonpos_wrap),
)

__all__ = [
    "CANON_METHODS",
    "POINTWISE",
    "REARRANGING",
    "AffAtom",
    "DivExpression",
    "Elementwise",
    "Leaf",
    "MulExpression",
    "PartialProblem",
    "Power",
    "Sum",
    "SuppFuncAtom",
    "canonical",
    "changed",
    "indicator",
    "nonneg_wrap",
    "nonpos_wrap",
]


def canonical(problem: cp.Problem) -> Any:
    """A problem's parametrised cone program, reached so that CVXPY has no advice to give."""
    if any(atom.__name__.endswith("Approx") for atom in problem.atoms()):
        # Told of no solver, it does not remark that this one has power cones.
        problem = Dcp2Cone().apply(problem)[0]
    backend = "CPP" if problem._supports_cpp() and problem._max_ndim() <= 2 else "SCIPY"
    if sum(parameter.size for parameter in problem.parameters()) >= DPP_PARAM_THRESHOLD:
        backend = "COO"
    options = {"use_quad_obj": False}
    data, _, _ = problem.get_problem_data(cp.CLARABEL, canon_backend=backend, solver_opts=options)
    return data["param_prob"]
