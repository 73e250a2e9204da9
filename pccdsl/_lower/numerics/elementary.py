"""Elementary and gamma functions, and the exact arithmetic that decides a comparison or a rounding."""

from __future__ import annotations

import math
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import lax

from pccdsl._arrays import Array
from pccdsl._lower.numerics.arithmetic import freeze, ln, only_if
from pccdsl._lower.numerics.series import lngamma, log_rising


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


def absolute(x: Array) -> Array:
    return jnp.abs(x)


def sign(x: Array) -> Array:
    return jnp.sign(x)


def floor(x: Array) -> Array:
    return jnp.floor(x)


def ceil(x: Array) -> Array:
    return jnp.ceil(x)


def truncate(x: Array) -> Array:
    return jnp.trunc(x)


def round_to(x: Array, unit: Array) -> Array:
    return jnp.where(unit == 0, x, unit * jnp.floor(rounded(strict_divide(x, unit)) + 0.5))


def mod(x: Array, y: Array) -> Array:
    return only_if(y > 0, jnp.remainder(x, y))


def smallest(*values: Array) -> Array:
    return reduce(lambda a, b: jnp.where((a <= b) | (a != a), a, b), values)


def largest(*values: Array) -> Array:
    return reduce(lambda a, b: jnp.where((a >= b) | (a != a), a, b), values)


def sin(x: Array) -> Array:
    return jnp.sin(x)


def cos(x: Array) -> Array:
    return jnp.cos(x)


def tan(x: Array) -> Array:
    return jnp.tan(x)


def atan(x: Array) -> Array:
    return jnp.arctan(x)


def sinh(x: Array) -> Array:
    return jnp.sinh(x)


def cosh(x: Array) -> Array:
    return jnp.cosh(x)


def tanh(x: Array) -> Array:
    return jnp.tanh(x)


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
