"""The normal distribution, exact far into both tails."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
from jax import lax

from pccdsl._arrays import Array
from pccdsl._lower.numerics.arithmetic import bounded, freeze, only_if
from pccdsl._lower.numerics.series import power_series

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
