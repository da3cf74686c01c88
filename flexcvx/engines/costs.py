"""What a solve costs in each engine, from a stage's sizes alone, so that a seed repeats."""

from flexcvx.compiler import Program, Stages

_CHEAP = 2e-5  # seconds


def simplex_seconds(program: Program) -> float:
    curves = len(program.penalties.value) + 4 * sum(max(1, c.size - 2) for c in program.cones)
    basis = program.equalities + program.inequalities / 4 + len(program.outgoing) / 2 + curves + 1
    pivots = 1 + basis / 4 + curves
    return 1e-9 * pivots * (200 + 5 * (program.columns + len(program.rows.row)) + basis**2)


def is_compiled(program: Program) -> bool:
    """Whether our own simplex method is the quickest engine for a stage."""
    return simplex_seconds(program) < 5e-3


def is_batched(program: Program) -> bool:
    """Whether a stage is so cheap to solve that it pays to solve many instances at once."""
    return simplex_seconds(program) < _CHEAP


def all_batched(problem: Stages) -> bool:
    return all(map(is_batched, problem.prelude.dropped(problem.programs)))
