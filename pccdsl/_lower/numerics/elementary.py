"""Elementary and gamma functions, with their series, and the exact arithmetic that decides a comparison.

Several have their derivatives written out. Left to itself, JAX would copy a whole series into each derivative.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pccdsl._arrays import Array
from pccdsl._lower.numerics.arithmetic import freeze, ln, only_if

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


# The language's elementary functions. JAX's own serve for these first ones.

absolute = jnp.abs
sign = jnp.sign
floor = jnp.floor
ceil = jnp.ceil
truncate = jnp.trunc
sin = jnp.sin
cos = jnp.cos
tan = jnp.tan
atan = jnp.arctan
sinh = jnp.sinh
cosh = jnp.cosh
tanh = jnp.tanh


def expm1(x: Array) -> Array:
    # JAX takes the derivative as expm1(x) + 1, which is 0 from x = −37 on.
    low = x < -1
    return jnp.where(low, jnp.exp(x) - 1, jnp.expm1(x))


def log10(x: Array) -> Array:
    whole = jnp.round(lax.stop_gradient(ln(x)) / math.log(10))
    value = ln(x) / math.log(10)
    # Exact at powers of ten, where floor() would show the difference.
    return jnp.where((10.0**whole == x) & jnp.isfinite(whole), value + lax.stop_gradient(whole - value), value)


def ln1p(x: Array) -> Array:
    return freeze(x == -1, jnp.log1p(freeze(x == -1, x)))


def ln1m(x: Array) -> Array:
    return ln1p(-x)


def round_to(x: Array, unit: Array) -> Array:
    return jnp.where(unit == 0, x, unit * jnp.floor(rounded(strict_divide(x, unit)) + 0.5))


def mod(x: Array, y: Array) -> Array:
    return only_if(y > 0, jnp.remainder(x, y))


def smallest(*values: Array) -> Array:
    return reduce(lambda a, b: jnp.where((a <= b) | (a != a), a, b), values)


def largest(*values: Array) -> Array:
    return reduce(lambda a, b: jnp.where((a >= b) | (a != a), a, b), values)


def atanh(x: Array) -> Array:
    return (ln1p(x) - ln1m(x)) / 2


def logit(p: Array) -> Array:
    return ln(p) - ln1m(p)


def cloglog(p: Array) -> Array:
    return ln(-ln1m(p))


def lnfactorial(n: Array) -> Array:
    return only_if(n >= 0, lngamma(n + 1))


def count_slack(x: Array) -> Array:
    """How far rounding, even of data in single precision, may have taken a count from its whole number."""
    relative = max(1e-7, 4 * float(np.finfo(jnp.result_type(x)).eps))
    return jnp.clip(relative * jnp.abs(x), relative, 0.01)


def as_count(x: Array) -> Array:
    """Rounded down, but 100 × 0.29, which is 28.999…, is 29."""
    nearest = jnp.round(x)
    return jnp.where(jnp.abs(x - nearest) <= count_slack(x), nearest, jnp.floor(x))


def log_comb(n: Array, k: Array) -> Array:
    inside = (k >= -count_slack(k)) & (k <= n + count_slack(n))
    fewer = jnp.where(inside, jnp.where(k < n - k, k, n - k), 0.0)
    value = log_rising(n - fewer + 1, fewer) - lngamma(fewer + 1)
    return only_if((n >= -count_slack(n)) & (k == k), jnp.where(inside, value, -jnp.inf))


def comb(n: Array, k: Array) -> Array:
    value = jnp.exp(log_comb(n, k))
    whole = (n == jnp.floor(n)) & (k == jnp.floor(k)) & (value < jnp.inf)
    return value + lax.stop_gradient(jnp.where(whole, jnp.round(value) - value, 0.0))


# Arithmetic in what decides a comparison, a branch or a rounding, where the last bit matters.
#
# XLA turns a division by a constant into a product, fuses a product into a sum, and regroups constants. Each changes
# the last bit, and then 3/10 <= 0.3 is false. So every result is hidden from it behind a choice that it cannot
# remove.


def hidden(x: Array, beside: Array) -> Array:
    """x, as far as XLA can tell a different number in each cell of `beside`, and missing where that is."""
    return only_if(lax.optimization_barrier(beside == beside), x)


def rounded(x: Array) -> Array:
    return hidden(x, x)


def strict_divide(a: Array, b: Array) -> Array:
    return a / hidden(b, a)


def strict_power(base: Array, exponent: Array) -> Array:
    """Like NumPy, this takes a square, a reciprocal and a root as such, and so rounds them correctly."""
    is_reciprocal, is_root = exponent == -1, exponent == 0.5
    result = jnp.where(exponent == 2, base * base, hidden(base, exponent) ** hidden(exponent, base))
    result = jnp.where(is_reciprocal, 1 / jnp.where(is_reciprocal, base, 1.0), result)
    return jnp.where(is_root, jnp.sqrt(jnp.where(is_root, base, 1.0)), result)


def strict_invlogit(x: Array) -> Array:
    return 1 / (1 + jnp.exp(-x))
