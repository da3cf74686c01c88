"""One day of a run over several, as `rolling_horizon` and `walk_forward` both carry it out."""

from typing import Any

import numpy as np

from flexcvx.checks import Floats
from flexcvx.deciding.simulation import Recording, locate
from flexcvx.model import Policy
from flexcvx.model.observations import named_state
from flexcvx.model.policy import future_costs
from flexcvx.parallel import one_thread
from flexcvx.results import Layout

TERMINAL = "terminal.cost"


def operate(
    policy: Policy, layout: Layout, observed: Floats, state: Floats | None = None
) -> tuple[Recording, dict[str, Any]]:
    """The results on (stages, quantities), and the states that they leave, by name.

    The look-ahead is tried out too, so that the day ends in no dead end.
    """
    futures = future_costs(policy)
    problem, recording = futures.problem, Recording(futures.problem, layout, observed[None])
    start = None if state is None else problem.state_for_solver(0, state)
    with one_thread():
        states = recording.follow(futures.rule(), locate(problem, observed[None]), start)
    end = problem.prelude.place(len(observed) - 1) + 1  # before any decisions for a next cycle
    left = problem.state_for_user(end, states[end][0])
    return recording, named_state(problem.original, end, left)


def drop_terminal_cost(arrays: dict[str, Floats]) -> None:
    """It stood in for the days that follow, which pay their own way."""
    if TERMINAL in arrays:
        arrays["cost"] -= np.nan_to_num(arrays[TERMINAL])
        arrays[TERMINAL][:] = 0
