"""The features of an outcome: its quantities, then any nonlinear functions of them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from flexcvx.checks import Floats, Ints
from flexcvx.compiler.data import data_values
from flexcvx.compiler.expressions import NONLINEAR, degree, quantities
from flexcvx.compiler.internals import POINTWISE
from flexcvx.compiler.program import Affine
from flexcvx.compiler.series import grouped
from flexcvx.declaration import Input
from flexcvx.errors import InputError

Datum = tuple[cp.Expression, str]  # with the field of the unit that wrote it
_LONG_STEP = 2.0**20  # keeps a large constant term from rounding a slope


@lru_cache(maxsize=4096)
def _dependence(node: cp.Expression) -> tuple[int, list[int]]:
    return degree(node), quantities(node)


def _quantity_by_entry(node: cp.Expression) -> Ints | None:
    """The one quantity that each entry of a random expression follows, if that is plain to see."""
    if isinstance(node, Input):
        return np.broadcast_to(node.quantities, node.size)
    random = [arg for arg in node.args if degree(arg)]
    if not isinstance(node, POINTWISE) or any(arg.shape != node.shape for arg in random):
        return None
    first, *others = map(_quantity_by_entry, random)
    agree = first is not None and all(o is not None and (o == first).all() for o in others)
    return first if agree else None


class Features:
    """The map from outcomes to the features in which some stages' data is affine."""

    def __init__(self, names: int, data: Iterable[Datum]) -> None:
        self._names, self.size = names, names
        self._nonlinear: dict[int, tuple[Datum, slice]] = {}
        self._signed: list[tuple[Input, str]] = []
        for node, field in data:
            order, _ = _dependence(node)
            if order == NONLINEAR and node.id not in self._nonlinear:
                span = slice(self.size, self.size + node.size)
                self._nonlinear[node.id], self.size = ((node, field), span), span.stop
            if order:
                signed = (p for p in node.parameters() if p.is_nonneg() != p.is_nonpos())
                self._signed += [(p, field) for p in signed if isinstance(p, Input)]
        self.are_outcomes = not self._nonlinear and not self._signed

    def __call__(self, stages: Ints, outcomes: Floats) -> Floats:
        """The features of each outcome, in the stage that goes with it."""
        features = np.zeros((len(outcomes), self.size))
        features[:, : self._names] = outcomes
        for parameter, field in self._signed:
            values = data_values(parameter, stages, outcomes) * (1 if parameter.is_nonneg() else -1)
            for at in np.flatnonzero((values < 0).any(axis=0)):
                raise InputError(
                    f"{field}.{parameter.name()}: changes sign in stage {stages[at]}, so the unit "
                    "may not be convex; keep it to the sign that the model's outcomes have"
                )
        for (node, field), span in self._nonlinear.values():
            values = data_values(node, stages, outcomes)
            if np.isinf(values).any():
                values = np.where(self._unlimited(node, stages), 0, values)
            unsound = (values < 0) & node.is_nonneg()  # an odd power of a negative
            for at in np.flatnonzero((unsound | ~np.isfinite(values)).any(axis=0)):
                raise InputError(
                    f"{field}: `{node}` is not defined in stage {stages[at]} for the outcome "
                    f"{outcomes[at].tolist()}; keep the random values where it is defined"
                )
            features[:, span] = values.T
        return features

    def _unlimited(self, node: cp.Expression, stages: Ints) -> Floats:
        """The entries that are infinite in any outcome, as a limit may be, and 0 for the others."""
        tables = [leaf.offset for leaf in node.parameters() if isinstance(leaf, Input)]
        tables += [leaf.value for leaf in node.constants() if not sp.issparse(leaf.value)]
        if not any(np.isinf(table).any() for table in tables):
            return np.zeros((node.size, len(stages)))
        values = data_values(node, stages, np.full((len(stages), self._names), np.nan))
        return np.where(np.isinf(values), values, 0)

    def affine(self, node: cp.Expression, stages: Ints) -> Affine:
        """An expression without variables, flattened, as a series in terms of the features."""
        order, used = _dependence(node)
        origin = np.zeros((len(stages), self._names))
        if not order:
            return Affine.constant(data_values(node, stages, origin), self.size)
        slope = np.zeros((node.size, self.size, len(stages)))
        if order == NONLINEAR:
            slope[:, self._nonlinear[node.id][1]] = np.eye(node.size)[..., None]
            base = self._unlimited(node, stages)
            return Affine.dense(base, slope * (base == 0)[:, None])
        base = data_values(node, stages, origin)
        finite = np.isfinite(base)
        entry, when = np.nonzero(finite)
        own = _quantity_by_entry(node)  # if so, a vector's quantities can all move at once
        for moving in used if own is None else [own[entry]]:
            step = origin.copy()
            step[:, np.unique(moving)] = _LONG_STEP
            moved = data_values(node, stages, step)
            slope[entry, moving, when] = (moved[finite] - base[finite]) / _LONG_STEP
        return Affine.dense(base, slope)


@dataclass(frozen=True)
class StageFeatures:
    """One stage's map from outcomes to features."""

    shared: Features
    stage: int

    def __call__(self, outcomes: Floats) -> Floats:
        if self.shared.are_outcomes:
            return outcomes
        if not len(outcomes):
            return np.zeros((0, self.shared.size))
        return self.shared(np.full(len(outcomes), self.stage), outcomes)


def all_features(
    maps: Sequence[Callable[[Floats], Floats]], outcomes: Sequence[Floats]
) -> list[Floats]:
    """Each map applied to its outcomes, and together where stages share one."""
    joint = {
        place: own
        for place, own in enumerate(maps)
        if isinstance(own, StageFeatures) and not own.shared.are_outcomes
    }
    found: dict[int, Floats] = {}
    places = np.array(list(joint))
    for group in grouped(own.shared for own in joint.values()):
        chosen = places[group].tolist()
        counts = [len(outcomes[place]) for place in chosen]
        stages = np.repeat([joint[place].stage for place in chosen], counts)
        features = joint[chosen[0]].shared(stages, np.vstack([outcomes[place] for place in chosen]))
        found.update(zip(chosen, np.split(features, np.cumsum(counts)[:-1]), strict=True))
    return [
        found[place] if place in found else own(outcomes[place]) for place, own in enumerate(maps)
    ]
