"""Solvers' arrays as labelled datasets, in one layout for both solvers."""

from flexcvx.results.dataset import Layout, tree_dataset
from flexcvx.results.solution import Decisions, TreeSolution, nested_values

__all__ = ["Decisions", "Layout", "TreeSolution", "nested_values", "tree_dataset"]
