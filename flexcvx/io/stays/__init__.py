"""Tables of vehicles' stays, as charge-point operators export them."""

from flexcvx.io.stays.reader import read_stays

__all__ = ["read_stays"]
