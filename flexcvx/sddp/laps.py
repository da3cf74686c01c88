"""SDDP on a horizon that repeats.

The cuts after the last stage, V, are held still while laps find cuts W on the cost of one more
cycle. If W tops V by at least r in every state, the true cost tops V by r / (1 - d), where d is a
cycle's discount, and every cut can be raised at once. Lap by lap, that would take 7 / (1 - d) laps.
"""

import copy
from collections.abc import Sequence

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.engines import Future, Status
from flexcvx.errors import InputError
from flexcvx.sddp.explorer import Explorer
from flexcvx.sddp.floors import Box, cycle_floors
from flexcvx.sddp.pools import values_at
from flexcvx.sddp.residuals import Residuals, residuals
from flexcvx.sddp.rule import CutRule
from flexcvx.training.tuning import TUNING

_ROUNDING = 1e-11  # of the cuts' level
_FARTHEST = 512.0  # scales from the visited states, where a state has no bound


class Laps:
    """`rule` has three cycles. Laps run through the second, which W precedes and V follows."""

    def __init__(self, once: CutRule, iterations: int) -> None:
        problem, self._pools = once.problem, once.pools
        self._ends, self.first = once.pools[-1], len(problem.programs)
        if any(pool.forbids.all() for pool in self._ends):
            raise InputError(
                "cyclic: no lower limit on a stage's cost follows from the bounds, and training a "
                "cycle starts from one; give bounds to the states and controls that earn money"
            )
        self._starts = [copy.copy(pool) for pool in self._ends]
        for pool in self._starts:
            pool.selective = True
        self.rule = CutRule(
            problem.repeated(3),
            list(once.risks) * 3,
            [*once.pools[:-1], self._starts, *once.pools * 2],
            once.density,
            once.tick,
            threads=once.threads,
        )
        self._explorer = Explorer(self.rule.problem, iterations)
        self.discount = problem.cycle_discount
        self._box, self._reach = cycle_floors(problem)[1], 1.0
        self._is_entered = np.bincount(problem.graph.layers[-1].context) > 0
        self._walkers = self._doubtful = problem.initial[None][:0], np.zeros(0, np.intp)
        self._failures = 0  # of the proof, in a row
        self.to_come = 0.0  # a guess at what the lower bound has yet to gain

    def __call__(self, once: CutRule, paths: int, rng: np.random.Generator) -> None:
        """Lap until the rise is proven for states that the policy does not visit, and apply it."""
        self.rule.density, visited = once.density, list[tuple[Floats, Ints]]()
        # Where a store takes many cycles to fill, more laps prove nothing, and V had better move.
        is_hopeful = self._failures.bit_count() <= 1
        for _ in range(TUNING.most_laps if is_hopeful else 1):
            visited.append(self._starting(paths, rng))
            self._lap(visited[-1], self._doubtful, rng)
            states, contexts = map(np.concatenate, zip(*visited, strict=True))
            states, contexts = self.rule.shared(self.first, states, contexts)
            near = self._residuals(self._starts, self._near(states))
            rises = self._rises(states, contexts)
            wanted = TUNING.proven_rise * np.quantile(rises, TUNING.rise_quantile)
            weakest = np.argsort(near.values, kind="stable")[:paths]
            weakest = weakest[(near.values[weakest] < wanted) & np.isfinite(near.values[weakest])]
            self._doubtful = near.states[weakest], near.contexts[weakest]
            if not weakest.size:
                break
        proven = self._proven(near)
        self._failures = self._failures + 1 if proven < wanted / 4 else 0
        self.to_come = (np.median(rises) - proven) * self.discount / (1 - self.discount)
        self._raise(proven)
        self._adopt(states, contexts)

    def _starting(self, paths: int, rng: np.random.Generator) -> tuple[Floats, Ints]:
        """Where laps ended, and for some the initial state, which matters more the less is left."""
        states, contexts = self._walkers
        kept = rng.permutation(len(states))[: int(paths * min(self.discount, 0.9))]
        initial = np.tile(self.rule.problem.initial, (paths - len(kept), 1))
        root = np.zeros(len(initial), np.intp)
        return np.vstack([states[kept], initial]), np.append(contexts[kept], root)

    def _lap(
        self, walkers: tuple[Floats, Ints], doubtful: tuple[Floats, Ints], rng: np.random.Generator
    ) -> None:
        """A path ends at a dead end, which the cuts then learn."""
        rule, places = self.rule, range(self.first, 2 * self.first)
        states, contexts = map(np.concatenate, zip(walkers, doubtful, strict=True))
        outcomes, _ = self._explorer.sample(rule.problem, places, contexts, rng)
        alive, trials = np.arange(len(states)), {}
        for place, drawn in zip(places, outcomes.T, strict=True):
            if alive.size:
                trials[place] = states, contexts
                found = rule.solve(place, states, drawn[alive])
                solved = found.status == Status.OPTIMAL
                alive = alive[solved]
                states = found.columns[solved][:, rule.problem.programs[place].outgoing]
                contexts = rule.problem.graph.layers[place].context[drawn[alive]]
        self._explorer.cut_back(rule, trials)
        walks = alive < len(walkers[0])
        self._walkers = (
            states[walks].reshape(walks.sum(), len(rule.problem.initial)),
            contexts[walks],
        )
        for start, end in zip(self._starts, self._ends, strict=True):
            end.keep_feasible(*start.guards)
            for row in np.flatnonzero(start.forbids):
                end.forbid(-start.on_state[row], start.constant[row], start.causes[start.ids[row]])

    def _near(self, states: Floats) -> Box:
        """The states' box, with its open sides not far from those visited."""
        lower, upper = self._box
        least = np.minimum(states.min(axis=0), upper) - self._reach
        most = np.maximum(states.max(axis=0), lower) + self._reach
        return np.where(np.isinf(lower), least, lower), np.where(np.isinf(upper), most, upper)

    def _residuals(self, higher: Sequence[Future], box: Box) -> Residuals:
        """For each of V's cuts that has any `higher` ones, in states that are no dead ends."""
        allowed, cuts = [], []
        for own, end, is_entered in zip(higher, self._ends, self._is_entered, strict=True):
            allowed.append(Future.joined(own.take(~own.forbids), end.take(end.forbids)))
            cuts.append(end.take(~end.forbids & is_entered & bool(len(own.rows))))
        return residuals(allowed, cuts, box)

    def _rises(self, states: Floats, contexts: Ints) -> Floats:
        """By how much W tops V at each state."""
        own = states[self._is_entered[contexts]], contexts[self._is_entered[contexts]]
        rises = values_at(self._starts, *own) - values_at(self._ends, *own)
        return rises if rises.size else np.zeros(1)

    def _proven(self, near: Residuals) -> float:
        """The least rise in any state at all."""
        least = near.values.min(initial=np.inf)
        if least > 0 and np.isinf(self._box).any():
            everywhere = self._residuals(self._starts, self._box).values.min(initial=np.inf)
            if everywhere < least / 2:
                self._reach = min(2 * self._reach, _FARTHEST)
            least = everywhere
        level = max(np.abs(pool.constant).max() for pool in self._ends)
        return max(least - _ROUNDING * level, 0.0) if np.isfinite(least) else 0.0

    def _raise(self, rise: float) -> None:
        programs, height = self.rule.problem.programs, rise / (1 - self.discount)
        for place, pools in reversed(list(enumerate([self._starts, *self._pools]))):
            for pool in pools:
                pool.raise_by(height)
            height *= programs[place - 1].discount

    def _adopt(self, states: Floats, contexts: Ints) -> None:
        """Give V the cuts of W that are highest where the policy went, and drop those they top.

        No other cut may go: each stage's cuts rest on all that V has ever held.
        """
        adopted = []
        for context, (start, end) in enumerate(zip(self._starts, self._ends, strict=True)):
            own, cuts = states[contexts == context], start.take(~start.forbids)
            level = end.value(own)
            rises = start.value(own) > level + _ROUNDING * (100 + np.abs(level))
            best = cuts.take(np.unique(cuts.slack(own[rises]).argmin(axis=1)))
            adopted.append(best)
        topped = self._residuals(adopted, self._box)
        for context, (end, best) in enumerate(zip(self._ends, adopted, strict=True)):
            if self._is_entered[context] and len(best.rows):
                end.replace(topped.values[topped.contexts == context] >= 0, best)
