"""From units in CVXPY to sparse conic data that is affine in state and outcome."""

from flexcvx.compiler.assemble import compile_problem
from flexcvx.compiler.declare import Part, declare
from flexcvx.compiler.problem import Problem, Readout, Slot, Stages
from flexcvx.compiler.program import Affine, Cone, Names, Penalties, Program, Rows, Tag

__all__ = [
    "Affine",
    "Cone",
    "Names",
    "Part",
    "Penalties",
    "Problem",
    "Program",
    "Readout",
    "Rows",
    "Slot",
    "Stages",
    "Tag",
    "compile_problem",
    "declare",
]
