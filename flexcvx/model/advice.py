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


def advice(method: str, record: Record, sense: Sense) -> str | None:
    gap = record.latest.gap
    if gap is None or gap <= TUNING.wide_gap:
        return None
    remedy = _STALLED[method] if record.status == "stalled" else "train it for longer"
    miss = f"cost {gap:.0%} more" if sense is MIN else f"earn {gap:.0%} less"
    return f"the gap is wide: this policy may {miss} than the best; {remedy}"
