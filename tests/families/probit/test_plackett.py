import jax
import numpy as np
from pytest import approx
from scipy import integrate, special

from pccdsl._families.probit.exported.rectangle import by_plackett, log_rectangles

INF = np.inf
ORDINARY = [(-0.5, 1, 0, 2, 0.5), (-INF, 0.3, 1, INF, -0.7), (0, 1, 0.2, 0.9, 0.98), (1, INF, -1, 0, 0)]
DIFFICULT = [
    (3, 4, -4, -3, 0.8),
    (-INF, -5, 5, INF, 0.3),
    (9, INF, 9, INF, -0.2),
    (0, 1, 2, 3, 0.99),
    (40, 41, 39, 42, 0.9),
    (-1, 0, -INF, -2, -0.95),
]


def by_quadrature(a, b, c, d, r):
    def log_slice(x):
        low, high = (np.array([c, d]) - r * x) / np.sqrt(1 - r * r)
        low, high = special.log_ndtr((-high, -low) if low > 0 else (low, high))
        return high + np.log1p(-np.exp(low - high)) - x * x / 2 - np.log(2 * np.pi) / 2

    a, b = max(a, min(b, 0) - 9), min(b, max(a, 0) + 9)
    top = max(map(log_slice, np.linspace(a, b, 20)))
    return top + np.log(integrate.quad(lambda x: np.exp(log_slice(x) - top), a, b, epsabs=0, epsrel=1e-13)[0])


def test_rectangles_keep_their_digits_in_the_tails():
    cases = ORDINARY + DIFFICULT
    with jax.enable_x64(True):
        logs = np.array(jax.jit(log_rectangles)(*np.array(cases).T))
    assert list(logs) == approx([by_quadrature(*case) for case in cases], abs=1e-10, rel=1e-12)


def test_the_bound_holds_and_passes_ordinary_rectangles():
    random = np.random.default_rng(0)
    a, c = 2 * random.normal(size=(2, 60))
    others = np.column_stack([a, a + random.exponential(size=60), c, c + 1, random.uniform(-0.95, 0.95, 60)])
    cases = np.clip([*ORDINARY, *others], -1e7, 1e7)
    with jax.enable_x64(True):
        probability, bound = np.array(jax.jit(by_plackett)(*cases.T))
    exact = np.exp([by_quadrature(*case) for case in cases])
    assert (abs(probability - exact) < bound + 1e-13 * exact).all()
    assert (bound < 1e-11 * exact)[: len(ORDINARY)].all()
