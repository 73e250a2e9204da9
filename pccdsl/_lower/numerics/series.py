"""Power series for what cancels near 0, and the gamma functions, with Stirling's series for what cancels far out.

Several have their derivatives written out. Left to itself, JAX would copy a whole series into each derivative.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pccdsl._arrays import Array
from pccdsl._lower.numerics.arithmetic import ln

# Within these limits the series below have every digit; outside them the plain formulas lose two at most.
SERIES_UP_TO = 0.1
STIRLING_FROM = 15.0


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def power_series(x: Array, coefficients: Sequence[float]) -> Array:
    """Evaluate a polynomial by Horner's rule. The constant is the first of the coefficients."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = lax.add(lax.mul(x, total), np.array(coefficient, total.dtype))
    return total


@power_series.defjvp
def power_series_jvp(coefficients: Sequence[float], at: tuple[Array], moves: tuple[Array]) -> tuple[Array, Array]:
    """The derivative is another polynomial, which is far shorter than Horner's rule differentiated step by step."""
    of_slope = [power * coefficient for power, coefficient in enumerate(coefficients)][1:] or [0.0]
    return power_series(*at, coefficients), power_series(*at, of_slope) * moves[0]


def suits_series(x: Array) -> Array:
    return (jnp.abs(x) < SERIES_UP_TO).astype(jnp.result_type(x))


def expm1_over_x(x: Array) -> Array:
    """For a small x only."""
    return power_series(x, [1 / math.factorial(n + 1) for n in range(12)])


def ln1p_over_x(x: Array) -> Array:
    """For a small x only."""
    return power_series(-x, [1 / (n + 1) for n in range(19)])


@jax.custom_jvp
def exp_above_tangent(x: Array) -> Array:
    """exp(x) − 1 − x."""
    is_small = jnp.abs(x) < SERIES_UP_TO
    small = jnp.where(is_small, x, 0.0)
    series = small * small * power_series(small, [1 / math.factorial(n + 2) for n in range(9)])
    return jnp.where(is_small, series, jnp.exp(x) - 1 - x)


@exp_above_tangent.defjvp
def exp_above_tangent_jvp(at: tuple[Array], moves: tuple[Array]) -> tuple[Array, Array]:
    return exp_above_tangent(*at), jnp.expm1(*at) * moves[0]


@jax.custom_jvp
def log_below_tangent(ratio: Array, x: Array) -> Array:
    """x − ln(1 + x). `ratio` is 1 + x, which the caller knows to more digits where x is near −1."""
    is_small = jnp.abs(x) < SERIES_UP_TO
    small = jnp.where(is_small, x, 0.0)
    series = small * small * power_series(-small, [1 / (n + 2) for n in range(17)])
    return jnp.where(is_small, series, x - ln(ratio))


@log_below_tangent.defjvp
def log_below_tangent_jvp(at: tuple[Array, Array], moves: tuple[Array, Array]) -> tuple[Array, Array]:
    ratio, x = at
    is_small, is_edge = jnp.abs(x) < SERIES_UP_TO, (ratio == 0) | (ratio == jnp.inf)
    inverse = 1 / jnp.where(is_small, 1 + x, jnp.where(is_edge, jnp.inf, ratio))
    slope = jnp.where(is_small, x * inverse * moves[1], moves[1] - inverse * moves[0])
    return log_below_tangent(ratio, x), slope


@jax.custom_jvp
def lngamma(x: Array) -> Array:
    return lax.lgamma(x)


@lngamma.defjvp
def lngamma_jvp(at: tuple[Array], moves: tuple[Array]) -> tuple[Array, Array]:
    return lngamma(*at), digamma(*at) * moves[0]


@jax.custom_jvp
def digamma(x: Array) -> Array:
    return lax.digamma(x)


@digamma.defjvp
def digamma_jvp(at: tuple[Array], moves: tuple[Array]) -> tuple[Array, Array]:
    return digamma(*at), trigamma(*at) * moves[0]


def trigamma(x: Array) -> Array:
    """Use reflection, recurrence and the asymptotic series (Abramowitz and Stegun 6.4.7, 6.4.6 and 6.4.12).

    JAX's own goes through the zeta function, and takes several times as long both to compile and to run.
    """
    is_negative = x < 0
    positive = jnp.where(is_negative, 1 - x, x)
    # From 10 on, the series has every digit.
    steps = jnp.arange(10, dtype=positive.dtype).reshape((-1,) + (1,) * positive.ndim)
    inverse = 1 / (positive + 10)
    bernoulli = [1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6]
    series = inverse * (1 + inverse * (0.5 + inverse * power_series(inverse * inverse, bernoulli)))
    value = jnp.sum((positive[None] + steps) ** -2, axis=0) + series
    sine = jnp.sin(math.pi * jnp.where(is_negative, x - jnp.round(x), 0.5))
    return jnp.where(is_negative, (math.pi / sine) ** 2 - value, value)


def stirling_remainder(x: Array) -> Array:
    """ln Γ(x) less (x − ½) ln x − x + ½ ln 2π (Abramowitz and Stegun 6.1.40), for a large x only."""
    inverse = 1 / x
    return inverse * power_series(inverse * inverse, [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360])


def log_gamma_ratio(top: Array, bottom: Array, gap: Array) -> Array:
    """ln Γ(top) − ln Γ(bottom). `gap` is top − bottom, which the caller knows to more digits where both are large."""
    would_cancel = (top > STIRLING_FROM) & (bottom > STIRLING_FROM) & (jnp.abs(gap) < bottom / 2)
    end, start = (jnp.where(would_cancel, argument, STIRLING_FROM) for argument in (top, bottom))
    step = jnp.where(would_cancel, gap, 0.0)
    series = (start - 0.5) * jnp.log1p(step / start) + step * (jnp.log(end) - 1)
    plain = lngamma(jnp.where(would_cancel, 1.0, top)) - lngamma(jnp.where(would_cancel, 1.0, bottom))
    return jnp.where(would_cancel, series + (stirling_remainder(end) - stirling_remainder(start)), plain)


def log_rising(x: Array, k: Array) -> Array:
    """ln Γ(x + k) − ln Γ(x)."""
    return log_gamma_ratio(x + k, x, k)
