"""The members with a level, over the whole horizon: what they can reach, and what is safe."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.prices.members import WIDEST, Interval, Limits, Members, Posed
from flexcvx.prices.pricing import edges_of
from flexcvx.prices.ramps import Ramps, Safe
from flexcvx.prices.reading import Reading
from flexcvx.prices.run_ups import RunUp, Stage, run_ups
from flexcvx.scaling import Scaled

_PIECES = 12
ROUNDING = 1e-7


class Outlook(NamedTuple):
    """One stage of the members, for levels that start within `start`."""

    start: Interval
    end: Interval
    posed: Posed


class Fleet:
    """Every list is by place. The members take no part in the prelude."""

    def __init__(
        self, problem: Scaled, readings: dict[int, Reading], chosen: np.ndarray, ramped: Ints
    ) -> None:
        self.problem, self.count, self.places = problem, int(chosen.sum()), list(readings)
        self.members = {p: Members(reading, chosen, _PIECES) for p, reading in readings.items()}
        states = len(problem.initial)
        self.ramps = {p: Ramps(own, ramped, states) for p, own in self.members.items()}
        # At least two rows, so that a table with one row is known not to vary.
        self.features = {
            p: np.resize(f, (max(2, len(f)), f.shape[1]))
            for p in readings
            for f in [problem.features[p]]
        }
        self.limits = {p: own.limits(self.features[p]) for p, own in self.members.items()}
        first = self.places[0]
        self.entries = self.members[first].start
        self.initial = problem.initial[self.entries]
        self.outlooks = self.outlooks_from(first, problem.initial, generous=True)
        self.viable: dict[int, Interval] = {}  # (members, contexts), at the end of a place
        self.safe: dict[int, Safe] = {}
        self.is_sound = self._find_viable() & self._find_safe()
        for place, (_, end, posed) in self.outlooks.items():
            self.is_sound &= self.members[place].is_sound(posed.offer)
            self.is_sound &= np.maximum(*np.abs(end)) < WIDEST

    def outlooks_from(self, first: int, state: Floats, *, generous: bool) -> dict[int, Outlook]:
        """What can be reached from `state` or, if `generous`, from any likely level."""
        low = high = state[self.entries]
        if generous:  # a measured level may be any within the bounds
            least, most = self.limits[first].level[0].min(0), self.limits[first].level[1].max(0)
            low = np.minimum(low, np.where(least > low - 8, least, low - 0.2))
            high = np.maximum(high, np.where(most < high + 8, most, high + 0.2))
        found, moves = {}, (state[None, self.ramps[first].entries],) * 2
        for place in self.places[self.places.index(first) :]:
            members, ramps, features = self.members[place], self.ramps[place], self.features[place]
            fall, rise = ramps.change(features)
            limits = ramps.narrowed(self.limits[place], (moves[0] - fall, moves[1] + rise))
            least, most = members.reach(self.limits[place], (low, high))
            posed = members.posed(features, limits, (low, high))
            found[place] = Outlook((low, high), (least.min(0), most.max(0)), posed)
            low, high = found[place].end
            moves = (
                limits.moves[0][:, ramps.move].min(0)[None],
                limits.moves[1][:, ramps.move].max(0)[None],
            )
        return found

    @np.errstate(divide="ignore", invalid="ignore")
    def _find_viable(self) -> np.ndarray:
        """The levels from which no outcome is a dead end. Says whose initial level is one."""
        layers, sound = self.problem.graph.layers, np.ones(self.count, bool)
        low, high = (np.full((layers[-1].contexts, self.count), end) for end in (-np.inf, np.inf))
        for place in reversed(self.places):
            self.viable[place] = np.array(low.T, order="C"), np.array(high.T, order="C")
            layer, limits = layers[place], self.limits[place]
            rows = slice(len(layer.values))
            keep, drift, least, most, floor, ceiling = (
                table[rows]
                for table in (
                    limits.keep,
                    limits.drift,
                    *map(self.members[place].summed, limits.effects()),
                    *limits.level,
                )
            )
            low = np.maximum(floor, low[layer.context])
            high = np.minimum(ceiling, high[layer.context])
            sound &= (low <= high + ROUNDING).all(axis=0)
            low, high = low - drift - most, high - drift - least
            sound &= ((keep > 0) | ((low <= ROUNDING) & (high >= -ROUNDING))).all(axis=0)
            low = np.where(keep > 0, low / keep, -np.inf)
            high = np.where(keep > 0, high / keep, np.inf)
            edges, firsts = edges_of(layer)[0].outcome, layer.transition.indptr[:-1]
            low = np.maximum.reduceat(low[edges], firsts)
            high = np.minimum.reduceat(high[edges], firsts)
        return sound & (low[0] - ROUNDING <= self.initial) & (self.initial <= high[0] + ROUNDING)

    def _find_safe(self) -> np.ndarray:
        """Likewise for the members with ramps, given their moves too."""
        sound, first, later = np.ones(self.count, bool), self.ramps[self.places[0]], None
        if not first.entries.size:
            return sound
        usable = {place: self.usable(place) for place in self.places}
        for place in reversed(self.places):
            ramps, limits = self.ramps[place], usable[place]
            safe = ramps.within_limits(limits, later)
            self.safe[place] = safe.but_for_limits(later)
            fine = (safe.low <= safe.high + ROUNDING).all(axis=1) & (
                limits.keep[:, ramps.member] > 0
            ).all(axis=0)
            sound[ramps.member] &= fine & (safe.moves[:, 0] <= safe.moves[:, -1] + ROUNDING)
            sound[ramps.member] &= safe.moves[:, -1] - safe.moves[:, 0] < WIDEST
            if place > self.places[0]:
                lower, upper = (
                    side[:, self.ramps[place - 1].move] for side in usable[place - 1].moves
                )
                later = ramps.before(
                    self.features[place], limits, safe, (lower.min(0), upper.max(0))
                )
        place = self.places[0]
        low, high = first.window(
            self.features[place], self.limits[place], self.safe[place], self.problem.initial[None]
        )
        sound[first.member] &= (low <= high + ROUNDING).all(axis=0)
        return sound

    def usable(self, place: int) -> Limits:
        """The limits, with no move beyond what the level's own allow. The ramps are left out."""
        limits = self.limits[place]
        return limits._replace(
            moves=self.members[place].implied(limits, self.outlooks[place].start)
        )

    @cached_property
    def run_ups(self) -> dict[int, RunUp]:
        stages = {
            place: Stage(
                self.members[place],
                self.ramps[place],
                self.features[place],
                self.usable(place),
                self.outlooks[place].posed.offer,
            )
            for place in self.places
            if self.safe
        }
        return run_ups(stages) if stages else {}

    def end_costs(
        self, place: int, grid: Floats, features: Floats | None = None, limits: Limits | None = None
    ) -> Interval:
        """What each level of `grid` costs in this stage, and the slope there."""
        members = self.members[place]
        features = self.features[place] if features is None else features
        return members.dependents.costs(
            features, (limits or self.limits[place]).lower, members.end, grid[None]
        )

    def swings(self) -> Floats:
        """How much each member can change its injection, on average over the stages."""
        return np.mean([self.swing(place) for place in self.places], axis=0)

    def swing(self, place: int) -> Floats:
        offer = self.outlooks[place].posed.offer
        total = np.append(0, np.cumsum(np.abs(offer.width * offer.power).mean(axis=0)))
        return np.diff(total[offer.first_step])

    @cached_property
    def energies(self) -> dict[int, Floats]:
        """The energy in a unit of each level that enters a place, if the member can still act."""
        found, drawn, gained = {}, np.zeros(self.count), np.zeros(self.count)
        for place in reversed(self.places):
            offer, factors = self.outlooks[place].posed.offer, self.problem.coupling_factors[place]
            owner = np.repeat(np.arange(self.count), np.diff(offer.first_step))
            power = (offer.width * offer.power).mean(axis=0) / np.append(factors, 1)[
                offer.bus[owner]
            ]
            gain = (offer.width * offer.gain).mean(axis=0) * (power != 0)
            drawn = drawn - np.bincount(owner, power, self.count)
            gained = gained + np.bincount(owner, gain, self.count)
            found[place] = np.divide(drawn, gained, out=0.0 * drawn, where=gained > 0)
        return found

    def decay(self) -> float:
        """The share of a level that a typical member keeps from one stage to the next."""
        keeps: Sequence[Floats] = [limits.keep.mean(axis=0) for limits in self.limits.values()]
        swings = self.swings()
        return (
            float(min(1, np.mean(keeps, axis=0) @ swings / swings.sum())) if swings.any() else 1.0
        )
