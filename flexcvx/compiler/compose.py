"""Composing the units' blocks into stages, in the user's units."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.compiler.block import CONIC, EQUALITY, INEQUALITY, Block, Part
from flexcvx.compiler.columns import Columns, Keys
from flexcvx.compiler.features import Features, StageFeatures
from flexcvx.compiler.program import Affine, Cone, Names, Penalties, Program, Rows, Tag
from flexcvx.compiler.series import (
    each_data,
    each_names,
    each_rows,
    equal_columns,
    rows_in,
    vector_in,
)
from flexcvx.compiler.transform import NO_PENALTIES
from flexcvx.errors import InputError


class Composed(NamedTuple):
    """Stages with one structure."""

    stages: Ints
    programs: list[Program]
    reported: list[Rows]
    row_key: Ints
    expressions: dict[str, slice]


def compose(
    parts: Sequence[Part], columns: Columns, buses: int, discount: float, keys: Keys
) -> Iterator[Composed]:
    """The stages' programs, with a row for each bus that makes the injections sum to zero."""
    stage, none = int(columns.stages[0]), np.zeros(0, np.intp)
    empty = Affine.constant(np.zeros((0, len(columns.stages))), columns.features.size)
    stacked = [Rows(none, none, empty, empty)]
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
        stacked.append(_evaluated(part.field, block, columns, place))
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
    whole, kind, row_names = Rows.stack(stacked), np.concatenate(kinds), Names.join(names)

    buses = buses if injections else 0
    equalities, conic = np.flatnonzero(kind == EQUALITY), np.flatnonzero(kind == CONIC)
    balances, balance_key = Names.alike(Tag("balance", "balance"), buses), keys("couplings", buses)
    pairs = [(row, total) for total, rows in enumerate(totals.values()) for row in rows]
    ends = np.cumsum([0, *[1] * len(totals), *map(len, shown.values())])
    spans = {name: slice(ends[i], ends[i + 1]) for i, name in enumerate([*totals, *shown])}
    is_mixed = any(part.has_integers for part in parts)
    for chosen in _same_structure(whole, kind, columns):
        every, stages = _without_zeros(rows_in(whole, chosen)), columns.stages[chosen]
        lower, upper, bound_names, folded = _fold_bounds(every, kind, row_names, columns, chosen)
        limits = every.constant.base[:, 0] < np.inf
        inequalities = np.flatnonzero((kind == INEQUALITY) & ~folded & limits)
        kept = np.concatenate([equalities, inequalities, conic])
        objective = _sums(every, costs, 1)
        series = Program(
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
            features=StageFeatures(columns.features, stage),
            column_names=columns.names("{}"),
            lower_names=bound_names[0],
            upper_names=bound_names[1],
            row_names=Names.join([balances, row_names.take(kept)]),
            integers=columns.integers,
            is_mixed=is_mixed,
        )
        reported = [
            _sums(every, pairs, len(totals)),
            every.take(np.concatenate([none, *shown.values()])),
        ]
        programs = _each_program(series, columns.features, stages)
        row_key = np.concatenate([balance_key, np.concatenate(row_keys)[kept]])
        yield Composed(stages, programs, each_rows(Rows.stack(reported)), row_key, spans)


def _each_program(series: Program, features: Features, stages: Ints) -> list[Program]:
    names = each_names(series.lower_names), each_names(series.upper_names)
    return [
        replace(
            series, features=StageFeatures(features, stage), lower_names=low, upper_names=up, **data
        )
        for stage, data, low, up in zip(stages.tolist(), each_data(series), *names, strict=True)
    ]


def _same_structure(rows: Rows, kind: Ints, columns: Columns) -> list[Ints]:
    """Stages that agree in all that the numbers decide: what is 0, random, unlimited or a bound."""
    coefficient, vectors = rows.coefficient, (rows.constant, columns.lower, columns.upper)
    facts = [
        coefficient.base == 0,
        coefficient.base[kind[rows.row] == INEQUALITY] > 0,
        rows.constant.base == np.inf,
        *(vector.slope.any(axis=1) for vector in (coefficient, *vectors)),
    ]
    return equal_columns(np.vstack(facts))


def _without_zeros(rows: Rows) -> Rows:
    needed = rows.coefficient.base[:, 0] != 0
    needed[rows.coefficient.index] = True
    kept = np.flatnonzero(needed)
    return Rows(rows.row[kept], rows.column[kept], rows.coefficient.take(kept), rows.constant)


def _sums(rows: Rows, pairs: list[tuple[int, int]], size: int) -> Rows:
    chosen, into = np.array(pairs, np.intp).reshape(-1, 2).T
    return rows.take(chosen).summed(into, size)


def _evaluated(field: str, block: Block, columns: Columns, place: Ints) -> Rows:
    features, stages = columns.features, columns.stages
    one = Affine.constant(np.ones((1, len(stages))), features.size)
    data = Affine.join([*(features.affine(node, stages) for node in block.data), one])
    coefficient, constant = data.mapped(block.coefficient), data.mapped(block.constant)
    unlimited = (block.kind == INEQUALITY)[:, None] & (constant.base == np.inf)
    bad = ~np.isfinite(constant.base) & ~unlimited
    entry, when = np.nonzero(~np.isfinite(coefficient.base))
    bad[block.row[entry], when] = True
    for at in np.flatnonzero(bad.any(axis=0)):
        text = block.tags[block.tag[np.argmax(bad[:, at])]].text or "a cost or an injection"
        raise InputError(
            f"{field}: {text} holds an infinite or undefined number in stage {stages[at]}; only a "
            "limit may be infinite"
        )
    return Rows(block.row, place[block.column], coefficient, constant)


def _fold_bounds(
    rows: Rows, kind: Ints, row_names: Names, columns: Columns, chosen: Ints
) -> tuple[Affine, Affine, list[Names], np.ndarray]:
    """Turn each certain inequality on one column into a bound, under the inequality's name."""
    single = (kind == INEQUALITY) & (np.bincount(rows.row, minlength=len(rows)) == 1)
    single[rows.constant.index] = False
    single[rows.row[rows.coefficient.index]] = False
    folded, bounds, names = np.zeros(len(rows), bool), [], []
    for side, sign, own in (("lower", 1, columns.lower), ("upper", -1, columns.upper)):
        bound = vector_in(own, chosen)
        open_column = np.arange(columns.count) >= columns.incoming
        open_column[bound.index] = False
        entries = np.flatnonzero(
            single[rows.row] & open_column[rows.column] & (sign * rows.coefficient.base[:, 0] > 0)
        )
        row, column = rows.row[entries], rows.column[entries]
        level: Floats = -sign * rows.constant.base[row] / rows.coefficient.base[entries]
        tightest = sign * bound.base
        np.maximum.at(tightest, column, level)
        wins = (level == tightest[column]) & (level > sign * bound.base[column])
        source = np.repeat(np.arange(columns.count)[:, None], len(chosen), axis=1)
        winner, when = np.nonzero(wins)
        source[column[winner], when] = columns.count + row[winner]
        folded[row] = True
        bounds.append(Affine(sign * tightest + 0.0, bound.index, bound.slope))
        names.append(Names.join([columns.names(f"{side} bound of {{}}"), row_names]).take(source))
    return bounds[0], bounds[1], names, folded
