"""Lines between buses."""

from collections.abc import Mapping
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from flexcvx import checks
from flexcvx.errors import InputError
from flexcvx.profiles import Profile
from flexcvx.stage import Recorder, Stage, Unit
from flexcvx.units import fields


@dataclass(frozen=True, kw_only=True)
class Line(fields.Checked):
    """A lossless line whose flow, positive from `source` to `target`, stays within `limit`.

    With a `reactance` the flow follows DC power flow. Without one it is freely chosen.
    """

    source: str
    target: str
    limit: Profile = fields.limit(np.inf)
    reactance: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.reactance is not None:
            checks.positive("Line.reactance", self.reactance)
        if self.source == self.target:
            raise InputError(f"Line.target: is {self.target!r}, like the source; name another bus")


@dataclass(frozen=True, kw_only=True)
class Grid(Unit):
    """Every line of a model, as one unit."""

    lines: Mapping[str, Line]
    buses: tuple[str, ...]

    def __post_init__(self) -> None:
        for name, line in self.lines.items():
            for end in ("source", "target"):
                if getattr(line, end) not in self.buses:
                    raise checks.unknown(
                        f"lines.{name}.{end}", "bus", getattr(line, end), self.buses
                    )

    def build(self, stage: Stage) -> None:
        assert isinstance(stage, Recorder)
        limits = cp.hstack(
            [
                stage.scalar_at(f"lines.{name}.limit", line.limit)
                for name, line in self.lines.items()
            ]
        )
        names = pd.Index(list(self.lines), name="line")
        flow = stage.control("flow", lower=-limits, upper=limits, size=names)
        arrives = np.zeros((len(self.buses), len(names)))
        for column, line in enumerate(self.lines.values()):
            arrives[[self.buses.index(line.source), self.buses.index(line.target)], column] = -1, 1
        for place, bus in enumerate(self.buses):
            stage.inject(arrives[place] @ flow, bus=bus)
        reactance = np.array([line.reactance or 0.0 for line in self.lines.values()])
        physical = np.flatnonzero(reactance)
        if physical.size:
            ends = arrives[:, physical]
            _, island = connected_components(ends @ ends.T, directed=False)
            references = np.unique(island, return_index=True)[1]
            others = np.delete(ends, references, axis=0)  # each island's first angle is 0
            angle = cp.Variable(len(others), name="angle")
            drop = cp.multiply(reactance[physical] / reactance.max(), flow[physical])
            stage.require(drop == -others.T @ angle, name="DC power flow")
