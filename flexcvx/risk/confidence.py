"""The radius at which a ball around sample frequencies holds the true distribution."""

import math

from scipy.special import chdtri

from flexcvx import checks
from flexcvx.errors import InputError
from flexcvx.risk.measure import RiskMeasure
from flexcvx.risk.spec import KINDS

SUPPORTED = ("chi2", "kl", "reverse-kl", "l1", "l2")


def radius_for_confidence(
    kind: str | type[RiskMeasure], *, confidence: float, samples: int, outcomes: int
) -> float:
    """The radius whose ball holds the true probabilities with probability `confidence`.

    The nominal probabilities are the frequencies of `outcomes` fixed outcomes in `samples`
    independent draws. For `l1` and `l2` the result is a bound for any sample size; for `chi2`,
    `kl` and `reverse-kl` it is asymptotic. The statement is about one node, not the whole tree.

    Args:
        kind: The measure's name or class: "l1", "l2", "chi2", "kl" or "reverse-kl".
        confidence: A share between 0 and 1, such as 0.95.
        samples: How many observations the probabilities were counted from.
        outcomes: How many outcomes a stage has.
    """
    name = kind if isinstance(kind, str) else getattr(kind, "kind", repr(kind))
    if name not in KINDS and not hasattr(kind, "kind"):
        raise checks.unknown("kind", "risk measure", name, KINDS)
    if name not in SUPPORTED:
        raise InputError(
            f"kind: no formula gives a radius for {name!r}, only for {', '.join(SUPPORTED)}; "
            "use cross-validation with choose_radius"
        )
    confidence = checks.number("confidence", confidence)
    if not 0 < confidence < 1:
        raise InputError(f"confidence: is {confidence:g}; give a share between 0 and 1, like 0.95")
    samples, outcomes = checks.count("samples", samples), checks.count("outcomes", outcomes)
    if outcomes == 1:
        return 0.0
    surprise = -math.log1p(-confidence)
    if name == "l1":
        # Hoeffding's inequality on each of the 2^K - 2 proper subsets of the outcomes.
        log_subsets = outcomes * math.log(2) + math.log1p(-(2.0 ** (1 - outcomes)))
        return math.sqrt(2 * (log_subsets + surprise) / samples)
    if name == "l2":
        # The mean distance is at most sqrt((1 - 1/K) / n), and one draw moves the distance by at
        # most sqrt(2) / n, so McDiarmid's inequality bounds the rest.
        return (math.sqrt(1 - 1 / outcomes) + math.sqrt(surprise)) / math.sqrt(samples)
    # 2 n D / phi''(1) tends to a chi-squared variable with K - 1 degrees of freedom.
    curvature = 2 if name == "chi2" else 1
    return curvature * float(chdtri(outcomes - 1, 1 - confidence)) / (2 * samples)
