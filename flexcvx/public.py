"""The public names, which `flexcvx` imports from here when the first of them is used."""

from flexcvx import plot
from flexcvx.data import synthetic_history_path
from flexcvx.declaration import State
from flexcvx.errors import (
    FlexcvxError,
    FlexcvxWarning,
    InfeasibleError,
    InputError,
    NotConvexError,
    SolveError,
    UnboundedError,
)
from flexcvx.evaluate import backtest, choose_radius, compare, rolling_horizon, walk_forward
from flexcvx.evaluate.baselines.controller import RollingHorizon
from flexcvx.exact import ExtensiveForm
from flexcvx.fit import (
    errors_at_forecast,
    fit_autoregressive,
    fit_independent,
    fit_markov,
    whole_days,
)
from flexcvx.io.case import read_case
from flexcvx.io.netcdf import load_results, save_results
from flexcvx.io.pypsa import from_pypsa
from flexcvx.io.report import write_results
from flexcvx.io.series import find_gaps, forecast_errors, read_history, read_series
from flexcvx.io.sof import SofCase, read_sof, write_sof
from flexcvx.io.stays import read_stays
from flexcvx.model import Decision, Model, Policy
from flexcvx.parallel import parallel_map
from flexcvx.profiles import Each, Fixed, Profile, Random
from flexcvx.results.progress import SolveProgress
from flexcvx.risk import (
    KL,
    L1,
    L2,
    Chi2,
    ConvexRiskMeasure,
    CVaR,
    ECVaR,
    Entropic,
    Expectation,
    Mixture,
    ReverseKL,
    RiskMeasure,
    Wasserstein,
    Worst,
    radius_for_confidence,
)
from flexcvx.signatures import shorten_signatures
from flexcvx.stage import Stage, Unit
from flexcvx.training.record import Progress
from flexcvx.uncertainty import Independent, Markov, Product, Tree
from flexcvx.units import (
    Balance,
    Connection,
    Conventional,
    DayAhead,
    DeferrableLoad,
    Discomfort,
    Line,
    Renewable,
    Reserve,
    Storage,
    TerminalValue,
    ThermostaticLoad,
    Vehicles,
)

__all__ = [
    "KL",
    "L1",
    "L2",
    "Balance",
    "CVaR",
    "Chi2",
    "Connection",
    "Conventional",
    "ConvexRiskMeasure",
    "DayAhead",
    "Decision",
    "DeferrableLoad",
    "Discomfort",
    "ECVaR",
    "Each",
    "Entropic",
    "Expectation",
    "ExtensiveForm",
    "Fixed",
    "FlexcvxError",
    "FlexcvxWarning",
    "Independent",
    "InfeasibleError",
    "InputError",
    "Line",
    "Markov",
    "Mixture",
    "Model",
    "NotConvexError",
    "Policy",
    "Product",
    "Profile",
    "Progress",
    "Random",
    "Renewable",
    "Reserve",
    "ReverseKL",
    "RiskMeasure",
    "RollingHorizon",
    "SofCase",
    "SolveError",
    "SolveProgress",
    "Stage",
    "State",
    "Storage",
    "TerminalValue",
    "ThermostaticLoad",
    "Tree",
    "UnboundedError",
    "Unit",
    "Vehicles",
    "Wasserstein",
    "Worst",
    "backtest",
    "choose_radius",
    "compare",
    "errors_at_forecast",
    "find_gaps",
    "fit_autoregressive",
    "fit_independent",
    "fit_markov",
    "forecast_errors",
    "from_pypsa",
    "load_results",
    "parallel_map",
    "plot",
    "radius_for_confidence",
    "read_case",
    "read_history",
    "read_series",
    "read_sof",
    "read_stays",
    "rolling_horizon",
    "save_results",
    "synthetic_history_path",
    "walk_forward",
    "whole_days",
    "write_results",
    "write_sof",
]

shorten_signatures(globals()[name] for name in __all__)
