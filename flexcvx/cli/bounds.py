"""Bounds on the optimum, in the sense of the model or the file that was solved."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

from flexcvx.cli.output import number

if TYPE_CHECKING:
    from flexcvx.results.sense import Sense


class Bounds(NamedTuple):
    """Training's own bound on the cost, and the bound from the other side, which has a kind."""

    lower: float
    upper: float | None
    kind: str
    gap: float | None
    sense: Sense

    def as_json(self) -> dict[str, Any]:
        own = self.sense.amount(self.lower)
        other = self.sense.amount(self.upper)
        near, far = self._sides
        return {
            "objective": own,
            f"{near}_bound": own,
            f"{far}_bound": other,
            f"{near}_bound_kind": "deterministic",
            f"{far}_bound_kind": self.kind,
            "gap": self.gap,
        }

    def as_facts(self) -> dict[str, str]:
        near, far = self._sides
        facts = {f"{near} bound": number(self.sense.amount(self.lower))}
        if self.upper is None:
            facts[f"{far} bound"] = "none: how far this policy is from the optimum is not known"
        else:
            facts[f"{far} bound"] = (
                f"{number(self.sense.amount(self.upper))} ({_MEANINGS[self.kind]})"
            )
        if self.gap is not None:
            facts["gap"] = f"{self.gap:.3%}"
        return facts

    def as_line(self) -> str:
        near, far = self._sides
        other = "none yet" if self.upper is None else number(self.sense.amount(self.upper), 6)
        gap = "" if self.gap is None else f"  gap {self.gap:.2%}"
        return f"{near} {number(self.sense.amount(self.lower), 6)}  {far} {other}{gap}"

    @property
    def _sides(self) -> tuple[str, str]:
        return self.sense.proven, self.sense.reached


_MEANINGS = {
    "exact": "exact: the policy's value over every path",
    "deterministic": "deterministic: proven",
    "statistical": "statistical: the end of a 95% confidence interval, not a proof",
}
