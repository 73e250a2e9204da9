"""Predictions, margins and draws of a number, against closed forms. The data are simulated."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special, stats
from support import POISSON, WEIBULL, bound_derivatives, exported, fit, kernel_derivatives, number_data

import pccdsl

DATA = number_data()
LOGNORMAL = "outcome(time) params(m: x | s:, positive) random(u: site) cdf(normal((ln({y}) - {m} - {u})/{s}))"


@pytest.fixture(scope="module")
def weibull():
    return fit(WEIBULL, DATA)


@pytest.fixture(scope="module")
def poisson():
    return fit(POISSON, DATA)


def law_of(result, data=DATA):
    *shape, slope, level, constant = result.params
    size = np.exp(constant + slope * data.x + level * (data.g == "b")).to_numpy()
    return stats.weibull_min(*shape, scale=size) if shape else stats.poisson(size)


@pytest.mark.parametrize("name", ["weibull", "poisson"])
def test_means_and_medians(name, request):
    result = request.getfixturevalue(name)
    assert result.predict().to_numpy() == approx(
        np.column_stack([law_of(result).mean(), law_of(result).median()]), rel=1e-10
    )


@pytest.mark.parametrize(
    ("name", "statistic", "closed_form"),
    [
        ("weibull", "{mean()}", "exp({b} + lngamma(1 + 1/{a}))"),
        ("weibull", "{quantile(0.9)}", "exp({b})*ln(10)^(1/{a})"),
        ("weibull", "1 - {cdf(5 + x^2)}", "weibulltail({a}, exp({b}), 5 + x^2)"),
        ("poisson", "{mean()}", "exp({b})"),
        ("poisson", "{cdf(2.5)}", "poisson(exp({b}), 2)"),
    ],
)
def test_a_statistic_has_the_errors_of_its_closed_form(name, statistic, closed_form, request):
    result, at = request.getfixturevalue(name), {"x": 0.7, "g": "b"}
    for ask in (
        lambda expr: result.predict(expr=expr),
        lambda expr: result.nlcom(expr, at=at),
        lambda expr: result.margins(expr=expr),
    ):
        assert ask(statistic)[["est", "se"]].to_numpy() == approx(ask(closed_form)[["est", "se"]].to_numpy(), rel=1e-7)


def test_margins_are_of_the_mean_as_statsmodels_has_them(poisson):
    import statsmodels.api as sm

    design = np.column_stack([DATA.x, DATA.g == "b", np.ones(len(DATA))])
    peer = sm.Poisson(DATA.n, design).fit(disp=False, tol=1e-13).get_margeff(dummy=True)
    table = poisson.margins()
    assert list(table.variable) == ["x", "b.g"]
    assert [*table.est, *table.se] == approx([*peer.margeff, *peer.margeff_se], rel=1e-6)


def test_a_quantile_over_the_rows_is_that_of_their_mixture(weibull):
    median = weibull.nlcom("{quantile(0.5)}").iloc[0]
    assert law_of(weibull).cdf(median.est).mean() == approx(0.5, abs=1e-12)
    at_median = weibull.nlcom(f"{{cdf({median.est})}}").iloc[0]
    assert median.se == approx(at_median.se / law_of(weibull).pdf(median.est).mean(), rel=1e-8)


def test_a_quantile_of_a_count_has_no_standard_error(poisson):
    with pytest.warns(pccdsl.Caution, match="moves in steps"):
        table = poisson.nlcom("{quantile(0.9)}", "{mean()}", at={"x": 0, "g": "a"})
    assert table.est[0] == stats.poisson.ppf(0.9, table.est[1])
    assert list(table.se.isna()) == [True, False]


def test_given_a_censored_time(weibull):
    law, shape = law_of(weibull), weibull.params.iloc[0]
    hazard, scale = -law.logsf(DATA.time), law.ppf(-np.expm1(-1))
    mean = scale * special.gamma(1 + 1 / shape) * special.gammaincc(1 + 1 / shape, hazard) * np.exp(hazard)
    expected = np.where(DATA.died, DATA.time, [mean, law.isf(law.sf(DATA.time) / 2)]).T
    assert weibull.predict(posterior=True).to_numpy() == approx(expected, rel=1e-9)


def test_draws_come_from_the_distribution_before_censoring(weibull, poisson):
    rows = pd.concat([DATA] * 10, ignore_index=True)
    with pytest.warns(pccdsl.Caution, match="would still mark"):
        assert stats.kstest(law_of(weibull, rows).cdf(weibull.simulate(rows, seed=1).time), "uniform").pvalue > 0.05
    counts, law = poisson.simulate(rows.drop(columns="n"), seed=1).n, law_of(poisson, rows)
    assert counts.dtype == np.int64
    spread = law.cdf(counts) - np.random.default_rng(0).uniform(size=len(rows)) * law.pmf(counts)
    assert stats.kstest(spread, "uniform").pvalue > 0.05


def test_imputations_lie_in_their_ranges_with_the_right_distribution(weibull):
    with pytest.warns(pccdsl.Caution, match="would still mark"):
        times, law = np.array([frame.time for frame in weibull.impute(m=20, seed=1)]), law_of(weibull)
    assert (times == DATA.time.to_numpy())[:, DATA.died].all()
    assert stats.kstest((law.sf(times) / law.sf(DATA.time))[:, ~DATA.died].ravel(), "uniform").pvalue > 0.01


def test_each_person_of_a_frequency_is_drawn_within_the_truncation():
    text = "pccfit [fw=w], outcome(n) truncated(left: 0 | right: 4) params(m:, positive) mass(poissonp({m}, {y}))"
    result = fit(text, {"n": [1, 2, 3, 4], "w": [500, 600, 400, 200]})
    masses = stats.poisson.pmf([1, 2, 3, 4], result.params.iloc[0])
    assert stats.chisquare(np.bincount(result.simulate(seed=1).n)[1:], 1700 * masses / masses.sum()).pvalue > 0.05


@pytest.mark.parametrize("noise", [0.5, 0.05])
def test_results_are_averaged_over_a_random_effect(noise):
    random, site = np.random.default_rng(1), np.arange(120) % 30
    data = DATA[:120].assign(
        site=site, time=np.exp(DATA.x[:120] + random.normal(size=30)[site] + random.normal(0, noise, 120))
    )
    result, spread = fit(LOGNORMAL, data), "sqrt({s}^2 + {sd_u}^2)"
    for statistic, closed_form in [
        ("{mean()}", f"exp({{m}} + {spread}^2/2)"),
        ("{quantile(0.9)}", f"exp({{m}} + {spread}*invnormal(0.9))"),
        ("{cdf(2)}", f"normal((ln(2) - {{m}})/{spread})"),
    ]:
        assert result.predict(data[:3], expr=statistic).to_numpy() == approx(
            result.predict(data[:3], expr=closed_form).to_numpy(), rel=1e-7
        )


def test_a_density_is_derived_through_a_function_of_ones_own():
    text = "outcome(time) params(m: x | s:, positive) cdf(link((ln({y}) - {m})/{s}))"
    model, theta = pccdsl.compile(text, {"link": lambda z: 1 / (1 + jnp.exp(-z))}), [0.5, 2.0, 0.7]
    expected = kernel_derivatives(pccdsl.compile(text.replace("link", "invlogit")), DATA, theta)
    for derivatives in (kernel_derivatives, bound_derivatives):
        assert derivatives(model, DATA, theta)[2] == approx(expected[2], rel=1e-9)
    module = exported(model)
    module.FUNCTIONS["link"] = lambda z: 1 / (1 + jnp.exp(-z))
    assert module.loglik(np.array(theta), DATA) == approx(expected[0], rel=1e-5)


def test_what_does_not_apply_is_refused(weibull):
    for ask, message in [
        (weibull.prob, "outcome is a number"),
        (lambda: weibull.nlcom("{quantile(50)}"), "between 0 and 1"),
        (lambda: weibull.predict(level=90), "go with expr="),
    ]:
        with pytest.raises(pccdsl.ModelError, match=message):
            ask()


@pytest.mark.parametrize("method", ["predict", "simulate", "margins", "impute", "residuals", "gof"])
@pytest.mark.parametrize("text", ["numcat(1) nooutcome exact expr(poissonp(exp({b}), n))", "loglik(n*{b} - exp({b}))"])
def test_a_model_without_an_outcome_points_to_cdf_and_mass(text, method, poisson):
    result = fit(f"params(b: x g) {text}", DATA)
    assert list(result.predict(expr="exp({b})").est) == approx(list(poisson.predict()["mean"]))
    with pytest.raises(pccdsl.ModelError, match=r"cdf\(\) or mass\(\)"):
        getattr(result, method)()
