"""What is proved from a formula's form is true, and saves work only there. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy import stats
from support import fit

import pccdsl
from pccdsl._families.number.formulas.known_forms import is_a_distribution, is_normal_in_effects

LINEAR = "outcome(y) params(m: x | s:, positive) random(u v(x): g) cdf(normal(({y} - {m} - {u} - {v})/{s}))"


def expansion(text):
    return pccdsl.compile(f"outcome(t) params(m: | s:, positive) {text}")._compiled.expansion_for(None)


@pytest.mark.parametrize(
    ("text", "is_proved"),
    [
        ("cdf(weibull({s}, exp({m}), {y}))", True),
        ("cdf(normal((ln({y}) - {m})/{s}))", True),
        ("mass(nbinomialp({s}, {y}, invlogit({m})))", True),
        ("cdf(normal(({y} - {s})*{m}))", False),
        ("cdf(normal(({m} - {y})/{s}))", False),
        ("cdf(normal(({y}^2 - {m})/{s}))", False),
        ("cdf(normal(exp({y})/{s} - {m}))", False),
        ("cdf(normal({y} + {s}*sin({y}) - {m}))", False),
        ("cdf(invlogit({y}/{s} - {m})*normal({y}))", False),
        ("cdf(0.9*normal(({y} - {m})/{s}))", False),
        ("support(0 .) cdf(normal(({y} - {m})/{s}))", False),
        ("support(1 .) mass(poissonp({s} + exp({m}), {y}))", False),
        ("mass(poissonp({s} + exp({m}), {y} + 1))", False),
        ("mass(binomialp({y}, 2, invlogit({m}*{s})))", False),
    ],
)
def test_only_a_whole_distribution_is_spared_the_survey(text, is_proved):
    assert is_a_distribution(expansion(text)) == is_proved


@pytest.mark.parametrize(
    ("formula", "is_normal"),
    [
        ("normal((ln({y}) - {m} - 2*x*{u})/{s})", True),
        ("normal(({y} - {m})/({s}*exp({u})))", False),
        ("normal(({y} - exp({m} + {u}))/{s})", False),
        ("normal({y}*({s} + {u}) - {m})", False),
        ("invlogit(({y} - {m} - {u})/{s})", False),
    ],
)
def test_which_models_are_normal_in_their_effects(formula, is_normal):
    assert is_normal_in_effects(expansion(f"random(u: g) cdf({formula})")) == is_normal


def growth_data(noise=1.0):
    random, group, x = np.random.default_rng(4), np.repeat(np.arange(25), 6), np.tile(np.arange(6.0), 25)
    level, slope = random.multivariate_normal([10, 1], [[4, 0.4], [0.4, 0.5]], 25)[group].T
    return pd.DataFrame({"g": group, "x": x, "y": level + slope * x + noise * random.normal(size=150)})


def marginal_loglik(theta, data):
    slope, level, noise, u, v, rho = theta
    design = np.column_stack([np.ones(6), np.arange(6)])
    covariance = design @ [[u * u, rho * u * v], [rho * u * v, v * v]] @ design.T + noise**2 * np.eye(6)
    return stats.multivariate_normal(design @ [level, slope], covariance).logpdf(data.y.to_numpy().reshape(-1, 6)).sum()


@pytest.mark.parametrize("noise", [1, 0.01])
def test_a_linear_mixed_model_has_the_multivariate_normal_s_maximum_and_hessian(noise):
    data = growth_data(noise)
    result = fit(LINEAR, data)
    assert "3 × 3 nodes" in str(result.summary())
    assert result.llf == approx(marginal_loglik(result.params, data), abs=1e-8)

    def in_standard_errors(move):
        return marginal_loglik(result.params + move * result.bse, data)

    zero = np.zeros(6)
    assert sm.tools.numdiff.approx_fprime(zero, in_standard_errors, 1e-3, centered=True) == approx(0, abs=1e-4)
    hessian = sm.tools.numdiff.approx_hess3(zero, in_standard_errors, 3e-3)
    assert np.diag(np.linalg.inv(-hessian)) == approx(1, abs=1e-3)


@pytest.mark.parametrize("option", ["censored(right: y > 14)", "truncated(left: 0)"])
def test_censoring_or_truncation_needs_the_general_rule(option):
    assert pccdsl.compile(f"{option} {LINEAR}")._compiled.problem(growth_data()).integrator.rule.nodes == 7


@pytest.mark.parametrize("unit", [1e5, 1e6, 1e7, 1e8])
def test_far_from_the_maximum_rounding_error_does_not_pass_for_a_high_likelihood(unit):
    data = growth_data().assign(y=lambda own: own.y * unit)
    problem = pccdsl.compile(LINEAR.replace(" v(x)", "").replace(" - {v}", ""))._compiled.problem(data)
    residuals = data.y.to_numpy().reshape(-1, 6)
    exact = stats.multivariate_normal(np.zeros(6), 1 + np.eye(6)).logpdf(residuals)
    found = problem.likelihood.values(problem.scaling.scaled(np.array([0.0, 0, 1, 1])))
    assert (found < exact * (1 - 1e-9)).all()
