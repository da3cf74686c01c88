"""A small linear stage without its equalities, as the batched simplex method needs it."""

from functools import lru_cache

import numpy as np
import scipy.linalg

from flexcvx.checks import Floats
from flexcvx.compiler import Affine, Program
from flexcvx.compiler.transform import feature_count
from flexcvx.engines.interface import tie_breakers

FAR = 1e6  # where the start puts a variable that has no bound


class Reduction:
    """Every column as `columns` @ (y, p), and every inequality as a row with row @ (y, p) >= 0.

    y are the `free` variables that remain. The parameters p are the incoming state, a shift of
    each coupling (always 0: its derivative is the dual), the outcome's features, and 1. The last
    column is the value of the future.
    """

    def __init__(self, program: Program) -> None:
        width, states, shifts = program.columns + 1, program.incoming, len(program.couplings)
        size = states + shifts + feature_count(program) + 1

        def in_parameters(vector: Affine) -> Floats:
            lead = np.zeros((len(vector.base), states + shifts))
            return np.hstack([lead, vector.full_slope(), vector.base[:, None]])

        lower, upper = (
            np.vstack([in_parameters(bound), np.r_[np.zeros(size - 1), free]])
            for bound, free in ((program.lower, -np.inf), (program.upper, np.inf))
        )
        pinned = (lower == upper).all(axis=1)
        known = np.where(pinned[:, None], lower, 0)
        known[:states, :states], pinned[:states] = np.eye(states), True
        matrix = program.rows.matrix(width).toarray()
        constant = in_parameters(program.rows.constant)
        constant[program.couplings, states + np.arange(shifts)] = 1
        has_lower, has_upper = (np.isfinite(b[:, -1]) & ~pinned for b in (lower, upper))

        # Solve the equalities for columns without bounds where possible: the rest start at one.
        split, unknown = program.equalities, np.flatnonzero(~pinned)
        weighted = (matrix[:split] * 8.0 ** -(has_lower + 1.0 * has_upper))[:, unknown]
        triangle, order = scipy.linalg.qr(weighted, mode="r", pivoting=True)
        rank = int((np.abs(np.diag(triangle)) > 1e-10).sum())
        basic, kept = unknown[order[:rank]], np.sort(unknown[order[rank:]])
        self.free = free = len(kept)
        self.columns = np.hstack([np.eye(width)[:, kept], known])
        constant = np.hstack([np.zeros((len(constant), free)), constant])
        left = matrix[:split] @ self.columns + constant[:split]
        if rank == split:
            self.columns[basic] = -np.linalg.solve(matrix[:split, basic], left)
        else:
            self.columns[basic] = -np.linalg.lstsq(matrix[:split, basic], left)[0]
        rows = matrix @ self.columns + constant
        unmet = rows[:split][np.abs(rows[:split]).max(axis=1, initial=0) > 1e-11]

        pad = np.zeros((width, free))
        above = self.columns - np.hstack([pad, np.nan_to_num(lower, neginf=-FAR)])
        below = np.hstack([pad, np.nan_to_num(upper, posinf=FAR)]) - self.columns
        self.rows = np.vstack([above[has_lower], below[has_upper], rows[split:], unmet, -unmet])
        # Each free variable at its lower bound, then each at its upper bound.
        self.starts = np.vstack([above[kept], below[kept]])
        self.start_is_real = np.concatenate([has_lower[kept], has_upper[kept]])
        self.onward = np.vstack(
            [self.columns[[*program.outgoing, width - 1]], np.r_[np.zeros(free + size - 1), 1]]
        )
        # Costs this small break ties the same way every time, towards doing less.
        self.nudge = 1e-10 * tie_breakers(program) * ~pinned


@lru_cache(maxsize=512)
def reduced(program: Program) -> Reduction:
    return Reduction(program)
