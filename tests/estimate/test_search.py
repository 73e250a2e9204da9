"""Where a likelihood has several maxima, the fit finds the highest without help, and says so."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, special, stats
from support import fit, ordinal_data, quiet, shared_file

import pccdsl
from pccdsl._estimate.search import maxima

ANY_DENSITY = "numcat(1) nooutcome exact "
TWO_NORMALS = [
    (
        "params(p:, range(0 1) | m1: | m2: | s1:, positive | s2:, positive)"
        "expr({p}*normalden(y, {m1}, {s1}) + (1 - {p})*normalden(y, {m2}, {s2}))"
    ),
    (
        "params(p 1/2:, simplex | m 1/2: | s 1/2:, positive)"
        "expr({sum(j, 1, 2, {p[{j}]}*normalden(y, {m[{j}]}, {s[{j}]}))})"
    ),
    (
        "params(p: | m1: | m2: | s1: | s2:)"
        "expr(invlogit({p})*normalden(y, {m1}, exp({s1})) + invlogit(-{p})*normalden(y, {m2}, exp({s2})))"
    ),
]
SELECTION = """params(z: %s | m: %s | s:, positive | %s) let(rho = %s | e = (wage - {m})/{s})
    expr(cond(!missing(wage), normalden({e})/{s}*normal(({z} + {rho}*{e})/sqrt(1 - {rho}^2)), normal(-{z})))"""
CORRELATIONS = [("r:, range(-1 1)", "{r}"), ("r:", "tanh({r})")]


@pytest.mark.parametrize("model", TWO_NORMALS)
def test_two_normals_for_the_geyser(model):
    result = fit(ANY_DENSITY + model, {"y": pd.read_csv(shared_file("data/textbook/faithful.csv")).waiting})
    assert result.llf == approx(-1034.00175, abs=1e-4)
    assert sorted(result.params.filter(regex="^m")) == approx([54.615, 80.091], abs=1e-3)


@pytest.mark.parametrize("model", TWO_NORMALS)
def test_two_normals_against_em(model):
    random = np.random.default_rng(3)
    y = np.concatenate([random.normal(1200, 40, 90), random.normal(1400, 70, 160)])
    shares = np.array([y < 1280, y >= 1280], float)
    for _ in range(500):
        means = shares @ y / shares.sum(axis=1)
        spreads = np.sqrt((shares * (y - means[:, None]) ** 2).sum(axis=1) / shares.sum(axis=1))
        parts = shares.mean(axis=1, keepdims=True) * stats.norm.pdf(y, means[:, None], spreads[:, None])
        shares = parts / parts.sum(axis=0)
    with quiet():
        assert fit(ANY_DENSITY + model, {"y": y}).llf == approx(np.log(parts.sum(axis=0)).sum(), abs=1e-6)


def test_three_poisson_classes():
    random = np.random.default_rng(4)
    y = random.poisson(random.choice([1, 8, 25], 400))
    model = "params(p 1/3:, simplex | m 1/3:, positive) expr({sum(j, 1, 3, {p[{j}]}*poissonp({m[{j}]}, y))})"
    with quiet():
        result = fit(ANY_DENSITY + model, {"y": y})
    assert sorted(result.params[3:]) == approx([1, 8, 25], rel=0.15)


@pytest.mark.parametrize("correlation", CORRELATIONS)
def test_selection_model_for_wages(correlation):
    equations = "age c.age#c.age fincome kids education", "experience c.experience#c.experience education city"
    with pytest.warns(pccdsl.Caution, match=r"several local maxima.*101\.6 lower"):
        result = fit(ANY_DENSITY + SELECTION % (*equations, *correlation), shared_file("data/textbook/mroz.csv"))
    assert result.llf == approx(-1479.65392, abs=1e-4)


@pytest.mark.parametrize("correlation", CORRELATIONS)
def test_selection_model_with_a_skewed_outcome(correlation):
    random = np.random.default_rng(6)
    x, w = random.normal(size=(2, 400))
    works = 0.2 + 0.8 * w + 0.3 * x + random.normal(size=400) > 0
    wage = np.exp(1 + 0.1 * x + 0.7 * random.normal(size=400))

    def loss(c):
        z, e, rho = c[0] + c[1] * x + c[2] * w, (wage - c[3] - c[4] * x) / np.exp(c[5]), np.tanh(c[6])
        seen = stats.norm.logpdf(e) - c[5] + special.log_ndtr((z + rho * e) / np.sqrt(1 - rho**2))
        return -np.where(works, seen, special.log_ndtr(-z)).sum()

    lower, higher = (-optimize.minimize(loss, [0, 0, 0, m, 0, 1, r]).fun for m, r in ((3.5, -0.3), (1.5, 2.5)))
    assert higher > lower + 5
    model, data = (
        ANY_DENSITY + SELECTION % ("x w", "x", *correlation),
        {"x": x, "w": w, "wage": np.where(works, wage, np.nan)},
    )
    with pytest.warns(pccdsl.Caution, match="several local maxima; this is the highest"):
        assert fit(model, data).llf == approx(higher, abs=1e-4)
    with pytest.warns(pccdsl.Caution, match="this is not the highest"):
        assert fit(model, data, init={"r": -0.2, "m:_cons": 3.5, "s": 2}).llf == approx(lower, abs=1e-4)


def test_concave_model_is_climbed_once(monkeypatch):

    climbs, settle = [], maxima.maximise_and_check
    monkeypatch.setattr(maxima, "maximise_and_check", lambda *arguments: climbs.append(1) or settle(*arguments))
    monkeypatch.delattr(maxima, "starts_across_ranges")
    for model in ("ologit", "oprobit", "mlogit"):
        fit(f"pccfit x z g, numcat(4) outcome(y) {model}", ordinal_data())
    assert len(climbs) == 3
