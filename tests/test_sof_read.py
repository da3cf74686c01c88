import gzip
import json
import math
import pickle
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import flexcvx as fx

SHARED = Path(__file__).parents[2] / "shared" / "data" / "sof"


def scalar(terms, constant=0.0):
    """From {"x": 2, "x*y": 3}, in which a coefficient means what it says."""
    affine = [{"variable": k, "coefficient": v} for k, v in terms.items() if "*" not in k]
    pairs = [(*k.split("*"), v) for k, v in terms.items() if "*" in k]
    if not pairs:
        return {"type": "ScalarAffineFunction", "terms": affine, "constant": constant}
    return {
        "type": "ScalarQuadraticFunction",
        "affine_terms": affine,
        "quadratic_terms": [
            {"variable_1": a, "variable_2": b, "coefficient": v * (2 if a == b else 1)}
            for a, b, v in pairs
        ],
        "constant": constant,
    }


def within(name, kind, **fields):
    function = {"type": "Variable", "name": name} if isinstance(name, str) else scalar(name)
    return {"function": function, "set": {"type": kind, **fields}}


def at_least(terms, lower):
    return within(terms, "GreaterThan", lower=lower)


def at_most(terms, upper):
    return within(terms, "LessThan", upper=upper)


def equal(terms, value):
    return within(terms, "EqualTo", value=value)


def cone(kind, *entries, **fields):
    terms = [
        {"output_index": i, "scalar_term": {"variable": entry, "coefficient": 1}}
        for i, entry in enumerate(entries, 1)
        if isinstance(entry, str)
    ]
    constants = [0 if isinstance(entry, str) else entry for entry in entries]
    function = {"type": "VectorAffineFunction", "terms": terms, "constants": constants}
    return {"function": function, "set": {"type": kind, "dimension": len(entries), **fields}}


def subproblem(names, cost, *constraints, random="", sense="min", constant=0.0, out="out"):
    return {
        "state_variables": {"s": {"in": "in", "out": out}},
        "random_variables": random.split(),
        "subproblem": {
            "version": {"major": 1, "minor": 2},
            "variables": [{"name": n} for n in f"in out {names} {random}".split()],
            "objective": {"sense": sense, "function": scalar(cost, constant)},
            "constraints": list(constraints),
        },
    }


def node(name, successors=None, *realizations):
    listed = [{"probability": p, "support": support} for p, support in realizations]
    return {"subproblem": name, "successors": successors or {}, "realizations": listed}


def document(nodes, subproblems, root=None, initial=0.0):
    return {
        "version": {"major": 1, "minor": 0},
        "root": {"state_variables": {"s": initial}, "successors": root or {"a": 1}},
        "nodes": nodes,
        "subproblems": subproblems,
    }


def single(given, *realizations, initial=0.0):
    return document({"a": node("p", None, *realizations)}, {"p": given}, initial=initial)


def stall():
    """Buy at 2 and sell at 5, to a demand of 4 or 9: the best is to buy 9, for 14.5."""
    buy = subproblem("", {"out": -2}, at_least("out", 0), sense="max")
    limits = at_most({"sold": 1, "in": -1}, 0), at_most({"sold": 1, "d": -1}, 0)
    sell = subproblem("sold", {"sold": 5}, *limits, random="d", sense="max")
    nodes = {"a": node("buy", {"b": 1}), "b": node("sell", None, (0.5, {"d": 4}), (0.5, {"d": 9}))}
    return document(nodes, {"buy": buy, "sell": sell})


@pytest.fixture
def read(tmp_path):
    def read(content, name="case.sof.json", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
        return fx.read_sof(path, **options)

    return read


def both_give(model, expected, risk=None):
    assert model.solve(risk).objective == pytest.approx(expected, rel=1e-6, abs=1e-6)
    assert model.train(risk, gap=1e-6).lower_bound == pytest.approx(expected, rel=1e-5, abs=1e-5)


@pytest.mark.skipif(not SHARED.is_dir(), reason="the published files are not here")
@pytest.mark.parametrize(("name", "optimum"), [("electric", 381.8533), ("news_vendor", 5.0)])
def test_published_optima(name, optimum):
    case = fx.read_sof(SHARED / f"{name}.sof.json")
    for found in (case.model.solve().objective, case.model.train(gap=1e-7).lower_bound):
        assert case.sign * found == pytest.approx(optimum, abs=5e-5)


def test_a_maximum_is_negated_and_keeps_its_names(read):
    case = read(stall())
    both_give(case.model, -14.5)
    both_give(case.model, -12, fx.Worst())
    both_give(case.model, -12, fx.Wasserstein(radius=1))  # moves 0.2, so the 5 extra do not pay
    assert (case.sense, case.sign) == ("max", -1)
    results = pickle.loads(pickle.dumps(case.model.units["sof"])).variables, case.model.solve()
    assert results[0] == ("in", "out", "sold")
    values = results[1]["sof.variable"]
    assert values.sel(variable="sold", stage=1).values == pytest.approx([4, 9], abs=1e-6)
    assert values.sel(variable="out", stage=0).values == pytest.approx([9, 9], abs=1e-6)


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: gzip.compress(text.encode("utf-8-sig")),
    ],
)
def test_files_as_they_are_saved(read, saved):
    assert read(saved(json.dumps(stall()))).model.solve().objective == pytest.approx(-14.5)


@pytest.mark.parametrize(
    ("cost", "constraint", "optimum"),
    [
        ({"x": 1}, cone("SecondOrderCone", "x", 3, 4), 5),
        ({"x": 1}, cone("SecondOrderCone", "x"), 0),
        ({"x": 1}, cone("RotatedSecondOrderCone", "x", 2, 3, 1), 2.5),
        ({"x": 1}, cone("NormOneCone", "x", 3, -4), 7),
        ({"x": 1}, cone("NormInfinityCone", "x", 3, -4), 4),
        ({"x": -1}, cone("GeometricMeanCone", "x", 1, 2, 32), -4),
        ({"x": -1}, cone("GeometricMeanCone", "x", 3), -3),
        ({"x": 1}, cone("RelativeEntropyCone", "x", 1, 2, 3, 4), math.log(27 * 16)),
        ({"x": 1}, cone("ExponentialCone", 1, 2, "x"), 2 * math.exp(0.5)),
        ({"x": 1}, cone("DualExponentialCone", -2, 1, "x"), 2 * math.exp(-1.5)),
        ({"x": -1}, cone("PowerCone", 16, 81, "x", exponent=0.25), -54),
        ({"x": -1}, cone("DualPowerCone", 4, 60.75, "x", exponent=0.25), -54),
        ({"x": 1}, cone("HyperRectangle", "x", 1, lower=[2, 0], upper=[3, 1e300]), 2),
        ({"x": -1}, cone("Nonpositives", "x"), 0),
        ({"x": -1}, within({"x": 2}, "Interval", lower=-math.inf, upper=3), -1.5),
        ({"x": 1}, at_most({"x*x": 1, "x": -2}, 8), -2),
        ({"x": -1}, at_least({"x*x": -1}, -1e6), -1000),
        ({"x*x": 2, "x": -12}, at_least("x", 0), -18),
    ],
)
def test_sets_alone_and_beside_a_subproblem_without_them(read, cost, constraint, optimum):
    given = subproblem("x", cost, constraint)
    assert read(single(given)).model.solve().objective == pytest.approx(optimum, 1e-6, 1e-6)
    both = {"p": given, "q": subproblem("x", {"x": 1}, at_least("x", -10))}
    mixed = document({"a": node("p"), "b": node("q")}, both, {"a": 0.5, "b": 0.5})
    both_give(read(mixed).model, (optimum - 10) / 2)


def test_mirrored_and_repeated_terms_add_up(read):
    # (x + y)^2 + (y - 1)^2 - 1 with x = 3 is least at y = -1.
    cost = {"x*x": 1, "x*y": 1.5, "y*x": 0.5, "y*y": 2, "y": -2}
    both_give(read(single(subproblem("x y", cost, equal("x", 3)))).model, 7)
    singular = {"x*x": -1, "x*y": 2, "y*y": -1, "y": 2}
    both_give(read(single(subproblem("x y", singular, equal("x", 3), sense="max"))).model, -7)


def test_random_costs_coefficients_and_products(read):
    # x = 6 / a costs c each, and a c + c^2 more: (3 + 2 + 1) or (6 + 9 + 9).
    given = subproblem("x", {"c*x": 1, "a*c": 1, "c*c": 1}, at_least({"x*a": 1}, 6), random="a c")
    model = read(single(given, (0.75, {"a": 2, "c": 1}), (0.25, {"a": 3, "c": 3}))).model
    both_give(model, 10.5)
    both_give(model, 15, fx.CVaR(tail=0.5))


def test_parameters_and_states_that_share_a_variable(read):
    price = within("k", "Parameter", value=3)
    nodes = {
        "a": node("drawn", {"b": 1}, (0.5, {"d": 2}), (0.5, {"d": 6})),
        "b": node("kept", {"c": 1}),
        "c": node("priced"),
    }
    subproblems = {
        "drawn": subproblem("", {}, within("d", "Parameter", value=0), random="d", out="d"),
        "kept": subproblem("", {}, out="in"),
        "priced": subproblem("k", {"k*in": 1, "k": 1}, price),
    }
    both_give(read(document(nodes, subproblems)).model, 15)


def random_graph(seed):
    """Stores with their own data, on edges that skip depths and paths that end early."""
    rng, names = np.random.default_rng(seed), "abcde"

    def successors(later):
        chosen = rng.permutation(list(later))[: rng.integers(1, 4)].tolist()
        chances = rng.dirichlet(np.ones(len(chosen))) * rng.choice([1, 0.8]) if chosen else []
        return dict(zip(chosen, map(float, chances), strict=True))

    stores = {
        name: {
            "keep": rng.choice([1, 0.8]),
            "room": float(rng.integers(3, 6)),
            "square": rng.choice([0, 0.3]) * (seed % 2),
            "fee": rng.uniform(-2, 2),
            "yield": bool(rng.integers(2)),
        }
        for name in "pqr"
    }
    nodes = {}
    for i, name in enumerate(names):
        draws = [
            {"c": rng.uniform(1, 4), "d": rng.uniform(1, 3)} for _ in range(rng.integers(1, 3))
        ]
        chances = rng.dirichlet(np.ones(len(draws)))
        realizations = zip(chances, draws, strict=True)
        nodes[name] = node(str(rng.choice(list(stores))), successors(names[i + 1 :]), *realizations)
    subproblems = {}
    for name, store in stores.items():
        buy = f"buy_{name}"
        gain = {f"d*{buy}": -0.5} if store["yield"] else {buy: -1}
        subproblems[name] = subproblem(
            buy,
            {f"c*{buy}": 1, f"{buy}*{buy}": store["square"], "out": 0.1},
            equal({"out": 1, "in": -store["keep"], "d": 1, **gain}, 0),
            at_least(buy, 0),
            within("out", "Interval", lower=0, upper=store["room"]),
            random="c d",
            constant=store["fee"],
        )
    return document(nodes, subproblems, {"a": 0.6, "b": 0.3}, initial=1.0), stores


def by_recursion(file, stores, tail):
    """The nested CVaR of the stores, written straight from their equations."""
    constraints = []

    def value(successors, level):
        chances, costs = [1 - sum(successors.values())], [0]
        for name, chance in successors.items():
            here = file["nodes"][name]
            store = stores[here["subproblem"]]
            for realization in here["realizations"]:
                c, d = realization["support"]["c"], realization["support"]["d"]
                buy, out = cp.Variable(nonneg=True), cp.Variable(bounds=[0, store["room"]])
                gain = d / 2 if store["yield"] else 1
                constraints.append(out == store["keep"] * level + gain * buy - d)
                cost = c * buy + store["square"] * buy**2 + 0.1 * out + store["fee"]
                chances.append(chance * realization["probability"])
                costs.append(cost + (value(here["successors"], out) if here["successors"] else 0))
        if tail == 1:
            return sum(p * z for p, z in zip(chances, costs, strict=True) if p > 1e-12)
        cut = cp.Variable()
        pairs = zip(chances, costs, strict=True)
        return cut + sum(min(p / tail, 1) * cp.pos(z - cut) for p, z in pairs if p > 1e-12)

    problem = cp.Problem(cp.Minimize(value(file["root"]["successors"], 1.0)), constraints)
    problem.solve(cp.CLARABEL)
    assert problem.status == cp.OPTIMAL
    return problem.value


@pytest.mark.parametrize("seed", range(3))
def test_any_acyclic_graph_matches_a_direct_model(read, seed):
    file, stores = random_graph(seed)
    model = read(file).model
    for risk, tail in ((fx.Expectation(), 1), (fx.CVaR(tail=0.6), 0.6), (fx.Worst(), 1e-12)):
        both_give(model, by_recursion(file, stores, tail), risk)


def test_the_end_of_a_path_is_an_outcome_without_cost(read):
    fees = {name: subproblem("", {}, constant=fee) for name, fee in (("p", 1), ("q", 10))}
    model = read(document({"a": node("p", {"b": 0.9}), "b": node("q")}, fees)).model
    both_give(model, 10)
    both_give(model, 1 + 10 * (0.9 + 0.1 / math.sqrt(2)), fx.L2(radius=0.1))
    assert sorted(model.solve()["outcome.subproblem"].sel(stage=1).values) == [-1, 1]


def changed(keys, value):
    """The stall, with the value at some keys replaced, or removed if it is None."""
    parent = file = stall()
    *path, last = (int(key) if key.isdigit() else key for key in keys.split("."))
    for key in path:
        parent = parent[key]
    if value is None:
        del parent[last]
    else:
        parent[last] = value
    return file


SELL = "subproblems.sell.subproblem"
FIRST = f"{SELL}.constraints.0"


@pytest.mark.parametrize(
    ("keys", "value", "message"),
    [
        (FIRST, within("sold", "Integer"), "variable sold is integer"),
        (FIRST, within("sold", "ZeroOne"), "variable sold is binary"),
        (FIRST, cone("SOS1", "sold", "in"), r"constraints\[0\].set: the set SOS1"),
        (FIRST, cone("PositiveSemidefiniteConeTriangle", "sold"), "PositiveSemidefinite"),
        (FIRST, at_most({"sold*in": 1}, 1), "terms in in, sold make the problem not convex"),
        (FIRST, at_least({"sold*sold": 1}, 1), "not convex"),
        (FIRST, equal({"sold*sold": 1}, 1), "not convex"),
        (FIRST, at_most({"sold*sold": 1e9, "in*in": 1e-9, "in*sold": 2.1}, 1), "not convex"),
        (FIRST, cone("ExponentialCone", "sold", 1), "entries of a ExponentialCone"),
        (FIRST, cone("PowerCone", "sold", 1, 1, exponent=2), "exponent: is 2"),
        (FIRST, at_most({"sould": 1}, 1), "did you mean 'sold'"),
        (FIRST, at_most("sold", -math.inf), "upper: is -inf"),
        (f"{FIRST}.function.type", "ScalarNonlinearFunction", "function ScalarNonlinearFunction"),
        (f"{FIRST}.function.constant", math.nan, "constant: is nan"),
        (f"{FIRST}.function.constant", "1", "constant: expected a number"),
        (f"{SELL}.objective.function", scalar({"sold*sold": 1}), "objective.function: .* convex"),
        (f"{SELL}.objective.sense", "min", "'sell' minimises but 'buy' maximises"),
        (f"{SELL}.variables.1.name", "in", "'in' is taken"),
        (f"{SELL}.version.major", 0, "MathOptFormat 0.2 is not supported"),
        ("subproblems.sell.state_variables.s", None, "sell.state_variables.s: is missing"),
        ("version.major", 2, "StochOptFormat 2.0 is not supported"),
        ("nodes.b.successors", {"a": 0.9}, "(a -> b -> a|b -> a -> b) is a cycle"),
        ("nodes.b.successors", {"b": 0.9}, "b -> b is a cycle"),
        ("nodes.b.sucessors", {}, "did you mean 'successors'"),
        ("nodes.b.subproblem", "sel", "did you mean 'sell'"),
        ("nodes.b.realizations", None, "give the values of d"),
        ("nodes.b.realizations.0.probability", 0.4, "realizations: the probabilities sum to 0.9"),
        ("nodes.b.realizations.0.support", {}, r"realizations\[0\].support.d: is missing"),
        ("root.successors", {"a": 0.7, "b": 0.7}, "sum to 1.4"),
        ("root.successors", {"z": 1}, "unknown node 'z'"),
        ("root.successors", {}, "no node can be reached"),
        ("root", [], "root: expected an object"),
    ],
)
def test_refusals_name_the_cause(read, keys, value, message):
    with pytest.raises(fx.InputError, match=f"case.sof.json: .*{message}"):
        read(changed(keys, value))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not valid JSON"),
        (b'{"version": \n,}', "line 2, column 1"),
        (b"[1]", "the top level: expected an object"),
        (b'{"a": 1, "a": 2}', "'a' stands twice"),
        (b'{"\xe6": 1}', "UTF-8"),
        (b"[" * 100_000, "nested too deeply"),
        (gzip.compress(b"{}" * 100)[:-9], "damaged gzip"),
    ],
    ids=range(7),
)
def test_broken_files(read, content, message):
    with pytest.raises(fx.InputError, match=message):
        read(content)


def test_a_missing_file(tmp_path):
    with pytest.raises(fx.InputError, match="cannot be read"):
        fx.read_sof(tmp_path / "none.sof.json")


def test_unpacking_stops_at_the_limit(read):
    # The damage at the end is never reached.
    with pytest.raises(fx.InputError, match="limit of 200,000,000 bytes"):
        read(gzip.compress(b" " * 10**6) * 5000 + b"damage", "big.sof.json.gz")
    with pytest.raises(fx.InputError, match="limit of 100 bytes"):
        read(stall(), max_bytes=100)


def test_crossed_bounds_are_infeasible(read):
    with pytest.raises(fx.InfeasibleError):
        read(single(subproblem("x", {"x": 1}, at_least("x", 2), at_most("x", 1)))).model.solve()
