"""Bad declarations are refused by name, and models without an answer say why."""

import dataclasses

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from portfolios import Electrolyser, balance, case, plant, unit, windy

import flexcvx as fx

HOURS = pd.date_range("2030-01-01", periods=4, freq="h")


def alone(build, stages=2, **options):
    return fx.Model({"mine": unit(build)}, stages=stages, **options)


SHARED = cp.Variable(nonneg=True)


def house(discomfort):
    return dataclasses.replace(case("terminal").units["house"], discomfort=discomfort)


def tree(**changes):
    fields = {"parent": [-1, 0, 0], "probability": [1, 0.5, 0.5], "wind": [1, 2, 3]}
    return fx.Tree(**(fields | changes))


REFUSED = [
    (lambda: plant(up_cost=[1, np.nan]), "up_cost: found NaN at position 1"),
    (lambda: plant(up_cost="1"), "up_cost: expected numbers"),
    (lambda: plant(up_cost=np.inf), "up_cost: found infinity"),
    (lambda: plant(up_limit=-1), "up_limit: must be at least 0"),
    (lambda: windy({"gas": plant(up_cost=[1, 2])}), "units.gas.up_cost: has 2 values for 3 stages"),
    (lambda: windy({"gas": plant(up_cost=fx.Random("wnd"))}), "gas.up_cost.*did you mean 'wind'"),
    (lambda: windy({"h2": Electrolyser(rating=np.nan, offtake=1)}), "units.h2.rating: found NaN"),
    (lambda: windy({"h2": Electrolyser(rating=1, offtake=np.inf)}), "units.h2: .* infinite"),
    (lambda: windy({"gas": plant(up_cost=[1, 2, 3], members=3)}), "per stage or one per member"),
    (lambda: windy({"gas": plant(up_cost=fx.Each([1, 2]), members=4)}), "each of 4 members"),
    (lambda: windy({"gas": plant(bus="north")}), "units.gas.bus: unknown bus 'north'"),
    (lambda: windy({"a.b": plant()}), "the name 'a.b' cannot be used"),
    (lambda: windy([plant()]), "units: expected a dictionary"),
    (lambda: windy({"gas": fx.Conventional}), "units.gas: expected a Unit"),
    (lambda: windy({}, demand=[1, 2]), "balance.demand: has 2 values for 3 stages"),
    (lambda: windy({}, stages=0), "stages: must be at least 1"),
    (lambda: windy({}, stages=10**9), "stages: must be at most 10,000"),
    (lambda: windy({}, step_hours=0), "step_hours: must be above 0"),
    (lambda: windy({}, discount=1.1), "discount: must be at most 1"),
    (lambda: windy({}, start="01/02/2030"), "start: cannot read"),
    (lambda: windy({}, start="9999-12-31"), "start: the horizon must lie between"),
    (lambda: windy({}, demand=1e308), "demand: 1e.308 is too large"),
    (lambda: windy({"gas": plant(members=10**6)}, stages=11), "gas.members: 1,000,000 members"),
    (lambda: windy({}, initial={"x": 1}), "initial: unknown state 'x'"),
    (lambda: windy({}, terminal={"x": fx.TerminalValue()}), "terminal: unknown state 'x'"),
    (lambda: windy({}, demand=pd.Series(1.0, HOURS)), "give the model a start time"),
    (lambda: windy({}, demand=pd.Series(1.0, HOURS), start=HOURS[2]), "no value for .*04:00"),
    (lambda: windy({}, demand=pd.Series(1.0, HOURS), step_hours=2), "resample it first"),
    (lambda: windy({}, wind=[[1], [2]]), "values.wind: has 2 lists for 3 stages"),
    (lambda: fx.Model({"gas": plant()}, stages=1), "balance: is missing"),
    (lambda: fx.Independent(wind=[1, 2], probability=[0.5, 0.6]), "sum to 1.1"),
    (lambda: fx.Independent(wind=[1, 2], price=[1]), "values.wind: has 2 outcomes"),
    (lambda: fx.Independent(wind=[]), "values.wind: is empty"),
    (
        lambda: fx.Markov(wind=[1, 2], initial=[1, 0], transition=[[1, 0], [1, 1]]),
        r"transition\[1\]",
    ),
    (lambda: tree(probability=[1, 0.5, 0.4]), "children of node 0 sum to 0.9"),
    (lambda: fx.Independent(wind=[1, 2], probabilities=[0.9, 0.1]), "write probability="),
    (lambda: windy({}, demand=pd.Series(1.0, HOURS[:3].astype(str))), "pd.to_datetime"),
    (
        lambda: windy({}, demand=pd.Series(1.0, pd.period_range("2030", periods=3, freq="15min"))),
        "resample",
    ),
    (
        lambda: windy(
            {
                "b": fx.Storage(
                    capacity=1, charge_limit=1, discharge_limit=1, charge_efficiency=[1, 1, 1]
                )
            }
        ),
        "charge_efficiency: cannot vary by stage",
    ),
    (
        lambda: windy({"h": house(fx.Discomfort(cold=[0, 0, 1], warm=0, exponent=1))}),
        r"discomfort\.cold: cannot vary",
    ),
    (
        lambda: alone(lambda s: s.cost(np.array([1, 2]) * s.control("x"))),
        "one value for each stage",
    ),
    (lambda: alone(lambda s: s.control("x", size=(2, 3, 4))), "has 3 axes"),
    (
        lambda: alone(lambda s: s.require(s.state("x", initial=0) >= 1)),
        "units.mine: cannot be built",
    ),
    (
        lambda: windy({"many": dataclasses.replace(unit(lambda s: s.consume(1)), members=4)}),
        "whole fleet",
    ),
    (
        lambda: windy(dict.fromkeys("ab", unit(lambda s: s.cost(SHARED)))),
        "units.b: shares the variable",
    ),
    (lambda: case("three-stage").train(progress=True), "progress: give a function"),
    (lambda: case("three-stage").train(checkpoint=True), "checkpoint: expected the path"),
    (lambda: tree(parent=[-1, 2, 1]), "form a loop"),
    (lambda: case("tight-day").solve(), "max_nodes: the tree has 1.8e.31 nodes"),
    (lambda: case("three-stage").solve(max_nodes=10), "has 39 nodes"),
    (lambda: case("three-stage").solve(keep="cars.energi"), "did you mean 'cars.energy'"),
    (lambda: case("three-stage").train(gap=-1), "gap: must be at least 0"),
    (lambda: case("three-stage").train("worst", upper_bound="statistical"), "only the expectation"),
    (lambda: alone(lambda s: s.control("x", upper=[1, 2])), r"pass a profile through stage.at"),
    (lambda: alone(lambda s: [s.control("x"), s.control("x")]), "the name 'x' is taken"),
    (lambda: alone(lambda s: s.require(True)), "give it a CVXPY constraint"),
    (lambda: alone(lambda s: s.index or s.state("x", initial=0)), "not declared in stage 1"),
]


@pytest.mark.parametrize(("attempt", "message"), REFUSED)
def test_bad_input_names_the_field(attempt, message):
    with pytest.raises(fx.InputError, match=message):
        attempt()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda s: s.cost(s.control("x") * s.control("y")), r"cost .* because of `x . y`"),
        (lambda s: s.cost(-cp.square(s.control("x"))), "the cost .*x.* is not convex"),
        (lambda s: s.cost(s.at([1, -1]) * cp.abs(s.control("x"))), "the cost .*abs"),
        (lambda s: s.require(cp.square(s.control("x")) == 1), "the constraint .*x"),
        (lambda s: s.require(cp.FiniteSet(s.control("on"), [0, 1])), "the variable on is integer"),
        (lambda s: s.cost(s.at([-1, 1]) ** 3 * cp.abs(s.control("x"))), "the cost"),
        (lambda s: s.inject(cp.abs(s.control("x"))), "the injection .* is not affine"),
        (lambda s: s.cost(cp.Variable(boolean=True, name="on")), "the variable on is integer"),
    ],
)
def test_a_unit_that_is_not_convex_is_refused_when_the_model_is_built(build, message):
    with pytest.raises(fx.NotConvexError, match=f"units.mine: .*{message}"):
        alone(build, balance=balance())


def test_a_quantity_that_nothing_uses_is_pointed_out():
    with pytest.warns(fx.FlexcvxWarning, match=r"values\.wind: no profile uses it"):
        fx.Model({}, balance=balance(), uncertainty=fx.Independent(wind=[1, 2]), stages=1)


def test_an_observation_that_breaks_convexity_is_refused():
    def build(stage):
        stage.cost(stage.at(fx.Random("rate")) * cp.square(stage.control("x", lower=1, upper=2)))

    policy = alone(build, stages=1, uncertainty=fx.Independent(rate=[1, 2])).train()
    with pytest.raises(fx.InputError, match=r"units\.mine.*changes sign"):
        policy.simulate({"rate": [[-1]]})


def test_energy_that_does_not_fit_its_window_is_refused_with_the_numbers():
    load = fx.DeferrableLoad(
        power_limit=3, ramp_up=2, capacity=20, required=[0, 0, 9], curtail_cost=1, curtail_limit=0
    )
    with pytest.raises(fx.InfeasibleError, match=r"cars\.required: 9 .* stage 2, but at most 8"):
        windy({"cars": load})
    assert windy({"cars": load}, initial={"cars.energy": 1}).solve().status == "optimal"


@pytest.mark.parametrize("method", ["solve", "train"])
class TestDiagnosis:
    def test_an_outcome_that_cannot_be_met(self, method):
        load = fx.DeferrableLoad(
            power_limit=fx.Random("wind"),
            capacity=9,
            required=[0, 0, 3],
            curtail_cost=1,
            curtail_limit=0,
        )
        with pytest.raises(fx.InfeasibleError) as caught:
            getattr(windy({"grid": plant(), "cars": load}, wind=[4, 0.5]), method)()
        for words in ("in stage 2, under outcome 1 (wind = 0.5)", "units.cars: required (stage 2)"):
            assert words in str(caught.value)
        assert "upper bound of power" in str(caught.value)
        assert "grid" not in str(caught.value)

    def test_a_conflict_that_no_single_path_has(self, method):
        def build(stage):
            guess = stage.control("guess", timing="before_outcome")
            stage.require(guess == stage.at(fx.Random("wind")), name="a right guess")

        with pytest.raises(fx.InfeasibleError, match=r"units\.mine: a right guess"):
            getattr(windy({"mine": unit(build)}), method)()

    def test_crossed_bounds(self, method):
        model = alone(lambda s: s.control("x", lower=s.at([0, 3]), upper=2))
        with pytest.raises(
            fx.InfeasibleError, match=r"stage 1.*lower bound of x.*upper bound of x"
        ):
            getattr(model, method)()

    def test_a_cone_that_cannot_be_met(self, method):
        def build(stage):
            x = stage.control("x", lower=stage.at([0, 1]), size=2)
            stage.require(cp.norm(x) <= 1, name="rating")

        with pytest.raises(fx.InfeasibleError, match=r"stage 1.*units\.mine: rating"):
            getattr(alone(build), method)()

    def test_unbounded_within_a_stage(self, method):
        model = windy({"gas": plant(up_cost=[1, -2, 1], up_limit=np.inf, down_limit=1)})
        with pytest.raises(
            fx.UnboundedError, match=r"stage 1, under outcome.*units\.gas: up.*spill"
        ):
            getattr(model, method)()

    def test_unbounded_across_stages(self, method):
        def build(stage):
            stock = stage.state("stock", initial=0, lower=0)
            stage.cost(stage.at([1, 2]) * (stock.end - stock.start))

        with pytest.raises(fx.UnboundedError, match=r"stage 0.*units\.mine: stock"):
            getattr(alone(build), method)()
