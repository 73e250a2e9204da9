"""Draws of coefficients near a limit follow the likelihood. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from support import fit, quiet

import pccdsl
from pccdsl._results.by_row.coefficient_draws import coefficient_draws

COUNTS = np.random.default_rng(71).poisson(4, 200)
WITH_GAPS = pd.DataFrame({"y": [*COUNTS, *[np.nan] * 50]})
DISPERSED = "outcome(y) params(b: | alpha:, positive) mass(nbinomialp(1/{alpha}, {y}, 1/(1 + {alpha}*exp({b}))))"
BY_ITS_LOGARITHM = "outcome(y) params(b: | a:) mass(nbinomialp(exp(-{a}), {y}, 1/(1 + exp({a} + {b}))))"


def imputed_means(result):
    with quiet():
        return [each.y[200:].mean() for each in result.impute(WITH_GAPS, 12, seed=1)]


@pytest.mark.parametrize(("text", "vce"), [(DISPERSED, "oim"), (BY_ITS_LOGARITHM, "oim"), (BY_ITS_LOGARITHM, "robust")])
def test_a_dispersion_near_zero_spoils_neither_the_test_nor_the_imputations(text, vce):
    with quiet():
        result = fit(text, {"y": COUNTS}, vce=vce)
    assert min(result.gof(seed=seed, reps=199).pvalue for seed in range(3)) > 0.2
    assert imputed_means(result) == approx([4] * 12, abs=1.1)


def test_the_draws_are_those_of_the_posterior():
    result = fit(DISPERSED, {"y": COUNTS})
    draw = coefficient_draws(result._fitted, np.random.default_rng(0))
    b, alpha = np.array([draw() for _ in range(300)]).T
    grid = np.linspace(0.0005, 0.2, 200)
    logs = stats.nbinom.logpmf(COUNTS[:, None], 1 / grid, 1 / (1 + grid * COUNTS.mean())).sum(axis=0)
    weights = np.exp(logs - logs.max()) * stats.cauchy.pdf(grid, result.params.iloc[1], 3 * result.bse.iloc[1])
    assert stats.kstest(alpha, lambda at: np.interp(at, grid, weights.cumsum() / weights.sum())).pvalue > 0.01
    assert b.std() == approx(result.bse["b:_cons"], rel=0.2)


def test_a_saved_fit_without_its_rows_draws_within_the_limits(tmp_path):
    fit(DISPERSED, {"y": COUNTS}).save(tmp_path / "fit.json")
    loaded = pccdsl.load(tmp_path / "fit.json")
    with quiet():
        assert [each.y.mean() for each in loaded.impute({"y": [np.nan] * 50}, 12, seed=1)] == approx([4] * 12, abs=1.1)
