"""Scaling a model so that solvers see numbers near 1, whatever units the user chose.

Each column gets one scale for all stages. Scales are powers of two, which round nothing, except
that a penalty's is its argument's to the same power.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg, spsolve

from flexcvx.checks import Floats, Ints
from flexcvx.compiler.program import Affine, Program, Tag

_DIRECT_KEYS = 2000  # beyond this, a factorisation can fill in


class Keyed(NamedTuple):
    program: Program
    features: Floats  # of the stage's outcomes
    column_key: Ints
    row_key: Ints


def _largest(vector: Affine, features: Floats) -> Floats:
    """Each entry's largest magnitude over the outcomes."""
    sizes = np.abs(vector.base)
    if vector.varies:
        sample = features[:: max(1, len(features) // 200)]
        sizes[vector.index] = np.abs(vector.take(vector.index)(sample)).max(axis=0)
    return sizes


def _pooled(keys: list[Ints], sizes: list[Floats]) -> tuple[Ints, Floats]:
    """The logarithm of the largest size of each key, where it is finite and not zero."""
    distinct, which = np.unique(np.concatenate(keys), return_inverse=True)
    largest = np.zeros(len(distinct))
    np.maximum.at(largest, which, np.concatenate(sizes))
    known = (largest > 0) & np.isfinite(largest)
    return distinct[known], np.log2(largest[known])


def _magnitudes(stages: Sequence[Keyed], keys: int, initial: Floats) -> Floats:
    """The likely magnitude of each key's column, by a robust fit to the logarithms of the data.

    The terms of a row should be about as large as each other and as its constant, and a column
    as large as its bounds. A small term or a generous limit is harmless, and counts for little.
    """
    cells, entries, row_keys, constants, column_keys, limits = [], [], [], [], [], []
    is_equality = np.zeros(keys, bool)
    for program, features, column_key, row_key in stages:
        rows, row_key = program.rows, row_key[program.cone_leaders]
        is_equality[row_key[: program.equalities]] = True
        cells.append(row_key[rows.row] * keys + column_key[rows.column])
        entries.append(_largest(rows.coefficient, features))
        row_keys.append(row_key)
        constants.append(_largest(rows.constant, features))
        reach = np.maximum(_largest(program.lower, features), _largest(program.upper, features))
        column_keys.append(column_key[program.incoming :])
        limits.append(reach[program.incoming :])
    cell, entry = _pooled(cells, entries)
    row, constant = _pooled(row_keys, constants)
    bounded, limit = _pooled(column_keys, limits)
    started, start = _pooled([stages[0].column_key[: len(initial)]], [np.abs(initial)])

    # The unknowns are the log magnitudes of columns and rows; each line is one observation.
    pick = sp.eye_array(keys, format="csr")
    design = sp.vstack(
        [pick[cell % keys] - pick[cell // keys], -pick[row], pick[bounded], pick[started]], "csr"
    )
    target = np.concatenate([-entry, -constant, limit, start])
    firm = np.where(is_equality[row], 1.0, 0.1)
    if_over = np.concatenate([np.ones(len(cell)), firm, np.full(len(limit), 4.0), 0.02 + 0 * start])
    if_under = np.concatenate([np.full(len(cell), 0.3), firm / 4, 0.1 + 0 * limit, 1 + 0 * start])
    weights = np.minimum(if_over, if_under)
    logs = np.zeros(keys)
    for _ in range(8):
        weighted = design.T * weights
        normal, right = sp.csc_array(weighted @ design + 1e-8 * pick), weighted @ target
        if keys <= _DIRECT_KEYS:
            logs = spsolve(normal, right)
        else:  # any scales give the same answers, so an unfinished iteration does no harm
            jacobi = sp.diags_array(1 / normal.diagonal())
            logs, _ = cg(normal, right, logs, rtol=1e-5, maxiter=300, M=jacobi)
        residual = design @ logs - target
        weights = np.where(residual > 0, if_over, if_under) / np.maximum(np.abs(residual), 1)
    return np.exp2(np.round(np.atleast_1d(logs)))


def find_scales(
    stages: Sequence[Keyed], keys: int, initial: Floats
) -> tuple[Floats, float, Tag | None]:
    """The scale of each key's column, and a typical cost of one scaled unit of a column.

    If one variable is so dear that the second had to be far above typical, it is named too.
    """
    scales, exponents = _magnitudes(stages, keys, initial), np.zeros(keys)
    arguments = np.zeros(keys, np.intp)
    for program, _, column_key, _ in stages:
        argument, value, exponent = program.penalties
        arguments[column_key[value]], exponents[column_key[value]] = column_key[argument], exponent
    penalties = np.flatnonzero(exponents)
    scales[penalties] = scales[arguments[penalties]] ** exponents[penalties]
    priced, prices = _pooled(
        [stage.column_key for stage in stages],
        [_largest(stage.program.cost, stage.features) for stage in stages],
    )
    logs, curved = prices + np.log2(scales[priced]), exponents[priced] > 0
    typical = logs if curved.all() else logs[~curved]
    cost = np.round(max(np.median(typical), typical.max() - 16)) if logs.size else 0.0
    # A deviation is far smaller than what deviates: it stays near where it costs a typical sum.
    value = priced[curved]
    excess = np.maximum(0, logs[curved] - cost) / exponents[value]
    scales[arguments[value]] /= np.exp2(np.round(excess))
    scales[value] = scales[arguments[value]] ** exponents[value]
    outlier = None
    if logs.size and cost > np.median(typical) + 4:
        key = priced[logs == typical.max()][0]
        stage = next(stage for stage in stages if key in stage.column_key)
        outlier = stage.program.column_names.describe(int(np.argmax(stage.column_key == key)))
    return scales, float(np.exp2(cost)), outlier


def scaled(stage: Keyed, columns: Floats, cost: float) -> tuple[Program, Floats]:
    """The stage in scaled units, and the factor that each row was multiplied by."""
    program = stage.program
    rows, leader = program.rows, program.cone_leaders
    largest = np.zeros(len(rows))
    sizes = _largest(rows.coefficient, stage.features) * columns[rows.column]
    np.maximum.at(largest, leader[rows.row], sizes)
    limits = slice(program.equalities, program.linear_rows)  # a generous one would dwarf the rest
    largest[limits] = np.maximum(largest, _largest(rows.constant, stage.features) / 1e4)[limits]
    factors = np.exp2(-np.round(np.log2(np.where(largest > 0, largest, 1))))[leader]
    program = dataclasses.replace(
        program,
        cost=program.cost.times(columns / cost),
        offset=program.offset.times(1 / cost),
        lower=program.lower.times(1 / columns),
        upper=program.upper.times(1 / columns),
        rows=rows.rescaled(factors, columns),
    )
    return program, factors
