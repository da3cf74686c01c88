"""The whole tree of a case with one plant and one deferrable load, node by node in CVXPY."""

from typing import Any

import cvxpy as cp
import numpy as np

from studies.benchmark.measure import Case, at
from studies.benchmark.one_load import CURTAIL, DOWN, ENERGY, POWER, SHED, SPILL, UP, columns
from studies.benchmark.plain_cvxpy import solve_checked


def solve_node_by_node(case: Case, radius: float) -> float:
    """The optimum under the L2 ball. A node has one vector, which is twice as quick as scalars."""
    winds, load = case["uncertainty"]["values"]["wind"], case["units"]["load"]
    tables = [columns(case, stage).T for stage in range(case["stages"])]
    supply, constraints = np.zeros(SPILL + 1), []
    supply[[UP, SHED]], supply[[DOWN, SPILL, POWER]] = 1, -1

    def risk_ahead(stage: int, last_power: Any, last_energy: Any) -> cp.Expression:
        # By duality, the worst mean is the least of mean(w) + radius |w - c| over c and w >= z.
        above, (cost, lower, upper) = cp.Variable(len(winds)), tables[stage]
        for outcome, wind in enumerate(winds):
            node = cp.Variable(len(cost))
            power, energy, value = node[POWER], node[ENERGY], cost @ node
            if stage + 1 < case["stages"]:
                value += risk_ahead(stage + 1, power, energy)
            constraints.extend(
                [
                    node >= lower,
                    node[:SHED] <= upper[:SHED],
                    supply @ node == at(case["balance"]["demand"], stage) - wind,
                    energy == last_energy + power + node[CURTAIL],
                    power - last_power <= load["ramp_up"],
                    last_power - power <= load["ramp_down"],
                    above[outcome] >= value,
                ]
            )
        return cp.sum(above) / len(winds) + radius * cp.norm(above - cp.Variable())

    objective = cp.Minimize(risk_ahead(0, 0.0, 0.0))
    return solve_checked(cp.Problem(objective, constraints))
