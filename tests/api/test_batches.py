"""Batches, offsets and draws, beyond what the conformance suite holds for every family. The data are simulated."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special, stats
from support import fit, quiet

import pccdsl

pytestmark = pytest.mark.usefixtures("in_64_bits")
RANDOM = np.random.default_rng(2)
DATA = pd.DataFrame({"x": RANDOM.uniform(0.5, 3, 60), "g": np.arange(60) // 6, "h": np.arange(60) % 7})
DATA = DATA.assign(y=RANDOM.integers(1, 4, 60), z=RANDOM.integers(0, 2, 60), inner=np.arange(60) // 4)


def bound(text, data=DATA):
    return pccdsl.compile(text).bind(data)


def test_one_compilation_serves_batches_that_are_cut_or_encoded_apart():
    data = DATA.assign(t=np.where(DATA.g < 5, DATA.x.astype(str), "2+"))
    like, traces = bound("outcome(t) params(b: h) cdf(exponential(exp({b}), {y}))", data), []

    @jax.jit
    def loglik(batch):
        traces.append(1)
        return like.loglik([0.1, 0.4], batch)

    whole = like.encode()
    total = loglik(whole[:20]) + loglik(like.encode(data[20:40])) + loglik(jax.device_put(whole[np.arange(40, 60)]))
    assert len(traces) == 1
    assert total == approx(like.loglik([0.1, 0.4]))
    stacked = jax.tree.map(lambda array: array.reshape(3, 20, -1), whole)
    assert jax.lax.scan(lambda own, batch: (own + loglik(batch), None), 0.0, stacked)[0] == approx(total)
    assert jax.vmap(loglik)(stacked).sum() == approx(total)


def test_the_derivative_in_a_column_passes_through_logarithms_and_splines():
    result = fit("pccfit ln(x) rcs(x, 3) i.h, outcome(z) logit", DATA)
    like = result.bind()
    slopes = jax.jit(jax.grad(lambda batch: like.loglik(like.start, batch)))(like.encode()).columns["x"]
    above, below = (result.loglik_rows(DATA.assign(x=DATA.x + step)) for step in (1e-6, -1e-6))
    assert np.array(slopes) == approx((above - below).to_numpy() / 2e-6, abs=1e-6)


def test_rows_that_are_dropped_keep_their_positions_and_weights():
    like = bound("pccfit x [iw=y], outcome(z) logit")
    with pytest.warns(pccdsl.Caution, match="1 row was dropped"):
        batch = like.encode(DATA[:4].assign(x=[1, np.nan, 2, 3]))
    assert batch.index.tolist() == [0, 2, 3]
    kept = DATA.iloc[[0, 2, 3]]
    assert like.loglik([1, 0], batch) == approx(kept.y @ stats.bernoulli.logpmf(kept.z, special.expit([1, 2, 3])))


def test_offsets_of_a_vector_and_of_one_of_its_equations():
    like, offsets = bound("outcome(y) mlogit baseoutcome(1)"), RANDOM.normal(size=(60, 2))
    expected = special.log_softmax(np.c_[np.zeros(60), offsets], axis=1)[np.arange(60), DATA.y - 1]
    for given in ({"alpha": offsets}, {"alpha3": offsets[:, 1], "alpha2": offsets[:, 0]}):
        assert np.array(like.loglik_rows([0, 0], offsets=given)) == approx(expected)


def test_an_offset_beyond_a_parameter_s_limit_is_not_valid():
    like = bound("params(s:, positive) loglik(-(x/{s})^2)", DATA[:2])
    assert np.isnan(like.loglik_rows([1.0], offsets={"s": [1, -2]})).tolist() == [False, True]


@pytest.mark.parametrize("effects", ["u: g", "u: g | v: g#z", "u v(x): g) intpoints(1"])
def test_groups_of_unequal_sizes_and_batches_that_cut_one(effects):
    data = DATA.drop([0, 1, 7]).sample(frac=1, random_state=0)
    like = bound(f"pccfit x, outcome(z) logit random({effects})", data)
    theta, whole = 0.5 + 0 * like.start, like.encode()
    loglik_rows, chosen = jax.jit(like.loglik_rows), np.isin(whole.groups, [1, 4, 5])
    values = loglik_rows(theta, whole[chosen])
    assert np.array(values[:3]) == approx(np.array(jax.jit(like.loglik_rows)(theta))[[1, 4, 5]])
    assert not values[3:].any()
    assert np.isnan(loglik_rows(theta, whole[: chosen.sum()])).all()


def test_crossed_effects_take_the_whole_batch_and_no_part():
    like = bound("outcome(z) logit random(u: g | v: h)")
    whole, theta = like.encode(), np.array([0.2, 0.7, 0.4])
    assert jax.jit(like.loglik)(theta, whole) == approx(jax.jit(like.loglik)(theta))
    for cut in (lambda: whole[:30], lambda: like.loglik(theta, jax.tree.map(lambda array: array[:30], whole))):
        with pytest.raises(pccdsl.ModelError, match=r"crossed.*cannot be cut"):
            cut()


def test_groups_that_are_truncated_as_wholes():
    text = "outcome(x) truncated(left: 0.4, groups) params(b:) random(u: g) cdf(exponential(exp({b} + {u}), {y}))"
    like = bound(text)
    assert jax.jit(like.loglik)(np.ones(2), like.encode()) == approx(jax.jit(like.loglik)(np.ones(2)))


@pytest.mark.parametrize("options", ["corr(full)", "corr(factor(1)) tails(t)"])
def test_a_mixed_probit_of_three_stages_in_a_batch(options):
    data = DATA.assign(a=DATA.y, b=DATA.z.where(DATA.h > 0), c=DATA.inner % 3)
    like = bound(f"ordinal(a b c, params(m: x, nocons) mean({{m}})) {options}", data)
    theta = like.constrain(0.4 + like.unconstrain(like.start))
    planned, in_a_batch = jax.jit(lambda batch: (like.loglik_rows(theta), like.loglik_rows(theta, batch)))(
        like.encode()
    )
    assert np.array(in_a_batch) == approx(np.array(planned), abs=0.01)


@pytest.mark.parametrize(
    ("model", "theta", "law"),
    [
        ("params(a:, positive) cdf(gammap({a}, {y}/1e-9))", [0.05], stats.gamma(0.05, scale=1e-9)),
        ("params(a:) cdf(0.5 + atan({y} - {a})/_pi)", [-300], stats.cauchy(-300)),
        ("params(a:, positive) cdf(({y}/4)^{a})", [2], stats.powerlaw(2, scale=4)),
        (
            "truncated(left: 0.4) params(a:) cdf(normal(({y} - {a})/0.1))",
            [-2.6],
            stats.truncnorm(30, np.inf, -2.6, 0.1),
        ),
    ],
)
def test_draws_of_a_measurement(model, theta, law):
    y = law.rvs(3000, random_state=1)
    drawn = jax.jit(bound(f"outcome(y) {model}", {"y": y}).simulate)(jax.random.key(0), np.array(theta, float))
    assert stats.kstest(np.array(drawn.columns["y"]), law.cdf).pvalue > 0.001


def test_draws_of_large_counts_and_of_an_invalid_model():
    like = bound("outcome(y) params(m:) mass(poissonp({m}, {y}))", {"y": [1] * 2000})
    draws = jax.jit(jax.vmap(like.simulate, (None, 0)))(jax.random.key(0), np.array([[700.0], [-1]]))
    large, invalid = np.array(draws.columns["y"])
    assert (large.mean(), large.std()) == approx((700, 700**0.5), abs=2)
    assert np.isnan(invalid).all()
    assert np.isnan(like.loglik([1.0], draws[1]))


def test_the_cured_are_drawn_as_censored_for_ever():
    like = bound("outcome(x) params(p:, range(0 1)) cdf({p}*exponential(1, {y}))", pd.concat([DATA] * 40))
    drawn = jax.jit(like.simulate)(jax.random.key(0), np.array([0.7]))
    is_cured = np.isnan(drawn.columns["x"])
    assert is_cured.mean() == approx(0.3, abs=0.03)
    assert np.array(jax.jit(like.loglik_rows)(np.array([0.7]), drawn))[is_cured] == approx(np.log(0.3))


def test_draws_follow_their_offsets():
    like, offsets = bound("outcome(z) logit"), {"beta": 100.0 * (DATA.x.to_numpy() > 2) - 50}
    assert like.simulate(jax.random.key(0), [0], offsets=offsets).columns["z"].tolist() == list(DATA.x > 2)


LOGIT, KEY = "pccfit x i.h, outcome(z) logit", jax.random.key(0)


@pytest.mark.parametrize(
    ("text", "ask", "message"),
    [
        (LOGIT, lambda like: like.loglik(like.start, DATA), "a batch comes from like.encode"),
        (
            LOGIT,
            lambda like: like.loglik(like.start, jax.tree.map(lambda rows: rows[None], like.encode())),
            "one axis of rows",
        ),
        (LOGIT, lambda like: like.loglik(like.start, like.encode()[:0]), "is empty"),
        (LOGIT, lambda like: like.encode()["x"], "batch.columns"),
        (LOGIT, lambda like: like.encode()[pd.Series([0, 1])], "only by position"),
        (LOGIT, lambda like: like.encode().replace(x=pd.Series([0, 1])), "only by position"),
        (LOGIT, lambda like: like.loglik(like.start, offsets={"beta": pd.Series([0, 1])}), "only by position"),
        (LOGIT, lambda like: like.loglik(like.start, bound(LOGIT, DATA[DATA.h > 0]).encode()), "for another model"),
        (LOGIT, lambda like: like.encode(DATA.assign(h=9)), "'h'"),
        (LOGIT, lambda like: like.encode().replace(h=1), "'h' cannot be replaced"),
        (LOGIT, lambda like: like.encode().replace(z=1), "'z' cannot be replaced"),
        (LOGIT, lambda like: like.encode().replace(x=[1, 2]), "needs the shape"),
        (LOGIT, lambda like: like.loglik(like.start, offsets={"b": DATA.x}), "parameters are beta"),
        (LOGIT, lambda like: like.loglik(like.start, offsets={"beta": jnp.ones(3)}), "each of the batch's 60 rows"),
        ("outcome(z) logit random(u: g)", lambda like: like.loglik([0, 1], like.encode()[:8]), "whole groups"),
        ("outcome(z) logit random(u: g)", lambda like: like.loglik([0, 1], offsets={"sd_u": DATA.x}), "in all rows"),
        ("pccfit [fw=y], outcome(z) logit", lambda like: like.simulate(KEY, [0]), "several observations"),
        ("params(m:) loglik(-(x - {m})^2)", lambda like: like.simulate(KEY, [0]), "what the outcome is"),
    ],
)
def test_refusals(text, ask, message):
    with quiet(), pytest.raises(pccdsl.Error, match=message):
        ask(bound(text))


def test_analytic_weights_do_not_depend_on_what_is_encoded_together():
    data = pd.DataFrame({"y": [0, 1, 1, 0, 1, 1], "w": [1.0, 2, 1, 5, 7, 9]})
    result = fit("pccfit [aw=w], outcome(y) logit", data)
    like = result.bind()
    assert sum(like.loglik(like.start, like.encode(part)) for part in (data[:3], data[3:])) == approx(result.llf)


def test_vmap_over_the_rows_gives_each_row_s_score():
    data = pd.DataFrame({"y": [0, 1, 1, 0], "x": [0.5, 2, -1, 3]})
    like = pccdsl.compile("pccfit x, outcome(y) logit").bind(data)
    scores = jax.vmap(lambda row: jax.grad(like.loglik)(jnp.array([0.3, -0.2]), row))(like.encode())
    residuals = data.y - special.expit(0.3 * data.x - 0.2)
    assert np.asarray(scores) == approx(np.column_stack([residuals * data.x, residuals]))
