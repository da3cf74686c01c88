"""flexcvx beside its baselines, in one run. See `python -m studies benchmark --help`."""
