"""Lines between buses."""

from collections.abc import Mapping
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from flexcvx import checks
from flexcvx.checks import Floats
from flexcvx.errors import InputError
from flexcvx.profiles import Profile
from flexcvx.stage import Recorder, Stage, Unit
from flexcvx.units import fields

_BOTH_WAYS = (
    "the line flows both ways to burn energy in its losses, which pays, or costs nothing; lower "
    "the cost of spilling, or set its loss to 0"
)


@dataclass(frozen=True, kw_only=True)
class Line(fields.Checked):
    """A line between two buses. Its flow is positive from `source` to `target`.

    Args:
        source: The name of the bus at one end.
        target: The name of the bus at the other end.
        limit: The most power that it can carry in either direction. It may vary by stage, or be
            `Random`.
        reactance: With one, the flow follows DC power flow. Without one, it is freely chosen.
        loss: The share of what is sent, in either direction, that does not arrive.
    """

    source: str
    target: str
    limit: Profile = fields.limit(np.inf)
    reactance: float | None = None
    loss: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.reactance is not None:
            checks.positive("Line.reactance", self.reactance)
        if checks.number("Line.loss", self.loss, low=0) >= 1:
            raise InputError(f"Line.loss: must be below 1, but is {self.loss:g}; for 3%, give 0.03")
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
        if any(line.loss for line in self.lines.values()):
            self._add_losses(stage, flow, limits, arrives)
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

    def _add_losses(
        self, stage: Stage, flow: cp.Variable, limits: cp.Expression, arrives: Floats
    ) -> None:
        """A lossy line's flow is what is sent one way, less what is sent the other."""
        loss = np.array([line.loss for line in self.lines.values()], float)
        lossy, names = np.flatnonzero(loss), pd.Index(list(self.lines), name="line")
        own = names[lossy].rename("line" if loss.all() else "lossy_line")
        forward, backward = (
            stage.control(name, lower=0, upper=limits[lossy], size=own)
            for name in ("forward_flow", "backward_flow")
        )
        stage.require(flow[lossy] == forward - backward, name="flow of a line with losses")
        for ends, bus in zip(arrives[:, lossy] * loss[lossy], self.buses, strict=True):
            stage.consume(np.maximum(ends, 0) @ forward - np.minimum(ends, 0) @ backward, bus=bus)
        stage.report("line_loss", cp.multiply(loss[lossy], forward + backward), size=own)
        stage.warn_if_both(forward, backward, reason=_BOTH_WAYS)
