"""Which route solves a tree when no solver is named, and what it reports on the way."""

import json

import pytest
from places import SCENARIOS
from portfolios import unit, windy
from pytest import approx

import flexcvx as fx
from flexcvx.sddp import decomposition

RISK = "l2:radius=0.2"


def stores(members=1, stages=5, **more):
    fleet = fx.Storage(
        members=members, capacity=4, charge_limit=2, discharge_limit=2, throughput_cost=0.1
    )
    return windy({"stores": fleet, **more}, stages=stages)


@pytest.fixture(scope="module")
def optimum():
    result = stores().solve(RISK, solver="CLARABEL")
    assert result.solver == "CLARABEL"
    return result


def test_a_large_tree_with_few_states_is_decomposed_to_the_conic_optimum(optimum):
    result = stores().solve(RISK)
    assert result.solver == "decomposition"
    assert result.objective == approx(optimum.objective, rel=1e-6)


def test_decomposition_meets_the_reference_optima():
    model = fx.read_case(SCENARIOS / "in-sample.toml")
    for risk, known in json.loads((SCENARIOS / "expected.json").read_text())[
        "in-sample.toml"
    ].items():
        result = model.solve(risk, keep="cost")
        assert (result.solver, result.objective) == ("decomposition", approx(known, rel=1e-6)), risk


def test_a_small_tree_or_one_with_many_states_stays_conic():
    assert stores(stages=4).solve().solver == "CLARABEL"
    assert stores(members=9).solve(keep="cost").solver == "CLARABEL"


def test_poor_progress_gives_way_to_the_conic_route(optimum, monkeypatch):
    monkeypatch.setattr(decomposition, "cut_back", lambda rule, walk: 1)
    seen = []
    result = stores().solve(RISK, progress=seen.append)
    assert (seen[0].solver, result.solver) == ("decomposition", "CLARABEL")
    assert result.objective == approx(optimum.objective, rel=1e-6)


def test_a_large_tree_that_is_infeasible_says_so():
    tight = unit(lambda s: s.require(s.control("x", upper=4) >= s.at(fx.Random("wind"))))
    with pytest.raises(fx.InfeasibleError, match="wind = 5"):
        stores(tight=tight).solve()


@pytest.mark.parametrize("solver", ["CLARABEL", "decomposition"])
def test_progress_runs_from_no_node_to_every_node(solver):
    ahead = unit(lambda s: s.inject(s.control("x", lower=0, upper=1, timing="before_outcome")))
    model, seen = stores(stages=3, ahead=ahead), []
    model.solve("worst", solver=solver, progress=seen.append)
    assert {(now.solver, now.nodes) for now in seen} == {(solver, 39)}
    assert (seen[0].settled, seen[-1].settled) == (0, 39)
    assert any(0 < now.settled < 39 for now in seen)
    with pytest.raises(fx.InputError, match="progress: expected a function"):
        model.solve(progress=True)
