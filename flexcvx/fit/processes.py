"""Fitting independent outcomes and Markov chains to history."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from flexcvx import checks
from flexcvx.checks import Floats, Ints
from flexcvx.errors import InputError
from flexcvx.fit.cells import Cells, cells_alike, find_cells
from flexcvx.fit.persistence import persistent
from flexcvx.fit.sample import History, Sample, sample_of
from flexcvx.fit.vectors import grouped
from flexcvx.uncertainty import Independent, Markov
from flexcvx.uncertainty.markov import StepBefore, with_step_before
from flexcvx.uncertainty.processes import fitted_to

MAX_AUTOREGRESSIVE_STATES = 100


def fit_independent(
    history: History,
    *,
    outcomes: int,
    by_hour: bool = False,
    stages: int | None = None,
    step_hours: Any = None,
) -> Independent:
    """Up to `outcomes` joint outcomes with the history's mean and, as far as can be, its variance.

    Args:
        history: A named Series, a DataFrame, or the result of `whole_days`.
        outcomes: The most outcomes that a stage may have.
        by_hour: Whether each step of the day is fitted apart.
        stages: Takes only so many steps from the start of each day.
        step_hours: The model's steps, if they are not the history's. Unequal ones are fitted apart.
    """
    return independent(sample_of(history, by_hour, stages, step_hours), outcomes)


def fit_markov(
    history: History,
    *,
    states: int,
    by_hour: bool = False,
    stages: int | None = None,
    step_hours: Any = None,
) -> Markov:
    """A chain over up to `states` joint values, which starts at the first step of the day.

    The values are those of `fit_independent`. Each observation belongs to its nearest state, and
    transitions are counted between observations one step apart, never across a gap.

    Args:
        history: A named Series, a DataFrame, or the result of `whole_days`.
        states: The most states that the chain may have.
        by_hour: Whether each step of the day is fitted apart.
        stages: Takes only so many steps from the start of each day.
        step_hours: The model's steps, if they are not the history's. Unequal ones are fitted apart.
    """
    return markov(sample_of(history, by_hour, stages, step_hours), states)


def fit_autoregressive(
    history: History,
    *,
    states: int,
    by_hour: bool = False,
    stages: int | None = None,
    step_hours: Any = None,
) -> Markov:
    """A chain with the history's mean, variance and lag-1 autocorrelation, however few its states.

    It has the states and the options of `fit_markov`. From each state, the expected next value is
    that of a first-order autoregression on the history.

    Args:
        history: A named Series, a DataFrame, or the result of `whole_days`.
        states: The most states that the chain may have.
        by_hour: Whether each step of the day is fitted apart.
        stages: Takes only so many steps from the start of each day.
        step_hours: The model's steps, if they are not the history's. Unequal ones are fitted apart.
    """
    return autoregressive(sample_of(history, by_hour, stages, step_hours), states)


def independent(sample: Sample, outcomes: int) -> Independent:
    size = checks.count("outcomes", outcomes)
    if not sample.is_staged:
        cells = find_cells(sample.points, size)
        return Independent(_values(sample, cells), probability=cells.shares())
    staged = [find_cells(points, size) for points in sample.by_stage()]
    shares = [cells.shares() for cells in staged]
    return fitted_to(Independent(_values(sample, staged), probability=shares), sample.hours)


def markov(sample: Sample, states: int) -> Markov:
    size = checks.count("states", states)
    if sample.is_staged:
        return _staged_chain(sample, [find_cells(p, size) for p in sample.by_stage()], _counted)
    cells = find_cells(sample.points, size)
    initial = cells.shares(sample.openings) if sample.openings.size else cells.shares()
    matrix = _counted(*(_Side(cells, sample.points, sample.followed + n) for n in (0, 1)))
    return fitted_to(
        Markov(_values(sample, cells), initial=initial, transition=matrix), sample.hours
    )


def autoregressive(sample: Sample, states: int) -> Markov:
    size = checks.count("states", states, high=MAX_AUTOREGRESSIVE_STATES)
    if sample.is_staged:
        return _staged_chain(sample, cells_alike(sample.by_stage(), size), _regressed)
    followed = sample.followed if sample.within_days is None else sample.within_days
    if len(followed) < 2:
        raise InputError("history: has too few observations one step apart; give more")
    cells = find_cells(sample.points, size)
    matrix = _regressed(*(_Side(cells, sample.points, followed + n) for n in (0, 1)))
    chain = Markov(_values(sample, cells), initial=cells.shares(), transition=matrix)
    return fitted_to(chain, sample.hours)


class _Side(NamedTuple):
    """The states at one end of a step, and the observations that were there."""

    cells: Cells
    points: Floats
    rows: Ints | slice = slice(None)


_Step = Callable[[_Side, _Side], Floats]


def _staged_chain(sample: Sample, cells: list[Cells], step: _Step) -> Markov:
    staged = [_Side(own, points) for own, points in zip(cells, sample.by_stage(), strict=True)]
    first = staged[0].cells
    # A single stage takes no step, but a chain needs some matrix.
    transition = [step(*ends) for ends in pairwise(staged)] or np.eye(len(first.values))
    chain = Markov(_values(sample, cells), initial=first.shares(), transition=transition)
    return with_step_before(fitted_to(chain, sample.hours), _step_before(sample, staged, step))


def _step_before(sample: Sample, staged: list[_Side], step: _Step) -> StepBefore | None:
    """How the first stage is reached: as the history shows, or else as it is left."""
    first = staged[0]
    if sample.before is not None and (known := ~np.isnan(sample.before).any(axis=1)).any():
        size, points = max(len(side.cells.values) for side in staged), sample.before[known]
        before = _Side(find_cells(points, size), points)
        after = first._replace(rows=np.flatnonzero(known))
        return StepBefore(before.cells.values, step(before, after))
    if len(staged) == 1:
        return None
    from scipy.spatial import KDTree  # slow to import

    # Each day's second values stand for first ones: those of the day that ranks most like them.
    own, later = (side.points.argsort(0, kind="stable").argsort(0) for side in staged[:2])
    like = KDTree(own).query(later)[1]
    return StepBefore(first.cells.values, step(first, first._replace(rows=like)))


def _values(sample: Sample, cells: Cells | list[Cells]) -> dict[str, Any]:
    values = {
        name: cells.values[:, at] if isinstance(cells, Cells) else [c.values[:, at] for c in cells]
        for at, name in enumerate(sample.names)
    }
    return grouped(values, sample.vectors or {})


def _regressed(before: _Side, after: _Side) -> Floats:
    here, there = ((side.cells.values, side.cells.shares()) for side in (before, after))
    pairs = before.points[before.rows], after.points[after.rows]
    return persistent(_counted(before, after), here, there, pairs)


def _counted(source: _Side, target: _Side) -> Floats:
    before, after = source.cells, target.cells
    counts = np.zeros((len(before.values), len(after.values)))
    np.add.at(counts, (before.member[source.rows], after.member[target.rows]), 1)
    seen = np.flatnonzero(counts.any(axis=1))
    if not seen.size:
        return np.tile(after.shares(), (len(counts), 1))
    # A state seen only before a gap borrows its neighbour's row; staying put would trap the chain.
    spread = before.values.std(axis=0)
    scaled = before.values / np.where(spread > 0, spread, np.inf)
    for state in np.flatnonzero(~counts.any(axis=1)):
        counts[state] = counts[seen[((scaled[seen] - scaled[state]) ** 2).sum(axis=1).argmin()]]
    return counts / counts.sum(axis=1, keepdims=True)
