"""The forms in which a user gives a profile."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from flexcvx import checks
from flexcvx.errors import InputError


@dataclass(frozen=True)
class Random:
    """A value that follows a random quantity: `offset` + `scale` times it, within limits.

    Args:
        name: The quantity's name in the model's `uncertainty`.
        scale: What the quantity is multiplied by, such as a wind farm's rating.
        offset: What is added, such as a forecast. Like the scale and the limits, it may vary by
            stage.
        lower: The value is raised to this where it would be less.
        upper: The value is lowered to this where it would be more.
    """

    name: str
    _: KW_ONLY
    scale: "Profile" = 1.0
    offset: "Profile" = 0.0
    lower: "Profile | None" = None
    upper: "Profile | None" = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise InputError(f"random: expected the name of a quantity, but got {self.name!r:.80}")
        for part, value in self.parts.items():
            field, open_end = f"Random({self.name!r}).{part}", _OPEN_ENDS.get(part)
            if isinstance(value, Random):
                raise InputError(f"{field}: cannot be random too; give numbers")
            if isinstance(getattr(value, "index", None), pd.DatetimeIndex):
                value = value.dropna()  # only a gap within the horizon matters
            numbers = checks.floats(field, raw(value), infinite=open_end is not None)
            if open_end is not None and np.any(numbers == -open_end):
                raise InputError(f"{field}: is {-open_end}; for no limit, leave it out")

    @property
    def parts(self) -> dict[str, Any]:
        """The profiles that it is made of, without a limit that is not set."""
        limits = {side: own for side in _OPEN_ENDS if (own := getattr(self, side)) is not None}
        return {"scale": self.scale, "offset": self.offset, **limits}


_OPEN_ENDS = {"lower": -np.inf, "upper": np.inf}


@dataclass(frozen=True)
class Each:
    """One value for each member of a fleet, the same in every stage.

    Args:
        values: A list or an array in the members' order, or a series with their names.
    """

    values: Any


Fixed: TypeAlias = float | Sequence[float] | np.ndarray | pd.Series | xr.DataArray | Each
Profile: TypeAlias = Fixed | Sequence[Sequence[float]] | pd.DataFrame | Random


def raw(value: Any) -> Any:
    """The numbers in a profile that is not random."""
    return value.values if isinstance(value, Each) else value
