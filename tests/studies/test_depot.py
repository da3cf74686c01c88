"""The depot study, at a small size."""

import re

import numpy as np
import pytest
from click.testing import CliRunner

import flexcvx as fx
from studies.depot import depot, folds


@pytest.mark.filterwarnings("ignore::flexcvx.FlexcvxWarning")
def test_the_policy_is_judged_beside_its_baselines():
    run = CliRunner().invoke(depot, ["--cars", "8", "--days", "2", "--iterations", "2"])
    assert "by the method 'prices'" in run.output
    ours, best = (
        float(re.search(rf"^{name} +(\S+)", run.output, re.M)[1])
        for name in ("policy", "perfect foresight")
    )
    assert best <= ours


def test_each_day_is_tested_once_by_a_policy_that_never_saw_it():
    pairs = folds(fx.synthetic_history_path(), "quarters")
    tested = np.concatenate([test["day"] for _, test in pairs])
    assert len(pairs) == 4
    for training, test in pairs:
        assert np.array_equal(np.sort(np.r_[training["day"], test["day"]]), np.unique(tested))
