"""Residuals and gof(). benchmarks/calibration.py has their error rates. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from support import POISSON, WEIBULL, fit, number_data, ordinal_data, quiet

import pccdsl
from pccdsl._results.by_row.effects import FittedGroups

DATA = number_data()


def test_residuals_lie_where_the_outcome_does_within_its_truncation():
    data = DATA.assign(entry=DATA.time / 4)
    result = fit(f"{WEIBULL} truncated(left: entry)", data)
    law = stats.weibull_min(result.params.iloc[0], scale=result.predict(expr="exp({b})").est)
    seen, found = stats.norm.isf(law.sf(data.time) / law.sf(data.entry)), result.residuals(seed=1)
    assert list(found[data.died]) == approx(seen[data.died], abs=1e-10)
    assert (found > seen)[~data.died].all()
    assert not found.equals(result.residuals(seed=2))
    far = result.residuals(data[:1].assign(time=law.isf(1e-200)[0], died=True, entry=0))
    assert far.iloc[0] == approx(stats.norm.isf(1e-200))


def test_residuals_of_stated_probabilities_are_normal():
    random, shares = np.random.default_rng(1), np.array([0.6, 0.3, 0.1])
    evidence = stats.norm.pdf(random.normal(random.choice(3, 3000, p=shares))[:, None], [0, 1, 2])
    result = fit("evidence(e) mlogit", pd.DataFrame(evidence, columns=["e1", "e2", "e3"]))
    assert stats.kstest(result.residuals(), "norm").pvalue > 0.05


def test_observed_beside_expected():
    result = fit(POISSON, DATA)
    table, law = result.gof().table, stats.poisson(result.predict()["mean"].to_numpy()[:, None])
    last = len(table) - 1
    assert list(table.label) == [*map(str, range(last)), f"{last} or more"]
    assert list(table.observed) == list(np.bincount(np.minimum(DATA.n, last)))
    assert list(table.expected) == approx([*law.pmf(np.arange(last)).sum(axis=0), law.sf(last - 1).sum()])


def test_without_covariates_the_test_is_pearsons():
    data = pd.DataFrame({"y": range(1, 7), "n": [1000, 1060, 950, 1030, 940, 1020]})
    result = fit("pccfit [fw=n], numcat(6) outcome(y) expr(1)", data).gof(reps=9999)
    peer = stats.chisquare(data.n)
    assert (result.df, result.statistic) == approx((5, peer.statistic), rel=3e-3)
    assert result.pvalue == approx(peer.pvalue, abs=0.01)


def test_both_expose_a_wrong_model():
    random = np.random.default_rng(1)
    overdispersed = fit(POISSON, DATA.assign(n=random.negative_binomial(1.5, 0.3, len(DATA))))
    assert overdispersed.gof().pvalue < 0.001 and overdispersed.residuals().var() > 2
    bent = ordinal_data().pipe(
        lambda data: data.assign(y=1 + np.searchsorted([0, 1, 2], data.x + data.x**2 + random.logistic(size=400)))
    )
    assert fit("pccfit x, outcome(y) ologit", bent).gof().pvalue < 0.001
    assert fit("pccfit c.x##c.x, outcome(y) ologit", bent).gof().pvalue > 0.05


def test_p_values_of_a_right_model_are_uniform():
    model = pccdsl.compile("pccfit x z g, outcome(y) ologit")
    pvalues = [model.fit(ordinal_data(200, seed=seed)).gof(seed=seed, reps=99).pvalue for seed in range(60)]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.05


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("pccfit g, outcome(y) mlogit", "as many coefficients as the table has shares"),
        ("pccfit x [pw=z], outcome(y) ologit", "independent observations"),
    ],
)
def test_where_there_is_no_test(text, reason):
    with pytest.warns(pccdsl.Caution, match=reason):
        assert np.isnan(fit(text, ordinal_data()).gof().pvalue)


@pytest.mark.parametrize("rule", ["", "intpoints(1)"])
def test_effects_of_single_rows_are_drawn_from_their_true_posterior(rule):
    """Then they are standard normal over the groups, and the test does not reject the right model."""
    random = np.random.default_rng(0)
    data = {"y": random.poisson(np.exp(0.4 + random.normal(0, 0.7, 4000))), "id": range(4000)}
    text = "outcome(y) random(u: id) params(b:, fixed(0.4) | sd_u:, fixed(0.7)) mass(poissonp(exp({b} + {u}), {y}))"
    with quiet():
        result = fit(f"{text} {rule}", data)
    groups = FittedGroups(result._fitted)
    (drawn,) = groups.posterior.draw(groups.scaled(result.params.to_numpy()), random)
    assert stats.kstest(drawn[:, 0], "norm").pvalue > 0.01
    assert len(np.unique(drawn)) > 3990
    assert result.gof(reps=199).pvalue > 0.01


def test_exact_values_on_the_edge_of_a_class_are_counted_whole():
    y = np.random.default_rng(0).normal(20, 6, 400).round()
    table = (
        fit("outcome(y) params(m: x | s:, positive) cdf(normal(({y} - {m})/{s}))", {"y": y, "x": np.arange(400)})
        .gof(reps=19)
        .table
    )
    edges = [float(label.split()[-1]) for label in table.label[:-1]]
    assert list(table.observed) == list(np.bincount(np.searchsorted(edges, y)))
