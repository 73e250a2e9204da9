"""The probability of a rectangle under a bivariate normal distribution, with relative accuracy in the tails."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from pccdsl._arrays import Array
from pccdsl._lower.numerics.arithmetic import freeze, only_if
from pccdsl._lower.numerics.gaussian import LOG_ROOT_TWO_PI, log_normal_interval

LEGENDRE_NODES, LEGENDRE_WEIGHTS = np.polynomial.legendre.leggauss(14)
OPEN_END = 1e7


def log_slice(x: Array, low: Array, high: Array, r: Array) -> Array:
    """ln of φ(x) × P(low < Y < high | X = x)."""
    s = jnp.sqrt((1 - r) * (1 + r))
    # At an open end the density is 0, and the interval would have no digits.
    inner = jnp.where(jnp.abs(x) < OPEN_END, x, 0.0)
    return log_normal_interval((low - r * inner) / s, (high - r * inner) / s) - 0.5 * x * x - LOG_ROOT_TWO_PI


@jax.custom_jvp
def log_finite_rectangle(a: Array, b: Array, c: Array, d: Array, r: Array) -> Array:
    """The integral of the slices over a < x < b.

    Formulas that add and subtract orthants lose every digit in the tails. The integrand is log-concave, so it is
    summed on panels that end where it has fallen by set amounts, and where the conditional interval cuts in.
    """
    s = jnp.sqrt((1 - r) * (1 + r))
    peak = jnp.clip(r * jnp.clip(0.0, c, d), a, b)
    at_peak = peak**2 + ((jnp.clip(r * peak, c, d) - r * peak) / s) ** 2

    def reach(side: float, fall: float) -> Array:
        radius_squared = at_peak + 2 * fall
        y = jnp.clip(side * r * jnp.sqrt(radius_squared), c, d)
        return jnp.clip(r * y + side * s * jnp.sqrt(jnp.maximum(radius_squared - y * y, 0.0)), a, b)

    ends = [reach(side, fall) for side in (-1.0, 1.0) for fall in (38.0, 12.0, 2.0)]
    slope = jnp.where(jnp.abs(r) < 0.01, 0.01, r)
    cuts = [(edge + inward * width * s) / slope for edge, inward in ((c, 1), (d, -1)) for width in (0.0, 2.5, 7.5)]
    points = jnp.sort(jnp.stack([peak, *ends, *(jnp.clip(cut, ends[0], ends[3]) for cut in cuts)]), axis=0)
    shape = (-1,) + (1,) * points.ndim
    half = (points[1:] - points[:-1])[None] / 2
    x = points[None, :-1] + half * (1 + jnp.asarray(LEGENDRE_NODES, half.dtype).reshape(shape))
    weights = half * jnp.asarray(LEGENDRE_WEIGHTS, half.dtype).reshape(shape)
    logs = log_slice(x, c[None, None], d[None, None], r[None, None])
    return jax.nn.logsumexp(logs, axis=(0, 1), b=weights)


@log_finite_rectangle.defjvp
def log_finite_rectangle_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    return with_rectangle_slopes(log_finite_rectangle(*primals), primals, tangents)


def with_rectangle_slopes(value: Array, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """The derivatives have closed forms: slices along the edges, and for r the densities at the corners."""
    a, b, c, d, r = primals
    edges = log_slice(jnp.stack([a, b, c, d]), jnp.stack([c, c, a, a]), jnp.stack([d, d, b, b]), r[None])
    x, y = jnp.stack([a, a, b, b]), jnp.stack([c, d, c, d])
    variance = ((1 - r) * (1 + r))[None]
    corners = -0.5 * (x * x + (y - r[None] * x) ** 2 / variance + jnp.log(variance)) - 2 * LOG_ROOT_TWO_PI
    edges, corners = jnp.exp(edges - value[None]), jnp.exp(corners - value[None])
    slopes = (-edges[0], edges[1], -edges[2], edges[3], corners[0] - corners[1] - corners[2] + corners[3])
    return value, sum(slope * tangent for slope, tangent in zip(slopes, tangents, strict=True))


def log_rectangle(
    a: Array, b: Array, c: Array, d: Array, r: Array, of_finite: Callable[..., Array] = log_finite_rectangle
) -> Array:
    """ln P(a < X < b, c < Y < d) for standard normal X and Y with correlation r."""
    *ends, r = jnp.broadcast_arrays(a, b, c, d, r)
    a, b, c, d = (jnp.where(jnp.abs(end) > OPEN_END, jnp.sign(end) * OPEN_END, end) for end in ends)
    empty = (a >= b) | (c >= d)
    most = 1 - np.finfo(r.dtype).eps
    inside = jnp.where(jnp.abs(r) > most, jnp.sign(r) * most, r)
    value = of_finite(*(freeze(empty, argument) for argument in (a, b, c, d, inside)))
    return only_if(jnp.abs(r) <= 1, jnp.where(empty, -jnp.inf, value))


def log_binormal(h: Array, k: Array, r: Array) -> Array:
    below = jnp.full_like(h, -jnp.inf)
    return log_rectangle(below, h, below, k, r)
