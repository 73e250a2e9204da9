"""Sums and products that are taken out of the expressions give the derivatives of the same model written out."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy.special import expit
from support import assert_same_derivatives, exported, fit, kernel_derivatives

import pccdsl

K = 11
VECTOR = f"numcat({K}) outcome(y) params(a 1/{K - 1}: | b: x, nocons) "
CONTINUATION = VECTOR + (
    "let(h(j) = invlogit({a[{j}]} + {b})) expr({prod(j, 1, {k} - 1, 1 - {h({j})})} * {cond({k} < {K}, {h({k})}, 1)})"
)
HAZARDS = VECTOR + (
    "let(S(m) = {cond({m} > {K}, 0, exp(-{sum(j, 1, {m} - 1, {j}/5 * exp({a[{j}]} + {b}))}))}) "
    "expr({S({k})} - {S({k} + 1)})"
)
PARTIAL_CREDIT = VECTOR + "expr(exp({sum(j, 1, {k} - 1, {a[{j}]} + {b}*{j}/5)}))"


def sizes(text, theta, x):
    numpy = jax.numpy
    predictors, ones, steps = theta[:-1, None] + theta[-1] * x, numpy.ones((1, len(x))), np.arange(1, K)[:, None] / 5
    if text == CONTINUATION:
        stops = jax.nn.sigmoid(predictors)
        return numpy.vstack([ones, numpy.cumprod(1 - stops, axis=0)]) * numpy.vstack([stops, ones])
    if text == HAZARDS:
        survival = numpy.exp(-numpy.cumsum(steps * numpy.exp(predictors), axis=0))
        return -numpy.diff(numpy.vstack([ones, survival, 0 * ones]), axis=0)
    return numpy.vstack([ones, numpy.exp(numpy.cumsum(theta[:-1, None] + theta[-1] * x * steps, axis=0))])


@pytest.mark.parametrize("text", [CONTINUATION, HAZARDS, PARTIAL_CREDIT], ids=["product", "sum", "normalised"])
def test_derivatives_with_coarsened_outcomes(text):
    random, model = np.random.default_rng(3), pccdsl.compile(text)
    first = np.arange(2 * K) % K + 1
    last, theta = np.minimum(K, first + np.arange(2 * K) % 3), random.normal(-1.5, 0.4, K)
    data = pd.DataFrame({"x": random.normal(size=2 * K), "y": [f"{a}-{b}" for a, b in zip(first, last, strict=True)]})
    possible = (first <= np.arange(1, K + 1)[:, None]) & (np.arange(1, K + 1)[:, None] <= last)

    def loglik(theta):
        own = sizes(text, theta, data.x.to_numpy())
        return jax.numpy.log((own * possible / possible.sum(axis=0)).sum(axis=0) / own.sum(axis=0)).sum()

    assert any(formula.sums for formula in model._compiled.problem(data).model.formulas)
    with jax.enable_x64(True):
        expected = jax.jit(lambda at: (*jax.value_and_grad(loglik)(at), jax.hessian(loglik)(at)))(theta)
        assert_same_derivatives(kernel_derivatives(model, data, theta), list(map(np.array, expected)))
        forms = jax.jit(lambda at: (model.bind(data).loglik(at), exported(model).loglik(at, data)))(theta)
        assert list(map(float, forms)) == approx([float(expected[0])] * 2, abs=1e-9)


def test_a_continuation_ratio_is_a_logit_of_each_step():
    random = np.random.default_rng(0)
    x = random.normal(size=500)
    stops = random.uniform(size=(500, K)) < expit(-1.7 + 0.5 * x)[:, None]
    y = 1 + np.argmax(stops | (np.arange(K) == K - 1), axis=1)
    row, step = np.nonzero(np.arange(K - 1) < y[:, None])
    logit = sm.Logit(step + 1 == y[row], np.column_stack([np.eye(K - 1)[step], x[row]])).fit(disp=0, tol=1e-12)
    result = fit(CONTINUATION, {"x": x, "y": y})
    assert result.llf == approx(logit.llf, abs=1e-8)
    assert list(result.bse) == approx(logit.bse, rel=1e-6)
    with jax.enable_x64(True):
        slopes = np.array(jax.jit(jax.jacfwd(lambda at: sizes(CONTINUATION, at, x).mean(axis=1)))(logit.params))
    assert list(result.prob().se) == approx(np.sqrt(np.diag(slopes @ logit.cov_params() @ slopes.T)), rel=1e-6)


def test_a_let_name_is_expanded_anew_wherever_it_depends_on_k():
    text = "numcat(3) outcome(y) params(a:, offset({k}*w) | b:) let(own = {k}*{b} | via = {own} | shifted = {a}) "
    expressions = pccdsl.compile(text + "expr(exp({via}) + exp({shifted}))").expand()
    for ending in ("b", "w"):
        assert all(f"{k}*{ending}" in str(list(expressions.values())[k - 1]).replace(".0", "") for k in (2, 3))
