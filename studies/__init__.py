"""Experiments and benchmarks on flexcvx's public interface. See `python -m studies --help`."""
