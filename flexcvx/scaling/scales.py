"""Choosing the unit in which solvers measure each variable, and the cost."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats
from flexcvx.compiler import Problem, Program
from flexcvx.compiler.sizes import largest, log2

# All in binary digits.
DEAREST = 17  # the most that one unit of a variable may cost, in units of cost
_USUAL_SPREAD = 23  # costs within this of the least one count towards the typical cost
_COMFORT = 10  # how far above the unit of cost a cost that is paid should lie
_NARROWEST = 20  # how far below its widest size a variable may be scaled
_IN_SIGHT = 8  # and an added one, below the size that its neighbours suggest
_FINER = 10  # by which a large variable may outgrow its scale, and still be solved for
_ROUNDING = 23  # below its scale, at which a value that a solver found says nothing


class Scales(NamedTuple):
    """Base-2 logarithms: of each key's unit, and of the unit of cost."""

    keys: Floats
    cost: float

    def is_near(self, other: "Scales", digits: float) -> bool:
        apart = np.abs(np.append(self.keys - other.keys, self.cost - other.cost))
        return bool(apart.max() <= digits)


def from_data(problem: Problem) -> Scales:
    """Scales for a model that does what its demands and requirements force it to."""
    return _priced(problem, problem.sizes.likely)


def from_limits(problem: Problem) -> Scales:
    """Scales for a model that runs up to its limits, as one that trades does."""
    sizes = problem.sizes
    limits = np.where(np.isfinite(sizes.limit), sizes.limit, sizes.room)
    return _priced(problem, sizes.completed(sizes.widest(limits)))


def finer(problem: Problem, scales: Scales) -> Scales:
    """Scales that resolve what is left when the largest flows have cancelled."""
    sizes = problem.sizes
    smallest = scales.keys[sizes.declared & (sizes.limit > -np.inf)].min(initial=np.inf)
    keys = np.clip(smallest, scales.keys - _FINER, scales.keys)
    return Scales(_priced(problem, keys).keys, scales.cost)


def from_solution(
    problem: Problem, before: Scales, columns: Sequence[Floats], stake: float
) -> Scales:
    """Scales for decisions like `columns`, whose costs come to `stake`."""
    sizes, found = problem.sizes, np.zeros(problem.sizes.count)
    for readout, decided in zip(problem.readouts, columns, strict=True):
        np.maximum.at(found, readout.keys.columns, np.abs(decided).max(axis=0, initial=0))
    found = log2(found)
    seen = np.where(found > before.keys - _ROUNDING, found, -np.inf)
    widest = sizes.widest(seen)
    floor = np.where(np.isfinite(widest), np.maximum(sizes.modest, widest - _NARROWEST), -np.inf)
    keys = np.maximum(seen, floor)
    if (added := np.isfinite(seen) & ~sizes.declared).any():
        # What CVXPY adds, such as a distance from a target, must stay in sight of what it follows.
        followed = sizes.completed(np.where(added, -np.inf, keys))
        keys[added] = np.maximum(keys, followed - _IN_SIGHT)[added]
    keys = sizes.completed(keys)
    paid = np.max(seen + sizes.price, initial=-np.inf)
    return _priced(problem, keys, (paid, float(log2(stake))), seen)


def _priced(
    problem: Problem,
    keys: Floats,
    spent: tuple[float, float] | None = None,
    seen: Floats | float = -np.inf,
) -> Scales:
    """`keys` with a unit of cost, and with the variables that are too dear for it made smaller.

    `spent` is the largest cost that a solution pays for one variable, and its costs in all.
    """
    sizes, keys = problem.sizes, np.where(problem.sizes.is_whole, 0, np.round(keys))
    exponents, arguments = np.zeros(len(keys)), np.zeros(len(keys), np.intp)
    cappable = np.ones(len(keys), bool)
    for _, program, own, features, _ in problem.alike:
        key, (argument, value, exponent) = own.columns, program.penalties
        arguments[key[value]], exponents[key[value]] = key[argument], exponent
        firm = ~can_cap(program) & (largest(program.cost, features) > 0)
        cappable[key[firm.any(axis=1)]] = False
    curved = np.flatnonzero(exponents)
    keys[curved] = keys[arguments[curved]] * exponents[curved]
    costs = np.where(sizes.limit > -np.inf, keys + sizes.price, -np.inf)
    straight = np.isfinite(costs) & (exponents == 0)
    typical = costs[straight if straight.any() else np.isfinite(costs)]
    cost = np.median(typical[typical <= typical.min() + _USUAL_SPREAD]) if typical.size else 0.0
    if spent:
        paid, stake = spent
        cost = max(min(max(cost, paid - _COMFORT), stake), min(paid - DEAREST + 2, stake + 6))
    else:
        cost = max(cost, costs[straight & ~cappable].max(initial=-np.inf) - DEAREST)
    cost = float(np.round(cost)) if np.isfinite(cost) else 0.0

    affordable = np.floor(cost + DEAREST - sizes.price)
    shrunk = (
        (~cappable | np.isfinite(seen) | np.isinf(costs)) & (keys > affordable) & ~sizes.is_whole
    )
    keys[shrunk] = affordable[shrunk]
    # A deviation is far smaller than what deviates: it stays near where it costs a typical sum.
    deviation = np.round((cost - sizes.price[curved]) / exponents[curved])
    deviation = np.maximum(
        deviation, np.round(np.broadcast_to(seen, keys.shape)[arguments[curved]])
    )
    keys[arguments[curved]] = np.minimum(keys[arguments[curved]], deviation)
    keys[curved] = keys[arguments[curved]] * exponents[curved]
    return Scales(keys, cost)


def can_cap(program: Program) -> np.ndarray:
    """Which columns can only add to the cost, so that a lower price gives a lower bound."""
    found = (program.lower.base == 0) & (program.cost.base >= 0)
    found[program.lower.index] = found[program.cost.index] = False
    found[program.penalties.value] = False
    return np.asarray(found)
