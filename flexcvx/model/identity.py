"""A model's content in a few numbers, so that a policy can tell whether a model is its own.

The initial state and the risk measure are no part of it.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from flexcvx.compiler import Part
from flexcvx.compiler.identity import TOLERANCE, unit_identity
from flexcvx.compiler.polynomials import digests, keys, marks
from flexcvx.profiles import Horizon
from flexcvx.profiles.horizon import describe_steps, same_steps
from flexcvx.uncertainty import Graph, Layer


def identity(
    horizon: Horizon, parts: Sequence[Part], graph: Graph, discount: float
) -> dict[str, Any]:
    """What must agree between two models, fit for JSON. Compare two with `difference`."""
    units = {part.field: unit_identity(part, graph.names) for part in parts}
    return {
        "stages": horizon.stages,
        "step_hours": np.array(horizon.hours, float).tolist(),
        "discount": float(discount),
        **({"cyclic": True} if graph.is_cyclic else {}),
        "units": list(units),
        "buses": list(horizon.buses),
        "random quantities": list(graph.names),
        "states": [state for unit in units.values() for state in unit["states"]],
        "digests": {
            "the uncertainty": list(map(cache(_layer_digest), graph.layers)),
            **{field: unit["digests"] for field, unit in units.items()},
        },
    }


def difference(saved: dict[str, Any], own: dict[str, Any]) -> str | None:
    """The first thing in which two identities differ, in words, if there is one."""
    if saved.get("cyclic") != own.get("cyclic"):
        return "only one of the two is cyclic"
    for key, value in own.items():
        if key == "digests" or saved[key] == value:
            continue
        if key == "step_hours" and list in (type(value), type(saved[key])):
            if not same_steps(saved[key], value):
                was, now = describe_steps(saved[key]), describe_steps(value)
                return f"its step_hours were {was}, and are {now} here"
            continue
        if isinstance(value, list):
            odd = sorted(set(saved[key]) ^ set(value))
            return f"its {key} differ ({', '.join(odd[:5]) or 'in their order'})"
        if not math.isclose(saved[key], value, rel_tol=1e-13):
            return f"its {key} was {saved[key]}, and is {value} here"
    for name, numbers in own["digests"].items():
        differs = ~(np.abs(np.subtract(saved["digests"][name], numbers)) <= TOLERANCE)
        if differs.any():
            return f"{name} differs" + (f" in stage {differs.argmax()}" if len(numbers) > 1 else "")
    return None


def _layer_digest(layer: Layer) -> float:
    chances = layer.transition.tocoo()
    cells = chances.row.astype(np.int64) * len(layer.values) + chances.col
    total = digests(keys("transition", cells) / 2.0**63, chances.data).sum()
    for name, numbers in (("values", layer.values), ("context", layer.context + 1.0)):
        total += digests(marks(name, numbers.size), numbers.reshape(-1, 1)).sum()
    return float(total)
