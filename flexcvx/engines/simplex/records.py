"""What the simplex kernel reads and writes. Every array is flat.

The kernel minimises cost . x within bounds. Each row, entries . x + constant, equals its slack,
which is 0 or at least 0. Only *active* rows are in the basis, with as many basic columns, so its
size follows the constraints that bind and not the number of cuts. The slack of the active row in
position i counts as column `size[COLUMNS] + i`.
"""

from typing import NamedTuple

from flexcvx.kernels import Indices, Reals

OPTIMAL, INFEASIBLE, FAILED = 0, 1, 3  # as in `Status`
DOUBTFUL = 4  # infeasible, but by so little that another solver may not agree
LOWER, UPPER, PRICE, CONSTANT, ENTRY = range(5)  # what an outcome can move
PENALTY, SECOND_ORDER, EXPONENTIAL, POWER = range(4)  # kinds of curve
COLUMNS, ACTIVE, SPARE, CUTS, OFFERED, PIVOTS = range(6)  # the counts in `Work.size`
TOLERANCE = 1e-9  # by how much a row or a bound may be violated
FAR = 1e6  # where a column waits if its cost calls for a bound that it lacks


class Form(NamedTuple):
    """A stage. Its last column is the future's cost, and its last row the offset of the cost."""

    columns: int
    incoming: int
    lower: Reals
    upper: Reals
    price: Reals
    nudge: Reals  # of each price, relative to 1 + its size
    unbounded: int
    unbounded_column: Indices  # those without either bound
    onwards: int
    onward: Indices  # the outgoing columns, and the future's cost
    rows: int
    equalities: int
    linear: int  # after this many rows, each curve has three
    start: Indices
    column: Indices
    entry: Reals
    constant: Reals
    couplings: int
    coupling: Indices
    curves: int
    curve_kind: Indices
    exponent: Reals
    width: int  # the most entries in a cut or a plane
    capacity: int  # the most active rows
    moving: int
    moving_kind: Indices
    moving_index: Indices
    moving_base: Reals
    moving_start: Indices
    feature: Indices
    slope: Reals


class Work(NamedTuple):
    """One thread's scratch space. Rows go: the stage's own, a hull's, and then cuts and planes."""

    size: Indices
    stride: int  # between the next five arrays, which lie in `data` in the order of their kinds
    data: Reals
    lower: Reals
    upper: Reals
    price: Reals
    constant: Reals
    entry: Reals
    cost: Reals  # nudged
    x: Reals
    reduced: Reals  # costs; that of a slack is its row's dual
    side: Reals  # 1 at a lower bound, -1 at an upper, 0 if basic or fixed
    is_basic: Indices
    rate: Reals  # at which each column mends the violation
    candidate: Indices
    key: Indices
    flipped: Indices
    start: Indices
    stop: Indices
    column: Indices
    is_active: Indices
    spare: Indices  # rows that are free for a cut or a plane
    curve: Indices  # of each plane; -1 for a cut
    pull: Reals  # the sum of the duals of each curve's planes
    plane: Reals
    normal: Reals  # three weights for each plane
    pitch: int  # of the next two tables
    inverse: Reals  # by basic column and active row
    table: Reals  # the active rows, by column; zero between calls
    basic: Indices
    active: Indices
    direction: Reals
    residual: Reals
    dual: Reals  # at the true prices
    cuts: Reals  # by coefficient and then by cut
    shortfall: Reals


class Batch(NamedTuple):
    """Instances in the order of solving, and room for their answers."""

    instances: int
    run: int  # each run of this many starts cold, so no answer depends on the threads
    states: Reals
    state_row: Indices
    width: int
    features: Reals
    feature_row: Indices
    future: Indices
    future_start: Indices
    future_rows: Reals
    is_hull: int
    used: Indices  # set for each point of a hull that an answer rests on
    density: int
    looseness: float  # how much of the value may be lost on each curve
    answer_row: Indices
    status: Indices
    value: Reals
    slopes: Reals
    decisions: int  # how many columns to report. If none, the next three are left alone
    columns: Reals
    future_cost: Reals
    duals: Reals
