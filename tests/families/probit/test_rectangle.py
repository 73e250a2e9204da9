"""The normal rectangle probability, in the fit's NumPy form and in the JAX form of `bind`."""

import jax
import numpy as np
import pytest
from pytest import approx
from scipy import special, stats
from support import scipy_rectangle

from pccdsl._families.probit.exported.rectangle import log_density_and_rectangle
from pccdsl._families.probit.over_stages.chunk import integrate, pieces_of
from pccdsl._families.probit.over_stages.plan import make_plan
from pccdsl._families.probit.points import SimulationSettings, points_for
from pccdsl._lower.numerics.gaussian import OPEN_END, log_rectangle

KEYS = np.array([12345], np.uint64)


def planned(low, high, matrix, rule, known=0):
    size, (low, high) = len(low), np.clip([low, high], -OPEN_END, OPEN_END)
    (jobs,) = make_plan(
        low[None],
        high[None],
        np.ones((1, size), bool),
        np.arange(size) >= known,
        range(size),
        matrix,
        SimulationSettings(neglect=0, max_jitter=0),
    )
    table = np.concatenate([low, high, matrix[np.triu_indices(size, 1)], [0]])[None]
    return next(pieces_of(jobs, size, rule, 2)), table


def log_probability(low, high, matrix, blocks):
    with np.errstate(all="ignore"):
        return integrate(*planned(low, high, matrix, SimulationSettings(blocks)), KEYS, SimulationSettings(blocks), 0)[
            0
        ][0]


def random_correlations(random, size):
    return np.corrcoef(random.normal(size=(size, 3 * size)) + random.normal(size=3 * size))


def by_common_factor(low, high, loadings):
    """With one common factor the responses are independent given it, so one dimension of quadrature is left."""
    z = np.linspace(-100, 100, 200_001)[:, None]
    a, b = ((np.asarray(end) - loadings * z) / np.sqrt(1 - loadings**2) for end in (low, high))
    below, above = special.log_ndtr(np.minimum(a, -b)), special.log_ndtr(np.minimum(b, -a))
    with np.errstate(divide="ignore"):
        logs = (above + np.log(-np.expm1(below - above))).sum(axis=1) + stats.norm.logpdf(z[:, 0])
    return special.logsumexp(logs) + np.log(1e-3)


@pytest.mark.parametrize("size", [1, 2, 3, 5, 9, 14])
def test_against_scipy(size):
    random = np.random.default_rng(size)
    matrix, low = np.atleast_2d(random_correlations(random, size)), random.normal(-1, 0.6, size)
    high = np.where(random.uniform(size=size) < 0.3, np.inf, low + 2)
    expected = scipy_rectangle(low, high, None, matrix, maxpts=300_000)
    assert log_probability(low, high, matrix, 64) == approx(np.log(expected), abs=1e-9 if size < 3 else 2e-3)


@pytest.mark.parametrize("size", [2, 3, 8, 14])
@pytest.mark.parametrize("rho", [0.2, 0.8])
@pytest.mark.parametrize("ends", [(0, np.inf), (6, np.inf), (-np.inf, -40), (8, 8.5), "opposed"])
def test_equal_correlations_in_the_tails(size, rho, ends):
    low, high = (
        (np.resize([4, -np.inf], size), np.resize([np.inf, -4], size))
        if ends == "opposed"
        else np.outer(ends, np.ones(size))
    )
    matrix = rho + (1 - rho) * np.eye(size)
    expected = by_common_factor(low, high, np.full(size, np.sqrt(rho)))
    assert log_probability(low, high, matrix, 64) == approx(expected, abs=1e-8 if size == 2 else 1e-2)


def test_two_dimensions_in_jax():
    random = np.random.default_rng(0)
    low = random.normal(0, [[1], [1], [3], [12]], (6, 4, 2)).reshape(-1, 2)
    high = np.where(random.uniform(size=low.shape) < 0.4, np.inf, low + random.exponential(size=low.shape))
    rho = np.repeat([-0.99, -0.6, 0, 0.3, 0.9, 0.9995], 4)
    with jax.enable_x64(True):
        found = np.array(jax.jit(log_rectangle)(low[:, 0], high[:, 0], low[:, 1], high[:, 1], rho))
    expected = [
        by_common_factor(a, b, np.sqrt(abs(r)) * np.array([1, np.sign(r)]))
        for a, b, r in zip(low, high, rho, strict=True)
    ]
    assert found == approx(expected, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize(("known", "size"), [(2, 2), (1, 2), (1, 3), (2, 6)])
def test_derivatives_by_hand_are_those_of_jax(known, size):
    random, rule = np.random.default_rng(size), SimulationSettings(2)
    low = random.normal(size=size)
    high = np.where(np.arange(size) == size - 1, np.inf, low + 1)
    piece, table = planned(low, high, random_correlations(random, size), rule, known)
    cut = size - known
    points = np.vstack([points_for(KEYS, cut, rule).u[:, 0], np.full(128, 0.5)]) if cut > 2 else np.zeros((cut, 0))

    def value(arguments):
        return log_density_and_rectangle(
            *jax.numpy.split(arguments, np.cumsum([known, cut, cut])), piece.tilt[0], points
        )

    with jax.enable_x64(True):
        expected = jax.jit(lambda at: (value(at), jax.grad(value)(at), jax.hessian(value)(at)))(
            table[0, piece.places[0]]
        )
    for own, other in zip(integrate(piece, table, KEYS, rule, 2), expected, strict=True):
        assert own[0] == approx(np.array(other), rel=1e-8, abs=1e-9)
