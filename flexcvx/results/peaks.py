"""Paying for a peak only when it comes.

If a higher peak is certain, a solver may as well pay for it early. But results should show the peak
so far, and on observed values the higher one may never come. Paying later never costs more.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Problem
from flexcvx.results.solution import TreeSolution


def lower_peaks(problem: Problem, place: int, columns: Floats, units: Floats) -> None:
    """Lower each peak to the highest power so far. `units` turn scaled columns into the user's."""
    for start, end, power in _peaks(problem, place):
        highest = np.maximum(columns[:, start] * units[start], columns[:, power] * units[power])
        columns[:, end] = np.minimum(columns[:, end], highest / units[end])


def with_lowest_peaks(problem: Problem, solution: TreeSolution) -> TreeSolution:
    decisions, before = list(solution.decisions), list[Floats]()
    for place, level in enumerate(solution.levels):
        if peaks := list(_peaks(problem, place)):
            columns = decisions[place].columns.copy()
            for (start, _, _), so_far in zip(peaks, before, strict=False):
                columns[:, start] = so_far[level.parent]
            lower_peaks(problem, place, columns, np.ones(columns.shape[1]))
            decisions[place] = decisions[place]._replace(columns=columns)
            before = [columns[:, end] for _, end, _ in peaks]
    return dataclasses.replace(solution, decisions=decisions)


def _peaks(problem: Problem, place: int) -> Iterator[tuple[Ints, Ints, Ints]]:
    """The columns of each peak's start and end, and of its power, unless it has a terminal cost."""
    last = problem.readouts[-1].units
    for field, block, own in problem.readouts[place].units:
        if block.declaration.peak is None:
            continue
        peak, power = (block.declaration.variables[name] for name in block.declaration.peak)
        name = f"{field.removeprefix('units.')}.{peak.name}"
        if peak.start is not None and all(name not in u.block.declaration.variables for u in last):
            start, end, drawn = (
                own[block.columns[v.id]] for v in (peak.start, peak.variable, power.variable)
            )
            yield start, end, drawn
