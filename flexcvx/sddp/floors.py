"""A first lower bound on every cost-to-go function, derived from the model."""

import dataclasses

import numpy as np

from flexcvx.checks import Floats
from flexcvx.compiler import Affine, Program, Stages
from flexcvx.engines import FINE, Future, StageSolver, Status


def floors(problem: Stages) -> list[float]:
    """For each stage, a number that no value of its future is below; -inf if none is known.

    It sums the least that each later stage can cost, from any state within the bounds. No risk
    measure falls below its cheapest outcome, so it holds for all of them.
    """
    least: list[float] = []
    box = problem.initial, problem.initial
    for program, features in zip(problem.programs, problem.features, strict=True):
        relaxed = _from_any_state(program, *box)
        lower, upper = relaxed.lower(features), relaxed.upper(features)
        cost = program.cost(features)
        cheapest = np.where(cost > 0, lower, np.where(cost < 0, upper, 0))
        by_bounds = ((cost * cheapest).sum(axis=1) + program.offset(features)[:, 0]).min()
        least.append(by_bounds if by_bounds > -1e4 or not least else _by_solving(relaxed, features))
        box = lower[:, program.outgoing].min(axis=0), upper[:, program.outgoing].max(axis=0)
    found = [0.0]
    for stage in range(len(least) - 1, 0, -1):
        found.append(least[stage] + problem.programs[stage].discount * found[-1])
    return found[::-1]


def _from_any_state(program: Program, lower: Floats, upper: Floats) -> Program:
    def opened(bound: Affine, states: Floats) -> Affine:
        return Affine(np.r_[states, bound.base[len(states) :]], bound.index, bound.slope)

    return dataclasses.replace(
        program, incoming=0, lower=opened(program.lower, lower), upper=opened(program.upper, upper)
    )


def _by_solving(program: Program, features: Floats) -> float:
    free, zeros = Future.at_least(0.0, len(program.outgoing)), np.zeros(len(features), np.intp)
    solver = StageSolver(program, [free], zeros)
    found = solver.solve(np.zeros((len(features), 0)), features, zeros, FINE)
    if np.any(found.status != Status.OPTIMAL):
        return -np.inf
    least = float(found.value.min())
    return least - 1e-7 * (1 + abs(least))
