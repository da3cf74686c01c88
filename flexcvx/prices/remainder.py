"""Clearing a stage that has lines or other blocks: one program, with the fleet as bids in it."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from flexcvx.checks import Floats, Ints
from flexcvx.compiler import Affine, Program
from flexcvx.compiler.transform import with_columns, with_rows
from flexcvx.deciding.rule import grouped
from flexcvx.engines import Future, Solutions, StageSolver, Status
from flexcvx.prices.auction import Auction
from flexcvx.prices.blocks import restricted
from flexcvx.prices.family_bids import FamilyBids
from flexcvx.prices.market import bid_features, with_bids
from flexcvx.prices.split import Split
from flexcvx.sddp.pools import Pools

_OFFSETS = np.r_[-(4.0 ** np.arange(6, -1, -1)), 0, 4.0 ** np.arange(7)]  # of bids, from a guess
_CLOSER = np.r_[-1e4, -8, -1, np.linspace(0, 1, 9), 2, 9, 1e4]  # from the step that holds the price
_ROUNDS = 3
_DENSITY = 512


class Remainder:
    """All but the bidders. Each other block's future cost is a column, above that block's cuts."""

    def __init__(self, split: Split, pools: Sequence[Pools]) -> None:
        self._split, self._pools = split, pools
        self._solvers: dict[tuple[int, int], StageSolver] = {}
        self._programs: dict[int, Program] = {}

    def forget(self) -> None:
        """The cuts have changed."""
        self._solvers.clear()

    def _kept(self, place: int) -> np.ndarray:
        return ~self._split.is_bidder[self._split.blocks.of_columns[place]]

    def _solver(self, place: int, context: int) -> StageSolver:
        if (place, context) not in self._solvers:
            kept, count = self._kept(place), len(self._pools)
            if place not in self._programs:
                self._programs = {
                    place: with_bids(
                        restricted(self._split.problem.programs[place], kept), len(_OFFSETS) - 1
                    )
                }
                self._solvers.clear()
            program, local = self._programs[place], np.cumsum(kept) - 1
            if count:
                width = program.columns
                program = with_columns(program, np.full(count, program.discount))
                lower = np.r_[program.lower.base[:width], np.full(count, -np.inf)]
                program = dataclasses.replace(
                    program, lower=Affine(lower, program.lower.index, program.lower.slope)
                )
                pick = sp.eye_array(program.columns, format="csr")
                cuts = [pools[place][context] for pools in self._pools]
                rows = [
                    sp.csr_array(own.coefficients)
                    @ pick[np.append(local[block.outgoing[place]], width + number)]
                    for number, (block, own) in enumerate(
                        zip(self._split.others, cuts, strict=True)
                    )
                ]
                program = with_rows(
                    program, sp.vstack(rows), np.hstack([own.constant for own in cuts]), equal=False
                )
            free = Future.at_least(0.0, len(program.outgoing))
            self._solvers[place, context] = StageSolver(
                program, [free], np.zeros(1, np.intp), break_ties=True
            )
        return self._solvers[place, context]

    def clear(
        self,
        place: int,
        auction: Auction | None,
        families: Sequence[FamilyBids],
        features: Floats,
        contexts: Ints,
        found: Solutions,
    ) -> None:
        """Write the prices and the decisions of all but the fleet, and clear that to match."""
        kept, (count, buses) = np.flatnonzero(self._kept(place)), found.duals.shape
        entries = kept[kept < found.slopes.shape[1]]
        bids = slice(len(kept), len(kept) + buses * (len(_OFFSETS) - 1))
        bidding = auction is not None and self._split.is_bidder.any()
        injection = np.zeros((count, buses))
        prices = (
            found.duals[..., None]
            + (np.abs(found.duals[..., None]) + self._split.usual_price / 4) / 32 * _OFFSETS
        )
        for turn in range(_ROUNDS - bool(families) if bidding else 1):
            if turn:
                prices = _closer(prices, found.duals)
            powers = 0 * prices
            if auction and bidding:
                powers = np.stack(
                    [auction.total_bids(p) for p in np.moveaxis(prices, 2, 0)], axis=2
                )
            offered = 0 * prices
            for own in families:
                offered[:, own.family.bus] += own.ask(prices[:, own.family.bus]).sum(axis=1)
            # Tangents leave a family's curve a little uneven.
            totals, powers = powers + offered, np.maximum.accumulate(powers + offered, axis=2)
            given = bid_features(features, powers, prices)
            for context, rows in grouped(contexts * bool(self._pools)):
                solved = self._solver(place, context).solve(
                    found.columns[np.ix_(rows, entries)], given[rows], 0 * rows, _DENSITY
                )
                found.status[rows] = np.where(
                    solved.status == Status.OPTIMAL, Status.OPTIMAL, Status.INFEASIBLE
                )
                found.duals[rows] = solved.duals
                found.columns[np.ix_(rows, kept)] = solved.columns[:, : len(kept)]
                found.slopes[np.ix_(rows, entries)] = solved.slopes
                found.future[rows] = solved.columns[:, bids.stop :].sum(axis=1)
                taken = solved.columns[:, bids].reshape(len(rows), buses, len(_OFFSETS) - 1)
                injection[rows] = powers[rows, :, 0] + taken.sum(axis=2)
        if families:
            injection -= _share_out(families, totals, offered, injection, found)
        if auction and self._split.fleet.count:
            auction.clear_at(injection, found.duals)


def _share_out(
    families: Sequence[FamilyBids],
    totals: Floats,
    offered: Floats,
    injection: Floats,
    found: Solutions,
) -> Floats:
    """Settle the families where all bids come to `injection`, and return their part of it."""
    reached = totals[..., 1:] >= np.minimum(injection, totals[..., 1:].max(axis=2))[..., None]
    step = reached.argmax(axis=2)[..., None]
    (low, high), (least, most) = (
        [np.take_along_axis(table, step + side, 2)[..., 0] for side in (0, 1)]
        for table in (totals, offered)
    )
    share = np.clip((injection - low) / np.maximum(high - low, 1e-300), 0, 1)
    for own in families:
        own.settle(step[:, own.family.bus, 0], share[:, own.family.bus], found)
    return least + share * (most - least)


def _closer(prices: Floats, cleared: Floats) -> Floats:
    """Finer bids around the price that cleared."""
    step = np.clip((prices < cleared[..., None]).sum(axis=2, keepdims=True), 1, len(_OFFSETS) - 1)
    low, high = (np.take_along_axis(prices, step + side, 2) for side in (-1, 0))
    beyond = (cleared[..., None] < low) | (cleared[..., None] > high)
    width = np.where(beyond, np.abs(cleared[..., None]), high - low)
    return np.where(beyond, cleared[..., None] - width / 2, low) + width * _CLOSER
