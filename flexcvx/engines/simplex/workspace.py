"""Scratch space for the simplex kernel. Stages of about one size share it, thread by thread."""

import threading
from functools import lru_cache

import numpy as np

from flexcvx.engines.routine import Packed
from flexcvx.engines.simplex.records import Form, Work

_local = threading.local()


def workspace(form: Form, cuts: int, points: int) -> Packed:
    """Room for a future of so many cuts, or of so many points."""
    if not hasattr(_local, "allocate"):
        _local.allocate = lru_cache(maxsize=8)(_allocate)
    links, slots = form.onwards + 1, form.capacity + 1
    return _local.allocate(
        _rounded(max(form.columns + points, form.rows + links) + slots),
        _rounded(len(form.column) + slots * form.width + links * (points + 1)),
        (slots + 7) // 8 * 8,
        _rounded(cuts * links),
    )


def _rounded(size: int) -> int:
    # Not a power of two, or the same entry of every array would compete for one line of the cache.
    return (1 << max(size, 63).bit_length()) + 24


def _allocate(length: int, entries: int, pitch: int, cuts: int) -> Packed:
    data = np.zeros(4 * length + entries)
    lower, upper, price, constant, entry = np.split(data, length * np.arange(1, 5))
    floats = ("cost", "x", "reduced", "side", "rate", "pull", "direction", "residual", "dual")
    ints = ("is_basic", "candidate", "start", "stop", "is_active", "spare", "curve", "basic")
    arrays: dict = {name: np.zeros(length) for name in floats}
    arrays |= {
        name: np.zeros(length, np.int64) for name in (*ints, "active", "key", "flipped", "size")
    }
    work = Work(
        stride=length,
        data=data,
        lower=lower,
        upper=upper,
        price=price,
        constant=constant,
        entry=entry,
        column=np.zeros(entries, np.int64),
        plane=np.zeros(3),
        normal=np.zeros(3 * length),
        pitch=pitch,
        inverse=np.zeros(pitch * pitch),
        table=np.zeros(length * pitch),
        cuts=np.zeros(cuts),
        shortfall=np.zeros(cuts),
        **arrays,
    )
    return Packed(work)
