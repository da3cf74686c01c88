"""Warnings that point at the user's line, and that one thread can hold back.

`warnings.catch_warnings` cannot do that: its filters belong to the whole process.
"""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from flexcvx.errors import FlexcvxWarning

_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


def warn(message: str) -> None:
    if (messages := _held.get()) is not None:
        messages.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("flexcvx."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FlexcvxWarning, stacklevel=level)


@contextmanager
def held() -> Iterator[list[str]]:
    """Collect this thread's calls of `warn`, in place of giving them."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)
