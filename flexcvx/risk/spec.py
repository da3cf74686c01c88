"""Risk measures from text, and one measure for each stage."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from flexcvx import checks
from flexcvx.errors import InputError
from flexcvx.risk.entropic import Entropic
from flexcvx.risk.kl import KL, ReverseKL
from flexcvx.risk.measure import Mixture, RiskMeasure, complete
from flexcvx.risk.norms import L1, L2, Chi2
from flexcvx.risk.tails import CVaR, ECVaR, Expectation, Worst
from flexcvx.risk.wasserstein import Wasserstein

KINDS: dict[str, type[Any]] = {
    measure.kind: measure
    for measure in (
        Expectation,
        Worst,
        CVaR,
        ECVaR,
        L2,
        Chi2,
        KL,
        ReverseKL,
        L1,
        Wasserstein,
        Entropic,
    )
}

# A plus sign that does not belong to a number, as in 1e+16 or radius=+1.
_PLUS = re.compile(r"(?<![0-9.]e)(?<!=)\+")


def parse_risk(spec: str) -> RiskMeasure:
    """The measure for `worst`, `l2:radius=0.2` or `0.3*expectation+0.7*cvar:tail=0.1`."""
    if not isinstance(spec, str):
        raise InputError(f"risk: expected text such as 'l2:radius=0.2', but got {spec!r:.80}")
    terms = _PLUS.split(spec.lower())
    if len(terms) == 1 and "*" not in spec:
        return _measure(terms[0])
    parts = []
    for term in terms:
        weight, star, measure = term.partition("*")
        if not star:
            raise InputError(
                f"risk: {term.strip()!r:.80} has no weight; "
                "write a mixture as 0.3*expectation+0.7*cvar:tail=0.1"
            )
        parts.append((_number("mixture weight", weight), _measure(measure)))
    return complete(Mixture(parts))


def per_stage(
    risk: RiskMeasure | str | Sequence[RiskMeasure | str | None] | None, stages: int
) -> tuple[RiskMeasure, ...]:
    """One measure for each stage; entry t weighs the outcomes of stage t. None is Expectation."""
    given: Any = risk.tolist() if isinstance(risk, np.ndarray) else risk
    if isinstance(given, str | bytes) or not isinstance(given, Sequence):
        return (_resolve("risk", given),) * stages
    if len(given) != stages:
        raise InputError(
            f"risk: got a list of {len(given)} for {stages} stages; "
            "give one measure per stage, or a single measure outside a list"
        )
    return tuple(_resolve(f"risk[{stage}]", entry) for stage, entry in enumerate(given))


def _resolve(field: str, risk: object) -> RiskMeasure:
    if risk is None:
        return Expectation()
    if isinstance(risk, type) and issubclass(risk, RiskMeasure):
        raise InputError(f"{field}: got the class {risk.__name__}; call it: {risk.__name__}(...)")
    if not isinstance(risk, str | RiskMeasure):
        raise InputError(
            f"{field}: expected a measure such as L2(radius=0.2) or text such as "
            f"'l2:radius=0.2', but got {risk!r:.80}"
        )
    try:
        return parse_risk(risk) if isinstance(risk, str) else complete(risk)
    except InputError as error:
        raise InputError(f"{field}: {str(error).removeprefix('risk: ')}") from None


def _measure(text: str) -> RiskMeasure:
    kind, _, listed = (part.strip() for part in text.partition(":"))
    if kind not in KINDS:
        raise checks.unknown("risk", "kind", kind, KINDS)
    fields = dataclasses.fields(KINDS[kind])
    needed = [field.name for field in fields if field.default is dataclasses.MISSING]
    usage = f"{kind}:{','.join(f'{name}=0.5' for name in needed)}".rstrip(":")
    values: dict[str, float] = {}
    for item in listed.split(",") if listed else ():
        name, equals, value = (part.strip() for part in item.partition("="))
        if not equals:
            raise InputError(
                f"risk: expected name=value, but got {name!r:.80}; write it as {usage}"
            )
        if name not in needed:
            if any(field.name == name for field in fields):
                raise InputError(f"risk: {name} is a function, so it can only be given in Python")
            raise checks.unknown("risk", f"{kind} parameter", name, needed)
        if name in values:
            raise InputError(f"risk: {name} is given twice; keep one")
        values[name] = _number(name, value)
    missing = [name for name in needed if name not in values]
    if missing:
        raise InputError(f"risk: {kind} needs {' and '.join(missing)}; write it as {usage}")
    return KINDS[kind](**values)


def _number(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"risk: {name} must be a number such as 0.5, not {text!r:.80}") from None
