"""Asking a unit what it is, as few times as possible."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial

import numpy as np

from flexcvx.checks import Ints
from flexcvx.compiler.block import Block, Part, check_cvxpy, compile_block
from flexcvx.compiler.convexity import check_convex
from flexcvx.compiler.data import data_values
from flexcvx.compiler.expressions import nodes, quantities
from flexcvx.compiler.forms import make_plain
from flexcvx.compiler.identity import TOLERANCE, digest
from flexcvx.compiler.internals import Power
from flexcvx.compiler.series import grouped
from flexcvx.compiler.shared import SharedStage, Signs
from flexcvx.compiler.watch import Watch, is_own
from flexcvx.declaration import Declaration, NeedsNumbers
from flexcvx.errors import FlexcvxError, InputError, NotConvexError
from flexcvx.profiles import Horizon
from flexcvx.stage import Recorder, Unit
from flexcvx.uncertainty import Graph


def declare(
    name: str,
    field: str,
    unit: Unit,
    horizon: Horizon,
    graph: Graph,
    *,
    prefix: str,
    last_only: bool = False,
) -> Part:
    """Compile a unit once for each length of step if it allows that, or else stage by stage."""
    check_cvxpy()
    trusted = is_own(unit)

    def built(stage: Recorder, index: int | None) -> Declaration:
        try:
            with nullcontext() if trusted else Watch(field, stage.declaration, index is None):
                unit.build(stage)
        except FlexcvxError:
            raise
        except Exception as error:
            raise InputError(
                f"{field}: cannot be built in stage {index} ({type(error).__name__}: {error}). "
                "Read each profile with stage.at, use a state's .start or .end, and apply only "
                "CVXPY functions to random values"
            ) from error
        if stage.declaration.needs_numbers:
            raise NeedsNumbers
        check_convex(field, stage.declaration)
        if not trusted:
            make_plain(field, stage.declaration)
        return stage.declaration

    def declared(index: int, signed: bool = False) -> Declaration:
        outcomes = graph.layers[index].values if signed else None
        return built(Recorder(field, unit, horizon, index, outcomes), index)

    def block_at(index: int) -> Block:
        try:
            try:
                return compile_block(field, declared(index))
            except NotConvexError:
                return compile_block(field, declared(index, signed=True))
        except (FlexcvxError, MemoryError):
            raise
        except Exception as error:
            raise InputError(
                f"{field}: CVXPY cannot compile what it declares in stage {index} "
                f"({type(error).__name__}: {error}); write that term with simpler functions"
            ) from error

    def shared_blocks(stages: Ints) -> dict[int, Block]:
        """One block, for each of `stages` that it holds in."""
        for signs in Signs:
            stage = SharedStage(field, unit, horizon, graph, signs, stages)
            try:
                shared, own = built(stage, None), partial(declared, signed=signs is Signs.ALL)
                if trusted or _holds_in_each_stage(shared, own, graph, stage.stages):
                    return dict.fromkeys(stage.stages.tolist(), compile_block(field, shared))
            except NotConvexError:
                continue
            except Exception:
                pass  # it either needs plain numbers, or goes wrong again with them
            break
        return {}

    blocks: list[Block | None]
    if last_only:
        blocks = [*[None] * (horizon.stages - 1), block_at(horizon.stages - 1)]
    else:
        known: dict[int, Block] = {}
        for stages in grouped(horizon.lengths.tolist()):
            known |= shared_blocks(np.array(stages))
        blocks = [known.get(index) or block_at(index) for index in range(horizon.stages)]
        _check_alike(field, [block.declaration for block in blocks if block])
    variables = (v for block in set(blocks) if block for v in block.declaration.variables.values())
    return Part(name, field, prefix, tuple(blocks), any(v.whole for v in variables))


def _holds_in_each_stage(
    shared: Declaration, declared: Callable[[int], Declaration], graph: Graph, among: Ints
) -> bool:
    """Whether plain numbers give the same unit as the parameters that stood for them.

    Code that cannot tell the two apart takes one path in every stage, so one stage is enough to
    show that NumPy and CVXPY read it alike.
    """
    certain = [given for given in shared.inputs if given.quantity is None]
    if not certain:
        return True
    table = np.column_stack([given.offset for given in certain])
    stages = among[np.unique(table[among], axis=0, return_index=True)[1]]
    if _has_negative_odd_power(shared, stages):
        return False
    if not shared.tells_types:
        stages = stages[[np.count_nonzero(table[stages], axis=1).argmax()]]
    expected = digest(shared, graph.names, stages, shown=True)
    for stage, number in zip(stages, expected, strict=True):
        own = declared(int(stage))
        found = digest(own, graph.names, stage[None], shown=True)[0]
        if _outline(own) != _outline(shared) or not abs(found - number) <= TOLERANCE:
            return False
    return True


def _outline(declaration: Declaration) -> list[object]:
    """What a digest leaves out."""
    variables = declaration.variables.values()
    return [
        [(v.name, v.role, v.variable.shape, v.whole) for v in variables],
        [v.initial.tolist() for v in variables if v.initial is not None],
        list(declaration.reports),
        declaration.opposed,
    ]


def _has_negative_odd_power(declaration: Declaration, stages: Ints) -> bool:
    """CVXPY takes every power to be at least 0, and would misjudge what such a one multiplies."""
    powers = (
        node
        for term in declaration.terms()
        for node in nodes(term)
        if isinstance(node, Power) and node.p.value % 2 == 1 and not node.variables()
    )
    return any(
        np.any(data_values(node, stages, np.zeros((len(stages), 0))) < 0)
        for node in powers
        if not quantities(node)
    )


def check_separate(parts: Sequence[Part]) -> None:
    """Refuse a CVXPY variable that two units use, since each would get a copy of its own."""
    owners: dict[int, Part] = {}
    for part in parts:
        for block in dict.fromkeys(filter(None, part.blocks)):
            for variable in (v for term in block.declaration.terms() for v in term.variables()):
                if (owner := owners.setdefault(variable.id, part)) is not part:
                    raise InputError(
                        f"{part.field}: shares the variable {variable.name()} with {owner.field}; "
                        "make them one unit, or give each its own"
                    )


def _check_alike(field: str, declarations: list[Declaration]) -> None:
    """States must be there in every stage, and no name may change its meaning."""
    first: dict[str, tuple[str, tuple[int, ...]]] = {}
    earliest: dict[Declaration, int] = {}
    for stage, declaration in enumerate(declarations):
        earliest.setdefault(declaration, stage)
    for declaration in earliest:
        for name, declared in declaration.variables.items():
            form = (declared.role, declared.variable.shape)
            if first.setdefault(name, form) != form:
                raise InputError(f"{field}.{name}: declare it the same way in every stage")
    for declaration, stage in earliest.items():
        for name, (role, _) in first.items():
            if role == "state" and name not in declaration.variables:
                raise InputError(
                    f"{field}.{name}: is not declared in stage {stage}; declare every state in "
                    "every stage"
                )
