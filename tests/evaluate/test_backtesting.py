"""Backtests, against hand calculations and one exact solve for each plan."""

import dataclasses
from functools import cache

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from stand_in_cluster import StandInCluster

import flexcvx as fx

BASELINES = ["myopic", "rolling horizon", "perfect foresight"]
CHAIN = {"initial": [0.5, 0.5], "transition": [[0.9, 0.1], [0.3, 0.7]]}
# These models buy power by shedding it.
pytestmark = pytest.mark.filterwarnings("error::flexcvx.FlexcvxWarning", "ignore:.*exceeds the")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Tanks(fx.Unit):
    """A custom unit with a vector state and, optionally, a cone."""

    conic: bool = False

    def build(self, stage):
        flow = stage.control("flow", lower=-1, upper=1, size=2)
        level = stage.state("level", initial=[1.0, 0.5], lower=0, upper=2)
        stage.require(level.end == 0.95 * level.start + stage.hours * flow)
        if self.conic:
            stage.require(cp.norm(flow) <= 1.1)
        stage.cost(0.2 * cp.sum(cp.square(flow)))
        stage.consume(cp.sum(flow))


def battery_model(**changes):
    """Demand of 2 in the last stage or not, with energy at 1, 5 and 4."""
    units = {
        "battery": fx.Storage(capacity=2, charge_limit=2, discharge_limit=2, throughput_cost=0.01)
    }
    balance = fx.Balance(demand=fx.Random("load"), shed_cost=[1, 5, 4], spill_cost=0.1)
    load = fx.Independent(load=[[0], [0], [0, 2]])
    return fx.Model(units, **{"balance": balance, "uncertainty": load, "stages": 3, **changes})


def rich_model(conic=False, **changes):
    cars = fx.DeferrableLoad(
        members=["a", "b"],
        power_limit=fx.Each([1, 2]),
        capacity=3,
        required=[0, 0, 0, 1.5],
        curtail_cost=3,
        ramp_up=1.5,
        consumption_cost=[0.1, 0.2, 0.3, 0.15],
        bus="north",
    )
    house = fx.ThermostaticLoad(
        initial_temperature=19,
        ideal=20,
        ambient=12,
        leak=0.1,
        heat_limit=2,
        heat_gain=1.5,
        heat_cost=0.2,
        discomfort=cp.square,
        bus="south",
    )
    options = {
        "buses": {
            "north": fx.Balance(wind=fx.Random("wind"), shed_cost=4, spill_cost=0.1),
            "south": fx.Balance(demand=1, shed_cost=5, spill_cost=0.1),
        },
        "lines": {"tie": fx.Line(source="north", target="south", limit=2)},
        "uncertainty": fx.Markov(wind=[1, 5], **CHAIN),
        "terminal": {"tanks.level": fx.TerminalValue(price=1.5)},
        "stages": 4,
        "step_hours": 0.5,
        "discount": 0.9,
    }
    units = {"cars": cars, "house": house, "tanks": Tanks(conic=conic, bus="south")}
    return fx.Model(units, **options | changes)


def quick(model, risk=None):
    return model.train(risk, iterations=4, upper_bound="none")


@cache
def battery_policy():
    return quick(battery_model())


def known(model, **values):
    """The model with one certain path."""
    path = fx.Independent({name: [[v] for v in row] for name, row in values.items()})
    return dataclasses.replace(model, uncertainty=path)


def test_every_baseline_by_hand():
    result = fx.backtest({"sddp": battery_model().train()}, {"load": [[0, 0, 0], [0, 0, 2]]})
    # A stored unit costs 1.01, and 0.01 more when used. The mean load is 1, so a plan stores 1.
    expected = {
        "sddp": [2.02, 2.04],
        "myopic": [0, 8],
        "rolling horizon": [1.01, 1.02 + 4],
        "perfect foresight": [0, 2.04],
    }
    assert list(result.policy) == list(expected)
    np.testing.assert_allclose(result.total_cost, list(expected.values()), atol=1e-7)
    np.testing.assert_allclose(result.shed_energy, [[2, 2], [0, 2], [1, 2], [0, 2]], atol=1e-7)
    mean = result.sel(metric="mean_cost")
    np.testing.assert_allclose(mean.difference, [0, 1.97, 0.985, -1.01], atol=1e-7)
    assert (result.attrs["method"], result.attrs["reference"]) == ("backtest", "sddp")
    assert list(result.status) == ["converged", "", "", ""]
    np.testing.assert_allclose(result.lower_bound, [2.03, np.nan, np.nan, np.nan], rtol=1e-3)


@pytest.mark.parametrize("conic", [False, True])
def test_foresight_is_each_path_s_optimum_and_never_above_a_policy(conic):
    model, wind = rich_model(conic), np.random.default_rng(0).uniform(0, 6, (12, 4))
    policies = {"neutral": quick(model), "robust": quick(model, "worst")}
    result = fx.backtest(policies, {"wind": wind}, keep="price")
    best = result.sel(policy="perfect foresight")
    assert (best.total_cost <= result.total_cost + 1e-6).all()
    for path in range(2):
        exact = known(model, wind=wind[path]).solve()
        assert best.total_cost[path] == pytest.approx(exact.attrs["objective"], abs=1e-5)
        np.testing.assert_allclose(best.price[path], exact.price[0], atol=5e-3)


def test_totals_are_energies_summed_over_members_and_buses():
    policy, paths = quick(rich_model()), {"wind": [[0, 0, 0, 0], [9, 9, 9, 9]]}
    result, run = fx.backtest({"p": policy}, paths, baselines=()), policy.simulate(paths)
    for total, name, hours in [
        ("total_cost", "total_cost", 1),
        ("shed_energy", "shed", 0.5),
        ("spilled_energy", "spill", 0.5),
        ("curtailment", "cars.curtail", 0.5),
        ("discomfort", "house.discomfort", 1),
    ]:
        expected = hours * run[name].to_numpy().reshape(2, -1).sum(axis=1)
        assert expected.max() > 0.01
        np.testing.assert_allclose(result[total][0], expected, atol=1e-9)


def test_rolling_horizon_replans_on_conditional_means():
    def build(stages, **options):
        balance = fx.Balance(demand=3, wind=fx.Random("wind"), shed_cost=2, spill_cost=0.3)
        terminal = {"tanks.level": fx.TerminalValue(price=0.4)}
        return fx.Model(
            {"tanks": Tanks()},
            balance=balance,
            stages=stages,
            discount=0.9,
            terminal=terminal,
            **options,
        )

    wind, levels, state, costs = [4.2, 1.7, 3.6, 2.0], np.array([1, 5]), None, []
    for stage, seen in enumerate(wind):
        steps = (np.linalg.matrix_power(CHAIN["transition"], k) for k in range(1, 4 - stage))
        future = [[seen], *([(step @ levels)[int(seen > 3)]] for step in steps)]
        plan = build(4 - stage, uncertainty=fx.Independent(wind=future), initial=state).solve()
        state = {"tanks.level": plan["tanks.level"][0, 0].to_numpy()}
        costs.append(plan.cost[0, 0].item())
    policy = quick(build(4, uncertainty=fx.Markov(wind=levels, **CHAIN)))
    result = fx.backtest({"p": policy}, {"wind": [wind]}, baselines=BASELINES[1], keep="cost")
    np.testing.assert_allclose(result.cost[1, 0], costs, atol=1e-2)  # squares are tangents


@pytest.mark.parametrize("timing", ["before_horizon", "before_outcome"])
def test_decisions_in_advance_are_planned_on_the_expectation(timing):
    market = fx.DayAhead(price=1, buy_limit=9, up_premium=3, down_premium=0.5, timing=timing)
    model = fx.Model(
        {"market": market},
        balance=fx.Balance(demand=fx.Random("load"), shed_cost=50, spill_cost=50),
        uncertainty=fx.Markov(load=[1, 5], **CHAIN),
        stages=2,
    )
    paths = {"load": [[1, 1], [5, 4]]}
    result = fx.backtest({"p": quick(model)}, paths, keep="market.schedule")
    means = [[3, 1.4], [3, 3.8]] if timing == "before_outcome" else [[3, 2.6]] * 2
    for name, expected in zip(BASELINES, [means, means, paths["load"]], strict=True):
        np.testing.assert_allclose(result["market.schedule"].sel(policy=name), expected, atol=1e-7)
    assert result.total_cost.sel(policy="perfect foresight").values == pytest.approx([2, 9])


def flat_prices(**options):
    battery = fx.Storage(capacity=4, initial_energy=2, charge_limit=2, discharge_limit=2)
    balance = fx.Balance(demand=fx.Random("load"), shed_cost=5, spill_cost=0)
    return fx.Model({"battery": battery}, balance=balance, **options)


def test_a_plan_that_is_indifferent_neither_hurries_nor_puts_off():
    model = flat_prices(uncertainty=fx.Independent(load=[1, 3]), stages=2)
    result = fx.backtest({"p": quick(model)}, {"load": [[2, 0]]}, keep="battery.energy")
    # With 2 needed now and 2 expected later, using anything from 0 to 2 now is as good.
    planned = result.sel(policy="rolling horizon")
    assert planned["battery.energy"][0, 0] == pytest.approx(1)
    assert planned.total_cost[0] == pytest.approx(5)


def test_a_myopic_rule_that_is_indifferent_keeps_to_the_middle():
    model = flat_prices(uncertainty=fx.Independent(load=[-2, 3]), stages=2)
    result = fx.backtest({"p": quick(model)}, {"load": [[-2, 0]]}, keep="battery.energy")
    # Spilling is free, so anything from emptying the battery to filling it is as good.
    assert result["battery.energy"].sel(policy="myopic")[0, 0] == pytest.approx(2)


def test_a_baseline_s_day_does_not_depend_on_the_other_days():
    model = flat_prices(uncertainty=fx.Markov(load=[-1, 3], **CHAIN), stages=5)
    units = {**model.units, "spare": fx.Storage(capacity=1, charge_limit=1, discharge_limit=1)}
    policies = {"p": quick(dataclasses.replace(model, units=units))}
    load = np.random.default_rng(0).uniform(-2, 4, (30, 5))
    together, apart = (fx.backtest(policies, {"load": days}) for days in (load, load[::-3]))
    np.testing.assert_allclose(apart.total_cost[1:], together.total_cost[1:, ::-3], atol=1e-7)


def test_the_myopic_rule_stays_feasible():
    cars = fx.DeferrableLoad(
        power_limit=2, capacity=5, required=[0, 0, 0, 5], curtail_limit=0, curtail_cost=0
    )
    balance = fx.Balance(wind=fx.Random("wind"), shed_cost=1, spill_cost=0)
    model = fx.Model(
        {"cars": cars}, balance=balance, uncertainty=fx.Independent(wind=[0, 1]), stages=4
    )
    result = fx.backtest({"p": quick(model)}, {"wind": [[0] * 4]}, keep="cars.power")
    np.testing.assert_allclose(result["cars.power"].sel(policy="myopic"), [[0, 1, 2, 2]], atol=1e-6)


def test_baselines_prepare_for_a_rare_requirement_whether_or_not_it_comes():
    store = fx.Storage(capacity=3, charge_limit=1, discharge_limit=1, required=fx.Random("need"))
    need = fx.Independent(need=[[0], [0], [0, 3]], probability=[[1], [1], [0.999, 0.001]])
    balance = fx.Balance(shed_cost=[3, 2, 1], spill_cost=1)
    model = fx.Model({"store": store}, balance=balance, uncertainty=need, stages=3)
    result = fx.backtest({"p": quick(model)}, {"need": [[0, 0, 0], [0, 0, 3]]})
    np.testing.assert_allclose(result.total_cost, [[5, 6]] * 3 + [[0, 6]], atol=1e-6)


def test_without_a_feasible_plan_the_rolling_horizon_is_myopic_and_says_so():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Valve(fx.Unit):
        def build(self, stage):
            flow = stage.control("flow", lower=-1, upper=1)
            stage.require(stage.at(fx.Random("sign")) * flow == 1)  # impossible at the mean, 0
            stage.cost(flow)

    model = fx.Model({"valve": Valve()}, uncertainty=fx.Independent(sign=[-1, 1]), stages=2)
    with pytest.warns(fx.FlexcvxWarning, match="rolling horizon: at times no plan"):
        result = fx.backtest({"p": quick(model)}, {"sign": [[1, 1], [-1, 1]]})
    np.testing.assert_allclose(result.total_cost, [[2, 0]] * 4, atol=1e-7)


def test_on_a_tree_that_splits_only_at_first_a_large_fleet_s_plan_is_perfect():
    houses = dataclasses.replace(rich_model().units["house"], members=30, bus=None)
    tree = fx.Tree(wind=[0, 40, 5, 90], parent=[-1, -1, 0, 1], probability=[0.5, 0.5, 1, 1])
    balance = fx.Balance(wind=fx.Random("wind"), shed_cost=1, spill_cost=0.1)
    model = fx.Model({"houses": houses}, balance=balance, uncertainty=tree, stages=2)
    costs = fx.backtest({"p": quick(model)}, {"wind": [[0, 5], [40, 90]]}).total_cost
    np.testing.assert_allclose(costs[2:], [model.solve().total_cost] * 2, rtol=1e-5)


def test_no_decision_depends_on_later_hours():
    model = rich_model()
    market = fx.DayAhead(price=1, buy_limit=3, up_premium=2, down_premium=1, bus="south")
    model = dataclasses.replace(model, units={**model.units, "market": market})
    policies, rng = {"p": quick(model, "l2:radius=0.2")}, np.random.default_rng(1)
    wind, keep = rng.uniform(0, 6, (8, 4)), ["cars.*", "house.heat", "tanks.flow", "market.*"]
    before = fx.backtest(policies, {"wind": wind}, keep=keep)
    names = [name for name in before.data_vars if "stage" in before[name].dims]
    for days, stage in [(slice(None), 1), (slice(0, 4), 3)]:
        changed = wind.copy()
        changed[days, stage:] = 6 - changed[days, stage:]
        after = fx.backtest(policies, {"wind": changed}, keep=keep)
        early = [run[names].isel(stage=slice(stage)) for run in (before, after)]
        xr.testing.assert_allclose(*(run.isel(policy=slice(3)) for run in early), atol=1e-9)
        assert abs(early[0] - early[1])["market.schedule"][3].max() > 0.01 or stage == 3
        assert abs(before.total_cost - after.total_cost).max("path").min() > 0.01


def test_kept_variables_do_not_take_the_model_s_date():
    policy = quick(battery_model(start="2030-01-01 00:00+01:00"))
    result = fx.backtest({"p": policy}, {"load": [[0, 0, 2]]}, keep="shed")
    assert result.shed.dims == ("policy", "path", "stage")
    assert "time" not in result.coords


@pytest.mark.parametrize(("start", "hour"), [(None, 0), ("2030-01-02 06:00", 6)])
def test_a_series_is_cut_into_all_of_its_days(start, hour):
    stamps = pd.date_range("2030-01-01", periods=72, freq="h")
    load = pd.Series(stamps.day * (stamps.hour == hour + 2), stamps)
    result = fx.backtest({"p": quick(battery_model(start=start))}, load, baselines="myopic")
    assert result.total_cost.sel(policy="myopic").values == pytest.approx([4, 8, 12])


def test_one_variable_of_whole_days_keeps_its_days_and_its_step():
    def days(step):
        stamps = pd.date_range("2030-01-01", periods=48, freq=step)
        return fx.whole_days(pd.Series(1, stamps, name="load"), stages=3)["load"]

    policies = {"p": battery_policy()}
    assert list(fx.backtest(policies, days("h"), baselines=()).day.dt.day) == [1, 2]
    with pytest.raises(fx.InputError, match="has steps of 2 h"):
        fx.backtest(policies, days("2h"))


def test_days_lost_to_a_clock_change_are_pointed_out():
    stamps = pd.date_range("2024-03-29", periods=40, freq="3h", tz="Europe/Berlin")
    policies = {"p": quick(battery_model(start=stamps[0], step_hours=3))}
    with pytest.warns(fx.FlexcvxWarning, match=r"1 day\(s\) were left out"):
        fx.backtest(policies, pd.Series(1, stamps), baselines=())


def test_workers_change_nothing():
    policy = battery_policy()
    paths = {"load": np.random.default_rng(0).uniform(0, 2, (160, 3))}
    cluster = StandInCluster()
    alone, shared = (fx.backtest({"p": policy}, paths, workers=n) for n in (None, cluster))
    assert cluster.tasks > 6  # three baselines, in two parts each
    xr.testing.assert_identical(alone, shared)


def test_a_policy_for_another_system_is_pointed_out():
    model = battery_model()
    gifted = dataclasses.replace(model, initial={"battery.energy": 2})
    with pytest.warns(fx.FlexcvxWarning, match="gifted: costs less than perfect foresight"):
        fx.backtest({"p": quick(model), "gifted": quick(gifted)}, {"load": [[0, 0, 2]]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"policies": {}}, "policies: give at least one"),
        ({"policies": {"p": 3}}, "policies.p: expected a Policy"),
        ({"paths": 10}, "paths: give held-out days"),
        ({"paths": {"load": [[0, 1]]}}, "paths.load: has the shape"),
        ({"paths": {"load": [[0, 1, np.nan]]}}, "paths.load: found NaN"),
        ({"paths": xr.Dataset(attrs={"step_hours": 0.25})}, "steps of 0.25 h"),
        ({"baselines": ["myopik"]}, "did you mean 'myopic'"),
        ({"reference": "q"}, "reference: unknown policy"),
        ({"tail": 0}, "tail: must be above 0"),
        ({"confidence": 95}, "confidence: must be at most 1"),
        ({"block": 5}, "block: 1 paths"),
        ({"keep": "batery.energy"}, "did you mean 'battery.energy'"),
    ],
)
def test_bad_input_is_named(options, message):
    good = {"policies": {"p": battery_policy()}, "paths": {"load": [[0, 0, 1]]}}
    with pytest.raises(fx.InputError, match=message):
        fx.backtest(**good | options)


def test_policies_must_fit_together():
    policy, paths = battery_policy(), {"load": [[0, 0, 1]]}
    with pytest.raises(fx.InputError, match=r"policies\.b: has discount 0\.5"):
        fx.backtest({"a": policy, "b": quick(battery_model(discount=0.5))}, paths)
    with pytest.raises(fx.InputError, match="is a baseline's"):
        fx.backtest({"myopic": policy}, paths)
