"""Late entry with a shared frailty, and what else happens at the ends of an outcome's range. The data are simulated."""

import jax
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special, stats
from support import doubtful_fit, fit

import pccdsl

FRAILTY = """outcome(t) censored(right: dead == 0) truncated(left: entry%s) random(u: g)
params(b: x | h:, positive) cdf(1 - exp(-{y}^{h}*exp({b} + {u})))"""


@pytest.fixture(scope="module")
def pairs():
    """Pairs are seen only if both live to enter."""
    random, g = np.random.default_rng(0), np.repeat(np.arange(400), 2)
    x, entry = random.normal(size=800), random.uniform(0, 1, 800)
    t = (random.exponential(size=800) / np.exp(0.5 * x + random.normal(size=400)[g])) ** (1 / 1.5)
    data = pd.DataFrame({"t": np.minimum(t, 3), "dead": 1 * (t < 3), "entry": entry, "x": x, "g": g})
    return data[(t > entry).reshape(-1, 2).all(axis=1)[g]].reset_index(drop=True)


def by_hand(data, slope, constant, shape, sd):
    z, step = np.linspace(-8, 8, 801, retstep=True)
    t, dead, entry, x = data[["t", "dead", "entry", "x"]].to_numpy().T
    rates = np.exp(constant + slope * x + sd * z[:, None])
    rows = dead * np.log(rates * shape * t ** (shape - 1)) - rates * t**shape, -rates * entry**shape
    prior = stats.norm.logpdf(z)[:, None] + np.log(step)
    outcomes, seen = (special.logsumexp(logs.reshape(len(z), -1, 2).sum(axis=2) + prior, axis=0) for logs in rows)
    return outcomes - seen


def test_the_likelihood_is_conditional_on_the_whole_group_being_seen(pairs):
    result = fit(FRAILTY % ", groups", pairs)
    at, steps = result.params.to_numpy(), 1e-3 * np.eye(4)
    assert list(result.loglik_rows()) == approx(by_hand(pairs, *at), abs=1e-5)

    def gradient(at):
        return np.array([(by_hand(pairs, *(at + step)) - by_hand(pairs, *(at - step))).sum() for step in steps]) / 2e-3

    hessian = np.array([gradient(at + step) - gradient(at - step) for step in steps]) / 2e-3
    assert gradient(at) == approx(np.zeros(4), abs=1e-3)
    assert list(result.bse) == approx(np.sqrt(np.diag(np.linalg.inv(-hessian))), rel=1e-3)
    with jax.enable_x64(True):
        assert float(jax.jit(result.model.bind(pairs).loglik)(at)) == approx(result.llf, abs=1e-3)
    # New groups are of the kind that is seen. Those of the whole population would die sooner.
    with pytest.warns(pccdsl.Caution, match="the drawn values are exact"):
        drawn = result.simulate(pd.concat([pairs.assign(g=pairs.g + 400 * n) for n in range(10)]), seed=1)
    assert (drawn.t > 3).mean() == approx(1 - pairs.dead.mean(), abs=0.025)


def test_the_text_is_asked_to_say_which_truncation_it_means(pairs):
    with pytest.warns(pccdsl.Caution, match=r"write truncated\(…, groups\)"):
        unsaid = fit(FRAILTY % "", pairs)
    assert fit(FRAILTY % ", rows", pairs).llf == unsaid.llf


def test_what_is_refused():
    with pytest.raises(pccdsl.ModelError, match="add that"):
        pccdsl.compile("outcome(t) truncated(left: 0, groups) params(m:) mass(poissonp(exp({m}), {y}))")
    with pytest.raises(pccdsl.ModelError, match="rows"):
        pccdsl.compile(FRAILTY % ", people")
    with pytest.raises(pccdsl.ModelError, match="truncation of whole groups"):
        pccdsl.compile(FRAILTY % ", groups").to_jax()


def test_animals_that_were_never_caught():
    random = np.random.default_rng(1)
    caught = random.binomial(6, special.expit(-1.5 + 1.2 * random.normal(size=600)))
    data = {"y": caught[caught > 0], "g": np.arange((caught > 0).sum())}
    text = "outcome(y) truncated(left: 0, groups) random(u: g) params(m:) mass(binomialp(6, {y}, invlogit({m} + {u})))"
    result, (z, weights) = fit(text, data), np.polynomial.hermite_e.hermegauss(80)
    masses = stats.binom.pmf(np.arange(7)[:, None], 6, special.expit(result.params @ np.array([z**0, z]))) @ weights
    assert result.llf == approx(np.log(masses[data["y"]] / masses[1:].sum()).sum(), abs=1e-4)


@pytest.mark.parametrize("formula", ["1/(1 + ({y}/{a})^(-{b}))", "1/(1 + ({a}/{y})^{b})"])
def test_a_range_may_start_at_a_pole_of_the_formula(formula):
    low = np.floor(stats.fisk.rvs(3, scale=2, size=200, random_state=0))
    result = fit(f"between(lo hi) params(a:, positive | b:, positive) cdf({formula})", {"lo": low, "hi": low + 1})
    shape, _, scale = stats.fisk.fit(stats.CensoredData.interval_censored(low, low + 1), floc=0)
    assert list(result.params) == approx([scale, shape], rel=1e-3)


def test_degrees_of_freedom_that_grow_without_bound():
    y = np.random.default_rng(0).normal(3, 2, 200)
    result = doubtful_fit(
        "outcome(y) params(m: | s:, positive | df:, positive) cdf(t({df}, ({y} - {m})/{s}))", {"y": y}
    )
    assert "df:_cons (running to +infinity)" in result.diagnostics[0].message
    assert result.llf == approx(stats.norm.logpdf(y, y.mean(), y.std()).sum(), abs=1e-6)


def test_imputed_values_that_censored_would_mark_again_get_a_warning():
    y = np.random.default_rng(2).normal(1, 1, 60)
    text = "outcome(y) censored(left: %s) params(m: | s:, positive) cdf(normal(({y} - {m})/{s}))"
    data = pd.DataFrame({"y": np.maximum(y, 0), "low": 1 * (y < 0)})
    for condition in ("low", "y <= 0"):
        with pytest.warns(pccdsl.Caution, match="Fit the result without censored"):
            fit(text % condition, data).impute(m=2, seed=0)
    assert (fit(text % "y == 0", data).impute(m=1, seed=0)[0].y[y < 0] < 0).all()


def test_a_row_without_an_outcome_is_said_to_learn_from_its_group():
    random, g = np.random.default_rng(3), np.repeat(np.arange(20), 5)
    data = pd.DataFrame({"y": random.normal(size=20)[g] + random.normal(size=100), "g": g})
    result = fit("outcome(y) random(u: g) params(m: | s:, positive) cdf(normal(({y} - {m} - {u})/{s}))", data)
    with pytest.warns(pccdsl.Caution, match="1 row without an outcome .* any other rows in their groups"):
        mean = result.predict(data.assign(y=data.y.where(data.index > 0)), posterior=True)["mean"][0]
    m, s, sd = result.params
    assert mean == approx(m + sd**2 / (sd**2 + s**2 / 4) * (data.y[1:5].mean() - m), abs=1e-6)
