"""One subproblem of a file, as bounds and as rows sorted by the cone that they lie in."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from flexcvx import checks
from flexcvx.io.sof.document import Item
from flexcvx.io.sof.functions import (
    CONSTANT,
    Column,
    Function,
    Row,
    Scope,
    Term,
    combined,
    not_convex,
)

FREE = (-math.inf, math.inf)
_UNLIMITED = 1e20  # what solvers take for infinity, which JSON cannot hold
_WHOLE = {"Integer": FREE, "ZeroOne": (0.0, 1.0)}
_ORTHANTS = {
    "Reals": FREE,
    "Zeros": (0.0, 0.0),
    "Nonnegatives": (0.0, math.inf),
    "Nonpositives": (-math.inf, 0.0),
}
# The least and the most entries that each cone takes.
_CONES = {
    "SecondOrderCone": (1, math.inf),
    "RotatedSecondOrderCone": (2, math.inf),
    "NormOneCone": (2, math.inf),
    "NormInfinityCone": (2, math.inf),
    "NormCone": (2, math.inf),
    "GeometricMeanCone": (2, math.inf),
    "RelativeEntropyCone": (3, math.inf),
    "ExponentialCone": (3, 3),
    "DualExponentialCone": (3, 3),
    "PowerCone": (3, 3),
    "DualPowerCone": (3, 3),
}


class Kind(NamedTuple):
    """What rows are for. A cone takes `size` of them at a time."""

    name: str
    size: int = 1
    exponent: float = 0.0


COST, SQUARES, VALUES = Kind("cost"), Kind("squares"), Kind("values")
EQUALITIES, INEQUALITIES = Kind("equalities"), Kind("inequalities")


@dataclass(eq=False)
class Subproblem:
    """Minimises its COST row plus its SQUARES rows squared; INEQUALITIES are at least 0."""

    sense: str = "feasibility"
    random: frozenset[str] = frozenset()
    terms: Mapping[str, Term] = field(default_factory=dict)  # by the file's variable name
    bounds: dict[Column, tuple[float, float]] = field(default_factory=dict)
    whole: set[Column] = field(default_factory=set)
    rows: dict[Kind, list[Row]] = field(default_factory=lambda: defaultdict(list))

    def tie(self, state: str, term: Term) -> None:
        """Make an outgoing state equal to something else."""
        self.rows[EQUALITIES].append({(("out", state), ()): 1.0, term: -1.0})


def read_subproblem(item: Item, states: Collection[str], by_sddp_jl: bool) -> Subproblem:
    item.only("state_variables", "random_variables", "subproblem")
    body = item.get("subproblem")
    body.check_version("MathOptFormat")
    made = _variables(item, states)
    constraints = list(body.get("constraints").entries())
    if by_sddp_jl:
        _refuse_shared_names(item.get("random_variables", []))
        constraints = [c for c in constraints if not _fixes_incoming_state(c, made.terms)]
    scope = Scope(made.terms, _parameters(constraints, made.terms))
    objective = body.get("objective")
    made.sense = objective.get("sense").one_of("sense", ("min", "max", "feasibility"))
    if made.sense != "feasibility":
        sign, given = 1 if made.sense == "min" else -1, objective.get("function")
        functions = scope.functions(given)
        if len(functions) != 1:
            raise given.error(f"has {len(functions)} objectives; give one scalar function")
        made.rows[COST].append(combined((sign, functions[0].row)))
        made.rows[SQUARES] += scope.squares(given, functions[0], sign)
    for constraint in constraints:
        if name := constraint.get("name", "").text():
            constraint = constraint._replace(place=f"{constraint.place} ({name:.60})")
        _constrain(made, scope, constraint)
    return made


def _refuse_shared_names(random: Item) -> None:
    """SDDP.jl names a random variable after what it changes, which may have no name."""
    for name, count in Counter(entry.text() for entry in random.entries()).items():
        if count > 1:
            raise random.error(
                f"{name!r:.60} stands for {count} quantities, and the file holds the values of "
                "only one; in Julia, name each constraint and variable that parameterize changes, "
                "and write the file again"
            )


def _fixes_incoming_state(constraint: Item, terms: Mapping[str, Term]) -> bool:
    """A model that SDDP.jl has solved or simulated still has its last incoming states fixed."""
    function, where = constraint.get("function"), constraint.get("set")
    if (function.get("type").value, where.get("type").value) != ("Variable", "EqualTo"):
        return False
    column, _ = terms[function.get("name").one_of("variable", terms)]
    return column is not None and column[0] == "in"


def _variables(item: Item, states: Collection[str]) -> Subproblem:
    terms: dict[str, Term] = {}
    for variable in item.get("subproblem").get("variables").entries():
        name = variable.get("name").text()
        if name in terms:
            raise variable.error(f"the name {name!r} is taken; give each variable its own")
        terms[name] = (("control", name), ())
    scope = Scope(terms, {})
    random = frozenset(map(scope.name, item.get("random_variables", []).entries()))
    terms |= {name: (None, (name,)) for name in random}
    made = Subproblem(random=random, terms=terms)
    given = item.get("state_variables").only(*states)
    for role in ("in", "out"):
        for state in states:
            named = given.get(state).only("in", "out").get(role)
            name = scope.name(named)
            if terms[name][0] == ("control", name):
                terms[name] = ((role, state), ())
            elif role == "out":
                made.tie(state, terms[name])
            else:
                raise named.error(f"{name!r} is random or another state's; use its own variable")
    return made


def _parameters(constraints: list[Item], terms: Mapping[str, Term]) -> dict[str, float]:
    """The variables that are declared to be numbers, and so may multiply a decision."""
    found = {}
    for constraint in constraints:
        if constraint.get("set").get("type").value == "Parameter":
            name = constraint.get("function").get("name").one_of("variable", terms)
            column, _ = terms[name]
            if column and column[0] != "in":  # or else its value is only a placeholder
                found[name] = constraint.get("set").get("value").number()
    return found


def _constrain(made: Subproblem, scope: Scope, item: Item) -> None:
    given, where = item.get("function"), item.get("set")
    kind, functions = where.get("type").text(), scope.functions(given)
    if kind in _WHOLE:
        column, _ = made.terms.get(given.get("name", "").text(), CONSTANT)
        if column is None or column[0] == "in":
            raise item.error(
                f"{kind} applies only to one control or outgoing state; tie such a variable to it"
            )
        made.whole.add(column)
        _between(made, scope, item, functions[0], *_WHOLE[kind])
        return
    if kind == "Parameter" and given.get("name").value not in scope.parameters:
        return
    if kind in _CONES or kind in _ORTHANTS:
        size = where.get("dimension", len(functions))
        if size.number() != len(functions):
            raise size.error(f"is {size.value}, but the function has {len(functions)} entries")
    if kind in _CONES:
        least, most = _CONES[kind]
        checks.count(f"{item.field}: the entries of a {kind}", len(functions), low=least, high=most)
        for function in functions:
            _refuse_products(item, function)
        _cone(made, where, [function.row for function in functions])
        return
    limits = _limits(where, len(functions))
    if len(limits) != len(functions):
        raise where.error(f"takes {len(limits)} entries, but the function has {len(functions)}")
    for function, (lower, upper) in zip(functions, limits, strict=True):
        _between(made, scope, item, function, lower, upper)


def _limits(where: Item, size: int) -> list[tuple[float, float]]:
    def limit(item: Item, sign: int) -> float:
        # Julia writes an infinite number as null.
        value = sign * math.inf if item.value is None else item.number(infinite=True)
        return sign * math.inf if sign * value >= _UNLIMITED else item.number()

    match kind := where.get("type").text():
        case "EqualTo" | "Parameter":
            return [(where.get("value").number(),) * 2]
        case "LessThan":
            return [(-math.inf, limit(where.get("upper"), 1))]
        case "GreaterThan":
            return [(limit(where.get("lower"), -1), math.inf)]
        case "Interval":
            return [(limit(where.get("lower"), -1), limit(where.get("upper"), 1))]
        case "HyperRectangle":
            lower, upper = (list(where.get(side).entries()) for side in ("lower", "upper"))
            if len(lower) != len(upper):
                raise where.error("lower and upper differ in length; give one of each per entry")
            return [(limit(a, -1), limit(b, 1)) for a, b in zip(lower, upper, strict=True)]
    if kind in _ORTHANTS:
        return [_ORTHANTS[kind]] * size
    raise where.error(
        f"the set {kind:.60} is not supported; use bounds, or one of "
        f"{', '.join([*_WHOLE, *_ORTHANTS, *_CONES])}"
    )


def _refuse_products(item: Item, function: Function) -> None:
    if function.products:
        raise not_convex(item, sorted({name for pair in function.products for name in pair}))


def _between(
    made: Subproblem, scope: Scope, item: Item, function: Function, lower: float, upper: float
) -> None:
    row = function.row
    if len(row) == 1 and not function.products:
        [((column, random), value)] = row.items()
        if column and column[0] != "in" and not random and value == 1:
            least, most = made.bounds.get(column, FREE)
            made.bounds[column] = max(least, lower), min(most, upper)
            return
    if lower == upper:
        _refuse_products(item, function)
        made.rows[EQUALITIES].append(combined((1, row), constant=-lower))
        return
    for sign, limit in ((-1, lower), (1, upper)):
        if math.isfinite(limit):
            room = combined((-sign, row), constant=sign * limit)
            if squares := scope.squares(item, function, sign):
                # Splitting the room evenly between the two factors keeps the cone well scaled.
                share = math.sqrt(abs(room.get(CONSTANT, 0.0))) or 1.0
                _rotated(made, [{CONSTANT: share / 2}, combined((1 / share, room)), *squares])
            else:
                made.rows[INEQUALITIES].append(room)


def _rotated(made: Subproblem, rows: list[Row]) -> None:
    """2 t u >= |x|^2 is t + u >= |(t - u, sqrt(2) x)|."""
    t, u, *rest = rows
    turned = [combined((1, t), (1, u)), combined((1, t), (-1, u))]
    turned += [combined((math.sqrt(2), row)) for row in rest]
    made.rows[Kind("SecondOrderCone", len(rows))] += turned


def _cone(made: Subproblem, where: Item, rows: list[Row]) -> None:
    match kind := where.get("type").text():
        case "SecondOrderCone" if len(rows) == 1:
            made.rows[INEQUALITIES] += rows
        case "RotatedSecondOrderCone":
            _rotated(made, rows)
        case "NormCone" if where.get("p").value not in (None, math.inf):
            if (p := where.get("p").number()) < 1:
                raise where.get("p").error(f"is {p:g}; give at least 1")
            made.rows[Kind(kind, len(rows), p)] += rows
        case "NormInfinityCone" | "NormCone":
            sides = ((sign, row) for row in rows[1:] for sign in (1, -1))
            made.rows[INEQUALITIES] += [combined((1, rows[0]), side) for side in sides]
        case "GeometricMeanCone" if len(rows) == 2:
            made.rows[INEQUALITIES] += [rows[1], combined((1, rows[1]), (-1, rows[0]))]
        case "RelativeEntropyCone" if len(rows) % 2 == 0:
            raise where.error(f"a {kind} takes an odd number of entries, not {len(rows)}")
        case "DualExponentialCone":
            u, v, w = rows
            turned = [combined((1, u), (-1, v)), combined((-1, u)), w]
            made.rows[Kind("ExponentialCone", 3)] += turned
        case "PowerCone" | "DualPowerCone":
            exponent = where.get("exponent").number()
            if not 0 < exponent < 1:
                raise where.get("exponent").error(f"is {exponent:g}; give one between 0 and 1")
            if kind == "DualPowerCone":
                shares = (exponent, 1 - exponent, 1)
                rows = [combined((1 / s, row)) for s, row in zip(shares, rows, strict=True)]
            made.rows[Kind("PowerCone", 3, exponent)] += rows
        case _:
            made.rows[Kind(kind, len(rows))] += rows
