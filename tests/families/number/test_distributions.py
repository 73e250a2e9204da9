"""What is derived from F or from a mass, against SciPy, up to 30 standard deviations out."""

import itertools

import mpmath
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import integrate, special, stats

import pccdsl
from pccdsl._data.files import read_table
from pccdsl._families.number.fitted.distribution import Mixture
from pccdsl._families.number.fitted.mixtures import Mixtures
from pccdsl._likelihood.formulas.formula_set import LogSum
from pccdsl._results.derivatives import Variables

TOLERANCE = 1e-10


class Mixed:
    def __init__(self, weights, laws):
        self.weights, self.laws = np.array(weights), laws

    def __getattr__(self, name):
        return lambda y: special.logsumexp(
            [getattr(law, name)(y) for law in self.laws], axis=0, b=self.weights[:, None]
        )

    def mean(self):
        return self.weights @ [law.mean() for law in self.laws]

    def std(self):
        return np.sqrt(self.weights @ [law.moment(2) for law in self.laws] - self.mean() ** 2)

    def support(self):
        return self.laws[0].support()


CONTINUOUS = {
    "normal(({y} - {a})/{b})": stats.norm(1.7, 2.1),
    "invlogit(({y} - {a})/{b})": stats.logistic(1.7, 2.1),
    "logistic({a}, {b}, {y})": stats.logistic(1.7, 2.1),
    "invcloglog(({y} - {a})/{b})": stats.gumbel_l(1.7, 2.1),
    "cauchy({a}, {b}, {y})": stats.cauchy(1.7, 2.1),
    "exponential({a}*{b}, {y})": stats.expon(scale=1.7 * 2.1),
    "weibull({a}, {b}, {y})": stats.weibull_min(1.7, scale=2.1),
    "weibull(1/{a}, {b}, -3, {y})": stats.weibull_min(1 / 1.7, -3, 2.1),
    "weibulltail({a}, {b}, -{y})": stats.weibull_max(1.7, scale=2.1),
    "gammap({a}, {y}/{b})": stats.gamma(1.7, scale=2.1),
    "gammaptail(2*{a}, {b}/{y})": stats.invgamma(3.4, scale=2.1),
    "chi2({a}*{b}, {y})": stats.chi2(1.7 * 2.1),
    "ibeta({a}, {b}, {y})": stats.beta(1.7, 2.1),
    "t(2*{a}, {y}/{b})": stats.t(3.4, scale=2.1),
    # By hand.
    "1 - exp(-({y}/{b})^{a})": stats.weibull_min(1.7, scale=2.1),
    "-expm1(-{a}*{b}*{y})": stats.expon(scale=1 / 1.7 / 2.1),
    "1 - exp(-{a}/{b}*expm1({b}*{y}))": stats.gompertz(1.7 / 2.1, scale=1 / 2.1),
    "normal(ln({y}/{b})*{a})": stats.lognorm(1 / 1.7, scale=2.1),
    "exp(-exp(-({y} - {a})/{b}))": stats.gumbel_r(1.7, 2.1),
    "1/(1 + ({y}/{b})^(-2*{a}))": stats.fisk(3.4, scale=2.1),
    "exp(({y} - {a})/{b})/(1 + exp(({y} - {a})/{b}))": stats.logistic(1.7, 2.1),
    "0.5 + 0.5*tanh(({y} - {a})/{b}/2)": stats.logistic(1.7, 2.1),
    "0.5 + atan(({y} - {a})/{b})/_pi": stats.cauchy(1.7, 2.1),
    "1 - ({b}/{y})^(2*{a})": stats.pareto(3.4, scale=2.1),
    "1 - (1 + {y}^{a})^(-{b})": stats.burr12(1.7, 2.1),
    "1 - 1/(1 + {y}/{a})^{b}": stats.lomax(2.1, scale=1.7),
    "1 - ({a}/({a} + {y}))^(2*{b})": stats.lomax(4.2, scale=1.7),
    "1 - (1 + {y}/{a}/{b})^(-3)": stats.lomax(3, scale=1.7 * 2.1),
    "1 - (1 + {y}/{b}/(3*{a}))^(-3*{a})": stats.genpareto(1 / 5.1, scale=2.1),
    "exp(-(1 + {y}/{b}/(3*{a}))^(-3*{a}))": stats.genextreme(-1 / 5.1, scale=2.1),
    "1 - exp(-{y}^2/(2*({a}*{b})^2))": stats.rayleigh(scale=1.7 * 2.1),
    "(1 - exp(-{y}^{a}))^{b}": stats.exponweib(2.1, 1.7),
    "cond({y} < {a}, exp(({y} - {a})/{b})/2, 1 - exp(({a} - {y})/{b})/2)": stats.laplace(1.7, 2.1),
    "normal(sqrt({b}/{y})*({y}/{a} - 1)) + exp(2*{b}/{a})*normal(-sqrt({b}/{y})*({y}/{a} + 1))": stats.invgauss(
        1.7 / 2.1, scale=2.1
    ),
    "invlogit(-{a})*normal({y}) + (1 - invlogit(-{a}))*normal({y} - 4*{b})": Mixed(
        special.expit([-1.7, 1.7]), [stats.norm(), stats.norm(8.4)]
    ),
    "1 - 0.3*exp(-{y}/{a}) - 0.7*exp(-{y}*{b})": Mixed([0.3, 0.7], [stats.expon(0, 1.7), stats.expon(0, 1 / 2.1)]),
}
COUNTS = {
    "poissonp({a}*{b}, {y})": stats.poisson(1.7 * 2.1),
    "poissonp(1000*{a}*{b}, {y})": stats.poisson(1700 * 2.1),
    "binomialp(4000, {y}, {a}/{b}/4)": stats.binom(4000, 1.7 / 2.1 / 4),
    "nbinomialp({a}, {y}, 1/{b})": stats.nbinom(1.7, 1 / 2.1),
    "nbinomialp({a}, {y}, 0.001*{b})": stats.nbinom(1.7, 0.0021),
    "exp(-{a}*{b})*({a}*{b})^{y}/exp(lnfactorial({y}))": stats.poisson(1.7 * 2.1),
    "(1 - {a}/{b})*({a}/{b})^{y}": stats.geom(1 - 1.7 / 2.1, loc=-1),
    "0.5*poissonp({a}, {y}) + 0.5*poissonp(300*{b}, {y})": Mixed([0.5, 0.5], [stats.poisson(1.7), stats.poisson(630)]),
}
AT = np.array([1.7, 2.1])


def settled(option, formula, law):
    model = pccdsl.compile(f"between(lo hi) params(a: | b:) {option}({formula})")
    centre, spread = (1.7, 2.1) if np.isnan(law.std()) else (law.mean(), law.std())
    y = centre + spread * np.array([-30, -8, -3, -1, -0.6, -0.3, 0, 0.2, 0.5, 1, 3, 8, 30])
    lowest, highest = law.support()
    near_the_ends = [lowest + (1e-4 if lowest else 1e-7) * spread, highest - 1e-4 * spread] if option == "cdf" else [0]
    y = np.append(y[(y > lowest) & (y < highest)], [end for end in near_the_ends if np.isfinite(end)])
    y = np.unique(np.floor(y) if option == "mass" else y[law.logpdf(y) > -1e36])
    typical = np.floor([centre] * 2) if option == "mass" else [centre, centre + spread / 4]
    return model._compiled.problem(pd.DataFrame({"lo": typical, "hi": typical})).model, y


def logliks(model, lower, upper):
    """A continuous model's formulas are run without their derivatives, which would take long to compile."""
    seen = model.read_outcome(read_table(pd.DataFrame({"lo": lower, "hi": upper})))
    rows = model.rows({}, len(lower))
    if model.expansion.is_count:
        return model.likelihood(rows, seen, np.ones(rows.count)).values(AT)
    ((_, chunk),) = model.likelihood(rows, seen, np.ones(rows.count)).chunks[0].events
    return LogSum(chunk, AT, 0, chunk.workload).values


def log_tails(law, y, are_counts):
    """From SciPy's masses and densities, where its own tails have underflowed or lost their digits."""
    if are_counts:
        masses, count = law.logpmf(np.arange(100_000)), y.astype(int)
        return np.logaddexp.accumulate(masses)[count], np.logaddexp.accumulate(masses[::-1])[::-1][count + 1]
    tails = np.array([law.logcdf(y), law.logsf(y)])
    if not isinstance(law, Mixed):
        tails[0] = np.where(law.cdf(y) > 1e-300, np.log(law.cdf(y)), tails[0])
    for side, point in np.argwhere(tails < -700):
        width = 1e-7 * abs(y[point]) / abs(np.diff(law.logpdf(y[point] * np.array([1, 1 + 1e-7])))[0])
        ends = sorted([y[point], y[point] + (2 * side - 1) * 100 * width])
        if np.isinf(tails[side, point]):
            area = integrate.tanhsinh(lambda at: law.logpdf(at.ravel()).reshape(at.shape), *ends, log=True, rtol=-32)
            tails[side, point] = area.integral.real
    return tails


def assert_logs(found, expected):
    """An absolute error of the logarithm is a relative one of the probability, as far as a double can hold it."""
    assert found == approx(expected, abs=TOLERANCE, rel=1e-13)


CASES = [("cdf", *case) for case in CONTINUOUS.items()] + [("mass", *case) for case in COUNTS.items()]


@pytest.mark.parametrize(("option", "formula", "law"), CASES, ids=[case[1] for case in CASES])
def test_densities_tails_quantiles_and_means(option, formula, law):
    model, y = settled(option, formula, law)
    step, nothing = option == "mass", np.full(len(y), np.nan)
    with np.errstate(all="ignore"):
        below, above = log_tails(law, y, step)
        assert_logs(logliks(model, y, y), law.logpmf(y) if step else law.logpdf(y))
        assert_logs(logliks(model, nothing, y), below)
        assert_logs(logliks(model, y + step, nothing), above)
        is_left = below[1:] < above[:-1]
        outer, inner = np.where(is_left, below[1:], above[:-1]), np.where(is_left, below[:-1], above[1:])
        between = outer + np.log(-np.expm1(inner - outer))
        if step:
            between = [special.logsumexp(law.logpmf(np.arange(a + 1, b + 1))) for a, b in itertools.pairwise(y)]
        assert_logs(logliks(model, y[:-1] + step, y[1:]), between)
        distribution = model.distribution(model.rows({}, 1), AT)
        targets = below - above - 1e-9 * step
        quantiles = Mixture(distribution, np.ones((1, 1))).quantiles(np.zeros(len(y), int), targets)
        # Between two modes that are far apart, F stays the same to all its digits.
        is_rising = np.abs(targets) > 1e-3 if isinstance(law, Mixed) else slice(None)
        assert quantiles[is_rising] == approx(y[is_rising], rel=TOLERANCE, abs=0 if y.min() > 0 else 1e-13)
        assert distribution.means_with_derivatives(1).value == approx(law.mean(), rel=TOLERANCE, abs=1e-12, nan_ok=True)


@pytest.mark.parametrize(
    ("formula", "mean"),
    [
        ("weibull({a}, {b}, {y})", lambda a, b: b * mpmath.gamma(1 + 1 / a)),
        ("1 - ({b}/{y})^{a}", lambda a, b: a * b / (a - 1)),
        ("({y} - {a})/{b}", lambda a, b: a + b / 2),
        ("normal((ln({y}) - {a})/{b})", lambda a, b: mpmath.exp(a + b * b / 2)),
        ("1 - exp(-{a}*min({y}, 1) - {b}*max({y} - 1, 0))", lambda a, b: (1 - mpmath.exp(-a)) / a + mpmath.exp(-a) / b),
    ],
)
def test_the_gradient_of_a_mean_also_where_the_support_moves(formula, mean):
    model = pccdsl.compile(f"outcome(t) params(a: | b:) cdf({formula})")._compiled.problem({"t": [2.5, 3.0]}).model
    with np.errstate(all="ignore"):
        (piece,) = Mixtures(model, rows := model.rows({}, 1), AT)._pieces(rows, np.ones((1, 1)), np.arange(1))
        jets = piece.means(Variables(model))[..., 0]
    value, gradient = jets[:, 0], jets[:, 1:]
    assert value[0] == approx(float(mean(*AT)), rel=1e-9)
    assert gradient[0] == approx([float(mpmath.diff(mean, tuple(AT), order)) for order in ((1, 0), (0, 1))], rel=1e-7)
