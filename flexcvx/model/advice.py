"""What to tell a user whose policy may be far from the optimum."""

from flexcvx.results.sense import MIN, Sense
from flexcvx.training.record import Record
from flexcvx.training.tuning import TUNING

METHOD_NAMES = {"sddp": "SDDP", "prices": "price decomposition"}
_STALLED = {
    "sddp": (
        "ask for a gap and give it more time or, if the model has many members that only the "
        "balance ties together, train with method 'prices'"
    ),
    "prices": (
        "the prices cannot follow each member's state, and ramps are not foreseen, so some gap "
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


def advice(method: str, record: Record, sense: Sense, *, is_mixed: bool) -> str | None:
    gap = record.latest.gap
    if gap is None or gap <= TUNING.wide_gap:
        return None
    stalled = _WHOLE if is_mixed else _STALLED[method]
    remedy = stalled if record.status == "stalled" else "train it for longer"
    miss = f"cost {gap:.0%} more" if sense is MIN else f"earn {gap:.0%} less"
    return f"the gap is wide: this policy may {miss} than the best; {remedy}"
