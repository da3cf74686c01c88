"""The errors and the warning that flexcvx raises."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager


class FlexcvxError(Exception):
    """The base of every flexcvx error."""


class InputError(FlexcvxError, ValueError):
    """A value, a file or a declaration is wrong. The message names the field and the remedy."""


class NotConvexError(InputError):
    """A unit declared a cost or a constraint that is not convex."""


class SolveError(FlexcvxError):
    """The model has no answer, or no solver could reach one."""


class InfeasibleError(SolveError):
    """No decisions meet every constraint."""


class UnboundedError(SolveError):
    """The cost can fall without limit."""


class MethodError(SolveError):
    """One training method cannot serve this model, under any scaling. Another may."""


class FlexcvxWarning(UserWarning):
    """A result holds, but something in it deserves a look."""


@contextmanager
def located(where: object, kind: type[FlexcvxError] = FlexcvxError) -> Iterator[None]:
    """Errors of this kind begin by saying `where` they arose."""
    try:
        yield
    except kind as error:
        raise type(error)(f"{where}: {error}") from None


@contextmanager
def reworded(rules: Mapping[str, str]) -> Iterator[None]:
    """Put errors in a file's or a command's terms: each pattern gives way to its text."""
    try:
        yield
    except FlexcvxError as error:
        message = str(error)
        for pattern, words in rules.items():
            message = re.sub(pattern, words.replace("\\", r"\\"), message, count=1)
        raise type(error)(message) from None
