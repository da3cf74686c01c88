"""Risk measures from a case's `risk`."""

import dataclasses
from typing import Any

from flexcvx import checks
from flexcvx.errors import InputError, reworded
from flexcvx.io.case.objects import fields_of
from flexcvx.io.case.tables import check_keys, numbers, table, take_kind
from flexcvx.risk import Mixture, RiskMeasure
from flexcvx.risk.spec import KINDS, parse_risk


def read_risk(value: Any) -> RiskMeasure | list[RiskMeasure]:
    """One measure, or a list with one for each stage."""
    if isinstance(value, list):
        return [_measure(f"risk[{stage}]", entry) for stage, entry in enumerate(value)]
    return _measure("risk", value)


def _measure(key: str, value: Any) -> RiskMeasure:
    if isinstance(value, str):
        with reworded({"^(risk: )?": f"{key}: "}):
            return parse_risk(value)
    given = table(key, value, '{ kind = "l2", radius = 0.2 }')
    kind = take_kind(key, given, [*KINDS, "mixture"])
    if kind == "mixture":
        check_keys(key, given, ["parts"], ["parts"])
        if not isinstance(given["parts"], list) or not given["parts"]:
            raise InputError(f"{key}.parts: expected a list of measures, each with a weight")
        return Mixture([_part(f"{key}.parts[{at}]", p) for at, p in enumerate(given["parts"])])
    fields = fields_of(KINDS[kind]).values()
    needed = [field.name for field in fields if field.default is dataclasses.MISSING]
    check_keys(key, given, needed, needed)
    values = {name: numbers(f"{key}.{name}", given[name]) for name in needed}
    with reworded({rf"^(\S*[. ])?(?=({'|'.join(needed)}):)": f"{key}."}):
        return KINDS[kind](**values)


def _part(key: str, value: Any) -> tuple[float, RiskMeasure]:
    given = table(key, value, '{ weight = 0.5, kind = "worst" }')
    check_keys(key, given, given, ["weight"])
    weight = numbers(f"{key}.weight", given.pop("weight"))
    return checks.number(f"{key}.weight", weight, low=0), _measure(key, given)
