import numpy as np
from pytest import approx
from scipy import stats
from support import fit, quiet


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
