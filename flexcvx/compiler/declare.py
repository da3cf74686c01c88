"""Asking a unit what it is, as few times as possible, and refusing what is not convex."""

import warnings
from typing import NamedTuple

import cvxpy as cp

from flexcvx.compiler.block import Block, compile_block
from flexcvx.compiler.expressions import nodes
from flexcvx.declaration import Declaration, Declared, Input, NeedsNumbers
from flexcvx.errors import InputError, NotConvexError
from flexcvx.profiles import Horizon
from flexcvx.stage import Stage, Unit
from flexcvx.uncertainty import Graph


class Part(NamedTuple):
    """A unit in a model, with a block for each stage in which it takes part."""

    name: str
    field: str  # what errors call it
    prefix: str  # of its variables' names in results
    blocks: tuple[Block | None, ...]

    @property
    def states(self) -> dict[str, Declared]:
        first = self.blocks[0]
        declared = first.declaration.variables.values() if first else ()
        return {self.prefix + v.name: v for v in declared if v.role == "state"}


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

    def block_for(index: int | None, signed: bool = False) -> Block:
        outcomes = graph.layers[index or 0].values if signed else None
        stage = Stage(field, unit, horizon, index, outcomes)
        unit.build(stage)
        if stage._record.needs_numbers:
            raise NeedsNumbers
        _check_convex(field, stage._record)
        return compile_block(field, stage._record)

    def block_at(index: int) -> Block:
        try:
            return block_for(index)
        except NotConvexError:
            return block_for(index, signed=True)

    blocks: list[Block | None] = []
    if last_only:
        blocks = [*[None] * (horizon.stages - 1), block_at(horizon.stages - 1)]
    else:
        try:
            with warnings.catch_warnings():
                # For one, * between two vectors means something else to CVXPY than to NumPy.
                warnings.simplefilter("error")
                blocks = [block_for(None)] * horizon.stages
        except Exception:
            # Whatever went wrong either needs plain numbers, or comes up again just below.
            blocks = []
        blocks = blocks or [block_at(index) for index in range(horizon.stages)]
        _check_alike(field, [block.declaration for block in blocks if block])
    return Part(name, field, prefix, tuple(blocks))


def _check_convex(field: str, declaration: Declaration) -> None:
    terms = [("cost", term, term.is_convex()) for _, term in declaration.costs]
    terms += [("constraint", term, term.is_dcp()) for _, term in declaration.constraints]
    terms += [("injection", term, term.is_affine()) for _, term in declaration.injections]
    terms += [("report", term, term.is_affine()) for term, _ in declaration.reports.values()]
    for kind, term, fine in terms:
        for variable in term.variables():
            if variable.attributes["boolean"] or variable.attributes["integer"]:
                raise NotConvexError(
                    f"{field}: the variable {variable.name()} is integer, which makes the model "
                    "not convex; let it take any value between its bounds"
                )
        for parameter in term.parameters():
            if not isinstance(parameter, Input) and parameter.value is None:
                raise InputError(f"{field}: the parameter {parameter.name()} has no value; set it")
        if not fine:
            culprit = next((node for node in nodes(term) if not node.is_dcp()), None)
            cause = "" if culprit is None else f", because of {_shown(culprit)}"
            shape = "affine" if kind in ("injection", "report") else "convex"
            raise NotConvexError(
                f"{field}: the {kind} {_shown(term)} is not {shape}{cause}; rewrite it by CVXPY's "
                "DCP rules: no product of two variables, no convex term with a negative weight, "
                "and only affine terms in an equality"
            )


def _shown(term: cp.Expression | cp.Constraint) -> str:
    text = " ".join(str(term).split()).removeprefix("1.0 * ").removeprefix("1.0 @ ")
    return f"`{text:.200}`"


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
