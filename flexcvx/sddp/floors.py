"""A first lower bound on every cost-to-go function, derived from the model."""

import dataclasses
from collections.abc import Callable

import numpy as np

from flexcvx.checks import Floats
from flexcvx.compiler import Affine, Program, Stages
from flexcvx.compiler.transform import NO_PENALTIES, feature_count
from flexcvx.engines import FINE, Future, StageSolver, Status

Box = tuple[Floats, Floats]
_WIDENINGS = 8


def floors(problem: Stages) -> list[float]:
    """For each stage, a number that no value of its future is below; -inf if none is known.

    It sums the least that each later stage can cost, from any state within the bounds. No risk
    measure falls below its cheapest outcome, so it holds for all of them.
    """
    programs, found = problem.programs, [0.0]
    if problem.graph.is_cyclic:
        least, _ = cycle_floors(problem)
        weights = np.cumprod([1.0, *(program.discount for program in programs[:-1])])
        found = [float(weights @ least) / (1 - problem.cycle_discount)]
    else:
        least, _ = _least_costs(problem, (problem.initial, problem.initial), leaving_box)
    for stage in range(len(least) - 1, 0, -1):
        found.append(least[stage] + programs[stage].discount * found[-1])
    return found[::-1]


def cycle_floors(problem: Stages) -> tuple[list[float], Box]:
    """The least that each place can cost, and a box in which every cycle ends.

    If the bounds leave the cost without a limit, the box shrinks to what the start can lead to.
    """
    start, bounds = problem.initial, leaving_box(problem.programs[-1], problem.features[-1])
    hull = np.minimum(bounds[0], start), np.maximum(bounds[1], start)
    least, box = _least_costs(problem, hull, leaving_box)
    low, high = np.where(np.isinf(hull), start, hull)
    for tries in range(_WIDENINGS * (not np.isfinite(least).all())):
        within, (lower, upper) = _least_costs(problem, (low, high), _reached_box)
        if np.all(lower >= low) and np.all(upper <= high):
            return within, (lower, upper)
        growth = 4.0**tries if tries < _WIDENINGS - 2 else np.inf
        with np.errstate(invalid="ignore"):
            low = np.where(lower < low, lower + growth * (lower - low), low)
            high = np.where(upper > high, upper + growth * (upper - high), high)
    return least, box


def _least_costs(
    problem: Stages, box: Box, after: Callable[[Program, Floats], Box]
) -> tuple[list[float], Box]:
    least: list[float] = []
    for program, features in zip(problem.programs, problem.features, strict=True):
        relaxed = from_any_state(program, *box)
        lower, upper = relaxed.lower(features), relaxed.upper(features)
        cost = program.cost(features)
        cheapest = np.where(cost > 0, lower, np.where(cost < 0, upper, 0))
        by_bounds = ((cost * cheapest).sum(axis=1) + program.offset(features)[:, 0]).min()
        will_do = by_bounds > -1e4 or not (least or problem.graph.is_cyclic)
        least.append(by_bounds if will_do else _by_solving(relaxed, features))
        box = after(relaxed, features)
    return least, box


def leaving_box(program: Program, features: Floats) -> Box:
    """The widest bounds, in any outcome, on the state that leaves a stage."""
    lower, upper = (side(features)[:, program.outgoing] for side in (program.lower, program.upper))
    return lower.min(axis=0), upper.max(axis=0)


def _reached_box(program: Program, features: Floats) -> Box:
    """`leaving_box`, with its open sides closed by the constraints."""
    box, width = np.array(leaving_box(program, features)), feature_count(program)
    for side, state in np.argwhere(np.isinf(box)):
        sign, cost = 1 - 2 * side, np.zeros(program.columns)
        cost[program.outgoing[state]] = sign
        aimed = dataclasses.replace(
            program,
            cost=Affine.constant(cost, width),
            offset=Affine.constant([0.0], width),
            penalties=NO_PENALTIES,
        )
        box[side, state] = sign * _by_solving(aimed, features, margin=0)
    return box[0], box[1]


def leaving_boxes(problem: Stages) -> list[Box]:
    """The `leaving_box` of each place. A state that is passed on keeps the bounds it came with."""
    boxes = [(problem.initial, problem.initial)]
    for program, features in zip(problem.programs, problem.features, strict=True):
        boxes.append(leaving_box(from_any_state(program, *boxes[-1]), features))
    return boxes[1:]


def from_any_state(program: Program, lower: Floats, upper: Floats) -> Program:
    """The stage that also chooses its incoming state, within these bounds."""

    def opened(bound: Affine, states: Floats) -> Affine:
        return Affine(np.r_[states, bound.base[len(states) :]], bound.index, bound.slope)

    return dataclasses.replace(
        program, incoming=0, lower=opened(program.lower, lower), upper=opened(program.upper, upper)
    )


def _by_solving(program: Program, features: Floats, margin: float = 1e-7) -> float:
    free, zeros = Future.at_least(0.0, len(program.outgoing)), np.zeros(len(features), np.intp)
    solver = StageSolver(program, [free], zeros)
    found = solver.solve(np.zeros((len(features), 0)), features, zeros, FINE)
    if np.any(found.status != Status.OPTIMAL):
        return -np.inf
    least = float(found.value.min())
    return least - margin * (1 + abs(least))
