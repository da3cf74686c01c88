"""Each baseline solves the problem that flexcvx solves."""

import math
import time
from functools import partial

import numpy as np
import pytest
from click.testing import CliRunner

import flexcvx as fx
from studies.__main__ import main
from studies.benchmark import growth, plain_cvxpy, races, table
from studies.benchmark.bare_highs import highs_sddp
from studies.benchmark.cascade import cascade_model, invented_system
from studies.benchmark.cobre_case import train_cobre
from studies.benchmark.curved import curved_loop, curved_model
from studies.benchmark.measure import Trace, case_data, case_model, race
from studies.benchmark.node_by_node import solve_node_by_node
from studies.benchmark.regions import invented_regions, regions_loop, regions_model
from studies.benchmark.site import SiteLoop, site_model

SMALL = invented_regions(regions=3, plants=4, stages=3, outcomes=4)
KINDS = {
    "conventional": fx.Conventional,
    "deferrable": fx.DeferrableLoad,
    "thermostatic": fx.ThermostaticLoad,
    "storage": fx.Storage,
}


def shortened(name, stages, winds):
    """A case over some of its stages, with other winds."""
    case = case_data(name)
    for fields in (case["balance"], *case["units"].values()):
        for key, value in fields.items():
            if isinstance(value, list):
                fields[key] = [value[stage] for stage in stages]
    case["stages"], case["uncertainty"]["values"]["wind"] = len(stages), winds
    return case


def optimum(case, risk=None):
    units = {}
    for name, fields in case["units"].items():
        fields = dict(fields)
        if "discomfort" in fields:
            fields["discomfort"] = fx.Discomfort(**fields["discomfort"])
        units[name] = KINDS[fields.pop("kind")](**fields)
    model = fx.Model(
        units,
        balance=fx.Balance(**{**case["balance"], "wind": fx.Random("wind")}),
        uncertainty=fx.Independent(**case["uncertainty"]["values"]),
        stages=case["stages"],
    )
    return model.solve(risk).attrs["objective"]


def test_the_bare_loop_reaches_the_exact_optimum():
    case = shortened("tight-day", [0, 1, 2, 23], [-11.0, 3.0, 17.0])
    case["units"]["load"]["required"][-1] = 11.0
    loop = highs_sddp(case)
    bounds = [loop.iterate() for _ in range(60)]
    assert max(bounds) == pytest.approx(optimum(case), rel=1e-6)
    assert loop.solves == 60 * (3 + 4 * 3)


@pytest.mark.parametrize(
    ("loop", "build", "iterations"),
    [
        (partial(regions_loop, SMALL), partial(regions_model, SMALL), 60),
        (partial(SiteLoop, 4, 5), partial(site_model, 3, 4, 5, exponent=1), 40),
        (partial(curved_loop, 2), partial(curved_model, 2), 17),
    ],
    ids=["regions", "site", "conic"],
)
def test_each_loop_reaches_the_exact_optimum_of_its_model(loop, build, iterations):
    running, expected = loop(), build().solve().attrs["objective"]
    bound = max(running.iterate() for _ in range(iterations))
    assert expected * (1 - 1e-3) <= bound <= expected * (1 + 1e-6)


def test_sddp_through_cvxpy_reaches_the_exact_optimum(monkeypatch):
    case = shortened("fleet-day", [9, 10, 11], [-30.0, -15.0])
    kept = ("plant0", "plant3", "depot0", "depot3", "block0", "block2", "battery0")
    case["units"] = {name: case["units"][name] for name in kept}
    case["units"]["depot3"]["required"][-1] = 15.0
    monkeypatch.setattr(plain_cvxpy, "_FIRST_CUTS", 8)  # so that the block of cuts has to grow
    loop = plain_cvxpy.cvxpy_sddp(case)
    bounds = [loop.iterate() for _ in range(25)]
    assert max(bounds) == pytest.approx(optimum(case), rel=1e-4)


@pytest.mark.parametrize("radius", [0.2, 0.7])
def test_node_by_node_finds_the_exact_optimum(radius):
    case = shortened("in-sample", [1, 2, 5], [2.0, 3.5, 5.0])
    expected = optimum(case, fx.L2(radius=radius))
    assert solve_node_by_node(case, radius) == pytest.approx(expected, rel=1e-6)


def test_cobre_reaches_the_exact_optimum():
    pytest.importorskip("cobre")
    system = invented_system(stages=4, outcomes=3)
    expected = cascade_model(system).solve().attrs["objective"]
    target = expected * (1 - 1e-7)
    trace = train_cobre(system, 4, "dynamic", clock=time.perf_counter, target=target)
    assert trace.bounds[-1] == pytest.approx(expected, rel=1e-6)


def test_the_cascade_turbines_the_same_water_at_every_dam():
    system = invented_system(stages=1, outcomes=1)
    # With nothing to save for, each dam passes all that it holds and receives, up to its limit.
    water = np.cumsum(system.inflow[0, 0] + system.initial / (0.0036 * 730))
    expected = np.minimum(water, system.turbine_limit)
    assert system.productivity @ expected < system.demand[0]
    result = cascade_model(system).solve()
    assert result["river.turbined"].values.ravel() == pytest.approx(expected, rel=1e-5)


def test_a_race_ends_at_its_bound_and_can_be_repeated():
    build = growth.resized("in-sample", stages=3)
    target = 0.999 * build().solve().attrs["objective"]
    trace, iterations = race(build, target, time.perf_counter, gap=0)
    assert trace.bounds[-1] >= target > max(trace.bounds[:-1], default=0)
    policy = build().train(gap=0, iterations=iterations, upper_bound="none")
    assert policy.lower_bound == pytest.approx(trace.bounds[-1])


def test_a_bound_that_is_never_reached_has_no_time_and_no_ratio():
    trace = Trace(partial(next, iter([10.0, 11.0, 13.0])))
    trace.note(5.0)
    trace.note(6.0)
    assert [trace.time_to(bound) for bound in (5, 5.5, 7)] == [1, 3, math.inf]
    assert (table.seconds(math.inf), table.ratio(3, math.inf)) == ("not reached", "")


def test_resizing_keeps_the_usual_case_and_makes_the_stated_trees():
    usual, resized = case_model("tight-day"), growth.resized("tight-day")()
    first = [model.train(iterations=1, upper_bound="none") for model in (usual, resized)]
    assert first[0].lower_bound == first[1].lower_bound
    assert growth.resized("in-sample", stages=8)().tree_size == 87_380


def test_the_command_says_when_cobre_is_missing(monkeypatch):
    monkeypatch.setattr(races, "find_spec", lambda name: None)
    result = CliRunner().invoke(main, ["benchmark", "hydro"])
    assert result.exit_code == 0
    assert "| work | flexcvx | baseline |" in result.output
    assert "skipped: needs Cobre" in result.output


def test_the_command_refuses_an_unknown_part():
    result = CliRunner().invoke(main, ["benchmark", "trian"])
    assert result.exit_code == 2
    assert "'train'" in result.output
