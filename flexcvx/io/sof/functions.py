"""MathOptFormat's functions, as rows that are affine in the decisions."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from flexcvx import checks
from flexcvx.errors import NotConvexError
from flexcvx.io.sof.document import Item

_ROUNDING = 1e-10  # an eigenvalue this small, of a matrix with a unit diagonal, is zero

# A role ("in", "out" or "control") with the name of the state or the variable.
Column = tuple[str, str]
# A decision, if any, times some random variables.
Term = tuple[Column | None, tuple[str, ...]]
Row = dict[Term, float]

CONSTANT: Term = (None, ())


class Function(NamedTuple):
    """An affine row, plus products of two decisions by their names."""

    row: Row
    products: dict[tuple[str, str], float]


def combined(*parts: tuple[float, Row], constant: float = 0.0) -> Row:
    """A weighted sum of rows."""
    total: Row = {CONSTANT: constant}
    for weight, row in parts:
        for term, value in row.items():
            total[term] = total.get(term, 0.0) + weight * value
    return {term: value for term, value in total.items() if value}


class Scope(NamedTuple):
    """What each variable of a subproblem stands for."""

    terms: Mapping[str, Term]
    parameters: Mapping[str, float]

    def functions(self, item: Item) -> list[Function]:
        """A scalar or a vector function, entry by entry."""
        kind = item.get("type").text()
        if kind in ("Variable", "VectorOfVariables"):
            names = [item.get("name")] if kind == "Variable" else item.get("variables").entries()
            return [Function({self.terms[self.name(name)]: 1.0}, {}) for name in names]
        if kind in ("ScalarAffineFunction", "ScalarQuadraticFunction"):
            constants = [item.get("constant")]
        elif kind in ("VectorAffineFunction", "VectorQuadraticFunction"):
            constants = list(item.get("constants").entries())
        else:
            raise item.error(
                f"the function {kind:.60} is not supported; use affine and quadratic functions, "
                "with cones for what else is convex"
            )
        found = [Function(defaultdict(float, {CONSTANT: c.number()}), {}) for c in constants]
        lists: dict[str, tuple[str, ...]] = {"terms": ("variable",)}
        if "Quadratic" in kind:
            lists = {"affine_terms": ("variable",), "quadratic_terms": ("variable_1", "variable_2")}
        for key, factors in lists.items():
            for term in item.get(key).entries():
                place = 1
                if kind.startswith("Vector"):
                    index = term.get("output_index")
                    place = checks.count(index.field, index.value, high=len(found))
                    term = term.get("scalar_term")
                variables = [self.name(term.get(factor)) for factor in factors]
                self._add(found[place - 1], term.get("coefficient").number(), variables)
        return [
            Function(combined((1, row)), {pair: value for pair, value in products.items() if value})
            for row, products in found
        ]

    def name(self, item: Item) -> str:
        return item.one_of("variable", self.terms)

    def _add(self, function: Function, value: float, names: list[str]) -> None:
        if len(names) == 2:
            if names[0] == names[1]:
                value /= 2  # the format's quadratic part is x'Qx / 2
            for name in names:
                value *= self.parameters.get(name, 1.0)
            names = [name for name in names if name not in self.parameters]
        terms = [self.terms[name] for name in names]
        columns = [column for column, _ in terms if column]
        if len(columns) == 2:
            pair = min(names), max(names)
            function.products[pair] = function.products.get(pair, 0.0) + value
        else:
            random = tuple(sorted(name for _, factors in terms for name in factors))
            function.row[columns[0] if columns else None, random] += value

    def squares(self, item: Item, function: Function, sign: float) -> list[Row]:
        """Rows whose squares add up to `sign` times the products, which must be convex."""
        if not function.products:
            return []
        names, ends = np.unique(np.array(list(function.products), object), return_inverse=True)
        halves = sign * np.array(list(function.products.values())) / 2
        upper = sp.csr_array((halves, tuple(ends.reshape(-1, 2).T)), (len(names), len(names)))
        matrix = upper + upper.T
        diagonal, (_, group) = matrix.diagonal(), connected_components(matrix, directed=False)
        order = np.argsort(group, kind="stable")
        rows: list[Row] = []
        for block in np.split(order, np.cumsum(np.bincount(group))[:-1]):
            if diagonal[block].min() <= 0:
                raise not_convex(item, list(names[block]))
            # Scaled to a unit diagonal, a small term is not mistaken for rounding.
            size = np.sqrt(diagonal[block])
            factors = size[None]
            if len(block) > 1:
                dense = matrix[block][:, block].toarray()
                values, vectors = np.linalg.eigh(dense / np.outer(size, size))
                if values[0] < -_ROUNDING * len(block):
                    raise not_convex(item, list(names[block]))
                kept = values > 1e-15 * len(block)
                factors = (vectors[:, kept] * np.sqrt(values[kept])).T * size
            terms = [self.terms[name] for name in names[block]]
            rows += [dict(zip(terms, factor, strict=True)) for factor in factors.tolist()]
        return rows


def not_convex(item: Item, names: list[str]) -> NotConvexError:
    listed = ", ".join(names[:10]) + (", ..." if len(names) > 10 else "")
    return NotConvexError(
        f"{item.field}: the quadratic terms in {listed} make the problem not convex; minimise "
        "or bound from above only convex terms, and write a cone as a SecondOrderCone"
    )
