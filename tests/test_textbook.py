"""Textbook models without starting values, against R 4.2: survreg, maxLik, glm, glm.nb, zeroinfl, clogit, vglm, clm.

The data are those of the R packages datasets, survival, boot, MASS, AER, pscl, VGAM and ordinal.
"""

import re

import pytest
from pytest import approx
from support import doubtful_fit, fit, shared_file

LUNG = (
    "pccfit if !mi(`ph.ecog`), outcome(time) censored(right: status == 1) params(s:, positive | b: age sex `ph.ecog`)"
)
BIOCHEMISTS = "fem mar kid5 phd ment"
INCOMES = '"0-3" "3-5" "5-7" "7-10" "10-12" "12-15" "15+"'
MODELS = {
    "weibull": ("lung", f"{LUNG} cdf(weibull({{s}}, exp({{b}}), {{y}}))", -1132.43875, {"b:sex": (0.40109, 0.12373)}),
    "lognormal": ("lung", f"{LUNG} cdf(normal((ln({{y}}) - {{b}})/{{s}}))", -1146.88183, {"b:sex": (0.52195, 0.15278)}),
    "intervals": (
        "cracks",
        "pccfit [fw=n], between(lo hi) params(s:, positive | b:) cdf(weibull({s}, exp({b}), {y}))",
        -309.63118,
        {"b:_cons": (7.68800, 0.07443)},
    ),
    "gompertz": (
        "channing",
        """outcome(exit) censored(right: cens == 0) truncated(left: entry) params(level: sex | rate:, positive)
        cdf(1 - exp(-exp({level})/{rate}*expm1({rate}*{y})))""",
        -1077.28143,
        {"level:Male.sex": (0.36164, 0.17173)},
    ),
    "tobit": (
        "affairs",
        """outcome(affairs) censored(left: affairs == 0) cdf(normal(({y} - {b})/{s}))
        params(b: age yearsmarried religiousness occupation rating | s:, positive)""",
        -705.57622,
        {"b:rating": (-2.28497, 0.40783)},
    ),
    "poisson": (
        "insurance",
        "outcome(Claims) params(b: i.District Group Age, offset(ln(Holders))) mass(poissonp(exp({b}), {y}))",
        -184.37078,
        {"b:4.District": (0.23421, 0.06167)},
    ),
    "negative binomial": (
        "quine",
        "outcome(Days) params(b: Eth Sex Age Lrn | size:, positive) "
        "mass(nbinomialp({size}, {y}, {size}/({size} + exp({b}))))",
        -546.57551,
        {"size:_cons": (1.27489,)},
    ),
    "zero-inflated": (
        "biochemists",
        f"outcome(art) params(b: {BIOCHEMISTS} | z: {BIOCHEMISTS})"
        "mass(invlogit({z})*({y} == 0) + (1 - invlogit({z}))*poissonp(exp({b}), {y}))",
        -1604.77285,
        {"b:ment": (0.01810, 0.00229)},
    ),
    "conditional logit": (
        "travelmode_wide",
        """numcat(4) outcome(choice) params(a 1/3: | cost: | wait: | rich:)
        expr(exp({cond({k} < 4, {a[{k}]}, 0)} + {cost}*gcost{k} + {wait}*wait{k} + {rich}*income*({k} == 1)))""",
        -199.12837,
        {"wait:_cons": (-0.09612, 0.01044)},
    ),
    "counts": (
        "pneumo",
        "pccfit ln(`exposure.time`), counts(normal mild severe) ologit",
        -204.27416,
        {"beta:ln(exposure.time)": (2.59681,)},
    ),
    "logit": (
        "birthwt",
        "pccfit age ln(lwt) race##smoke, outcome(low) logit",
        -106.07589,
        {"beta:ln(lwt)": (-1.66689, 0.87392)},
    ),
    "spline": (
        "birthwt",
        "pccfit smoke rcs(lwt, 95 115 135 190), outcome(low) logit",
        -111.27806,
        {"beta:smoke": (0.63327, 0.32927)},
    ),
    "location and scale": (
        "income",
        f"pccfit [iw=pct], outcome(income) labels({INCOMES}) params(scale: i.year, nocons) covariates(i.year)"
        "odist(invlogit(#/exp({scale})))",
        -352.68464,
        {},
    ),
}


@pytest.mark.parametrize(("data", "text", "loglik", "coefficients"), MODELS.values(), ids=MODELS)
def test_against_r(data, text, loglik, coefficients):
    result = fit(text, shared_file(f"data/textbook/{data}.csv"))
    assert result.llf == approx(loglik, abs=6e-6)
    for name, figures in coefficients.items():
        # R's optimisers stop a little short, and glm takes its errors from the step before the last.
        assert [result.params[name], result.bse[name]][: len(figures)] == approx(figures, abs=3e-5)


LUNG_NAMED = "pccfit age sex `ph.ecog` if !mi(`ph.ecog`), outcome(time) censored(right: status == 1)"
NAMED = {
    "weibull": f"{LUNG_NAMED} dist(weibull)",
    "lognormal": f"{LUNG_NAMED} dist(lognormal)",
    "intervals": "pccfit [fw=n], between(lo hi) dist(weibull)",
    "gompertz": "pccfit sex, outcome(exit) censored(right: cens == 0) truncated(left: entry) dist(gompertz)",
    "tobit": "pccfit age yearsmarried religiousness occupation rating, outcome(affairs) "
    "censored(left: affairs == 0) dist(normal)",
    "poisson": "pccfit i.District Group Age, outcome(Claims) offset(ln(Holders)) dist(poisson)",
    "negative binomial": "pccfit Eth Sex Age Lrn, outcome(Days) dist(nbinomial)",
    "zero-inflated": f"pccfit {BIOCHEMISTS}, outcome(art) dist(poisson, zeroinflated) params(zero: {BIOCHEMISTS})",
    "logit": "pccfit age ln(lwt) race##smoke, outcome(low) dist(binomial) trials(1)",
}


@pytest.mark.parametrize("name", NAMED)
def test_the_same_through_dist(name):
    data, _, loglik, coefficients = MODELS[name]
    result = fit(NAMED[name], shared_file(f"data/textbook/{data}.csv"))
    assert result.llf == approx(loglik, abs=6e-6)
    for written, figures in coefficients.items():
        own = re.sub(r"^(b|level):", "beta:", written)
        assert [result.params[own], result.bse[own]][: len(figures)] == approx(figures, abs=3e-5)


def test_a_hazard_whose_ratio_changes_with_time():
    """The figures of this test and of the next two are from SciPy."""
    text = """outcome(time) censored(right: status == 1) params(level: i.sex | bend: | trend: i.sex)
    hazard(exp({level} + {bend}*ln({y}/365) + {trend}*{y}/365))"""
    result = fit(text, shared_file("data/textbook/lung.csv"))
    found = [result.llf, *result.params[["bend:_cons", "level:2.sex", "trend:2.sex"]]]
    assert found == approx([-1146.93346, 0.28874, -0.96071, 0.54283], abs=6e-6)


def test_conway_and_maxwell_s_distribution_of_earthquakes():
    text = "outcome(quakes) params(a: | nu:, positive) mass(exp({a}*{y} - {nu}*lnfactorial({y}))) normalise"
    result = fit(text, shared_file("data/textbook/earthquakes.csv"))
    assert [result.llf, *result.params] == approx([-358.65166, 1.10153, 0.37737], abs=6e-6)


def test_usher_s_model_of_illness_and_death():
    text = shared_file("models/illness_death.pcc").read_text(encoding="utf-8")
    result = fit(text, shared_file("data/cemeteries/danish_lesions.csv"))
    assert [result.llf, result.params["ratio:_cons"]] == approx([-1577.6608, 8.0203], abs=6e-5)
    rates = result.params[["onset:_cons", "background:_cons", "slope:_cons"]]
    assert rates.tolist() == approx([0.04581, 0.00892, 0.26286], abs=6e-6)


def test_two_normals():
    text = """outcome(waiting) params(p:, range(0 1) | m 1/2: | s 1/2:, positive)
    cdf({p}*normal(({y} - {m[1]})/{s[1]}) + (1 - {p})*normal(({y} - {m[2]})/{s[2]}))"""
    result = fit(text, shared_file("data/textbook/faithful.csv"))
    assert result.llf == approx(-1034.00175, abs=6e-6)
    assert sorted(result.params[["m1:_cons", "m2:_cons"]]) == approx([54.615, 80.091], abs=6e-4)


def test_heckman_finds_the_higher_of_two_maxima():
    text = """params(works: c.age##c.age fincome kids education | b: c.experience##c.experience education city)
    params(s:, positive | rho:, range(-1 1)) let(z = (wage - {b})/{s})
    loglik(cond(mi(wage), lnnormal(-{works}),
        lnnormalden({z}) - ln({s}) + lnnormal(({works} + {rho}*{z})/sqrt(1 - {rho}^2))))"""
    result = doubtful_fit(text, shared_file("data/textbook/mroz.csv"))
    assert result.llf == approx(-1479.65392, abs=6e-6)
    assert result.params["rho:_cons"] == approx(0.9931, abs=6e-5)
    assert "the next is 101.6 lower" in " ".join(str(result.summary()).split())
