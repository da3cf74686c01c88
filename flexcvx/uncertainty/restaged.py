"""A process on a day that the clocks shorten or lengthen."""

import dataclasses

import numpy as np
import scipy.sparse as sp

from flexcvx.checks import Ints
from flexcvx.uncertainty.graph import Graph, Layer
from flexcvx.uncertainty.processes import Uncertainty, graph_of
from flexcvx.uncertainty.product import Product


class _Restaged(Uncertainty):
    def __init__(self, process: Uncertainty, stages: int, like: Ints) -> None:
        self.process, self.stages, self.like = process, stages, like
        self.values, self.vectors = dict.fromkeys(process.names), process.vectors


def restaged(process: Uncertainty, stages: int, like: Ints) -> Uncertainty:
    """A process of `stages` stages, on new ones that are each `like` one of those.

    It moves unseen through a stage that is left out, and keeps its state while time is repeated.
    """
    if isinstance(process, Product):
        return Product([restaged(part, stages, like) for part in process.parts])
    return _Restaged(process, stages, np.maximum.accumulate(like))


@graph_of.register
def _graph(process: _Restaged, stages: int) -> Graph:
    graph = graph_of(process.process, process.stages)
    layers, reached = [], -1
    for stage in process.like.tolist():
        layer = graph.layers[stage]
        transition = _staying(layer) if stage == reached else layer.transition
        for skipped in reversed(graph.layers[reached + 1 : stage]):
            transition = skipped.transition @ _to_contexts(skipped) @ transition
        transition = sp.csr_array(transition).sorted_indices()
        layers.append(dataclasses.replace(layer, transition=transition))
        reached = stage
    return Graph(graph.names, tuple(layers), graph.remembers_path)


def _to_contexts(layer: Layer) -> sp.csr_array:
    outcomes = np.arange(len(layer.context))
    return sp.csr_array((np.ones(len(outcomes)), (outcomes, layer.context)))


def _staying(layer: Layer) -> sp.csr_array:
    """From each context to the outcomes that lead to it, which differ only in their noise."""
    weights = np.asarray(layer.transition.sum(axis=0)).ravel()
    shares = weights / np.bincount(layer.context, weights)[layer.context]
    return sp.csr_array((shares, (layer.context, np.arange(len(shares)))))
