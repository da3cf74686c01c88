"""One compiled stage as a subproblem of a file, in the user's units."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from flexcvx.compiler import Affine, Problem, Program
from flexcvx.compiler.program import Cone, Penalties
from flexcvx.compiler.transform import feature_count, penalties_as_cones
from flexcvx.io.sof.naming import Namer, column_names, entry_name

Json = dict[str, Any]
# Coefficients by the names of the variables that they multiply: none, one or two.
Polynomial = dict[tuple[str, ...], float]
Limits = tuple[float, float]


class StageExport:
    """`subproblem` takes a stage's features as its `random` variables, and costs times `weight`.

    The boxes hold every state of the file, with its bounds before this stage and after it.
    """

    def __init__(
        self,
        problem: Problem,
        stage: int,
        entering: list[str],
        leaving: list[str],
        box: Mapping[str, Limits],
        weight: float,
    ) -> None:
        self._program, self._squares = _without_penalties(problem.programs[stage])
        self._namer, self._row_namer = Namer(), Namer()
        self._variables: list[str] = []
        self._constraints: list[Json] = []
        quantities = list(problem.graph.names)
        quantities += ["derived"] * (feature_count(self._program) - len(quantities))
        self.random = (
            [self._new(name) for name in quantities] if problem.prelude.stage(stage) >= 0 else []
        )
        dropped = set(self._squares.value.tolist())
        self._columns = {
            column: self._new(name)
            for column, name in enumerate(column_names(problem, stage, entering, leaving))
            if column not in dropped
        }
        self._add_rows()
        self._add_bounds()
        states, self.box = self._states(entering, leaving, box)
        objective = _scalar(self._objective(weight))
        self.subproblem = {
            "state_variables": states,
            "random_variables": self.random,
            "subproblem": {
                "version": {"major": 1, "minor": 2},
                "variables": [{"name": name} for name in self._variables],
                "objective": {"sense": "min" if weight > 0 else "max", "function": objective},
                "constraints": self._constraints,
            },
        }

    def _new(self, wanted: str) -> str:
        self._variables.append(self._namer(wanted))
        return self._variables[-1]

    def _entries(self, vector: Affine) -> list[Polynomial]:
        found: list[Polynomial] = [{(): value} if value else {} for value in vector.base.tolist()]
        for i, j in zip(*np.nonzero(vector.slope), strict=True):
            found[vector.index[i]][self.random[j],] = float(vector.slope[i, j])
        return found

    def _add_rows(self) -> None:
        program = self._program
        rows = program.rows
        functions = self._entries(rows.constant)
        for i, j, entry in zip(rows.row, rows.column, self._entries(rows.coefficient), strict=True):
            functions[i] |= {(*random, self._columns[j]): value for random, value in entry.items()}
        for i, function in enumerate(functions[: program.linear_rows]):
            name = entry_name(program.row_names, i, "constraint")
            self._require(name, function, equal=i < program.equalities)
        start = program.linear_rows
        for cone in program.cones:
            name = self._row_namer(entry_name(program.row_names, start, "cone"))
            vector = _vector(functions[start : start + cone.size])
            self._constraints.append({"name": name, "function": vector, "set": _cone(cone)})
            start += cone.size

    def _require(self, name: str, function: Polynomial, *, equal: bool) -> None:
        """The function is 0, or at least 0. JuMP wants its constant in the set."""
        side = 0.0 - function.pop((), 0.0)
        where = {"type": "EqualTo", "value": side} if equal else _at_least(side)
        self._constraints.append(
            {"name": self._row_namer(name), "function": _scalar(function), "set": where}
        )

    def _add_bounds(self) -> None:
        lower, upper = map(self._entries, (self._program.lower, self._program.upper))
        for column, name in self._columns.items():
            certain = []
            for word, sign, bound in (("lower", 1, lower[column]), ("upper", -1, upper[column])):
                level = bound.get((), 0.0)
                if any(bound) and math.isfinite(level):
                    function = {(name,): 1.0 * sign} | {k: -sign * v for k, v in bound.items()}
                    self._require(f"{word} bound of {name}", function, equal=False)
                    level = -sign * math.inf
                certain.append(level)
            self._bound(name, *certain)
            if column in self._program.integers:
                where = {"type": "ZeroOne" if certain == [0, 1] else "Integer"}
                self._constraints.append(
                    {"function": {"type": "Variable", "name": name}, "set": where}
                )

    def _bound(self, name: str, lower: float, upper: float) -> None:
        sets = [_at_least(lower)] if math.isfinite(lower) else []
        sets += [{"type": "LessThan", "upper": upper}] if math.isfinite(upper) else []
        for where in [{"type": "EqualTo", "value": lower}] if lower == upper else sets:
            self._constraints.append({"function": {"type": "Variable", "name": name}, "set": where})

    def _states(
        self, entering: list[str], leaving: list[str], box: Mapping[str, Limits]
    ) -> tuple[Json, dict[str, Limits]]:
        """Every node has every state. One that carries nothing out of this stage is 0."""
        program, states, after = self._program, {}, {}
        incoming = {state: self._columns[column] for column, state in enumerate(entering)}
        outgoing = dict(zip(leaving, program.outgoing.tolist(), strict=True))
        lower, upper = (bound.base.copy() for bound in (program.lower, program.upper))
        lower[program.lower.index], upper[program.upper.index] = -np.inf, np.inf
        for state in box:
            start, column = incoming.get(state) or self._new(f"{state}_in"), outgoing.get(state)
            if column is not None and column >= program.incoming:
                end = self._columns[column]
                after[state] = float(lower[column]), float(upper[column])
            else:
                end = self._new(f"{state}_out")
                after[state] = (0.0, 0.0) if column is None else box[state]
                self._bound(end, *after[state])
                if column is not None:
                    self._require(f"carry {state}", {(end,): 1.0, (start,): -1.0}, equal=True)
            states[state] = {"in": start, "out": end}
        return states, after

    def _objective(self, factor: float) -> Polynomial:
        cost = self._program.cost.times(factor)
        [objective] = self._entries(self._program.offset.times(factor))
        objective |= {(n,): float(cost.base[j]) for j, n in self._columns.items() if cost.base[j]}
        for argument, value, _ in zip(*self._squares, strict=True):
            objective[(self._columns[argument],) * 2] = float(cost.base[value])
        # SDDP.jl reads one product for each random variable, and lets it replace the decision's
        # certain cost. So each multiplies a variable of its own: the sum of what it prices.
        for random, slopes in zip(self.random, cost.slope.T, strict=False):
            if slopes.any():
                exposure = self._new(f"{random}.exposure")
                pairs = zip(cost.index.tolist(), slopes.tolist(), strict=True)
                priced: Polynomial = {(self._columns[j],): slope for j, slope in pairs if slope}
                self._require(exposure, priced | {(exposure,): -1.0}, equal=True)
                objective[random, exposure] = 1.0
        return objective


def _without_penalties(program: Program) -> tuple[Program, Penalties]:
    """The program with its penalties as cones, but for the squares at a certain price."""
    penalties = program.penalties
    square = (penalties.exponent == 2) & ~np.isin(penalties.value, program.cost.index)
    squares, rest = (Penalties(*(part[kept] for part in penalties)) for kept in (square, ~square))
    return penalties_as_cones(dataclasses.replace(program, penalties=rest)), squares


def _at_least(lower: float) -> Json:
    return {"type": "GreaterThan", "lower": lower}


def _cone(cone: Cone) -> Json:
    if cone.kind == "soc":
        return {"type": "SecondOrderCone", "dimension": int(cone.size)}
    if cone.kind == "exp":
        return {"type": "ExponentialCone"}
    return {"type": "PowerCone", "exponent": float(cone.alpha)}


def _terms(function: Polynomial) -> tuple[list[Json], list[Json]]:
    affine = [{"variable": k[0], "coefficient": v} for k, v in function.items() if len(k) == 1]
    quadratic = [
        {"variable_1": k[0], "variable_2": k[1], "coefficient": 2 * v if k[0] == k[1] else v}
        for k, v in function.items()
        if len(k) == 2
    ]
    return affine, quadratic


def _function(shape: str, affine: list[Json], quadratic: list[Json]) -> Json:
    if not quadratic:
        return {"type": f"{shape}AffineFunction", "terms": affine}
    return {
        "type": f"{shape}QuadraticFunction",
        "affine_terms": affine,
        "quadratic_terms": quadratic,
    }


def _scalar(function: Polynomial) -> Json:
    return _function("Scalar", *_terms(function)) | {"constant": function.get((), 0.0)}


def _vector(functions: list[Polynomial]) -> Json:
    affine, quadratic = (
        [{"output_index": i, "scalar_term": t} for i, terms in enumerate(part, 1) for t in terms]
        for part in zip(*map(_terms, functions), strict=True)
    )
    return _function("Vector", affine, quadratic) | {
        "constants": [f.get((), 0.0) for f in functions]
    }
