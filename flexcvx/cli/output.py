"""What the commands print. Nothing here reads text as markup."""

import json
import math
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import click


def note(message: str) -> None:
    """A line on standard error."""
    print(_printable(message, sys.stderr), file=sys.stderr)


def say(message: str) -> None:
    click.echo(_printable(message, sys.stdout))


def _as_text(title: str, facts: Mapping[str, str]) -> str:
    from flexcvx.model.display import as_text

    return as_text(title, facts)


def note_facts(title: str, facts: Mapping[str, str]) -> None:
    note(_as_text(title, facts))


def say_facts(title: str, facts: Mapping[str, str]) -> None:
    say(_as_text(title, facts))


def say_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Columns as wide as their cells: a narrow terminal never cuts a number short."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    for name, *cells in (header, *rows):
        aligned = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
        say("  ".join(["", name.ljust(widths[0]), *aligned]).rstrip())


def say_json(answer: Mapping[str, Any]) -> None:
    click.echo(json.dumps(_plain(answer), allow_nan=False))


def number(value: float | None, digits: int = 7) -> str:
    return "-" if value is None or math.isnan(value) else f"{value + 0.0:,.{digits}g}"


class Display:
    """One line of progress, which stays silent unless standard error is a terminal."""

    def __init__(self, spinner: Any = None) -> None:
        self._spinner = spinner

    def show(self, message: str) -> None:
        if self._spinner is not None:
            from rich.text import Text

            self._spinner.update(text=Text(_printable(message, sys.stderr)))


@contextmanager
def displaying(message: str) -> Iterator[Display]:
    if not sys.stderr.isatty():
        yield Display()
        return
    from rich.console import Console
    from rich.live import Live
    from rich.spinner import Spinner

    console = Console(file=sys.stderr, markup=False, emoji=False, highlight=False)
    spinner = Spinner("line")
    display = Display(spinner)
    display.show(message)
    with Live(spinner, console=console, transient=True, redirect_stdout=False):
        yield display


def _printable(message: str, stream: Any) -> str:
    """`message` with no control codes, and nothing that the stream cannot encode."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    message = re.sub(r"[\0-\x09\x0b-\x1f\x7f-\x9f]", lambda code: repr(code[0])[1:-1], message)
    return message.encode(encoding, "backslashreplace").decode(encoding)


def _plain(value: Any) -> Any:
    """`value` in JSON's own types, with null for what is not a finite number."""
    if hasattr(value, "tolist"):  # NumPy's arrays and numbers
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value + 0.0 if math.isfinite(value) else None  # never -0.0
    return value
