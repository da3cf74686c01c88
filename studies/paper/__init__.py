"""The experiments of section 4 of Kok's paper, which docs/paper.md describes."""

from studies.paper.command import paper

__all__ = ["paper"]
