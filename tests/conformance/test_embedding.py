"""Every family under every integrator: fit.bind, batches, offsets and simulate agree with the fit and its oracle."""

from functools import cache

import jax
import numpy as np
import pytest
from cases import CASES, WITH_AN_OUTCOME, fitted
from pytest import approx
from scipy import stats

every_case = pytest.mark.parametrize("case", CASES, ids=str)
pytestmark = pytest.mark.usefixtures("in_64_bits")
SLOPES = {"probit": "y.b", "cdf": "m", "hazard": "m", "density": "m"}


@cache
def bound(case):
    return fitted(case)[0].bind()


@every_case
def test_the_fit_s_own_likelihood_on_its_rows_and_on_others(case):
    result, _ = fitted(case)
    other = case.data(4, 3, seed=7)
    own, elsewhere = jax.jit(lambda theta: (bound(case).loglik(theta), result.bind(other).loglik_rows(theta)))(
        bound(case).start
    )
    assert list(bound(case).start) == list(result.params)
    assert own == approx(result.llf, abs=1e-6)
    assert np.array(elsewhere) == approx(case.logliks(result.params, other), abs=1e-5)


@every_case
def test_a_batch_with_offsets_and_its_derivatives_in_the_data(case):
    """Three groups are cut from the table within jit, and part of a slope is moved into an offset."""
    (result, data), like, name = fitted(case), bound(case), SLOPES.get(case.family.name, "b")
    chosen = np.flatnonzero(data.g.isin([2, 30, 41]))
    some, is_slope = data.iloc[chosen], f"{name}:x" in like.names
    moved = result.params - 0.3 * (result.params.index == f"{name}:{'x' if is_slope else '_cons'}")

    def total(theta, x, batch):
        offsets = {name: 0.3 * x ** int(is_slope)}
        values = like.loglik_rows(theta, batch.replace(x=x), offsets)
        return values.sum(), values

    @jax.jit
    def everything(theta, whole, rows):
        return jax.grad(total, (0, 1), has_aux=True)(theta, whole[rows].columns["x"], whole[rows])

    (in_theta, in_x), values = everything(moved.to_numpy(), like.encode(), chosen)
    assert np.array(values) == approx(case.logliks(result.params, some), abs=1e-5)
    assert np.array(in_theta) == approx(case.scores(result.params, some).sum(axis=0), abs=1e-4)
    direction = np.random.default_rng(0).normal(size=len(some))
    above, below = (case.logliks(result.params, some.assign(x=some.x + step * direction)) for step in (1e-5, -1e-5))
    assert in_x @ direction == approx((above - below).sum() / 2e-5, abs=1e-4)


@pytest.mark.parametrize("case", WITH_AN_OUTCOME, ids=str)
def test_draws_have_the_likelihood_s_own_distribution(case):
    """Only under that distribution is each score 0 on average. The scores are the oracle's, on the drawn columns."""
    (result, _), like, data = fitted(case), bound(case), case.data(1500, 3, seed=4)
    drawn = jax.jit(like.simulate)(jax.random.key(1), like.start, like.encode(data))
    columns = {name: np.array(values) for name, values in drawn.columns.items()}
    if "entry" in data:
        assert (columns["y"] > data.entry).all()
        columns |= {"lo": columns["y"], "hi": columns["y"]}
    else:
        columns["y"] = columns["y"].astype(int).astype(str)
    scores = case.scores(result.params, data.assign(**columns))
    mean = scores.mean(axis=0)
    statistic = len(scores) * mean @ np.linalg.solve(np.cov(scores.T), mean)
    assert stats.chi2.sf(statistic, len(mean)) > 0.001
    if not case.has_effect:
        expected = case.logliks(result.params, data.assign(**columns))
        assert np.array(jax.jit(like.loglik_rows)(like.start, drawn)) == approx(expected, abs=1e-8)
