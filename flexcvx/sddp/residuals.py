"""By how much one set of cuts tops another, at the state where it does so least."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Affine, Program, Rows, Tag
from flexcvx.compiler.program import Names
from flexcvx.compiler.transform import NO_PENALTIES
from flexcvx.engines import FINE, Future, StageSolver, Status
from flexcvx.sddp.floors import Box


class Residuals(NamedTuple):
    """An entry for each cut."""

    values: Floats  # minus infinity where no least one was found
    states: Floats
    contexts: Ints


def residuals(higher: Sequence[Future], cuts: Sequence[Future], box: Box) -> Residuals:
    """For each of a context's `cuts`, the least by which its `higher` ones top it within `box`."""
    joined, size = Future.joined(*cuts), len(box[0])
    contexts = np.repeat(np.arange(len(cuts)), [len(own.rows) for own in cuts])
    level = -joined.constant.mean() if len(contexts) else 0.0  # which would cost the solver digits
    lowered = [Future.of(f.on_state, ~f.forbids, f.constant + level * ~f.forbids) for f in higher]
    solver = StageSolver(_choice_of_state(*box), lowered, np.arange(len(higher)))
    found = solver.solve(np.zeros((len(contexts), 0)), joined.on_state.copy(), contexts, FINE)
    values = found.value + (level + joined.constant)
    values[found.status != Status.OPTIMAL] = -np.inf
    values[found.status == Status.INFEASIBLE] = np.inf  # the context can never be entered
    return Residuals(values, found.columns[:, :size], contexts)


def _choice_of_state(lower: Floats, upper: Floats) -> Program:
    """A stage that only picks the next state, at prices that are its features."""
    size, unnamed = len(lower), Tag("", None)
    names = Names.alike(unnamed, size + 1)  # one more column, in case there is no state
    return Program(
        incoming=0,
        outgoing=np.arange(size),
        cost=Affine(np.zeros(size + 1), np.arange(size), np.eye(size)),
        offset=Affine.constant([0.0], size),
        lower=Affine.constant(np.append(lower, 0), size),
        upper=Affine.constant(np.append(upper, 0), size),
        rows=Rows.fixed(sp.csr_array((0, size + 1)), np.zeros(0), size),
        equalities=0,
        inequalities=0,
        cones=(),
        penalties=NO_PENALTIES,
        couplings=np.zeros(0, np.intp),
        discount=1.0,
        features=np.asarray,
        column_names=names,
        lower_names=names,
        upper_names=names,
        row_names=Names.alike(unnamed, 0),
    )
