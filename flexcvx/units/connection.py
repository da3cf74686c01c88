"""A site's connection to the public grid, with its tariff."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from flexcvx import notices
from flexcvx.declaration import Opposed
from flexcvx.profiles import Fixed, Horizon, Profile
from flexcvx.stage import Recorder, Stage
from flexcvx.units.fields import BuiltIn, check_feasible, fixed, is_set, limit, profile, table

_BOTH_WAYS = (
    "one meter cannot buy and sell at once, so what that earns is not real; keep export_price "
    "below import_price, or set a limit to 0 in such stages"
)


@dataclass(frozen=True, kw_only=True)
class Connection(BuiltIn):
    """A site's connection to the public grid, with its tariff. It injects bought - sold.

    Prices and limits can be a number, a list with a value for each stage, a pandas series, `Each`
    for the members of a fleet, or `Random`.

    Args:
        import_price: What it pays for each unit of energy bought.
        export_price: What it earns for each unit of energy sold.
        import_limit: The most power that it can buy.
        export_limit: The most power that it can sell. By default it sells nothing.
        peak_price: A charge on each unit of power by which the highest purchase exceeds
            `initial_peak`. It is paid once, not per hour: each stage pays for its own rise in the
            state `peak`.
        initial_peak: The highest power bought so far in the billing period.
        bus: The bus that it is connected to, in a model with several.
        members: A count or a list of names, which makes it a fleet.
    """

    import_price: Profile = profile()
    export_price: Profile = profile(0.0)
    import_limit: Profile = limit(np.inf)
    export_limit: Profile = limit(0.0)
    peak_price: Fixed = fixed(0.0, low=0)
    initial_peak: Fixed = fixed(0.0, low=0)

    def build(self, stage: Stage) -> None:
        assert isinstance(stage, Recorder)
        at = stage.at
        bought = stage.control("bought", lower=0, upper=at(self.import_limit))
        sold = stage.control("sold", lower=0, upper=at(self.export_limit))
        stage.cost(cp.multiply(at(self.import_price), bought))
        stage.cost(-cp.multiply(at(self.export_price), sold))
        stage.inject(bought - sold)
        stage.declaration.opposed.append(Opposed("bought", "sold", _BOTH_WAYS, cancel=True))
        if is_set(self, "peak_price"):
            peak = stage.state("peak", initial=stage.each(self.initial_peak), lower=0)
            stage.require(peak.end >= peak.start, peak.end >= bought, name="peak")
            rise = cp.multiply(stage.each(self.peak_price), peak.end - peak.start)
            stage.cost(rise / stage.hours, name="peak_charge")
            stage.declaration.peak = ("peak", "bought")


@check_feasible.register
def _warn_of_export_prices(unit: Connection, field: str, horizon: Horizon) -> None:
    """Random prices are left to the warning in the results."""
    buying, selling, *limits = (
        table(unit, field, name, horizon, np.nan)
        for name in ("import_price", "export_price", "import_limit", "export_limit")
    )
    if is_set(unit, "export_price") and not is_set(unit, "export_limit"):
        notices.warn(f"{field}.export_limit: is 0, so nothing is sold at the export_price; set it")
    crossed = (selling > buying) & (limits[0] != 0) & (limits[1] != 0)
    for stage, member in np.argwhere(crossed)[:1]:
        notices.warn(
            f"{field}.export_price: {selling[stage, member]:g} is above the import_price of "
            f"{buying[stage, member]:g} in stage {stage}: {_BOTH_WAYS}"
        )
