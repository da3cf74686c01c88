"""The file that a command works on."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import flexcvx as fx
from flexcvx.cli.output import Display
from flexcvx.errors import FlexcvxWarning, InputError

if TYPE_CHECKING:
    import xarray as xr

    from flexcvx.model import Model, Policy


def is_sof(path: Path) -> bool:
    return path.name.lower().endswith((".json", ".json.gz", ".json.bz2"))


def require_toml(path: Path) -> None:
    if is_sof(path):
        raise InputError(f"{path}: only solve and simulate read StochOptFormat; give a TOML case")


@contextmanager
def _noting_warnings() -> Iterator[list[str]]:
    """Keep the text of our own warnings, which are shown as ever."""
    noted, show = [], warnings.showwarning

    def note(message: Warning | str, category: type[Warning], *where: Any, **how: Any) -> None:
        if issubclass(category, FlexcvxWarning):
            noted.append(" ".join(str(message).split()))
        show(message, category, *where, **how)

    with warnings.catch_warnings():
        warnings.showwarning = note
        yield noted


@dataclass(frozen=True)
class Subject:
    """A model, and when its file was opened. `sign` turns its costs into the file's objective."""

    path: Path
    model: Model
    sign: int
    opened: float
    data_warnings: tuple[str, ...] = ()  # from reading the case, for its report

    @classmethod
    def open(cls, path: Path) -> Subject:
        opened = time.perf_counter()
        if not is_sof(path):
            with _noting_warnings() as noted:
                model = fx.read_case(path)
            return cls(path, model, 1, opened, tuple(dict.fromkeys(noted)))
        case = fx.read_sof(path)
        return cls(path, case.model, case.sign, opened)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.opened

    @property
    def sense(self) -> str:
        return "min" if self.sign > 0 else "max"

    def check_keep(self, keep: Sequence[str]) -> None:
        """Refuse a name that the results will not have, before the long work."""
        from flexcvx.model import compiled

        compiled(self.model).layout(keep or None)

    def write(
        self, display: Display, folder: Path, results: xr.Dataset, policy: Policy | None = None
    ) -> None:
        display.show(f"writing {folder}")
        title = self.path.name + " (its costs are minus the objective)" * (self.sign < 0)
        if self.data_warnings and "data_warnings" not in results.attrs:
            results = results.assign_attrs(data_warnings="\n".join(self.data_warnings))
        fx.write_results(folder, results, policy=policy, title=title)
