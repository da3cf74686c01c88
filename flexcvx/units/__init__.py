"""The built-in units."""

from flexcvx.stage import Unit
from flexcvx.units.balance import Balance, Buses
from flexcvx.units.connection import Connection
from flexcvx.units.conventional import Conventional
from flexcvx.units.day_ahead import DayAhead
from flexcvx.units.deferrable import DeferrableLoad
from flexcvx.units.function import Function
from flexcvx.units.grid import Grid, Line
from flexcvx.units.renewable import Renewable
from flexcvx.units.reserve import Reserve
from flexcvx.units.storage import Storage
from flexcvx.units.terminal import Terminal, TerminalValue
from flexcvx.units.thermostatic import Discomfort, ThermostaticLoad
from flexcvx.units.vehicles import Vehicles

# What a case file calls each kind.
KINDS: dict[str, type[Unit]] = {
    "conventional": Conventional,
    "deferrable": DeferrableLoad,
    "thermostatic": ThermostaticLoad,
    "storage": Storage,
    "renewable": Renewable,
    "connection": Connection,
    "day-ahead": DayAhead,
    "reserve": Reserve,
    "vehicles": Vehicles,
}

__all__ = [
    "KINDS",
    "Balance",
    "Buses",
    "Connection",
    "Conventional",
    "DayAhead",
    "DeferrableLoad",
    "Discomfort",
    "Function",
    "Grid",
    "Line",
    "Renewable",
    "Reserve",
    "Storage",
    "Terminal",
    "TerminalValue",
    "ThermostaticLoad",
    "Vehicles",
]
