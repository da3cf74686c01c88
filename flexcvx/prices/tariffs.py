"""Recognising, in the stages' rows, a block that pays for the highest power that it injects."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats
from flexcvx.compiler import Program
from flexcvx.prices.blocks import restricted
from flexcvx.scaling import Scaled


class Tariff(NamedTuple):
    """The block in one stage."""

    bus: int
    charge: float  # for each unit by which the peak rises
    per_injection: float  # of the peak
    price: Floats  # this and the next are of the injection, by outcome
    limit: Floats


def read_tariff(program: Program, features: Floats) -> Tariff | None:
    """The tariff, if a block's rows say only that the peak never falls and covers one move."""
    rows, count = program.rows, len(program.couplings)
    shape = program.incoming, program.columns, program.equalities, program.inequalities
    if shape != (1, 3, count, 2) or len(rows) != count + 2 or program.penalties.value.size:
        return None
    end = int(program.outgoing[0])
    order = [0, end, 3 - end]  # the peak at the start and at the end, and the move
    if not end or rows.coefficient.varies or rows.constant(features)[:, count:].any():
        return None
    matrix = rows.matrix(3).toarray()[:, order]
    rising, covering = sorted(matrix[count:], key=lambda row: row[0])
    cost, lower, upper = (
        v(features)[:, order] for v in (program.cost, program.lower, program.upper)
    )
    bus, charge = int(matrix[:count, 2].argmax()) if count else 0, cost[0, 1]
    fits = (
        np.count_nonzero(matrix[:count]) == 1
        and matrix[bus, 2] > 0
        and (rising[0] == -rising[1] < 0 == rising[2])
        and (covering[2] < 0 == covering[0] < covering[1])
        and charge > 0
        and np.all(cost[:, :2] == [-charge, charge])
        and np.all((lower[:, 1] <= 0) & (upper[:, 1] == np.inf) & (lower[:, 2] == 0))
    )
    if not fits:
        return None
    power = matrix[bus, 2]
    per_injection = -covering[2] / covering[1] / power
    return Tariff(bus, charge, per_injection, cost[:, 2] / power, upper[:, 2] * power)


def read_tariffs(problem: Scaled, kept: Sequence[np.ndarray]) -> list[Tariff] | None:
    """A block's tariff at each place, if it is a ratchet in all."""
    found: list[Tariff] = []
    for place in problem.prelude.dropped(range(len(kept))):
        own = restricted(problem.programs[place], kept[place])
        tariff = read_tariff(own, problem.features[place])
        if not tariff or (found and (tariff.bus != found[0].bus or _differ(tariff, found[0]))):
            return None
        found.append(tariff)
    return problem.prelude.added(found, found[0]._replace(price=np.zeros(1), limit=np.zeros(1)))


def _differ(one: Tariff, other: Tariff) -> bool:
    return abs(one.charge - other.charge) > 1e-12 * one.charge
