"""What each upper bound means, and the guards around them."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from portfolios import balance, plant, windy
from pytest import approx

import flexcvx as fx
from flexcvx.model import compiled
from flexcvx.scaling import first_scaling
from flexcvx.sddp.envelope import Envelope, Points
from flexcvx.sddp.inner_bound import InnerBound
from flexcvx.sddp.rule import CutRule
from flexcvx.training import deadline
from flexcvx.training.bounds import Estimate
from flexcvx.training.sampled_bound import SampledBound

pytestmark = pytest.mark.filterwarnings("ignore::flexcvx.FlexcvxWarning")


def discounted(stages=4):
    """Costs 2 or 1 in each stage. The battery is too dear to use."""
    battery = fx.Storage(capacity=1, charge_limit=1, discharge_limit=1, throughput_cost=5)
    model = windy({"gas": plant(), "b": battery}, wind=[0, 1], stages=stages, discount=0.5)
    return model, 1.5 * sum(0.5**stage for stage in range(stages))


@pytest.mark.parametrize("kind", ["exact", "deterministic", "statistical"])
def test_every_upper_bound_is_discounted(kind):
    model, right = discounted()
    policy = model.train(upper_bound=kind, iterations=3)
    assert policy.upper_bound_kind == kind
    assert (policy.lower_bound, policy.upper_bound) == approx((right, right))


def test_an_envelope_of_many_states_steers_by_the_discounted_future():
    # Power at 1.5 tomorrow costs 0.75 today, so storing it at 1 does not pay.
    fleet = fx.Storage(members=4, capacity=1, charge_limit=1, discharge_limit=1)
    units = {"gas": plant(up_cost=[1, 1.5]), "b": fleet}
    problem = first_scaling(
        compiled(fx.Model(units, balance=balance(demand=4), stages=2, discount=0.5)).problem
    )
    states = problem.state_for_solver(1, np.array([[0.0] * 4, [1.0] * 4]))
    points = Points.none(4).plus(states, np.zeros(2, np.intp))
    points.values[0] = 6 / problem.cost_unit
    bound = Envelope(CutRule(problem, [], [], 1), 0, points).values(states[:1], np.array([0]), 1)
    assert bound * problem.cost_unit == approx([4 + 0.5 * 6])


def test_what_the_cuts_miss_is_discounted_in_the_statistical_bound():
    # One iteration leaves a poor policy, whose cost is mostly what the cuts miss late in the day.
    fleet = fx.Storage(
        capacity=fx.Each(np.linspace(0.1, 0.5, 22)), charge_limit=0.3, discharge_limit=0.3
    )
    grid = plant(up_cost=[1, 3, 2, 9, 30], up_limit=2)
    model = windy(
        {"grid": grid, "b": fleet}, wind=[1], demand=[0, 0, 2, 4, 5], stages=5, discount=0.7
    )
    policy = model.train(upper_bound="statistical", iterations=1)
    assert policy.upper_bound > 1.05 * policy.lower_bound
    assert policy.upper_bound == approx(policy.evaluate().objective)


def test_bounds_that_cross_are_never_reported(monkeypatch):
    monkeypatch.setattr(InnerBound, "estimate", lambda *_: Estimate(0.0, "deterministic"))
    with pytest.raises(fx.SolveError, match="the bounds crossed"):
        discounted()[0].train(upper_bound="deterministic", iterations=2)


def test_the_exact_bound_is_the_policys_value_where_decisions_tie():
    rng, members = np.random.default_rng(12), 22
    fleet = fx.Storage(
        capacity=fx.Each(rng.integers(1, 4, members) * 4 / members),
        charge_limit=2 / members,
        discharge_limit=2 / members,
    )
    gas = plant(up_cost=[2, 1, 3], down_cost=0, up_limit=3)
    model = windy({"gas": gas, "b": fleet}, demand=[3, 2, 5])
    policy = model.train(iterations=3)
    tree = policy.evaluate()
    assert (policy.upper_bound_kind, policy.upper_bound) == ("exact", approx(tree.objective))
    backwards = policy.simulate({"wind": tree["outcome.wind"].values[::-1]})
    assert float(backwards.total_cost.mean()) == approx(tree.objective)


def test_an_optimum_of_zero_converges_with_no_gap():
    policy = windy({"gas": plant(down_cost=0)}, wind=[2, 3]).train(gap=1e-9)
    assert (policy.status, policy.gap) == ("converged", 0)


@pytest.fixture
def solves_take_a_millisecond(monkeypatch):
    """A clock that goes by the work done, so that the machine's speed has no say."""
    clock, tick = SimpleNamespace(now=0.0), deadline.Deadline.tick

    def timed(self, solves):
        tick(self, solves)
        clock.now += solves / 1000

    monkeypatch.setattr(deadline, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    monkeypatch.setattr(deadline.Deadline, "tick", timed)


def five_batteries(outcomes):
    fleet = fx.Storage(
        capacity=fx.Each(np.linspace(1, 3, 5)),
        charge_limit=0.6,
        discharge_limit=0.6,
        charge_efficiency=np.linspace(0.8, 1, 5),
    )
    prices = list(itertools.islice(itertools.cycle([1, 3, 2]), 10))
    return fx.Model(
        {"gas": plant(up_cost=prices, up_limit=20), "b": fleet},
        balance=balance(demand=9, wind=fx.Random("wind")),
        uncertainty=fx.Independent(wind=np.linspace(0, 12, outcomes)),
        stages=10,
    )


@pytest.mark.usefixtures("solves_take_a_millisecond")
class TestTimeLimits:
    def test_a_sample_replaces_a_proof_that_is_still_loose(self):
        policy = five_batteries(6).train(gap=1e-6, time_limit=12)
        assert (policy.status, policy.upper_bound_kind) == ("time_limit", "statistical")
        assert policy.gap < 0.03

    def test_there_is_a_bound_even_without_time_to_solve_every_outcome(self):
        model, covered = five_batteries(150), 0
        for seed in range(4):
            policy = model.train(gap=1e-6, time_limit=20, seed=seed)
            low, high = policy.confidence_interval
            covered += low <= float(policy.simulate(4000, keep="cost").total_cost.mean()) <= high
        assert covered >= 3  # one interval in twenty misses

    def test_there_is_a_bound_when_a_sample_is_far_slower_than_training(self, monkeypatch):
        usual = SampledBound.__init__

        def slow(self, futures, tick, solves):
            usual(self, futures, lambda count: tick(10 * count), solves)

        monkeypatch.setattr(SampledBound, "__init__", slow)
        policy = five_batteries(150).train(gap=1e-6, time_limit=20)
        assert policy.upper_bound_kind == "statistical"

    def test_time_that_can_yield_no_bound_goes_to_training(self):
        policy = five_batteries(150).train("cvar:tail=0.5", gap=1e-6, time_limit=60)
        assert policy.upper_bound is None
        assert float(policy.history.seconds[-2]) > 0.6 * 60
