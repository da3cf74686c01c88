"""Telling a stage that lacks cuts from a model whose cost really has no lower limit."""

from collections.abc import Callable

import numpy as np

from flexcvx.checks import Floats
from flexcvx.compiler import Program, Stages
from flexcvx.compiler.transform import clipped
from flexcvx.engines import Future, Status, solve_once
from flexcvx.errors import SolveError, UnboundedError
from flexcvx.sddp.cuts import Pool

_FARTHEST = 1e8  # times a variable's typical size


def make_bounded(
    problem: Stages,
    stage: int,
    pool: Pool,
    state: Floats,
    features: Floats,
    outcome: str,
    cut_at: Callable[[Floats], int],
) -> None:
    """Add cuts at ever more distant states until the stage is bounded, or raise."""
    program, reach = problem.programs[stage], 16.0
    onward = program.outgoing[program.outgoing >= program.incoming]
    while solve_once(program, state, features, pool).status == Status.UNBOUNDED:
        future: Future = pool
        if pool.forbids.all():
            future = Future.joined(pool, Future.at_least(0, len(program.outgoing)))
        point = solve_once(clipped(program, onward, reach), state, features, future)
        if point.status == Status.UNBOUNDED or reach > _FARTHEST:
            raise UnboundedError(
                f"the model is unbounded: {problem.prelude.describe(stage)}, under {outcome}, "
                f"the cost falls without limit as {_runaways(program, state, features, future)}. "
                "Give one of them a limit, or check the signs of their costs"
            )
        last = stage == len(problem.programs) - 1
        if last or point.status != Status.OPTIMAL or not cut_at(point.columns[program.outgoing]):
            reach *= 16


def _runaways(program: Program, state: Floats, features: Floats, future: Future) -> str:
    """The variables that run off. A solver's word is not enough: more room must lower the cost."""
    own, size = np.arange(program.incoming, program.columns), 1 + np.abs(state).max(initial=0)
    points = [
        (reach, point)
        for reach in size * np.array([1e2, 1e4, 1e6])
        if (point := solve_once(clipped(program, own, reach), state, features, future)).status
        == Status.OPTIMAL
    ]
    far = own[:0]
    if len(points) > 1:
        (_, nearer), (reach, point) = points[-2:]
        if point.value < nearer.value - 1e-4 * (1 + abs(nearer.value)):
            far = own[np.isinf(program.lower.base[own]) | np.isinf(program.upper.base[own])]
            far = far[np.abs(point.columns[far]) > reach / 1e3]
    if not far.size:
        raise SolveError("a solver took a bounded stage for unbounded; lower its largest limits")
    tags = dict.fromkeys(program.column_names.describe(column) for column in far.tolist())
    named = [f"{tag.owner}: {tag.text}" for tag in tags if tag.text]
    named = named or [f"{tag.owner}: a variable without a name" for tag in tags]
    return f"these grow: {'; '.join(named[:10])}"
