"""The cuts of a whole horizon: a pool for each place and context."""

import copy
from collections.abc import Sequence

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.deciding.rule import grouped
from flexcvx.scaling import Scaled
from flexcvx.sddp.cuts import Pool
from flexcvx.sddp.floors import floors

Pools = list[list[Pool]]  # by stage and context: the future after that stage


def is_selective(problem: Scaled, place: int) -> bool:
    """Whether a pool drops cuts. The first stage keeps them all, so the bound never falls."""
    if problem.graph.is_cyclic:  # `Laps` chooses the last place's
        return place < len(problem.programs) - 1
    return problem.prelude.place(place) > 0


def new_pools(problem: Scaled) -> Pools:
    """Pools with only their floor."""
    return [
        [
            Pool(floor, len(program.outgoing), selective=is_selective(problem, place))
            for _ in range(problem.graph.layers[place].contexts)
        ]
        for place, (program, floor) in enumerate(
            zip(problem.programs, floors(problem), strict=True)
        )
    ]


def values_at(pools: Sequence[Pool], states: Floats, contexts: Ints) -> Floats:
    """The bound at each state, from the pool of its context."""
    values = np.zeros(len(states))
    for context, rows in grouped(contexts):
        values[rows] = pools[context].value(states[rows])
    return values


def snapshot(pools: Pools) -> Pools:
    """Places that share their pools, as in a horizon that repeats, go on sharing them."""
    copies = {id(place): [copy.copy(pool) for pool in place] for place in pools}
    return [copies[id(place)] for place in pools]
