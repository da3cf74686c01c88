"""Specs, mixtures, a user's own measure, bad input, and radii from a confidence."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import rel_entr

from flexcvx.errors import InputError
from flexcvx.risk import (
    KINDS,
    KL,
    L1,
    L2,
    Chi2,
    CVaR,
    ECVaR,
    Entropic,
    Expectation,
    Mixture,
    ReverseKL,
    RiskMeasure,
    Wasserstein,
    Worst,
    checked_worst_case,
    is_neutral,
    parse_risk,
    per_stage,
    radius_for_confidence,
)

SPECS = {
    "expectation": Expectation(),
    "worst": Worst(),
    "cvar:tail=1": CVaR(1),
    "ecvar:tail=0.5,tail_weight=0.25": ECVaR(0.5, 0.25),
    "l2:radius=0.2": L2(np.float64(0.2)),
    "chi2:radius=0.30000000000000004": Chi2(0.1 + 0.2),
    "kl:radius=1e-10": KL(1e-10),
    "reverse-kl:radius=1e+16": ReverseKL(1e16),
    "l1:radius=0": L1(0),
    "wasserstein:radius=20": Wasserstein(20),
    "entropic:gamma=1e-05": Entropic(1e-5),
    "0.3*expectation+0.7*cvar:tail=0.1": np.float64(0.3) * Expectation() + CVaR(0.1) * 0.7,
    "0.5*kl:radius=1e+20+0.25*worst+0.25*l1:radius=1": 0.5 * (KL(1e20) + 0.5 * (Worst() + L1(1))),
    "1*worst": Mixture([(1, Worst())]),
}


class Own(RiskMeasure):
    def __init__(self, rule):
        self.rule = rule

    def weights(self, costs, nominal, outcomes):
        return self.rule(nominal)


@pytest.mark.parametrize(("spec", "measure"), SPECS.items())
def test_specs_round_trip(spec, measure):
    assert str(measure) == spec
    assert parse_risk(spec) == measure == pickle.loads(pickle.dumps(measure))
    assert hash(parse_risk(spec)) == hash(measure)


def test_kinds_are_the_eleven_measures():
    assert list(KINDS.values()) == [type(measure) for measure in SPECS.values()][:11]


def test_spaces_and_capitals_in_a_spec_do_not_matter():
    assert parse_risk(" 0.5 * L2: radius = 2E+0 + .5*Worst ") == 0.5 * L2(2) + 0.5 * Worst()


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("cvra:tail=0.1", "did you mean 'cvar'"),
        ("l2:radios=0.1", "did you mean 'radius'"),
        ("", "unknown kind"),
        ("l2", "needs radius"),
        ("ecvar:tail=0.1", "needs tail_weight"),
        ("l2:0.2", "write it as l2:radius="),
        ("l2:radius=0,2", "name=value"),
        ("l2:radius=big", "radius must be a number"),
        ("l2:radius=nan", "radius: found NaN"),
        ("l2:radius=-1", "radius: must be at least 0"),
        ("l2:radius=1,radius=2", "twice"),
        ("worst:tail=1", "unknown worst parameter"),
        ("worst+expectation", "has no weight"),
        ("0.5*worst+0.6*expectation", "sum to 1.1"),
        (str(Wasserstein(1, np.dot)), "only be given in Python"),
        (0.2, "expected text"),
    ],
)
def test_bad_specs(spec, message):
    with pytest.raises(InputError, match=message):
        parse_risk(spec)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: CVaR(0), "tail: must be above 0"),
        (lambda: CVaR(95), "tail: must be at most 1"),
        (lambda: ECVaR(0.5, 2), "tail_weight"),
        (lambda: KL("0.1"), "radius: expected numbers"),
        (lambda: KL([0.1, 0.2]), "radius: expected one number"),
        (lambda: Wasserstein(1, "l1"), "distance: expected a function"),
        (lambda: Wasserstein(1).value([1, 2]), "outcomes"),
        (lambda: Wasserstein(1, lambda a, b: a - b).value([1, 2], None, [1, 2]), "distance"),
        (lambda: Mixture([]), "pairs"),
        (lambda: Mixture([Worst()]), "pairs"),
        (lambda: Mixture([(Worst(), 1)]), "pairs"),
        (lambda: -1 * Worst(), "mixture weight"),
        (lambda: (0.5 * Worst()).value([1]), "sum to 0.5"),
        (lambda: (Worst() + L2(1)).value([1, 2]), "sum to 2"),
        (lambda: (0.5 * Worst()).conic(cp.Variable((1, 1)), np.ones((1, 1)), None), "sum to 0.5"),
        (lambda: Worst().value([]), "costs"),
        (lambda: Worst().value([1, np.nan]), "costs: found NaN"),
        (lambda: Worst().value([1, 2], [0.5, 0.6]), "nominal"),
        (lambda: Worst().value([1, 2], [1]), "nominal: has 1"),
        (lambda: Worst().value([1, 2], None, [1, 2, 3]), "outcomes: has 3"),
        (lambda: per_stage([Worst()], 3), "list of 1 for 3 stages"),
        (lambda: per_stage(["worst", "wrost"], 2), r"risk\[1\]: unknown kind"),
        (lambda: per_stage(Worst, 2), "call it"),
        (lambda: per_stage({0: Worst()}, 1), "expected a measure"),
        (lambda: per_stage(0.5 * Worst(), 1), "sum to 0.5"),
        (lambda: Own(lambda q: q[0]).value([1, 2]), "Own.weights: returned shape"),
        (lambda: Own(lambda q: 2 * q).value([1, 2]), "Own.weights: a row sums to 2"),
        (lambda: Own(lambda q: [[-1, 2]]).value([1, 2]), "Own.weights: returned the probability"),
        (lambda: Own(lambda q: q * np.nan).value([1, 2]), "Own.weights: found NaN"),
        (lambda: (1 * Own(lambda q: None)).value([1, 2]), "Own.weights: expected numbers"),
        (lambda: Own(None).conic(None, None, None), "Own has no conic form.*SDDP"),
    ],
)
def test_bad_input_names_the_field(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()


def test_per_stage():
    assert per_stage(None, 2) == (Expectation(), Expectation())
    assert per_stage("worst", 2) == per_stage(Worst(), 2) == (Worst(), Worst())
    assert per_stage([None, "l2:radius=1", KL(2)], 3) == (Expectation(), L2(1), KL(2))


def test_only_measures_that_equal_the_expectation_are_neutral():
    class Disguised(Expectation):
        def weights(self, costs, nominal, outcomes):
            return Worst().weights(costs, nominal, outcomes)

    neutral = [
        Expectation(),
        CVaR(1),
        ECVaR(1, 0.5),
        ECVaR(0.5, 0),
        KL(0),
        Wasserstein(0),
        Entropic(0),
    ]
    assert all(map(is_neutral, [*neutral, 0.5 * L2(0) + 0.5 * CVaR(1) + 0 * Worst()]))
    averse = [Worst(), CVaR(0.99), ECVaR(0.5, 0.1), KL(1e-12), Own(None), Disguised()]
    assert not any(map(is_neutral, [*averse, 0.5 * Worst() + 0.5 * Expectation()]))
    assert str(Disguised()) != "expectation"


def test_an_own_measure_may_work_in_place_and_is_not_asked_about_single_outcomes():
    def all_on_the_first(nominal):
        nominal[:] = [1, 0]
        return nominal

    measure, nominal = Own(all_on_the_first), np.full((1, 2), 0.5)
    assert checked_worst_case(measure, nominal, nominal, nominal[..., None])[0].tolist() == [[1, 0]]
    assert nominal.tolist() == [[0.5, 0.5]]
    assert Own(None).value([4]) == 4
    assert (0.5 * measure + 0.5 * Worst()).value([2, 6]) == 4


@pytest.mark.parametrize("confidence", [0.8, 0.95])
@pytest.mark.parametrize("kind", ["chi2", "kl", "reverse-kl", "l1", "l2"])
def test_the_ball_holds_the_truth_as_often_as_asked(kind, confidence):
    p, samples = np.array([0.1, 0.15, 0.2, 0.25, 0.3]), 1000
    q = np.random.default_rng(0).multinomial(samples, p, size=20_000) / samples
    sizes = {
        "chi2": ((p - q) ** 2 / q).sum(axis=1),
        "kl": rel_entr(p, q).sum(axis=1),
        "reverse-kl": rel_entr(q, p).sum(axis=1),
        "l1": np.abs(p - q).sum(axis=1),
        "l2": np.linalg.norm(p - q, axis=1),
    }[kind]
    radius = radius_for_confidence(kind, confidence=confidence, samples=samples, outcomes=5)
    if kind in ("l1", "l2"):
        # These are bounds, so they overshoot the radius that is just enough: l2's about doubles it.
        assert 1 <= radius / np.quantile(sizes, confidence) < 2.5
    else:
        assert np.mean(sizes <= radius) == pytest.approx(confidence, abs=0.01)


def test_radii_by_hand():
    given = {"confidence": 0.95, "samples": 100}
    assert radius_for_confidence(Chi2, outcomes=2, **given) == pytest.approx(1.959964**2 / 100)
    assert radius_for_confidence("l1", outcomes=2, **given) ** 2 == pytest.approx(np.log(40) / 50)
    assert radius_for_confidence("kl", outcomes=1, **given) == 0
    assert 2 < radius_for_confidence("l1", outcomes=5000, **given) < 10


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kind": "wasserstein"}, "choose_radius"),
        ({"kind": CVaR}, "choose_radius"),
        ({"kind": "chi"}, "did you mean 'chi2'"),
        ({"confidence": 95}, "confidence"),
        ({"confidence": 1}, "confidence"),
        ({"samples": 0}, "samples"),
        ({"outcomes": 2.5}, "outcomes"),
    ],
)
def test_radii_that_cannot_be_given(change, message):
    given = {"kind": "kl", "confidence": 0.9, "samples": 10, "outcomes": 3}
    with pytest.raises(InputError, match=message):
        radius_for_confidence(**given | change)
