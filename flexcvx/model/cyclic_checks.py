"""What a model must be like, for its horizon to repeat."""

from collections.abc import Iterable, Mapping

from flexcvx import checks, notices
from flexcvx.compiler import Part
from flexcvx.errors import InputError
from flexcvx.model.portfolio import Portfolio
from flexcvx.stage import Unit
from flexcvx.units import Connection, DeferrableLoad, Storage, Vehicles
from flexcvx.units.fields import is_set

_LEAST_LOSS = 1e-9  # of weight in a cycle. With less, rounding hides a cycle in the cost of all
# Fields that speak of the whole horizon, and what to do instead.
_ONCE_FOR_ALL = (
    (DeferrableLoad, "required", "for a need that returns, use a Storage with a drain"),
    (Storage, "throughput_budget", "give a throughput_cost instead"),
    (Connection, "peak_price", "it is not billed again in each"),
)


def is_cyclic(model: Portfolio, discount: float) -> bool:
    if not checks.flag("cyclic", model.cyclic):
        return False
    if 1 - discount**model.stages < _LEAST_LOSS:
        daily = 0.99 ** (1 / model.stages)
        raise InputError(
            "discount: a horizon that repeats needs one below 1, by at least 1e-9 a cycle, or its "
            f"cost has no end. It counts for each stage: {daily:.8g} makes each cycle weigh 0.99 "
            "times the one before"
        )
    if model.terminal is not None:
        raise InputError("terminal: a horizon that repeats never ends; remove it, or cyclic")
    return True


def check_repeating(units: Mapping[str, Unit], parts: Iterable[Part]) -> None:
    for name, unit in units.items():
        if isinstance(unit, Vehicles):
            raise InputError(
                f"units.{name}: stays happen once, and the horizon repeats; describe a car that "
                "returns in each cycle as a Storage with a drain"
            )
        for kind, field, remedy in _ONCE_FOR_ALL:
            if isinstance(unit, kind) and is_set(unit, field):
                notices.warn(f"units.{name}.{field}: counts once for all cycles; {remedy}")
    for part in parts:
        for block in dict.fromkeys(filter(None, part.blocks)):
            for declared in block.declaration.variables.values():
                if declared.role == "once":
                    raise InputError(
                        f"{part.field}.{declared.name}: is decided once, and the horizon repeats; "
                        'use the timing "before_horizon" to decide before each cycle, or a state '
                        "to keep a choice for good"
                    )
