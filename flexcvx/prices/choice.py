"""Whether a problem is better trained by prices than by cuts on its whole state."""

import numpy as np

from flexcvx.prices.blocks import Blocks, restricted
from flexcvx.prices.family import kindred
from flexcvx.prices.reading import Reading
from flexcvx.prices.tariffs import read_tariff
from flexcvx.scaling import Scaled
from flexcvx.training.tuning import TUNING


def suits_prices(problem: Scaled, gap: float | None) -> bool:
    """Joint cuts need exponentially many pieces for a sum of many separate functions."""
    if len(problem.initial) < TUNING.fleet_members or problem.is_mixed:
        return False
    blocks = Blocks(problem)
    members = np.count_nonzero(blocks.states)
    # On a small tree, cuts can visit every node, and then close the gap exactly.
    must_close = gap is not None and gap < TUNING.usual_price_gap
    small = TUNING.small_fleet_tree * (10 if must_close else 1)
    if members < TUNING.fleet_members or problem.graph.tree_size * members <= small:
        return False
    last = Reading(problem.programs[-1], problem.features[-1], blocks.of_columns[-1], blocks)
    is_general = ~last.fits & (blocks.states > 0)
    general = np.flatnonzero(is_general)
    alone = len(general) - sum(map(len, kindred(problem, blocks, is_general)))
    if blocks.states.max() > TUNING.member_states or alone > TUNING.general_members:
        return False
    # Only one peak charge, at a single bus, can help to set the prices. Others would upset them.
    is_small = (blocks.states == 1) & (np.bincount(last.block, minlength=blocks.count) == 3)
    peaks = sum(
        bool(read_tariff(restricted(last.program, last.block == own), problem.features[-1]))
        for own in general[is_small[general]][: TUNING.general_members]
    )
    return not peaks or peaks == len(last.program.couplings) == 1
