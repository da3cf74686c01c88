"""Risk measures, each as worst-case probabilities for SDDP and as cones for the exact method."""

from flexcvx.risk.confidence import radius_for_confidence
from flexcvx.risk.entropic import KL, ReverseKL
from flexcvx.risk.measure import Mixture, RiskMeasure, checked_conic, checked_weights, is_neutral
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
    "ECVaR",
    "Expectation",
    "Mixture",
    "ReverseKL",
    "RiskMeasure",
    "Wasserstein",
    "Worst",
    "checked_conic",
    "checked_weights",
    "is_neutral",
    "parse_risk",
    "per_stage",
    "radius_for_confidence",
]
