"""Programs derived from a stage's own."""

import dataclasses

import numpy as np
import scipy.sparse as sp

from flexcvx.checks import Floats, Ints
from flexcvx.compiler.program import Affine, Cone, Names, Penalties, Program, Rows, Tag

_NONE = np.zeros(0, np.intp)
NO_PENALTIES = Penalties(_NONE, _NONE, np.zeros(0))
_UNNAMED = Tag("", None)
_INTO_CONE = {"soc": (1.0,), "exp": (-1.0, 1.0, 1.0), "power": (1.0, 1.0)}


def feature_count(program: Program) -> int:
    return int(program.cost.slope.shape[1])


def widened(program: Program, more: int) -> Program:
    """`program` with `more` features after its own, on which nothing depends yet."""
    rows, names = program.rows, ("cost", "offset", "lower", "upper")
    data = (vector.padded(0, more) for vector in (rows.coefficient, rows.constant))
    vectors = {name: getattr(program, name).padded(0, more) for name in names}
    return dataclasses.replace(program, rows=Rows(rows.row, rows.column, *data), **vectors)


def pinned(program: Program, columns: Ints) -> Program:
    """`program` with some columns fixed to as many further features."""
    wide = widened(program, len(columns))

    def fixed(bound: Affine) -> Affine:
        base, slope = bound.base.copy(), bound.full_slope()
        base[columns], slope[columns] = 0, 0
        slope[columns, feature_count(program) + np.arange(len(columns))] = 1
        return Affine.dense(base, slope)

    return dataclasses.replace(wide, lower=fixed(wide.lower), upper=fixed(wide.upper))


def relaxed(program: Program) -> Program:
    """`program` with its integers free to take any value between their bounds."""
    return dataclasses.replace(program, integers=_NONE, is_mixed=False)


def sharpened(program: Program) -> Program:
    """`program` with each inequality that has integers scaled by its other terms.

    Scaled by its largest term, power <= 1e9 * on would let power through a solver's tolerance.
    """
    if not program.is_mixed:
        return program
    rows, (_, rest) = program.rows, _term_sizes(program)
    is_lever = np.bincount(rows.row, levers(program) > 1, len(rows)) > 0
    factors = np.exp2(-np.round(np.log2(np.where(is_lever, rest, 1))))
    return dataclasses.replace(program, rows=rows.rescaled(factors, np.ones(program.columns)))


def levers(program: Program) -> Floats:
    """For each term of an integer or an incoming state in an inequality, its factor over the
    largest of the other decisions' there. It is 0 for all other terms."""
    held, rest = _term_sizes(program)
    return np.asarray(held / np.where(rest > 0, rest, np.inf)[program.rows.row])


def _term_sizes(program: Program) -> tuple[Floats, Floats]:
    rows, rest = program.rows, np.zeros(len(program.rows))
    terms = rows.coefficient.magnitudes()(np.ones((1, feature_count(program))))[0]
    terms *= (rows.row >= program.equalities) & (rows.row < program.linear_rows)
    is_held = np.isin(rows.column, program.integers) | (rows.column < program.incoming)
    np.maximum.at(rest, rows.row, terms * ~is_held)
    return terms * is_held, rest


def loosening(program: Program, rows: int) -> sp.csc_array:
    """Column r raises row r of so many `rows`, or if that begins a cone, points into the cone."""
    directions = sp.eye_array(rows, format="csc")
    if not program.cones:
        return directions
    start, directions = program.linear_rows, sp.lil_array(directions)
    for cone in program.cones:
        inward = np.array(_INTO_CONE[cone.kind])
        directions[start : start + len(inward), [start]] = inward[:, None]
        start += cone.size
    return sp.csc_array(directions)


def with_columns(program: Program, cost: Floats, entries: sp.sparray | None = None) -> Program:
    """`program` with more columns that are at least 0, and their `entries` in its rows."""
    size, features, rows = len(cost), feature_count(program), program.rows
    if entries is not None:
        extra = Rows.fixed(entries, np.zeros(len(rows)), features)
        rows = Rows(
            np.concatenate([rows.row, extra.row]),
            np.concatenate([rows.column, program.columns + extra.column]),
            Affine.join([rows.coefficient, extra.coefficient]),
            rows.constant,
        )
    unnamed = Names.alike(_UNNAMED, size)
    return dataclasses.replace(
        program,
        cost=Affine.join([program.cost, Affine.constant(cost, features)]),
        lower=Affine.join([program.lower, Affine.constant(np.zeros(size), features)]),
        upper=Affine.join([program.upper, Affine.constant(np.full(size, np.inf), features)]),
        rows=rows,
        column_names=Names.join([program.column_names, unnamed]),
        lower_names=Names.join([program.lower_names, unnamed]),
        upper_names=Names.join([program.upper_names, unnamed]),
    )


def with_rows(program: Program, matrix: sp.sparray, constant: Floats, *, equal: bool) -> Program:
    """`program` with matrix z + constant = 0, or >= 0, after its rows of that kind."""
    at = program.equalities if equal else program.linear_rows
    grown = _inserted(program, matrix, constant, at)
    if equal:
        return dataclasses.replace(grown, equalities=program.equalities + len(constant))
    return dataclasses.replace(grown, inequalities=program.inequalities + len(constant))


def _inserted(program: Program, matrix: sp.sparray, constant: Floats, at: int) -> Program:
    old, new = len(program.rows), len(constant)
    order: Ints = np.r_[0:at, old : old + new, at:old]
    rows = Rows.stack([program.rows, Rows.fixed(matrix, constant, feature_count(program))])
    names = Names.join([program.row_names, Names.alike(_UNNAMED, new)])
    return dataclasses.replace(program, rows=rows.take(order), row_names=names.take(order))


def penalties_as_cones(program: Program) -> Program:
    """The same stage with each penalty as a second-order cone if square, else a power cone."""
    argument, value, exponent = program.penalties
    if not value.size:
        return program
    square, first = exponent == 2, 3 * np.arange(len(value))
    # Squares: |(t - 1, 2 u)| <= t + 1. Other powers: t^(1/p) 1^(1 - 1/p) >= |u|.
    matrix = sp.coo_array(
        (
            np.concatenate([np.ones(len(value) + square.sum()), np.where(square, 2.0, 1.0)]),
            (np.r_[first, first[square] + 1, first + 2], np.r_[value, value[square], argument]),
        ),
        shape=(3 * len(value), program.columns),
    )
    constant = np.where(square[:, None], [1.0, -1.0, 0.0], [0.0, 1.0, 0.0]).ravel()
    cones = (Cone("soc", 3) if power == 2 else Cone("power", 3, 1 / power) for power in exponent)
    return dataclasses.replace(
        _inserted(program, matrix, constant, len(program.rows)),
        cones=(*program.cones, *cones),
        penalties=NO_PENALTIES,
    )


def with_stage(program: Program, later: Program, features: Floats, entering: Ints) -> Program:
    """`program` with the constraints of a `later` stage under one outcome, but not its costs.

    That stage starts from the columns `entering`, and its own columns come last.
    """
    own, row = slice(later.incoming, None), features[None]
    wide = with_columns(program, np.zeros(later.columns - later.incoming))
    wide.lower.base[program.columns :] = later.lower(row)[0, own]
    wide.upper.base[program.columns :] = later.upper(row)[0, own]
    place = np.r_[entering, program.columns : wide.columns]
    matrix = later.rows.matrix(later.columns, features)
    matrix = matrix @ sp.eye_array(wide.columns, format="csr")[place]
    constant, equal, linear = later.rows.constant(row)[0], later.equalities, later.linear_rows
    wide = with_rows(wide, matrix[:equal], constant[:equal], equal=True)
    wide = with_rows(wide, matrix[equal:linear], constant[equal:linear], equal=False)
    return dataclasses.replace(
        _inserted(wide, matrix[linear:], constant[linear:], len(wide.rows)),
        cones=(*program.cones, *later.cones),
        integers=np.r_[program.integers, place[later.integers]],
    )


def clipped(program: Program, columns: Ints, reach: float) -> Program:
    """`program` with the infinite bounds of some columns at plus and minus `reach`."""
    bounds = []
    for bound in (program.lower, program.upper):
        base = bound.base.copy()
        base[columns] = np.nan_to_num(base[columns], posinf=reach, neginf=-reach)
        bounds.append(Affine(base, bound.index, bound.slope))
    return dataclasses.replace(program, lower=bounds[0], upper=bounds[1])
