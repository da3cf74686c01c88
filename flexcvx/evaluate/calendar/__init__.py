"""A backtest in which each day has its own data, and starts where the day before ended."""
