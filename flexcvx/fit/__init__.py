"""From history to random processes."""

from flexcvx.fit.days import whole_days
from flexcvx.fit.levels import errors_at_forecast
from flexcvx.fit.processes import fit_autoregressive, fit_independent, fit_markov

__all__ = [
    "errors_at_forecast",
    "fit_autoregressive",
    "fit_independent",
    "fit_markov",
    "whole_days",
]
