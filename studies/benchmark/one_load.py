"""The columns of one stage of a case with one plant and one deferrable load."""

import numpy as np

from studies.benchmark.measure import Case, at

POWER, ENERGY, UP, DOWN, CURTAIL, SHED, SPILL = range(7)


def columns(case: Case, stage: int) -> np.ndarray:
    """Each column's cost, lower bound and upper bound, as a row."""
    plant, load, balance = case["units"]["conventional"], case["units"]["load"], case["balance"]
    profiles = (
        (load["consumption_cost"], 0, load["power_limit"]),
        (0, load["required"], load["capacity"]),
        (plant["up_cost"], 0, plant["up_limit"]),
        (plant["down_cost"], 0, plant["down_limit"]),
        (load["curtail_cost"], 0, load["curtail_limit"]),
        (balance["shed_cost"], 0, np.inf),
        (balance["spill_cost"], 0, np.inf),
    )
    return np.array([[at(profile, stage) for profile in column] for column in profiles])
