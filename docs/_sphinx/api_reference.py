"""Turns the names in api.md into their docstrings, and warns of public names that lack one."""

import inspect
import re
from collections.abc import Iterator
from types import ModuleType
from typing import Any

from sphinx.application import Sphinx
from sphinx.util import logging

import flexcvx

_logger = logging.getLogger(__name__)
_LIST_OF_NAMES = re.compile(r"^(?:`[\w.]+`,\s)*`[\w.]+`$", re.M)


def public_names(module: ModuleType, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The classes and functions that a module exports. Type aliases can hold no docstring."""
    for name in module.__all__:
        item = getattr(module, name)
        if inspect.ismodule(item):
            yield from public_names(item, f"{prefix}{name}.")
        elif inspect.isclass(item) or inspect.isroutine(item):
            yield prefix + name, item


def _members(owner: Any) -> Iterator[tuple[str, type]]:
    """A class's public methods and properties, each with the class that first declared it."""
    if inspect.isclass(owner):
        package = owner.__module__.partition(".")[0]
        ours = [base for base in owner.__mro__ if base.__module__.partition(".")[0] == package]
        declared = {name: base for base in ours for name in vars(base)}
        for name, base in sorted(declared.items()):
            member = inspect.getattr_static(owner, name)
            is_field = name in getattr(owner, "_fields", ()) or inspect.ismemberdescriptor(member)
            if not name.startswith("_") and hasattr(member, "__get__") and not is_field:
                yield name, base


def undocumented(public: dict[str, Any]) -> Iterator[str]:
    for name, item in public.items():
        # Dataclasses and named tuples make up a docstring from their signature.
        if not (item.__doc__ or "").strip() or item.__doc__.startswith(f"{item.__name__}("):
            yield name
        for member, _ in _members(item):
            if not inspect.getdoc(getattr(item, member)):
                yield f"{name}.{member}"


def _directive(name: str, public: dict[str, Any]) -> str:
    item = public.get(name)
    if not inspect.isclass(item):
        return f".. autofunction:: flexcvx.{name}\n"
    # A member of a public base class is described there, once.
    own = [m for m, base in _members(item) if base is item or base not in public.values()]
    members = f"   :members: {', '.join(own)}\n" if own else ""
    return f".. autoclass:: flexcvx.{name}\n{members}"


def _expand_names(app: Sphinx, page: str, source: list[str]) -> None:
    if page != "api":
        return
    public = dict(public_names(flexcvx))
    unlisted = set(public)

    def expand(paragraph: re.Match[str]) -> str:
        names = re.findall(r"[\w.]+", paragraph[0])
        unlisted.difference_update(names)
        return "```{eval-rst}\n" + "\n".join(_directive(name, public) for name in names) + "```"

    source[0] = _LIST_OF_NAMES.sub(expand, source[0])
    for name in sorted(unlisted):
        _logger.warning(f"flexcvx.{name} is public: list it in docs/api.md", location=page)
    for name in undocumented(public):
        _logger.warning(f"flexcvx.{name} is public: give it a docstring", location=page)


def _formulas_as_code(
    app: Sphinx, kind: str, name: str, item: Any, options: Any, lines: list[str]
) -> None:
    """As in Markdown, an indented paragraph is code. Otherwise |p - q| would be markup."""
    for at in reversed(range(2, len(lines))):
        if lines[at].startswith("    ") and not lines[at - 1] and lines[at - 2][:1].strip():
            lines[at:at] = ["::", ""]


def setup(app: Sphinx) -> None:
    app.connect("source-read", _expand_names)
    app.connect("autodoc-process-docstring", _formulas_as_code, priority=100)
    # The docstrings can change while api.md does not.
    app.connect("env-get-outdated", lambda app, env, *changes: {"api"} & env.found_docs)
