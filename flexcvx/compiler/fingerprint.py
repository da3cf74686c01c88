"""Numbers that tell one model from another, whatever way CVXPY canonicalises it.

Each unit's declared costs, constraints and bounds are evaluated at a few fixed points. Policies
store the result, so a change here needs a new policy format.
"""

import zlib
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from flexcvx.checks import Floats
from flexcvx.compiler.declare import Part
from flexcvx.compiler.expressions import evaluate
from flexcvx.declaration import Declaration, Input

_PROBES = (0.1, -3.0, 40.0, -700.0, 1e5)


def fingerprint(parts: Sequence[Part], quantities: int) -> dict[str, Floats]:
    """For each unit, by its field, an array with one row per stage."""
    found = {}
    for part in parts:
        rows, constant = [], {}
        for stage, block in enumerate(part.blocks):
            if block is None:
                rows.append(np.zeros(len(_PROBES)))
                continue
            declaration = block.declaration
            key = (id(block), *(_read(given, stage) for given in declaration.inputs))
            if key not in constant:
                constant[key] = [_probe(declaration, stage, quantities, size) for size in _PROBES]
            rows.append(np.array(constant[key]))
        found[part.field] = np.array(rows)
    return found


def _read(given: Input, stage: int) -> bytes:
    return given.offset[stage].tobytes() + given.scale[stage].tobytes()


def _pattern(name: str, size: int) -> Floats:
    """Fixed numbers between 0.5 and 1.5 that differ from name to name."""
    return 0.5 + (zlib.crc32(name.encode()) / 2**32 + 0.6180339887 * np.arange(size)) % 1


def _probe(declaration: Declaration, stage: int, quantities: int, size: float) -> float:
    outcome, names = _pattern("outcome", quantities), {}
    for name, declared in declaration.variables.items():
        names[declared.variable.id] = f"{name} {declared.role}"
        if declared.start is not None:
            names[declared.start.id] = f"{name} start"

    def leaf_value(leaf: Any) -> Any:
        if isinstance(leaf, cp.Variable):
            name = names.setdefault(leaf.id, f"unnamed {len(names)}")
            return size * _pattern(name, leaf.size)
        return leaf.at(stage, outcome) if isinstance(leaf, Input) else leaf.value

    def digest(kind: str, term: Any) -> float:
        with np.errstate(all="ignore"):
            value = evaluate(term, leaf_value) if isinstance(term, cp.Expression) else term
        flat = np.nan_to_num(np.ravel(value), nan=0.5, posinf=1e30, neginf=-1e30)
        return float(np.arcsinh(flat) @ _pattern(kind, len(flat)))

    total = sum(digest("cost", term) for _, term in declaration.costs)
    total += sum(digest(f"bus {bus}", term) for bus, term in declaration.injections)
    for _, constraint in declaration.constraints:
        kind = "equal" if isinstance(constraint, cp.constraints.Equality) else "within"
        total += sum(digest(f"{kind} {side}", arg) for side, arg in enumerate(constraint.args))
    for name, declared in declaration.variables.items():
        total += digest(f"{name} lower", declared.lower) + digest(f"{name} upper", declared.upper)
    return total
