"""The memory of past outcomes, on which prices depend."""

import numpy as np
import pytest

from flexcvx.prices.memory import nearest_level


@pytest.mark.parametrize("level", [-1e9, 0.0, 0.1, 1e9])
def test_equal_levels_never_lead_to_another_group(level):
    groups = np.array([0, 1, 2])
    found = nearest_level(groups, np.full(3, 0.1), groups, np.full(3, level))
    assert found.tolist() == [0, 1, 2]


def test_the_nearest_level_is_taken_within_the_group():
    groups, levels = np.array([0, 0, 1, 1]), np.array([5.0, 1.0, 2.0, 9.0])
    found = nearest_level(groups, levels, np.array([0, 0, 1, 1]), np.array([2.0, 9.0, 5.0, 6.0]))
    assert found.tolist() == [1, 0, 2, 3]
