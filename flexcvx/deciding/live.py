"""Asking a policy about one state: what to do there."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Program
from flexcvx.deciding.limits import Violation, in_words, measured
from flexcvx.deciding.paths import choose, follow
from flexcvx.deciding.recovery import Recovery
from flexcvx.deciding.rule import Rule, repeated
from flexcvx.engines import Solutions
from flexcvx.errors import SolveError, UnboundedError
from flexcvx.parallel import one_thread
from flexcvx.results.peaks import lower_peaks
from flexcvx.scaling import Scaled
from flexcvx.uncertainty import Graph

_RANDOM_PATHS = 2
_EXTREME_QUANTITIES = 4
_SMALL_PLAN = 2000  # columns on one path
_INWARDS = (1e-4, 0.01, 0.1, 0.5, 1.0)  # of the way to a state that the policy visits
_UNSAFE = (
    "the policy has no decision from this state that is safe under every outcome, so it takes the "
    "closest one that is possible"
)


class Decider(Protocol):
    """The part of `FutureCosts` that deciding needs."""

    problem: Scaled

    @property
    def avoids_dead_ends(self) -> bool: ...

    def rule(self) -> Rule: ...


class Step(NamedTuple):
    found: Solutions  # one row, in the solvers' units
    violations: tuple[Violation, ...]
    note: str | None  # if the decision is not the policy's own, or the state is outside its limits


def step(
    decider: Decider,
    place: int,
    state: Floats,
    outcome: int,
    values: Floats | None,
    passed: int = 0,
) -> Step:
    """One decision, which leads to no dead end or else back to the limits.

    No limit gives way to an observation alone, which is as likely to be a faulty reading.
    `passed` is the number of stages in earlier cycles, from which violations count theirs.
    """
    if decider.problem.graph.is_cyclic:
        decider = repeated(decider, 2)
    problem, unsafe = decider.problem, None
    broken = list(measured(problem, place, state))
    with one_thread():
        try:
            found = _tried_out(decider, place, state, outcome, values)
        except UnboundedError:
            raise
        except SolveError:
            if not broken and values is not None and _is_sound(decider, place, state, outcome):
                raise
            if not (recovered := _recovered(decider, place, state, outcome, values)):
                raise
            found, broken, unsafe = recovered[0], [*broken, *recovered[1]], _UNSAFE
    violations = _merged(broken, passed)
    return Step(found, violations, in_words(violations) if violations else unsafe)


def _tried_out(
    decider: Decider, place: int, state: Floats, outcome: int, values: Floats | None
) -> Solutions:
    """The policy's own decision, once it has been followed to the end."""
    if decider.avoids_dead_ends:
        outcomes = np.full((1, place + 1), outcome)
    else:
        outcomes = _continuations(decider.problem.graph, place, outcome)
    seen: list[Floats | None] = [None] * outcomes.shape[1]
    seen[place] = None if values is None else np.tile(values, (len(outcomes), 1))
    decided: list[Solutions] = []

    def record(at: int, paths: Ints, found: Solutions) -> None:
        if at == place:
            decided.append(found)

    follow(decider.rule(), outcomes, values=seen, start=(place, state), record=record)
    return decided[-1].take(np.zeros(1, np.intp))


def _is_sound(decider: Decider, place: int, state: Floats, outcome: int) -> bool:
    """Whether the state has a decision under the outcome's own values."""
    with suppress(SolveError):
        _tried_out(decider, place, state, outcome, None)
        return True
    return False


def _recovered(
    decider: Decider, place: int, state: Floats, outcome: int, values: Floats | None
) -> tuple[Solutions, Iterable[Violation]] | None:
    """Its prices and values are the policy's at the nearest state where it has a decision."""
    problem, program = decider.problem, decider.problem.programs[place]
    features = problem.features[place][[outcome]]
    features = features if values is None else program.features(values[None])
    paths, later = _continuations(problem.graph, place, outcome), problem.programs[place + 1 :]
    is_small = sum(own.columns for own in later) <= _SMALL_PLAN
    paths = (
        np.unique(paths, axis=0) if is_small or any(map(has_random_limits, later)) else paths[-1:]
    )
    plan = Recovery(problem, place, state, features[0], paths)
    if not plan.find_least_violation():
        return None
    for stand_in, seen in _stand_ins(decider, place, plan.nearest_sound_state(), values):
        with suppress(SolveError):
            found = _tried_out(decider, place, stand_in, outcome, seen)
            if (columns := plan.decision(found.columns[0, program.outgoing])) is None:
                return None
            lower_peaks(problem.original, place, columns, problem.column_units[place])
            value = problem.stage_cost(place, columns, features) + program.discount * found.future
            return found._replace(columns=columns, value=value), plan.violations()
    return None


def _stand_ins(
    decider: Decider, place: int, nearest: Floats, values: Floats | None
) -> Iterator[tuple[Floats, Floats | None]]:
    """States and observations, ever further from the true ones, for the policy to decide on."""
    yield nearest, values
    problem, usual = decider.problem, nearest.copy()
    median = problem.graph.sample(np.full((1, len(problem.programs)), 0.5))
    declared = slice(len(problem.initial))
    usual[declared] = follow(decider.rule(), median)[0][place][0, declared]
    for share in _INWARDS:
        yield nearest + share * (usual - nearest), values
    yield usual, None


def has_random_limits(program: Program) -> bool:
    """Whether the outcome bears on more than the costs and the balances."""
    rows = program.rows
    moving = np.append(rows.constant.index, rows.row[rows.coefficient.index])
    bounded = program.lower.varies or program.upper.varies
    return bounded or not np.isin(moving, program.couplings).all()


def _merged(violations: Iterable[Violation], passed: int) -> tuple[Violation, ...]:
    """One for each limit."""
    found: dict[tuple[str, str], Violation] = {}
    for new in violations:
        old = found.get(new[:2], new)
        until = max((own.until for own in (old, new) if own.until is not None), default=None)
        amounts = max(old.measured, new.measured), max(old.ahead, new.ahead)
        found[new[:2]] = Violation(*new[:2], *amounts, until)
    return tuple(
        v if v.until is None else v._replace(until=v.until + passed) for v in found.values()
    )


def _continuations(graph: Graph, stage: int, outcome: int) -> Ints:
    """Paths on which each quantity stays at its least, then at its greatest, and some at random."""
    extremes = min(len(graph.names), _EXTREME_QUANTITIES)
    paths, rng = np.arange(2 * extremes + _RANDOM_PATHS), np.random.default_rng(0)
    outcomes = np.full((len(paths), len(graph.layers)), outcome)
    for later in range(stage + 1, len(graph.layers)):
        layer = graph.layers[later]
        level = layer.expand(graph.layers[later - 1].context[outcomes[:, later - 1]])
        picked = choose(level.parent, level.probability, paths, rng.random(len(paths)))
        for path in range(2 * extremes):
            own = np.flatnonzero(level.parent == path)
            picked[path] = own[
                np.argmin((-1) ** path * layer.values[level.outcome[own], path // 2])
            ]
        outcomes[:, later] = level.outcome[picked]
    return outcomes
