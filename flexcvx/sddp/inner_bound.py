"""A deterministic upper bound from inner approximations, explored where the gap is widest."""

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.deciding.paths import choose, stratified
from flexcvx.deciding.rule import Children, distinct, grouped
from flexcvx.engines import Status, all_batched
from flexcvx.sddp.envelope import Envelope, Points
from flexcvx.sddp.rule import CutRule
from flexcvx.training.bounds import Estimate
from flexcvx.training.tuning import TUNING


class InnerBound:
    kind = "deterministic"
    patience, rest = 6, 0.15

    def __init__(self, rule: CutRule, places: range | None = None) -> None:
        self._rule, problem = rule, rule.problem
        self._places = places or range(len(problem.programs))
        later = range(self._places.start + 1, min(self._places.stop + 1, len(problem.programs)))
        self._points = {at: Points.none(problem.programs[at].incoming) for at in later}
        self._envelopes = {stage: self._envelope(stage) for stage in self._places}
        self._paths = 8 if all_batched(problem) else 2
        is_quick = all_batched(problem) and problem.most_states <= TUNING.quick_inner_states
        self.affordable = np.inf if is_quick else 4.0

    @property
    def work(self) -> float:
        layers = self._rule.problem.graph.layers
        known = sum(len(own.states) * layers[at].branching for at, own in self._points.items())
        return known + 4 * self._paths * sum(layers[at].branching for at in self._places)

    def is_promising(self, solves: float, has_settled: bool, has_stalled: bool) -> bool:
        return has_settled

    def _envelope(self, stage: int, points: Points | None = None) -> Envelope:
        return Envelope(self._rule, stage, points or self._points.get(stage + 1))

    def estimate(self, rng: np.random.Generator) -> Estimate:
        walkers = np.zeros(self._paths, np.intp)
        self._extend(self._rule.problem.initial[None], walkers[:1], walkers, rng)
        if np.isfinite(value := self._sweep()):
            self._forget_idle()
        return Estimate(value, self.kind)

    def _extend(
        self, states: Floats, contexts: Ints, walkers: Ints, rng: np.random.Generator
    ) -> dict[int, tuple[Floats, Ints]]:
        """Add the points that `_explore` finds, and cut at them."""
        uniform = stratified(rng, len(walkers), len(self._places))
        fresh = self._explore(states, contexts, walkers, uniform)
        self._paths = min(TUNING.inner_paths, self._paths + len(walkers) // 2)
        for stage, new in reversed(fresh.items()):
            if stage in self._places:
                self._rule.refine(stage, *new)
            points = self._points[stage].plus(*new)
            self._points[stage] = points.take(distinct(points.states, points.contexts)[0])
        return fresh

    def _sweep(self) -> float:
        """Value the points from the last stage to the first, and then the initial state."""
        for stage in self._places[:0:-1]:
            if len((points := self._points[stage]).states):
                points = points._replace(values=self._values(stage, points.states, points.contexts))
                self._points[stage] = points.take(np.isfinite(points.values))
            self._envelopes[stage - 1] = self._envelope(stage - 1)
        initial, root = self._rule.problem.initial[None], np.zeros(1, np.intp)
        return float(self._values(self._places[0], initial, root)[0])

    def _forget_idle(self) -> None:
        """Drop the points that the bound has not rested on for a while. Any subset is valid."""
        for stage, points in self._points.items():
            idle = points.idle + 1
            idle[self._envelopes[stage - 1].used()] = 0
            self._points[stage] = points._replace(idle=idle).take(idle <= TUNING.inner_idle)
            self._envelopes[stage - 1] = self._envelope(stage - 1)

    def steer(self) -> None:
        """Nothing is left to do: `estimate` has cut along the paths that it explored."""

    def _upper(self, stage: int, children: Children) -> Floats:
        values = self._envelopes[stage].values(
            children.states, children.outcomes, self._rule.density
        )
        return values[children.which]

    def _values(self, stage: int, states: Floats, contexts: Ints) -> Floats:
        rule = self._rule
        children = rule.children(stage, states, contexts)
        level, upper = children.level, self._upper(stage, children)
        finite = np.where(np.isfinite(upper), upper, 0)
        unreachable = np.bincount(level.parent, np.isinf(upper)) > 0
        return np.where(unreachable, np.inf, rule.worst_case(stage, level, finite).values)

    def _explore(
        self, states: Floats, contexts: Ints, walkers: Ints, uniform: Floats
    ) -> dict[int, tuple[Floats, Ints]]:
        """New points for each stage, such that every outcome can reach the next stage's hull.

        Walkers follow the policy, into the outcomes with the most gap under the worst case.
        """
        rule, problem, fresh = self._rule, self._rule.problem, {}
        for stage, drawn in zip(self._places[: len(self._points)], uniform.T, strict=False):
            layer, children = problem.graph.layers[stage], rule.children(stage, states, contexts)
            level, found = children.level, rule.solve_children(stage, children)
            dead = rule.learn_dead_ends(stage, states, contexts, level, found)
            if dead.all():
                break
            alive = np.flatnonzero(~dead)
            walkers = np.where(dead[walkers], alive[walkers % len(alive)], walkers)
            gaps = self._upper(stage, children) - found.value
            gaps[found.status != Status.OPTIMAL] = 0
            outside = np.isinf(gaps)
            gaps[outside] = 1 + gaps[~outside].max(initial=0)
            weights = rule.worst_case(stage, level, found.value + gaps).weights
            scores = (weights + 0.02 * level.probability) * (np.maximum(gaps, 0) + 1e-12)
            picked = choose(level.parent, scores, walkers, drawn)
            onward = found.columns[:, problem.programs[stage].outgoing]
            after = layer.context[level.outcome]
            stranded = np.flatnonzero(outside & ~dead[level.parent])
            added = self._close(stage, children, stranded, picked, onward, after)
            if not added.size:
                break
            fresh[stage + 1] = states, contexts = rule.shared(
                stage + 1, onward[added], after[added]
            )
            both = np.vstack([states, onward[picked]]), np.append(contexts, after[picked])
            first, which = distinct(*both)
            walkers = first[which[len(states) :]]
        return fresh

    def _close(
        self,
        stage: int,
        children: Children,
        stranded: Ints,
        added: Ints,
        onward: Floats,
        after: Ints,
    ) -> Ints:
        """`added`, and the farthest stranded children until all the rest can reach the hull."""
        rule, batch = self._rule, 2
        stranded = stranded[np.unique(children.which[stranded], return_index=True)[1]]
        while (stranded := np.setdiff1d(stranded, added)).size:
            points = self._points[stage + 1].plus(
                *rule.shared(stage + 1, onward[added], after[added])
            )
            rows = children.which[stranded]
            # Any values would do. These leave the simplex method no ties.
            reach = self._envelope(stage, points._replace(values=(points.states**2).sum(axis=1)))
            stranded = stranded[
                np.isinf(reach.values(children.states[rows], children.outcomes[rows], 1))
            ]
            distance = np.abs(onward[stranded] - points.states.mean(axis=0)).sum(axis=1)
            for _, own in grouped(after[stranded]):
                added = np.append(added, stranded[own[np.argsort(-distance[own])[:batch]]])
            batch *= 2
        return added
