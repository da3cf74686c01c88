"""Why there is no feasible decision, in the user's words."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from flexcvx.compiler import Stages
from flexcvx.errors import InfeasibleError


class Cause(NamedTuple):
    """A constraint that takes part in an infeasibility, in the user's terms."""

    owner: str
    text: str
    place: int
    outcome: str


def explain(problem: Stages, causes: Iterable[Cause]) -> str:
    """Conflicting constraints as a sentence, led by the last stage that takes part."""
    causes = sorted(causes, key=lambda cause: -cause.place)
    if not causes:
        return "a function in a unit's costs or constraints is outside its domain"
    stages: dict[tuple[str, str], set[int]] = defaultdict(set)
    outcomes: dict[int, dict[str, None]] = defaultdict(dict)
    for cause in causes:
        stages[cause.owner, cause.text].add(problem.prelude.stage(cause.place))
        outcomes[cause.place][cause.outcome] = None
    listed = [f"{owner}: {text} ({_spanned(when)})" for (owner, text), when in stages.items()]
    more = f"; and {len(listed) - 10} more" if len(listed) > 10 else ""
    last, *earlier = outcomes
    path = "".join(
        f", after {' or '.join(list(outcomes[stage])[:2])} {problem.prelude.describe(stage)}"
        for stage in earlier[:2]
        if problem.prelude.stage(stage) >= 0
    )
    return (
        f"{problem.prelude.describe(last)}, under {' or '.join(list(outcomes[last])[:3])}{path}, "
        f"these cannot all hold: {'; '.join(listed[:10])}{more}"
    )


def _spanned(stages: set[int]) -> str:
    low, high = min(stages), max(stages)
    if high < 0:
        return "before the first stage"
    return f"stage {high}" if low == high else f"stages {max(low, 0)} to {high}"


def infeasible(problem: Stages, causes: Iterable[Cause]) -> InfeasibleError:
    return InfeasibleError(
        f"the model is infeasible: {explain(problem, causes)}. Loosen one of them, or change the "
        "initial state"
    )
