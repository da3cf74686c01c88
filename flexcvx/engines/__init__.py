"""Live solvers for one compiled stage, behind one small interface."""

from flexcvx.engines.interface import Future, Point, Solutions, Status
from flexcvx.engines.stage_solver import StageSolver, is_batched, solve_once

__all__ = ["Future", "Point", "Solutions", "StageSolver", "Status", "is_batched", "solve_once"]
