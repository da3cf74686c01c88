"""Judging policies: backtests, comparisons, choosing a radius, and runs over several days."""

from flexcvx.evaluate.backtesting import backtest
from flexcvx.evaluate.calendar.walking import walk_forward
from flexcvx.evaluate.comparison import compare
from flexcvx.evaluate.radius import choose_radius
from flexcvx.evaluate.rolling import rolling_horizon

__all__ = ["backtest", "choose_radius", "compare", "rolling_horizon", "walk_forward"]
