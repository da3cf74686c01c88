"""A model's stages on the clock."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import groupby, pairwise
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from flexcvx import checks
from flexcvx.checks import Floats, Ints
from flexcvx.errors import InputError

Hours: TypeAlias = float | tuple[float, ...]  # one length for all stages, or unequal ones


@dataclass(frozen=True, eq=False)
class Horizon:
    """The stages of a model, and the names that its profiles and units may refer to."""

    stages: int
    hours: Hours
    times: pd.DatetimeIndex | None = None
    quantities: tuple[str, ...] = ()  # with one for each member of a vector
    buses: tuple[str, ...] = ()
    vectors: Mapping[str, pd.Index] = field(default_factory=dict)  # their members, by name
    description: Mapping[str, str] = field(default_factory=dict)  # for the results' attrs
    sense: str = "min"  # or "max", if results are reported as profit

    @property
    def lengths(self) -> Floats:
        """The hours of each stage."""
        return np.full(self.stages, self.hours, float)

    @property
    def attrs(self) -> dict[str, Any]:
        """What all results say of their model."""
        return {"step_hours": np.array(self.hours).tolist(), **self.description}

    def lasting(self, stages: int) -> "Horizon":
        """The first `stages` stages of this horizon, as it repeats."""
        lengths = np.resize(self.lengths, stages)
        times = None if self.times is None else stage_starts(self.times[0], lengths)
        return replace(self, stages=stages, hours=step_lengths(lengths, stages), times=times)

    def places(self, vector: str) -> Ints:
        """Where the members of a vector stand among the quantities."""
        return pd.Index(self.quantities).get_indexer(entry_names(vector, self.vectors[vector]))


def entry_names(vector: str, members: pd.Index) -> list[str]:
    """What each member's entry of a vector quantity is called."""
    return [f"{vector}[{member}]" for member in members]


def step_lengths(value: Any, stages: int | None) -> Hours:
    """A user's `step_hours`, as one number if the steps are equal."""
    lengths = checks.floats("step_hours", value, huge=np.inf)
    if (
        lengths.ndim > 1
        or not lengths.size
        or (lengths.ndim and stages not in (None, len(lengths)))
    ):
        wanted = "each stage" if stages is None else f"each of {stages} stages"
        raise InputError(
            f"step_hours: has {lengths.size} values; give one number, or one for {wanted}"
        )
    for extreme in (lengths.min(), lengths.max()):
        checks.positive("step_hours", extreme, high=1e6)
    return tuple(lengths.tolist()) if np.ptp(lengths) else float(lengths.flat[0])


def same_steps(hours: Any, other: Any, tolerance: float = 1e-13) -> bool:
    return np.shape(hours) == np.shape(other) and np.allclose(hours, other, tolerance, 0)


def describe_steps(hours: Any) -> str:
    """As in "1 h", or "4 x 0.25 h, 23 x 1 h"."""
    if not np.ndim(hours):
        return f"{hours:g} h"
    runs = [f"{len(list(run))} x {length:g} h" for length, run in groupby(hours)]
    return ", ".join(runs if len(runs) <= 6 else [*runs[:5], "..."])


def stage_starts(first: pd.Timestamp, lengths: Floats) -> pd.DatetimeIndex:
    return first + pd.to_timedelta(_edges(lengths)[:-1], unit="ms")


def _edges(lengths: Floats) -> Ints:
    """The milliseconds from the start to each stage, and to the end."""
    return np.round(np.append(0, np.cumsum(lengths)) * 3.6e6).astype(np.int64)


def means_over(frame: pd.DataFrame, openings: pd.DatetimeIndex, lengths: Floats) -> Floats:
    """(openings, stages, columns): the mean over each stage that follows; NaN at a gap.

    A row holds from its stamp for the frame's shortest step. The stamps are in order.
    """
    stamps, values = frame.index, frame.to_numpy(float)
    begins, wall = stamps.as_unit("ms").asi8, stamps.tz_localize(None)
    ends = begins + np.diff(begins).min()
    if stamps.tz is not None and (wall == wall.normalize()).all():  # local days vary in length
        later = wall + (wall[1:] - wall[:-1]).min()
        later = later.tz_localize(stamps.tz, ambiguous=True, nonexistent="shift_forward")
        ends = later.as_unit("ms").asi8
    means = np.empty((len(openings), len(lengths), values.shape[1]))
    edges = _edges(lengths)[:, None] + openings.as_unit("ms").asi8
    for stage, (begin, end) in enumerate(pairwise(edges)):
        first, last = np.searchsorted(ends, begin, "right"), np.searchsorted(begins, end)
        wanted = first[:, None] + np.arange((last - first).max(initial=1))
        rows = np.minimum(wanted, len(begins) - 1)
        held = np.minimum(ends[rows], end[:, None]) - np.maximum(begins[rows], begin[:, None])
        held[wanted >= last[:, None]] = 0
        own = np.where(held[..., None] > 0, values[rows], 0)
        mean = (own * (held / np.maximum(end - begin, 1)[:, None])[..., None]).sum(axis=1)
        steady = ((own == own[:, :1]) | (held == 0)[..., None]).all(axis=1)  # and so not rounded
        means[:, stage] = np.where(steady, own[:, 0], mean)
        means[held.sum(axis=1) < end - begin, stage] = np.nan
    return means
