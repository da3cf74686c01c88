"""Bounds on the optimum, in the sense of the file that was solved."""

from typing import Any, NamedTuple

from flexcvx.cli.output import number


class Bounds(NamedTuple):
    """Training's own bound on the cost, and the bound from the other side, which has a kind."""

    lower: float
    upper: float | None
    kind: str
    gap: float | None
    sign: int  # -1 for a maximisation, where the two change places

    def as_json(self) -> dict[str, Any]:
        own = self.sign * self.lower
        other = None if self.upper is None else self.sign * self.upper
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
        facts = {f"{near} bound": number(self.sign * self.lower)}
        if self.upper is None:
            facts[f"{far} bound"] = "none: how far this policy is from the optimum is not known"
        else:
            facts[f"{far} bound"] = f"{number(self.sign * self.upper)} ({_MEANINGS[self.kind]})"
        if self.gap is not None:
            facts["gap"] = f"{self.gap:.3%}"
        return facts

    def as_line(self) -> str:
        near, far = self._sides
        other = "none yet" if self.upper is None else number(self.sign * self.upper, 6)
        gap = "" if self.gap is None else f"  gap {self.gap:.2%}"
        return f"{near} {number(self.sign * self.lower, 6)}  {far} {other}{gap}"

    @property
    def _sides(self) -> tuple[str, str]:
        return ("lower", "upper") if self.sign > 0 else ("upper", "lower")


_MEANINGS = {
    "exact": "exact: the policy's value over every path",
    "deterministic": "deterministic: proven",
    "statistical": "statistical: the end of a 95% confidence interval, not a proof",
}
