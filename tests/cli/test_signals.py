"""A real process keeps its policy when it is interrupted or killed."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest
from places import SCENARIOS

import flexcvx as fx

CASE = SCENARIOS / "tight-day.toml"
ABOVE_THE_OPTIMUM = 12.6677

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


def heed_ctrl_c():
    """A test run in the background would pass on its indifference to Ctrl-C."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@contextmanager
def training(policy):
    command = [sys.executable, "-m", "flexcvx", "solve", CASE, "--gap", "0", "--json"]
    with subprocess.Popen(
        [*command, "--save", policy, "--checkpoint-every", "0"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=heed_ctrl_c,
    ) as process:
        try:
            wait_for(policy.exists, process)
            yield process
        finally:
            process.kill()


def wait_for(condition, process):
    while not condition():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.0005)


@pytest.fixture(scope="module")
def model():
    return fx.read_case(CASE)


def test_ctrl_c_keeps_saves_and_reports_the_policy(tmp_path, model):
    with training(tmp_path / "policy") as process:
        process.send_signal(signal.SIGINT)
        out, err = process.communicate()
    got, saved = json.loads(out), fx.Policy.load(tmp_path / "policy", model)
    assert (process.returncode, err) == (0, "")
    assert got["status"] == saved.status == "interrupted"
    assert 0 < got["lower_bound"] == saved.lower_bound < ABOVE_THE_OPTIMUM


def test_a_kill_during_a_checkpoint_leaves_the_last_one_whole(tmp_path, model):
    with training(tmp_path / "policy") as process:
        wait_for(lambda: len(list(tmp_path.iterdir())) > 1, process)  # the next one's draft
        process.kill()
    saved = fx.Policy.load(tmp_path / "policy", model)
    before = saved.lower_bound
    assert (process.returncode, saved.status) == (-signal.SIGKILL, "checkpoint")
    resumed = saved.train(iterations=1, upper_bound="none")
    assert before - 1e-6 <= resumed.lower_bound < ABOVE_THE_OPTIMUM


@pytest.mark.parametrize("launch", [["-m", "flexcvx"], ["bin/flexcvx"], ["bin/own"]], ids=" ".join)
def test_ctrl_c_during_imports_ends_the_command_quietly_and_no_other_program(tmp_path, launch):
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin" / "flexcvx").write_text("from flexcvx.cli import main\nmain()")
    (tmp_path / "bin" / "own").write_text("from flexcvx import Model")
    (tmp_path / "numpy.py").write_text("import signal\nsignal.raise_signal(signal.SIGINT)")
    done = subprocess.run(
        [sys.executable, *launch, "solve", CASE],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(CASE.parents[1])])},
        capture_output=True,
        text=True,
        preexec_fn=heed_ctrl_c,
        check=False,
    )
    if launch == ["bin/own"]:
        assert done.stderr.endswith("KeyboardInterrupt\n")
    else:
        assert (done.returncode, done.stderr) == (130, "interrupted\n")
