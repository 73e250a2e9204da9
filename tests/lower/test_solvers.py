"""ODE solvers and SciPy's functions in functions=, against the same models in closed form. The data are simulated."""

import copy
import math
import pickle
import re
from functools import cache

import diffrax
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.experimental.ode import odeint
from pytest import approx
from scipy import special
from support import fit, kinds

import pccdsl

TIMES = np.linspace(0.2, 4, 30)
DATA = {"t": TIMES, "y": 1 - np.exp(-0.7 * TIMES) + np.random.default_rng(0).normal(0, 0.05, 30)}
GROWTH = "outcome(y) params(r:, positive | s:, positive) cdf(normal(({y} - %s)/{s}))"
DURATION = "outcome(t) params(r:, positive) cdf(%s)"


@cache
def closed_form(text, time):
    return fit(text % f"(1 - exp(-{{r}}*{time}))", DATA)


def by_odeint(rate, time):
    return odeint(lambda y, _: rate * time * (1 - y), 0 * rate, jnp.array([0, 1], rate.dtype), rtol=1e-9, atol=1e-9)[1]


def by_diffrax(rate, time):
    term = diffrax.ODETerm(lambda _, y, rate: rate * (1 - y))
    steps = diffrax.PIDController(rtol=1e-9, atol=1e-9)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, time, None, 0 * rate, rate, stepsize_controller=steps).ys[0]


def by_scipy(rate, time):
    return -special.expm1(-rate * time)


def by_python(rate, time):
    return 1 - math.exp(-rate * time)


def its_gradient(rate, time):
    return time * np.exp(-rate * time), rate * np.exp(-rate * time)


@pytest.mark.parametrize(
    ("function", "text", "time"),
    [
        (by_odeint, GROWTH, "t"),
        (by_diffrax, GROWTH, "t"),
        (pccdsl.external(by_python), GROWTH, "t"),
        (pccdsl.external(by_scipy), DURATION, "{y}"),
        (pccdsl.external(by_scipy, gradient=its_gradient), DURATION, "{y}"),
    ],
)
def test_the_fit_is_that_of_the_closed_form(function, text, time):
    result, expected = pccdsl.compile(text % f"f({{r}}, {time})", {"f": function}).fit(DATA), closed_form(text, time)
    assert list(result.params) == approx(list(expected.params), rel=1e-6)
    assert list(result.bse) == approx(list(expected.bse), rel=1e-5)
    if hasattr(function, "check"):
        assert int(re.search(r"good to\s+(\d)\s+digits", str(result.summary()))[1]) >= 4


def test_a_wrong_gradient_is_found_out():
    function = pccdsl.external(by_scipy, lambda rate, time: 1.2 * np.array(its_gradient(rate, time)))
    with pytest.warns(pccdsl.Caution):
        result = pccdsl.compile(GROWTH % "f({r}, t)", {"f": function}).fit(DATA)
    assert "derivatives" in kinds(result)


@pytest.mark.usefixtures("in_64_bits")
@pytest.mark.parametrize(
    ("function", "precise", "at"),
    [
        (special.gammaln, mpmath.loggamma, [1e-7, 0.3, 1e6]),
        (special.j0, lambda x: mpmath.besselj(0, x), [0, 1e-12, 2000]),
        (lambda x: np.exp(-((x - 500) ** 2)), lambda x: mpmath.exp(-((x - 500) ** 2)), [500.3]),
        (lambda x: math.log(1 - x), lambda x: mpmath.log(1 - x), [0.9999]),
    ],
)
def test_differences_at_any_size_and_near_a_limit(function, precise, at):
    first = jax.grad(pccdsl.external(function))
    found = jax.jit(jax.vmap(lambda x: (first(x), jax.grad(first)(x))))(np.array(at, float))
    with mpmath.workdps(50):
        expected = [[float(mpmath.diff(precise, mpmath.mpf(x), order)) for x in at] for order in (1, 2)]
    assert np.array(found) == approx(np.array(expected), rel=1e-6, abs=1e-11)


def test_a_function_that_mixes_the_elements_of_an_array_is_called_for_each():
    function = pccdsl.external(lambda x: x * np.sum(x))
    assert function(np.array([1.0, 2, 3])).tolist() == [1, 4, 9]


def by_callback(rate, time):
    return jax.pure_callback(by_scipy, rate, rate, time, vmap_method="expand_dims")


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (by_scipy, r"your function f failed(.|\n)*pccdsl.external\(f\)"),
        (by_callback, r"cannot differentiate your function f(.|\n)*pccdsl.external\(f\)"),
        (pccdsl.external(lambda rate, time: rate[0]), "your function f failed: 'float' object is not subscriptable"),
    ],
)
def test_a_function_that_cannot_serve_is_named(function, message):
    with pytest.raises(pccdsl.ModelError, match=message):
        pccdsl.compile(GROWTH % "f({r}, t)", {"f": function}).fit(DATA)


def test_a_fit_keeps_its_function_and_a_saved_one_knows_it(tmp_path):
    power = [1.0]
    functions = {"F": lambda x: jax.nn.sigmoid(x) ** power[0]}
    data = {"x": [0] * 4 + [1] * 4, "y": [1, 1, 1, 2, 1, 2, 2, 2]}
    result = pccdsl.compile("pccfit F(x), outcome(y) odist(F(#))", functions).fit(data)
    power[0] = 3
    for each in (result, pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert each.predict({"x": [0, 1]}).iloc[:, 0].tolist() == approx([0.75, 0.25])
        assert each.nlcom("F(0*_b[kappa1])").est[0] == approx(0.5)
    result.save(tmp_path / "fit.json")
    with pytest.raises(pccdsl.ModelError, match="was fitted with another function F"):
        pccdsl.load(tmp_path / "fit.json", functions)
    assert pccdsl.load(tmp_path / "fit.json", {"F": jax.nn.sigmoid}).prob(at={"x": 0}).est[0] == approx(0.75)


def square_root_by_bisection(top):
    def root(a):
        def halved(_, ends):
            middle = (ends[0] + ends[1]) / 2
            return jnp.where(middle**2 < a, middle, ends[0]), jnp.where(middle**2 < a, ends[1], middle)

        return jax.lax.fori_loop(0, 70, halved, (0.0, top(a)))[0]

    return root


@pytest.mark.parametrize(
    ("function", "said", "converged"),
    [
        (square_root_by_bisection(lambda a: a * 2), "may be off by 50.", True),
        (lambda a: a / jax.lax.stop_gradient(jnp.sqrt(a)), "may be off by 50.", True),
        (square_root_by_bisection(lambda a: 1e4), "no way up", False),
        (pccdsl.external(lambda a: np.round(np.sqrt(a), 2)), "no way up", False),
    ],
)
def test_derivatives_that_miss_what_a_function_does_are_found_out(function, said, converged):
    data = {"x": np.random.default_rng(0).normal(9, 1, 200)}
    text = "params(b:, positive init(64)) loglik(lnnormalden(x, root({b}), 1))"
    with pytest.warns(pccdsl.Caution):
        result = pccdsl.compile(text, {"root": function}).fit(data)
    (message,) = (each.message for each in result.diagnostics if each.kind == "derivatives")
    assert said in message
    assert result.converged == converged


def test_odeint_has_exact_second_derivatives_in_the_start_and_the_times_and_gives_up_if_stiff():
    def decay(rate, start, begin, end):
        return odeint(lambda y, _: -rate * y, start, jnp.array([begin, end]), rtol=1e-11, atol=1e-11)[1]

    text = "params(r:, init(1) | a:, init(1) | s: | e:, init(1)) loglik(x*decay({r}, {a}, {s}, {e}))"
    like, at = pccdsl.compile(text, {"decay": decay}).bind({"x": [1.0]}), np.array([0.7, 2.0, 0.1, 1.5])
    with jax.enable_x64(True):
        exact = jax.hessian(lambda p: p[1] * jnp.exp(-p[0] * (p[3] - p[2])))(at)
        assert np.asarray(jax.jit(jax.hessian(like.loglik))(at)) == approx(np.asarray(exact), abs=1e-5)
        assert np.isnan(like.loglik([1e9, 2.0, 0.1, 1.5]))
