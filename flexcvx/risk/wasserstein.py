"""The ball of distributions that the nominal one can be moved to at a limited cost."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from typing import ClassVar

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from flexcvx import checks
from flexcvx.checks import Floats, Ints
from flexcvx.errors import InputError
from flexcvx.risk.ball import TINY, TOLERANCE, Ball
from flexcvx.risk.forms import Conic, repeated, weighted_sum

# How many distances are worked on at once, and how many from a callback are remembered.
BLOCK = 250_000
REMEMBERED = 4_000_000


@dataclass(frozen=True)
class Wasserstein(Ball):
    """Guards against probability that moves from outcomes to others near them.

    It is the largest mean cost over the probabilities that the process's own can be moved to.

    Args:
        radius: The most that probability may move on average, in the random quantities' own units.
            0 gives the expectation, even where two outcomes coincide.
        distance: A function `distance(origin, destination)` of two outcomes, each a 1-D array of
            the random quantities. The default is Euclidean.
    """

    kind: ClassVar[str] = "wasserstein"
    distance: Callable[[Floats, Floats], float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.distance is not None and not callable(self.distance):
            raise InputError(
                f"distance: expected a function of two outcomes, but got {self.distance!r:.80}; "
                "leave it out for the Euclidean distance"
            )

    def _weights(self, gaps: Floats, nominal: Floats, outcomes: Floats) -> Floats:
        size = max(1, BLOCK // gaps.shape[1] ** 2)
        result = np.empty(gaps.shape)
        for start in range(0, len(gaps), size):
            block = slice(start, start + size)
            distances = self._distances(outcomes[block])
            result[block] = _transport(gaps[block], nominal[block], distances, self.radius)
        return result

    def _covering_radius(self, nominal: Floats, outcomes: Floats) -> Floats:
        return (nominal[:, None, :] @ self._distances(outcomes)).max(axis=(1, 2))

    def _conic(
        self, costs: cp.Expression, nominal: Floats, outcomes: Floats, radii: Floats
    ) -> Conic:
        rows, columns = nominal.shape
        distances = self._distances(outcomes).reshape(rows, columns**2)
        # Distances count in radii, and a move longer than the radius has its row scaled down, so
        # no coefficient exceeds 1. Unscaled, Clarabel stops far from the optimum at small radii.
        unit = np.maximum(radii, TINY)[:, None]
        longer = np.maximum(distances, unit)
        price, best = cp.Variable(rows, nonneg=True), cp.Variable(nominal.shape)
        identity, ones = sp.eye_array(columns), np.ones((1, columns))
        origins, destinations = sp.kron(identity, ones, "csc"), sp.kron(ones, identity, "csc")
        gains = cp.multiply(unit / longer, costs @ destinations - best @ origins)
        fares = cp.multiply(distances / longer, repeated(price, columns**2))
        return weighted_sum(nominal, best) + price, [gains <= fares]

    def _distances(self, outcomes: Floats) -> Floats:
        """The distances by node, origin and destination."""
        rows, columns, quantities = outcomes.shape
        if not quantities:
            raise InputError("outcomes: Wasserstein measures distances between them; give them")
        distinct = outcomes[:1] if outcomes.strides[0] == 0 else outcomes
        if self.distance is None:
            differences = distinct[:, :, None] - distinct[:, None, :]
            distances = np.sqrt(np.einsum("nijq,nijq->nij", differences, differences))
        else:
            distances = np.array([self._called(points) for points in distinct])
        return np.broadcast_to(distances, (rows, columns, columns))

    @cached_property
    def _remembered(self) -> dict[tuple[int, bytes], Floats]:
        return {}

    def _called(self, points: Floats) -> Floats:
        """One node's distances from the callback, which is too slow to repeat at every visit."""
        assert self.distance is not None
        key = len(points), points.tobytes()
        distances = self._remembered.get(key)
        if distances is None:
            distances = np.zeros((len(points), len(points)))
            for i, j in permutations(range(len(points)), 2):
                given = np.squeeze(self.distance(points[i].copy(), points[j].copy()))
                distances[i, j] = checks.number("distance", given, low=0)
            if len(self._remembered) * max(distances.size, 100) > REMEMBERED:
                self._remembered.clear()
            self._remembered[key] = distances
        return distances


def _transport(gaps: Floats, nominal: Floats, distances: Floats, radius: float) -> Floats:
    """The least mean gap within a transport budget, exactly.

    A plan sends each outcome to one destination. The optimum blends a plan within the budget
    (near) with one beyond it (far), both best at the same price per unit of distance. Each round
    takes the price at which the two tie, and the best plan at that price replaces one of them.
    """
    rows, columns = gaps.shape
    node, origin = np.arange(rows)[:, None], np.arange(columns)

    def assess(plan: Ints) -> tuple[Floats, Floats]:
        travelled = distances[node, origin, plan]
        return np.vecdot(nominal, gaps[node, plan]), np.vecdot(nominal, travelled)

    def arrivals(plan: Ints, share: Floats) -> Floats:
        moved = (share[:, None] * nominal).ravel()
        totals = np.bincount((node * columns + plan).ravel(), moved, gaps.size)
        return np.asarray(totals, dtype=float).reshape(gaps.shape)

    near = np.tile(origin, (rows, 1))
    near_gap, near_cost = np.vecdot(nominal, gaps), np.zeros(rows)
    far = np.where(gaps[:, None, :] == 0, distances, np.inf).argmin(axis=2)
    far_gap, far_cost = assess(far)
    covered = far_cost <= radius
    busy = ~covered
    while busy.any():
        price = (near_gap - far_gap) / np.where(busy, far_cost - near_cost, np.inf)
        plan = (gaps[:, None, :] + price[:, None, None] * distances).argmin(axis=2)
        gap, cost = assess(plan)
        busy &= gap + price * cost < near_gap + price * near_cost - TOLERANCE
        within = cost <= radius
        for chosen, kept, kept_gap, kept_cost in (
            (busy & within, near, near_gap, near_cost),
            (busy & ~within, far, far_gap, far_cost),
        ):
            np.copyto(kept, plan, where=chosen[:, None])
            np.copyto(kept_gap, gap, where=chosen)
            np.copyto(kept_cost, cost, where=chosen)
    span = np.maximum(far_cost - near_cost, TINY)
    share = np.where(covered, 1, np.minimum(radius - near_cost, span) / span)
    return arrivals(near, 1 - share) + arrivals(far, share)
