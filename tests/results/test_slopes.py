"""Exact slopes of any expression, against derivatives by hand. The data are simulated."""

import mpmath
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy import special, stats
from support import fit

import pccdsl
from pccdsl._expand.symbols import Input
from pccdsl._families.number.predictive import NumberPredictive
from pccdsl._results.derivatives import Variables
from pccdsl._results.predictive import Statistic

X = np.repeat(10.0 ** np.arange(-3, 4), 20)
"""No one step suits a covariate that spans so many powers of ten."""
RANDOM = np.random.default_rng(1)
G = np.arange(140) % 20
DATA = pd.DataFrame({"x": X, "z": RANDOM.normal(size=140), "t": G % 2, "g": G})
DATA["n"] = np.random.default_rng(0).poisson(3 * X**0.2)
DATA["m"] = RANDOM.poisson(3 * X**0.2 * RANDOM.lognormal(0, 0.6, 20)[G])
DATA["time"] = X**0.2 * RANDOM.lognormal(0.3 * DATA.z + RANDOM.normal(0, 0.6, 20)[G], 0.5)
DATA["event"] = 1 * (DATA.time > 1)


def assert_slope(result, by_hand, variable="x", rel=1e-8, **options):
    """`by_hand` maps the coefficients to the rows' slopes."""
    theta, table = result.params.to_numpy(), result.margins(variable, **options)
    gradient = sm.tools.numdiff.approx_fprime(theta, lambda at: np.mean(by_hand(*at)), 1e-6, centered=True).ravel()
    assert table.est[0] == approx(np.mean(by_hand(*theta)), rel=rel)
    assert table.se[0] == approx(np.sqrt(gradient @ result.cov_params() @ gradient), rel=100 * rel)
    return table.est[0]


@pytest.mark.parametrize(
    "text",
    [
        "params(b: ln(x)) mass(poissonp(exp({b}), {y}))",
        "params(b: | a:) mass(poissonp(exp({a})*x^{b}, {y}))",
    ],
)
def test_the_mean_of_a_count_through_a_logarithm(text):
    slope = assert_slope(fit(f"outcome(n) {text}", DATA), lambda b, a: np.exp(a) * b * X ** (b - 1))
    assert slope == approx(29.1793, abs=5e-5)


@pytest.mark.parametrize("options", ["", "intpoints(1)"])
def test_a_mean_over_a_random_effect(options):
    result = fit(f"outcome(m) params(b: ln(x)) mass(poissonp(exp({{b}} + {{u}}), {{y}})) random(u: g) {options}", DATA)
    assert_slope(result, lambda b, a, sd: np.exp(a + sd**2 / 2) * b * X ** (b - 1))


def test_statistics_of_a_continuous_outcome_through_an_interaction():
    text = "outcome(time) params(m: c.ln(x)##c.z | s:, positive) cdf(normal((ln({y}) - {m} - {u})/{s})) random(u: g)"
    result, z = fit(text, DATA), DATA.z.to_numpy()

    def slope_of(statistic):
        def by_hand(of_x, of_z, of_both, constant, s, sd):
            centre = (of_x + of_both * z) * np.log(X) + of_z * z + constant
            return statistic(centre, (of_x + of_both * z) / X, np.hypot(s, sd))

        return by_hand

    assert_slope(result, slope_of(lambda m, dm, s: np.exp(m + s**2 / 2) * dm))
    assert_slope(result, slope_of(lambda m, dm, s: np.exp(m + s * special.ndtri(0.9)) * dm), expr="{quantile(0.9)}")
    at_root = slope_of(lambda m, dm, s: stats.norm.pdf(np.log(X) / 2, m, s) * (0.5 / X - dm))
    assert_slope(result, at_root, expr="{cdf(sqrt(x))}")


def test_the_distribution_function_of_a_count():
    result = fit("outcome(n) params(b: ln(x)) mass(poissonp(exp({b}), {y}))", DATA)
    assert_slope(result, lambda b, a: -3 * stats.poisson.pmf(3, np.exp(a) * X**b) * b / X, expr="{cdf(2)}")


@pytest.mark.parametrize(
    ("text", "expr"),
    [
        ("pccfit ln(x), outcome(event) logit", "ln({prob(2)})"),
        ("params(b: ln(x)) loglik(event*{b} - ln(1 + exp({b})))", "ln(invlogit({b}))"),
    ],
)
def test_an_expression_in_other_families(text, expr):
    assert_slope(fit(text, DATA), lambda b, a: special.expit(-a - b * np.log(X)) * b / X, expr=expr)


def test_a_mean_in_a_mixed_probit():
    result = fit("continuous(time, params(m: ln(x) | s:, positive) mean({m}) sd({s}))", DATA)
    assert_slope(result, lambda b, a, _: 2 * (a + b * np.log(X)) * b / X, expr="{mean()}^2")


def test_a_spline_in_each_group():
    result = fit("outcome(n) params(b: i.t##c.rcs(ln(x), -5 0 5)) mass(poissonp(exp({b}), {y}))", DATA)
    assert len(result.params) == 6

    def predictor(x):
        return result.predict(at={"x": x}, expr="{b}").est

    by_hand = np.exp(predictor(X)) * (predictor(X * np.exp(1e-5)) - predictor(X * np.exp(-1e-5))) / 2e-5 / X
    assert result.margins("x").est[0] == approx(by_hand.mean(), rel=1e-8)


@pytest.mark.parametrize(
    ("formula", "mean"),
    [
        ("1 - (exp({b})/{y})^{a}", lambda a, b: a * mpmath.exp(b) / (a - 1)),
        ("1 - exp(-{a}*max({y} - {b}^2, 0))", lambda a, b: b * b + 1 / a),
        ("weibull({a}, exp({b}), {y})", lambda a, b: mpmath.exp(b) * mpmath.gamma(1 + 1 / a)),
    ],
)
def test_the_gradient_of_a_slope_also_where_the_support_moves(formula, mean):
    """Fits of the first two end at a corner, so the coefficients are given."""
    compiled = pccdsl.compile(f"outcome(t) params(a: | b: z, nocons) cdf({formula})")._compiled
    model, at = compiled.problem({"t": [4.0, 5.0], "z": [1.0, 2.0]}).model, np.array([2.5, 0.8])
    variables = Variables(model, ["z"])
    rows = variables.with_slopes_of_regressors(model.rows({Input("z"): np.ones(1)}, 1))
    jets = NumberPredictive(model).by_row(Statistic("mean"), [], rows, at, variables)
    orders = [(0, 0, 1), (1, 0, 1), (0, 1, 1)]
    expected = [float(mpmath.diff(lambda a, b, z: mean(a, b * z), (*at, 1), order)) for order in orders]
    assert jets[0, :, 1] == approx(expected, rel=1e-5, abs=1e-6)


def test_a_number_of_trials_has_no_slope():
    data = DATA.assign(trials=20 + G, hits=np.random.default_rng(3).binomial(20 + G, 0.3))
    result = fit("outcome(hits) params(b: z) mass(binomialp(trials, {y}, invlogit({b})))", data)
    with pytest.warns(pccdsl.Caution, match="trials"):
        assert list(result.margins().est.isna()) == [False, True]
    assert_slope(result, lambda b, a: data.trials * stats.logistic.pdf(a + b * data.z) * b, "z")
