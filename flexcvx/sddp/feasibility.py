"""Feasibility cuts, each with the constraints that it stands for."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from flexcvx.checks import Floats
from flexcvx.compiler import Affine, Problem, Program, Tag
from flexcvx.compiler.transform import NO_PENALTIES, feature_count, with_columns, with_rows
from flexcvx.engines import ROUNDING, Status, solve_once
from flexcvx.errors import InfeasibleError
from flexcvx.sddp.cuts import Cause, Pool

_INTO_CONE = {"soc": (1.0,), "exp": (-1.0, 1.0, 1.0), "power": (1.0, 1.0)}
_BINDING = 1e-6


class Obstacle(NamedTuple):
    """The stage is infeasible wherever slope . state > level. Without a slope, it always is."""

    slope: Floats | None
    level: float
    causes: tuple[Cause, ...]


def obstacles(
    program: Program, pool: Pool, state: Floats, features: Floats, stage: int, outcome: str
) -> list[Obstacle]:
    """Why a stage is infeasible: an obstacle for each independent part of it that is.

    The least total violation of the rows is convex in the state, and its tangent gives the cut.
    """

    def named(tags: Iterable[Tag]) -> list[Cause]:
        return [Cause(tag.owner, tag.text, stage, outcome) for tag in tags if tag.text]

    crossing = (program.lower(features[None]) - program.upper(features[None]))[0]
    if crossing.max() > ROUNDING:
        column = int(crossing.argmax())
        sides = (names.describe(column) for names in (program.lower_names, program.upper_names))
        return [Obstacle(None, 0.0, tuple(named(sides)))]

    forbidding = np.flatnonzero(pool.rows[:, -2] == 0)
    elastic = _elastic(program, pool.rows[forbidding])
    point = solve_once(elastic, state, features)
    if point.status != Status.OPTIMAL:
        return []
    width = elastic.columns
    links = sp.coo_array(
        (
            np.ones(len(elastic.rows.row)),
            (elastic.cone_leaders[elastic.rows.row] + width, elastic.rows.column),
        ),
        shape=(width + len(elastic.rows),) * 2,
    )
    _, part = connected_components(links, directed=False)
    of_row = part[width + elastic.cone_leaders]
    violation = np.bincount(part[:width], elastic.cost.base * point.columns[:-1], len(part))
    first_cut = elastic.linear_rows - len(forbidding)
    binding_rows = np.flatnonzero(np.abs(point.row_duals) > _BINDING)
    binding_columns = np.flatnonzero(np.abs(point.column_duals[: program.columns]) > _BINDING)

    found = []
    for broken in np.flatnonzero(violation > ROUNDING / 20):
        causes: list[Cause] = []
        for row in binding_rows[of_row[binding_rows] == broken]:
            if first_cut <= row < elastic.linear_rows:
                causes += pool.causes[int(pool.ids[forbidding[row - first_cut]])]
            else:
                causes += named([elastic.row_names.describe(row)])
        for column in binding_columns[part[binding_columns] == broken]:
            side = program.lower_names if point.column_duals[column] > 0 else program.upper_names
            causes += named([side.describe(column)] if column >= program.incoming else [])
        slope = np.where(part[: len(state)] == broken, point.column_duals[: len(state)], 0)
        size, distinct = np.abs(slope).max(initial=0), tuple(dict.fromkeys(causes))
        if size < 1e-9:
            found.append(Obstacle(None, 0.0, distinct))
        else:
            found.append(
                Obstacle(slope / size, (slope @ state - violation[broken]) / size, distinct)
            )
    return found


def _elastic(program: Program, forbidding: Floats) -> Program:
    """The stage with a cost on violating its rows, and no other.

    The couplings can always be met, and without them the units fall apart into separate problems.
    """
    features, kept = (
        feature_count(program),
        np.delete(np.arange(len(program.rows)), program.couplings),
    )
    program = dataclasses.replace(
        program,
        cost=Affine.constant(np.zeros(program.columns), features),
        offset=Affine.constant([0.0], features),
        penalties=NO_PENALTIES,
        rows=program.rows.take(kept),
        row_names=program.row_names.take(kept),
        equalities=program.equalities - len(program.couplings),
        couplings=program.couplings[:0],
    )
    pick = sp.eye_array(program.columns, format="csr")[program.outgoing]
    cuts = sp.csr_array(forbidding[:, :-2]) @ pick
    program = with_rows(program, cuts, forbidding[:, -1], equal=False)
    rows = sp.eye_array(len(program.rows), format="csc")
    directions, start = (
        [rows[:, : program.linear_rows], -rows[:, : program.equalities]],
        program.linear_rows,
    )
    for cone in program.cones:
        inward = np.array(_INTO_CONE[cone.kind])
        directions.append(rows[:, start : start + len(inward)] @ sp.csc_array(inward[:, None]))
        start += cone.size
    entries = sp.hstack(directions)
    return with_columns(program, np.ones(entries.shape[1]), entries)


def explain(problem: Problem, causes: Iterable[Cause]) -> str:
    """Conflicting constraints as a sentence, led by the last stage that takes part."""
    causes = sorted(causes, key=lambda cause: -cause.stage)
    if not causes:
        return "a function in a unit's costs or constraints is outside its domain"
    stages: dict[tuple[str, str], set[int]] = defaultdict(set)
    outcomes: dict[int, dict[str, None]] = defaultdict(dict)
    for cause in causes:
        stages[cause.owner, cause.text].add(cause.stage - problem.lead)
        outcomes[cause.stage][cause.outcome] = None
    listed = [f"{owner}: {text} ({_spanned(when)})" for (owner, text), when in stages.items()]
    more = f"; and {len(listed) - 10} more" if len(listed) > 10 else ""
    last, *earlier = outcomes
    path = "".join(
        f", after {' or '.join(list(outcomes[stage])[:2])} {problem.stage_name(stage)}"
        for stage in earlier[:2]
        if stage >= problem.lead
    )
    return (
        f"{problem.stage_name(last)}, under {' or '.join(list(outcomes[last])[:3])}{path}, these "
        f"cannot all hold: {'; '.join(listed[:10])}{more}"
    )


def _spanned(stages: set[int]) -> str:
    low, high = min(stages), max(stages)
    if high < 0:
        return "before the first stage"
    return f"stage {high}" if low == high else f"stages {max(low, 0)} to {high}"


def infeasible(problem: Problem, causes: Iterable[Cause]) -> InfeasibleError:
    return InfeasibleError(
        f"the model is infeasible: {explain(problem, causes)}. Loosen one of them, or change the "
        "initial state"
    )
