"""Reading a StochOptFormat file as a model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from flexcvx import checks
from flexcvx.errors import InputError, located
from flexcvx.files import PathLike
from flexcvx.io.sof.cycle import as_cycle
from flexcvx.io.sof.document import Item, load
from flexcvx.io.sof.merge import merge_stages
from flexcvx.io.sof.nodes import (
    ENDED,
    Node,
    PolicyGraph,
    read_realizations,
    read_successors,
    unrolled,
)
from flexcvx.io.sof.subproblem import Subproblem, read_subproblem
from flexcvx.io.sof.unit import Subproblems
from flexcvx.model.composition import MAX_STAGES
from flexcvx.model.model import Model

MAX_BYTES = 200_000_000
_DESCRIPTIVE = ("$schema", "name", "author", "date", "description", "validation_scenarios")


@dataclass(frozen=True)
class SofCase:
    """A StochOptFormat problem. `model` minimises: if `sense` is "max", minus the objective."""

    model: Model
    sense: Literal["min", "max"]

    @property
    def sign(self) -> int:
        """The factor that turns the model's costs into the file's objective: 1, or -1 for "max"."""
        return -1 if self.sense == "max" else 1


def read_sof(path: PathLike, *, max_bytes: int = MAX_BYTES) -> SofCase:
    """Read a version 1 `.sof.json` file, plain or packed, of at most `max_bytes` when unpacked.

    Its subproblems must be convex but for their integers.
    """
    max_bytes = checks.count("max_bytes", max_bytes)
    with located(path, InputError):
        return _case(load(path, max_bytes))


def _case(file: Item) -> SofCase:
    file.check_version("StochOptFormat")
    root = file.get("root").only("name", "state_variables", "successors")
    by_sddp_jl = "name" in root.value  # the format itself gives the root no name
    if not by_sddp_jl:  # which stores any keyword that its user gives
        file.only("version", "root", "nodes", "subproblems", *_DESCRIPTIVE)
    initial = {name: item.number() for name, item in root.get("state_variables").members().items()}
    given, listed = file.get("subproblems").members(), file.get("nodes").members()
    position = {name: i for i, name in enumerate(given)}
    subproblems: dict[int, Subproblem] = {}
    nodes = {}
    for name, item in listed.items():
        item.only("subproblem", "realizations", "successors")
        used = item.get("subproblem").one_of("subproblem", given)
        if position[used] not in subproblems:
            subproblems[position[used]] = read_subproblem(given[used], initial, by_sddp_jl)
        nodes[name] = Node(
            position[used],
            read_successors(item.get("successors", {}), listed),
            read_realizations(item, subproblems[position[used]].random),
        )
    sense = _sense({name: subproblems[i] for name, i in position.items() if i in subproblems})
    first = read_successors(root.get("successors"), listed)
    discount = 1.0
    if cycle := as_cycle(first, nodes, subproblems):
        discount, first, nodes, subproblems, stages = cycle
    else:
        stages = unrolled(first, {name: own.successors for name, own in nodes.items()}, MAX_STAGES)
    present = [
        tuple(sorted({ENDED if name is None else nodes[name].subproblem for name in names}))
        for names in stages
    ]
    reached = [subproblems[i] for i in sorted(set().union(*present) - {ENDED})]
    random = {name for subproblem in reached for name in subproblem.random}
    selector = None
    if max(map(len, present)) > 1:
        selector = "subproblem"
        while selector in random:
            selector += "_"
    decisions = [(name, c[0]) for s in reached for name, (c, _) in s.terms.items() if c]
    variables = tuple(dict.fromkeys(name for name, _ in decisions))
    controls = tuple(dict.fromkeys(name for name, role in decisions if role == "control"))
    if not variables:
        raise InputError("subproblems: there is nothing to decide; give them variables")
    columns = [(role, state) for role in ("in", "out") for state in initial]
    columns += [("control", name) for name in controls]
    unit = Subproblems(
        programs=merge_stages(present, subproblems, initial, columns, variables),
        initial=initial,
        controls=controls,
        variables=variables,
        selector=selector,
    )
    graph = PolicyGraph(first, nodes, stages, random, selector, is_cyclic=bool(cycle))
    model = Model(
        {"sof": unit}, stages=len(stages), uncertainty=graph, discount=discount, cyclic=bool(cycle)
    )
    return SofCase(model, sense)


def _sense(subproblems: Mapping[str, Subproblem]) -> Literal["min", "max"]:
    example = {subproblem.sense: name for name, subproblem in subproblems.items()}
    if "min" in example and "max" in example:
        raise InputError(
            f"subproblems: {example['min']!r} minimises but {example['max']!r} maximises, and "
            "mixed senses are not supported; give all of them one sense"
        )
    return "max" if "max" in example else "min"
