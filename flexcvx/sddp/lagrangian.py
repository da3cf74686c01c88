"""Valid cuts from a stage with integers.

The relaxation's duals give a cut. It is then raised: for any slope, the least of (cost - slope .
state) over all the states that can enter, and all whole decisions, is a valid intercept. A few
steps look for the slope whose cut is highest at the trial state.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Affine, Program, Stages
from flexcvx.compiler.transform import feature_count, relaxed, widened
from flexcvx.engines import Solutions, StageSolver, Status
from flexcvx.engines.branching import Branching
from flexcvx.engines.costs import affordable_nodes
from flexcvx.sddp.floors import from_any_state
from flexcvx.training.tuning import TUNING

_FAR = 1e4  # a state's limit beyond this would cost digits, and leaving it out is safe
_NEGLIGIBLE = 1e-7  # of a value
_SHARES = np.array([1.0, 0.5, 0.15, 0.04])  # of the way to the target, that a step may aim for
_SWEEPS = 12


class Supports:
    """One place's cuts. `solver` makes a solver for a program that ends in the place's futures."""

    def __init__(
        self, problem: Stages, place: int, solver: Callable[[Program], StageSolver]
    ) -> None:
        program = problem.programs[place]
        self.relaxation, self._size = solver(relaxed(program)), program.incoming
        self.is_whole, self._search = _entering(problem, place)[2], None
        if place and (nodes := affordable_nodes(free := _buying_its_state(problem, place))):
            self._search, self._nodes = Branching(free, solver), min(nodes, TUNING.lagrangian_nodes)

    def raised(
        self,
        cuts: Solutions,
        whole: Solutions,
        instances: tuple[Floats, Floats, Ints],
        density: int,
    ) -> Solutions:
        """The relaxation's `cuts` at some states, features and outcomes, raised towards `whole`."""
        states, features, outcomes = instances
        target, least = whole.value, _NEGLIGIBLE * (1 + np.abs(cuts.value))
        solved = (cuts.status == Status.OPTIMAL) & (whole.status == Status.OPTIMAL)
        rows = np.flatnonzero(solved & (target - cuts.value > least))
        if not self._search:
            return cuts
        steps = int(
            np.clip(TUNING.lagrangian_searches // max(1, len(rows)), 1, TUNING.lagrangian_steps)
        )
        # The height at the trial state is concave in the slope, and lies below these planes.
        normals = np.zeros((len(states), steps, self._size))
        heights = np.zeros((len(states), steps))
        slopes = cuts.slopes[rows]
        for step in range(steps):
            if not rows.size:
                break
            priced = np.hstack([features[rows], slopes])
            found = self._search.search(
                states[rows, :0], priced, outcomes[rows], density, self._nodes
            )
            worth = (slopes * states[rows]).sum(axis=1)
            height = found.bound + worth - 1e-10 * np.abs(slopes).sum(axis=1)
            gains = np.isfinite(height) & (height > cuts.value[rows])
            cuts.value[rows[gains]], cuts.slopes[rows[gains]] = height[gains], slopes[gains]
            entered = found.columns[:, : self._size]
            normals[rows, step] = states[rows] - entered
            heights[rows, step] = found.cost + (slopes * entered).sum(axis=1)
            rows = rows[np.isfinite(found.cost) & (target[rows] - cuts.value[rows] > least[rows])]
            planes = normals[rows, : step + 1], heights[rows, : step + 1]
            slopes, hopeful = _next_slopes(cuts.take(rows), target[rows], *planes)
            rows, slopes = rows[hopeful], slopes[hopeful]
        return cuts


def _next_slopes(
    best: Solutions, target: Floats, normals: Floats, heights: Floats
) -> tuple[Floats, np.ndarray]:
    """Slopes near the best so far at which the planes promise the most, and whether they do."""
    rise = _SHARES[:, None] * (target - best.value)
    slopes, each = np.tile(best.slopes, (len(_SHARES), 1, 1)), np.arange(len(target))
    lengths = (normals**2).sum(axis=2)
    lengths[lengths < 1e-8] = np.inf
    for _ in range(_SWEEPS):
        short = (
            (best.value + rise)[..., None] - heights - np.einsum("ipk,sik->sip", normals, slopes)
        )
        worst, miss = short.argmax(axis=2), np.maximum(short.max(axis=2), 0)
        slopes += (1.3 * miss / lengths[each, worst])[..., None] * normals[each, worst]
    reached = (miss <= 0.2 * rise) & (np.abs(slopes).max(axis=2, initial=0) < 1e7)
    return slopes[reached.argmax(axis=0), each], reached.any(axis=0)


def _entering(problem: Stages, place: int) -> tuple[Floats, Floats, np.ndarray]:
    """The limits of the state that enters a place, and which entries are whole.

    They do not rest on the initial state, so that the cuts hold from any other too.
    """
    if not place:
        free = np.full(problem.programs[0].incoming, np.inf)
        return -free, free, free < 0
    before, features = problem.programs[place - 1], problem.features[place - 1]
    low, high = before.lower(features).min(axis=0), before.upper(features).max(axis=0)
    is_whole, passed = np.isin(np.arange(before.columns), before.integers), slice(before.incoming)
    if np.any(before.outgoing < before.incoming):
        # All cycles share their cuts, and the first may start where no cycle ends.
        earlier = 0 if problem.prelude.stage(place - 1) < 0 else place - 1
        low[passed], high[passed], is_whole[passed] = _entering(problem, earlier)
    return low[before.outgoing], high[before.outgoing], is_whole[before.outgoing]


def _buying_its_state(problem: Stages, place: int) -> Program:
    """The stage that also chooses its incoming state, and earns on it what further features say."""
    (low, high, is_whole), program = _entering(problem, place), problem.programs[place]
    low, high = np.where(abs(low) < _FAR, low, -np.inf), np.where(abs(high) < _FAR, high, np.inf)
    size, wide = program.incoming, from_any_state(widened(program, program.incoming), low, high)
    slope = wide.cost.full_slope()
    slope[np.arange(size), feature_count(program) + np.arange(size)] = -1
    integers = np.r_[np.flatnonzero(is_whole), program.integers]
    return dataclasses.replace(wide, cost=Affine.dense(wide.cost.base, slope), integers=integers)
