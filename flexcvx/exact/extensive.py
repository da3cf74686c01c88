"""The extensive form, for a user to inspect, add to and solve."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from flexcvx import checks, notices
from flexcvx.compiler.transform import levers
from flexcvx.engines.interface import LEVERAGE
from flexcvx.exact.forest import whole_tree
from flexcvx.exact.formulation import Formulation
from flexcvx.exact.matrices import KNOWN
from flexcvx.results.sense import MIN, Sense
from flexcvx.risk import RiskMeasure, checked_conic
from flexcvx.scaling import Scaled


class ExtensiveForm:
    """The whole scenario tree in CVXPY. Get one from `Model.extensive_form`."""

    def __init__(self, problem: cp.Problem, formulation: Formulation) -> None:
        self._problem, self._formulation = problem, formulation

    @property
    def problem(self) -> cp.Problem:
        """The problem whose optimal value is the model's objective, in the model's units."""
        return self._problem

    def variable(self, name: str, stage: int) -> cp.Expression:
        """The control or state `name` at the end of `stage`, with a row for each of its nodes.

        Nodes are in the order of `node` in the results. A vector has a column for each entry.
        """
        formulation = self._formulation
        compiled = formulation.forest[0].problem
        last = compiled.prelude.stage(len(compiled.programs) - 1)
        place = compiled.prelude.place(checks.count("stage", stage, low=0, high=last))
        original, placement = compiled.original, formulation.matrices.placements[place]
        readout = original.readouts[place]
        if not isinstance(name, str) or name not in readout.variables:
            raise checks.unknown("name", "state or control", name, readout.variables)
        columns = readout.variables[name]
        index, known = placement.position[:, columns], placement.known[:, columns]
        scale = np.broadcast_to(compiled.column_units[place][columns], index.shape)
        free = index != KNOWN
        pick = sp.csr_array(
            (scale[free], (np.flatnonzero(free), index[free])),
            shape=(index.size, formulation.unknowns.size),
        )
        flat = formulation.affine(pick, (scale * known).ravel())
        return flat if original.labels[name] is None else cp.reshape(flat, index.shape, order="C")

    def __repr__(self) -> str:
        forest = self._formulation.forest
        tiers = forest[0].problem.prelude.dropped(forest)
        return f"ExtensiveForm({len(tiers)} stages, {sum(map(len, tiers)):,} nodes)"


def extensive_form(
    problem: Scaled, risks: Sequence[RiskMeasure], sense: Sense = MIN
) -> ExtensiveForm:
    problem, levels = problem.uncapped(), problem.graph.tree()
    formulation, first = Formulation(whole_tree(problem, levels), risks, far=np.inf), levels[0]
    count = len(first.parent)
    if problem.is_mixed and any((levers(own) > LEVERAGE).any() for own in problem.programs):
        notices.warn(
            "extensive_form: an integer switches a limit far above what is used, so a solver may "
            "let power through while it is almost 0; lower that limit, or use Model.solve"
        )
    value, needed = checked_conic(
        risks[0],
        cp.reshape(formulation.values[:count], (1, count), order="F"),
        first.probability[None],
        problem.graph.layers[0].values[first.outcome][None],
        problem.cost_unit,
    )
    cost = problem.cost_unit * cp.sum(value)
    objective = cp.Minimize(cost) if sense is MIN else cp.Maximize(sense.amount(cost))
    return ExtensiveForm(cp.Problem(objective, [*formulation.constraints, *needed]), formulation)
