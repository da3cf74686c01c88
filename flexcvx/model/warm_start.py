"""Comparing a stored policy's model with a new one, to see what training can reuse."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.compiler.identity import TOLERANCE
from flexcvx.model.compiled import Compiled
from flexcvx.results.solution import worst_case
from flexcvx.risk import ConvexRiskMeasure, RiskMeasure, parts_of
from flexcvx.scaling import Scaled, scaled
from flexcvx.scaling.scales import Scales
from flexcvx.training.earlier import Earlier
from flexcvx.training.record import Record

_FINISHED = ("converged", "statistical_gap", "stalled")
_COARSEST = 10  # binary digits: cuts from a larger unit of cost are too rough to keep
_ALIKE = 2  # binary digits within which two models call for the same scaling


class WarmStart(NamedTuple):
    """What a warm start reused, and its time beside that of the last training from scratch.

    That training was on another day's model, so the saving is an estimate. It is None if nothing
    was reused, or if either training stopped at a limit.
    """

    reused: str | None
    seconds: float
    cold_seconds: float | None
    seconds_saved: float | None

    @classmethod
    def of(cls, reused: str | None, record: Record, header: dict[str, Any]) -> "WarmStart":
        """For a training with this `record`, from the policy with this `header`."""
        seconds, before = record.latest.seconds, header.get("warm start")
        cold = header["history"][-1][1] if header["status"] in _FINISHED else None
        cold = before["cold_seconds"] if before and before["reused"] else cold
        if not reused or cold is None or record.status not in _FINISHED:
            return cls(reused, seconds, cold, None)
        return cls(reused, seconds, cold, cold - seconds)

    def __str__(self) -> str:
        if not self.reused:
            return "nothing was reused"
        if self.seconds_saved is None:
            return f"reused {self.reused}; the time saved is unknown, since a run was cut short"
        change = "saved" if self.seconds_saved >= 0 else "lost"
        return (
            f"reused {self.reused}; {change} about {abs(self.seconds_saved):.2g} s of the "
            f"{self.cold_seconds:.3g} s that the last training from scratch took"
        )


def landmarks(model: Compiled, risks: Sequence[RiskMeasure]) -> dict[str, Any]:
    """What a file's header needs beyond the model's identity, to serve as a warm start."""
    return {
        "state labels": _labels(model),
        "prelude": model.problem.prelude.exists,
        "risk digests": _risk_digests(model, risks),
        "first scales": np.append(*model.scaled.scales).tolist(),
    }


def scaling_for(model: Compiled, header: dict[str, Any], table: Callable[..., Floats]) -> Scaled:
    """The scaling that the old training arrived at, if it set out from much the same one."""
    first, saved = np.append(*model.scaled.scales), np.array(header.get("first scales", ()))
    if saved.shape != first.shape or np.abs(saved - first).max() > _ALIKE:
        return model.scaled
    [last] = table("scales", 1, len(first))
    if np.array_equal(last, saved):
        return model.scaled
    return scaled(model.problem, Scales(last[:-1], float(last[-1])))


def compared(
    problem: Scaled,
    model: Compiled,
    risks: Sequence[RiskMeasure],
    header: dict[str, Any],
    table: Callable[[str, int, int], Floats],
) -> Earlier:
    saved, prelude, stages = header["model"], problem.prelude, model.horizon.stages
    had_prelude = header.get("prelude", len(header["risk values"]) > saved["stages"])
    places = _nearest_stages(model.horizon.lengths, saved) + had_prelude
    same = _unchanged_stages(model, risks, header)
    if "scales" in header and table("scales", 1, -1)[0, -1] > problem.scales.cost + _COARSEST:
        same = 0
    is_whole = same == stages == saved["stages"] and had_prelude == prelude.exists
    # The bounds of a decision for all stages come from every stage, and so do the floors.
    slots = model.problem.readouts[-1].slots
    if not is_whole and any(not slot.physical and slot.name[-1] != "]" for slot in slots):
        same = 0
    if {saved.get("cyclic"), model.identity.get("cyclic")} != {None}:  # every stage has a future
        is_whole &= saved.get("cyclic") == model.identity.get("cyclic")
        same *= is_whole
    places[stages - same :] = np.arange(saved["stages"] - same, saved["stages"]) + had_prelude
    count = len(header.get("initial state", problem.initial))
    return Earlier(
        header=header,
        table=table,
        places=np.array(prelude.added(places.tolist(), 0 if had_prelude else -1)),
        states=_nearest_states(model, header.get("state labels"), count),
        state_count=count,
        # With integers, a cut rests on the limits of the stages before it too.
        unchanged=same * (is_whole or not problem.is_mixed),
        only_start_differs=is_whole,
    )


def has_same_states(model: Compiled, header: dict[str, Any]) -> bool:
    return bool(header["model"]["states"] == model.identity["states"])


def _unchanged_stages(model: Compiled, risks: Sequence[RiskMeasure], header: dict[str, Any]) -> int:
    """How many of the last stages are as they were: units, outcomes and measure."""
    saved, own = header["model"], model.identity
    if header["version"] < 2 or header["status"] == "uncertified":
        return 0
    if any(saved[key] != own[key] for key in ("units", "buses", "random quantities", "states")):
        return 0
    if not math.isclose(saved["discount"], own["discount"], rel_tol=1e-13):
        return 0
    if len(header["initial state"]) != len(model.problem.initial):
        return 0
    count = min(saved["stages"], own["stages"])
    if "risk digests" in header:
        pairs = [(header["risk digests"], _risk_digests(model, risks))]
    else:
        pairs = [(header["risk values"], risk_values(model, risks))]
    pairs += [(saved["digests"][name], numbers) for name, numbers in own["digests"].items()]
    agrees = np.array(header["risk"][-count:]) == [str(risk) for risk in risks[-count:]]
    for old, new in pairs:
        agrees &= np.abs(np.subtract(old[-count:], new[-count:])) <= TOLERANCE
    return int(np.append(agrees[::-1], False).argmin())


def risk_values(
    model: Compiled, risks: Sequence[RiskMeasure], *, everywhere: bool = False
) -> list[float]:
    """Each stage's measure of fixed costs, since a name does not identify a user's function.

    It is taken after the first context, or is the mean over them all.
    """
    values = []
    for measure, layer in zip(risks, model.problem.graph.layers, strict=True):
        contexts = np.arange(layer.transition.shape[0] if everywhere else 1)
        level = layer.expand(contexts)
        costs = np.sin(1.0 + level.outcome)
        total = worst_case(measure, layer, level, costs, 1.0).values.sum()
        if any(isinstance(part, ConvexRiskMeasure) for _, part in parts_of(measure)):
            for unit in np.logspace(-2, 12, 7):  # two of these may differ only at some size of cost
                with suppress(Exception), np.errstate(all="ignore"):
                    total += worst_case(measure, layer, level, costs, unit).values.sum()
        values.append(float(total) / len(contexts))
    return values


def _risk_digests(model: Compiled, risks: Sequence[RiskMeasure]) -> list[float]:
    return risk_values(model, risks, everywhere=True)


def _nearest_stages(hours: Floats, saved: dict[str, Any]) -> Ints:
    """The old stage that lay as long before the end as each new one, on a horizon that repeats."""
    old = np.cumsum(np.resize(saved["step_hours"], saved["stages"])[::-1])
    left = (np.cumsum(hours[::-1])[::-1] - hours / 2) % old[-1]
    return np.asarray(saved["stages"] - 1 - np.searchsorted(old, left), np.intp)


def _labels(model: Compiled) -> dict[str, list[str]]:
    slots = model.problem.readouts[0].slots
    return {s.name: [""] if s.labels is None else list(map(str, s.labels)) for s in slots}


def _nearest_states(model: Compiled, saved: dict[str, list[str]] | None, count: int) -> Ints:
    """The old entry with the same name and member. A new member borrows from an old one."""
    size = len(model.problem.initial)
    if saved is None:
        return np.arange(size) if size == count else np.full(size, -1)
    starts = dict(zip(saved, np.cumsum([0, *map(len, saved.values())]).tolist(), strict=False))
    found: list[int] = []
    for name, labels in _labels(model).items():
        old = {label: at for at, label in enumerate(saved.get(name, ()))}
        found += [
            starts[name] + old.get(label, at % len(old)) if old else -1
            for at, label in enumerate(labels)
        ]
    return np.array(found, np.intp)
