"""One unit's declaration as conic data. The only reader of CVXPY's canonical form."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from flexcvx.checks import Floats, Ints
from flexcvx.compiler.expressions import Rewriter
from flexcvx.compiler.internals import canonical, changed
from flexcvx.compiler.program import Cone, Penalties, Tag
from flexcvx.declaration import Declaration, Declared, Input
from flexcvx.errors import InputError

EQUALITY, INEQUALITY, CONIC, REPORTED = range(4)


@dataclass(frozen=True, eq=False)
class Block:
    """Rows over a unit's own columns. Every number is linear in [each of `data`..., 1]."""

    declaration: Declaration
    data: tuple[cp.Expression, ...]
    columns: dict[int, Ints]  # by the id of each declared variable; those that CVXPY added follow
    helpers: dict[int, Ints]  # among the added columns, by the id of each plain CVXPY variable
    added_lower: Floats  # of the added columns
    row: Ints
    column: Ints
    coefficient: sp.csr_array
    constant: sp.csr_array
    kind: Ints  # of each row
    tags: tuple[Tag, ...]
    tag: Ints
    element: Ints
    cones: tuple[Cone, ...]
    penalties: Penalties
    costs: dict[str | None, int]  # the row of each named cost, and of the rest
    injections: dict[int, int]  # the row for each bus
    reports: dict[str, Ints]

    @property
    def width(self) -> int:
        return sum(map(len, self.columns.values())) + len(self.added_lower)


class Part(NamedTuple):
    """A unit in a model, with a block for each stage in which it takes part."""

    name: str
    field: str  # what errors call it
    prefix: str  # of its variables' names in results
    blocks: tuple[Block | None, ...]
    has_integers: bool = False

    @property
    def states(self) -> dict[str, Declared]:
        first = self.blocks[0]
        declared = first.declaration.variables.values() if first else ()
        return {self.prefix + v.name: v for v in declared if v.role == "state"}


def compile_block(field: str, declaration: Declaration) -> Block:
    block = _compile(field, declaration, with_penalties=True)
    in_rows = block.column[block.kind[block.row] != REPORTED]
    if np.isin(block.penalties.value, in_rows).any():
        return _compile(field, declaration, with_penalties=False)
    return block


@cache
def check_cvxpy() -> None:
    """Compile a tiny unit, once in a process, and compare its rows with the known ones."""
    x, price, free = cp.Variable(2), Input(), np.array(np.inf)
    cones = [cp.SOC(x[0] + 6, 7 * x[1:]), cp.ExpCone(8 * x[0], 9 * x[1], price)]
    declaration = Declaration(
        {"x": Declared("x", "after_outcome", x, -free, free)},
        [(None, limit) for limit in (x[0] == 2 * x[1] + 3, price * x[1] <= 4, *cones)],
        [(None, 5 * x[0])],
    )
    # A row's kind, its two coefficients and its constant, at a price of 10.
    known = [[0, -1, 2, 3], [1, 0, -10, 4], [3, 5, 0, 0], [2, 1, 0, 6], [2, 0, 7, 0]]
    known += [[2, 8, 0, 0], [2, 0, 9, 0], [2, 0, 0, 10]]
    try:
        block = compile_block("", declaration)
        data = np.array([*[10.0] * len(block.data), 1.0])
        rows = np.column_stack([block.kind, np.zeros((len(known), 2)), block.constant @ data])
        rows[block.row, 1 + block.column] = block.coefficient @ data
    except Exception as error:
        raise changed(f"{type(error).__name__}: {error}") from error
    if rows.tolist() != known or block.cones != (Cone("soc", 2), Cone("exp", 3)):
        raise changed("its canonical form is laid out in another way")


def _compile(field: str, declaration: Declaration, *, with_penalties: bool) -> Block:
    rewriter, members = Rewriter(), declaration.members
    constraints, tags = [], {}
    for name, given in declaration.constraints:
        constraints.append(rewriter.constraint(given))
        per_member = members is not None and given.shape == (len(members),)
        text = name or f"`{' '.join(str(given).split()):.120}`"
        tags[constraints[-1].id] = Tag(field, text, members if per_member else None)

    # An expression to report rides through CVXPY as the constraint -expression >= 0.
    wanted: dict[tuple[str, object], list[cp.Expression]] = defaultdict(list)
    for name, term in declaration.costs:
        wanted["cost", name].append(rewriter.cost(term) if with_penalties else term)
    for bus, term in declaration.injections:
        wanted["injection", bus].append(term)
    for name, (term, _) in declaration.reports.items():
        wanted["report", name].append(term)
    carriers = {
        key: cp.NonNeg(-rewriter.lift(sum(terms[1:], terms[0]))) for key, terms in wanted.items()
    }
    tags |= {identity: Tag(field, text) for identity, text in rewriter.names.items()}
    anchor = cp.Variable()  # so that a unit without variables compiles too
    everything = [*constraints, *rewriter.constraints, *carriers.values()]
    plain = {v.id: v for term in declaration.terms() for v in term.variables()}
    for identity, variable in plain.items():
        # CVXPY replaces a variable that has a sign or bounds, so a copy shows its value.
        if any(flag is not None and flag is not False for flag in variable.attributes.values()):
            plain[identity] = cp.Variable(variable.shape)
            everything.append(plain[identity] == variable)
    problem = cp.Problem(cp.Minimize(anchor), everything)
    form = _canonical(field, problem, rewriter)

    height, width = form.constr_size, form.x.size
    spans, start = {}, 0
    for constraint in form.constraints:
        spans[constraint.id] = np.arange(start, start + constraint.size)
        start += constraint.size
    dims = form.cone_dims
    kind = np.repeat(
        [EQUALITY, INEQUALITY, CONIC], [dims.zero, dims.nonneg, height - dims.zero - dims.nonneg]
    )
    found = {key: spans[carrier.id] for key, carrier in carriers.items()}
    for rows in found.values():
        kind[rows] = REPORTED
    tag, element = np.zeros(height, np.intp), np.zeros(height, np.intp)
    for number, identity in enumerate(tags, start=1):
        if identity in spans:
            tag[spans[identity]], element[spans[identity]] = number, np.arange(len(spans[identity]))

    # CVXPY's columns become: the declared variables, then the added ones.
    place, columns, used = np.full(width, -1), {}, 0
    for declared in declaration.variables.values():
        for variable in (declared.start, declared.variable):
            if variable is not None:
                columns[variable.id] = np.arange(used, used + variable.size)
                used += variable.size
                if variable.id in form.var_id_to_col:
                    place[_span(form, variable)] = columns[variable.id]
    added = np.setdiff1d(np.flatnonzero(place < 0), _span(form, anchor))
    place[added] = used + np.arange(len(added))

    helpers = {
        identity: place[_span(form, variable)]
        for identity, variable in plain.items()
        if identity not in columns and variable.id in form.var_id_to_col
    }

    data = [(p, node) for p, node in rewriter.data if p.id in form.param_id_to_col]
    order = [form.param_id_to_col[p.id] + np.arange(p.size) for p, _ in data]
    order.append(np.array([form.param_id_to_col[-1]]))
    slot = np.argsort(np.concatenate(order))
    tensor = sp.coo_array(form.A)
    tensor.eliminate_zeros()
    cell = tensor.row.astype(np.int64)
    row, column, source = cell % height, cell // height, slot[tensor.col]
    value = np.where(kind[row] == REPORTED, -tensor.data, tensor.data)
    fixed = column == width
    constant = sp.csr_array((value[fixed], (row[fixed], source[fixed])), (height, len(slot)))
    cells, entry = np.unique(cell[~fixed], return_inverse=True)
    coefficient = sp.csr_array((value[~fixed], (entry, source[~fixed])), (len(cells), len(slot)))

    pairs = rewriter.penalties
    none = [np.zeros(0, np.intp)]
    penalties = Penalties(
        np.concatenate(none + [place[_span(form, argument)] for argument, _, _ in pairs]),
        np.concatenate(none + [place[_span(form, value)] for _, value, _ in pairs]),
        np.concatenate([np.zeros(0)] + [np.full(value.size, power) for _, value, power in pairs]),
    )
    added_lower = np.full(len(added), -np.inf)
    added_lower[penalties.value - used] = 0
    return Block(
        declaration=declaration,
        data=tuple(node for _, node in data),
        columns=columns,
        helpers=helpers,
        added_lower=added_lower,
        row=(cells % height).astype(np.intp),
        column=place[cells // height],
        coefficient=coefficient,
        constant=constant,
        kind=kind,
        tags=(Tag(field, None), *tags.values()),
        tag=tag,
        element=element,
        cones=(
            *(Cone("soc", size) for size in dims.soc),
            *[Cone("exp", 3)] * dims.exp,
            *(Cone("power", 3, float(alpha)) for alpha in dims.p3d),
        ),
        penalties=penalties,
        costs={name: found["cost", name][0] for name, _ in declaration.costs},
        injections={bus: found["injection", bus][0] for bus, _ in declaration.injections},
        reports={name: found["report", name] for name in declaration.reports},
    )


def _canonical(field: str, problem: cp.Problem, rewriter: Rewriter) -> "cp.ParamConeProg":
    if not problem.is_dpp():
        raise InputError(
            f"{field}: a random value shapes a function, as the matrix of quad_form, kron or "
            "convolve does; use it only in sums and as a factor"
        )
    for parameter, _ in rewriter.data:
        parameter.value = np.zeros(parameter.shape)
    form = canonical(problem)
    if form.cone_dims.psd or form.cone_dims.pnd:
        raise InputError(
            f"{field}: semidefinite and general power cones are not supported; write the unit "
            "with linear, second-order, exponential and three-dimensional power cones"
        )
    return form


def _span(form: "cp.ParamConeProg", variable: cp.Variable) -> Ints:
    return form.var_id_to_col[variable.id] + np.arange(variable.size)
