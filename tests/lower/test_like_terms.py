"""A long sum or product compiles its term once, wherever it stands, and has the derivatives of all its terms."""

import jax
import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from support import assert_same_derivatives, bound_derivatives, exported, kernel_derivatives, precise_derivatives

import pccdsl

DATA = pd.DataFrame({"x": [0.5, 1.0, 2.5]})
THETA = [0.3, 0.8]
FORMS = {
    "under ln": (
        "ln({sum(j, 1, N, exp(-{a}*x*{j}/N + {b}*(exp({a}*x*{j}/N) - 1)))})",
        lambda a, b, x, js: mp.log(sum(mp.exp(-a * x * j / js[-1] + b * mp.expm1(a * x * j / js[-1])) for j in js)),
    ),
    "far below the smallest number": (
        "ln({sum(j, 1, N, exp(-2000*x - {a}*{j}^2/9 - {j}*{b}))})",
        lambda a, b, x, js: mp.log(sum(mp.exp(-2000 * x - a * j**2 / 9 - j * b) for j in js)),
    ),
    "under cond, invalid in the other branch": (
        "cond(x > 0.7, {sum(j, 1, N, ln({a}*{j}*(x - 0.7) + {b}*(x - 0.7)))}, {a}*{b})",
        lambda a, b, x, js: sum(mp.log((a * j + b) * (x - mp.mpf(0.7))) for j in js) if x > 0.7 else a * b,
    ),
    "nested": (
        "ln({sum(i, 1, 7, sqrt({sum(j, 1, N, invlogit({a}*{i} - {b}*{j}*x))}))})",
        lambda a, b, x, js: mp.log(sum(mp.sqrt(sum(mp.sigmoid(a * i - b * j * x) for j in js)) for i in range(1, 8))),
    ),
    "nested, with the outer index as a limit": (
        "ln({sum(i, 1, 14, sqrt(1 + {sum(j, 1, {i}*N, exp(-{a}*{j}*x/{i}))})*{prod(j, 1, {i}, normal({b}*{j} - x))})})",
        lambda a, b, x, js: mp.log(
            sum(
                mp.sqrt(1 + sum(mp.exp(-a * j * x / i) for j in range(1, i * len(js) + 1)))
                * mp.fprod(mp.ncdf(b * j - x) for j in range(1, i + 1))
                for i in range(1, 15)
            )
        ),
    ),
    "a product": (
        "ln({prod(j, 1, N, normal({a} + {b}*x/{j}))})",
        lambda a, b, x, js: sum(mp.log(mp.ncdf(a + b * x / j)) for j in js),
    ),
    "of differences": (
        "ln({sum(j, 1, N, (normal({j} + 9 + {a}) - normal({j} + 8 + {a}))*exp({b}*{j}*x))})",
        lambda a, b, x, js: mp.log(sum((mp.ncdf(-j - 8 - a) - mp.ncdf(-j - 9 - a)) * mp.exp(b * j * x) for j in js)),
    ),
}


def model_of(name, terms):
    return pccdsl.compile(f"params(a: | b:) loglik({FORMS[name][0].replace('N', str(terms))})")


def expected(name, terms):
    return precise_derivatives(lambda a, b: sum(FORMS[name][1](a, b, x, range(1, terms + 1)) for x in DATA.x), THETA)


def steps(model):
    return len(model._compiled.problem(DATA).model.formula.program.steps)


@pytest.mark.parametrize("name", FORMS)
def test_derivatives_are_mpmath_s(name):
    assert_same_derivatives(kernel_derivatives(model_of(name, 9), DATA, THETA), expected(name, 9))


@pytest.mark.parametrize("name", FORMS)
def test_the_program_does_not_grow_with_the_terms(name):
    assert steps(model_of(name, 60)) == steps(model_of(name, 12))


def test_the_jax_form_and_the_exported_module():
    model, right = model_of("nested", 9), expected("nested", 9)
    assert_same_derivatives(bound_derivatives(model, DATA, THETA), right)
    with jax.enable_x64(True):
        assert jax.jit(lambda at: exported(model).loglik(at, DATA))(np.array(THETA)) == approx(right[0], rel=1e-12)


def test_terms_with_their_own_parameters_and_columns():
    random = np.random.default_rng(0)
    data, theta = pd.DataFrame(random.normal(size=(4, 7))).add_prefix("x"), random.normal(size=7)
    model = pccdsl.compile(f"params(a 0/6:) loglik(ln({' + '.join(f'exp({{a[{j}]}}*x{j})' for j in range(7))}))")
    x = data.to_numpy()
    totals = np.exp(theta * x).sum(axis=1)
    slopes = x * np.exp(theta * x) / totals[:, None]
    right = np.log(totals).sum(), slopes.sum(axis=0), np.diag((slopes * x).sum(axis=0)) - slopes.T @ slopes
    assert_same_derivatives(kernel_derivatives(model, data, theta), right)


def test_a_condition_on_the_index_around_each_term_s_own_parameter():
    text = "params(a 1/7:) loglik({sum(j, 1, 7, cond(3*x > {j}, ln({a[{j}]}*(3*x - {j})), 0))})"
    theta, beyond = np.linspace(0.5, 2, 7), 3 * DATA.x.to_numpy()[:, None] - np.arange(1, 8)
    counts = (beyond > 0).sum(axis=0)
    right = np.log((theta * beyond)[beyond > 0]).sum(), counts / theta, np.diag(-counts / theta**2)
    assert_same_derivatives(kernel_derivatives(pccdsl.compile(text), DATA, theta), right)


def test_inner_sums_of_different_lengths_over_their_own_parameters():
    text = "params(a 1/12:) loglik(ln({sum(i, 1, 12, sqrt({sum(j, 1, {i}, exp({a[{j}]}*x*{i}/{j}))}))}))"
    theta, j = np.random.default_rng(0).normal(0, 0.2, 12), np.arange(1, 13)

    def loglik(at):
        terms = jax.numpy.exp(at / j * j[:, None] * DATA.x.to_numpy()[:, None, None])
        return jax.numpy.log(jax.numpy.sqrt((terms * np.tri(12)).sum(axis=2)).sum(axis=1)).sum()

    with jax.enable_x64(True):
        right = jax.jit(lambda at: (*jax.value_and_grad(loglik)(at), jax.hessian(loglik)(at)))(theta)
    assert_same_derivatives(kernel_derivatives(pccdsl.compile(text), DATA, theta), list(map(np.array, right)))


def test_a_sum_that_decides_is_rounded_from_left_to_right():
    x = np.random.default_rng(0).uniform(size=(200, 16))
    data = (
        pd.DataFrame(x).add_prefix("x").assign(total=np.cumsum(x * np.where(np.arange(16) == 8, 2, 1), axis=1)[:, -1])
    )
    written = " + ".join(data.columns[:16]).replace("x8", "2*x8")
    model = pccdsl.compile(f"params(a:) loglik({{a}}*({written} == total))")
    assert kernel_derivatives(model, data, [1.0])[0] == approx(200)


def test_a_distribution_function_that_is_a_long_sum():
    text = "outcome(x) params(a: | b:) cdf({sum(j, 1, 8, normal(({y} - {a}*{j})/exp({b}))/8)})"

    def loglik(a, b):
        return sum(mp.log(sum(mp.npdf(x, a * j, mp.exp(b)) for j in range(1, 9)) / 8) for x in DATA.x)

    assert_same_derivatives(kernel_derivatives(pccdsl.compile(text), DATA, THETA), precise_derivatives(loglik, THETA))


def test_a_program_of_many_unlike_terms_is_refused_before_it_is_compiled(monkeypatch):
    names = ["sin", "cos", "tanh", "atan", "exp", "invlogit", "normal", "normalden"]
    terms = [f"{f}({g}({h}({{a}} + {n}*x)))" for f in names for g in names for n, h in enumerate(names * 3, 2)]
    monkeypatch.setattr("pccdsl._lower.kernel.compile_for", None)
    with pytest.raises(pccdsl.ModelError, match=r"too large to compile: its size is [\d,]+, and the limit is 3,000"):
        pccdsl.compile(f"params(a:) loglik({' + '.join(terms)})").fit(DATA)
