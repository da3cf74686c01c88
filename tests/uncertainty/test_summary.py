import numpy as np
import pandas as pd

import flexcvx as fx


def cells(process):
    return [line.split() for line in repr(process).splitlines()[1:]]


def test_a_fitted_chain_shows_its_states_and_their_chances():
    chain = fx.fit_markov(pd.Series([0.0, 0, 0, 8] * 50, name="wind"), states=2)
    header, calm, windy = cells(chain)
    assert header == ["state", "wind", "initial", "to", "0", "to", "1"]
    assert [float(cell) for cell in calm[:3]] == [0, 0, chain.initial[0]]
    assert float(windy[1]) == 8 and float(calm[4]) == round(chain.transition[0, 1], 4)
    assert str(chain) == "Markov(wind)"


def test_a_process_that_varies_by_stage_shows_each_stages_mean_and_range():
    chain = fx.Markov(x=[[0, 10], [0, 20]], initial=[0.5, 0.5], transition=[[1, 0], [0.5, 0.5]])
    assert cells(chain)[1:] == [["0", "2", "5", "0", "10"], ["1", "2", "5", "0", "20"]]
    tree = fx.Tree(x=[1, 2, 6], parent=[-1, 0, 0], probability=[1, 0.75, 0.25])
    assert cells(tree)[2] == ["1", "2", "3", "2", "6"]


def test_a_product_shows_each_part_and_names_stay_text():
    odd = fx.Independent({"<b>": [1, 2]}, probability=[0.25, 0.75])
    both = fx.Product([odd, fx.Independent(many=np.arange(5000))])
    assert cells(odd) == [["outcome", "probability", "<b>"], ["0", "0.25", "1"], ["1", "0.75", "2"]]
    html = both._repr_html_()
    assert html.count("<table") == 2 and "<b>" not in html and "&lt;b&gt;" in html
    assert len(repr(both).splitlines()) < 45
