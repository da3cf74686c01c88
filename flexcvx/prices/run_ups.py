"""Having a member with ramps start in time for a deadline that it may miss at a cost.

Its future cost ignores the ramps, so it would wait until only full power is enough, and then fall
short. Its *run-up* is the least ramped move that avoids that in the kindest of outcomes. Any less
is certain to need a *fallback*, such as curtailing, so it is worth at least what that costs.
"""

from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats
from flexcvx.prices.members import FAR, Limits, Members, Offer
from flexcvx.prices.ramps import POINTS, Ramps, interpolated


class RunUp(NamedTuple):
    """One stage of the members with ramps. A move is counted the way that raises the level."""

    way: Floats  # 1 or -1
    moves: Floats  # (members, points)
    starts: Floats  # for each move, the least of `keep` * start that needs no fallback
    worth: Floats  # of a unit of the level, below that

    def least(self, kept: Floats) -> Floats:
        """The run-up of each instance, from its `keep` * start; the most if none is enough."""
        short = np.minimum((self.starts > kept[..., None]).sum(axis=2), POINTS - 1)
        member, before = np.arange(len(self.way)), np.maximum(short - 1, 0)
        high, low = self.starts[member, before], self.starts[member, short]
        share = np.clip(high - kept, 0, high - low) / np.maximum(high - low, 1e-300)
        spacing = self.moves[:, 1] - self.moves[:, 0]
        return self.way * np.where(short, self.moves[member, before] + share * spacing, -FAR)


class Stage(NamedTuple):
    members: Members
    ramps: Ramps
    features: Floats
    limits: Limits
    offer: Offer


def run_ups(stages: dict[int, Stage]) -> dict[int, RunUp]:
    """By place, going back from the last. Empty if no member with ramps has a fallback."""
    gains = np.array([s.limits.gain[:, s.ramps.move].mean(axis=0) for s in stages.values()])
    way, found = np.where(gains.sum(axis=0) < 0, -1.0, 1.0), dict[int, RunUp]()
    is_one_way = (way * gains >= 0).all(axis=0)
    later: RunUp | None = None
    worth = np.full(len(way), np.inf)
    fall = rise = keep = np.ones(len(way))  # in the later stage
    for place, gain in zip(reversed(stages), way * gains[::-1], strict=True):
        members, ramps, features, limits, offer = stages[place]
        ends = way * np.vstack([side[:, ramps.move] for side in limits.moves])
        bottom, top = ends.min(axis=0), ends.max(axis=0)
        if later:  # it must be able to come down in time, too
            top = np.clip(later.moves[:, -1] + fall, bottom, top)
        moves = np.linspace(bottom, top, POINTS, axis=-1)
        need = np.maximum(limits.level[0][:, ramps.member].min(axis=0), -FAR) + 0 * moves.T
        if later:
            need = np.maximum(need, interpolated(later.moves, later.starts, moves.T + rise) / keep)
        costs = members.fallback_costs(offer)
        effects = np.where(np.isfinite(costs), *limits.effects())
        effects[:, ramps.move] = 0
        given = (limits.drift + members.summed(effects)).max(axis=0)[ramps.member]
        starts = (need - given).T - gain[:, None] * moves
        known = np.where(is_one_way & np.isfinite(worth), worth, -np.inf)
        found[place] = later = RunUp(way, moves, starts, known)

        changes = [side.max(axis=0) for side in ramps.change(features)]
        fall, rise = np.where(way > 0, changes, changes[::-1])
        keep, cheapest = limits.keep[:, ramps.member].mean(axis=0), members.cheapest(costs)
        worth = members.program.discount * keep * np.minimum(worth, cheapest[ramps.member])
    return found if any(np.isfinite(own.worth).any() for own in found.values()) else {}
