"""Sums of a mass over long runs, against closed forms."""

import numpy as np
import pytest
from pytest import approx
from scipy import special, stats

from pccdsl._families.number.likelihood.masses import Summation
from pccdsl._families.number.likelihood.rules import rule_for_counts


@pytest.mark.parametrize("length", [2**power for power in (7, 8, 12, 13, 20, 38)])
def test_a_rule_sums_a_geometric_series(length):
    counts, weights, _ = rule_for_counts(length)
    assert (weights > 0).all()
    assert weights @ np.exp(-3 * counts / length) == approx(np.expm1(-3) / np.expm1(-3 / length), rel=1e-13)


def test_any_run_of_any_negative_binomial():
    random = np.random.default_rng(1)
    size, mean = 10 ** random.uniform(-1, 5, 200), 10 ** random.uniform(-1, 5, 200)
    law = stats.nbinom(size, size / (size + mean))
    first = law.ppf(random.uniform(0, 0.99, 200))
    last = np.where(np.arange(200) % 2, np.inf, first + np.floor(law.std() * random.exponential(2, 200)))

    def log_mass(owner, counts):
        return stats.nbinom.logpmf(counts, size[owner], (size / (size + mean))[owner])

    with np.errstate(all="ignore"):
        found = Summation(log_mass, first, last)
    assert np.exp(found.logs) == approx(law.sf(first - 1) - law.sf(last), rel=1e-8)
    assert len(found.terms) < 200 * 1000


@pytest.mark.parametrize(("power", "is_cut_short"), [(4.0, False), (1.8, True)])
def test_a_tail_too_heavy_for_a_mean_is_marked(power, is_cut_short):
    with np.errstate(all="ignore"):
        found = Summation(lambda _, counts: -power * np.log(counts), np.ones(1), np.full(1, np.inf))
    assert np.exp(found.logs[0]) == approx(special.zeta(power), rel=1e-9)
    assert found.is_cut_short[0] == is_cut_short
