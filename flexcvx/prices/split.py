"""Sorting a problem's blocks into the fleet, the market, the families and the others."""

from functools import cached_property

import numpy as np

from flexcvx.compiler import Program
from flexcvx.compiler.sizes import largest
from flexcvx.errors import InputError
from flexcvx.prices.blocks import Blocks
from flexcvx.prices.family import Family, kindred
from flexcvx.prices.fleet import Fleet
from flexcvx.prices.market import Market, MeritOrder, Network
from flexcvx.prices.members import Members
from flexcvx.prices.others import OtherBlock
from flexcvx.prices.plans import Plans
from flexcvx.prices.ratchet import Ratchet
from flexcvx.prices.reading import Reading, roles
from flexcvx.prices.tariffs import read_tariffs
from flexcvx.scaling import Scaled

MAX_MEMBER_STAGES = 1_000_000
_MARKET_PIECES = 96


class Split:
    def __init__(self, problem: Scaled, blocks: Blocks) -> None:
        self.problem, self.blocks = problem, blocks
        places = problem.prelude.dropped(range(len(problem.programs)))
        if (size := np.count_nonzero(blocks.states) * len(places)) > MAX_MEMBER_STAGES:
            raise InputError(
                f"members: {size:,} member-stages are more than the {MAX_MEMBER_STAGES:,} that "
                "training by prices takes; merge members that are alike, or use longer steps"
            )
        self._readings = readings = {
            place: Reading(
                problem.programs[place], problem.features[place], blocks.of_columns[place], blocks
            )
            for place in places
        }
        self._fits = np.logical_and.reduce([reading.fits for reading in readings.values()])
        self.in_fleet, ramped = self._fits & (blocks.states > 0), roles(blocks)[1]
        while True:
            entries = np.flatnonzero(ramped & self.in_fleet[blocks.of_states])
            with np.errstate(all="ignore"):  # a member that is not sound may hold anything
                self.fleet = Fleet(problem, readings, self.in_fleet, entries)
            if self.fleet.is_sound.all():
                break
            self.in_fleet[self.in_fleet] = self.fleet.is_sound

        self._has_rows, restrictive = np.zeros((2, blocks.count), bool)
        for program, block in zip(problem.programs, blocks.of_columns, strict=True):
            own = program.rows.row >= len(program.couplings)
            self._has_rows[block[program.rows.column[own]]] = True
            restrictive[block[program.rows.column[own & ~_is_booking(program)]]] = True
        self._in_market = blocks.exists & (blocks.states == 0) & ~(blocks.is_planned & restrictive)
        self.plans = Plans(problem, [self._in_market[block] for block in blocks.of_columns])
        rest = blocks.exists & ~self.in_fleet & ~self._in_market
        self.families = [Family(problem, blocks, own) for own in kindred(problem, blocks, rest)]
        self.is_bidder = self.in_fleet.copy()
        for family in self.families:
            self.is_bidder[family.blocks] = True
        self.other_blocks = np.flatnonzero(rest & ~self.is_bidder)

    @cached_property
    def others(self) -> list[OtherBlock]:
        found: list[OtherBlock] = []
        buses: set[int] = set()  # whose prices a ratchet sets
        for own in self.other_blocks:
            kept = [block == own for block in self.blocks.of_columns]
            tariffs = read_tariffs(self.problem, kept) if self.merit_orders else None
            if tariffs and tariffs[0].bus not in buses:
                buses.add(tariffs[0].bus)
                found.append(Ratchet(self.problem, kept, tariffs))
            else:
                found.append(OtherBlock(self.problem, kept))
        return found

    @property
    def ratchets(self) -> list[Ratchet]:
        return [block for block in self.others if isinstance(block, Ratchet)]

    @property
    def price_takers(self) -> list[OtherBlock]:
        return [block for block in self.others if not isinstance(block, Ratchet)]

    @cached_property
    def merit_orders(self) -> dict[int, MeritOrder] | None:
        """The market of each place, if it is that simple."""
        single = self._in_market & ~self.blocks.is_planned
        if np.any(single & ~self._fits) or np.any(self._in_market & ~single & self._has_rows):
            return None
        found = {}
        for place, reading in self._readings.items():
            members, features = Members(reading, single, _MARKET_PIECES), self.fleet.features[place]
            with np.errstate(all="ignore"):
                found[place] = order = MeritOrder(
                    members, self.plans.places[place].entries, features
                )
                if not members.is_sound(order.posed(features).offer).all():
                    return None
        return found

    @cached_property
    def usual_price(self) -> float:
        """The median of what the market's columns pay or earn for a unit of power."""
        found, traders = [np.zeros(0)], self._in_market.copy()
        traders[self.other_blocks] = [isinstance(block, Ratchet) for block in self.others]
        for place, reading in self._readings.items():
            program, features = reading.program, self.problem.features[place]
            own = reading.is_coupled & traders[reading.block[program.rows.column]]
            costs = largest(program.cost, features)[program.rows.column[own]]
            found.append(costs / largest(program.rows.coefficient, features)[own])
        prices = np.concatenate(found)
        prices = np.sort(prices[(prices > 0) & np.isfinite(prices)])
        usual = prices[prices < 1e4 * prices[len(prices) // 8]] if prices.size else np.ones(1)
        return float(usual[(len(usual) - 1) // 2])

    def markets(self) -> dict[int, Market]:
        return dict(self.merit_orders or ()) or {
            place: Network(
                reading.program,
                self._in_market[reading.block],
                self.plans.places[place].entries,
                self.problem.features[place],
            )
            for place, reading in self._readings.items()
        }


def _is_booking(program: Program) -> np.ndarray:
    """Which entries are in a row that caps a column by a decision taken before, and no more.

    Any value of such a decision leaves the stage feasible.
    """
    rows, size = program.rows, len(program.rows)
    earlier, weight = rows.column < program.incoming, rows.coefficient.base
    capped = ~earlier & (weight < 0) & (program.lower.base[rows.column] == 0)
    fine = (np.bincount(rows.row, capped, size) == 1) & (np.bincount(rows.row, minlength=size) == 2)
    fine &= (np.bincount(rows.row, earlier & (weight > 0), size) == 1) & (rows.constant.base >= 0)
    fine[: program.equalities] = fine[program.linear_rows :] = False
    fine[rows.constant.index] = fine[rows.row[rows.coefficient.index]] = False
    return np.asarray(fine[rows.row])
