"""How a number may be written, and what is refused. The data are made up."""

import jax
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from support import doubtful_fit, exported, fit, quiet

import pccdsl

NORMAL = "params(m: | s:, positive) cdf(normal(({y} - {m})/{s}))"
EXPONENTIAL = "params(r:, positive) cdf(1 - exp(-{r}*{y}))"
WEIBULL = "params(a:, positive | b:, positive) cdf(weibull({a}, {b}, {y}))"
POISSON = "params(m:, positive) mass(poissonp({m}, {y}))"


def assert_rows(text, data, expected):
    """In the fit, and in the module that is exported."""
    with quiet():
        result = fit(text, data)
    assert list(np.exp(result.loglik_rows())) == approx(expected(*result.params), rel=1e-11)
    with jax.enable_x64(True):
        assert exported(result.model).loglik(result.params.to_numpy(), pd.DataFrame(data)) == approx(result.llf)


def test_ranges_of_a_continuous_outcome():
    cells = ["3.5", "-5--2", "1e-1 to 4", "2–6", "6+", ">6", "≥ 1", "<5", "<=-1", "(0, 2.5]", "-1e-3"]

    def expected(m, s):
        law = stats.norm(m, s)
        ends = [
            (-5, -2),
            (0.1, 4),
            (2, 6),
            (6, np.inf),
            (6, np.inf),
            (1, np.inf),
            (-np.inf, 5),
            (-np.inf, -1),
            (0, 2.5),
        ]
        return [law.pdf(3.5), *(law.cdf(b) - law.cdf(a) for a, b in ends), law.pdf(-1e-3)]

    assert_rows(f"outcome(t) {NORMAL}", {"t": cells}, expected)


def test_ranges_of_a_count_include_their_ends():
    def expected(m):
        law = stats.poisson(m)
        return [
            law.pmf(2),
            law.pmf([1, 2, 3]).sum(),
            law.sf(3),
            law.sf(4),
            law.cdf(1),
            law.cdf(2),
            law.sf(39),
            law.sf(4),
        ]

    assert_rows(f"outcome(n) {POISSON}", {"n": ["2", "1-3", "4+", ">4", "<2", "<=2", "40+", "5-1000"]}, expected)


@pytest.mark.parametrize(("model", "law"), [(NORMAL, stats.norm), (POISSON, stats.poisson)])
def test_between_censored_and_truncated_together(model, law):
    data = {
        "lo": [3, 2, np.nan, 4, 5, 3, 4],
        "hi": [3, 5, 4, np.nan, 5, 3, 4],
        "kind": ["", "", "", "", "more", "less", ""],
        "entry": [0, 1, 1, 2, 2, 1, 3],
    }
    options = 'between(lo hi) censored(left: kind == "less" | right: kind == "more" | lo > 99)'
    data["kind"] = [kind or "seen" for kind in data["kind"]]

    def expected(*coefficients):
        fitted, step = law(*coefficients), law is stats.poisson
        cdf, exact = fitted.cdf, fitted.pmf if step else fitted.pdf
        seen = [exact(3), cdf(5) - cdf(2 - step), cdf(4) - cdf(1), cdf(9) - cdf(4 - step), cdf(9) - cdf(5 - step)]
        return np.array([*seen, cdf(3) - cdf(1), exact(4)]) / (cdf(9) - cdf(data["entry"]))

    text = f"{options} truncated(left: entry | right: 9) {model}".replace(" | lo > 99", " | entry > 99")
    assert_rows(text, data, expected)


def test_a_file_with_decimal_commas_gives_the_same_fit(tmp_path):
    (tmp_path / "de.csv").write_text("t;x\n1,5-2,5;1\n3,25;2\n>4,5;3\n<0,5;4\n2;5\n")
    plain = {"t": ["1.5-2.5", "3.25", ">4.5", "<0.5", "2"]}
    assert fit(f"outcome(t) {NORMAL}", tmp_path / "de.csv").llf == approx(fit(f"outcome(t) {NORMAL}", plain).llf)


def test_support_keeps_the_formula_from_where_it_is_not_valid():
    data = {"t": ["-1-2", "1", "3", "0.5"]}
    with pytest.raises(pccdsl.DataError, match=r"row 1.*state its support\(\)"):
        fit(f"outcome(t) {EXPONENTIAL}", data)
    opened = fit(f"outcome(t) {EXPONENTIAL}", {"t": ["<2", *data["t"][1:]]})
    assert fit(f"outcome(t) support(0 .) {EXPONENTIAL}", data).llf == approx(opened.llf)


@pytest.mark.parametrize(
    ("text", "data", "message"),
    [
        (f"outcome(n) {POISSON}", {"n": [1, -2, 3]}, r"row 2.*column 'n': -2 is not a count"),
        (f"outcome(n) {POISSON}", {"n": [1, 2, 3.5]}, r"row 3.*3.5 is not a count: it must be a whole number"),
        (f"outcome(n) {POISSON}", {"n": ["1", "2.5-4"]}, r"row 2.*2.5 is not a count"),
        (f"outcome(n) {POISSON}", {"n": ["1", "<0"]}, r"row 2.*outside the support"),
        (f"outcome(n) truncated(left: 0) {POISSON}", {"n": [1, 0]}, r"row 2.*0, is outside its truncation, 0 < Y"),
        (f"outcome(n) support(1 5) {POISSON}", {"n": [1, 6]}, r"row 2.*6, is outside the support, 1 to 5"),
        ("outcome(n) params(p:, range(0 1)) mass(binomialp(5, {y}, {p}))", {"n": [1, 2, 6]}, r"row 3.*6, seems to be"),
        (f"outcome(t) {NORMAL}", {"t": ["1", "30-20"]}, r"row 2.*ends of 30 to 20 are reversed"),
        (f"between(a b) {NORMAL}", {"a": [1, 5], "b": [2, 4]}, r"row 2.*columns a, b: the ends of 5 to 4 are reversed"),
        (f"outcome(t) {NORMAL}", {"t": ["1", "2-3", "old"]}, r"row 3.*'old' is neither a number nor a range"),
        (f"outcome(t) {NORMAL}", {"t": [1, np.inf]}, r"row 2.*infinite"),
        (f"outcome(t) truncated(left: e) {NORMAL}", {"t": [3, 2], "e": [1, 2]}, r"row 2.*outside its truncation"),
        (f"outcome(t) truncated(left: e | right: 4) {NORMAL}", {"t": [3, 2], "e": [1, 5]}, r"row 2.*no value lies"),
        (
            f"outcome(t) censored(right: t < 3) truncated(left: e) {NORMAL}",
            {"t": [3, 2], "e": [1, 2.5]},
            r"row 2.*2 or more, is outside its truncation",
        ),
        (f"outcome(t) censored(left: t < 3 | right: t > 1) {NORMAL}", {"t": [0, 2]}, r"row 2.*left and on the right"),
        (f"outcome(t) {WEIBULL}", {"t": [1, 2, -3, 4]}, r"row 3.*-3, seems to be outside the distribution's support"),
        (f"outcome(t) {WEIBULL}", {"t": [1, 2, 0, 4, 3]}, r"row 3.*0, seems to be outside the distribution's support"),
        (f"outcome(t) {EXPONENTIAL}", {"t": [1, 2, -3, 4]}, r"row 3.*-3, seems to be outside"),
        (f"outcome(t) censored(right: gone) {NORMAL}", {"t": [1, 2]}, r"line 1, column 28: .* no column 'gone'"),
    ],
)
def test_a_faulty_row_is_named(text, data, message):
    with pytest.raises(pccdsl.DataError, match=message):
        fit(text, data)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("numcat(2) params(a:) expr(exp({a}*{y}))", r"column 36: .*{y} stands for the outcome in cdf\(\), mass"),
        ("params(a:) loglik(-({y} - {a})^2)", r"{y} stands for the outcome in cdf"),
        (f"outcome(t) censored(right: {{y}} > 3) {NORMAL}", r"{y} stands for the outcome in cdf"),
        (f"outcome(t) truncated(left: {{m}}) {NORMAL}", "cannot hold a parameter"),
        ("outcome(t) params(m:) cdf(normal(t - {m}))", r"'t' is the outcome, and is written {y}"),
        ("outcome(t) params(m:) cdf(normal({m}))", "does not depend on the outcome"),
        ("outcome(t) params(y:) cdf(normal({y}))", "choose another name"),
        ("outcome(n) params(m:) cdf(poisson({m}, {y}))", r"for a count, write mass\(\)"),
        (NORMAL, "say where the outcome is"),
        (f"numcat(3) outcome(t) {NORMAL}", r"numcat does not go with cdf\(\), mass"),
        ("numcat(3) outcome(t) ologit censored(right: x)", r"censored does not go with expr.*for a model with cdf"),
        (f"pccfit x, outcome(t) {NORMAL}", "covariates go after a parameter"),
        (f"outcome(t) censored(x == 1) {NORMAL}", "say which side"),
        (f"outcome(t) support(1 0) {NORMAL}", "lower end first"),
    ],
)
def test_a_faulty_text_is_refused_at_its_place(text, message):
    with pytest.raises(pccdsl.ModelError, match=message) as raised:
        pccdsl.compile(text)
    assert raised.value.line == 1


def test_a_row_whose_censoring_is_unknown_is_dropped_and_a_condition_that_never_holds_is_doubted():
    data = {"t": [1, 2, 3, 5], "status": [1, np.nan, 2, 2]}
    result = doubtful_fit(f"outcome(t) censored(right: status == 1) {EXPONENTIAL}", data)
    assert (result.nobs, result.params.iloc[0]) == approx((3, 2 / 9))
    with pytest.warns(pccdsl.Caution, match="this marks no row"):
        fit(f"pccfit if !mi(status), outcome(t) censored(right: status == 0) {EXPONENTIAL}", data)


def test_a_range_from_0_under_a_negative_power_is_as_an_open_one():
    def llf(formula, first):
        text = f"between(lo hi) params(s:, positive | a:, positive) cdf({formula})"
        return pccdsl.compile(text).fit({"lo": [1, first, 2, 1, 3], "hi": [2, 1, 4, 3, 6]}).llf

    assert llf("1/(1 + ({y}/{s})^(-{a}))", 0) == pytest.approx(llf("invlogit({a}*ln({y}/{s}))", 0))
    assert llf("1/(1 + ({y}/{s})^(-{a}))", None) == pytest.approx(llf("invlogit({a}*ln({y}/{s}))", 0))
