"""What a solve costs in each engine. It goes by a stage's sizes and not by the clock, so that a
seed gives the same result.

The numbers are fitted to twenty stages of 9 to 2,000 columns, up to 400 equalities, 240 powers or
40 cones, on a 2 GHz core. Near where the engines cross, they are right within a factor of two.
"""

from flexcvx.compiler import Program, Stages

TANGENT_PENALTIES = 200  # beyond this, Clarabel is quicker than rounds of tangents in HiGHS
_COLD = 3.3  # what a cold start costs our simplex method, in hot ones
_NUDGED = 2.5  # what breaking ties costs HiGHS, in plain solves
_SEARCH, _FEWEST_NODES, _MOST_INTEGERS = 1e-2, 4, 200
_CHEAP, _FEW_STATES = 6e-5, 20


def _pieces(program: Program) -> int:
    """The cones of three rows that the stage's cones come to."""
    return sum(cone.size - 1 if cone.size > 3 else 1 for cone in program.cones)


def simplex_seconds(program: Program) -> float:
    """For a solve in our simplex method, from the basis of a similar instance."""
    powers, pieces, columns = len(program.penalties.value), _pieces(program), program.columns
    basis = program.equalities + program.inequalities / 4 + powers + 1.5 * pieces
    pivots = 1 + 0.3 * program.equalities + 2 * powers + 4 * pieces
    scanning = 4 * (columns + len(program.rows.row)) + 70 * powers + 130 * pieces
    flipping = 0.06 * columns**2 / (1 + basis)
    return 1e-9 * pivots * (500 + scanning + flipping + 0.6 * basis**2)


def single_seconds(program: Program, *, break_ties: bool = False) -> float:
    """For a solve in HiGHS or Clarabel."""
    powers, size = len(program.penalties.value), program.columns + len(program.rows.row)
    if program.cones or powers > TANGENT_PENALTIES:
        return 1e-6 * (600 + 4.5 * size + 15 * _pieces(program) + 80 * powers)
    return 1e-6 * (350 + 0.8 * size + 80 * powers) * (_NUDGED if break_ties else 1)


def is_compiled(program: Program, *, break_ties: bool = False) -> bool:
    """Whether our simplex method is the quickest engine for a stage."""
    ours = simplex_seconds(program) * (_COLD if break_ties else 1)
    return ours < single_seconds(program, break_ties=break_ties)


def is_batched(program: Program) -> bool:
    """Whether a stage is so small that solves by the thousand cost little."""
    seconds = simplex_seconds(program) * (_COLD if program.cones else 1)
    return seconds < _CHEAP and len(program.outgoing) <= _FEW_STATES and not program.is_mixed


def affordable_nodes(program: Program) -> int:
    """How many nodes our own branching can solve in about the time of one search in HiGHS."""
    nodes = int(_SEARCH / (_COLD * simplex_seconds(program) + 1e-6 * len(program.integers)))
    return nodes if nodes >= _FEWEST_NODES and len(program.integers) <= _MOST_INTEGERS else 0


def all_batched(problem: Stages) -> bool:
    return all(map(is_batched, problem.prelude.dropped(problem.programs)))
