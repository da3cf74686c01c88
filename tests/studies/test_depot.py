"""The depot study, at a small size."""

import re

import pytest
from click.testing import CliRunner

from studies.depot import depot


@pytest.mark.filterwarnings("ignore::flexcvx.FlexcvxWarning")
def test_the_policy_is_judged_beside_its_baselines():
    run = CliRunner().invoke(depot, ["--cars", "8", "--days", "2", "--iterations", "2"])
    assert "by the method 'prices'" in run.output
    ours, best = (
        float(re.search(rf"^{name} +(\S+)", run.output, re.M)[1])
        for name in ("policy", "perfect foresight")
    )
    assert best <= ours
