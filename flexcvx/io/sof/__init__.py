"""StochOptFormat, the exchange format for multistage stochastic programs."""

from flexcvx.io.sof.reader import SofCase, read_sof
from flexcvx.io.sof.writer import write_sof

__all__ = ["SofCase", "read_sof", "write_sof"]
