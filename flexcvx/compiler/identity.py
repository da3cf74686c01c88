"""What a unit means, as one number for each stage.

Each cost, injection, bound and constraint is multiplied out, and every coefficient goes into the
number by its logarithm. What cannot matter is left out: terms of 0, variables that their bounds
fix at 0, and inequalities that the bounds imply. So a unit may gain a field with a neutral default.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.compiler.block import Part
from flexcvx.compiler.internals import Leaf
from flexcvx.compiler.polynomials import ROUNDING, Expander, Terms, joined, keys, marks, mixed
from flexcvx.declaration import Declaration, Declared, Input

# Last bits move a digest by far less. A change of one number in its ninth digit moves it by more.
TOLERANCE = 1e-10
_AT_ONCE = 200_000  # entries of variables, times stages


def unit_identity(part: Part, names: Sequence[str]) -> dict[str, Any]:
    """A unit's digest in each stage, and what it carries between stages, in the order of cuts."""
    stages_of = defaultdict(list)
    for stage, block in enumerate(part.blocks):
        if block:
            stages_of[block.declaration].append(stage)
    live = dict.fromkeys(
        name
        for declaration, stages in stages_of.items()
        for name, declared in declaration.variables.items()
        if declared.role not in ("after_outcome", "link")
        and not _is_idle(declared, names, np.array(stages))
    )
    numbers, sizes = np.zeros(len(part.blocks)), dict[str, int]()
    for declaration, stages in stages_of.items():
        idle = [name for name in declaration.variables if name not in live]
        numbers[stages] = digest(declaration, names, np.array(stages), idle=idle)
        sizes |= {name: declared.variable.size for name, declared in declaration.variables.items()}
    return {
        "states": [f"{part.prefix}{name} x{sizes[name]}" for name in live],
        "digests": numbers.tolist(),
    }


def digest(
    declaration: Declaration,
    names: Sequence[str],
    stages: Ints,
    *,
    idle: Sequence[str] = (),
    shown: bool = False,
) -> Floats:
    """One number for each of `stages`. `idle` states start at 0; with `shown`, reports count."""
    width = sum(declared.variable.size for declared in declaration.variables.values())
    chunks = np.array_split(stages, min(len(stages), 1 + width * len(stages) // _AT_ONCE))
    with np.errstate(all="ignore"):
        found = [_Reader(names, chunk).digest(declaration, idle, shown) for chunk in chunks]
    return np.concatenate(found)


def _is_idle(declared: Declared, names: Sequence[str], stages: Ints) -> bool:
    """Whether a variable is 0 throughout."""
    expand = _Reader(names, stages).expand
    with np.errstate(all="ignore"):
        bounds = (expand(bound).value.any() for bound in (declared.lower, declared.upper))
        return not any(bounds) and (declared.initial is None or not declared.initial.any())


class _Reader:
    """Reads one declaration in some stages."""

    def __init__(self, names: Sequence[str], stages: Ints) -> None:
        self._names, self._stages = names, stages
        self._variables: dict[int, Terms] = {}
        self._helpers: list[cp.Variable] = []
        self.expand = Expander(len(stages), self._leaf)

    def digest(self, declaration: Declaration, idle: Sequence[str], shown: bool) -> Floats:
        one = np.ones((1, len(self._stages)))
        total, ranges = 0 * one[0], [(np.zeros(1, np.uint64), one, one)]
        for name, declared in declaration.variables.items():
            variable = declared.variable
            bounds = [
                self.expand.spread(b, variable.shape) for b in (declared.lower, declared.upper)
            ]
            (lower, low_known), (upper, up_known) = (bound.merged().fixed() for bound in bounds)
            lower, upper = np.where(low_known, lower, -np.inf), np.where(up_known, upper, np.inf)
            whole = f" whole {declared.whole}" * bool(declared.whole)
            own = self._add(variable, f"{name} {declared.role}{whole}", (lower != 0) | (upper != 0))
            if declared.start is not None:
                self._add(declared.start, f"{name} start", name not in idle)
            ranges.append((own.key, lower, upper))
            for row in (bounds[0].plus(own.negated()), own.plus(bounds[1].negated())):
                total += _inequalities(row.merged(), *ranges[0])
        key, lower, upper = map(np.concatenate, zip(*ranges, strict=True))
        order = np.argsort(key)
        known = key[order], lower[order], upper[order]

        sums = [("cost", term) for _, term in declaration.costs]
        sums += [(f"bus {bus}", term) for bus, term in declaration.injections]
        if shown:
            sums += [(f"cost {name}", term) for name, term in declaration.costs if name]
            sums += [(f"report {name}", term) for name, (term, _) in declaration.reports.items()]
        added = defaultdict(list)
        for name, term in sums:
            added[name].append(self.expand(term))
        for name, parts in added.items():
            total += joined(name, Terms.plus(*parts).merged())
        for _, constraint in declaration.constraints:
            total += self._constraint(constraint, known)
        for helper in self._helpers:
            total += sum(self._constraint(limit, known) for limit in helper.domain)
        return total

    def _constraint(self, constraint: cp.Constraint, known: tuple[Ints, Floats, Floats]) -> Floats:
        kind = type(constraint).__name__.removesuffix("Approx")
        if kind not in ("Inequality", "NonPos", "NonNeg", "Equality", "Zero"):
            args = enumerate(self.expand(arg).merged() for arg in constraint.args)
            inner = sum(joined(f"{kind} {place}", arg) for place, arg in args)
            return mixed(marks(kind)[0] + inner + self.expand.settings(constraint))
        left, *right = (self.expand.spread(arg, constraint.shape) for arg in constraint.args)
        rows = left.plus(*(side.negated() for side in right)).merged()
        if kind in ("Equality", "Zero"):
            return _in_any_order("equal", rows.digest())
        return _inequalities(rows.negated() if kind == "NonNeg" else rows, *known)

    def _add(self, variable: cp.Variable, name: str, alive: Any) -> Terms:
        values = np.ones((variable.size, len(self._stages))) * alive
        self._variables[variable.id] = Terms.symbols(keys(name, np.arange(variable.size)), values)
        return self._variables[variable.id]

    def _leaf(self, leaf: Leaf) -> Terms:
        if isinstance(leaf, Input):
            offset, scale = (
                table[self._stages].reshape(len(self._stages), -1).T
                for table in (leaf.offset, leaf.scale)
            )
            if leaf.quantity is None:
                return Terms.constant(offset)
            own = [keys(f"random/{self._names[at]}", np.zeros(1)) for at in leaf.quantities]
            key = np.resize(np.concatenate(own), leaf.size)
            return Terms.constant(offset).plus(Terms.symbols(key, scale))
        if leaf.id not in self._variables:
            self._helpers.append(leaf)
            self._add(leaf, f"helper/{len(self._helpers)}", True)
        return self._variables[leaf.id]


def _inequalities(rows: Terms, key: Ints, lower: Floats, upper: Floats) -> Floats:
    """The digest of rows <= 0, without those that hold whenever the symbols are in their ranges."""
    place = np.searchsorted(key, rows.key) % len(key)
    end = np.where(rows.value > 0, upper[place], lower[place])
    most = np.where((key[place] == rows.key)[:, None], rows.value * end, np.inf)
    most[rows.value == 0] = 0
    holds = rows.by_entry(most - ROUNDING * np.abs(np.nan_to_num(most))) <= 0
    unlimited = rows.fixed()[0] == -np.inf
    return _in_any_order("at most", np.where(holds | unlimited, 0, rows.digest()))


def _in_any_order(kind: str, rows: Floats) -> Floats:
    return np.asarray((mixed(marks(kind) + rows) * (rows != 0)).sum(axis=0))
