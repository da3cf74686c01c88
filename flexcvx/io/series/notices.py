"""Warnings that point at the user's line, not at this package."""

import inspect
import warnings

from flexcvx.errors import FlexcvxWarning


def warn(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("flexcvx."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FlexcvxWarning, stacklevel=level)
