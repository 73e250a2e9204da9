"""Paths, simulated data and short cuts that the tests share."""

import types
import warnings
from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pccdsl

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
FILES = ROOT / "tests" / "data" / "files"
"""Small files that were made up to be awkward."""
SAVED = ROOT / "tests" / "results" / "saved"
"""Fits of each released format."""
ORDERED_BY_HAND = """params(cut 1/{K-1}: %s | xb: %s, nocons)
expr({cond({k}=={K}, 1, F({cut[{k}]} - {xb}))} - {cond({k}==1, 0, F({cut[{k}-1]} - {xb}))})"""
THREE = "pccfit [fw=n], numcat(3) outcome(y) "
POWER = "params(b:, positive | s:, positive) mean(x^{b}) sd({s})"
MEASURED = "continuous(W, params(m: x | s:, positive) mean({m}) sd({s}))"
TRAITS = f"ordinal(A B C, {POWER}) {MEASURED}"
"""The model behind `probit_data`, without its corr()."""


def ready(covariates, model="ologit", categories=4):
    return f"pccfit {covariates}, numcat({categories}) outcome(y) {model}"


def shared_file(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"{name} may not be distributed with the project, and is not at ../shared")
    return path


def ordered_by_hand(function, covariates, options=""):
    return (ORDERED_BY_HAND % (options, covariates)).replace("F(", f"{function}(")


@contextmanager
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pccdsl.Caution)
        yield


def fit(text, data, **options):
    """Any warning fails the test."""
    return pccdsl.compile(text).fit(data, **options)


def doubtful_fit(text, data, **options):
    with pytest.warns(pccdsl.Caution):
        return fit(text, data, **options)


def kinds(result):
    return {each.kind: each.coefficients for each in result.diagnostics}


def notes_of(table):
    return " ".join(table.attrs["notes"])


def delta_by_differences(result, function):
    """A function of the coefficients, and its standard error from central differences."""
    theta = result.params.to_numpy()
    gradient = np.array([function(theta + step) - function(theta - step) for step in 1e-5 * np.eye(len(theta))]) / 2e-5
    return [function(theta), np.sqrt(gradient @ result.cov_params().to_numpy() @ gradient)]


def saturated(counts):
    """The highest log-likelihood that any model can give a table with these counts."""
    counts = np.array(list(counts), float)
    return float(counts @ np.log(counts / counts.sum()))


def ordinal_data(rows=400, categories=4, seed=1):
    random = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"x": random.normal(size=rows), "z": random.uniform(size=rows), "g": random.choice(["a", "b", "c"], rows)}
    )
    latent = 0.8 * data.x - data.z + 0.5 * (data.g == "b") + random.logistic(size=rows)
    data["y"] = 1 + np.searchsorted(np.linspace(-1.7, 1.2, categories - 1), latent)
    return data


def kernel_derivatives(model, data, theta):
    """The value, gradient and Hessian as a fit computes them, in the user's coefficients."""
    problem = model._compiled.problem(data)
    totals = problem.likelihood.totals(problem.scaling.scaled(np.array(theta, float)))
    back = np.linalg.inv(problem.scaling.matrix)
    return totals.value, totals.gradient @ back, back.T @ totals.hessian @ back


def bound_derivatives(model, data, theta):
    """The same through `bind` and JAX's own differentiation."""
    like = model.bind(data)

    def gradient(theta):
        value, slopes = jax.value_and_grad(like.loglik)(theta)
        return slopes, (value, slopes)

    with jax.enable_x64(True):
        hessian, (value, slopes) = jax.jit(jax.jacfwd(gradient, has_aux=True))(np.array(theta, float))
        return float(value), np.array(slopes), np.array(hessian)


def precise_derivatives(function, theta):
    """The same from an mpmath function, by differences at 60 digits."""
    import mpmath

    with mpmath.workdps(60):
        at, unit = [mpmath.mpf(each) for each in theta], np.eye(len(theta), dtype=int)
        gradient = [float(mpmath.diff(function, at, tuple(map(int, row)))) for row in unit]
        hessian = [[float(mpmath.diff(function, at, tuple(map(int, a + b)))) for a in unit] for b in unit]
        return float(function(*at)), np.array(gradient), np.array(hessian)


def assert_same_derivatives(found, expected, rtol=1e-9, atol=1e-10):
    for own, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(own, other, rtol=rtol, atol=atol, equal_nan=False)


def probit_data(rows, seed):
    """Three ordinal traits and a continuous one, all with the correlation 0.5, and a tenth of each missing."""
    random = np.random.default_rng(seed)
    x, noise = random.uniform(0.1, 12, rows), (random.normal(size=rows) + random.normal(size=(4, rows))) / np.sqrt(2)
    data = pd.DataFrame(
        {name: np.searchsorted([1.2, 2, 2.8], x**0.5 + 0.4 * own) for name, own in zip("ABC", noise, strict=False)}
    )
    data["W"] = 1 + 2 * x + 1.5 * noise[3]
    return data.mask(random.uniform(size=data.shape) < 0.1).assign(x=x).dropna(thresh=2)


def scipy_rectangle(low, high, mean, covariance, **options):
    """Seeded. Before SciPy 1.16 the frozen distribution takes no tolerances."""
    return type(stats.multivariate_normal)(seed=1).cdf(high, mean, covariance, lower_limit=low, abseps=1e-7, **options)


def exported(model, data=None):
    """The module that `to_jax` writes."""
    module = types.ModuleType("exported")
    exec(model.to_jax(data), vars(module))
    return module


WEIBULL = "outcome(time) censored(right: !died) params(a:, positive | b: x g) cdf(weibull({a}, exp({b}), {y}))"
POISSON = "outcome(n) params(b: x g) mass(poissonp(exp({b}), {y}))"


def number_data(rows=300, seed=1):
    """For WEIBULL and POISSON."""
    random = np.random.default_rng(seed)
    x, g = random.normal(size=rows), random.choice(["a", "b"], rows)
    time, limit = np.exp(2 + x / 2 + 0.4 * (g == "b")) * random.weibull(1.5, rows), random.exponential(25, rows)
    counts = random.poisson(np.exp(1 + x / 2 - 0.3 * (g == "b")))
    return pd.DataFrame({"x": x, "g": g, "time": np.minimum(time, limit), "died": time <= limit, "n": counts})
