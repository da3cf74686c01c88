"""The interfaces of risk measures, mixtures of them, and how solvers call on them."""

import dataclasses
import numbers
import weakref
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from flexcvx import checks
from flexcvx.checks import PROBABILITY_TOLERANCE, Floats
from flexcvx.errors import InputError
from flexcvx.risk.axioms import check_coherent, check_conic, check_convex, telling_size
from flexcvx.risk.forms import Conic

_NEUTRAL = (("kind", "expectation"), ("radius", 0), ("tail", 1), ("tail_weight", 0), ("gamma", 0))
_PASSED: dict[int, set[tuple[str, int]]] = {}  # trials, by the id of each living measure


class RiskMeasure(ABC):
    """The largest expected cost over a set of distributions that does not depend on the costs.

    A subclass defines `weights`, which SDDP needs, and may add `conic` for the exact method.
    It sees costs in the solvers' units. If it needs them in yours, use `ConvexRiskMeasure`.
    """

    kind: ClassVar[str] = "custom"

    @abstractmethod
    def weights(self, costs: Floats, nominal: Floats, outcomes: Floats) -> Floats:
        """The worst-case probabilities, shape (N, K), of N nodes with K outcomes each.

        `costs` and `nominal` have shape (N, K); each row of `nominal` is positive and sums to 1.
        `outcomes`, shape (N, K, quantities), holds the random quantities. Change none of them.
        """

    def conic(self, costs: cp.Expression, nominal: Floats, outcomes: Floats) -> Conic:
        """The measure as a CVXPY program, for the exact method.

        It returns an affine (N,) expression, and constraints under which its minimum is the
        measure. `costs` is an affine (N, K) expression; `nominal` and `outcomes` are as in
        `weights`.
        """
        raise InputError(
            f"risk: {type(self).__name__} has no conic form, which the exact method needs; "
            "use SDDP, or add a conic(costs, nominal, outcomes) method to the class"
        )

    def probabilities(
        self, costs: ArrayLike, nominal: ArrayLike | None = None, outcomes: ArrayLike | None = None
    ) -> Floats:
        """The worst-case probabilities of one list of costs.

        Args:
            costs: One cost for each outcome.
            nominal: The outcomes' probabilities, equal by default. An outcome of probability 0
                keeps it.
            outcomes: One number, or one row of numbers, for each cost. `Wasserstein` needs them.
        """
        return _at_one_node(self, costs, nominal, outcomes)[0]

    def value(
        self, costs: ArrayLike, nominal: ArrayLike | None = None, outcomes: ArrayLike | None = None
    ) -> float:
        """The measure of one list of costs.

        Args:
            costs: One cost for each outcome.
            nominal: The outcomes' probabilities, equal by default. An outcome of probability 0
                keeps it.
            outcomes: One number, or one row of numbers, for each cost. `Wasserstein` needs them.
        """
        weights, penalty = _at_one_node(self, costs, nominal, outcomes)
        return float(weights @ np.asarray(costs, dtype=float) - penalty)

    def __str__(self) -> str:
        if not _built_in(self):
            return type(self).__name__ if type(self).__repr__ is object.__repr__ else repr(self)
        assert dataclasses.is_dataclass(self)
        given = ((field.name, getattr(self, field.name)) for field in dataclasses.fields(self))
        listed = ",".join(f"{name}={_text(value)}" for name, value in given if value is not None)
        return f"{self.kind}:{listed}" if listed else self.kind

    def __mul__(self, weight: float) -> "Mixture":
        if not isinstance(weight, numbers.Real):
            return NotImplemented
        return Mixture([(weight, self)])

    __rmul__ = __mul__

    def __add__(self, other: "RiskMeasure") -> "Mixture":
        if not isinstance(other, RiskMeasure):
            return NotImplemented
        return Mixture([(1, self), (1, other)])


class ConvexRiskMeasure(RiskMeasure):
    """The largest, over some distributions p, of the expected cost under p less a penalty on p.

    A subclass defines `weights`, the p at which that is largest, and `penalty`. It may add `conic`
    for the exact method. All three work in the model's own money.
    """

    @abstractmethod
    def penalty(self, probabilities: Floats, nominal: Floats, outcomes: Floats) -> Floats:
        """What each of N rows of `probabilities` is charged for being implausible, shape (N,).

        It is convex, and its least value is 0. Some probabilities may be 0. `nominal` and
        `outcomes` are as in `weights`.
        """


@dataclass(frozen=True)
class Mixture(RiskMeasure):
    """A weighted sum of measures, also written `0.3 * Expectation() + 0.7 * CVaR(0.1)`.

    Args:
        parts: Pairs of a weight and a measure. The weights must sum to 1 by the time the mixture is
            used.
    """

    kind: ClassVar[str] = "mixture"
    parts: Sequence[tuple[float, RiskMeasure]]

    def __post_init__(self) -> None:
        try:
            pairs = [(weight, measure) for weight, measure in self.parts]
        except (TypeError, ValueError):
            pairs = []
        if not pairs or not all(isinstance(measure, RiskMeasure) for _, measure in pairs):
            raise InputError(
                "mixture: expected (weight, measure) pairs such as "
                f"[(0.3, Expectation()), (0.7, CVaR(0.1))], but got {self.parts!r:.80}"
            )
        parts: list[tuple[float, RiskMeasure]] = []
        for given, measure in pairs:
            weight = checks.number("mixture weight", given, low=0)
            inner = measure.parts if type(measure) is Mixture else [(1.0, measure)]
            parts += [(weight * share, part) for share, part in inner]
        object.__setattr__(self, "parts", tuple(parts))

    def weights(self, costs: Floats, nominal: Floats, outcomes: Floats) -> Floats:
        return _mixed_worst_case(self, costs, nominal, outcomes, 1.0)[0]

    def conic(self, costs: cp.Expression, nominal: Floats, outcomes: Floats) -> Conic:
        return _mixed_conic(self, costs, nominal, outcomes, 1.0)

    def __str__(self) -> str:
        return "+".join(f"{_text(weight)}*{measure}" for weight, measure in self.parts)


def _at_one_node(
    measure: RiskMeasure, costs: ArrayLike, nominal: ArrayLike | None, outcomes: ArrayLike | None
) -> tuple[Floats, float]:
    """The worst-case probabilities of a user's list of costs, and their penalty."""
    z = checks.floats("costs", costs)
    if z.ndim != 1 or not z.size:
        raise InputError("costs: expected a list of numbers, one per outcome")
    equal = np.full(z.size, 1 / z.size)
    q = equal if nominal is None else checks.distribution("nominal", nominal)
    points = np.empty((z.size, 0)) if outcomes is None else checks.floats("outcomes", outcomes)
    if points.ndim not in (1, 2):
        raise InputError("outcomes: expected one number, or one row of numbers, per cost")
    for field, array in (("nominal", q), ("outcomes", points)):
        if len(array) != z.size:
            raise InputError(f"{field}: has {len(array)} entries; give one per cost, {z.size}")
    if points.ndim == 1:
        points = points[:, None]
    live = q > 0
    result = np.zeros(z.size)
    weights, penalty = _worst_case(measure, z[None, live], q[None, live], points[None, live])
    result[live] = weights[0]
    return result, float(penalty[0])


def _shares(mixture: Mixture) -> list[tuple[float, RiskMeasure]]:
    """The parts that count, with weights that sum to exactly 1."""
    total = sum(weight for weight, _ in mixture.parts)
    if abs(total - 1) > PROBABILITY_TOLERANCE:
        raise InputError(f"risk: the weights of {mixture} sum to {total:.8g}; make them sum to 1")
    return [(weight / total, measure) for weight, measure in mixture.parts if weight > 0]


def parts_of(measure: RiskMeasure) -> list[tuple[float, RiskMeasure]]:
    """Measures that are no mixtures, with their shares of `measure`."""
    return _shares(measure) if type(measure) is Mixture else [(1.0, measure)]


def is_neutral(measure: RiskMeasure) -> bool:
    """Whether `measure` is known to equal the expectation."""
    if type(measure) is Mixture:
        return all(is_neutral(part) for _, part in _shares(measure))
    return _built_in(measure) and any(getattr(measure, name, None) == at for name, at in _NEUTRAL)


def complete(measure: RiskMeasure) -> RiskMeasure:
    """`measure` for a new solve, unless it is a mixture whose weights do not sum to 1."""
    _PASSED.get(id(measure), set()).clear()  # a user's own may have changed since
    if isinstance(measure, Mixture):
        for _, part in _shares(measure):
            complete(part)
    return measure


def checked_worst_case(
    measure: RiskMeasure, costs: Floats, nominal: Floats, outcomes: Floats, unit: float = 1.0
) -> tuple[Floats, Floats]:
    """Each node's weights and their penalty, for a solver that counts money in `unit`s.

    The measure is `weights . costs - penalty`, and is at least that at any other costs. A user's
    own measure is verified.
    """
    result = _worst_case(measure, costs, nominal, outcomes, unit)
    _try(measure, "weights", nominal, outcomes)
    return result


def checked_penalty(
    measure: ConvexRiskMeasure, probabilities: Floats, nominal: Floats, outcomes: Floats
) -> Floats:
    """`measure.penalty`, which may be infinite or NaN where `weights` never goes."""
    if _built_in(measure):
        return measure.penalty(probabilities, nominal, outcomes)
    returned = measure.penalty(probabilities.copy(), nominal.copy(), outcomes)
    if np.shape(returned) != (len(nominal),):
        raise InputError(
            f"{type(measure).__name__}.penalty: returned shape {np.shape(returned)}; return one "
            f"number per node, shape {(len(nominal),)}"
        )
    return np.asarray(returned, dtype=float)


def checked_conic(
    measure: RiskMeasure, costs: cp.Expression, nominal: Floats, outcomes: Floats, unit: float = 1.0
) -> Conic:
    """`measure.conic` for a solver that counts money in `unit`s. A user's own is verified."""
    if type(measure) is Mixture:
        return _mixed_conic(measure, costs, nominal, outcomes, unit)
    if _built_in(measure) and hasattr(measure, "for_costs_in"):  # which keeps its cones in scale
        measure, unit = measure.for_costs_in(unit), 1.0
    needs_money = isinstance(measure, ConvexRiskMeasure) and unit != 1
    result = measure.conic(unit * costs if needs_money else costs, nominal, outcomes)
    _try(measure, "weights", nominal, outcomes)
    _try(measure, "conic", nominal, outcomes)
    return (result[0] / unit, result[1]) if needs_money else result


def _mixed_worst_case(
    mixture: Mixture, costs: Floats, nominal: Floats, outcomes: Floats, unit: float
) -> tuple[Floats, Floats]:
    weights, penalty = np.zeros(costs.shape), np.zeros(len(costs))
    for share, measure in _shares(mixture):
        own = checked_worst_case(measure, costs, nominal, outcomes, unit)
        weights += share * own[0]
        penalty += share * own[1]
    return weights, penalty


def _mixed_conic(
    mixture: Mixture, costs: cp.Expression, nominal: Floats, outcomes: Floats, unit: float
) -> Conic:
    terms, constraints = [], []
    for share, measure in _shares(mixture):
        value, needed = checked_conic(measure, costs, nominal, outcomes, unit)
        terms.append(share * value)
        constraints += needed
    return sum(terms[1:], terms[0]), constraints


def _try(measure: RiskMeasure, method: str, nominal: Floats, outcomes: Floats) -> None:
    """Put a method of a user's measure on trial, once for each number of outcomes."""
    if _built_in(measure) or nominal.shape[1] == 1 or not len(nominal):
        return
    if id(measure) not in _PASSED:
        weakref.finalize(measure, _PASSED.pop, id(measure), None)
    passed, trial = _PASSED.setdefault(id(measure), set()), (method, nominal.shape[1])
    if trial not in passed:
        name, worst_case = type(measure).__name__, partial(_worst_case, measure)
        is_convex = isinstance(measure, ConvexRiskMeasure)
        if method == "weights":
            (check_convex if is_convex else check_coherent)(name, worst_case, nominal, outcomes)
        else:
            size = telling_size(worst_case, nominal, outcomes) if is_convex else None
            check_conic(name, worst_case, measure.conic, nominal, outcomes, size)
        passed.add(trial)


def _worst_case(
    measure: RiskMeasure, costs: Floats, nominal: Floats, outcomes: Floats, unit: float = 1.0
) -> tuple[Floats, Floats]:
    if costs.shape[1] == 1:
        if isinstance(measure, Mixture):
            _shares(measure)
        return np.ones(costs.shape), np.zeros(len(costs))
    if type(measure) is Mixture:
        return _mixed_worst_case(measure, costs, nominal, outcomes, unit)
    if not isinstance(measure, ConvexRiskMeasure):
        return _distributions(measure, costs, nominal, outcomes), np.zeros(len(costs))
    weights = _distributions(measure, unit * costs, nominal, outcomes)
    penalty = checked_penalty(measure, weights, nominal, outcomes)
    if not np.isfinite(penalty).all():
        raise InputError(
            f"{type(measure).__name__}.penalty: is not a finite number for probabilities that "
            "weights returned; make it one, also where a probability is 0"
        )
    return weights, penalty / unit


def _distributions(
    measure: RiskMeasure, costs: Floats, nominal: Floats, outcomes: Floats
) -> Floats:
    """`measure.weights`, verified to be distributions if the measure is a user's own."""
    if _built_in(measure):
        return measure.weights(costs, nominal, outcomes)
    field = f"{type(measure).__name__}.weights"
    # Copies, so that a measure which works in place cannot corrupt the solver's arrays.
    result = checks.floats(field, measure.weights(costs.copy(), nominal.copy(), outcomes))
    if result.shape != costs.shape:
        raise InputError(
            f"{field}: returned shape {result.shape}; return one row of probabilities per node, "
            f"shape {costs.shape}"
        )
    if np.any(result < -PROBABILITY_TOLERANCE):
        raise InputError(f"{field}: returned the probability {result.min():g}; keep all at least 0")
    totals = result.sum(axis=1)
    wrong = totals[np.abs(totals - 1) > PROBABILITY_TOLERANCE]
    if wrong.size:
        raise InputError(f"{field}: a row sums to {wrong[0]:.8g}; make each row sum to 1")
    result = np.maximum(result, 0)
    return result / result.sum(axis=1, keepdims=True)


def _built_in(measure: RiskMeasure) -> bool:
    return type(measure).__module__.startswith("flexcvx.risk.")


def _text(value: Any) -> str:
    if callable(value):
        return f"<{getattr(value, '__name__', type(value).__name__).strip('<>')}>"
    return repr(value).removesuffix(".0")
