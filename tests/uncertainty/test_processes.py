"""The forms in which outcomes may be given."""

import pytest

import flexcvx as fx
from flexcvx.uncertainty.processes import graph_of


@pytest.mark.parametrize(
    ("given", "meant"), [([5, [1, 2]], [[5], [1, 2]]), ([(1, 2), 5], [[1, 2], [5]])]
)
def test_a_bare_number_among_lists_is_a_stages_only_outcome(given, meant):
    layers = graph_of(fx.Independent(w=given), 2).layers
    assert [layer.values.ravel().tolist() for layer in layers] == meant


def test_a_bare_number_in_a_matrix_is_not_called_a_short_row():
    with pytest.raises(fx.InputError, match="transition: mixes numbers and lists"):
        fx.Markov(w=[1, 2], initial=[1, 0], transition=[[0.5, 0.5], 1])
