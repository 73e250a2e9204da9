"""Random effects on textbook data, against lme4, glmmTMB and ordinal. No fit is given starting values."""

import pandas as pd
import pytest
from pytest import approx
from support import doubtful_fit, fit, kinds, shared_file

HERDS = "outcome(incidence) params(b: i.period) mass(binomialp(size, {y}, invlogit({b} + {u}))) random(u: herd)"
SLEEP = """outcome(Reaction) params(m: Days | s:, positive) random(u v(Days): Subject)
cdf(normal(({y} - {m} - {u} - {v})/{s}))"""
SLEEP_ESTIMATES = {
    "sd_u": (23.7798, 1e-3),
    "sd_v": (5.7168, 1e-4),
    "rho_u_v": (0.0813, 1e-4),
    "m:Days": (10.46729, 1e-5),
}
MODELS = {
    "sleepstudy": (SLEEP, -875.96967, SLEEP_ESTIMATES),
    "sleepstudy, Laplace": (f"{SLEEP} intpoints(1)", -875.96967, SLEEP_ESTIMATES),
    "orange": (
        """outcome(circumference) params(top: | mid: | scale:, positive | s:, positive) random(u: Tree)
        cdf(normal(({y} - ({top} + {u})*invlogit((age - {mid})/{scale}))/{s}))""",
        -131.5719,
        {"sd_u": (31.65, 5e-3)},
    ),
    "cbpp, Laplace": (f"{HERDS} intpoints(1)", -92.02628, {"sd_u": (0.64226, 1e-5)}),
    "cbpp": (f"{HERDS} intpoints(25)", -91.98337, {"sd_u": (0.64752, 1e-5)}),
    "grouseticks": (
        """outcome(TICKS) params(b: i.YEAR cHEIGHT) random(u: BROOD | v: INDEX | w: LOCATION)
        mass(poissonp(exp({b} + {u} + {v} + {w}), {y}))""",
        -890.27133,
        {"sd_u": (0.75003, 1e-5), "sd_v": (0.54151, 1e-5), "sd_w": (0.52872, 1e-5), "b:cHEIGHT": (-0.023761, 1e-6)},
    ),
    "verbagg": (
        "pccfit Anger Gender btype situ, outcome(r2) logit random(u: id | v: item)",
        -4075.69986,
        {"sd_u": (1.33970, 2e-5), "sd_v": (0.49531, 2e-5), "beta:Anger": (0.057429, 2e-6)},
    ),
    "soup": (
        """numcat(6) outcome(SURENESS) params(first: | gap:, positive | b: PROD, nocons) random(u: RESP | v: RESP#PROD)
        let(F(j) = normal({first} + ({j} - 1)*{gap} - {b} - {u} - {v}))
        expr({cond({k}=={K}, 1, {F({k})})} - {cond({k}==1, 0, {F({k}-1)})})""",
        -2763.46277,
        {"sd_u": (0.21195, 1e-5), "sd_v": (0.38505, 1e-5)},
    ),
}
ERRORS = {"grouseticks": ("b:cHEIGHT", 0.003439), "verbagg": ("beta:Anger", 0.016839)}


@pytest.mark.parametrize("name", MODELS)
def test_as_published(name):
    text, loglik, estimates = MODELS[name]
    result = fit(text, shared_file(f"data/textbook/{name.split(',')[0]}.csv"))
    assert result.llf == approx(loglik, abs=2e-5)
    for coefficient, (value, tolerance) in estimates.items():
        assert result.params[coefficient if ":" in coefficient else f"{coefficient}:_cons"] == approx(
            value, abs=tolerance
        )
    if name in ERRORS:
        assert result.bse[ERRORS[name][0]] == approx(ERRORS[name][1], abs=1e-6)


NAMED = {
    "sleepstudy": "pccfit Days, outcome(Reaction) dist(normal) random(u v(Days): Subject)",
    "sleepstudy, Laplace": "pccfit Days, outcome(Reaction) dist(normal) random(u v(Days): Subject) intpoints(1)",
    "cbpp": "pccfit i.period, outcome(incidence) dist(binomial) trials(size) random(u: herd) intpoints(25)",
    "cbpp, Laplace": "pccfit i.period, outcome(incidence) dist(binomial) trials(size) random(u: herd) intpoints(1)",
    "grouseticks": "pccfit i.YEAR cHEIGHT, outcome(TICKS) dist(poisson) random(u: BROOD | v: INDEX | w: LOCATION)",
}


@pytest.mark.parametrize("name", NAMED)
def test_the_same_through_dist(name):
    _, loglik, estimates = MODELS[name]
    result = fit(NAMED[name], shared_file(f"data/textbook/{name.split(',')[0]}.csv"))
    assert result.llf == approx(loglik, abs=2e-5)
    for written, (value, tolerance) in estimates.items():
        own = f"beta:{written.partition(':')[2]}" if ":" in written else f"{written}:_cons"
        assert result.params[own] == approx(value, abs=tolerance)


def test_a_correlation_of_minus_one_among_judges(wine):
    text = "pccfit temp contact, numcat(5) outcome(rating) ologit random(u v(touched): judge) intpoints(1)"
    result = doubtful_fit(text, wine.assign(touched=1 * (wine.contact == "yes")))
    assert result.llf == approx(-81.16716, abs=1e-5)
    assert kinds(result) == {"boundary": ["rho_u_v:_cons"]}
    assert result.params["rho_u_v:_cons"] == approx(-1, abs=1e-6)
    assert pd.notna(result.bse[:-1]).all()
