"""Reading a network's tables, so that no attribute that bears on the optimum goes unread."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from flexcvx import checks
from flexcvx.checks import Floats, Ints
from flexcvx.errors import InputError
from flexcvx.io.pypsa.attribute import Attribute
from flexcvx.profiles import Random

_LIMITS = ("p_max_pu", "p_min_pu", "marginal_cost")
MAY_BE_RANDOM = {
    "Generator": (*_LIMITS, "p_set"),
    "Load": ("p_set",),
    "StorageUnit": (*_LIMITS, "inflow"),
    "Store": ("e_max_pu", "e_min_pu", "marginal_cost"),
    "Link": (*_LIMITS, "p_set", "efficiency"),
    "Process": (*_LIMITS, "p_set"),
    "Line": ("s_max_pu",),
    "Transformer": ("s_max_pu",),
}

# What PyPSA's dispatch of one period, with fixed capacities and no commitment, never reads.
_NO_EFFECT = re.compile(
    r"name|type|carrier|control|q_set|weight|length|terrain_factor|num_parallel|v_ang_min"
    r"|[pse]_nom_(mod|min|max)|(capital|overnight|fom)_cost|discount_rate|build_year|lifetime"
    r"|(start_up|shut_down|stand_by)_cost|min_(up|down)_time|(up|down)_time_before"
    r"|maintenance_(duration|pu|events)|\w+_per_period|cyclic_delay\d*"
)
_NO_EFFECT_IN = {
    "Bus": "v_nom x y unit location v_mag_pu_set v_mag_pu_min v_mag_pu_max",
    "Carrier": "co2_emissions color nice_name max_growth max_relative_growth",
    "Generator": "efficiency",  # unless a limit on primary energy reads it
    "GlobalConstraint": "bus",
    "Line": "g b",
    "LineType": "f_nom c_per_length i_nom mounting cross_section references",
    "Shape": "geometry component idx",
    "ShuntImpedance": "bus g b sign",
    "Transformer": "g b model tap_side",
    "TransformerType": "f_nom v_nom_0 v_nom_1 pfe i0 tap_side tap_min tap_max references",
}
# PyPSA acts on such a column even where the user added it. Each has its neutral value.
_ACTED_ON = {r"sign": 1, r"delay\d+": 0, r"ramp_limit_(up|down)|s_set": np.nan}
_REMEDIES = {
    r"._nom_extendable": "capacities must be fixed; optimise the network and call "
    "network.optimize.fix_optimal_capacities(), or set the capacity and make this False",
    r"._nom_set": "capacities must be fixed; give this value as the capacity, and make it NaN",
    r"committable": "unit commitment is not read; make it False, and give a commitment "
    "that you have chosen through p_min_pu and p_max_pu",
    r"maintainable": "scheduling maintenance is not convex; make it False, and give the "
    "outages through p_max_pu",
    r"delay\d*": "delays do not come over; make it 0, or add a unit that uses stage.delay",
    r"investment_period": "the network has one period; make it NaN",
}


class Reading:
    """A network that is being read. `finish` refuses, in one message, all that did not come over.

    `uncertain` has the random profiles by component, attribute and name.
    """

    def __init__(
        self, network: Any, snapshots: pd.Index, uncertain: Mapping[tuple[str, str], Any]
    ) -> None:
        self.network, self.snapshots, self.uncertain = network, snapshots, uncertain
        self.refusals: list[str] = []
        self._tables = {own.name: Components(self, own) for own in network.components.values()}

    def __getitem__(self, kind: str) -> "Components":
        return self._tables[kind]

    def weights(self, column: str) -> Floats:
        """A column of the snapshot weightings, with a row for each snapshot."""
        field = f"snapshot_weightings.{column}"
        weights = checks.floats(field, self.network.snapshot_weightings.loc[self.snapshots, column])
        checks.within(field, weights, low=0)
        return weights[:, None]

    def finish(self) -> None:
        self.refusals, met_on_the_way = [], self.refusals
        for table in self._tables.values():
            table.refuse_unread()
        if refusals := list(dict.fromkeys([*self.refusals, *met_on_the_way])):
            raise InputError("\n".join(refusals))


class Components:
    """The active components of one kind. It remembers which attributes were read."""

    def __init__(self, reading: Reading, source: Any) -> None:
        self._reading, self._source, self._read = reading, source, {"active"}
        self.kind: str = source.name
        self._static: pd.DataFrame = source.static
        if "active" in self._static:
            self._static = self._static[self._static["active"].astype(bool)]

    def __len__(self) -> int:
        return len(self._static)

    @property
    def names(self) -> pd.Index:
        return pd.Index(self._static.index.tolist(), name=self.kind)

    @property
    def columns(self) -> list[str]:
        return list(map(str, self._static.columns))

    def keep(self, names: Any) -> None:
        """Forget the others, such as standard types that nothing uses."""
        self._static = self._static[self._static.index.isin(names)]

    def refuse(self, attribute: str, where: Any, reason: str) -> None:
        """Note a refusal for the components that `where` marks, in any snapshot."""
        names = self.names[np.atleast_2d(where).any(axis=0)]
        if len(names):
            more = f" and {len(names) - 3} more" if len(names) > 3 else ""
            listed = ", ".join(map(repr, names[:3]))
            self._reading.refusals.append(f"{self.kind}.{attribute} of {listed}{more}: {reason}")

    def text(self, attribute: str) -> np.ndarray:
        return np.array(["" if pd.isna(v) else str(v) for v in self._column(attribute)], object)

    def number(self, attribute: str, *, gaps: bool = False, infinite: bool = False) -> Floats:
        """An attribute that does not vary in time. With `gaps`, NaN means that it is not set."""
        values = self._floats(attribute, self._column(attribute))
        return self._checked(attribute, values, gaps, infinite)

    def carriers(self, places: Ints) -> np.ndarray:
        """The carrier, or else that of the bus at each one's place."""
        own = self.text("carrier")
        return np.where(own == "", self._reading["Bus"].text("carrier")[places], own)

    def varies(self, attribute: str) -> np.ndarray:
        return self.names.isin(self._varying(attribute).columns)

    def flag(self, attribute: str) -> np.ndarray:
        return self.number(attribute) != 0

    def places(self, attribute: str, among: pd.Index, *, optional: bool = False) -> Ints:
        """Where the bus or the type that each one names stands `among` those, or -1 for none."""
        given = self.text(attribute)
        places = among.get_indexer(given)
        for at in np.flatnonzero((places < 0) & ~((given == "") & optional))[:1]:
            field = f"{self.kind}.{attribute} of {self.names[at]!r}"
            raise checks.unknown(field, str(among.name), given[at], among)
        return places

    def series(
        self, attribute: str, *, gaps: bool = False, infinite: bool = False, needed: Any = True
    ) -> Floats:
        """An attribute by (snapshot, component). It is 0 for components that do not need it."""
        self._read.add(attribute)
        default = self._source.defaults["default"].get(attribute, np.nan)
        fixed = self._static.get(attribute, pd.Series(default, self._static.index))
        table = np.tile(self._floats(attribute, fixed), (len(self._reading.snapshots), 1))
        varying = self._varying(attribute)
        table[:, self.names.get_indexer(varying.columns)] = self._floats(attribute, varying)
        return self._checked(attribute, np.where(needed, table, 0.0), gaps, infinite)

    def attribute(self, attribute: str, *, needed: Any = True, **allowed: bool) -> Attribute:
        """A series in which the user may have named some components as uncertain."""
        given = self._reading.uncertain.get((self.kind, attribute), {})
        low = self.series(attribute, needed=needed & ~self.names.isin(list(given)), **allowed)
        high, random = low.copy(), {}
        for name, value in given.items():
            field, at = f"uncertain['{self.kind}.{attribute}']", self.names.get_indexer([name])
            parts = {
                part: self._by_snapshot(f"{field}[{name!r}].{part}", own)
                for part, own in value.parts.items()
            }
            low[:, at], high[:, at] = parts.get("lower", -np.inf), parts.get("upper", np.inf)
            random[int(at[0])] = 1.0, replace(value, **parts)
        return Attribute(low, high, dict(sorted(random.items())))

    def per_unit(self, attribute: str, nominal: str) -> Attribute:
        """A limit that is given as a share of the capacity `nominal`."""
        capacity = self.number(nominal, infinite=True)
        shares = self.attribute(attribute, infinite=True)
        reason = f"is infinite, so an uncertain {attribute} has no meaning; give a capacity"
        self.refuse(nominal, np.isinf(capacity) & shares.is_random, reason)
        return shares.times(capacity)

    def last_result(self, attribute: str) -> Floats | None:
        """A result in the snapshot before the first that is read, if the network has one."""
        before = self._reading.network.snapshots.get_loc(self._reading.snapshots[0]) - 1
        results = self._source.dynamic[attribute]
        if before < 0 or results.empty:
            return None
        return results.iloc[before].reindex(self.names).to_numpy(float)

    def refuse_unread(self) -> None:
        """Refuse every input that was not read, is not at its default, and may have an effect."""
        if not len(self):
            return
        known = self._source.defaults
        defaults = known.loc[~known["status"].str.startswith("Output"), "default"].to_dict()
        for column in (*self.columns, *self._source.dynamic):
            for pattern, neutral in _ACTED_ON.items():
                if re.fullmatch(pattern, column):
                    defaults.setdefault(column, neutral)
        for attribute, default in defaults.items():
            if attribute in self._read or self._has_no_effect(attribute):
                continue
            remedies = (text for key, text in _REMEDIES.items() if re.fullmatch(key, attribute))
            reason = next(remedies, f"flexcvx does not know its effect; reset it to {default!r}")
            for values in (self._static.filter([attribute]).T, self._varying(attribute)):
                differs = (values.notna() & (values != default)).any()
                where = differs.reindex(self._static.index, fill_value=False)
                self.refuse(attribute, where, reason)
        for attribute, curves in self._source.piecewise.items():
            if not curves.empty and (attribute in self._read or not self._has_no_effect(attribute)):
                curved = curves.dropna(axis=1, how="all").columns.get_level_values(0)
                reason = "piecewise curves do not come over; add one component for each segment"
                self.refuse(attribute, self.names.isin(curved), reason)

    def _has_no_effect(self, attribute: str) -> bool:
        own = _NO_EFFECT_IN.get(self.kind, "").split()
        return attribute in own or bool(_NO_EFFECT.fullmatch(attribute))

    def _column(self, attribute: str) -> pd.Series:
        self._read.add(attribute)
        self.refuse(attribute, self.varies(attribute), "cannot vary in time here; give one value")
        return self._static[attribute]

    def _varying(self, attribute: str) -> pd.DataFrame:
        table = self._source.dynamic.get(attribute, pd.DataFrame())
        return table.loc[:, table.columns.isin(self._static.index)].reindex(self._reading.snapshots)

    def _floats(self, attribute: str, values: Any) -> Floats:
        try:
            return values.to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise InputError(f"{self.kind}.{attribute}: {error}; give numbers") from None

    def _checked(self, attribute: str, values: Floats, gaps: bool, infinite: bool) -> Floats:
        missing, endless = np.isnan(values) & (not gaps), np.isinf(values) & (not infinite)
        self.refuse(attribute, missing, "is NaN, or lacks a snapshot; fill in a number")
        self.refuse(attribute, endless, "is infinite; give a finite number")
        return np.where(missing | endless, 1.0, values)  # so that reading can go on

    def _by_snapshot(self, field: str, value: Any) -> Floats:
        """A part of a random profile, as a column with a row for each snapshot."""
        snapshots, every = self._reading.snapshots, self._reading.network.snapshots
        if isinstance(value, pd.Series) and not isinstance(value.index, pd.RangeIndex):
            if value.index.has_duplicates or not snapshots.isin(value.index).all():
                raise InputError(f"{field}: give it one value for each of the network's snapshots")
            value = value.loc[snapshots]
        elif isinstance(value, pd.Series) and value.index.equals(every):
            value = value.loc[snapshots]
        values = checks.floats(field, value, infinite=True)
        if values.shape not in ((), (len(snapshots),)):
            raise InputError(
                f"{field}: has {values.size} values for {len(snapshots)} snapshots; give one "
                "number, or one value for each snapshot"
            )
        return np.broadcast_to(values, len(snapshots))[:, None]


def random_profiles(uncertain: Any, vectors: Any) -> dict[tuple[str, str], dict[str, Random]]:
    """The user's `uncertain`, checked, by component and attribute."""
    example = '{"Generator.p_max_pu": {"wind farm": Random("wind")}}'
    if not isinstance(uncertain, Mapping) or not all(
        isinstance(profiles, Mapping) for profiles in uncertain.values()
    ):
        raise InputError(f"uncertain: expected a dictionary such as {example}")
    known = [f"{kind}.{name}" for kind, names in MAY_BE_RANDOM.items() for name in names]
    found: dict[tuple[str, str], dict[str, Random]] = {}
    for key, profiles in uncertain.items():
        if key not in known:
            raise checks.unknown("uncertain", "attribute that can be uncertain", key, known)
        own = found[tuple(key.split("."))] = {}
        for name, value in profiles.items():
            value = Random(value) if isinstance(value, str) else value
            if not isinstance(value, Random):
                raise InputError(
                    f"uncertain[{key!r}][{name!r}]: expected a Random or a quantity's name, but "
                    f"got {value!r:.60}; set values that are certain in the network"
                )
            own[name] = (
                replace(value, name=f"{value.name}[{name}]") if value.name in vectors else value
            )
    return found
