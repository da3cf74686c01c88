"""Fitting independent outcomes and Markov chains to history."""

from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from flexcvx import checks
from flexcvx.checks import Floats, Ints
from flexcvx.errors import InputError
from flexcvx.fit.cells import Cells, find_cells
from flexcvx.fit.days import quantities, whole_days
from flexcvx.fit.steps import on_even_clock, time_step
from flexcvx.uncertainty import Independent, Markov

History: TypeAlias = pd.Series | pd.DataFrame | xr.Dataset


class _Sample(NamedTuple):
    names: list[str]
    points: Floats  # (observations, names)
    followed: Ints  # the observations whose next one comes exactly one step later
    openings: Ints  # the observations at the first step of a day

    def by_stage(self) -> Floats:
        """(stage, day, name), for a sample of whole days."""
        return self.points.reshape(len(self.openings), -1, len(self.names)).swapaxes(0, 1)


def fit_independent(
    history: History, *, outcomes: int, by_hour: bool = False, stages: int | None = None
) -> Independent:
    """Up to `outcomes` joint outcomes with the history's mean and, as far as can be, its variance.

    `history` is a named Series, a DataFrame, or the result of `whole_days`. With `by_hour`, each
    step of the day has its own outcomes. `stages` takes only the first steps of each day.
    """
    size = checks.count("outcomes", outcomes)
    sample = _sample(history, by_hour, stages)
    if not by_hour:
        cells = find_cells(sample.points, size)
        return Independent(_values(sample, cells), probability=cells.shares())
    staged = [find_cells(points, size) for points in sample.by_stage()]
    return Independent(_values(sample, staged), probability=[cells.shares() for cells in staged])


def fit_markov(
    history: History, *, states: int, by_hour: bool = False, stages: int | None = None
) -> Markov:
    """A chain over up to `states` joint values, which starts at the first step of the day.

    The values are those of `fit_independent`. Each observation belongs to its nearest state, and
    transitions are counted between observations one step apart, never across a gap. With
    `by_hour`, each step of the day has its own states and transitions.
    """
    size = checks.count("states", states)
    sample = _sample(history, by_hour, stages)
    if not by_hour:
        cells = find_cells(sample.points, size)
        matrix = _transitions(cells, cells, sample.followed, sample.followed + 1)
        initial = cells.shares(sample.openings) if sample.openings.size else cells.shares()
        return Markov(_values(sample, cells), initial=initial, transition=matrix)
    staged = [find_cells(points, size) for points in sample.by_stage()]
    days = np.arange(len(sample.openings))
    matrices = [_transitions(before, after, days, days) for before, after in pairwise(staged)]
    # A single stage takes no step, but a chain needs some matrix.
    transition = matrices or np.eye(len(staged[0].values))
    return Markov(_values(sample, staged), initial=staged[0].shares(), transition=transition)


def _values(sample: _Sample, cells: Cells | list[Cells]) -> dict[str, Floats | list[Floats]]:
    if isinstance(cells, Cells):
        return {name: cells.values[:, at] for at, name in enumerate(sample.names)}
    return {name: [one.values[:, at] for one in cells] for at, name in enumerate(sample.names)}


def _transitions(before: Cells, after: Cells, sources: Ints, targets: Ints) -> Floats:
    counts = np.zeros((len(before.values), len(after.values)))
    np.add.at(counts, (before.member[sources], after.member[targets]), 1)
    seen = np.flatnonzero(counts.any(axis=1))
    if not seen.size:
        return np.tile(after.shares(), (len(counts), 1))
    # A state seen only before a gap borrows its neighbour's row; staying put would trap the chain.
    spread = before.values.std(axis=0)
    scaled = before.values / np.where(spread > 0, spread, np.inf)
    for state in np.flatnonzero(~counts.any(axis=1)):
        counts[state] = counts[seen[((scaled[seen] - scaled[state]) ** 2).sum(axis=1).argmin()]]
    return counts / counts.sum(axis=1, keepdims=True)


def _sample(history: History, by_hour: bool, stages: int | None) -> _Sample:
    if not isinstance(by_hour, bool | np.bool_):
        raise InputError(f"by_hour: expected true or false, but got {by_hour!r:.80}")
    if isinstance(history, xr.DataArray) and history.name is not None:
        history = history.to_dataset()
    if isinstance(history, xr.Dataset):
        return _sample_of_days(history, stages)
    if by_hour or stages is not None:
        return _sample_of_days(whole_days(history, stages=stages), None)
    return _sample_of_rows(quantities(history))


def _sample_of_rows(frame: pd.DataFrame) -> _Sample:
    names = sorted(frame.columns)
    complete = frame.notna().all(axis="columns").to_numpy()
    if not complete.any():
        raise InputError("history: no row has a value for every quantity; leave a column out")
    position, opens = np.arange(len(frame)), np.zeros(len(frame), dtype=bool)
    if isinstance(frame.index, pd.DatetimeIndex) and len(frame) > 1:
        step, stamps = time_step("history", frame.index), on_even_clock(frame.index)
        wall = stamps.tz_localize(None)
        position, opens = ((stamps - stamps[0]) // step).to_numpy(), wall - wall.normalize() < step
    elif pd.api.types.is_integer_dtype(frame.index):
        position = frame.index.to_numpy()  # rows that the user dropped are gaps
    followed = np.flatnonzero(np.diff(position[complete]) == 1)
    return _Sample(
        names, frame[names].to_numpy()[complete], followed, np.flatnonzero(opens[complete])
    )


def _sample_of_days(days: xr.Dataset, stages: int | None) -> _Sample:
    names = sorted(map(str, days.data_vars))
    layout = [set(variable.dims) == {"path", "stage"} for variable in days.data_vars.values()]
    if not (names and all(layout) and days.sizes["path"] and days.sizes["stage"]):
        raise InputError(
            "history: give at least one day, with every variable over (path, stage), as "
            "whole_days does"
        )
    length = days.sizes["stage"]
    length = length if stages is None else checks.count("stages", stages, high=length)
    columns = [
        checks.floats(f"history.{name}", days[name].transpose("path", "stage").values[:, :length])
        for name in names
    ]
    points = np.stack(columns, axis=2)
    followed = np.ones(points.shape[:2], dtype=bool)
    followed[:, -1] = False
    if "day" in days.coords and np.isclose(length * days.attrs.get("step_hours", 0), 24):
        dates = days["day"].to_numpy()
        order = np.argsort(dates, kind="stable")
        points = points[order]
        followed[:-1, -1] = np.diff(dates[order]) == np.timedelta64(1, "D")
    openings = length * np.arange(len(points))
    return _Sample(names, points.reshape(-1, len(names)), np.flatnonzero(followed), openings)
