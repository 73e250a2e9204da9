"""Every function of the language against SciPy, in its JAX form, its logarithm, and its form for constants."""

import mpmath
import numpy as np
import pytest
from scipy import integrate, special, stats
from support import precise_derivatives

from pccdsl._expand.expander import Expander
from pccdsl._expand.functions import FUNCTIONS
from pccdsl._expand.parameters import Parameter
from pccdsl._expand.symbols import Input, Symbols
from pccdsl._likelihood.formulas.formula import formulas_of
from pccdsl._lower import kernel
from pccdsl._syntax.parser import parse
from pccdsl._syntax.source import span_of

RANDOM = np.random.default_rng(5)
COUNT = 40


def uniform(low, high):
    return RANDOM.uniform(low, high, COUNT)


def binormal(h, k, r):
    def integrand(x):
        return stats.norm.pdf(x) * stats.norm.cdf((k - r * x) / np.sqrt(1 - r * r))

    return integrate.quad(integrand, -12, h, epsabs=0, epsrel=1e-13, limit=200)[0]


X, Y, P, R = uniform(-4, 4), uniform(-3, 3), uniform(0.02, 0.98), uniform(-0.95, 0.95)
A, B, POSITIVE = np.exp(uniform(-2, 3)), np.exp(uniform(-2, 3)), uniform(0.05, 12)
K, N = np.floor(uniform(0, 9)), np.floor(uniform(9, 30))
CASES = [
    *(
        (name, getattr(np, name), [X])
        for name in ("exp", "expm1", "abs", "sign", "floor", "ceil", "sin", "cos", "sinh", "cosh", "tanh")
    ),
    *((name, getattr(np, name), [POSITIVE]) for name in ("log", "log10", "log1p", "sqrt")),
    ("tan", np.tan, [R]),
    ("ln", np.log, [POSITIVE]),
    ("ln1p", np.log1p, [R]),
    *((name, lambda x: np.log1p(-x), [R]) for name in ("ln1m", "log1m")),
    *((name, np.trunc, [X]) for name in ("int", "trunc")),
    ("round", np.round, [X]),
    ("round", lambda x, unit: unit * np.round(x / unit), [X, P]),
    ("mod", np.mod, [X, POSITIVE]),
    ("min", lambda *x: np.min(x, axis=0), [X, Y, R]),
    ("max", np.maximum, [X, Y]),
    ("atan", np.arctan, [X]),
    ("atanh", np.arctanh, [R]),
    ("cond", np.where, [K % 2, X, Y]),
    ("inrange", lambda x, a, b: (a <= x) & (x <= b), [X, -P, POSITIVE]),
    ("inlist", lambda x, a, b: (x == a) | (x == b), [K, N % 3, N % 5]),
    ("missing", np.isnan, [np.where(X > 0, np.nan, X)]),
    ("logit", special.logit, [P]),
    ("invlogit", special.expit, [X]),
    ("cloglog", lambda p: np.log(-np.log1p(-p)), [P]),
    ("invcloglog", stats.gumbel_l.cdf, [2 * X - 5]),
    ("lngamma", special.gammaln, [A]),
    ("lnfactorial", lambda n: special.gammaln(n + 1), [A]),
    ("digamma", special.digamma, [A]),
    ("comb", special.comb, [N + 1, K + 1]),
    ("normal", stats.norm.cdf, [X]),
    ("lnnormal", stats.norm.logcdf, [10 * X - 8]),
    ("invnormal", stats.norm.ppf, [P]),
    ("normalden", stats.norm.pdf, [X]),
    ("normalden", lambda x, s: stats.norm.pdf(x, 0, s), [X, 1 + P]),
    ("normalden", stats.norm.pdf, [X, Y, 1 + P]),
    ("lnnormalden", stats.norm.logpdf, [X, Y, A]),
    ("binormal", np.vectorize(binormal), [X / 2, Y / 2, R]),
    ("logistic", stats.logistic.cdf, [X]),
    ("logistic", lambda s, x: stats.logistic.cdf(x, 0, s), [1 + P, X]),
    ("logistic", lambda m, s, x: stats.logistic.cdf(x, m, s), [Y, 1 + P, X]),
    ("cauchy", lambda a, b, x: stats.cauchy.cdf(x, a, b), [Y, A, X]),
    ("exponential", lambda b, x: stats.expon.cdf(x, 0, b), [1 + A, X]),
    ("weibull", lambda a, b, x: stats.weibull_min.cdf(x, a, 0, b), [3 * P, 1 + B, X]),
    ("weibull", lambda a, b, g, x: stats.weibull_min.cdf(x, a, g, b), [3 * P, 1 + B, R, POSITIVE]),
    ("gammap", special.gammainc, [A, POSITIVE]),
    ("ibeta", special.betainc, [A, B, P]),
    ("chi2", lambda df, x: stats.chi2.cdf(x, df), [A, POSITIVE]),
    ("t", lambda df, x: stats.t.cdf(x, df), [A, X]),
    ("poissonp", lambda m, k: stats.poisson.pmf(k, m), [A, K]),
    ("poisson", lambda m, k: stats.poisson.cdf(k, m), [A, K - 1]),
    ("binomialp", lambda n, k, p: stats.binom.pmf(k, n, p), [N, K, P]),
    ("binomial", lambda n, k, p: stats.binom.cdf(k, n, p), [N, K - 1, P]),
    ("nbinomialp", lambda n, k, p: stats.nbinom.pmf(k, n, p), [A, K, P]),
    ("mi", np.isnan, [np.where(X > 0, np.nan, X)]),
    ("weibullden", lambda a, b, x: stats.weibull_min.pdf(x, a, 0, b), [3 * P, 1 + B, X]),
    ("weibullden", lambda a, b, g, x: stats.weibull_min.pdf(x, a, g, b), [3 * P, 1 + B, R, 1 + POSITIVE]),
    ("weibulltail", lambda a, b, x: stats.weibull_min.sf(x, a, 0, b), [3 * P, 1 + B, X]),
    ("exponentialden", lambda b, x: stats.expon.pdf(x, 0, b), [1 + A, X]),
    ("gammaden", lambda a, b, g, x: stats.gamma.pdf(x, a, g, b), [A, 1 + B, R, 1 + POSITIVE]),
    ("gammaptail", special.gammaincc, [A, POSITIVE]),
    ("betaden", lambda a, b, x: stats.beta.pdf(x, a, b), [A, B, P]),
    ("tden", lambda df, x: stats.t.pdf(x, df), [A, X]),
    ("ttail", lambda df, x: stats.t.sf(x, df), [A, X]),
    ("logisticden", stats.logistic.pdf, [X]),
    ("logisticden", lambda m, s, x: stats.logistic.pdf(x, m, s), [Y, 1 + P, X]),
    ("poissontail", lambda m, k: stats.poisson.sf(k - 1, m), [A, K]),
    ("binomialtail", lambda n, k, p: stats.binom.sf(k - 1, n, p), [N, K, P]),
    ("nbinomial", lambda n, k, p: stats.nbinom.cdf(k, n, p), [A, K - 1, P]),
    ("lnbeta", special.betaln, [A, B]),
]


def jets(text, arguments, free=(), scaled=False):
    """An expression in v0, v1 …, of which those in `free` are parameters."""
    span = span_of(text.format(*(f"{{v{n}}}" if n in free else f"v{n}" for n in range(len(arguments)))))
    symbols = Symbols([Parameter(f"v{n}", span) for n in free])
    expression = Expander(symbols, symbols.parameters).expand(parse(span, "expression"))
    (formula,) = formulas_of([expression], symbols, scaled)
    order = [free[each] for each in formula.template.parameters]
    order += [
        next(n for n in range(len(arguments)) if Input(f"v{n}", each.reading) == each)
        for each in formula.template.inputs
    ]
    rows = [np.isnan(arguments[n]) if text.startswith(("missing(", "mi(")) else arguments[n] for n in order]
    return kernel.evaluate(formula.program, np.array(np.broadcast_arrays(*rows), float), 2, 256), order[: len(free)]


def test_every_function_has_a_case():
    assert {name for name, _, _ in CASES} == set(filter(str.isidentifier, FUNCTIONS))


@pytest.mark.parametrize(
    ("name", "reference", "arguments"), CASES, ids=[f"{name}{len(each)}" for name, _, each in CASES]
)
def test_value_and_derivatives(name, reference, arguments):
    function, count = FUNCTIONS[name], len(arguments)
    names = function.arguments.split() if count == len(function.arguments.split()) else ["x"] * count
    is_step = name in ("inrange", "inlist", "missing", "mi", "round")
    free = [n for n in range(count) if names[n] not in (*function.discrete, "c") and not is_step]
    found, order = jets(f"{name}({', '.join(['{}'] * count)})", arguments, free)
    expected = np.asarray(reference(*arguments), float)
    np.testing.assert_allclose(found.value, expected, rtol=2e-11, atol=1e-300)
    for row in range(0, COUNT, 7) if name not in ("missing", "mi") else ():
        text = f"{name}({', '.join(repr(float(each[row])) for each in arguments)})"
        constant = Expander(Symbols()).expand(parse(span_of(text), "expression"))
        assert float(constant) == pytest.approx(expected[row], rel=2e-11, abs=1e-300)

    def slope(values, n):
        def shifted(step):
            return values([each + step * 1e-5 * (m == n) for m, each in enumerate(arguments)])

        return (8 * (shifted(1) - shifted(-1)) - (shifted(2) - shifted(-2))) / 12e-5

    for slot, n in enumerate(order):
        np.testing.assert_allclose(
            found.first[slot], slope(lambda at: reference(*at), n), rtol=1e-6, atol=1e-9 * (1 + np.abs(expected).max())
        )
        seconds = slope(lambda at: jets(f"{name}({', '.join(['{}'] * count)})", at, free)[0].first, n)
        for number, (s, t) in enumerate(kernel.slot_pairs(len(order))):
            if t == slot:
                own = 0 if found.second is None else found.second[number]
                np.testing.assert_allclose(own, seconds[s], rtol=1e-6, atol=1e-8 * (1 + np.abs(seconds[s]).max()))


def precise(function, *arguments):
    with mpmath.workdps(50):
        return np.array(
            [float(mpmath.log(function(mpmath, *map(mpmath.mpf, row)))) for row in np.broadcast(*arguments)]
        )


SHAPES = np.repeat([0.01, 0.3, 1, 7.5, 400, 20_000], 7)
SPREAD = np.tile([1e-8, 0.01, 0.7, 0.99, 1.02, 3, 90], 6)
TAILS = [
    (
        "gammap({}, {})",
        lambda mp, a, x: 1 - mp.gammainc(a, x, regularized=True) if x > a else mp.gammainc(a, 0, x, regularized=True),
        [SHAPES, SHAPES * SPREAD],
    ),
    (
        "1 - gammap({}, {})",
        lambda mp, a, x: mp.gammainc(a, x, regularized=True) if x > a else 1 - mp.gammainc(a, 0, x, regularized=True),
        [SHAPES, SHAPES * SPREAD],
    ),
    (
        "ibeta({}, {}, {})",
        lambda mp, a, b, x: mp.betainc(a, b, 0, x, regularized=True),
        [SHAPES[:35], np.resize([0.02, 2, 300], 35), SPREAD[:35] / (1 + SPREAD[:35])],
    ),
    (
        "1 - t({}, {})",
        lambda mp, v, x: mp.betainc(v / 2, 0.5, 0, v / (v + x * x), regularized=True) / 2,
        [SHAPES[:35], 30 * SPREAD[:35]],
    ),
    ("1 - normal({})", lambda mp, z: mp.ncdf(-z), [np.array([-9, 0, 19.9, 20.1, 38, 1e3])]),
    ("1 - cauchy(0, 1, {})", lambda mp, x: mp.acot(x) / mp.pi, [np.array([1, 1e8, 1e20])]),
    ("1 - weibull(2, 1, {})", lambda mp, x: mp.exp(-x * x), [np.array([1e-9, 1, 80])]),
    (
        "nbinomialp({}, 3, {})",
        lambda mp, n, p: mp.binomial(n + 2, 3) * p**n * (1 - p) ** 3,
        [np.array([999, 1e4, 1e10]), 1 - np.array([2e-3, 2e-4, 2e-10])],
    ),
]


@pytest.mark.parametrize(("text", "reference", "arguments"), TAILS, ids=[each[0] for each in TAILS])
def test_logarithm_in_the_far_tails(text, reference, arguments):
    found, _ = jets(text, arguments, scaled=True)
    np.testing.assert_allclose(found.value, precise(reference, *arguments), rtol=1e-10, atol=1e-10)


def test_the_derivatives_of_lngamma_have_all_their_digits():
    x = np.array([-7.3, -0.5, 1e-6, 0.2, 1, 9.99, 35, 1e7])
    found, _ = jets("lngamma({})", [x], [0])
    np.testing.assert_allclose(found.second[0], [float(mpmath.psi(1, each)) for each in x], rtol=1e-13)


@pytest.mark.parametrize("text", ["gammap({}, {})", "1 - gammap({}, {})"])
def test_the_derivatives_of_the_gamma_tails_have_their_digits(text):
    def log_tail(a, x):
        return mpmath.log(mpmath.gammainc(a, *((x,) if text.startswith("1") else (0, x)), regularized=True))

    shapes, values = np.array([0.05, 0.7, 3.2, 40.5, 3.2]), np.array([0.3, 0.01, 3.1, 25, 70])
    found, order = jets(text, [shapes, values], [0, 1], scaled=True)
    for cell, at in enumerate(zip(shapes, values, strict=True)):
        _, gradient, hessian = precise_derivatives(log_tail, at)
        np.testing.assert_allclose(found.first[:, cell], gradient[order], rtol=1e-9)
        np.testing.assert_allclose(found.second[:, cell], hessian[np.ix_(order, order)][np.triu_indices(2)], rtol=1e-8)
