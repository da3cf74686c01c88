"""Price decomposition: each member solves a small problem of its own against shared prices."""
