"""How a policy in format 1 identifies a unit.

A unit's costs, constraints and bounds are evaluated at a few fixed points. Saved policies hold the
results, so they must never change. Every bound and constraint counts, even an infinite one, so a
built-in unit declares those of a new field only when the field is set.
"""

import zlib
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from flexcvx.checks import Floats
from flexcvx.compiler.block import Block
from flexcvx.compiler.expressions import evaluate
from flexcvx.declaration import Declaration, Input
from flexcvx.uncertainty import Layer

# How large the variables are, and which quantile of the stage's outcomes goes with that.
_PROBES = ((0.1, 1.0), (-3.0, 0.0), (40.0, 0.5), (-700.0, 0.75), (1e5, 0.25))


def fingerprint(blocks: Sequence[Block | None], layers: Sequence[Layer]) -> Floats:
    """A row of numbers for each stage of one unit."""
    rows, known = np.zeros((len(blocks), len(_PROBES))), {}
    for stage, (block, layer) in enumerate(zip(blocks, layers, strict=True)):
        if block is not None:
            outcomes = np.quantile(layer.values, [share for _, share in _PROBES], axis=0)
            key = (id(block), outcomes.tobytes(), block.declaration.profiles_in(stage))
            if key not in known:
                probes = zip(_PROBES, outcomes, strict=True)
                known[key] = [
                    _probe(block.declaration, stage, at, size) for (size, _), at in probes
                ]
            rows[stage] = known[key]
    return rows


def _pattern(name: str, size: int) -> Floats:
    """Fixed numbers between 0.5 and 1.5 that differ from name to name."""
    return 0.5 + (zlib.crc32(name.encode()) / 2**32 + 0.6180339887 * np.arange(size)) % 1


def _probe(declaration: Declaration, stage: int, outcome: Floats, size: float) -> float:
    """A digest of everything declared, with each variable near `size`."""
    names: dict[int, str] = {}
    helpers: dict[int, cp.Variable] = {}
    for name, declared in declaration.variables.items():
        names[declared.variable.id] = f"{name} {declared.role}"
        if declared.start is not None:
            names[declared.start.id] = f"{name} start"

    def leaf_value(leaf: Any) -> Any:
        if isinstance(leaf, cp.Variable):
            if leaf.id not in names:
                names[leaf.id], helpers[leaf.id] = f"helper {len(helpers)}", leaf
            return size * _pattern(names[leaf.id], leaf.size)
        return leaf.at(stage, outcome) if isinstance(leaf, Input) else leaf.value

    def digest(kind: str, term: Any) -> float:
        with np.errstate(all="ignore"):
            value = evaluate(term, leaf_value) if isinstance(term, cp.Expression) else term
        flat = np.nan_to_num(np.ravel(value), nan=0.5, posinf=1e30, neginf=-1e30)
        return float(np.arcsinh(flat) @ _pattern(kind, len(flat)))

    def joined(constraint: cp.Constraint) -> float:
        # A product, so that two constraints cannot swap a side unnoticed.
        kind = "equal" if isinstance(constraint, cp.constraints.Equality) else "within"
        sides = [digest(f"{kind} {side}", arg) for side, arg in enumerate(constraint.args)]
        return float(sum(sides) + np.prod(np.arcsinh(sides)))

    total = sum(digest("cost", term) for _, term in declaration.costs)
    total += sum(digest(f"bus {bus}", term) for bus, term in declaration.injections)
    total += sum(joined(constraint) for _, constraint in declaration.constraints)
    for name, declared in declaration.variables.items():
        total += digest(f"{name} lower", declared.lower) + digest(f"{name} upper", declared.upper)
        total += len(declared.whole)
    return total + sum(
        joined(limit) for helper in list(helpers.values()) for limit in helper.domain
    )
