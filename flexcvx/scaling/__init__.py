"""From the user's units to numbers near 1 for the solvers, and back."""

from flexcvx.scaling.scaled import Scaled, scaled
from flexcvx.scaling.search import Rejected, certify, first_scaling, until_certified

__all__ = ["Rejected", "Scaled", "certify", "first_scaling", "scaled", "until_certified"]
