"""What users of Stata and R write out of habit gives their result, a warning, or advice that fits."""

import math
import re

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special, stats
from support import fit, ordinal_data, quiet

import pccdsl
from pccdsl._expand.operators import FORMULAS
from pccdsl._syntax.model import read_model

MEAN = "numcat(1) exact nooutcome params(m:) expr(normalden(y, {m}, 1))"
GROUPS = ordinal_data().assign(g=lambda data: data.g.map({"a": 1, "b": 2, "c": 3}))


def names(terms):
    model = pccdsl.compile(f"pccfit {terms}, numcat(4) outcome(y) ologit")
    return [name[5:] for name in model._compiled.problem(GROUPS).coefficients.names if name.startswith("beta")]


@pytest.mark.parametrize("terms", ["ib2.g x g#c.x", "i.g x ib2.g#c.x", "g##c.x b2.g", "i.g ib2.G#c.x x"])
def test_a_variable_has_one_base(terms):
    assert {name.casefold() for name in names(terms)} == {"1.g", "3.g", "x", "1.g#c.x", "3.g#c.x"}


def test_the_slope_is_that_of_the_stated_base():
    shared, apart = (fit(f"pccfit ib2.g {x}, numcat(4) outcome(y) ologit", GROUPS) for x in ("x g#c.x", "g#c.x"))
    assert shared.params["beta:x"] == approx(apart.params["beta:2.g#c.x"])


def test_two_stated_bases():
    with pytest.warns(pccdsl.Caution, match="ib2.g, ib3.g name different bases"):
        assert names("ib2.g x ib3.g#c.x") == ["1.g", "3.g", "x", "1.g#c.x", "2.g#c.x"]


def test_a_star_after_three_slashes_multiplies():
    data = pd.DataFrame({"y": [1.0, 2, 6, 7], "a": [1, 2, 3, 4]})
    assert fit(f"pccfit if a > 1 ///\n  * 2.5 ///\n  , ///\n* a comment\n{MEAN}", data).nobs == 2
    (report,) = read_model(f"{MEAN}\nnlcom _b[m] ///\n  * 100\n* a comment").reports
    assert report.expressions[0][1].span.text.split() == ["_b[m]", "*", "100"]


@pytest.fixture
def files(tmp_path):
    """z has a .a, and w has only a plain missing value."""
    frame = pd.DataFrame({"y": [1.0, 2, 6], "z": [1, 2, 12345.0], "w": [1, 2, np.nan]})
    frame.to_stata(tmp_path / "a.dta", write_index=False, byteorder="<")
    content = (tmp_path / "a.dta").read_bytes()
    (tmp_path / "a.dta").write_bytes(content.replace(np.float64(12345).tobytes(), bytes.fromhex("000000000001e07f")))
    (tmp_path / "a.csv").write_text("y,z,w\n1,1,1\n2,2,2\n6,.a,.\n")
    return [tmp_path / "a.dta", tmp_path / "a.csv"]


def test_extended_missing_values(files):
    for path in files:
        for text in (f"pccfit if z != ., {MEAN}", MEAN.replace("{m}", "{m} + (z == .)")):
            with pytest.warns(pccdsl.Caution, match=r"such as \.a in 'z'"):
                fit(text, path)
        for condition in ("z < .", "w != .", "!missing(z)"):
            assert fit(f"pccfit if {condition}, {MEAN}", path).nobs == 2


@pytest.mark.parametrize(
    ("run", "warning"),
    [
        ("a == b > c", r"\(a == b\) > c, but Stata's manual has a == \(b > c\)"),
        ("a < b ~= c", r"Stata's manual has a < \(b != c\)"),
        ("0 < a <= 1", "for a range, write a < b & b <= c"),
    ],
)
def test_runs_of_comparisons(run, warning):
    for text in (f"pccfit if {run}, {MEAN}", f"numcat(2) expr(1 + ({run}))", f"ordinal(A, mean({run}))"):
        with pytest.warns(pccdsl.Caution, match=warning):
            pccdsl.compile(text)
    pccdsl.compile(f"pccfit if a > b == c & (a == b) > c, {MEAN}")


@pytest.mark.parametrize("constant", ["sqrt(-1)", "ln(-2)", "0/0", "(-8)^(1/3)", "invnormal(2)"])
def test_a_constant_without_a_value_is_pointed_at(constant):
    for text in (
        f"pccfit if y > {constant}, {MEAN}",
        MEAN.replace("{m}", f"{{m}} + (y > {constant})"),
        f"continuous(y, params(m:) mean({{m}} + {constant}) sd(1))",
    ):
        with pytest.raises(pccdsl.ModelError, match=re.escape(f"{constant} is not a number")) as error:
            fit(text, {"y": [1, 2]})
        assert error.value.column == text.index(constant) + 1


def test_constants_without_a_finite_value_that_do_no_harm():
    text = "pccfit if y < 1/0 & y > ln(0), " + MEAN.replace("{m}", "cond(y > 0, {m}, sqrt(-1))")
    result = fit(text, {"y": [1, 2]})
    assert result.params.iloc[0] == approx(1.5)
    assert result.prob(trans="cond(# > 0, 100*#, sqrt(-1))", at={"y": 1}).est[0] == approx(100)


AT = {"x": 0.7, "m": 0.4, "s": 1.3, "p": 0.2, "a": 1.7, "b": 2.1, "g": 0.1, "rate": 0.6, "df": 5, "k": 3, "n": 7}
IN_SCIPY = {
    "norm": stats.norm(0.4, 1.3),
    "lnorm": stats.lognorm(1.3, scale=np.exp(0.4)),
    "logis": stats.logistic(0.4, 1.3),
    "cauchy": stats.cauchy(1.7, 2.1),
    "exp": stats.expon(scale=1 / 0.6),
    "weibull": stats.weibull_min(1.7, scale=2.1),
    "gamma": stats.gamma(1.7, scale=1 / 0.6),
    "beta": stats.beta(1.7, 2.1),
    "chisq": stats.chi2(5),
    "t": stats.t(5),
    "pois": stats.poisson(0.4),
    "binom": stats.binom(7, 0.2),
    "nbinom": stats.nbinom(7, 0.2),
}
WITHOUT_R_NAME = {
    "invexponential": stats.expon.ppf(0.2, scale=2.1),
    "nbinomialtail": IN_SCIPY["nbinom"].sf(2),
    "gamma": special.gamma(0.7),
    "beta": special.beta(1.7, 2.1),
    "factorial": 5040,
    "choose": 35,
    **{name: getattr(math, name)(0.7) for name in ("asin", "acos", "asinh", "log2", "erf", "erfc")},
    "acosh": math.acosh(1.7),
    "atan2": math.atan2(2.1, 1.7),
    "pow": 1.7**2.1,
    "clip": 1.7,
    "laplace": stats.laplace.cdf(0.7, 0.4, 2.1),
    "laplaceden": stats.laplace.pdf(0.7, 0.4, 2.1),
    "F": stats.f.cdf(0.7, 1.7, 2.1),
    "Ftail": stats.f.sf(0.7, 1.7, 2.1),
    "weibullph": 1 - math.exp(-2.1 * 0.7**1.7),
}


@pytest.mark.parametrize("known_as", FORMULAS)
def test_advised_formulas_are_right(known_as):
    name = known_as.split()[-1]
    expected = WITHOUT_R_NAME.get(name)
    if expected is None:
        law = IN_SCIPY[name[1:]]
        density, at = (law.pmf, 3) if hasattr(law.dist, "pmf") else (law.pdf, 0.7)
        expected = {"d": density(at), "p": law.cdf(at), "q": law.ppf(0.2)}[name[0]]
    formula = re.sub(r"\b[a-z]+\b(?!\()", lambda word: str(AT[word.group()]), FORMULAS[known_as].partition(", for")[0])
    assert float(pccdsl.compile(f"numcat(2) expr({formula})").expand()[1]) == approx(expected)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("expr(cauchyden(1, 2, x))", r"write it as 1/\(_pi"),
        ("expr(dweibull(x, 1, 2))", r"write it as weibullden\(a, b, x\)"),
        ("expr(lncauchyden(1, 2, x))", r"write it as ln\(1/"),
        ("expr(chi2tail(1, x))", r"write it as 1 - chi2\(…\)"),
        ("expr(invchi2(1, x))", "no such inverse"),
        ("expr(qgamma(x, 1))", "no such inverse"),
        ("expr(weibullphden(1, 2, x))", "no such density"),
        ("expr(weibull_pdf(1, 2, x))", "no such density"),
        ("expr(I(x^2))", "brackets alone"),
        ("expr(normden(x))", "did you mean 'normalden'"),
        ("expr(2*ph.ecog)", "back quotes, as in `ph.ecog`"),
        ("ologit covariates(age ph.ecog)", "back quotes, as in `ph.ecog`"),
        ("ologit covariates(i.wt.loss.1)", "back quotes, as in i.`wt.loss.1`"),
        ("expr(1 + (x == .a))", r"test with missing\(x\)"),
    ],
)
def test_advice_for_names(text, advice):
    with pytest.raises(pccdsl.ModelError, match=advice):
        pccdsl.compile(f"numcat(2) {text}")


def test_a_coefficient_without_brackets():
    result = fit("pccfit x i.g, numcat(4) outcome(y) ologit", GROUPS)
    for ask in (result.wald, result.nlcom):
        for text, name in (("beta:x", "beta:x"), ("beta:2.g", "beta:2.g"), ("2*beta:x - 1", "beta:x")):
            with pytest.raises(pccdsl.ModelError, match=re.escape(f"write _b[{name}]")):
                ask(text)


@pytest.mark.parametrize(
    "text",
    [MEAN.replace("{m}", "{m} + %s"), "continuous(y, params(m:) mean({m} + %s) sd(1))"],
    ids=["categorical", "probit"],
)
def test_missing_values_in_branches_not_taken(text):
    data = {"y": [1, 2, 3, 4], "works": [1, 1, 0, 0], "wage": [1, 2, np.nan, np.nan]}

    def message(term, data):
        with quiet():
            return fit(text % term, data).diagnostics[0].message

    assert "missing(wage)" in message("cond(works, wage, 0)", data)
    assert "missing(wage)" not in message("cond(works, wage, 0)", data | {"works": [1, 1, 1, 0]})
    assert "missing(wage)" not in message("cond(works, wage, 0) + wage", data)
    assert fit(text % "cond(works & !missing(wage), wage, 0)", data).nobs == 4


def test_other_names_of_stata():
    assert float(pccdsl.compile("numcat(2) expr(trunc(-2.7)*log1m(0.5))").expand()[1]) == approx(2 * math.log(2))
    assert pccdsl.compile("numcat(2) expr(trunc(x))", functions={"trunc": abs})


@pytest.mark.parametrize(
    "text",
    [
        *(f"expr({name}(x))" for name in ("asin", "coth", "trigamma", "nchi2", "nbetaden", "lognormal", "exp2")),
        *(f"expr({name}(x))" for name in ("gammaq", "invnormalden", "mean2", "sort", "cexp", "loglogistic")),
        "params(a:, prior(halfnormal(1))) expr({a})",
        "params(a:, prior(invgamma(1, 1))) expr({a})",
        "clogit",
        "oprobit xtlogit",
    ],
)
def test_no_suggestion_has_another_meaning(text):
    with pytest.raises(pccdsl.ModelError) as caught:
        pccdsl.compile(f"numcat(2) {text}")
    assert "did you mean" not in str(caught.value)


def test_another_level_is_no_misspelling():
    with pytest.raises(pccdsl.DataError, match=r"never saw the level 'female', only child, male$"):
        fit("pccfit g, outcome(y) logit", {"g": ["male", "child"] * 4, "y": [0, 0, 1, 1] * 2}).predict(
            {"g": ["female"]}
        )
