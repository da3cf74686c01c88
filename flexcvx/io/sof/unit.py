"""A file's merged subproblems, as a unit of a model."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp

from flexcvx.io.sof.merge import ONE, Merged, Weight, Weighted
from flexcvx.io.sof.subproblem import COST, EQUALITIES, INEQUALITIES, SQUARES, VALUES, Kind
from flexcvx.profiles import Random
from flexcvx.stage import Stage, Unit

# How many weights share an expression. One that is linear is evaluated once for each random
# variable in it, so it is best short; any other once for each outcome, so there are best few.
_LINEAR_AT_ONCE, _OTHERS_AT_ONCE = 16, 256


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Subproblems(Unit):
    """Its columns are the incoming states, the outgoing states and then the controls."""

    programs: tuple[Merged, ...]
    initial: Mapping[str, float]
    controls: tuple[str, ...]
    variables: tuple[str, ...]
    selector: str | None

    def __repr__(self) -> str:
        return f"Subproblems({len(self.initial)} states, {len(self.controls)} controls)"

    def build(self, stage: Stage) -> None:
        alike = all(program is self.programs[0] for program in self.programs)
        program, states = self.programs[0 if alike else stage.index], len(self.initial)
        parts: list[cp.Expression] = []
        if self.initial:
            parts += stage.state(
                "state",
                initial=list(self.initial.values()),
                lower=program.lower[states : 2 * states],
                upper=program.upper[states : 2 * states],
                size=pd.Index(list(self.initial), name="state"),
                integer=program.is_whole[states : 2 * states],
            )
        if self.controls:
            lower, upper = program.lower[2 * states :], program.upper[2 * states :]
            labels = pd.Index(self.controls, name="control")
            whole = program.is_whole[2 * states :]
            parts.append(
                stage.control("control", lower=lower, upper=upper, size=labels, integer=whole)
            )
        columns = cp.hstack([*parts, np.ones(1)])
        for kind, weighted in program.rows.items():
            rows = self._rows(stage, weighted, columns)
            if kind == VALUES:
                stage.report("variable", rows, size=pd.Index(self.variables, name="variable"))
            elif kind in (COST, SQUARES):
                stage.cost((rows if kind == COST else cp.square(rows)) / stage.hours)
            else:
                name = kind.name if kind.size == 1 else f"{kind.name} constraints"
                stage.require(*_constraints(kind, rows), name=name)

    def _rows(self, stage: Stage, weighted: Weighted, columns: cp.Expression) -> cp.Expression:
        height, matrices = weighted
        terms = [matrices.get(ONE, sp.coo_array((height, columns.size))).tocsr() @ columns]
        # Plain random variables go apart from the rest, so that the model stays linear in them.
        plain = [w for w in matrices if not w.subproblems and len(w.random) == 1]
        other = [w for w in matrices if w.subproblems or len(w.random) > 1]
        for weights, step in ((plain, _LINEAR_AT_ONCE), (other, _OTHERS_AT_ONCE)):
            for start in range(0, len(weights), step):
                some = weights[start : start + step]
                touched = np.unique(np.concatenate([matrices[w].row for w in some]))
                stacked = sp.vstack([matrices[w].tocsr()[touched] for w in some], "csr")
                table = cp.reshape(stacked @ columns, (len(touched), len(some)), order="F")
                spread = sp.eye_array(height, format="csc")[:, touched]
                terms.append(spread @ (table @ self._weights(stage, some)))
        return sum(terms[1:], terms[0])

    def _weights(self, stage: Stage, weights: list[Weight]) -> cp.Expression:
        names = sorted({name for weight in weights for name in weight.random})
        values = cp.hstack([*(stage.at(Random(name)) for name in names), 1.0])
        factors = [
            values[[names.index(w.random[i]) if i < len(w.random) else len(names) for w in weights]]
            for i in range(max(len(weight.random) for weight in weights))
        ]
        positions = np.array(sorted({k for weight in weights for k in weight.subproblems}))
        if positions.size and self.selector is not None:
            is_current = cp.pos(1 - cp.abs(stage.at(Random(self.selector)) - positions))
            holds = np.array([np.isin(positions, w.subproblems) for w in weights], float)
            always = np.array([not weight.subproblems for weight in weights], float)
            factors.append(holds @ is_current + always)
        return functools.reduce(cp.multiply, factors)


def _constraints(kind: Kind, rows: cp.Expression) -> list[cp.Constraint]:
    if kind in (EQUALITIES, INEQUALITIES):
        return [rows == 0 if kind == EQUALITIES else rows >= 0]
    cones = cp.reshape(rows, (kind.size, rows.size // kind.size), order="F")
    first, rest = cones[0], cones[1:]
    match kind.name:
        case "SecondOrderCone":
            return [cp.SOC(first, rest, axis=0)]
        case "NormOneCone":
            return [cp.sum(cp.abs(rest), axis=0) <= first]
        case "NormCone":
            return [cp.pnorm(rest[:, i], kind.exponent) <= first[i] for i in range(first.size)]
        case "GeometricMeanCone":
            return [cp.geo_mean(rest[:, i]) >= first[i] for i in range(first.size)]
        case "RelativeEntropyCone":
            half = kind.size // 2
            return [cp.sum(cp.rel_entr(rest[half:], rest[:half]), axis=0) <= first]
        case "ExponentialCone":
            return [cp.ExpCone(first, cones[1], cones[2])]
    return [cp.PowCone3D(first, cones[1], cones[2], kind.exponent)]
