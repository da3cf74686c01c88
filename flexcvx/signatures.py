"""Signatures that `help` can show in a few lines."""

import inspect
from collections.abc import Iterable
from typing import Any


def shorten_signatures(public: Iterable[Any]) -> None:
    """Show these functions, classes and modules without types, which `__annotations__` keeps.

    Python spells out every alias, and one `Profile` takes 230 characters.
    """
    for item in public:
        item = getattr(item, "__func__", item)
        if not getattr(item, "__module__", getattr(item, "__name__", "")).startswith("flexcvx"):
            continue
        if inspect.ismodule(item):
            shorten_signatures(getattr(item, name) for name in item.__all__)
        elif inspect.isclass(item):
            shorten_signatures(
                own for name, own in vars(item).items() if name == "__init__" or name[0] != "_"
            )
        elif inspect.isfunction(item):
            full = inspect.signature(item)
            bare = [own.replace(annotation=own.empty) for own in full.parameters.values()]
            vars(item)["__signature__"] = inspect.Signature(bare)
