"""Lines and transformers, under PyPSA's linear power flow."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp

from flexcvx.checks import Floats, Ints
from flexcvx.io.pypsa.attribute import Attribute, row, some
from flexcvx.io.pypsa.components import Components, Reading
from flexcvx.io.pypsa.dispatch import Fleet, Limits
from flexcvx.stage import Recorder, Stage

_RADIANS = np.pi / 180


class Loops(NamedTuple):
    """Around each independent loop of the grid, the drops in voltage angle add up to 0."""

    by_flow: sp.csr_array  # over all lines, and then all transformers
    by_shift: sp.csr_array  # over the last fleet's members
    lines: pd.Index | None  # if the last fleet is not the lines themselves


@dataclass(frozen=True, kw_only=True)
class Branches(Fleet):
    """Lines or transformers. The last of the two fleets holds the `loops` of both."""

    ends: tuple[Ints, Ints]
    limits: Limits
    reactance: Floats  # per unit
    resistance: Floats
    widest_angle: Floats  # this and the shifts are in degrees
    shift: Limits  # fixed where it is not optimised
    loops: Loops | None = None

    def build(self, stage: Stage) -> None:
        assert isinstance(stage, Recorder)
        flow = self.limits.control(stage, "p0")
        stage.report("p1", -flow)
        self.inject(stage, -flow, self.ends[0])
        self.inject(stage, flow, self.ends[1])
        chosen = (self.shift.low < self.shift.high).any(axis=0)
        shift = row(stage, np.where(chosen, 0, self.shift.low))
        if (free := np.flatnonzero(chosen)).size:
            bounds = {side: bound[free] for side, bound in self.shift.bounds(stage).items()}
            own = stage.control(
                "phase_shift_opt", size=some(self.members, free, "shifting"), **bounds
            )
            shift += sp.eye_array(len(self.members), format="csc")[:, free] @ own
        has_angle = np.isfinite(self.reactance) & (self.reactance != 0)
        if (held := np.flatnonzero(np.isfinite(self.widest_angle) & has_angle)).size:
            per_degree = _RADIANS / self.reactance[held]
            angle = flow[held] + cp.multiply(per_degree, shift[held])
            most = per_degree * self.widest_angle[held]
            stage.require(angle <= most, -angle <= most, name="v_ang_max")
        if self.loops is not None:
            by_flow, by_shift, lines = self.loops
            flows = flow if lines is None else cp.hstack([stage.link("Line.p0", lines), flow])
            stage.require(by_flow @ flows + by_shift @ shift == 0, name="Kirchhoff's voltage law")


def read_branches(reading: Reading, buses: pd.Index) -> dict[str, Branches]:
    readers = {"Line": _lines, "Transformer": _transformers}
    for kind in readers:
        reading[f"{kind}Type"].keep(reading[kind].text("type"))
    with np.errstate(divide="ignore", invalid="ignore"):
        fleets = {
            kind: read(reading, buses) for kind, read in readers.items() if len(reading[kind])
        }
    if not fleets:
        return {}
    ends = np.hstack([fleet.ends for fleet in fleets.values()])
    loops, first_bus = _loops(ends, len(buses))
    # A sub-network's first bus decides whether reactances or resistances share out its flows.
    is_ac = reading["Bus"].text("carrier")[first_bus] == "AC"
    weights = []
    for kind, fleet in fleets.items():
        own = np.where(is_ac[fleet.ends[0]], fleet.reactance, fleet.resistance)
        reading[kind].refuse(
            "x",
            ~np.isfinite(own),
            "gives no finite impedance per unit; check r, num_parallel, s_nom and the bus's v_nom, "
            "or make it inactive",
        )
        reading[kind].refuse("bus1", np.equal(*fleet.ends), "is the same as bus0; name another bus")
        weights.append(np.where(np.isfinite(own), own, 0))
    if loops.shape[0]:
        by_flow = loops @ sp.diags_array(np.concatenate(weights))
        largest = abs(by_flow).max(axis=1).toarray().ravel()
        scale, last = sp.diags_array(1 / np.where(largest > 0, largest, 1)), list(fleets)[-1]
        by_shift = _RADIANS * scale @ loops[:, -len(fleets[last].members) :]
        lines = fleets["Line"].members if len(fleets) > 1 else None
        fleets[last] = replace(fleets[last], loops=Loops(scale @ by_flow, by_shift, lines))
    return fleets


def _lines(reading: Reading, buses: pd.Index) -> Branches:
    table, types = reading["Line"], reading["LineType"]
    first, typed = table.places("bus0", buses), table.places("type", types.names, optional=True)
    length = table.number("length", gaps=True) / table.number("num_parallel", gaps=True)
    voltage = reading["Bus"].number("v_nom", gaps=True)[first]
    reactance, resistance = (
        np.where(typed < 0, _given(table, name), _of(types, f"{name}_per_length", typed) * length)
        / voltage**2
        for name in "xr"
    )
    carrier = table.carriers(first)
    limit = table.per_unit("s_max_pu", "s_nom")
    none = Attribute.certain(np.zeros_like(limit.low))
    return Branches(
        members=table.names,
        buses=buses,
        ends=(first, table.places("bus1", buses)),
        limits=_both_ways(limit),
        reactance=reactance,
        resistance=resistance,
        widest_angle=np.where(carrier == "AC", _given(table, "v_ang_max"), np.inf),
        shift=Limits(none, none, none),
    )


def _transformers(reading: Reading, buses: pd.Index) -> Branches:
    table, types = reading["Transformer"], reading["TransformerType"]
    typed = table.places("type", types.names, optional=True)
    resistance, parallel = _of(types, "vscr", typed) / 100, table.number("num_parallel", gaps=True)
    steps = table.number("tap_position") - _of(types, "tap_neutral", typed)
    of_type = {
        "x": np.sqrt((_of(types, "vsc", typed) / 100) ** 2 - resistance**2) / parallel,
        "r": resistance / parallel,
        "s_nom": _of(types, "s_nom", typed),
        "tap_ratio": 1 + steps * _of(types, "tap_step", typed) / 100,
    }
    own = {name: np.where(typed < 0, _given(table, name), of_type[name]) for name in of_type}
    table.refuse("s_nom", ~np.isfinite(own["s_nom"]), "is the base of x; give a finite number")
    shift = table.series("phase_shift")
    shift = np.where(
        (typed < 0) | table.varies("phase_shift"), shift, _of(types, "phase_shift", typed)
    )
    least, most = (table.number(f"phase_shift_{end}") for end in ("min", "max"))
    table.refuse("phase_shift_min", least > most, "is above phase_shift_max; lower it")
    ends = (Attribute.certain(np.where(least < most, end, shift)) for end in (least, most))
    return Branches(
        members=table.names,
        buses=buses,
        ends=(table.places("bus0", buses), table.places("bus1", buses)),
        limits=_both_ways(table.attribute("s_max_pu", infinite=True).times(own["s_nom"])),
        reactance=own["x"] / own["s_nom"] * own["tap_ratio"],
        resistance=own["r"] / own["s_nom"] * own["tap_ratio"],
        widest_angle=_given(table, "v_ang_max"),
        shift=Limits(next(ends), next(ends), Attribute.certain(np.full_like(shift, np.nan))),
    )


def _given(table: Components, attribute: str) -> Floats:
    """A number that a type may replace, or that the sub-network may not need."""
    return table.number(attribute, gaps=True, infinite=True)


def _of(types: Components, attribute: str, places: Ints) -> Floats:
    return np.append(types.number(attribute, gaps=True), np.nan)[places]


def _both_ways(limit: Attribute) -> Limits:
    return Limits(limit.times(-1), limit, Attribute.certain(np.full_like(limit.low, np.nan)))


def _loops(ends: Ints, buses: int) -> tuple[sp.csr_array, Ints]:
    """Independent loops as rows of signs over the branches, and each bus's sub-network.

    A sub-network goes by its first bus. A tree spreads from there, and each branch
    that is left over closes one loop.
    """
    neighbours: list[list[tuple[int, int, int]]] = [[] for _ in range(buses)]
    for branch, (start, end) in enumerate(ends.T):
        neighbours[start].append((end, branch, 1))
        neighbours[end].append((start, branch, -1))
    first, routes = np.full(buses, -1), sp.lil_array((buses, ends.shape[1]))
    for root in (bus for bus in range(buses) if first[bus] < 0):
        first[root], reached = root, [root]
        for bus in reached:
            for other, branch, sign in neighbours[bus]:
                if first[other] < 0:
                    first[other], routes[[other]] = root, routes[[bus]]
                    routes[other, branch] = sign
                    reached.append(other)
    routes = routes.tocsr()
    loops = sp.csr_array(routes[ends[0]] + sp.eye_array(ends.shape[1]) - routes[ends[1]])
    loops.eliminate_zeros()
    return loops[np.flatnonzero(np.diff(loops.indptr))], first
