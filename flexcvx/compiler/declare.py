"""Asking a unit what it is, as few times as possible."""

import math
import warnings
from collections.abc import Callable, Sequence

from flexcvx.compiler.block import Block, Part, compile_block
from flexcvx.compiler.convexity import check_convex
from flexcvx.compiler.fingerprint import probe
from flexcvx.declaration import Declaration, NeedsNumbers
from flexcvx.errors import FlexcvxError, InputError, NotConvexError
from flexcvx.profiles import Horizon
from flexcvx.stage import Stage, Unit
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
    """Compile a unit once for all stages if it allows that, and otherwise stage by stage."""

    def declared(index: int | None, signed: bool = False) -> Declaration:
        outcomes = graph.layers[index or 0].values if signed else None
        stage = Stage(field, unit, horizon, index, outcomes)
        try:
            unit.build(stage)
        except FlexcvxError:
            raise
        except Exception as error:
            raise InputError(
                f"{field}: cannot be built in stage {index} ({type(error).__name__}: {error}). "
                "Read each profile with stage.at, use a state's .start or .end, and apply only "
                "CVXPY functions to random values"
            ) from error
        if stage._record.needs_numbers:
            raise NeedsNumbers
        check_convex(field, stage._record)
        return stage._record

    def block_at(index: int) -> Block:
        try:
            return compile_block(field, declared(index))
        except NotConvexError:
            return compile_block(field, declared(index, signed=True))

    def shared_block() -> Block | None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")  # such as CVXPY's on * between two vectors
                shared = declared(None)
                if unit._branches_on_values and not _holds_in_each_stage(shared, declared, graph):
                    return None
                return compile_block(field, shared)
        except Exception:
            return None  # it either needs plain numbers, or goes wrong again with them

    blocks: list[Block | None]
    if last_only:
        blocks = [*[None] * (horizon.stages - 1), block_at(horizon.stages - 1)]
    else:
        block = shared_block()
        blocks = [block or block_at(index) for index in range(horizon.stages)]
        _check_alike(field, [block.declaration for block in blocks if block])
    return Part(name, field, prefix, tuple(blocks))


def _holds_in_each_stage(
    shared: Declaration, declared: Callable[[int], Declaration], graph: Graph
) -> bool:
    """Whether plain numbers give the same unit: Python takes any CVXPY expression to be true."""
    stages = {shared.profiles_in(stage): stage for stage in range(len(graph.layers))}
    for stage in stages.values() if len(stages) > 1 else ():
        outcome = graph.layers[stage].values[0]
        both = [
            probe(declaration, stage, outcome, 2.0) for declaration in (shared, declared(stage))
        ]
        if not math.isclose(*both, rel_tol=1e-11, abs_tol=1e-11):
            return False
    return True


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
    for declaration in declarations:
        for name, declared in declaration.variables.items():
            form = (declared.role, declared.variable.shape)
            if first.setdefault(name, form) != form:
                raise InputError(f"{field}.{name}: declare it the same way in every stage")
    for stage, declaration in enumerate(declarations):
        for name, (role, _) in first.items():
            if role == "state" and name not in declaration.variables:
                raise InputError(
                    f"{field}.{name}: is not declared in stage {stage}; declare every state in "
                    "every stage"
                )
