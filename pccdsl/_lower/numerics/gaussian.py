"""The normal distribution in one and two dimensions, exact far into the tails."""

from __future__ import annotations

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pccdsl._arrays import Array
from pccdsl._lower.numerics.arithmetic import bounded, freeze, only_if
from pccdsl._lower.numerics.elementary import power_series

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def normal(z: Array) -> Array:
    return 0.5 * lax.erfc(-math.sqrt(0.5) * bounded(z))


def scaled_normal(z: Array) -> tuple[Array, Array]:
    """Φ(z) as mantissa and logarithm.

    In the far tail Mills' ratio is its asymptotic series (Abramowitz and Stegun 26.2.12), whose derivatives do not
    cancel as those of erfc over the density do.
    """
    start, terms = (-20.0, 9) if jnp.result_type(z) == jnp.float64 else (-8.0, 6)
    in_tail = z < start
    tail = jnp.where(in_tail, z, start)
    inverse = 1 / tail
    series = power_series(-inverse * inverse, [math.prod(range(1, 2 * n, 2)) for n in range(terms + 1)])
    central = 0.5 * lax.erfc(-math.sqrt(0.5) * z)
    mantissa = jnp.where(in_tail, series * inverse * -math.exp(-LOG_ROOT_TWO_PI), central)
    return mantissa, jnp.where(in_tail, -0.5 * tail * tail, 0.0)


def log_normal(z: Array) -> Array:
    upper = z > 0
    mantissa, log = scaled_normal(bounded(jnp.where(upper, -z, z)))
    value = jnp.where(upper, jnp.log1p(-mantissa * jnp.exp(log)), log + jnp.log(mantissa))
    return jnp.where(z == -jnp.inf, -jnp.inf, value)


def log_normal_tail(z: Array) -> Array:
    return log_normal(-z)


def normal_interval(a: Array, b: Array) -> tuple[Array, Array]:
    """Φ(b) − Φ(a) as mantissa and logarithm."""
    a, b = bounded(a), bounded(b)
    mirror = a + b > 0
    low, log_low = scaled_normal(jnp.where(mirror, -b, a))
    high, log_high = scaled_normal(jnp.where(mirror, -a, b))
    top = jnp.where(log_low > log_high, log_low, log_high)
    return high * jnp.exp(log_high - top) - low * jnp.exp(log_low - top), top


@jax.custom_jvp
def log_normal_interval(a: Array, b: Array) -> Array:
    """For finite ends. Its closed-form derivatives are cheap, and good to some hundred standard deviations."""
    mantissa, log = normal_interval(a, b)
    return log + jnp.log(mantissa)


@log_normal_interval.defjvp
def log_normal_interval_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value = log_normal_interval(*primals)
    at_a, at_b = (jnp.exp(-0.5 * end * end - LOG_ROOT_TWO_PI - value) for end in primals)
    return value, at_b * tangents[1] - at_a * tangents[0]


def invnormal(p: Array) -> Array:
    from jax.scipy.special import ndtri

    edge = (p <= 0) | (p >= 1)
    return only_if((p >= 0) & (p <= 1), freeze(edge, ndtri(freeze(edge, p))))


def log_normalden(x: Array, m: Array, s: Array) -> Array:
    z = (x - m) / s
    return only_if(s > 0, -0.5 * z * z - jnp.log(s) - LOG_ROOT_TWO_PI)


# The probability of a rectangle under a bivariate normal distribution, with relative accuracy in the tails.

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
