"""Random processes, each as one layered graph of outcomes."""

from flexcvx.uncertainty.graph import Branching, Graph, Layer
from flexcvx.uncertainty.markov import Markov
from flexcvx.uncertainty.processes import Independent, Tree, Uncertainty
from flexcvx.uncertainty.product import Product

__all__ = ["Branching", "Graph", "Independent", "Layer", "Markov", "Product", "Tree", "Uncertainty"]
