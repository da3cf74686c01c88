import gzip
import json
import math
import pickle

import cvxpy as cp
import numpy as np
import pytest
from places import ROOT
from sof_documents import (
    at_least,
    at_most,
    cone,
    document,
    equal,
    node,
    reader,
    single,
    stall,
    subproblem,
    within,
)

import flexcvx as fx

SHARED = ROOT.parent / "shared" / "data" / "sof"


@pytest.fixture
def read(tmp_path):
    return reader(tmp_path)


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


def by_hand(file, stores, tail):
    """The nested CVaR of the stores, written straight from their equations."""
    tree = []

    def grow(successors, parent):
        for name, chance in successors.items():
            here = file["nodes"][name]
            for drawn in here["realizations"]:
                place = {"parent": parent, "chance": chance * drawn["probability"]}
                tree.append(place | drawn["support"] | stores[here["subproblem"]])
                grow(here["successors"], len(tree))  # the root is 0

    grow(file["root"]["successors"], 0)
    of = {key: np.array([place[key] for place in tree]) for key in tree[0]}
    count, times = len(tree), cp.multiply
    chances = (np.arange(count + 1)[:, None] == of["parent"]) * of["chance"]
    buy, out, value = cp.Variable(count, nonneg=True), cp.Variable(count), cp.Variable(count)
    future = chances @ value
    if tail < 1:
        cut, ending = cp.Variable(count + 1), 1 - chances.sum(axis=1)
        future = (
            cut
            + np.minimum(chances / tail, 1) @ cp.pos(value - cut[of["parent"]])
            + times(np.minimum(ending / tail, 1) * (ending > 1e-12), cp.pos(-cut))
        )
    level, gain = cp.hstack([1.0, out])[of["parent"]], np.where(of["yield"], of["d"] / 2, 1)
    cost = times(of["c"], buy) + times(of["square"], buy**2) + 0.1 * out + of["fee"]
    constraints = [
        out == times(of["keep"], level) + times(gain, buy) - of["d"],
        out >= 0,
        out <= of["room"],
        value >= cost + future[1:],
    ]
    problem = cp.Problem(cp.Minimize(future[0]), constraints)
    problem.solve(cp.CLARABEL)
    assert problem.status == cp.OPTIMAL
    return problem.value


@pytest.mark.parametrize("seed", range(3))
def test_any_acyclic_graph_matches_a_direct_model(read, seed):
    file, stores = random_graph(seed)
    model = read(file).model
    for risk, tail in ((fx.Expectation(), 1), (fx.CVaR(tail=0.6), 0.6), (fx.Worst(), 1e-12)):
        both_give(model, by_hand(file, stores, tail), risk)


def test_the_end_of_a_path_is_an_outcome_without_cost(read):
    fees = {name: subproblem("", {}, constant=fee) for name, fee in (("p", 1), ("q", 10))}
    model = read(document({"a": node("p", {"b": 0.9}), "b": node("q")}, fees)).model
    both_give(model, 10)
    both_give(model, 1 + 10 * (0.9 + 0.1 / math.sqrt(2)), fx.L2(radius=0.1))
    assert sorted(model.solve()["outcome.subproblem"].sel(stage=1).values) == [-1, 1]
