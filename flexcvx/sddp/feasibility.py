"""Feasibility cuts, each with the constraints that it stands for."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from flexcvx.checks import Floats
from flexcvx.compiler import Affine, Program, Tag
from flexcvx.compiler.transform import (
    NO_PENALTIES,
    feature_count,
    loosening,
    with_columns,
    with_rows,
)
from flexcvx.deciding.causes import Cause
from flexcvx.engines import ROUNDING, Future, Status, solve_once
from flexcvx.sddp.cuts import Pool

_BINDING = 1e-6


class Obstacle(NamedTuple):
    """The stage is infeasible wherever slope . state > level. Without a slope, it always is."""

    slope: Floats | None
    level: float
    causes: tuple[Cause, ...]


def obstacles(
    program: Program,
    pool: Pool,
    state: Floats,
    features: Floats,
    place: int,
    outcome: str,
    *,
    coupled: bool = False,
) -> list[Obstacle]:
    """Why a stage is infeasible: an obstacle for each independent part of it that is.

    The least total violation of the rows is convex in the state, and its tangent gives the cut.
    Without the couplings the units fall apart, which gives sharper cuts, so that is tried first.
    """

    def named(tags: Iterable[Tag]) -> list[Cause]:
        return [Cause(tag.owner, tag.text, place, outcome) for tag in tags if tag.text]

    crossing = (program.lower(features[None]) - program.upper(features[None]))[0]
    if crossing.max() > ROUNDING:
        column = int(crossing.argmax())
        sides = (names.describe(column) for names in (program.lower_names, program.upper_names))
        return [Obstacle(None, 0.0, tuple(named(sides)))]

    forbidding = np.flatnonzero(pool.forbids)
    elastic = _elastic(program, pool.take(forbidding), coupled)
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

    # Far from their scale, a part's variables break its rows by their rounding alone.
    reach = np.full(len(part), 100.0)
    np.maximum.at(reach, part[:width], np.abs(point.columns[:-1]) * (elastic.cost.base == 0))

    found = []
    for broken in np.flatnonzero(violation > ROUNDING / 2000 * reach):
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
    if found or coupled or not program.couplings.size:
        return found
    return obstacles(program, pool, state, features, place, outcome, coupled=True)


def _elastic(program: Program, forbidding: Future, coupled: bool) -> Program:
    """The stage with a cost on violating its rows, and no other."""
    dropped = program.couplings[: 0 if coupled else None]
    features, kept = feature_count(program), np.delete(np.arange(len(program.rows)), dropped)
    program = dataclasses.replace(
        program,
        cost=Affine.constant(np.zeros(program.columns), features),
        offset=Affine.constant([0.0], features),
        penalties=NO_PENALTIES,
        rows=program.rows.take(kept),
        row_names=program.row_names.take(kept),
        equalities=program.equalities - len(dropped),
        couplings=program.couplings[:0],
    )
    pick = sp.eye_array(program.columns, format="csr")[program.outgoing]
    cuts = sp.csr_array(forbidding.on_state) @ pick
    program = with_rows(program, cuts, forbidding.constant, equal=False)
    rows, linear = loosening(program, len(program.rows)), program.linear_rows
    cones = np.unique(program.cone_leaders[linear:])
    entries = sp.hstack([rows[:, :linear], -rows[:, : program.equalities], rows[:, cones]])
    return with_columns(program, np.ones(entries.shape[1]), entries)
