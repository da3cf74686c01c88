"""Members of every kind are shared out among workers, and the policy does not depend on that."""

import numpy as np
import pytest
import xarray as xr
from member_kinds import Cascades, mixed_fleet
from portfolios import plant, windy
from stand_in_cluster import StandInCluster

import flexcvx as fx
from flexcvx.model.policy import future_costs
from flexcvx.prices import family_costs, family_search, team
from flexcvx.prices.team import Team, slices

pytestmark = pytest.mark.filterwarnings("ignore::flexcvx.FlexcvxWarning")
OPTIONS = {"method": "prices", "iterations": 2, "upper_bound": "none"}


@pytest.fixture(autouse=True)
def small_groups(monkeypatch):
    for module in (family_costs, family_search):
        monkeypatch.setattr(module, "CHUNK", 2)


@pytest.mark.parametrize("risk", ["expectation", "l2:radius=0.2"])
def test_every_kind_of_member_goes_to_the_workers_and_nothing_changes(risk, monkeypatch):
    model, sent, task = mixed_fleet(), set(), team._task

    def noted(shared, job):
        sent.add(f"{job[0].__module__.rpartition('.')[2]}.{job[0].__name__}")
        return task(shared, job)

    monkeypatch.setattr(team, "_task", noted)
    alone, spread = (model.train(risk, workers=w, **OPTIONS) for w in (None, StandInCluster()))
    assert sent == {
        *("passes._respond", "passes._value", "other_search._answer", "other_search._prove"),
        *("family_search._warm_up", "family_search._respond", "family_search._prove"),
    }
    optimum = model.solve(risk).objective
    assert 0.9 * optimum < spread.lower_bound == alone.lower_bound <= optimum
    # Each member has a deadline, which it meets only by what the workers learnt for it.
    [lessons] = future_costs(spread).learning.lessons
    assert {member for _, member, _ in lessons.dead_ends} == set(range(5))
    assert np.all(lessons.trials[2, :, :, 0] < lessons.trials[0, :, :, 0])  # each was drawn down
    assert all(any(block.experience.dead_ends) for block in future_costs(spread).split.others)
    xr.testing.assert_identical(spread.evaluate(), alone.evaluate())
    assert spread.value(0) == pytest.approx(spread.lower_bound)


def test_small_families_are_shared_out_too(monkeypatch):
    monkeypatch.setattr(family_search, "CHUNK", 64)
    units = {"gas": plant(up_limit=20), "east": Cascades(members=4), "west": Cascades(members=5)}
    model, cluster = windy(units, demand=8, stages=3), StandInCluster()
    alone, spread = (model.train(workers=own, **OPTIONS) for own in (None, cluster))
    assert cluster.tasks > 2 * 20  # one for each family in each step
    assert spread.lower_bound == alone.lower_bound <= model.solve().objective + 1e-6
    assert spread.value(0) == pytest.approx(spread.lower_bound)


def test_a_deadline_that_cannot_be_met_is_named_by_a_worker():
    with pytest.raises(fx.InfeasibleError, match=r"units\.lakes: drawdown"):
        mixed_fleet(last=-0.1).train(workers=StandInCluster(), **OPTIONS)


def scaled(shared, common, part, tick):
    tick(part)
    return shared + common * part


@pytest.mark.parametrize(("cluster", "threads"), [(None, 1), (None, 2), (StandInCluster(), 1)])
def test_results_come_in_order_and_all_work_is_counted(cluster, threads):
    work = []
    found = Team(cluster, 7, work.append, threads).map(scaled, 10, range(100))
    assert (list(found), work) == (list(range(7, 1007, 10)), list(range(100)))
    assert not cluster or cluster.tasks == 2 + 8  # a copy for each worker, and four tasks each


def test_slices_are_about_equal():
    assert slices(10, 4) == [slice(0, 3), slice(3, 6), slice(6, 10)]
    assert slices(0, 4) == []
