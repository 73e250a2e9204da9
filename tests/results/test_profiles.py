import numpy as np
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy import optimize, special, stats
from support import doubtful_fit, fit, notes_of, quiet

import pccdsl


def test_profile_of_a_probability_is_the_binomial_one(shares):
    limits = shares.profile("prob(1)", level=90).loc[0, ["lb", "ub"]].to_numpy(float)
    falls = 2 * (stats.binom.logpmf(20, 100, 0.2) - stats.binom.logpmf(20, 100, limits))
    assert falls == approx([stats.chi2.ppf(0.9, 1)] * 2, abs=1e-5)


def test_a_profile_that_levels_off_inside_the_interval_has_no_limit():
    """As the dispersion goes to 0 the counts are Poisson, which fits them worse by less than 1.92."""
    counts = [0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 6, 7, 8]
    size = "exp(-{lnalpha})"
    with quiet():
        result = fit(
            f"outcome(y) params(m:, positive | lnalpha:) mass(nbinomialp({size}, {{y}}, {size}/({size} + {{m}})))",
            {"y": counts},
        )
    assert 0.1 < result.llf - stats.poisson.logpmf(counts, np.mean(counts)).sum() < 1.92
    assert result.profile("lnalpha").lb[0] == -np.inf


@pytest.mark.parametrize("sign", [1, -1])
def test_a_ratio_whose_denominator_may_be_zero_has_a_confidence_set_in_two_parts(sign):
    random = np.random.default_rng(1)
    x, z = random.normal(size=(2, 150))
    y = 1 * (random.logistic(size=150) < x + 0.15 * z)
    x = sign * x

    def excess(ratio):
        full, held = (sm.Logit(y, sm.add_constant(own)).fit(disp=0).llf for own in (np.c_[x, z], ratio * x + z))
        return 2 * (full - held) - stats.chi2.ppf(0.95, 1)

    lower, upper = optimize.brentq(excess, -1e3, 0), optimize.brentq(excess, 0, 1e3)
    with pytest.warns(pccdsl.Caution, match="second part"):
        table = fit("pccfit x z, outcome(y) logit", {"x": x, "z": z, "y": y}).profile("_b[beta:x]/_b[beta:z]")
    is_positive = table.est[0] > 0
    assert [table.lb[0], table.ub[0]] == approx([upper, np.inf] if is_positive else [-np.inf, lower], rel=1e-4)
    assert (f"below {lower:.5g}" if is_positive else f"above {upper:.5g}")[:-1] in notes_of(table)


def test_the_profile_of_a_variance_is_not_caught_at_zero():
    """The first target lies below 0, and a climb from there could not come back."""
    random, g = np.random.default_rng(7), np.arange(160) // 4
    y = 1 * (random.logistic(size=160) < random.normal(0, 1.3, 40)[g])
    result = fit("pccfit, outcome(y) logit random(u: g)", {"y": y, "g": g})
    sd, variance = (result.profile(what).loc[0, ["lb", "ub"]].to_numpy(float) for what in ("sd_u", "{sd_u}^2"))
    assert result.nlcom("{sd_u}^2").lb[0] < 0.1 < sd[0]
    assert variance == approx(sd**2, rel=1e-4)


def test_profiles_and_ratios_under_separation():
    data = {"z": [0, 0, 1], "y": [0, 1, 1], "n": [20, 5, 6]}
    result = doubtful_fit("pccfit z [fw=n], outcome(y) logit", data)

    def excess(second):
        """The fall at the best first probability, given the second as a function of it."""
        best = optimize.minimize_scalar(
            lambda p: -stats.binom.logpmf(5, 25, p) - 6 * np.log(min(second(p), 1)), bounds=(0.01, 0.99)
        )
        return 2 * (stats.binom.logpmf(5, 25, 0.2) + best.fun) - stats.chi2.ppf(0.95, 1)

    odds = np.exp(optimize.brentq(lambda b: excess(lambda p: special.expit(special.logit(p) + b)), 0, 9))
    gap = optimize.brentq(lambda gap: excess(lambda p: p + gap), 0, 0.75)
    expected = {
        "exp(_b[beta:z])": [odds, np.inf],
        "exp(-_b[beta:z])": [0, 1 / odds],
        "invlogit(_b[beta:_cons] + _b[beta:z]) - invlogit(_b[beta:_cons])": [gap],
    }
    with quiet():
        for text, limits in expected.items():
            assert list(result.profile(text).loc[0, ["lb", "ub"]])[: len(limits)] == approx(limits, rel=1e-3)
        for scale, text in (("odds", "{prob(2)}"), ("ratio", "{prob(1)}")):
            assert result.contrast("z", expr=text, scale=scale).loc[2, ["est", "lb", "ub"]].isna().all()
