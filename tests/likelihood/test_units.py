"""A fit does not depend on the units of its columns. The data are simulated."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, special, stats
from support import doubtful_fit, fit, kinds, quiet

import pccdsl

ROWS = 60
CURVES = {
    "{a}*exp(-{r}*X)": ("a: | r:, positive", lambda x: 5 * np.exp(-4 * x)),
    "{a}*(1 - exp(-exp({r})*X))": ("a: | r:", lambda x: 5 * (1 - np.exp(-3 * x))),
    "{a}*X/({m} + X)": ("a: | m:, positive", lambda x: 5 * x / (0.2 + x)),
    "{a}*X^{h}/({m}^{h} + X^{h})": ("a: | m:, positive | h:, positive", lambda x: 5 * x**3 / (0.4**3 + x**3)),
    "{a}*invlogit((X - {m})/{d})": ("a: | m: | d:, positive", lambda x: 5 * special.expit((x - 0.5) / 0.1)),
    "{a}*exp(-((X - {m})/{d})^2)": ("a: | m: | d:, positive", lambda x: 4 * np.exp(-(((x - 0.6) / 0.2) ** 2))),
    "{a}/(1 + exp({h}*(ln(X) - {m})))": ("a: | h: | m:", lambda x: 5 / (1 + (x / 0.3) ** 2)),
    "{a}*X^{h}": ("a: | h:", lambda x: 5 * np.sqrt(x)),
}


def normal(mean, params):
    return f"outcome(y) params({params} | s:, positive) cdf(normal(({{y}} - ({mean}))/{{s}}))"


def random_model(random):
    """Add a curve in x to a constant, a line or a second curve in w. Return the text and the true mean."""
    first, second = random.choice(list(CURVES), 2, replace=False)
    (params, curve), (others, other_curve) = CURVES[first], CURVES[second]
    for letter in "armhd":
        second, others = second.replace(f"{{{letter}}}", f"{{{letter}2}}"), others.replace(f"{letter}:", f"{letter}2:")
    term, more, added = [("{c}", "c:", np.ones_like), ("{c}*X", "c:", lambda w: w), (second, others, other_curve)][
        random.integers(3)
    ]
    text = normal(f"{first.replace('X', 'x')} + {term.replace('X', 'w')}", f"{params} | {more}")
    return text, lambda x, w: curve(x) + added(w)


@pytest.mark.parametrize("seed", range(8))
def test_random_nonlinear_models_have_the_same_maximum_in_any_units(seed):
    random = np.random.default_rng(seed)
    text, mean = random_model(random)
    x, w = random.uniform(0.01, 1, (2, ROWS))
    y, model = mean(x, w) + random.normal(0, 0.15, ROWS), pccdsl.compile(text)
    with quiet():
        plain = model.fit({"x": x, "w": w, "y": y})
        assert plain.llf > stats.norm.logpdf(y, mean(x, w), 0.15).sum()
        for of_x, of_w, of_y in 10.0 ** np.array([[9, -6, -6], [-6, 9, 9], *random.integers(-6, 10, (2, 3))]):
            other = model.fit({"x": x * of_x, "w": w * of_w, "y": y * of_y})
            assert not other.converged or other.llf + ROWS * math.log(of_y) == approx(plain.llf, abs=1e-5)
            assert other.converged or "^" in text  # The unit of a in a·x^h depends on h.


def test_a_decay_in_seconds():
    x = np.linspace(0, 86400, 25)
    y = 2 + 5 * np.exp(-4 * x / 86400) + np.random.default_rng(0).normal(0, 0.15, 25)
    result = fit(normal("{c} + {a}*exp(-{r}*x)", "c: | a: | r:, positive"), {"x": x, "y": y})
    assert result.llf == approx(16.474245, abs=1e-6)
    assert result.params["r:_cons"] == approx(4.8365e-5, rel=1e-4)


@pytest.mark.parametrize(
    "text",
    [
        "outcome(z) numcat(2) params(a: | r:, positive) expr(cond({k} == 1, 1, {a}^2*exp(-{r}*x)))",
        "outcome(n) params(a:, positive | r:, positive) mass(poissonp({a}*exp(-{r}*x), {y}))",
        "params(a:, positive | r:, positive) loglik(n*ln({a}*exp(-{r}*x)) - {a}*exp(-{r}*x))",
    ],
)
def test_other_families_too(text):
    random = np.random.default_rng(1)
    x = random.uniform(0, 1, 300)
    mean = 9 * np.exp(-4 * x)
    data = {"n": random.poisson(mean), "z": 1 + (random.random(300) < mean / (1 + mean))}
    plain, large = (fit(text, data | {"x": x * unit}) for unit in (1, 3e8))
    assert large.llf == approx(plain.llf, abs=1e-8)
    assert large.bse["r:_cons"] * 3e8 == approx(plain.bse["r:_cons"], rel=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 3e6])
def test_an_sd_of_effects_and_its_profile_follow_the_unit(unit):
    random, groups = np.random.default_rng(5), np.repeat(np.arange(6), 5)
    y, text = 1500 + random.normal(0, 40, 6)[groups] + random.normal(0, 50, 30), normal("{m} + {u}", "m:")
    result = fit(f"{text} random(u: g)", {"y": y * unit, "g": groups})
    within, between = y.reshape(6, 5).var(axis=1, ddof=1).mean(), y.reshape(6, 5).mean(axis=1).var()
    assert result.params["sd_u:_cons"] == approx(unit * math.sqrt(between - within / 5), rel=1e-6, abs=0)
    alike = y - 0.9 * (y.reshape(6, 5).mean(axis=1) - y.mean())[groups]
    plain, other = (doubtful_fit(f"{text} random(u: g)", {"y": alike * k, "g": groups}) for k in (1, unit))
    assert list(other.profile("sd_u").iloc[0, 1:] / unit) == approx([0, 0, plain.profile("sd_u").ub[0]], rel=1e-5)


def asymptotic():
    random = np.random.default_rng(0)
    x = random.uniform(0.01, 1, ROWS)
    return x, 5 - 4 * 0.03**x + random.normal(0, 0.15, ROWS), normal("{a} - {b}*{r}^x", "a: | b: | r:, range(0 1)")


def test_a_plateau_is_followed_to_its_edge_where_the_formula_shows_no_unit():
    x, y, text = asymptotic()
    estimates = optimize.curve_fit(lambda x, a, b, r: a - b * r**x, x, y, [5, 4, 0.03])[0]
    result = fit(text, {"x": x * 1e7, "y": y})
    assert [*result.params.iloc[:2], result.params["r:_cons"] ** 1e7] == approx(estimates, rel=1e-4)


def test_an_estimate_that_no_number_can_hold_is_not_vouched_for():
    x, y, text = asymptotic()
    result = doubtful_fit(text, {"x": x * 1e-4, "y": y})
    assert list(kinds(result)) == ["not_converged"]
    assert "too near its limit" in result.diagnostics[0].message


def test_a_free_base_does_not_stay_at_zero():
    x, y, _ = asymptotic()
    estimates = optimize.curve_fit(lambda x, a, b, r: a - b * r**x, x, y, [5, 4, 0.03])[0]
    result = fit(normal("{a} - {b}*{r}^x", "a: | b: | r:"), {"x": x * 250, "y": y})
    assert [*result.params.iloc[:2], result.params["r:_cons"] ** 250] == approx(estimates, rel=1e-4)


@pytest.mark.parametrize("sd", ["{s}", "exp({s})"])
def test_a_smooth_does_not_straighten_in_large_units(sd):
    x = np.linspace(0, 1, 100)
    y = np.sin(7 * x) + np.random.default_rng(0).normal(0, 0.3, 100)
    text = f"outcome(y) params(a: s(x) | s:{', positive' * (sd == '{s}')}) cdf(normal(({{y}} - {{a}})/{sd}))"
    plain, large = (fit(text, {"x": x, "y": y * unit}) for unit in (1, 9.81e6))
    assert large.smooths.edf[0] == approx(plain.smooths.edf[0], abs=0.01)
    assert plain.smooths.edf[0] > 5


def test_a_mixed_probit_s_measurements_in_any_units():
    random = np.random.default_rng(2)
    x = random.uniform(0.02, 1, ROWS)
    data = {"x": x, "y": 190 * x / (0.06 + x) + random.normal(0, 15, ROWS), "z": 80 + 100 * 2 ** (-x / 0.4)}
    data["z"] += random.normal(size=ROWS)
    model = pccdsl.compile(
        "continuous(y, params(a: | b: | s:, positive) mean({a}*x/({b} + x)) sd({s})) "
        "continuous(z, params(a: | b: | t: | s:, positive) mean({a} + {b}*2^(-x/{t})) sd({s})) corr(none)"
    )
    curves = {
        "y": (lambda x, a, b: a * x / (b + x), [190, 0.06]),
        "z": (lambda x, a, b, t: a + b * 2 ** (-x / t), [80, 100, 0.4]),
    }
    residuals = [
        data[name] - f(x, *optimize.curve_fit(f, x, data[name], start)[0]) for name, (f, start) in curves.items()
    ]
    expected = sum(stats.norm.logpdf(each, 0, np.sqrt(np.mean(each**2))).sum() for each in residuals)
    for of_x, of_y in [(1, 1), (1e-6, 1e3), (365.25, 3e-6), (1e9, 1e9)]:
        result = model.fit({"x": x * of_x, "y": data["y"] * of_y, "z": data["z"] * of_y})
        assert result.llf + 2 * ROWS * math.log(of_y) == approx(expected, abs=1e-5)


@pytest.mark.parametrize("rule", ["", "intpoints(1)"])
def test_a_growth_curve_with_an_effect_in_units_that_are_no_powers_of_ten(rule):
    random, tree = np.random.default_rng(0), np.repeat(np.arange(5), 7)
    age = np.tile([118.0, 484, 664, 1004, 1231, 1372, 1582], 5)
    y = (192 + random.normal(0, 32, 5)[tree]) * special.expit((age - 728) / 348) + random.normal(0, 8, 35)

    def exact(values):
        """The effect multiplies the curve, so each tree's measurements are jointly normal."""
        curve = special.expit((age[:7] - values[1]) / values[2])
        covariance = values[3] ** 2 * np.eye(7) + values[4] ** 2 * np.outer(curve, curve)
        return stats.multivariate_normal.logpdf(y.reshape(5, 7), values[0] * curve, covariance).sum()

    highest = -optimize.minimize(lambda values: -exact(values), [192, 728, 348, 8, 32], method="Powell", tol=1e-12).fun
    text = normal("({a} + {u})/(1 + exp(({b} - age)/{c}))", "a: | b: | c:") + f" random(u: tree) {rule}"
    for of_y, of_age in [(2.9e9, 3.3e-6), (2.9, 1), (1, 3.3), (0.5, 0.4)]:
        result = fit(text, {"y": y * of_y, "age": age * of_age, "tree": tree})
        assert result.llf + 35 * math.log(of_y) == approx(highest, abs=1e-6)
