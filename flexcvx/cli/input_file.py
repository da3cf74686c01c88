"""The file that a command works on."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import flexcvx as fx
from flexcvx.cli.output import Display
from flexcvx.errors import FlexcvxWarning, InputError

if TYPE_CHECKING:
    import xarray as xr

    from flexcvx.model import Model, Policy
    from flexcvx.results.sense import Sense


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


def _histories(history: Any) -> str:
    """A line for each random quantity that was fitted to a history, with its dates."""
    lines = []
    for part in getattr(history, "parts", [history]):
        for name, origin in getattr(part, "origins", {}).items():
            stamps = part.frame[name].dropna().index
            is_dated = stamps.dtype.kind == "M" and len(stamps)
            span = f", from {stamps[0]:%Y-%m-%d} to {stamps[-1]:%Y-%m-%d}" if is_dated else ""
            lines.append(f"{name}: {origin}{span}")
    return "\n".join(lines)


@dataclass(frozen=True)
class InputFile:
    """A model, and when its file was opened. `sign` turns its costs into the file's objective."""

    path: Path
    model: Model
    sign: int
    opened: float
    data: Mapping[str, Any] = field(default_factory=dict)  # attrs that tell a report of the files

    @classmethod
    def open(cls, path: Path) -> InputFile:
        opened = time.perf_counter()
        if not is_sof(path):
            from flexcvx.io.case.reader import open_case

            with _noting_warnings() as noted:
                case = open_case(path)
            data = {"data_warnings": "\n".join(noted), "histories": _histories(case.history)}
            return cls(path, case.model, 1, opened, {key: own for key, own in data.items() if own})
        problem = fx.read_sof(path)
        return cls(path, problem.model, problem.sign, opened)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.opened

    @property
    def own_sense(self) -> Sense:
        """That of the model's results and bounds."""
        from flexcvx.model import compiled

        return compiled(self.model).sense

    @property
    def sense(self) -> Sense:
        """That of the file, and so of what is printed. A StochOptFormat file's model minimises."""
        from flexcvx.results.sense import MAX

        return MAX if self.sign < 0 else self.own_sense

    def check_keep(self, keep: Sequence[str]) -> None:
        """Refuse a name that the results will not have, before the long work."""
        from flexcvx.model import compiled

        compiled(self.model).layout(keep or None)

    def write(
        self, display: Display, folder: Path, results: xr.Dataset, policy: Policy | None = None
    ) -> None:
        display.show(f"writing {folder}")
        title = self.path.name + " (its costs are minus the objective)" * (self.sign < 0)
        results = results.assign_attrs({**self.data, **results.attrs})
        fx.write_results(folder, results, policy=policy, title=title)
