"""A warm start reuses what it can, and its bounds hold whatever has changed."""

from functools import cache

import numpy as np
import pytest
from places import SAMPLES
from portfolios import balance, case, plant, unit, windy
from pytest import approx

import flexcvx as fx

pytestmark = pytest.mark.filterwarnings("ignore::flexcvx.FlexcvxWarning")
CHAIN = [[0.7, 0.3, 0], [0.2, 0.6, 0.2], [0, 0.4, 0.6]]
YESTERDAY = {
    "prices": (2.0, 3.0, 4.0, 3.0),
    "members": ("a", "b"),
    "ramp": 0.6,
    "due": 3.0,
    "wind": (0, 2, 5),
    "chain": CHAIN,
    "risk": "cvar:tail=0.3",
    "energy": 0.2,
    "size": 1.0,
    "discount": 1.0,
    "hours": 1.0,
    "ahead": None,
}
# Nearly all of these lower the optimum, so that a cut which should have gone would show.
CHANGES = [
    {"prices": (0.5, 3.0, 4.0, 3.0)},
    {"prices": (2.0, 3.0, 4.0, -1.0)},
    {"prices": (4.0, 3.0)},
    {"prices": (0.1, 2.0, 3.0, 4.0, 3.0)},
    {"prices": (2.0, 3.0, 4.0)},
    {"members": ("b", "c", "a")},
    {"ramp": 5.0},
    {"due": 0.5},
    {"wind": (1, 3, 5)},
    {"chain": [[0.1, 0.9, 0], [0.1, 0.2, 0.7], [0, 0.1, 0.9]]},
    {"chain": None},
    {"risk": "l2:radius=0.05"},
    {"risk": ("cvar:tail=0.3",) * 3 + ("expectation",), "prices": YESTERDAY["prices"]},
    {"energy": 2.0},
    {"size": 1e-6},
    {"size": 1e6},
    {"discount": 0.7},
    {"hours": 1.5},
    {"ahead": "before_horizon"},
]


def site(**changes):
    given = YESTERDAY | changes
    size, stages, wind = given["size"], len(given["prices"]), np.array(given["wind"])
    units = {
        "gas": plant(up_cost=given["prices"], up_limit=10 * size, down_limit=size),
        "store": fx.Storage(
            members=list(given["members"]),
            capacity=2 * size,
            charge_limit=size,
            discharge_limit=size,
            charge_efficiency=0.9,
            initial_energy=given["energy"] * size,
        ),
        "car": fx.DeferrableLoad(
            power_limit=2 * size,
            capacity=3.2 * size,
            required=[0] * (stages - 1) + [given["due"] * size],
            ramp_up=2 * size,
            ramp_down=given["ramp"] * size,
            curtail_cost=9,
            curtail_limit=0,
        ),
    }
    if given["ahead"]:
        premiums = {"up_premium": 3, "down_premium": 1}
        units["market"] = fx.DayAhead(
            price=1.5, buy_limit=2 * size, timing=given["ahead"], **premiums
        )
    process = fx.Independent(wind=wind * size)
    if given["chain"]:
        process = fx.Markov(wind=wind * size, initial=[0.3, 0.4, 0.3], transition=given["chain"])
    risk = given["risk"]
    return fx.Model(
        units,
        balance=balance(demand=3 * size, wind=fx.Random("wind")),
        uncertainty=process,
        stages=stages,
        risk=risk if isinstance(risk, str) else risk[-stages:],
        discount=given["discount"],
        step_hours=given["hours"],
    )


def yesterday(method, ahead=None):
    return _trained(method, ahead)


@cache
def _trained(method, ahead):
    options = {"gap": 1e-4} if method == "sddp" else {"iterations": 2, "upper_bound": "none"}
    return site(ahead=ahead).train(method=method, **options)


def check(model, method, old, *, to_the_end=False):
    optimum = model.solve(keep="cost").objective
    slack = 2e-6 * abs(optimum)
    policy = model.train(method=method, warm_start=old, iterations=1, upper_bound="none")
    assert policy.warm_start.reused
    assert -np.inf < policy.lower_bound <= optimum + slack
    if to_the_end:  # a feasibility cut that should have gone would keep it from the optimum
        assert policy.train(gap=1e-6).upper_bound == approx(optimum, abs=slack)
        assert policy.lower_bound == approx(optimum, abs=slack)


@pytest.mark.parametrize("change", CHANGES, ids=lambda change: next(iter(change)))
def test_bounds_stay_valid_after_each_change(change):
    model = site(**change)
    check(model, "sddp", yesterday("sddp"), to_the_end=bool(change.keys() & {"ramp", "due"}))
    if change.keys() & {"risk", "chain"}:  # prices keep nothing else that a bound rests on
        check(model, "prices", yesterday("prices"))


@pytest.mark.parametrize("seed", range(3))
def test_bounds_stay_valid_after_random_changes(seed):
    rng = np.random.default_rng(seed)
    ahead = ["before_horizon", "before_outcome", "once"][seed % 3]
    changes = {"ahead": ahead}
    for at in rng.choice(len(CHANGES), 1 + seed % 2, replace=False):
        changes |= CHANGES[at]
    model = site(**changes)
    check(model, "sddp", yesterday("sddp", ahead))
    if not seed:
        check(model, "prices", yesterday("prices"))


def test_a_floor_goes_when_the_bounds_before_it_widen():
    def model(room):
        def build(stage):
            stock = stage.state("stock", initial=0, lower=0, upper=stage.at([room, 0]))
            stage.cost(-stock.start)
            stage.cost(0.1 * stock.end)

        return fx.Model({"u": unit(build)}, stages=2)

    policy = model(5).train(warm_start=model(1).train())
    assert policy.lower_bound == approx(-4.5)


def test_an_own_measure_is_told_from_another_of_the_same_name():
    class Leaning(fx.RiskMeasure):
        def __init__(self, share):
            self.share = share

        def weights(self, costs, nominal, outcomes):
            worst = np.eye(costs.shape[1])[costs.argmax(axis=1)]
            return (1 - self.share) * nominal + self.share * worst

    model = site(chain=[[1, 0, 0], [0.2, 0.6, 0.2], [0.3, 0.1, 0.6]])
    policy = model.train(Leaning(0), warm_start=model.train(Leaning(1)), gap=1e-6)
    assert "cuts" not in policy.warm_start.reused
    assert policy.lower_bound == approx(model.solve("expectation").objective)


@pytest.mark.parametrize("ahead", [None, "before_horizon"])
def test_every_cut_is_kept_if_only_the_first_state_changed(ahead, tmp_path):
    old, model = yesterday("sddp", ahead), site(energy=0.3, ahead=ahead)
    old.save(tmp_path / "policy")
    new = model.train(warm_start=tmp_path / "policy", iterations=1, upper_bound="none")
    assert new.warm_start.reused.startswith("all ")
    state = old.decide(0, observed={"wind": 2}).state
    assert new.value(1, state) >= old.value(1, state) - 1e-9
    assert new.lower_bound == approx(model.solve().objective, rel=1e-2)


def test_prices_are_kept_if_only_the_first_state_changed():
    old, options = yesterday("prices"), {"iterations": 1, "upper_bound": "none"}
    new = site().train(warm_start=old, **options)
    assert new.method == "prices"
    assert new.warm_start.reused.startswith("everything")
    assert new.lower_bound > old.lower_bound * (1 - 1e-3)
    assert new.lower_bound > site().train(method="prices", **options).lower_bound


def test_only_the_cuts_after_a_change_are_kept():
    policy = site(prices=(2.0, 3.0, 1.0, 3.0)).train(warm_start=yesterday("sddp"), iterations=1)
    assert "cuts of the unchanged last stages and the trial points" in policy.warm_start.reused


def test_the_time_saved_is_counted_from_the_last_cold_training(tmp_path):
    old = yesterday("sddp")
    second = site(due=2).train(warm_start=old, checkpoint=tmp_path / "policy")
    third = site(due=1).train(warm_start=tmp_path / "policy")
    cold = float(old.history.seconds[-1])
    assert third.warm_start.cold_seconds == second.warm_start.cold_seconds == cold
    assert third.warm_start.seconds_saved == approx(cold - float(third.history.seconds[-1]))
    assert fx.Policy.load(tmp_path / "policy", second.model).warm_start == second.warm_start
    assert "warm start" in repr(third)
    cut_short = site(due=1).train(warm_start=old, iterations=1, upper_bound="none")
    assert cut_short.warm_start.seconds_saved is None
    assert old.warm_start is None


def test_another_method_has_nothing_to_give():
    with pytest.warns(fx.FlexcvxWarning, match="nothing was reused"):
        policy = site().train(method="sddp", warm_start=yesterday("prices"))
    assert (policy.warm_start.reused, policy.warm_start.seconds_saved) == (None, None)


@pytest.mark.parametrize(
    ("sample", "name"),
    [
        ("1", "dead-end"),
        ("1-ahead", "day-ahead"),
        ("2", "dead-end"),
        ("2-prices", "mixed-markov"),
    ],
)
def test_released_files_serve_as_a_warm_start(sample, name):
    check(case(name), "prices" if "prices" in sample else "sddp", SAMPLES / f"policy-{sample}.zip")


def test_what_is_no_policy_is_refused(tmp_path):
    (tmp_path / "text").write_text("no")
    for given, reason in ((3, "expected a Policy"), (tmp_path / "text", "damaged")):
        with pytest.raises(fx.InputError, match=reason):
            site().train(warm_start=given)


@pytest.mark.parametrize("method", ["sddp", "prices"])
def test_a_simulation_starts_from_any_state(method):
    battery = fx.Storage(capacity=4, charge_limit=0, discharge_limit=2)
    policy = windy({"gas": plant(), "b": battery}, wind=[0], stages=3).train(method=method)
    run = policy.simulate(1, initial={"b.energy": 1.5})
    assert run["b.energy"][0, 0] + run["b.discharge"][0, 0] == approx(1.5)
    with pytest.raises(fx.InputError, match=r"initial: unknown state 'b.enrgy'"):
        policy.simulate(1, initial={"b.enrgy": 1})


def test_a_schedule_bought_in_advance_leaves_the_first_state_alone():
    model = site(prices=(2.0,) * 5, chain=None, wind=(0, 5), ahead="before_horizon")
    run = model.train(iterations=3).simulate(1, initial={"store.energy": [2, 1]}).isel(path=0)
    before = run["store.energy"] - 0.9 * run["store.charge"] + run["store.discharge"]
    assert before[0].values == approx([2, 1])
