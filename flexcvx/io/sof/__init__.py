"""StochOptFormat, the exchange format for multistage stochastic programs."""

from flexcvx.io.sof.reader import SofCase, read_sof

__all__ = ["SofCase", "read_sof"]
