"""Whether a problem is better trained by prices than by cuts on its whole state."""

import numpy as np

from flexcvx.prices.blocks import Blocks
from flexcvx.scaling import Scaled
from flexcvx.training.tuning import TUNING


def suits_prices(problem: Scaled, gap: float | None) -> bool:
    """Joint cuts need exponentially many pieces for a sum of many separate functions."""
    if len(problem.initial) < TUNING.fleet_members:
        return False
    states = Blocks(problem).states
    members = np.count_nonzero(states)
    # On a small tree, cuts can visit every node, and then close the gap exactly.
    must_close = gap is not None and gap < TUNING.usual_price_gap
    small = problem.graph.tree_size * members <= TUNING.small_fleet_tree * (10 if must_close else 1)
    is_fleet = members >= TUNING.fleet_members and states.max() <= TUNING.member_states
    return bool(is_fleet and not small)
