"""Recognising, in one stage's rows, the blocks that compiled code can solve.

Such a block is a *member*. It has at most one state, its *level*, which follows

    level at the end = keep * level at the start + drift + the sum of gain * move,

where each *move* is a bounded column that may inject at the member's bus. The level and each move
may have a convex cost of their own, written with *dependent* columns. One move may have ramps.
"""

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Program
from flexcvx.compiler.sizes import largest
from flexcvx.prices.blocks import Blocks

_DEPTH = 3  # as in the square of the positive part of an absolute value


def roles(blocks: Blocks) -> tuple[np.ndarray, np.ndarray]:
    """Which states are levels, and which are moves with ramps."""
    ramped = blocks.matters & blocks.only_ramps & (blocks.states[blocks.of_states] > 1)
    return blocks.matters & ~ramped, ramped


class Reading:
    """The role of every column and row of a stage, and the blocks that do not `fit` any."""

    def __init__(self, program: Program, features: Floats, block: Ints, blocks: Blocks) -> None:
        self.program, self.block, self._features = program, block, features
        rows, (levels, ramped) = program.rows, map(np.flatnonzero, roles(blocks))
        self.fits = ~blocks.is_planned
        self.fits &= np.bincount(block[levels], minlength=blocks.count) == (blocks.states > 0)
        self.fits &= blocks.states <= 2
        self.is_coupled = rows.row < len(program.couplings)  # by entry
        self.is_start, self.is_end = self._marked(levels), self._marked(program.outgoing[levels])
        self._count = np.bincount(rows.row, minlength=len(rows))
        self._is_random = np.zeros(len(rows.row), bool)
        self._is_random[rows.coefficient.index] = True
        self._refuse(rows.row >= program.linear_rows)

        self.is_dynamic = self._in_rows_with(self.is_start)
        self.is_ramp = self._in_rows_with(self._marked(ramped))
        rest = ~self.is_coupled & ~self.is_dynamic & ~self.is_ramp
        self.is_bound = rest & (self._count[rows.row] == 1)
        self._refuse(self.is_bound & self._is_random)
        self._read_buses(blocks.count)
        self._read_dynamics()
        self._read_dependents(rest & ~self.is_bound)
        self.is_move = (self.depth == 0) & ~self.is_end
        self.is_move[: program.incoming] = self.is_move[program.penalties.value] = False
        # Ramps are kept by the choice of one move, so no other may inject.
        with_ramps = np.isin(block, block[ramped]) & ~self._marked(program.outgoing[ramped])
        self._refuse(self.is_coupled & with_ramps[rows.column])

    def _marked(self, columns: Ints) -> np.ndarray:
        return np.bincount(columns, minlength=self.program.columns) > 0

    def _in_rows_with(self, marked: np.ndarray) -> np.ndarray:
        rows = self.program.rows
        found = np.bincount(rows.row, marked[rows.column], len(rows)) > 0
        return np.asarray(found[rows.row] & ~self.is_coupled)

    def _refuse(self, entries: np.ndarray) -> None:
        self.fits[self.block[self.program.rows.column[entries]]] = False

    def _read_buses(self, count: int) -> None:
        rows, self.bus = self.program.rows, np.full(count, -1)
        owner = self.block[rows.column]
        self.bus[owner[self.is_coupled]] = rows.row[self.is_coupled]
        self._refuse(self.is_coupled & (self.bus[owner] != rows.row))

    def _read_dynamics(self) -> None:
        """One row gives the level's change. A second may limit it from the other side."""
        program, rows, size = self.program, self.program.rows, len(self.fits)
        start, end = (self.is_dynamic & side[rows.column] for side in (self.is_start, self.is_end))
        self._refuse(self.is_dynamic & (np.bincount(rows.row, end, len(rows))[rows.row] != 1))
        self._refuse((end & self._is_random) | (self.is_dynamic & self.is_ramp))
        on_end = np.bincount(rows.row, end * rows.coefficient.base, len(rows))[rows.row]
        for sign in (1, -1):  # the level must not be kept with a negative weight
            self._refuse(
                start & (sign * on_end > 0) & (largest(rows.coefficient, self._features, sign) > 0)
            )
        owner = self.block[rows.column]
        number = np.bincount(owner[end], minlength=size)[owner]
        keep = np.divide(rows.coefficient.base, on_end, out=0 * on_end, where=start & (on_end != 0))
        opposed = np.bincount(owner, end * np.sign(on_end), size)[owner] == 0
        alike = np.bincount(owner, keep * np.sign(on_end), size)[owner] == 0
        plain = (self._count[rows.row] == 2) & (rows.row >= program.equalities) & ~self._is_random
        self._refuse(self.is_dynamic & (number > 1) & ~((number == 2) & opposed & alike & plain))

    def _read_dependents(self, linking: np.ndarray) -> None:
        """Each other row makes a column a convex function of one nearer to a level or move."""
        program, rows = self.program, self.program.rows
        self._refuse(linking & ((self._count[rows.row] != 2) | self._is_random))
        entries = np.flatnonzero(linking & (self._count[rows.row] == 2))
        pairs = entries[np.argsort(rows.row[entries], kind="stable")].reshape(-1, 2)
        anchors = np.r_[rows.column[self.is_coupled | self.is_dynamic], program.outgoing]
        self.depth = np.where(self._marked(rows.column[linking]) & ~self._marked(anchors), -1, 0)
        self.depth[: program.incoming], self.root = 0, np.arange(program.columns)
        parent_of = np.full(program.columns, -1)
        for depth in range(_DEPTH):
            for parent, child in (rows.column[pairs].T, rows.column[pairs].T[::-1]):
                new = (self.depth[parent] == depth) & (self.depth[child] < 0)
                self.depth[child[new]], parent_of[child[new]] = depth + 1, parent[new]
                self.root[child[new]] = self.root[parent[new]]
        deeper = np.diff(self.depth[rows.column[pairs]])[:, 0] < 0
        self.links = np.where(deeper[:, None], pairs[:, ::-1], pairs)  # (parent's entry, child's)
        (parent, child), (on_parent, on_child) = (
            table[self.links].T for table in (rows.column, rows.coefficient.base)
        )
        is_equal = rows.row[self.links[:, 0]] < program.equalities
        is_argument = self._marked(program.penalties.argument)[child]
        sound = np.where(
            is_equal,
            (self.depth[child] == 1) & (np.bincount(child, minlength=program.columns)[child] == 1),
            (on_child > 0)
            & ((self.depth[parent] == 0) | (on_parent < 0))
            & (largest(program.cost, self._features, -1)[child] == 0)
            & np.isinf(program.upper.base[child])
            & (~is_argument | (largest(program.lower, self._features, -1)[child] == 0)),
        )
        sound &= (parent_of[child] == parent) & (parent >= program.incoming)
        self._refuse(self.links[~sound, 0])
        capping = (rows.coefficient.base < 0) | (rows.row < program.equalities)
        self._refuse(self.is_bound & capping & (self.depth[rows.column] > 0))
        self.fits[
            self.block[program.penalties.argument[self.depth[program.penalties.argument] <= 0]]
        ] = False
