import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx
from support import ordinal_data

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
    assert like.loglik(like.start).dtype == jnp.float32


def test_too_many_crossed_levels_are_refused_before_any_search(monkeypatch):
    monkeypatch.setattr("pccdsl._estimate.search.strategy.Strategy.starting_point", None)
    row = np.arange(40_000)
    with pytest.raises(pccdsl.ModelError, match="20,000 effects of one grouping by 1,999 of the others"):
        pccdsl.compile("outcome(y) logit random(u: g | v: h)").bind({"y": row % 2, "g": row // 2, "h": row % 1999})
