"""Checks on the expressions, bounds and labels that a unit hands to a stage."""

from collections.abc import Sequence, Sized
from numbers import Integral
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
import pandas as pd
import xarray as xr

from flexcvx import checks
from flexcvx.checks import Floats
from flexcvx.declaration import Input, Role, State
from flexcvx.errors import InputError
from flexcvx.profiles import per_member

Labels: TypeAlias = int | Sequence[Any] | pd.Index
Size: TypeAlias = Labels | tuple[Labels, Labels]

_MOST_ENTRIES = 10**6


def rebuilt(node: Any, args: list[Any]) -> Any:
    """An expression or a constraint with other arguments."""
    if all(new is old for new, old in zip(args, node.args, strict=True)):
        return node
    copy = node.copy(args)
    if isinstance(node, cp.Expression) and copy.shape != node.shape:  # some forget keepdims
        return cp.reshape(copy, node.shape, order="F")
    return copy


def frozen(field: str, term: Any) -> Any:
    """`term` with the user's parameters at their present values: a model never changes."""
    if all(isinstance(parameter, Input) for parameter in term.parameters()):
        return term
    if isinstance(term, cp.Parameter):
        if term.value is None:
            raise InputError(f"{field}: the parameter {term.name()} has no value; set it")
        return cp.Constant(term.value)
    if not term.args or not all(isinstance(arg, cp.Expression) for arg in term.args):
        own = (p for p in term.parameters() if not isinstance(p, Input))
        return term.tree_copy({id(parameter): frozen(field, parameter) for parameter in own})
    args, data = [frozen(field, arg) for arg in term.args], term.get_data() or ()
    if any(isinstance(item, cp.Expression) for item in data):  # such as an exponent
        data = [frozen(field, item) if isinstance(item, cp.Expression) else item for item in data]
        return type(term)(*args, *data)
    return rebuilt(term, args)


def expression(field: str, method: str, value: Any) -> cp.Expression:
    if isinstance(value, cp.Expression):
        return frozen(field, value)
    if isinstance(value, State):
        raise InputError(f"{field}: {method}() got a state; use its .start or .end")
    return cp.Constant(checks.floats(f"{field}: {method}()", value))


def total(
    field: str, method: str, term: cp.Expression, stages: int, members: pd.Index | None
) -> cp.Expression:
    """The sum of a cost or an injection, unless its shape looks like a slip."""
    sizes = {variable.size for variable in term.variables()}
    per_stage = term.shape == (stages,) != (1,) and any(
        c.shape == term.shape for c in term.constants()
    )
    if members is None and per_stage and sizes == {1}:
        raise InputError(
            f"{field}: {method}() got one value for each stage; read a profile with "
            "stage.at(...), or add the values up with cp.sum"
        )
    if members is not None and not term.ndim and not sizes and not term.is_zero():
        raise InputError(
            f"{field}: {method}() got one number for a whole fleet; multiply it by a vector of "
            "ones to count it for each member"
        )
    return cp.sum(term) if term.ndim else term


def is_late(bound: cp.Expression, role: Role) -> bool:
    """Whether a bound is unknown at the time when its variable is decided."""
    if bound.variables():
        return True
    random = any(getattr(part, "quantity", None) is not None for part in bound.parameters())
    return random and role not in ("state", "after_outcome")


def fitting(field: str, value: Any, shape: tuple[int, ...]) -> Any:
    if len(shape) == 2 and value.shape:
        rows, columns = shape
        if value.shape not in (shape, (rows, 1), (1, columns)):
            raise InputError(
                f"{field}: has the shape {value.shape}; give one number, or the shape {shape}, "
                f"or {rows, 1} for a value in each row, or {1, columns} for one in each column"
            )
        return value + np.zeros(shape)
    if value.shape not in ((), shape):
        raise InputError(
            f"{field}: has {value.size} values, but the variable has {np.prod(shape, dtype=int)}; "
            "pass a profile through stage.at(...), or declare a vector with size="
        )
    return value


def entries(field: str, size: Size) -> pd.Index:
    """A label for each entry. A matrix's are pairs, in CVXPY's order: column after column."""
    if not isinstance(size, tuple) or not all(
        isinstance(axis, Integral | Sized) and not isinstance(axis, str) for axis in size
    ):
        return labels(field, size)
    if len(size) not in (1, 2):
        raise InputError(f"{field}: has {len(size)} axes; give one, or two for a matrix")
    axes = [labels(field, axis) for axis in size]
    if len(axes) == 1:
        return axes[0]
    count = checks.count(field, len(axes[0]) * len(axes[1]), high=_MOST_ENTRIES)
    column, row = np.divmod(np.arange(count), len(axes[0]))
    return pd.MultiIndex(levels=axes, codes=[row, column], names=[axis.name for axis in axes])


def axes_of(index: pd.Index | None) -> list[pd.Index]:
    if index is None:
        return []
    return list(index.levels) if isinstance(index, pd.MultiIndex) else [index]


def shape_of(index: pd.Index | None) -> tuple[int, ...]:
    return tuple(map(len, axes_of(index)))


def shaped(values: Floats, index: pd.Index | None) -> Floats:
    """`values`, whose last axis has the entries, with that axis as a number, vector or matrix."""
    if isinstance(index, pd.MultiIndex):
        return values.reshape(*values.shape[:-1], *shape_of(index)[::-1]).swapaxes(-1, -2)
    return values[..., 0] if index is None else values


def in_order(field: str, value: Any, index: pd.Index | None) -> Any:
    """A table for a matrix, with its rows and columns matched by label."""
    if isinstance(value, xr.DataArray) and value.ndim == 2:
        names = [axis.name for axis in axes_of(index)]
        value = (value.transpose(*names) if set(names) == set(value.dims) else value).to_pandas()
    if isinstance(value, pd.DataFrame) and isinstance(index, pd.MultiIndex):
        for axis in index.levels:
            places = per_member(field, pd.Series(range(len(value)), value.index), axis)
            value = value.iloc[places.astype(int)].T
    return value


def state_values(field: str, value: Any, index: pd.Index | None) -> Floats:
    """A user's value for a state, as finite numbers in its shape."""
    if isinstance(index, pd.MultiIndex):
        numbers = checks.floats(field, in_order(field, value, index))
    else:
        numbers = checks.floats(field, per_member(field, value, index))
    return np.broadcast_to(fitting(field, numbers, shape_of(index)), shape_of(index))


def chosen_entries(field: str, flags: Any, index: pd.Index | None) -> tuple[int, ...]:
    """The positions of the entries for which a flag is true, column after column."""
    if flags is False:
        return ()
    if np.asarray(flags).dtype != bool:
        raise InputError(f"{field}: expected True or False, but got {flags!r:.60}")
    return tuple(
        np.flatnonzero(state_values(field, flags * np.ones(()), index).ravel("F")).tolist()
    )


def check_whole(field: str, values: Floats, entries: Sequence[int]) -> None:
    chosen = np.ravel(values, "F")[list(entries)]
    for value in chosen[chosen != np.round(chosen)][:1]:
        raise InputError(f"{field}: is {value}, but the state is integer; give a whole number")


def labels(field: str, given: Labels) -> pd.Index:
    if isinstance(given, str) or not hasattr(given, "__len__"):
        return pd.RangeIndex(checks.count(field, given, high=_MOST_ENTRIES))
    if isinstance(given, tuple) and all(isinstance(label, int) for label in given):
        raise InputError(
            f"{field}: {given} looks like a shape; give one count, or a list of labels"
        )
    index = given if isinstance(given, pd.Index) else pd.Index(given)
    if isinstance(index, pd.MultiIndex):
        raise InputError(f"{field}: has several levels; give each one plain label")
    if index.empty or not index.is_unique:
        raise InputError(f"{field}: give at least one label, and each label once")
    return index
