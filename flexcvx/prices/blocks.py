"""Finding the parts of a problem that only the couplings tie together, and taking them apart."""

import dataclasses

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Affine, Penalties, Program, Rows
from flexcvx.scaling import Scaled


class Blocks:
    """A number for each set of columns that some row joins, in any stage.

    A state *matters* if a row or a cost reads it at the start of some stage.
    """

    def __init__(self, problem: Scaled) -> None:
        readouts, size = problem.original.readouts, problem.original.sizes.count
        states = len(problem.initial)
        self.matters, self.only_ramps = np.zeros(states, bool), np.ones(states, bool)
        links, planned = [], np.zeros(size, bool)
        for program, readout in zip(problem.programs, readouts, strict=True):
            rows, keys = program.rows, readout.keys
            own = rows.row >= len(program.couplings)
            row = keys.rows[program.cone_leaders[rows.row[own]]]
            links.append((row, keys.columns[rows.column[own]]))
            argument, value, _ = program.penalties
            links.append((keys.columns[argument], keys.columns[value]))
            planned[keys.columns[states : program.incoming]] = True
            read = np.bincount(rows.column, minlength=program.columns)[:states]
            ramps = np.bincount(rows.column[ramp_entries(program, states)], minlength=states)
            priced = (program.cost.base != 0)[:states]
            priced[program.cost.index[program.cost.index < states]] = True
            self.matters |= priced | (read > 0)
            self.only_ramps &= ~priced & (read == ramps)
        first, second = np.hstack(links)
        graph = sp.coo_array((np.ones(len(first), bool), (first, second)), shape=(size, size))
        self.count, of_key = connected_components(graph, directed=False)
        self.of_columns: list[Ints] = [of_key[r.keys.columns].astype(np.intp) for r in readouts]
        self.of_states = self.of_columns[0][:states]
        self.states = np.bincount(self.of_states[self.matters], minlength=self.count)
        self.is_planned = np.bincount(of_key[planned], minlength=self.count) > 0
        self.exists = np.bincount(np.hstack(self.of_columns), minlength=self.count) > 0


def ramp_entries(program: Program, states: int) -> Ints:
    """The entries of incoming states in the rows that limit nothing but their own change."""
    rows = program.rows
    is_limit = np.zeros(len(rows), bool)
    is_limit[program.equalities : program.linear_rows] = True
    is_limit &= np.bincount(rows.row, minlength=len(rows)) == 2
    is_limit[rows.row[rows.coefficient.index]] = False
    is_limit &= np.bincount(rows.row, rows.coefficient.base, len(rows)) == 0
    entries = np.flatnonzero(is_limit[rows.row] & (rows.column < states))
    other = np.bincount(rows.row, rows.column)[rows.row[entries]] - rows.column[entries]
    return entries[other == program.outgoing[rows.column[entries]]]


def restricted(program: Program, kept: np.ndarray) -> Program:
    """The stage with only the columns `kept`, the couplings, and the rows of those columns."""
    columns, place, rows = np.flatnonzero(kept), np.cumsum(kept) - 1, program.rows
    used = np.zeros(len(rows), bool)
    used[program.cone_leaders[rows.row[kept[rows.column]]]] = used[program.couplings] = True
    used = used[program.cone_leaders]
    rows = rows.take(np.flatnonzero(used))
    entries = np.flatnonzero(kept[rows.column])
    argument, value, exponent = (part[kept[program.penalties.value]] for part in program.penalties)
    firsts = np.unique(program.cone_leaders[program.linear_rows :])
    return dataclasses.replace(
        program,
        incoming=int(kept[: program.incoming].sum()),
        outgoing=place[program.outgoing[kept[program.outgoing]]],
        cost=program.cost.take(columns),
        lower=program.lower.take(columns),
        upper=program.upper.take(columns),
        rows=Rows(
            rows.row[entries],
            place[rows.column[entries]],
            rows.coefficient.take(entries),
            rows.constant,
        ),
        equalities=int(used[: program.equalities].sum()),
        inequalities=int(used[program.equalities : program.linear_rows].sum()),
        cones=tuple(cone for cone, first in zip(program.cones, firsts, strict=True) if used[first]),
        penalties=Penalties(place[argument], place[value], exponent),
        column_names=program.column_names.take(columns),
        lower_names=program.lower_names.take(columns),
        upper_names=program.upper_names.take(columns),
        row_names=program.row_names.take(np.flatnonzero(used)),
    )


def at(vector: Affine, features: Floats) -> Floats:
    """A row of values for each row of features, or a single row if they would all be alike."""
    return vector(features) if vector.varies else vector.base[None]
