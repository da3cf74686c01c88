"""Local processes and a real Dask cluster on loopback, with workers that die."""

import importlib
import operator
import os
import signal
import threading
import time
from dataclasses import dataclass
from pathlib import Path

import dask
import highspy
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from distributed.utils import get_mp_context
from member_kinds import mixed_fleet
from portfolios import plant, windy
from stand_in_cluster import StandInCluster
from threadpoolctl import ThreadpoolController

import flexcvx as fx
from flexcvx.model.policy import future_costs
from flexcvx.parallel import Crew, one_thread
from flexcvx.prices import family_search, other_search
from flexcvx.training.tuning import TUNING


def make_model():
    class Tank(fx.Unit):  # defined here, as a user's would be in a script or a notebook
        def build(self, stage):
            level = stage.state("level", initial=1, lower=0, upper=5)
            stage.require(level.end - level.start <= 2, level.end >= stage.at([0, 0, 0, 0, 5]))
            stage.cost(0.05 * (level.end - level.start) ** 2)
            stage.consume(level.end - level.start)

    return windy({"grid": plant(up_cost=[1, 2, 1, 3, 2]), "tank": Tank()}, stages=5)


def dying_measure(marker):
    """The expectation, which kills the first worker that uses it once the marker exists."""

    @dataclass(frozen=True)
    class Dying(fx.RiskMeasure):
        parent: int

        def weights(self, costs, nominal, outcomes):
            if os.getpid() != self.parent:
                try:
                    marker.unlink()
                except FileNotFoundError:
                    return nominal
                os.kill(os.getpid(), signal.SIGKILL)
            return nominal

    return Dying(os.getpid())


@pytest.fixture(scope="module", params=["local", "dask"])
def workers(request):
    if request.param == "local":
        yield 2
        return
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}):
        # Importing takes seconds, and so is done once for all workers and their replacements.
        get_mp_context().set_forkserver_preload(["distributed", "flexcvx"])
        with (
            LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
            Client(cluster) as client,
        ):
            yield client


def test_training_reaches_the_optimum(workers):
    model = make_model()
    policy = model.train("l2:radius=0.2", gap=1e-5, workers=workers)
    assert policy.lower_bound == pytest.approx(model.solve("l2:radius=0.2").objective, rel=1e-5)


@pytest.mark.filterwarnings("ignore::flexcvx.FlexcvxWarning")
def test_prices_do_not_depend_on_the_workers(workers, monkeypatch):
    monkeypatch.setattr(other_search, "TUNING", TUNING._replace(stages_for_processes=0))
    monkeypatch.setattr(family_search, "CHUNK", 3)
    model, options = mixed_fleet(), {"method": "prices", "iterations": 1, "upper_bound": "none"}
    alone, spread = (model.train(workers=own, **options) for own in (None, workers))
    assert spread.lower_bound == alone.lower_bound
    xr.testing.assert_identical(spread.evaluate(), alone.evaluate())


def test_simulation_does_not_depend_on_the_workers(workers):
    policy = make_model().train()
    xr.testing.assert_identical(policy.simulate(6000, workers=workers), policy.simulate(6000))


def test_independent_runs(workers):
    model = make_model()

    def bound(radius):
        return model.train(fx.L2(radius=radius)).lower_bound

    assert fx.parallel_map(bound, [0, 0.3], workers=workers) == [bound(0), bound(0.3)]
    with pytest.raises(fx.InputError, match="radius"):
        fx.parallel_map(bound, [-1], workers=workers)


def test_tasks_spread_over_the_workers(workers):
    def process(_):
        time.sleep(0.1)
        return os.getpid()

    assert len(set(fx.parallel_map(process, range(6), workers=workers))) == 2


def test_no_cut_is_lost_when_a_worker_is_killed(workers, tmp_path, monkeypatch):
    monkeypatch.setattr("flexcvx.sddp.method.is_compiled", lambda program: False)  # no threads
    model, marker = make_model(), tmp_path / "die"
    options = {"gap": 0, "iterations": 4, "upper_bound": "none", "workers": workers}
    calm = model.train(dying_measure(marker), **options)

    def arm(progress):
        if progress.iteration == 2:
            marker.touch()
        if isinstance(workers, Client):  # a round has a task for each worker that is there
            workers.wait_for_workers(2)

    troubled = model.train(dying_measure(marker), progress=arm, **options)
    assert not marker.exists()
    for ours, theirs in zip(future_costs(calm).pools, future_costs(troubled).pools, strict=True):
        np.testing.assert_array_equal(ours[0].rows, theirs[0].rows)


def test_kept_processes_follow_the_callers_surroundings(tmp_path, monkeypatch):
    def look(name):
        return Path("note").read_text(), importlib.import_module(name).__name__, os.environ["SITE"]

    for name in ("first_site", "second_site"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "note").write_text(name)
        (tmp_path / name / f"{name}.py").touch()
        monkeypatch.chdir(tmp_path / name)
        monkeypatch.syspath_prepend(tmp_path / name)
        monkeypatch.setenv("SITE", name)
        assert fx.parallel_map(look, [name] * 4, workers=2) == [(name,) * 3] * 4


def test_a_crew_follows_workers_that_come_and_go():
    cluster = StandInCluster()
    cluster.threads = {}
    crew = Crew(cluster, 10)
    for threads, size, new in (
        ({}, 1, []),
        ({"a": 2, "b": 1}, 3, ["a", "a", "b"]),
        ({"b": 1, "c": 1}, 2, ["c"]),
    ):
        cluster.threads, cluster.homes = threads, []
        assert crew.size == size
        assert list(crew.map(operator.add, range(4))) == [10, 11, 12, 13]
        assert cluster.homes == new


def highs_solves(threads):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", threads)
    highs.addVar(1, 2)
    return highs.run() == highspy.HighsStatus.kOk


def test_the_users_highs_keeps_its_choice_of_threads():
    model = windy({"grid": plant()}, stages=2)
    for threads, solve in enumerate([lambda: model.solve(solver="HIGHS"), model.train], start=11):
        solve()
        assert highs_solves(threads)
    with one_thread():
        assert highs_solves(1)


def test_the_blas_limit_is_lifted_when_threads_leave_in_the_order_they_came():
    blas = ThreadpoolController().select(user_api="blas")
    entered, may_leave = threading.Event(), threading.Event()

    def limits():
        return {library["num_threads"] for library in blas.info()}

    def stay():
        with one_thread():
            entered.set()
            may_leave.wait()

    other = threading.Thread(target=stay)
    with blas.limit(limits=2):
        before = limits()
        with one_thread():
            other.start()
            entered.wait()
            meanwhile = limits()
        may_leave.set()
        other.join()
        assert (meanwhile, limits()) == ({1}, before)
