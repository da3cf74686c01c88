"""The file that a command works on."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import xarray as xr

from flexcvx.cli.output import Display
from flexcvx.io.case import read_case
from flexcvx.model import Model, Policy
from flexcvx.results import Layout

SOF_SUFFIXES = (".sof.json", ".sof.json.gz")


@dataclass(frozen=True)
class Subject:
    """A model, and when its file was opened. `sign` turns its costs into the file's objective."""

    path: Path
    model: Model
    sign: int
    opened: float

    @classmethod
    def open(cls, path: Path) -> "Subject":
        opened = time.perf_counter()
        return cls(path, read_case(path), 1, opened)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.opened

    @property
    def sense(self) -> str:
        return "min" if self.sign > 0 else "max"

    def check_keep(self, keep: Sequence[str]) -> None:
        """Refuse a name that the results will not have, before the long work."""
        Layout(self.model._problem, self.model._horizon, keep or None)

    def write(
        self, display: Display, folder: Path, results: xr.Dataset, policy: Policy | None = None
    ) -> None:
        from flexcvx.io.report import write_results

        display.show(f"writing {folder}")
        write_results(folder, results, policy=policy, title=self.path.name)
