"""The quadrature of kernels against closed forms, in any unit, and {integral} in models. All data are simulated."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
import sympy
from pytest import approx
from scipy import special, stats
from support import doubtful_fit, fit, kinds, ordinal_data

import pccdsl
from pccdsl._lower.numerics.integrals import integral
from pccdsl._lower.numerics.quadrature import IntegralForm
from pccdsl._report.listing import as_listing

INF = np.inf
POWERS = np.array([0.02, 0.1, 0.3, 1, 2.5, 30])


def log_integral(log_integrand, *operands, breaks=0, has_hidden_jumps=False):
    def scaled(arguments):
        return jnp.ones(()), log_integrand(*arguments)

    mantissa, log = integral(
        scaled, list(map(jnp.asarray, operands)), IntegralForm(breaks, False, has_hidden_jumps, False)
    )
    return jnp.log(mantissa) + log


def values(log_integrand, *operands, breaks=0):
    with jax.enable_x64(True):
        compiled = jax.jit(lambda *given: log_integral(log_integrand, *given, breaks=breaks))
        return np.asarray(compiled(*(np.array(each, float) for each in operands)))


def test_powers_at_either_end_and_far_out_in_any_unit():
    def power(t, origin, exponent):
        return (exponent - 1) * jnp.log(jnp.abs(t - origin))

    unit = np.array([1e-4, 1, 1e5])[:, None, None]
    ends = np.array([[0, 3, 0, 1], [5, 8, 5, 1], [0, 3, 3, 1], [3, INF, 0, -1], [-INF, -3, 0, -1]]).T[..., None]
    found = values(power, *(ends[:3, None] * unit), ends[3] * POWERS)
    errors = np.abs(found - (ends[3] * POWERS * np.log(3 * unit) - np.log(POWERS)))
    # Beside an end that is not 0, the integrand's own t − end has few digits.
    assert errors[:, [0, 3, 4]].max() < 1e-10
    assert errors[..., 2:].max() < 1e-8
    assert errors.max() < 1e-6
    assert (values(power, [0, 0, 1, 1], [1, 1, INF, INF], 0, [0, -0.5, 0, 1]) == INF).all()


def test_a_peak_is_found_however_narrow_and_a_tail_however_far():
    mean, sd = np.array([0, 1e5, -2e-4, 2000, 0]), np.array([1, 1, 1e-6, 10, 1e12])
    z = np.array([-INF, -50, -1, 3, 40, 1e3])[:, None]
    found = values(jax.scipy.stats.norm.logpdf, mean + z * sd, INF, 0, mean, sd, breaks=1)
    assert found == approx(np.broadcast_to(stats.norm.logsf(z), found.shape), abs=1e-9, rel=1e-9)


@pytest.mark.parametrize("has_hidden_jumps", [False, True])
def test_derivatives_in_both_ends_and_in_the_integrand(has_hidden_jumps):
    def log_gamma(at):
        return log_integral(lambda t, a: (a - 1) * jnp.log(t) - t, *at, has_hidden_jumps=has_hidden_jumps)

    with jax.enable_x64(True):
        hessian = jax.jit(jax.hessian(log_gamma))
        for at in ([0.5, 2.0, 0.3], [0.5, 40.0, 3.0]):
            orders = np.eye(3, dtype=int)
            precise = [
                [mpmath.diff(lambda a, b, c: mpmath.log(mpmath.gammainc(c, a, b)), at, one + other) for one in orders]
                for other in orders
            ]
            assert np.asarray(hessian(np.array(at))) == approx(np.array(precise, float), abs=1e-9)


X = np.array([0.3, 1.1, 2.4, 5.0])
CLOSED_FORMS = {
    "a jump that moves": (
        "{integral(t, 0, x, cond({t} < {a}, {b}, {b}^2*{t}))}",
        lambda a, b: jnp.where(a > X, b * X, b * a + b**2 * (X**2 - a**2) / 2),
    ),
    "kinks, solved for": (
        "{integral(t, 0, x, max(ln({t}/{a}), 0) + abs({b}*{t} - 1))}",
        lambda a, b: jnp.where(a < X, X * jnp.log(X / a) - X + a, 0) + (1 + (b * X - 1) * abs(b * X - 1)) / (2 * b),
    ),
    "one within another, and reversed ends": (
        "{integral(t, {a}, x, {integral(s, 0, {t}, exp({b}*{s}))})}",
        lambda a, b: (jnp.exp(b * X) - jnp.exp(b * a)) / b**2 - (X - a) / b,
    ),
    "hidden jumps under an end that moves": (
        "{integral(t, 0, {a}*x, {b}*floor({t}))}",
        lambda a, b: b * jnp.floor(a * X) * (a * X - (jnp.floor(a * X) + 1) / 2),
    ),
    "an edge of a support, over the whole line": (
        "{integral(t, ., ., {t}*weibullden(1, {b}, {a}*x, {t}))}",
        lambda a, b: a * X + b,
    ),
}


@pytest.mark.parametrize(("text", "closed"), CLOSED_FORMS.values(), ids=CLOSED_FORMS)
def test_the_value_and_its_exact_derivatives(text, closed):
    like = pccdsl.compile(f"params(a:, init(1.3) | b:, init(0.7)) loglik({text})").bind({"x": X})

    def with_derivatives(function):
        both = jax.jit(lambda theta: (function(theta), jax.hessian(lambda at: jnp.sum(function(at) ** 2))(theta)))
        return np.concatenate(both(np.array([1.3, 0.7])), axis=None)

    with jax.enable_x64(True):
        assert with_derivatives(like.loglik_rows) == approx(
            with_derivatives(lambda at: closed(*at)), rel=2e-7, abs=1e-9
        )


def test_a_class_s_probability_as_the_integral_of_a_density():
    data, head = ordinal_data(150), "numcat(4) outcome(y) params(cut 1/3:, ordered | b: x, nocons)"
    ends = "{cond({k} == 1, -1/0, {cut[{k}-1]})}, {cond({k} == {K}, 1/0, {cut[{k}]})}"
    found = fit(f"{head} exact expr({{integral(t, {ends}, normalden({{t}} - {{b}}))}})", data)
    closed = fit("pccfit x, outcome(y) oprobit", data)
    assert [found.llf, *found.bse] == approx([closed.llf, *closed.bse], abs=1e-8)


def test_an_integral_in_the_mean_of_a_mixed_probit_and_with_a_function_of_the_user_s():
    data, text = ordinal_data(100), "ordinal(y, params(r:) mean(%s))"
    found = pccdsl.compile(text % "{integral(t, 0, z, grow({r}*{t}))}", {"grow": jnp.sinh}).fit(data)
    closed = fit(text % "(cosh({r}*z) - 1)/{r}", data, init={"y.r": -1})
    assert [found.llf, *found.bse] == approx([closed.llf, *closed.bse], abs=1e-7)


SPIKE = "params(b:) loglik({b} - exp({b})*{integral(t, 0, x, 1 + 20*normalden({t}, 3.3, 0.004))})"


def test_nodes_are_added_for_a_spike_and_a_saved_fit_keeps_them(tmp_path):
    data = pd.DataFrame({"x": np.linspace(0.5, 10, 40)})
    exposure = data.x + 20 * special.ndtr((data.x - 3.3) / 0.004)
    result = fit(SPIKE, data)
    assert result.params.iloc[0] == approx(np.log(40 / exposure.sum()), abs=1e-8)
    assert "needed more nodes" in str(result.summary())
    result.save(tmp_path / "fit.json")
    assert pccdsl.load(tmp_path / "fit.json").loglik_rows(data).sum() == approx(result.llf, abs=1e-9)


def test_what_more_nodes_do_not_mend_is_a_diagnostic():
    text = "params(b:) loglik({b} - exp({b})*{integral(t, 0, x, 1 + 0.01*mod({t}, 1e-4)/1e-4)})"
    assert "integration" in kinds(doubtful_fit(text, {"x": [1.0, 2.3]}))


def test_it_is_shown_and_evaluated_as_an_integral():
    model = pccdsl.compile("params(a:) loglik({integral(s, 0, t, {a}*exp(-{a}*{s}))})")
    assert "a*integral(s, 0, t, exp(-a*s))" in as_listing(model._compiled.family.expansion())
    (expression,) = model.expand().values()
    assert r"\int_{0}^{t}" in sympy.latex(expression)
    assert float(expression.subs({"a": 2, "t": 1}).evalf()) == approx(1 - np.exp(-2), abs=1e-13)


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("{integral(t, 0, 1)}", "write {integral"),
        ("integral(t, 0, 1, t)", "goes in braces"),
        ("{integral(t, 0, 1, {a}*t)}", "write it in braces"),
        ("{integral(a, 0, 1, {a})}", "already in use"),
        ("{integral(t, 0, x, sin({t}) > {a})}", "cannot be solved for"),
        ("{integral(t, 0, x, {integral(s, 0, {t}, {integral(r, 0, {s}, exp({a}*{r}))})})}", "not a third"),
    ],
)
def test_refusals(expression, message):
    with pytest.raises(pccdsl.ModelError, match=message):
        pccdsl.compile(f"params(a:) loglik({expression})")


def test_an_integrand_without_a_value_is_named():
    with pytest.raises(pccdsl.Error, match=r"ln\(.*\) is not a number"):
        fit("params(a:) loglik({integral(t, 0, x, ln({t} - 2*x)*{a})})", {"x": [1.0, 2.0]})
