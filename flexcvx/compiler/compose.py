"""Composing the units' blocks into one stage, in the user's units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from flexcvx.checks import Floats, Ints
from flexcvx.compiler.block import CONIC, EQUALITY, INEQUALITY, Block
from flexcvx.compiler.columns import Columns, Keys
from flexcvx.compiler.declare import Part
from flexcvx.compiler.program import Affine, Cone, Names, Penalties, Program, Rows, Tag
from flexcvx.compiler.transform import NO_PENALTIES
from flexcvx.errors import InputError


class Composed(NamedTuple):
    program: Program
    row_key: Ints
    reported: Rows
    expressions: dict[str, slice]


def compose(
    parts: Sequence[Part], stage: int, columns: Columns, buses: int, discount: float, keys: Keys
) -> Composed:
    """One stage's program, with a row for each bus that makes the injections sum to zero."""
    size, none = columns.features.size, np.zeros(0, np.intp)
    stacked = [Rows.fixed(sp.coo_array((0, 1)), np.zeros(0), size)]
    kinds, names, row_keys = [none], [Names((), none, none)], [none]
    penalties, height = [NO_PENALTIES], 0
    cones: list[Cone] = []
    # Each is a list of (row of a block, the sum that it goes into).
    costs: list[tuple[int, int]] = []
    injections: list[tuple[int, int]] = []
    shown: dict[str, Ints] = {}
    totals: dict[str, list[int]] = {}
    for part in parts if stage >= 0 else ():
        block = part.blocks[stage]
        totals[f"{part.name}.cost"] = (
            [height + row for row in block.costs.values()] if block else []
        )
        if not block:
            continue
        place = columns.of_block[part.name]
        stacked.append(_evaluated(part.field, block, stage, columns, place))
        kinds.append(block.kind)
        names.append(Names(block.tags, block.tag, block.element))
        row_keys.append(keys((part.name, "rows"), len(block.kind)))
        argument, value, exponent = block.penalties
        penalties.append(Penalties(place[argument], place[value], exponent))
        cones += block.cones
        costs += [(height + row, 0) for row in block.costs.values()]
        injections += [(height + row, bus) for bus, row in block.injections.items()]
        if block.injections and part.prefix:
            totals[f"{part.name}.injection"] = [height + row for row in block.injections.values()]
        shown |= {part.prefix + n: np.array([height + r]) for n, r in block.costs.items() if n}
        shown |= {part.prefix + name: height + rows for name, rows in block.reports.items()}
        height += len(block.kind)
    every, kind, row_names = Rows.stack(stacked), np.concatenate(kinds), Names.join(names)

    buses = buses if injections else 0
    lower, upper, bound_names, folded = _fold_bounds(every, kind, row_names, columns)
    inequalities = np.flatnonzero((kind == INEQUALITY) & ~folded & (every.constant.base < np.inf))
    equalities = np.flatnonzero(kind == EQUALITY)
    kept = np.concatenate([equalities, inequalities, np.flatnonzero(kind == CONIC)])
    objective = _sums(every, costs, 1)
    program = Program(
        incoming=columns.incoming,
        outgoing=columns.outgoing,
        cost=objective.coefficient.summed(objective.column, columns.count),
        offset=objective.constant,
        lower=lower,
        upper=upper,
        rows=Rows.stack([_sums(every, injections, buses), every.take(kept)]),
        equalities=buses + len(equalities),
        inequalities=len(inequalities),
        cones=tuple(cones),
        penalties=Penalties(*map(np.concatenate, zip(*penalties, strict=True))),
        couplings=np.arange(buses),
        discount=discount,
        features=columns.features,
        column_names=columns.names("{}"),
        lower_names=bound_names[0],
        upper_names=bound_names[1],
        row_names=Names.join([Names.alike(Tag("balance", "balance"), buses), row_names.take(kept)]),
    )
    row_key = np.concatenate([keys("couplings", buses), np.concatenate(row_keys)[kept]])

    pairs = [(row, total) for total, rows in enumerate(totals.values()) for row in rows]
    reported = [
        _sums(every, pairs, len(totals)),
        every.take(np.concatenate([none, *shown.values()])),
    ]
    ends = np.cumsum([0, *[1] * len(totals), *map(len, shown.values())])
    spans = {name: slice(ends[i], ends[i + 1]) for i, name in enumerate([*totals, *shown])}
    return Composed(program, row_key, Rows.stack(reported), spans)


def _sums(rows: Rows, pairs: list[tuple[int, int]], size: int) -> Rows:
    chosen, into = np.array(pairs, np.intp).reshape(-1, 2).T
    return rows.take(chosen).summed(into, size)


def _evaluated(field: str, block: Block, stage: int, columns: Columns, place: Ints) -> Rows:
    features = columns.features
    one = Affine.constant([1.0], features.size)
    data = Affine.join([*(features.affine(node, stage) for node in block.data), one])

    def applied(tensor: sp.csr_array) -> Affine:
        if not data.varies:
            return Affine.constant(tensor @ data.base, features.size)
        return Affine.dense(tensor @ data.base, tensor @ data.full_slope())

    coefficient, constant = applied(block.coefficient), applied(block.constant)
    unlimited = (block.kind == INEQUALITY) & (constant.base == np.inf)
    bad = ~np.isfinite(constant.base) & ~unlimited
    bad[block.row[~np.isfinite(coefficient.base)]] = True
    if bad.any():
        text = block.tags[block.tag[np.argmax(bad)]].text or "a cost or an injection"
        raise InputError(
            f"{field}: {text} holds an infinite or undefined number in stage {stage}; only a "
            "limit may be infinite"
        )
    rows = Rows(block.row, place[block.column], coefficient, constant)
    zero = coefficient.base == 0
    zero[coefficient.index] = False
    if zero.any():
        kept = np.flatnonzero(~zero)
        return Rows(rows.row[kept], rows.column[kept], coefficient.take(kept), constant)
    return rows


def _fold_bounds(
    rows: Rows, kind: Ints, row_names: Names, columns: Columns
) -> tuple[Affine, Affine, list[Names], np.ndarray]:
    """Turn each certain inequality on one column into a bound, under the inequality's name."""
    single = (kind == INEQUALITY) & (np.bincount(rows.row, minlength=len(rows)) == 1)
    single[rows.constant.index] = False
    single[rows.row[rows.coefficient.index]] = False
    folded, bounds, names = np.zeros(len(rows), bool), [], []
    for side, sign, bound in (("lower", 1, columns.lower), ("upper", -1, columns.upper)):
        open_column = np.arange(columns.count) >= columns.incoming
        open_column[bound.index] = False
        entries = np.flatnonzero(
            single[rows.row] & open_column[rows.column] & (sign * rows.coefficient.base > 0)
        )
        row, column = rows.row[entries], rows.column[entries]
        level: Floats = -sign * rows.constant.base[row] / rows.coefficient.base[entries]
        tightest = sign * bound.base
        np.maximum.at(tightest, column, level)
        wins = (level == tightest[column]) & (level > sign * bound.base[column])
        source = np.arange(columns.count)
        source[column[wins]] = columns.count + row[wins]
        folded[row] = True
        bounds.append(Affine(sign * tightest + 0.0, bound.index, bound.slope))
        names.append(Names.join([columns.names(f"{side} bound of {{}}"), row_names]).take(source))
    return bounds[0], bounds[1], names, folded
