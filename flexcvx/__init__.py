"""Distributionally robust dispatch of flexible energy resources."""

import importlib
import importlib.util
import typing

from flexcvx import startup  # noqa: F401 (it must come before the slow imports)

if typing.TYPE_CHECKING:
    from flexcvx.public import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        """Import the library when it is first used, since `flexcvx --help` needs none of it."""
        if name.isidentifier() and (name == "__all__" or not name.startswith("_")):
            if importlib.util.find_spec(f"{__name__}.{name}"):
                return importlib.import_module(f"{__name__}.{name}")
            public = importlib.import_module(f"{__name__}.public")
            globals().update({own: getattr(public, own) for own in ("__all__", *public.__all__)})
            if name in globals():
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()} - {"importlib", "typing"})
