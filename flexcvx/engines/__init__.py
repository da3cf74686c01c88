"""Live solvers for one compiled stage, behind one small interface."""

from flexcvx.engines.future import Future
from flexcvx.engines.interface import Point, Solutions, Status
from flexcvx.engines.stage_solver import (
    FINE,
    ROUNDING,
    StageSolver,
    all_batched,
    is_batched,
    solve_once,
)

__all__ = [
    "FINE",
    "ROUNDING",
    "Future",
    "Point",
    "Solutions",
    "StageSolver",
    "Status",
    "all_batched",
    "is_batched",
    "solve_once",
]
