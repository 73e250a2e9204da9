import pickle
import re
from contextlib import suppress

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special
from support import fit, ordinal_data, quiet

import pccdsl

DATA = ordinal_data()


def test_constraints_map_both_ways():
    declared = (
        "a 1/3:, simplex | b 1/2:, ordered range(1 4) | c 1/2:, ordered positive | d:, "
        "range(-1 2) | e:, fixed(3) | f 1/2: x, ordered"
    )
    like = pccdsl.compile(f"numcat(4) outcome(y) params({declared}) expr({{k}}*{{d}}^2)").bind(DATA)
    with jax.enable_x64(True):
        u = np.random.default_rng(0).normal(size=11)
        theta = np.array(like.constrain(u))
        assert (theta[:3].sum(), theta[8]) == approx((1, 3))
        assert 1 < theta[3] < theta[4] < 4 and 0 < theta[5] < theta[6] and theta[10] < theta[12]
        assert np.array(like.unconstrain(theta)) == approx(u)
        assert float(like.log_jacobian(u)) == approx(
            np.linalg.slogdet(np.delete(jax.jit(jax.jacfwd(like.constrain))(u), [2, 8], axis=0))[1]
        )
    with quiet():
        assert like.loglik(like.start).dtype == jnp.float32


def test_too_many_crossed_levels_are_refused_before_any_search(monkeypatch):
    monkeypatch.setattr("pccdsl._estimate.search.strategy.Strategy.starting_point", None)
    row = np.arange(40_000)
    with pytest.raises(pccdsl.ModelError, match="20,000 effects of one grouping by 1,999 of the others"):
        pccdsl.compile("outcome(y) logit random(u: g | v: h)").bind({"y": row % 2, "g": row // 2, "h": row % 1999})


@pytest.mark.usefixtures("in_64_bits")
def test_large_effects_have_the_fit_s_value_and_a_gradient_that_is_the_value_s_own():
    random, g = np.random.default_rng(1), np.arange(1200) // 4
    x = random.normal(size=1200)
    data = {"x": x, "g": g, "z": random.random(1200) < special.expit(-1 + x + 5 * random.normal(size=300)[g])}
    result = fit("pccfit x, outcome(z) logit random(u: g)", data)
    assert result.llf == approx(-533.259, abs=1e-3)
    for like in (result.bind(), result.model.bind(data)):
        both, step = jax.jit(jax.value_and_grad(like.loglik)), np.array([0, 0, 1e-4])
        (value, slopes), (above, _), (below, _) = (both(result.params.to_numpy() + side * step) for side in (0, 1, -1))
        assert value == approx(result.llf, abs=1e-3)
        assert slopes[2] == approx(float(above - below) / 2e-4, abs=2e-3)


@pytest.mark.usefixtures("in_64_bits")
@pytest.mark.parametrize("text", ["pccfit x, outcome(y) mlogit", "pccfit rcs(x, 4), outcome(y) ologit"])
def test_a_fit_keeps_its_base_and_knots_on_other_rows_and_a_model_says_that_it_does_not(text, tmp_path):
    result = fit(text, DATA)
    some = pd.concat([DATA[:60], DATA[DATA.y == DATA.y.value_counts().idxmin()]])
    result.save(tmp_path / "fit.json")
    for like in (result.bind(some), pccdsl.load(tmp_path / "fit.json").bind(some)):
        assert jax.jit(like.loglik)(like.start) == approx(result.loglik_rows(some).sum())
    anew = result.model.bind(some)
    assert repr(anew) != repr(like) and re.search("the base outcome: |the knots of rcs", repr(anew))
    with pytest.warns(pccdsl.Caution, match="use fit.bind"), suppress(pccdsl.ModelError):
        anew.loglik(result.params)


@pytest.mark.usefixtures("in_64_bits")
def test_vectors_go_by_their_labels():
    result = fit("pccfit x, outcome(y) ologit", DATA)
    like = result.bind()
    assert like.free_names == ["beta:x", *like.names[:-1]]
    u = like.unconstrain(result.params[::-1])
    assert u[0] == result.params["beta:x"]
    assert np.array(like.constrain(dict(zip(like.free_names[::-1], u[::-1], strict=True)))) == approx(like.start)
    assert like.loglik(result.params[::-1]) == approx(result.llf)
    assert like.loglik(pd.Series(like.start)) == approx(result.llf)
    slopes = jax.jit(jax.grad(like.loglik))(like.unpack(like.start))
    assert sorted(slopes) == sorted(like.names) and list(slopes.values()) == approx([0] * len(slopes), abs=1e-6)
    with pytest.raises(pccdsl.ModelError, match="they differ in beta:x"):
        like.loglik(result.params.drop("beta:x"))


@pytest.mark.usefixtures("in_64_bits")
def test_a_pickled_bound_keeps_its_knots_weights_and_nodes():
    data = DATA.assign(site=np.arange(len(DATA)) % 10)
    with quiet():
        result = fit("pccfit rcs(x, 3), outcome(y) ologit random(u: site) intpoints(4)", data)
        likes = result.bind(data[:50]), result.refit(1.0 + np.arange(10) % 2).bind()
    for like in likes:
        again = pickle.loads(pickle.dumps(like))
        assert (repr(again), list(again.start)) == (repr(like), list(like.start))
        theta = like.start + 0.1
        assert jax.jit(again.loglik)(theta, pickle.loads(pickle.dumps(like.encode()))) == approx(
            float(jax.jit(like.loglik)(theta)), rel=1e-12
        )


def test_single_precision_warns_once():
    like = pccdsl.compile("outcome(y) logit").bind({"y": [0, 1]})
    with pytest.warns(pccdsl.Caution, match="in 32 bits") as said:
        assert like.loglik([0.0]) == like.loglik([0.0], like.encode()) == approx(2 * np.log(0.5))
    assert len(said) == 1
