"""A compiled dual simplex method for many instances of a stage with few rows."""

from flexcvx.engines.simplex.records import DOUBTFUL
from flexcvx.engines.simplex.solver import Instances, Simplex

__all__ = ["DOUBTFUL", "Instances", "Simplex"]
