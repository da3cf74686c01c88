"""A PyPSA network as a model."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from flexcvx import checks, notices
from flexcvx.errors import InputError
from flexcvx.io.pypsa.components import Reading, random_profiles
from flexcvx.io.pypsa.global_constraints import read_global_constraints
from flexcvx.io.pypsa.grid import read_branches
from flexcvx.io.pypsa.storage import StorageUnits, Stores
from flexcvx.io.pypsa.supply import Generators, Links, Loads
from flexcvx.model import Model
from flexcvx.model.portfolio import Risk
from flexcvx.profiles import Profile, Random
from flexcvx.stage import Unit
from flexcvx.uncertainty import Uncertainty
from flexcvx.units import Balance

_CHECKED_AGAINST = (1, 4)


def from_pypsa(
    network: Any,
    *,
    snapshots: Any = None,
    uncertain: Mapping[str, Mapping[str, Random | str]] | None = None,
    uncertainty: Uncertainty | None = None,
    risk: Risk | None = None,
    shed_cost: float | Mapping[str, Profile] | None = None,
    spill_cost: float | Mapping[str, Profile] | None = None,
) -> Model:
    """A model of a `pypsa.Network`, with the same optimum as `network.optimize()`.

    Each snapshot is a stage, and each kind of component is one fleet, so results have names such
    as "Generator.p". What cannot come over is refused, by component and attribute. The network is
    left as it is.

    Args:
        network: The network, with fixed capacities and without unit commitment.
        snapshots: The snapshots to dispatch. By default, all.
        uncertain: What is random, by attribute and then by component, as in
            `{"Generator.p_max_pu": {"wind farm": Random("wind")}}`. A quantity's name stands for
            `Random(name)`. It replaces the network's own value.
        uncertainty: The process that those quantities follow.
        risk: The model's risk measure.
        shed_cost: Allows shedding up to each bus's load, at this cost per unit of energy. A
            dictionary by bus allows it at those buses only. By default nothing is shed.
        spill_cost: Likewise allows getting rid of any surplus, at every bus or at those named.
    """
    _check_network(network)
    snapshots = _snapshots(network, snapshots)
    vectors = getattr(uncertainty, "vectors", ())
    reading = Reading(
        network, snapshots, random_profiles({} if uncertain is None else uncertain, vectors)
    )
    buses = reading["Bus"].names
    if buses.empty:
        raise InputError("network: has no buses; add one")
    for (kind, attribute), profiles in reading.uncertain.items():
        if profiles and uncertainty is None:
            raise InputError(
                f"uncertainty: is missing, but {kind}.{attribute} is uncertain; give the "
                "quantities' outcomes, as in uncertainty=Independent(wind=[0.2, 0.8])"
            )
        for name in (name for name in profiles if name not in reading[kind].names):
            field = f"uncertain['{kind}.{attribute}']"
            raise checks.unknown(field, f"active {kind}", name, reading[kind].names)
    loaded = buses[np.unique(reading["Load"].places("bus", buses))]
    shed = _by_bus("shed_cost", shed_cost, loaded, "bus with a load")
    spill = _by_bus("spill_cost", spill_cost, buses, "bus")
    readers = {
        "Generator": lambda: Generators.read(reading, buses),
        "Load": lambda: Loads.read(reading, buses, np.flatnonzero(buses.isin(list(shed)))),
        "Link": lambda: Links.read(reading["Link"], buses),
        "Process": lambda: Links.read(reading["Process"], buses),
        "StorageUnit": lambda: StorageUnits.read(reading, buses),
        "Store": lambda: Stores.read(reading, buses),
    }
    units: dict[str, Unit] = {kind: read() for kind, read in readers.items() if len(reading[kind])}
    units |= read_branches(reading, buses)
    units |= read_global_constraints(reading, units)
    hours = reading.weights("objective")[:, 0]
    if not hours.all():
        reading.refusals.append(
            f"snapshot_weightings.objective: is 0 at {snapshots[hours.argmin()]}; make it "
            "positive, or leave that snapshot out"
        )
    reading.finish()
    balances = {
        bus: Balance(
            shed_cost=shed.get(bus),
            spill_cost=spill.get(bus),
            shed_limit=np.inf if bus in shed else 0,
            spill_limit=np.inf if bus in spill else 0,
        )
        for bus in buses
    }
    on_the_clock = isinstance(snapshots, pd.DatetimeIndex) and np.allclose(
        np.diff(snapshots) / np.timedelta64(1, "h"), hours[:-1], rtol=1e-9, atol=0
    )
    return Model(
        units,
        stages=len(snapshots),
        step_hours=hours,
        start=snapshots[0] if on_the_clock else None,
        buses=balances,
        uncertainty=uncertainty,
        risk=risk,
    )


def _check_network(network: Any) -> None:
    try:
        import pypsa
    except ImportError:
        raise InputError("network: PyPSA is not installed; install flexcvx[pypsa]") from None
    if not isinstance(network, pypsa.Network):
        raise InputError(
            f"network: expected a pypsa.Network, but got {network!r:.60}; open a file with "
            "pypsa.Network(path)"
        )
    version = tuple(map(int, re.findall(r"\d+", pypsa.__version__)[:2]))
    checked = ".".join(map(str, _CHECKED_AGAINST))
    if version < _CHECKED_AGAINST:
        raise InputError(
            f"network: PyPSA {pypsa.__version__} is too old; install {checked} or later"
        )
    if version[0] > _CHECKED_AGAINST[0]:
        notices.warn(
            f"flexcvx follows the equations of PyPSA {checked}, and this is {pypsa.__version__}; "
            "compare the optimum with network.optimize() once"
        )
    if network.has_scenarios:
        raise InputError(
            "network.scenarios: a stochastic network does not come over; pass "
            "network.get_scenario(name), and name what differs between scenarios in uncertain="
        )
    if isinstance(network.snapshots, pd.MultiIndex):
        raise InputError(
            "network.investment_periods: only one period can come over; make a network with one "
            "period's snapshots, in which only the assets of that period are active"
        )


def _snapshots(network: Any, chosen: Any) -> pd.Index:
    every = network.snapshots
    if every.has_duplicates:
        raise InputError(
            f"network.snapshots: {every[every.duplicated()][0]} appears twice; keep one"
        )
    if chosen is None:
        return every
    if not pd.api.types.is_list_like(chosen):
        raise InputError(
            "snapshots: expected some of the network's, such as network.snapshots[:24]"
        )
    places = every.get_indexer(chosen := pd.Index(chosen))
    if (places < 0).any():
        raise InputError(
            f"snapshots: {chosen[places.argmin()]} is none of the network's; remove it"
        )
    if not len(places) or (np.diff(places) <= 0).any():
        raise InputError("snapshots: give at least one, each once, and in the network's order")
    return every[places]


def _by_bus(field: str, cost: Any, buses: pd.Index, what: str) -> dict[str, Any]:
    if cost is None:
        return {}
    if not isinstance(cost, Mapping):
        return dict.fromkeys(buses, checks.number(field, cost))
    for bus in (bus for bus in cost if bus not in buses):
        raise checks.unknown(field, what, bus, buses)
    return {bus: own for bus, own in cost.items() if own is not None}
