"""Starting SDDP from the cuts of a similar model.

A cut holds as long as nothing after it has changed. The others are made anew at their old trial
points, in one pass from the last stage to the first.
"""

from contextlib import suppress

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.deciding.rule import Tick
from flexcvx.errors import SolveError
from flexcvx.scaling import Scaled
from flexcvx.sddp.commitment import needs_search
from flexcvx.sddp.floors import Box, cycle_floors, leaving_box, leaving_boxes
from flexcvx.sddp.futures import JointCuts, by_context
from flexcvx.sddp.rule import CutRule
from flexcvx.training.deadline import Interrupted, OutOfTime
from flexcvx.training.earlier import Earlier, Reuse

_SHARE = 0.3  # of a pool's trial points: with a good future behind it, one cut does for several
_FEWEST = 8


def take_over(futures: JointCuts, earlier: Earlier, tick: Tick, threads: int) -> Reuse | None:
    """Fill untrained `futures`. If `tick` stops the work, the later stages have their cuts."""
    problem, last = futures.problem, len(futures.pools) - 1
    if problem.graph.is_cyclic:
        return _take_over_cycle(futures, earlier)
    boxes, kept, recut = leaving_boxes(problem), 0, 0
    if earlier.only_start_differs:
        futures.density = int(earlier.header["density"])
    rule = CutRule(problem, futures.risks, futures.pools, futures.density, tick, threads=threads)
    for place in range(last - 1, max(last - earlier.unchanged, 0) - 1, -1):
        kept += _keep(futures, earlier, place, with_floor=last - place < earlier.unchanged)
    # A true failure shows again in training, which can explain it or try another scaling.
    with suppress(OutOfTime, Interrupted, SolveError):
        for place in range(last - max(earlier.unchanged, 1), -1, -1):
            states, contexts = _trial_points(problem, earlier, place, boxes[place])
            if len(states):
                rule.refine(place + 1, states, contexts)
                recut += 1
    if needs_search(problem) and earlier.header["committed"]:
        old = earlier.table("commitment", 1, -1)
        futures.pools[0][0].commitment = _mapped(problem, earlier, 0, old, boxes[0])[0]
    if earlier.only_start_differs:
        return Reuse(f"all {kept:,} cuts", int(earlier.header["history"][-1][0]))
    words = [f"{kept:,} cuts of the unchanged last stages"] * bool(kept)
    words += [f"the trial points of {recut} stage{'s' * (recut > 1)}"] * bool(recut)
    return Reuse(" and ".join(words), int(earlier.header["history"][-1][0])) if words else None


def _take_over_cycle(futures: JointCuts, earlier: Earlier) -> Reuse | None:
    """All cuts or none, since each rests on all the others, and on the floors."""
    problem = futures.problem
    lower, upper = bounds = leaving_box(problem.programs[-1], problem.features[-1])
    is_within = np.all((lower <= problem.initial) & (problem.initial <= upper))
    if not (earlier.only_start_differs and is_within):
        return None
    if not np.array_equal(cycle_floors(problem)[1], bounds):  # the floors depend on the start
        return None
    old = JointCuts.restored(problem, futures.risks, earlier.header, earlier.table)
    futures.pools, futures.density = old.pools, old.density
    kept = sum(len(pool.rows) for pools in old.pools for pool in pools)
    return Reuse(f"all {kept:,} cuts", int(earlier.header["history"][-1][0]))


def _stored(earlier: Earlier, old: int) -> tuple[Ints, Floats, Floats]:
    """The cuts and points in each context, the cuts, and the points."""
    sizes = earlier.table(f"sizes{old}", -1, 2).astype(np.intp)
    cuts = earlier.table(f"cuts{old}", int(sizes[:, 0].sum()), -1)
    points = earlier.table(f"points{old}", int(sizes[:, 1].sum()), max(cuts.shape[1] - 2, 0))
    return sizes, cuts, points


def _keep(futures: JointCuts, earlier: Earlier, place: int, *, with_floor: bool) -> int:
    """Restore the cuts after `place`. A floor holds only within the bounds of that place."""
    problem, old = futures.problem, int(earlier.places[place + 1]) - 1
    if old < 0:
        return 0
    sizes, cuts, points = _stored(earlier, old)
    pools, count = futures.pools[place], 0
    if (len(sizes), points.shape[1]) != (len(pools), len(problem.programs[place].outgoing)):
        return 0
    parts = by_context(problem, place, sizes, cuts, points, earlier.header["causes"][old])
    for pool, (future, own, causes) in zip(pools, parts, strict=True):
        future = future.take(with_floor | future.forbids | future.on_state.any(axis=1))
        moved = [tuple(c._replace(place=c.place + place - old) for c in each) for each in causes]
        pool.restore(future, own, moved)
        count += len(future.rows)
    return count


def _trial_points(problem: Scaled, earlier: Earlier, place: int, box: Box) -> tuple[Floats, Ints]:
    """Some old trial states after `place`, with more of the late ones, and their contexts."""
    old, count = int(earlier.places[place + 1]) - 1, problem.graph.layers[place].contexts
    if old < 0 or not len(box[0]):
        return np.zeros((0, 0)), np.zeros(0, np.intp)
    sizes, _, points = _stored(earlier, old)
    ends, chosen = sizes[:, 1].cumsum(), []
    for source in np.arange(count) * len(sizes) // count:
        size = sizes[source, 1]
        taken = min(size, max(_FEWEST, int(_SHARE * size)))
        age = np.unique((np.linspace(0, 1, taken, endpoint=False) ** 2 * size).astype(np.intp))
        chosen.append(ends[source] - 1 - age)
    contexts = np.repeat(np.arange(count), list(map(len, chosen)))
    return _mapped(problem, earlier, place, points[np.concatenate(chosen)], box), contexts


def _mapped(problem: Scaled, earlier: Earlier, place: int, points: Floats, box: Box) -> Floats:
    """Old states as new ones within `box`. An entry that is new is spread over its range."""
    entries = earlier.entries(len(box[0]), points.shape[1])
    start = np.pad(problem.initial, (0, len(entries) - len(problem.initial)))
    low, high = np.maximum(box[0], start - 2), np.minimum(box[1], start + 2)
    spread = low + (high - low) * np.random.default_rng(place).random((len(points), len(entries)))
    old = problem.state_for_solver(place + 1, np.pad(points, ((0, 0), (0, 1)))[:, entries])
    return np.clip(np.where(entries < 0, spread, old), *box)
