"""dist() against SciPy and statsmodels, and covariates on parameters with limits. All data are simulated."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy import special, stats
from support import fit, notes_of, quiet

import pccdsl

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=400)


def makeham(beta, slope, background):
    """The sooner of two deaths, by age and by accident."""
    aged, accident = stats.gompertz(np.exp(beta) / slope, scale=1 / slope), stats.expon(scale=1 / background)
    return SimpleNamespace(
        rvs=lambda *size, **random: np.minimum(aged.rvs(*size, **random), accident.rvs(*size, **random)),
        logpdf=lambda y: np.log(aged.pdf(y) * accident.sf(y) + aged.sf(y) * accident.pdf(y)),
    )


LAWS = {
    "normal": (stats.norm, 5, [2]),
    "t": (lambda beta, scale, df: stats.t(df, beta, scale), 5, [2, 3]),
    "lognormal": (lambda beta, sd: stats.lognorm(sd, scale=np.exp(beta)), 5, [0.6]),
    "gamma": (lambda beta, shape: stats.gamma(shape, scale=np.exp(beta) / shape), 5, [2]),
    "beta": (lambda beta, size: stats.beta(size * special.expit(beta), size * special.expit(-beta)), 0.5, [8]),
    "exponential": (lambda beta: stats.expon(scale=np.exp(beta)), 5, []),
    "weibull": (lambda beta, shape: stats.weibull_min(shape, scale=np.exp(beta)), 5, [0.7]),
    "loglogistic": (lambda beta, shape: stats.fisk(shape, scale=np.exp(beta)), 5, [3]),
    "gompertz": (lambda beta, slope: stats.gompertz(np.exp(beta) / slope, scale=1 / slope), -9, [0.1]),
    "makeham": (makeham, -9, [0.1, 0.005]),
    "poisson": (lambda beta: stats.poisson(np.exp(beta)), 1, []),
    "nbinomial": (lambda beta, size: stats.nbinom(size, size / (size + np.exp(beta))), 1, [2]),
    "binomial": (lambda beta: stats.binom(7, special.expit(beta)), 0.5, []),
}


@pytest.mark.parametrize("name", LAWS)
def test_each_is_the_distribution_that_it_is_named_for(name):
    law, constant, others = LAWS[name]
    y = law(constant + 0.4 * X, *others).rvs(len(X), random_state=np.random.default_rng(1))
    result = fit(f"pccfit x, outcome(y) dist({name}) {'trials(7)' * (name == 'binomial')}", {"x": X, "y": y})
    slope, intercept, *rest = result.params
    found = law(intercept + slope * X, *rest)
    assert result.llf == approx(
        (found.logpmf if hasattr(found, "logpmf") and y.dtype.kind == "i" else found.logpdf)(y).sum()
    )
    assert (np.abs(result.params - [0.4, constant, *others]) < 3.5 * result.bse).all()


def counts():
    random = np.random.default_rng(2)
    years, z = random.uniform(1, 3, len(X)), random.normal(size=len(X))
    y = random.poisson(years * np.exp(0.5 + 0.4 * X)) * (random.uniform(size=len(X)) > special.expit(z - 1))
    return pd.DataFrame({"x": X, "z": z, "y": y, "years": years, "g": np.arange(len(X)) % 20})


def test_extra_zeros_with_covariates_and_an_offset():
    data = counts()
    result = fit("pccfit x, outcome(y) offset(ln(years)) dist(poisson, zeroinflated) params(zero: z)", data)
    designs = [sm.add_constant(data[[name]], prepend=False) for name in "xz"]
    peer = sm.ZeroInflatedPoisson(data.y, *designs, exposure=data.years).fit(
        method="bfgs", gtol=1e-8, maxiter=200, disp=0
    )
    assert list(result.params.index) == ["beta:x", "beta:_cons", "logit_zero:z", "logit_zero:_cons"]
    assert [result.llf, *result.params] == approx([peer.llf, *np.roll(peer.params, 2)], abs=1e-6)
    table = result.eform()
    assert (table.attrs["kind"], table.index.tolist()) == (
        "rate ratio",
        ["beta:x", "beta:_cons", "logit_zero:z", "logit_zero:_cons"],
    )
    assert "beside the extra zeros" in notes_of(table)


def test_a_hurdle_is_a_logit_and_a_truncated_count():
    data = counts()
    result = fit("pccfit x, outcome(y) dist(poisson, hurdle) params(zero: z)", data)
    zeros, rest = sm.Logit(data.y == 0, sm.add_constant(data.z)).fit(disp=0), data[data.y > 0]
    above = sm.TruncatedLFPoisson(rest.y, sm.add_constant(rest.x)).fit(method="newton", disp=0)
    assert result.llf == approx(zeros.llf + above.llf, abs=1e-7)


def test_a_cure():
    time = np.random.default_rng(3).weibull(1.5, 300) + 99 * (np.arange(300) % 3 == 0)
    result = fit("outcome(t) censored(right: t == 2) dist(weibull, cure)", {"t": np.minimum(time, 2)})
    beta, shape, cured = result.params
    law = stats.weibull_min(shape, scale=np.exp(beta))
    assert result.llf == approx(
        np.log(np.where(time < 2, (1 - cured) * law.pdf(time), 1 - (1 - cured) * law.cdf(2))).sum()
    )


def test_the_printed_text_is_the_same_model(tmp_path):
    data, head = counts().assign(n=30), "outcome(y) random(u: g)"
    model = pccdsl.compile(f"pccfit x, {head} offset(z/9) dist(binomial, zeroinflated) trials(n) params(zero: z)")
    text = model._compiled.family.expansion().short_for
    assert "invlogit({beta} + {u})" in text
    with quiet():
        named, written = model.fit(data), fit(f"{head} {text}", data)
        named.save(tmp_path / "fit.json")
        assert pccdsl.load(tmp_path / "fit.json").params.equals(named.params)
    assert named.params.equals(written.params)


def test_lrtest_knows_what_lies_within_what():
    random = np.random.default_rng(4)
    data = {"x": X, "y": random.weibull(np.exp(0.3 + 0.2 * X))}
    plain, varying = (fit(f"outcome(y) dist(weibull) params(shape: {x})", data) for x in ("", "x"))
    assert varying.lrtest(plain)["pvalue"] == approx(stats.chi2.sf(2 * (varying.llf - plain.llf), 1))
    assert plain.lrtest(fit("outcome(y) dist(exponential)", data))["df"] == 1
    with pytest.warns(pccdsl.Caution, match="the form lognormal"):
        varying.lrtest(fit("outcome(y) dist(lognormal)", data))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("dist(weibul)", "did you mean 'weibull'"),
        ("dist(gaussian)", "called normal here"),
        ("dist(normal, cure)", "cure is for a duration"),
        ("dist(poisson, hurdle zeroinflated)", "at most one modifier"),
        ("dist(binomial)", "add trials"),
        ("dist(poisson) trials(n)", "is for dist.binomial"),
        ("dist(weibull) params(scale: x)", "no parameter 'scale'"),
        ("dist(weibull) params(shape:, range(-1 3))", "shape is positive"),
        ("dist(weibull) params(shape 1/2:)", "no vector"),
        ("dist(weibull) covariates(x) params(beta: z)", "in one place"),
        ("dist(weibull) cdf({y})", "cannot be combined"),
        ("params(sd: x, positive | ln_sd:) cdf(normal({y}/{sd}))", "two equations would be named 'ln_sd'"),
        ("params(sd: x, positive prior(gamma(2, 1))) cdf(normal({y}/{sd}))", "coefficients of ln_sd"),
        ("dist(normal) random(u: g) params(sd_u: x, positive)", "one number, without variables"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(pccdsl.ModelError, match=message):
        pccdsl.compile(f"outcome(y) {text}")


def test_an_sd_with_a_covariate_is_each_group_s_own():
    group = np.arange(60) % 2
    y = np.random.default_rng(5).normal(0, 1 + 2 * group)
    result = fit("outcome(y) params(sd: g, positive offset(ln(2))) cdf(normal({y}/{sd}))", {"g": group, "y": y})
    sds = np.sqrt([np.mean(y[group == level] ** 2) for level in (0, 1)])
    assert result.params.to_dict() == approx({"ln_sd:g": np.log(sds[1] / sds[0]), "ln_sd:_cons": np.log(sds[0] / 2)})
    assert result.nlcom("{sd}", at={"g": 1}).loc[0, ["est", "se"]].tolist() == approx([sds[1], sds[1] / np.sqrt(60)])


def test_a_range_and_a_simplex_with_covariates_are_logits():
    data = pd.DataFrame({"x": X, "y": 1 + (X + np.random.default_rng(6).logistic(size=(2, len(X))) > 0).sum(axis=0)})
    shares = fit("numcat(3) outcome(y) exact params(p 1/3: x, simplex) expr({p[{k}]})", data)
    peer = sm.MNLogit(data.y, sm.add_constant(data.x, prepend=False)).fit(disp=0)
    assert list(shares.params.index) == ["logit_p2:x", "logit_p2:_cons", "logit_p3:x", "logit_p3:_cons"]
    assert [*shares.params, *shares.bse] == approx([*peer.params.to_numpy().T.ravel(), *peer.bse.to_numpy().T.ravel()])
    percent = fit("params(p: x, range(100 200)) loglik(ln(cond(y == 3, {p} - 100, 200 - {p})/100))", data)
    assert percent.params.to_numpy() == approx(
        sm.Logit(data.y == 3, sm.add_constant(data.x, prepend=False)).fit(disp=0).params.to_numpy()
    )


@pytest.mark.parametrize("name", ["gompertz", "lognormal", "gamma"])
def test_a_duration_starts_at_zero(name):
    times = np.random.default_rng(0).gamma(3, 2, 80)
    model = pccdsl.compile(f"outcome(t) truncated(left: entry) dist({name})")
    before, at_zero = (model.fit({"t": times, "entry": np.full(80, entry)}) for entry in (-4.0, 0.0))
    assert before.llf == approx(at_zero.llf, abs=1e-7)
    with pytest.raises(pccdsl.DataError, match="row 6"):
        pccdsl.compile(f"outcome(t) dist({name})").fit({"t": np.where(np.arange(80) == 5, -3, times)})


def test_eform_has_the_odds_ratio_of_a_zero():
    random = np.random.default_rng(1)
    x = random.integers(2, size=400)
    y = (1 + random.poisson(2, 400)) * (random.random(400) > 0.2 + 0.3 * x)
    table = pccdsl.compile("outcome(y) dist(poisson, hurdle) params(zero: x)").fit({"x": x, "y": y}).eform()
    odds = [(y[x == value] == 0).sum() / (y[x == value] > 0).sum() for value in (0, 1)]
    assert table.est["logit_zero:x"] == approx(odds[1] / odds[0], rel=1e-6)


def test_an_unknown_parameter_gets_the_list_and_its_modifier():
    with pytest.raises(pccdsl.ModelError, match="it has beta, shape, and with the modifier cure also cured"):
        pccdsl.compile("outcome(t) dist(weibull) params(cured: x)")
