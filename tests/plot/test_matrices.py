import numpy as np
import pytest
from matplotlib.figure import Figure

import flexcvx as fx


def test_a_value_function_varies_one_entry_of_a_matrix():
    def stock(stage):
        held = stage.state("held", initial=0, size=(["a", "b"], 2))
        stage.require(held.end == held.start)
        stage.cost(held.end[1, 0] * 3)

    policy = fx.Model({"stock": stock}, stages=1).train(iterations=1)
    options = {"between": (0, 1), "points": 2, "ax": Figure().subplots()}
    ax = fx.plot.value_function(policy, 0, "stock.held", member=("b", 0), **options)
    assert np.diff(ax.lines[0].get_ydata()) == pytest.approx([3])
    with pytest.raises(fx.InputError, match=r"member=\('a', 0\)"):
        fx.plot.value_function(policy, 0, "stock.held", member="b", **options)
