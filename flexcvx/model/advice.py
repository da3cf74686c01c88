"""What to tell a user whose policy may be far from the optimum."""

from flexcvx.model.compiled import Compiled
from flexcvx.model.methods import Learnt
from flexcvx.results.sense import MIN
from flexcvx.training.tuning import TUNING

METHOD_NAMES = {"sddp": "SDDP", "prices": "price decomposition"}
_STALLED = {
    "sddp": (
        "ask for a gap and give it more time or, if the model has many members that only the "
        "balance ties together, train with method 'prices'"
    ),
    "prices": (
        "the prices cannot follow each member's state, and the bound ignores ramps, so some gap "
        "stays. With few members try method 'sddp'; a backtest shows what the policy really costs"
    ),
}
RELAXATION = (
    "Lagrangian: the first stage is whole, and each later stage's cost counts as a convex function "
    "of its state"
)
_WHOLE = (
    "with integers the bound is that of a relaxation, so some gap stays however long it trains, "
    "and the policy may be better than the gap says. A backtest shows what it really costs"
)


def advice(model: Compiled, learnt: Learnt) -> str | None:
    gap = learnt.record.latest.gap
    if gap is None or gap <= TUNING.wide_gap:
        return None
    stalled = _WHOLE if model.problem.is_mixed else _STALLED[learnt.method]
    remedy = stalled if learnt.record.status == "stalled" else "train it for longer"
    miss = f"cost {gap:.0%} more" if model.sense is MIN else f"earn {gap:.0%} less"
    return f"the gap is wide: this policy may {miss} than the best; {remedy}"
