"""Matplotlib figures. Each draws on `ax`, or on a new figure, and returns the Axes."""

from flexcvx.plot.distributions import costs, radius, savings
from flexcvx.plot.policies import convergence, value_function
from flexcvx.plot.scenario_tree import tree
from flexcvx.plot.stages import dispatch, fan

__all__ = ["convergence", "costs", "dispatch", "fan", "radius", "savings", "tree", "value_function"]
