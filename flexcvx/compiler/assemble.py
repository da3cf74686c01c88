"""From declared units to the `Problem` that the solvers share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from flexcvx import checks, profiles
from flexcvx.checks import Floats
from flexcvx.compiler.columns import Carried, Columns, Keys, carried_into_stages
from flexcvx.compiler.compose import compose
from flexcvx.compiler.declare import Part, check_separate
from flexcvx.compiler.prelude import Prelude
from flexcvx.compiler.problem import Placed, Problem, Readout, Slot
from flexcvx.compiler.sizes import StageKeys
from flexcvx.profiles import Horizon
from flexcvx.uncertainty import Graph


def compile_problem(
    parts: Sequence[Part],
    horizon: Horizon,
    graph: Graph,
    *,
    discount: float,
    initial: Mapping[str, Any],
) -> Problem:
    """Compose every stage. `initial` overrides the units' own initial states."""
    check_separate(parts)
    carried = carried_into_stages(parts, horizon.stages)
    states = carried[-1]
    prelude = Prelude(len(carried[0]) > len(states))
    graph, carried = (
        graph.with_prelude() if prelude.exists else graph,
        prelude.added(carried, states),
    )
    start, labels, keys = _initial_state(states, initial), _labels(parts, horizon), Keys()

    programs, readouts = [], []
    for place in range(len(graph.layers)):
        stage = prelude.stage(place)
        present = parts if stage >= 0 else ()
        columns = Columns(parts, stage, carried[place], carried[place + 1], len(graph.names), keys)
        weight = discount if stage >= 0 else 1.0
        made = compose(parts, stage, columns, max(1, len(horizon.buses)), weight, keys)
        blocks = [(part, block) for part in present if (block := part.blocks[stage])]
        units = tuple(Placed(p.field, block, columns.of_block[p.name]) for p, block in blocks)
        declared = [
            unit.columns[own]
            for unit in units
            for own in (*unit.block.columns.values(), *unit.block.helpers.values())
        ]
        programs.append(made.program)
        readouts.append(
            Readout(
                rows=made.reported,
                expressions=made.expressions,
                variables=columns.variables,
                costs=tuple(f"{part.name}.cost" for part in present),
                opposed=tuple(
                    (part.prefix + first, part.prefix + second)
                    for part, block in blocks
                    for first, second in block.declaration.opposed
                ),
                slots=tuple(_slot(item, columns, labels) for item in carried[place]),
                units=units,
                keys=StageKeys(columns.key, made.row_key, np.hstack([columns.outgoing, *declared])),
            )
        )
    problem = Problem(tuple(programs), graph, start, prelude, tuple(readouts), labels)
    _ = problem.features  # refuses an outcome at which a unit is not defined
    return problem


def _slot(item: Carried, columns: Columns, labels: Mapping[str, pd.Index | None]) -> Slot:
    entries = columns.entered[item.key]
    name = item.name if item.stage is None else f"{item.name}[{item.stage}]"
    span = slice(int(entries[0]), int(entries[-1]) + 1)
    return Slot(name, span, labels[item.name], item.declared.role == "state")


def _initial_state(states: list[Carried], overrides: Mapping[str, Any]) -> Floats:
    known = {item.name: item.declared for item in states}
    values = {name: declared.initial for name, declared in known.items()}
    for name, value in overrides.items():
        if name not in known:
            raise checks.unknown("initial", "state", name, known)
        values[name] = state_value(f"initial.{name}", value, known[name].labels)
    return np.concatenate([np.zeros(0), *(np.ravel(np.asarray(v)) for v in values.values())])


def state_value(field: str, value: Any, labels: pd.Index | None) -> Floats:
    """A user's value for a state, as a finite vector of the state's size."""
    members = pd.RangeIndex(1) if labels is None else labels
    row = checks.floats(field, profiles.per_member(field, value, members))
    return np.broadcast_to(row, len(members))


def _labels(parts: Sequence[Part], horizon: Horizon) -> dict[str, pd.Index | None]:
    """Every reported name, with a named dimension for each vector."""
    found: dict[str, pd.Index | None] = {}
    dimensions = {"bus": pd.Index(horizon.buses)} if horizon.buses else {}

    def named(part: Part, name: str, labels: pd.Index | None, fleet: bool) -> pd.Index | None:
        if labels is None:
            return None
        own = f"{part.name}_member" if fleet else f"{part.name}_{name}_index"
        wanted = own if labels.name is None else str(labels.name)
        if wanted in _TAKEN or not dimensions.setdefault(wanted, labels).equals(labels):
            wanted = own
        return labels.rename(wanted)

    for part in parts:
        for block in dict.fromkeys(filter(None, part.blocks)):
            declaration = block.declaration
            sized = {n: d.labels for n, d in declaration.variables.items() if d.role != "link"}
            sized |= {name: labels for name, (_, labels) in declaration.reports.items()}
            sized |= {name: None for name, _ in declaration.costs if name}
            for name, labels in sized.items():
                members = declaration.members
                fleet = members is not None and labels is not None and labels.equals(members)
                found[part.prefix + name] = named(part, name, labels, fleet)
            if declaration.injections and part.prefix:
                found[f"{part.name}.injection"] = None
        found[f"{part.name}.cost"] = None
    return found


# Names that results use for something else, and so cannot be those of dimensions.
_TAKEN = (
    *("path", "stage", "time", "day", "node", "cost", "price", "probability"),
    *("shed", "spill", "wind", "demand", "flow"),
)
