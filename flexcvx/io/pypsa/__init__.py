"""PyPSA networks as models. PyPSA itself is imported only when one is read."""

from flexcvx.io.pypsa.reader import from_pypsa

__all__ = ["from_pypsa"]
