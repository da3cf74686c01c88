"""Local processes and a real Dask cluster on loopback, with workers that die."""

import os
import signal
import time
from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from portfolios import plant, windy

import flexcvx as fx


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
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_training_reaches_the_optimum(workers):
    model = make_model()
    policy = model.train("l2:radius=0.2", gap=1e-5, workers=workers)
    assert policy.lower_bound == pytest.approx(model.solve("l2:radius=0.2").objective, rel=1e-5)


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


def test_no_cut_is_lost_when_a_worker_is_killed(workers, tmp_path):
    model, marker = make_model(), tmp_path / "die"
    options = {"gap": 0, "iterations": 4, "upper_bound": "none", "workers": workers}
    calm = model.train(dying_measure(marker), **options)

    def arm(progress):
        if progress.iteration == 2:
            marker.touch()

    troubled = model.train(dying_measure(marker), progress=arm, **options)
    assert not marker.exists()
    for ours, theirs in zip(calm._training.pools, troubled._training.pools, strict=True):
        np.testing.assert_array_equal(ours[0].rows, theirs[0].rows)
