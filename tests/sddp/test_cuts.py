"""The kernel that selects cuts, against the same rule in plain NumPy."""

import copy

import numpy as np
import pytest

from flexcvx.sddp.cuts import Pool, add_cuts


def tangents(rng, count, size):
    """To a bowl, each lowered by a random amount."""
    points = rng.normal(size=(count, size))
    return points, (points**2).sum(axis=1) - rng.random(count), 2 * points


@pytest.mark.parametrize("size", [0, 1, 4])
def test_pools_keep_the_floor_the_dead_ends_and_each_points_highest_cut(size):
    rng = np.random.default_rng(size)
    pools = [Pool(-5.0, size, selective=selective) for selective in (True, False, True)]
    twins = [Pool(-5.0, size, selective=False).rows for _ in pools]
    seen = [np.zeros((0, size)) for _ in pools]
    pools[0].forbid(np.ones(size), 50.0, ())
    for _ in range(12):
        counts = rng.integers(0, 6, 3).tolist()
        points, values, slopes = tangents(rng, sum(counts), size)
        rows = np.column_stack([-slopes, 1 + 0 * values, (points * slopes).sum(axis=1) - values])
        expected = 0
        for i, own in enumerate(np.split(np.arange(len(rows)), np.cumsum(counts)[:-1])):
            own = own[values[own] > pools[i].value(points[own]) + 1e-9]
            twins[i], seen[i] = np.vstack([twins[i], rows[own]]), np.vstack([seen[i], points[own]])
            expected += len(own)
        assert add_cuts(pools, counts, points, values, slopes) == expected
    np.testing.assert_allclose(pools[1].rows, twins[1])
    for pool, twin, points in zip(pools[::2], twins[::2], seen[::2], strict=True):
        highest = (points @ twin[:, :-2].T + twin[:, -1]).argmin(axis=1)
        needed = np.union1d(highest, [0] if size else highest)
        np.testing.assert_array_equal(pool.points, points)
        np.testing.assert_allclose(pool.rows[~pool.forbids], twin[needed])
        assert len(needed) < len(twin)
    assert pools[0].ids[pools[0].forbids].tolist() == list(pools[0].causes) == [1]


def test_a_snapshot_is_unchanged_and_can_catch_up():
    rng, pool = np.random.default_rng(0), Pool(-5.0, 2, selective=True)
    pool.add(*tangents(rng, 20, 2))
    old, rows = copy.copy(pool), pool.rows.copy()
    assert pool.add(*tangents(rng, 20, 2))
    np.testing.assert_array_equal(old.rows, rows)
    old.absorb(pool.since(old))
    np.testing.assert_array_equal(old.rows, pool.rows)
