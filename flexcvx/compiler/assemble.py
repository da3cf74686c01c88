"""From declared units to the `Problem` that the solvers share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from flexcvx import checks, profiles
from flexcvx.checks import Floats
from flexcvx.compiler import scaling
from flexcvx.compiler.columns import Carried, Columns, Keys, carried_into_stages
from flexcvx.compiler.compose import compose
from flexcvx.compiler.declare import Part, check_separate
from flexcvx.compiler.problem import Problem, Readout, Slot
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
    """Compose and scale every stage. `initial` overrides the units' own initial states."""
    check_separate(parts)
    carried = carried_into_stages(parts, horizon.stages)
    states = carried[-1]
    lead = int(len(carried[0]) > len(states))
    if lead:
        graph, carried = graph.with_prelude(), [states, *carried]
    start = _initial_state(states, initial)

    keys, laid_out, composed, keyed = Keys(), [], [], []
    for place, layer in enumerate(graph.layers):
        stage = place - lead
        columns = Columns(parts, stage, carried[place], carried[place + 1], len(graph.names), keys)
        weight = discount if stage >= 0 else 1.0
        made = compose(parts, stage, columns, max(1, len(horizon.buses)), weight, keys)
        features = columns.features(layer.values)
        laid_out.append(columns)
        composed.append(made)
        keyed.append(scaling.Keyed(made.program, features, columns.key, made.row_key))
    scales, cost_scale, outlier = scaling.find_scales(keyed, keys.count, start)

    labels = _labels(parts, horizon)
    programs, readouts = [], []
    for place, (columns, made) in enumerate(zip(laid_out, composed, strict=True)):
        column_scale = scales[columns.key]
        program, row_factors = scaling.scaled(keyed[place], column_scale, cost_scale)
        blocks = [(p, b) for p in parts if place >= lead and (b := p.blocks[place - lead])]
        programs.append(program)
        readouts.append(
            Readout(
                rows=made.reported.rescaled(np.ones(len(made.reported)), column_scale),
                expressions=made.expressions,
                variables=columns.variables,
                costs=tuple(f"{part.name}.cost" for part in parts if place >= lead),
                opposed=tuple(
                    (part.prefix + first, part.prefix + second)
                    for part, block in blocks
                    for first, second in block.declaration.opposed
                ),
                slots=tuple(_slot(item, columns, labels) for item in carried[place]),
                column_scale=column_scale,
                price_scale=cost_scale * row_factors[program.couplings] / horizon.hours,
            )
        )
    start = start / readouts[0].column_scale[: len(start)]
    return Problem(
        tuple(programs), tuple(readouts), graph, start, cost_scale, lead, labels, outlier
    )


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
