"""Stochastic dual dynamic programming on stages that are compiled once and kept live."""
