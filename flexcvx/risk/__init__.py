"""Risk measures, each as worst-case probabilities for SDDP and as cones for the exact method."""

from flexcvx.risk.confidence import radius_for_confidence
from flexcvx.risk.entropic import Entropic
from flexcvx.risk.kl import KL, ReverseKL
from flexcvx.risk.measure import (
    ConvexRiskMeasure,
    Mixture,
    RiskMeasure,
    checked_conic,
    checked_penalty,
    checked_worst_case,
    is_neutral,
    parts_of,
)
from flexcvx.risk.norms import L1, L2, Chi2
from flexcvx.risk.spec import KINDS, parse_risk, per_stage
from flexcvx.risk.tails import CVaR, ECVaR, Expectation, Worst
from flexcvx.risk.wasserstein import Wasserstein

__all__ = [
    "KINDS",
    "KL",
    "L1",
    "L2",
    "CVaR",
    "Chi2",
    "ConvexRiskMeasure",
    "ECVaR",
    "Entropic",
    "Expectation",
    "Mixture",
    "ReverseKL",
    "RiskMeasure",
    "Wasserstein",
    "Worst",
    "checked_conic",
    "checked_penalty",
    "checked_worst_case",
    "is_neutral",
    "parse_risk",
    "parts_of",
    "per_stage",
    "radius_for_confidence",
]
