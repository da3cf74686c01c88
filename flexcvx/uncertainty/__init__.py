"""Random processes, each as one layered graph of outcomes."""

from flexcvx.uncertainty.graph import Branching, Graph, Layer
from flexcvx.uncertainty.processes import Independent, Markov, Tree, Uncertainty

__all__ = ["Branching", "Graph", "Independent", "Layer", "Markov", "Tree", "Uncertainty"]
