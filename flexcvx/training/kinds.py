"""The kinds of upper bound. The command line's help lists them, so this imports nothing."""

BOUND_KINDS = ("auto", "exact", "deterministic", "statistical", "none")
