"""A stage as the simplex kernel reads it."""

import dataclasses
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from flexcvx.compiler import Affine, Cone, Program, Rows
from flexcvx.compiler.transform import feature_count, with_columns
from flexcvx.engines.interface import tie_breakers
from flexcvx.engines.routine import Packed
from flexcvx.engines.simplex.instances import NUDGE
from flexcvx.engines.simplex.records import (
    CONSTANT,
    ENTRY,
    EXPONENTIAL,
    LOWER,
    PENALTY,
    POWER,
    PRICE,
    SECOND_ORDER,
    UPPER,
    Form,
)

_KINDS = {"soc": SECOND_ORDER, "exp": EXPONENTIAL, "power": POWER}
_forms: WeakKeyDictionary[Program, Packed] = WeakKeyDictionary()


def form_of(program: Program) -> Packed:
    if (found := _forms.get(program)) is None:
        found = _forms[program] = Packed(_form(_in_threes(program) if program.cones else program))
    return found


def _in_threes(program: Program) -> Program:
    """The stage with three rows to each cone, and with the signs that its cones imply.

    Planes close in slowly on a long second-order cone t >= |w|. So it becomes t >= sum(s), with
    s t >= w^2 for each entry.
    """
    height, shares = len(program.rows), sum(c.size - 1 for c in program.cones if c.size > 3)
    # Each new row is a weighted sum of old rows and, from `height` on, of the new columns.
    linear: list[dict[int, float]] = [{row: 1} for row in range(program.linear_rows)]
    curved: list[dict[int, float]] = []
    cones, first, share = [], program.linear_rows, height
    for cone in program.cones:
        if cone.size > 3:
            linear.append({first: 1} | {share + i: -1 for i in range(cone.size - 1)})
            for i in range(cone.size - 1):
                curved += [{share + i: 1}, {first: 1}, {first + 1 + i: 1}]
                cones.append(Cone("power", 3, 0.5))
            share += cone.size - 1
        else:
            signed = {"soc": (0,), "exp": (1, 2), "power": (0, 1)}[cone.kind]
            linear += [{first + i: 1} for i in signed]
            curved += [{first + i: 1} if i < cone.size else {} for i in range(3)]
            cones.append(cone._replace(size=3))
        first += cone.size
    mix = linear + curved
    weights = sp.csr_array(
        (
            [float(weight) for row in mix for weight in row.values()],
            [old for row in mix for old in row],
            np.cumsum([0, *map(len, mix)]),
        ),
        shape=(len(mix), height + shares),
    )
    picked = sp.eye_array(shares, program.columns + shares, k=program.columns) if shares else None
    rows = program.rows
    if picked is not None:
        rows = Rows.stack([rows, Rows.fixed(picked, np.zeros(shares), feature_count(program))])
    return dataclasses.replace(
        with_columns(program, np.zeros(shares)),
        rows=rows.combined(weights),
        inequalities=len(linear) - program.equalities,
        cones=tuple(cones),
    )


def _form(program: Program) -> Form:
    rows, (argument, value, exponent) = program.rows, program.penalties
    # A penalty's three rows are its argument, its value and the constant 1.
    own, penalties = len(rows) + 3 * np.arange(len(value)), len(value)
    row = np.concatenate([rows.row, own, own + 1])
    order, height = np.argsort(row, kind="stable"), len(rows) + 3 * penalties + 1
    start = np.searchsorted(row[order], np.arange(height + 1))
    constant = np.concatenate([rows.constant.base, [0, 0, 1] * penalties, program.offset.base])

    parts = program.lower, program.upper, program.cost, rows.constant, rows.coefficient
    moving = Affine.join([*parts, program.offset])
    targets = [part.index for part in parts[:-1]]
    targets += [np.argsort(order)[rows.coefficient.index], program.offset.index + height - 1]
    mover, feature = np.nonzero(moving.slope)

    lower, upper = np.append(program.lower.base, -np.inf), np.append(program.upper.base, np.inf)
    lower[: program.incoming] = upper[: program.incoming] = 0
    unbounded = np.flatnonzero(np.isinf(lower) & np.isinf(upper))
    onward, curves = np.append(program.outgoing, program.columns), len(program.cones) + penalties
    planes = np.diff(start[program.linear_rows : height : 3])
    return Form(
        columns=len(lower),
        incoming=program.incoming,
        lower=lower,
        upper=upper,
        price=np.append(program.cost.base, program.discount),
        nudge=NUDGE * tie_breakers(program),
        unbounded=len(unbounded),
        unbounded_column=unbounded,
        onwards=len(onward),
        onward=onward.astype(np.int64),
        rows=height,
        equalities=program.equalities,
        linear=program.linear_rows,
        start=start,
        column=np.concatenate([rows.column, argument, value])[order].astype(np.int64),
        entry=np.concatenate([rows.coefficient.base, np.ones(2 * penalties)])[order],
        constant=constant,
        couplings=len(program.couplings),
        coupling=program.couplings.astype(np.int64),
        curves=curves,
        curve_kind=np.array([_KINDS[c.kind] for c in program.cones] + [PENALTY] * penalties, int),
        exponent=np.concatenate([[cone.alpha for cone in program.cones], exponent]),
        width=int(planes.max(initial=len(onward))),
        capacity=min(len(lower), program.linear_rows + 3 * curves) + len(onward) + 2,
        moving=len(moving.index),
        moving_kind=np.repeat(
            [LOWER, UPPER, PRICE, CONSTANT, ENTRY, CONSTANT], list(map(len, targets))
        ),
        moving_index=np.concatenate(targets).astype(np.int64),
        moving_base=moving.base[moving.index],
        moving_start=np.searchsorted(mover, np.arange(len(moving.index) + 1)),
        feature=np.ascontiguousarray(feature),
        slope=moving.slope[mover, feature],
    )
