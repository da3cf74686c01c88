import sys
from types import SimpleNamespace

import pytest
import result_kinds as cases

from flexcvx.model import methods, notebook


@pytest.fixture
def jupyter(monkeypatch):
    """A stand-in for a kernel, whose `lines` hold each line's texts in turn."""
    shell = SimpleNamespace(kernel=object(), execution_count=1, lines=[])

    def display(content, *, raw, display_id):
        shell.lines.append(texts := [content["text/plain"]])
        return SimpleNamespace(update=lambda content, raw: texts.append(content["text/plain"]))

    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    monkeypatch.setattr(notebook, "_PAUSE", 0)
    monkeypatch.setattr(methods, "LINE", notebook._Line())
    return shell


def test_each_cell_has_one_line_that_follows_training(jupyter):
    model = cases.hand_model()
    model.train()
    model.train()
    (texts,) = jupyter.lines
    assert texts[0] == "Training..." and texts[1].startswith("Training: iteration 1")
    assert texts[-1].startswith("Training ended (converged)") and "lower bound 6.4," in texts[-1]
    jupyter.execution_count += 1
    model.train()
    assert len(jupyter.lines) == 2


def test_a_progress_function_or_a_terminal_shows_no_line(jupyter):
    cases.hand_model().train(progress=lambda _: None)
    del jupyter.kernel
    cases.hand_model().train()
    assert not jupyter.lines
