"""Live solvers for one compiled stage, behind one small interface."""

from flexcvx.engines.costs import all_batched, is_batched, is_compiled
from flexcvx.engines.future import Future, Hull
from flexcvx.engines.interface import FINE, Point, Solutions, Status
from flexcvx.engines.single import ROUNDING, solve_once
from flexcvx.engines.stage_solver import StageSolver

__all__ = [
    "FINE",
    "ROUNDING",
    "Future",
    "Hull",
    "Point",
    "Solutions",
    "StageSolver",
    "Status",
    "all_batched",
    "is_batched",
    "is_compiled",
    "solve_once",
]
