"""Copies of a model's inputs, so that no edit to them reaches the model."""

import copy
import sys
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from types import MappingProxyType, MethodType, SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
import xarray as xr

from flexcvx.risk import RiskMeasure
from flexcvx.stage import Unit

_ATOMS = (float, int, str, type(None), type)


class Named(Mapping[Any, Any]):
    """A dictionary that cannot be changed, and hands out copies of its values."""

    def __init__(self, items: Mapping[Any, Any]) -> None:
        self._items = copied(dict(items))

    def __getitem__(self, name: Any) -> Any:
        return copied(self._items[name])

    def __contains__(self, name: object) -> bool:
        return name in self._items

    def __iter__(self) -> Iterator[Any]:
        return iter(self._items)

    def __reversed__(self) -> Iterator[Any]:
        return reversed(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __eq__(self, other: object) -> bool:
        return other is self or super().__eq__(other)

    def __or__(self, other: Mapping[Any, Any]) -> dict[Any, Any]:
        return {**self, **other}

    def __ror__(self, other: Mapping[Any, Any]) -> dict[Any, Any]:
        return {**other, **self}

    def copy(self) -> dict[Any, Any]:
        return dict(self)

    def __setitem__(self, name: Any, value: Any) -> None:
        raise TypeError(
            "a model cannot be changed; make a variant, as in "
            f"dataclasses.replace(model, units=model.units | {{{name!r}: ...}})"
        )

    def __repr__(self) -> str:
        return repr(self._items)


def copied(value: Any, known: dict[int, Any] | None = None) -> Any:
    """A deep copy of the data in `value`.

    Unlike `copy.deepcopy` it shares what cannot change, what is no data (a function, a lock, a
    file) and CVXPY's variables, of which a copy would be another variable.
    """
    known = {} if known is None else known
    if isinstance(value, (*_ATOMS, Named)):
        return value
    if id(value) not in known:
        known[id(value)] = _copy(value, known)
    return known[id(value)]


def _copy(value: Any, known: dict[int, Any]) -> Any:
    if isinstance(value, pd.Series | pd.DataFrame | pd.Index | xr.DataArray | xr.Dataset):
        return value.copy(deep=True)
    if isinstance(value, np.ndarray) and value.dtype == object:
        items = (copied(item, known) for item in value.flat)
        return np.fromiter(items, object, value.size).reshape(value.shape)
    if isinstance(value, np.ndarray | set | bytearray):
        return value.copy()
    if isinstance(value, cp.Parameter):
        return copy.deepcopy(value)
    if isinstance(value, cp.Expression | cp.Constraint):
        own = {id(parameter): copied(parameter, known) for parameter in value.parameters()}
        with suppress(TypeError):  # CVXPY cannot copy every atom
            return value.tree_copy(own) if own else value
        return value
    if isinstance(value, tuple):
        parts = [copied(item, known) for item in value]
        same = all(new is old for new, old in zip(parts, value, strict=True))
        return value if same else getattr(value, "_make", tuple)(parts)
    if isinstance(value, list | deque | dict):
        new = known[id(value)] = copy.copy(value)
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            if (own_item := copied(item, known)) is not item:
                new[key] = own_item
        return new
    if isinstance(value, MappingProxyType):
        return MappingProxyType({key: copied(item, known) for key, item in value.items()})
    if isinstance(value, partial):
        keywords = copied(value.keywords, known)
        return partial(copied(value.func, known), *copied(value.args, known), **keywords)
    if isinstance(value, MethodType):
        return MethodType(value.__func__, copied(value.__self__, known))
    return _copy_object(value, known)


def _copy_object(value: Any, known: dict[int, Any]) -> Any:
    kind = type(value)
    is_input = isinstance(value, Unit | RiskMeasure | SimpleNamespace)
    options = vars(kind).get("__dataclass_params__")
    package = kind.__module__.partition(".")[0]
    is_python = package in sys.stdlib_module_names and package != "__main__"
    if not (is_input or options) and (is_python or hasattr(kind, "__del__")):
        return value
    try:
        state: Any = object.__getstate__(value)  # None, a dictionary, or that and the slots
        new = copy.copy(value) if state else value
    except Exception:  # such as a handle of a compiled library
        return value
    if new is value:
        return value
    known[id(value)], same = new, True
    for attributes in state if isinstance(state, tuple) else (state,):
        for name, item in (attributes or {}).items():
            own = copied(item, known)
            object.__setattr__(new, name, own)
            same &= own is item
    # An object that equals only itself may be a marker, which the unit tells by its identity.
    is_marker = kind.__eq__ is object.__eq__ and not is_input
    return value if same and (is_marker or (options and options.frozen)) else new
