"""A function in functions= is used as it is at the time of the fit."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import pccdsl
from pccdsl._lower.user_functions import Snapshot

NORMAL = "numcat(1) exact nooutcome params(m:) expr(normalden(y, f({m}), 1))"
DATA = {"y": [1.0, 2, 6]}


@dataclass
class Scaled:
    """A dataclass with equality cannot be hashed."""

    scale: float

    def __call__(self, x):
        return x / self.scale


def test_a_variable_that_changes_between_compilations():
    def link(x):
        return jax.nn.sigmoid(x / scale)

    data = {"x": [0] * 4 + [1] * 4, "y": [1, 1, 2, 2, 1, 2, 2, 2]}
    for scale in (1, 2, 4):
        model = pccdsl.compile("pccfit x, numcat(2) outcome(y) odist(link(#))", {"link": link})
        assert model.fit(data).params["beta:x"] == approx(scale * np.log(3))


@pytest.mark.filterwarnings("ignore:this likelihood is computed in 32 bits")
def test_one_model_fitted_and_bound_with_an_unhashable_callable():
    function = Scaled(1)
    model = pccdsl.compile(NORMAL, {"f": function})
    first, bound = model.fit(DATA), model.bind(DATA)
    function.scale = 5
    assert (first.params.iloc[0], model.fit(DATA).params.iloc[0]) == approx((3, 15))
    assert (float(bound.loglik([3.0])), float(model.bind(DATA).loglik([15.0]))) == approx((first.llf,) * 2, rel=1e-5)


def test_an_array_that_is_changed_in_place():
    table = np.array([1.0, 1.0])
    model = pccdsl.compile(
        "continuous(y, params(m:) mean(f({m})) sd(1))", {"f": jax.jit(lambda x: jnp.sum(x * jnp.asarray(table)))}
    )
    first = model.fit(DATA)
    table[1] = 5
    assert (first.params.iloc[0], model.fit(DATA).params.iloc[0]) == approx((1.5, 0.5))
    assert first.predict().iloc[0, 0] == approx(3)


@pytest.mark.filterwarnings("ignore:this likelihood is computed in 32 bits")
def test_a_jitted_function_that_the_user_calls_in_single_precision_before_and_after():
    table = np.array([0.1, 0.7])
    function = jax.jit(lambda x: jnp.sum(x * table))
    assert function(1.0) == approx(0.8)
    table[1] = 0.2
    model = pccdsl.compile(NORMAL, {"f": function})
    assert model.fit(DATA).params.iloc[0] == approx(10, rel=1e-12)
    assert float(model.bind(DATA).loglik([10.0])) == approx(-7 - 1.5 * np.log(2 * np.pi))
    assert function(jnp.ones(2)) == approx(0.3)


def test_a_function_in_the_condition():
    function = Scaled(1)
    model = pccdsl.compile("pccfit if f(y) < 3, " + NORMAL.replace("f({m})", "{m}"), {"f": function})
    assert model.fit(DATA).nobs == 2
    function.scale = 5
    assert model.fit(DATA).nobs == 3


def test_an_unchanged_function_can_share_its_kernel():
    function = Scaled(2)
    assert Snapshot("f", function, 1) == Snapshot("f", function, 1)


@pytest.mark.parametrize("function", [lambda x: x if x > 0 else 0, lambda x: jnp.stack([x, x])])
def test_a_function_that_cannot_be_traced(function):
    with pytest.raises(pccdsl.ModelError, match="your function f failed"):
        pccdsl.compile(NORMAL, {"f": function}).fit(DATA)


def by_scan(rate):
    return jax.lax.scan(lambda y, _: (y * (1 - rate / 500), None), jnp.ones_like(rate), length=500)[0]


def by_fori_loop(rate):
    return jax.lax.fori_loop(0, 500, lambda _, y: y * (1 - rate / 500), jnp.ones_like(rate))


def by_while_loop(rate):
    return jax.lax.while_loop(lambda s: s[0] < 500, lambda s: (s[0] + 1, s[1] * (1 - rate / 500)), (0, rate * 0 + 1))[1]


@pytest.mark.parametrize("decay", [by_scan, by_fori_loop, by_while_loop])
def test_a_loop_stays_a_loop_and_is_differentiated(decay):
    assert len(str(jax.make_jaxpr(lambda x: Snapshot("f", decay, 1)([x], np.float32))(1.0)).splitlines()) < 100
    result = pccdsl.compile("params(m:) loglik(lnnormalden(y/10, f({m}), 0.01))", {"f": decay}).fit(DATA)
    # Euler's 500 steps give (1 − m/500)^500, which is the mean of y/10 at the maximum.
    assert result.params.iloc[0] == approx(500 * (1 - 0.3 ** (1 / 500)))
    assert result.bse.iloc[0] == approx(0.01 / np.sqrt(3) / 0.3 ** (499 / 500))


def test_a_loop_s_body_is_read_anew_for_each_fit():
    def body(total, _):
        return total + steps[0], None

    steps = np.array([1.0])
    model = pccdsl.compile(NORMAL, {"f": lambda x: jax.lax.scan(body, x, length=2)[0]})
    first = model.fit(DATA)
    steps[0] = 4
    assert (first.params.iloc[0], model.fit(DATA).params.iloc[0]) == approx((1, -5))


def test_a_loop_that_indexes_a_list_with_its_counter():
    def shifted(x):
        return jax.lax.fori_loop(0, 2, lambda i, total: total + [0.5, 1.5][i], x)

    assert pccdsl.compile(NORMAL, {"f": shifted}).fit(DATA).params.iloc[0] == approx(1)
