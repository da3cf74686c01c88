"""A regulating plant."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from flexcvx.errors import InputError
from flexcvx.profiles import Each, Fixed, Profile, raw
from flexcvx.stage import Recorder, Stage
from flexcvx.units.fields import BuiltIn, fixed, is_set, limit, profile
from flexcvx.units.switching import check_minimum, check_switchable, on_or_off, run_when


@dataclass(frozen=True, kw_only=True)
class Conventional(BuiltIn):
    """A plant that regulates up or down from its schedule. It injects up - down.

    Prices and limits can be a number, a list with a value for each stage, a pandas series, `Each`
    for the members of a fleet, or `Random`.

    Args:
        up_cost: The cost of each unit of energy regulated up.
        down_cost: The cost of each unit of energy regulated down. It is negative if that saves
            fuel.
        up_limit: The most power that it can add.
        down_limit: The most power that it can withdraw.
        minimum_power: The least that it regulates up while it is `on`. It then cannot regulate
            down, and while it is off it cannot regulate up.
        startup_cost: The cost of each change from off to on. It needs a `minimum_power`.
        initially_on: Whether it is on before the first stage. It matters with a `startup_cost`.
        bus: The bus that it is connected to, in a model with several.
        members: A count or a list of names, which makes it a fleet.
    """

    up_cost: Profile = profile()
    down_cost: Profile = profile()
    up_limit: Profile = limit()
    down_limit: Profile = limit()
    minimum_power: Profile = profile(0.0, low=0)
    startup_cost: Profile = profile(0.0, low=0)
    initially_on: Fixed = fixed(False)

    def __post_init__(self) -> None:
        flags = raw(self.initially_on)
        if all(isinstance(flag, bool | np.bool_) for flag in np.asarray(flags, object).flat):
            numbers = flags * np.ones(())
            object.__setattr__(
                self, "initially_on", Each(numbers) if np.ndim(numbers) else float(numbers)
            )
        super().__post_init__()
        if not np.isin(raw(self.initially_on), (0, 1)).all():
            raise InputError("Conventional.initially_on: expected true or false, or 1 or 0")
        if is_set(self, "minimum_power"):
            check_minimum(self, "up_limit")
            check_switchable(self, "minimum_power", "down_limit")
        elif is_set(self, "startup_cost") or is_set(self, "initially_on"):
            raise InputError(
                "Conventional.minimum_power: is 0, so the plant need never stop or start; give the "
                "least power at which it runs, or leave out startup_cost and initially_on"
            )

    def build(self, stage: Stage) -> None:
        up = stage.control("up", lower=0, upper=stage.at(self.up_limit))
        down = stage.control("down", lower=0, upper=stage.at(self.down_limit))
        stage.cost(cp.multiply(stage.at(self.up_cost), up))
        stage.cost(cp.multiply(stage.at(self.down_cost), down))
        stage.inject(up - down)
        stage.warn_if_both(up, down)
        if is_set(self, "minimum_power"):
            at, on = stage.at, self._on(stage)
            run_when(stage, on, up, at(self.minimum_power), at(self.up_limit))
            stage.require(down <= cp.multiply(at(self.down_limit), 1 - on), name="down_limit")
            assert isinstance(stage, Recorder)
            stage.declaration.may_be_spilled = "up"  # the minimum may exceed what is needed

    def _on(self, stage: Stage) -> cp.Variable:
        if not is_set(self, "startup_cost"):
            return on_or_off(stage, "on")
        initial = stage.each(self.initially_on)
        was_on, on = stage.state("on", initial=initial, lower=0, upper=1, integer=True)
        start = stage.control("start", lower=0)
        stage.require(start >= on - was_on, start <= on, start <= 1 - was_on, name="start")
        cost = cp.multiply(stage.at(self.startup_cost), start)
        stage.cost(cost / stage.hours, name="startup_cost")
        return on
