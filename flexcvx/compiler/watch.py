"""Noticing when a user's code asks for the value of an expression that has none.

Python takes every CVXPY expression to be true, so `if 1 - stage.at(outage):` would quietly take
one branch for all stages and outcomes. While such code runs, a profile hook sees each expression
that it makes, and lends that one object a class with a truth test. A hook belongs to its thread,
and CVXPY's own classes are never touched.
"""

import dis
import sys
import warnings
from abc import ABCMeta
from functools import cache, lru_cache
from types import CodeType, FrameType
from typing import Any

import cvxpy as cp

from flexcvx.compiler.expressions import quantities, shown
from flexcvx.declaration import Declaration, Input, NeedsNumbers
from flexcvx.errors import InputError
from flexcvx.stage import Unit

_OWN = ("cvxpy", "flexcvx")
_LIBRARIES = {"numpy", "pandas", "scipy", "xarray", *sys.stdlib_module_names} - {"__main__"}
_TESTS = {"__bool__", "__float__", "__lt__", "__gt__"}
_LOOKS = {*_TESTS, "value", "__hash__", "__str__", "__repr__"}
_TYPE_NAMES = {"type", "hasattr", "getattr", "callable", "dir", "vars", "__class__", "__dict__"}
_TYPE_OPERATIONS = {"PUSH_EXC_INFO", "MATCH_CLASS", "MATCH_SEQUENCE"}


def is_own(unit: Unit) -> bool:
    """Whether building a unit runs no code of the user's."""
    parts = (unit, *filter(callable, vars(unit).values()))
    return all(type(part).__module__.startswith("flexcvx.") for part in parts)


class Watch:
    """A context for one call of `build`. What it sees stands, even if the code catches errors."""

    def __init__(self, field: str, declaration: Declaration, shared: bool) -> None:
        self._field, self._declaration, self._shared = field, declaration, shared
        self._lent: list[tuple[cp.Expression, type]] = []
        self._frames: set[FrameType] = set()  # the user's, and those of libraries that they call
        self._tested: Any = None

    def __enter__(self) -> None:
        self._previous: Any = sys.getprofile()
        sys.setprofile(self._see)

    def __exit__(self, *_: object) -> None:
        if self._previous is None or callable(self._previous):
            sys.setprofile(self._previous)
        else:
            self._previous.enable()  # cProfile
        for expression, kind in self._lent:
            expression.__class__ = kind
        self._frames.clear()
        if self._tested is not None:
            random = quantities(self._tested)
            raise InputError(
                f"{self._field}: cannot be built, because it tests or reads the value of "
                f"{shown(self._tested)}, which depends on "
                f"{'a random quantity' if random else 'a decision'} and has no number yet; in "
                "place of if, min, max or a chain of comparisons, use CVXPY's functions, such as "
                "cp.pos, cp.maximum or a product"
            )

    def _see(self, frame: FrameType, event: str, called: Any) -> None:
        if event == "c_call" and called is warnings.warn and self._shared:
            self._declaration.needs_numbers = True  # CVXPY reads `*` on vectors unlike NumPy
            raise NeedsNumbers
        if event != "call":
            return
        code, package = frame.f_code, _package(frame)
        if package not in _OWN:
            if package not in _LIBRARIES or frame.f_back in self._frames:
                self._frames.add(frame)
                self._declaration.tells_types |= _tells_types(code)
        elif code.co_name == "__init__":
            made: Any = frame.f_locals.get("self")
            if isinstance(made, cp.Expression) and not isinstance(type(made), _Alias):
                kind: type = type(made)
                self._lent.append((made, kind))
                made.__class__ = _testable(kind)
        elif code.co_name in _LOOKS and _package(frame.f_back) not in _OWN:
            asked = frame.f_locals.get("self")
            is_setter = code.co_name == "value" and code.co_argcount > 1
            if isinstance(asked, cp.Expression | cp.Constraint) and not is_setter:
                self._look(code.co_name, asked)

    def _look(self, how: str, asked: Any) -> None:
        decided, random = bool(asked.variables()), bool(quantities(asked))
        if how in ("__str__", "__repr__"):
            self._declaration.tells_types = True
        elif how == "__hash__" and decided:
            pass  # a variable may be a key
        elif random or (decided and how in _TESTS):
            if self._tested is None:
                self._tested = asked
        elif any(isinstance(parameter, Input) for parameter in asked.parameters()):
            self._declaration.needs_numbers = True


def _package(frame: FrameType | None) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0] if frame else ""


@lru_cache(maxsize=1024)
def _tells_types(code: CodeType) -> bool:
    """Whether code asks what something is (isinstance, isscalar, is_float), or catches errors."""
    names = set(code.co_names) - {"is_last"}
    return any(name.startswith("is") or name in _TYPE_NAMES for name in names) or any(
        step.opname in _TYPE_OPERATIONS for step in dis.get_instructions(code)
    )


class _Alias(ABCMeta):
    """A class that equals its base, since CVXPY looks atoms up by their class."""

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is cls.__base__

    def __hash__(cls) -> int:
        return hash(cls.__base__)


@cache
def _testable(kind: type) -> type:
    def __bool__(self: cp.Expression) -> bool:
        return _package(sys._getframe(1)) in _OWN or bool(_number(self))

    def __float__(self: cp.Expression) -> float:
        if _package(sys._getframe(1)) in _OWN:
            raise TypeError("an expression is not a number")
        return float(_number(self))

    def __new__(cls: type, *args: Any, **options: Any) -> Any:
        return kind(*args, **options) if args or options else object.__new__(kind)

    members = {"__bool__": __bool__, "__float__": __float__, "__new__": __new__}
    return _Alias(kind.__name__, (kind,), members)


def _number(expression: cp.Expression) -> Any:
    if expression.variables() or expression.value is None:
        raise TypeError(f"{shown(expression)} has no value")
    return expression.value
