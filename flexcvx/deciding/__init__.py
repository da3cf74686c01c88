"""A policy at work: future costs and one rule for deciding, however they were trained."""
