"""From declared units to the `Problem` that the solvers share."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import starmap
from typing import Any

import numpy as np
import pandas as pd

from flexcvx import checks, terms
from flexcvx.checks import Floats
from flexcvx.compiler.alike import StageKeys
from flexcvx.compiler.block import Block, Part
from flexcvx.compiler.columns import Carried, Columns, Keys, carried_into_stages, features_in
from flexcvx.compiler.compose import compose
from flexcvx.compiler.declare import check_separate
from flexcvx.compiler.prelude import Prelude
from flexcvx.compiler.problem import Placed, Problem, Readout, Slot
from flexcvx.compiler.program import Program
from flexcvx.compiler.series import grouped, pieces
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
    graph = graph.with_prelude() if prelude.exists else graph
    carried = prelude.added(carried, states)
    start, labels, keys = _initial_state(states, initial), _labels(parts, horizon), Keys()

    programs: dict[int, Program] = {}
    readouts: dict[int, Readout] = {}
    for columns in _laid_out(parts, carried, prelude, len(graph.names), keys):
        first = int(columns.stages[0])
        present = parts if first >= 0 else ()
        blocks = [(part, block) for part in present if (block := part.blocks[first])]
        units = tuple(Placed(p.field, block, columns.of_block[p.name]) for p, block in blocks)
        declared = [
            unit.columns[own]
            for unit in units
            for own in (*unit.block.columns.values(), *unit.block.helpers.values())
        ]
        costs = tuple(f"{part.name}.cost" for part in present)
        revenues = tuple(
            part.prefix + name
            for part, block in blocks
            for name in block.declaration.revenues
            if name
        )
        opposed = tuple(
            pair._replace(first=part.prefix + pair.first, second=part.prefix + pair.second)
            for part, block in blocks
            for pair in block.declaration.opposed
        )
        entering = carried[prelude.place(first)]
        slots = tuple(_slot(item, columns, labels) for item in entering)
        weight = discount if first >= 0 else 1.0
        for made in compose(parts, columns, max(1, len(horizon.buses)), weight, keys):
            own_keys = StageKeys(
                columns.key, made.row_key, np.hstack([columns.outgoing, *declared])
            )
            each = zip(made.stages.tolist(), made.programs, made.reported, strict=True)
            for stage, program, reported in each:
                place = prelude.place(stage)
                programs[place] = program
                readouts[place] = Readout(
                    rows=reported,
                    expressions=made.expressions,
                    variables=columns.variables,
                    costs=costs,
                    revenues=revenues,
                    opposed=opposed,
                    slots=slots if carried[place] is entering else _renamed(slots, carried[place]),
                    units=units,
                    keys=own_keys,
                )
    places = range(len(graph.layers))
    problem = Problem(
        tuple(programs[place] for place in places),
        graph,
        start,
        prelude._replace(period=horizon.stages) if graph.is_cyclic else prelude,
        tuple(readouts[place] for place in places),
        labels,
    )
    _ = problem.features  # refuses an outcome at which a unit is not defined
    return problem


def _laid_out(
    parts: Sequence[Part],
    carried: list[list[Carried]],
    prelude: Prelude,
    quantities: int,
    keys: Keys,
) -> Iterator[Columns]:
    """The columns of each set of stages that have the same blocks, and carry the same things."""

    def layout(place: int, blocks: tuple[Block | None, ...]) -> Hashable:
        stage, ends = prelude.stage(place), carried[place : place + 2]
        if ends[0] is ends[1]:  # only states
            return blocks
        return blocks, *(
            tuple(
                (item.declared, None if item.stage is None else item.stage - stage) for item in end
            )
            for end in ends
        )

    by_place = prelude.added(list(zip(*(part.blocks for part in parts), strict=True)), ())
    for places in grouped(starmap(layout, enumerate(by_place))):
        features = features_in(parts, prelude.stage(places[0]), quantities)
        size = sum(len(b.row) + len(b.kind) + b.width for b in by_place[places[0]] if b)
        for piece in pieces(places, size * (1 + features.size)):
            stages = np.array([prelude.stage(place) for place in piece.tolist()])
            yield Columns(parts, stages, carried[piece[0]], carried[piece[0] + 1], features, keys)


def _slot(item: Carried, columns: Columns, labels: Mapping[str, pd.Index | None]) -> Slot:
    entries = columns.entered[item.key]
    span = slice(int(entries[0]), int(entries[-1]) + 1)
    return Slot(_slot_name(item), span, labels[item.name], item.declared.role == "state")


def _renamed(slots: tuple[Slot, ...], items: list[Carried]) -> tuple[Slot, ...]:
    pairs = zip(slots, items, strict=True)
    return tuple(s if s.physical else s._replace(name=_slot_name(item)) for s, item in pairs)


def _slot_name(item: Carried) -> str:
    return item.name if item.stage is None else f"{item.name}[{item.stage}]"


def _initial_state(states: list[Carried], overrides: Mapping[str, Any]) -> Floats:
    known = {item.name: item.declared for item in states}
    values = {name: declared.initial for name, declared in known.items()}
    for name, value in overrides.items():
        if name not in known:
            raise checks.unknown("initial", "state", name, known)
        values[name] = state_value(f"initial.{name}", value, known[name].labels)
        terms.check_whole(f"initial.{name}", np.asarray(values[name]), known[name].whole)
    return np.concatenate([np.zeros(0), *(np.ravel(np.asarray(v), "F") for v in values.values())])


def state_value(field: str, value: Any, labels: pd.Index | None) -> Floats:
    """A user's value for a state, as a finite vector of the state's size."""
    labels = pd.RangeIndex(1) if labels is None else labels
    return terms.state_values(field, value, labels).ravel("F")


def _labels(parts: Sequence[Part], horizon: Horizon) -> dict[str, pd.Index | None]:
    """Every reported name, with a named dimension for each axis."""
    found: dict[str, pd.Index | None] = {}
    dimensions = {"bus": pd.Index(horizon.buses)} if horizon.buses else {}

    def named(part: Part, name: str, labels: pd.Index, members: pd.Index | None) -> pd.Index:
        axes, names = terms.axes_of(labels), list[str]()
        for axis, word in zip(axes, ("row", "column") if axes[1:] else ("index",), strict=True):
            plain = f"{part.name}_{name}_{word}"
            own = f"{part.name}_member" if members is not None and axis.equals(members) else plain
            wanted = own if axis.name is None else str(axis.name)
            if wanted in _TAKEN or not dimensions.setdefault(wanted, axis).equals(axis):
                wanted = own
            names.append(plain if wanted in names else wanted)
        return labels.set_names(names)

    for part in parts:
        for block in dict.fromkeys(filter(None, part.blocks)):
            declaration = block.declaration
            sized = {n: d.labels for n, d in declaration.variables.items() if d.role != "link"}
            sized |= {name: labels for name, (_, labels) in declaration.reports.items()}
            sized |= {name: None for name, _ in declaration.costs if name}
            for name, labels in sized.items():
                found[part.prefix + name] = (
                    None if labels is None else named(part, name, labels, declaration.members)
                )
            if declaration.injections and part.prefix:
                found[f"{part.name}.injection"] = None
        found[f"{part.name}.cost"] = None
    return found


# Names that results use for something else, and so cannot be those of dimensions.
_TAKEN = (
    *("path", "stage", "time", "day", "node", "cost", "price", "probability"),
    *("shed", "spill", "wind", "demand", "flow", "forward_flow", "backward_flow", "line_loss"),
)
