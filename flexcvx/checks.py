"""Checks on user input that name the field and the remedy."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flexcvx.errors import InputError

# NumPy's stubs lose the element type in most operations, so these two are names for the reader.
Floats = NDArray[Any]
Ints = NDArray[Any]

PROBABILITY_TOLERANCE = 1e-6
HUGE = 1e20


def floats(field: str, value: Any, *, infinite: bool = False, huge: float = HUGE) -> Floats:
    """`value` as a new array of numbers, none NaN. From `huge` up they count as infinite."""
    try:
        raw = np.asarray(value)
    except ValueError:
        if len({np.iterable(row) for row in value}) > 1:
            raise InputError(f"{field}: mixes numbers and lists; give all in one form") from None
        raise InputError(f"{field}: the rows differ in length; give them the same length") from None
    numeric = raw.dtype.kind in "iuf" or (
        raw.dtype.kind == "O" and all(isinstance(item, numbers.Real) for item in raw.flat)
    )
    if not numeric:
        raise InputError(f"{field}: expected numbers, but got {value!r:.80}")
    try:
        array = np.array(raw, dtype=float)
    except OverflowError:  # Python's whole numbers have no limit
        raise InputError(f"{field}: is too large; choose larger units") from None
    bad = np.isnan(array) if infinite else ~np.isfinite(array)
    if bad.any():
        where = f" at position {', '.join(map(str, np.argwhere(bad)[0]))}" if array.ndim else ""
        found = "NaN" if np.isnan(array[bad].flat[0]) else "infinity"
        raise InputError(f"{field}: found {found}{where}; replace it with a finite number")
    beyond = np.abs(array) >= huge
    if beyond.any() and not infinite:
        raise InputError(f"{field}: {array[beyond].flat[0]:g} is too large; choose larger units")
    array[beyond] *= np.inf  # what a limit of this size means
    return array


def number(field: str, value: Any, *, low: float = -np.inf, high: float = np.inf) -> float:
    """`value` as one finite number in [low, high]."""
    array = floats(field, value, huge=np.inf)
    if array.ndim:
        raise InputError(f"{field}: expected one number, but got {array.size}")
    within(field, array, low=low, high=high)
    return float(array)


def positive(field: str, value: Any, *, high: float = np.inf) -> float:
    """`value` as one finite number in (0, high]."""
    result = number(field, value, high=high)
    if result <= 0:
        raise InputError(f"{field}: must be above 0, but is {result:g}")
    return result


def within(field: str, array: Floats, *, low: float = -np.inf, high: float = np.inf) -> None:
    """Refuse an array with an entry outside [low, high]."""
    if np.any(array < low):
        raise InputError(f"{field}: must be at least {low:g}, but is {np.min(array):g}")
    if np.any(array > high):
        raise InputError(f"{field}: must be at most {high:g}, but is {np.max(array):g}")


def count(field: str, value: Any, *, low: int = 1, high: float = np.inf) -> int:
    """`value` as a whole number in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{field}: expected a whole number, but got {value!r:.80}")
    if not low <= int(value) <= high:
        limit = f"at least {low}" if int(value) < low else f"at most {high:,.0f}"
        raise InputError(f"{field}: must be {limit}, but is {int(value):,}")
    return int(value)


def flag(field: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{field}: expected true or false, but got {value!r:.80}")
    return bool(value)


def optional_function(field: str, value: Any) -> None:
    if value is not None and not callable(value):
        raise InputError(f"{field}: expected a function, but got {value!r:.60}")


def distribution(field: str, value: Any) -> Floats:
    """`value` as probabilities that sum to exactly 1."""
    array = floats(field, value)
    if array.ndim != 1 or not array.size:
        raise InputError(f"{field}: expected a list of probabilities, one per outcome")
    within(field, array, low=0)
    if abs(array.sum() - 1) > PROBABILITY_TOLERANCE:
        raise InputError(f"{field}: the probabilities sum to {array.sum():.8g}; make them sum to 1")
    return array / array.sum()


def unknown(field: str, what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one."""
    choices = sorted(known)
    near = difflib.get_close_matches(str(name), choices, n=1, cutoff=0.5)
    hint = f"did you mean {near[0]!r}? " if near else ""
    listed = ", ".join(choices[:30]) + (", ..." if len(choices) > 30 else "")
    return InputError(f"{field}: unknown {what} {name!r}; {hint}known: {listed or 'none'}")
