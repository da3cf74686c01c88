"""From history to random processes."""

from flexcvx.fit.days import whole_days
from flexcvx.fit.processes import fit_independent, fit_markov

__all__ = ["fit_independent", "fit_markov", "whole_days"]
