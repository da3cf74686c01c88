"""Evaluating an expression without variables in many stages, or under many outcomes, at once."""

import cvxpy as cp
import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.compiler.expressions import data_value
from flexcvx.compiler.internals import POINTWISE, REARRANGING, Sum
from flexcvx.compiler.series import equal_columns
from flexcvx.declaration import Input


def data_values(node: cp.Expression, stages: Ints, outcomes: Floats) -> Floats:
    """What `data_value` gives, as a column for each stage and the outcome in that row."""
    with np.errstate(all="ignore"):
        values = _values(node, stages, outcomes)
    return np.broadcast_to(values, (len(stages), *node.shape)).T.reshape(node.size, len(stages))


def _values(node: cp.Expression, stages: Ints, outcomes: Floats) -> Floats:
    """The first axis is for the cases, and has length 1 if they are all the same."""
    if isinstance(node, Input):
        return node.at(stages, outcomes.T[(..., *[None] * node.ndim)])
    inputs = [leaf for leaf in node.parameters() if isinstance(leaf, Input)]
    count = len(stages)
    if not inputs or count == 1:
        return data_value(node, stages[0], outcomes[0]).reshape(node.shape, order="F")[None]
    if isinstance(node, POINTWISE):
        args = [_values(arg, stages, outcomes) for arg in node.args]
        args = [a.reshape(len(a), *[1] * (node.ndim + 1 - a.ndim), *a.shape[1:]) for a in args]
        return np.broadcast_to(np.asarray(node.numeric(args), float), (count, *node.shape))
    if isinstance(node, REARRANGING):
        ends = np.cumsum([arg.size for arg in node.args])
        pairs = zip(node.args, ends, strict=True)
        sources = [np.arange(end - a.size, end, dtype=float).reshape(a.shape) for a, end in pairs]
        picks = np.asarray(node.numeric(sources), np.intp).reshape(node.shape)
        return _side_by_side(node.args, stages, outcomes)[:, picks]
    if isinstance(node, Sum) and node.size == 1:
        return _side_by_side(node.args, stages, outcomes).sum(axis=1).reshape(count, *node.shape)
    values = np.empty((count, *node.shape))
    for same in equal_columns(_side_by_side(inputs, stages, outcomes).T):
        values[same] = _values(node, stages[same[:1]], outcomes[same[:1]])
    return values


def _side_by_side(nodes: list[cp.Expression], stages: Ints, outcomes: Floats) -> Floats:
    flat = (_values(node, stages, outcomes).reshape(-1, node.size) for node in nodes)
    return np.hstack([np.broadcast_to(part, (len(stages), part.shape[1])) for part in flat])
