"""What a dataset of results holds."""

import pytest
from result_kinds import hand


def test_the_hand_model_has_the_costs_that_the_other_tests_rely_on():
    assert hand()["cost"].sel(stage=1).values == pytest.approx([14, 2, 2] * 3, abs=1e-6)
    assert hand().attrs["objective"] == pytest.approx(2 * (0.2 * 14 + 0.8 * 2))
