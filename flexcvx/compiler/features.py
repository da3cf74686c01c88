"""The features of an outcome: its quantities, then any nonlinear functions of them."""

from collections.abc import Iterable
from functools import lru_cache

import cvxpy as cp
import numpy as np

from flexcvx.checks import Floats
from flexcvx.compiler.expressions import NONLINEAR, data_value, degree, quantities
from flexcvx.compiler.program import Affine
from flexcvx.declaration import Input
from flexcvx.errors import InputError

# An expression with the stage whose profiles it reads, and the field of the unit that wrote it.
Datum = tuple[cp.Expression, int, str]


@lru_cache(maxsize=4096)
def _dependence(node: cp.Expression) -> tuple[int, list[int]]:
    return degree(node), quantities(node)


class Features:
    """One stage's map from outcomes to the features in which all its data is affine."""

    def __init__(self, names: int, data: Iterable[Datum]) -> None:
        self._names, self.size = names, names
        self._nonlinear: dict[int, tuple[Datum, slice]] = {}
        self._signed: list[tuple[Input, int, str]] = []
        for node, stage, field in data:
            order, _ = _dependence(node)
            if order == NONLINEAR and node.id not in self._nonlinear:
                span = slice(self.size, self.size + node.size)
                self._nonlinear[node.id], self.size = ((node, stage, field), span), span.stop
            if order:
                signed = (p for p in node.parameters() if p.is_nonneg() != p.is_nonpos())
                self._signed += [(p, stage, field) for p in signed if isinstance(p, Input)]

    def __call__(self, outcomes: Floats) -> Floats:
        if not self._nonlinear and not self._signed:
            return outcomes
        distinct, which = np.unique(outcomes, axis=0, return_inverse=True)
        features = np.zeros((len(distinct), self.size))
        features[:, : self._names] = distinct
        for outcome, row in zip(distinct, features, strict=True):
            for parameter, stage, field in self._signed:
                if np.any(parameter.at(stage, outcome) * (1 if parameter.is_nonneg() else -1) < 0):
                    raise InputError(
                        f"{field}.{parameter.name()}: changes sign in stage {stage}, so the unit "
                        "may not be convex; keep it to the sign that the model's outcomes have"
                    )
            for (node, stage, field), span in self._nonlinear.values():
                row[span] = data_value(node, stage, outcome)
                unsound = node.is_nonneg() and row[span].min() < 0  # an odd power of a negative
                if unsound or not np.isfinite(row[span]).all():
                    raise InputError(
                        f"{field}: `{node}` is not defined in stage {stage} for the outcome "
                        f"{outcome.tolist()}; keep the random values where it is defined"
                    )
        return features[which.ravel()]

    def affine(self, node: cp.Expression, stage: int) -> Affine:
        """An expression without variables, flattened, as a function of the features."""
        order, used = _dependence(node)
        origin = np.zeros(self._names)
        if not order:
            return Affine.constant(data_value(node, stage, origin), self.size)
        slope = np.zeros((node.size, self.size))
        if order == NONLINEAR:
            slope[:, self._nonlinear[node.id][1]] = np.eye(node.size)
            return Affine.dense(np.zeros(node.size), slope)
        base = data_value(node, stage, origin)
        finite = np.isfinite(base)
        for quantity in used:
            # A long step keeps a large constant term from rounding the slope.
            step = np.where(np.arange(self._names) == quantity, 2.0**20, 0)
            slope[finite, quantity] = (data_value(node, stage, step)[finite] - base[finite]) / 2**20
        return Affine.dense(base, slope)
