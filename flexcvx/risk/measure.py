"""The risk measure interface, and convex mixtures of measures."""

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
from flexcvx.risk.coherence import check_conic, check_weights
from flexcvx.risk.forms import Conic

_NEUTRAL = (("kind", "expectation"), ("radius", 0), ("tail", 1), ("tail_weight", 0))
_PASSED: dict[int, set[tuple[str, int]]] = {}  # trials, by the id of each living measure


class RiskMeasure(ABC):
    """The largest expected cost over a set of distributions that does not depend on the costs.

    A subclass defines `weights`, which SDDP needs, and may add `conic` for the exact method.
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
        result[live] = _distributions(self, z[None, live], q[None, live], points[None, live])[0]
        return result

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
        return float(self.probabilities(costs, nominal, outcomes) @ np.asarray(costs, dtype=float))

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
        result = np.zeros(costs.shape)
        for share, measure in _shares(self):
            result += share * checked_weights(measure, costs, nominal, outcomes)
        return result

    def conic(self, costs: cp.Expression, nominal: Floats, outcomes: Floats) -> Conic:
        terms, constraints = [], []
        for share, measure in _shares(self):
            value, needed = checked_conic(measure, costs, nominal, outcomes)
            terms.append(share * value)
            constraints += needed
        return sum(terms[1:], terms[0]), constraints

    def __str__(self) -> str:
        return "+".join(f"{_text(weight)}*{measure}" for weight, measure in self.parts)


def _shares(mixture: Mixture) -> list[tuple[float, RiskMeasure]]:
    """The parts that count, with weights that sum to exactly 1."""
    total = sum(weight for weight, _ in mixture.parts)
    if abs(total - 1) > PROBABILITY_TOLERANCE:
        raise InputError(f"risk: the weights of {mixture} sum to {total:.8g}; make them sum to 1")
    return [(weight / total, measure) for weight, measure in mixture.parts if weight > 0]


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


def checked_weights(
    measure: RiskMeasure, costs: Floats, nominal: Floats, outcomes: Floats
) -> Floats:
    """`measure.weights` for a solver, whose costs may be scaled. A user's own are verified."""
    result = _distributions(measure, costs, nominal, outcomes)
    _try(measure, "weights", nominal, outcomes)
    return result


def checked_conic(
    measure: RiskMeasure, costs: cp.Expression, nominal: Floats, outcomes: Floats
) -> Conic:
    """`measure.conic` for a solver. A user's own is verified against its weights."""
    result = measure.conic(costs, nominal, outcomes)
    _try(measure, "weights", nominal, outcomes)
    _try(measure, "conic", nominal, outcomes)
    return result


def _try(measure: RiskMeasure, method: str, nominal: Floats, outcomes: Floats) -> None:
    """Put a method of a user's measure on trial, once for each number of outcomes."""
    if _built_in(measure) or nominal.shape[1] == 1 or not len(nominal):
        return
    if id(measure) not in _PASSED:
        weakref.finalize(measure, _PASSED.pop, id(measure), None)
    passed, trial = _PASSED.setdefault(id(measure), set()), (method, nominal.shape[1])
    if trial not in passed:
        name, weights = type(measure).__name__, partial(_distributions, measure)
        if method == "weights":
            check_weights(name, weights, nominal, outcomes)
        else:
            check_conic(name, weights, measure.conic, nominal, outcomes)
        passed.add(trial)


def _distributions(
    measure: RiskMeasure, costs: Floats, nominal: Floats, outcomes: Floats
) -> Floats:
    """`measure.weights`, verified to be distributions if the measure is a user's own."""
    if costs.shape[1] == 1:
        if isinstance(measure, Mixture):
            _shares(measure)
        return np.ones(costs.shape)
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
