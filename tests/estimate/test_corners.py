"""Maxima at which the log-likelihood has no derivative, and others that a search easily misses. Data are simulated."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from support import doubtful_fit, kinds

LAPLACE = "params(m: %s | s:, positive) loglik(-abs(y - {m})/{s} - ln(2*{s}))"
Y = np.random.default_rng(1).laplace(2, 1, 101)


def test_the_median_of_a_laplace_distribution():
    result, spread = doubtful_fit(LAPLACE % "", {"y": Y}), np.abs(Y - np.median(Y)).mean()
    assert result.converged
    assert kinds(result) == {"boundary": ["m:_cons"]}
    assert "corner" in result.diagnostics[0].message
    assert [*result.params, result.bse["s:_cons"]] == approx([np.median(Y), spread, spread / 101**0.5], rel=1e-6)
    limits = result.profile("m")[["lb", "ub"]].to_numpy().T
    assert 202 * np.log(np.abs(Y - limits).mean(axis=1) / spread) == approx([stats.chi2.ppf(0.95, 1)] * 2, abs=1e-4)


def test_the_start_of_a_shifted_exponential():
    y = 3 + np.random.default_rng(2).exponential(2, 80)
    result = doubtful_fit("outcome(y) params(a: | s:, positive) cdf(1 - exp(-({y} - {a})/{s}))", {"y": y})
    assert kinds(result) == {"boundary": ["a:_cons"]}
    assert list(result.params) == approx([y.min(), y.mean() - y.min()], rel=1e-6)


def test_a_corner_across_several_coordinates_proves_no_maximum():
    result = doubtful_fit(LAPLACE % "x", {"y": Y, "x": np.random.default_rng(2).uniform(0, 10, 101)})
    assert list(kinds(result)) == ["not_converged"]


@pytest.mark.parametrize(("limits", "spread"), [(", positive", "{%s}"), ("", "exp({%s})")])
def test_many_starts_find_a_tight_cluster_within_a_component(limits, spread):
    random = np.random.default_rng(3)
    y = np.concatenate([random.normal(-2, 1, 60), random.normal(2, 1, 30), random.normal(2.3, 0.01, 25)])
    parts = f"{{p}}*normal(({{y}} - {{a}})/{spread % 's'}) + (1 - {{p}})*normal(({{y}} - {{b}})/{spread % 't'})"
    text = f"outcome(y) params(a: | b: | s:{limits} | t:{limits} | p:, range(0 1)) cdf({parts}) starts(12)"
    tight = np.log(90 / 115 * stats.norm.pdf(y, y[:90].mean(), y[:90].std()) + 25 / 115 * stats.norm.pdf(y, 2.3, 0.01))
    assert doubtful_fit(text, {"y": y}).llf > tight.sum()
