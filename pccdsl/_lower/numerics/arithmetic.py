"""Arithmetic, logic, and numbers scaled as mantissa × exp(logarithm)."""

from __future__ import annotations

import math
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import lax

from pccdsl._arrays import Array


def freeze(where: Array, x: Array) -> Array:
    """x, with no derivative at the marked places.

    With a function's arguments and its result both frozen, nothing that happens in between can reach a derivative,
    in forward or in reverse mode.
    """
    return jnp.where(where, lax.stop_gradient(x), x)


def any_infinite(*values: Array) -> Array:
    return reduce(jnp.logical_or, [jnp.abs(lax.stop_gradient(value)) == jnp.inf for value in values])


def only_if(valid: Array, value: Array) -> Array:
    return jnp.where(valid, value, jnp.nan)


def unless_negative(test: Array, value: Array) -> Array:
    return only_if(test >= 0, value)


def far(x: Array) -> float:
    """A size that stands in for infinity, and whose cube is still finite."""
    return math.pow(np.finfo(jnp.result_type(x)).max, 0.3)


def bounded(x: Array) -> Array:
    return jnp.where(x > far(x), far(x), jnp.where(x < -far(x), -far(x), x))


def add(a: Array, b: Array) -> Array:
    return a + b


def subtract(a: Array, b: Array) -> Array:
    return a - b


def multiply(a: Array, b: Array) -> Array:
    return a * b


def divide(a: Array, b: Array) -> Array:
    return a / b


def exp(x: Array) -> Array:
    return jnp.exp(x)


def ln(x: Array) -> Array:
    edge = (x == 0) | (x == jnp.inf)
    return freeze(edge, jnp.log(freeze(edge, x)))


def whole_power(base: Array, exponent: float) -> Array:
    return lax.integer_pow(base, int(exponent))


def power(base: Array, exponent: Array) -> Array:
    zero = base == 0
    # At 0 only the first and second powers have a derivative in the base that is finite and not 0.
    at_zero = jnp.where(exponent > 0, 0.0, jnp.where(exponent < 0, jnp.inf, lax.stop_gradient(exponent) + 1))
    at_zero = jnp.where(exponent == 1, base, jnp.where(exponent == 2, base * base, at_zero))
    return jnp.where(
        zero, at_zero, only_if((base == base) & (exponent == exponent), jnp.where(zero, 1.0, base) ** exponent)
    )


def square_root(base: Array) -> Array:
    """This is `power` with the exponent ½, at a fraction of its cost."""
    zero = base == 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, base)))


def times_log(factor: Array, logarithm: Array) -> Array:
    """factor × logarithm, where 0 × ln 0 is 0."""
    edge = any_infinite(factor, logarithm)
    product = freeze(edge, freeze(edge, factor) * freeze(edge, logarithm))
    return jnp.where(edge & ((factor == 0) | (logarithm == 0)), 0.0, product)


def magnitude(mantissa: Array) -> Array:
    """A constant by which to divide a mantissa, so that a long product or a high power cannot underflow."""
    size = jnp.abs(lax.stop_gradient(mantissa))
    return jnp.where((size > 0) & (size < jnp.inf), size, 1.0)


def log_add(a: Array, b: Array) -> Array:
    first = a > b
    high, low = jnp.where(first, a, b), jnp.where(first, b, a)
    return high + jnp.log1p(jnp.exp(low - jnp.where(any_infinite(high), 0.0, high)))


def scaled_difference(a: Array, b: Array) -> tuple[Array, Array]:
    """exp(a) − exp(b)."""
    first = a >= b
    high, low = jnp.where(first, a, b), jnp.where(first, b, a)
    gap = jnp.expm1(low - jnp.where(high == -jnp.inf, 0.0, high))
    return jnp.where(first, -gap, gap), high


def scaled_sum(*parts: Array) -> tuple[Array, Array]:
    """The sum of scaled numbers, given as mantissa, logarithm, mantissa, logarithm …"""
    pairs = list(zip(parts[::2], parts[1::2], strict=True))
    top = reduce(jnp.maximum, [jnp.where(mantissa == 0, -jnp.inf, lax.stop_gradient(log)) for mantissa, log in pairs])
    top = jnp.where(any_infinite(top), 0.0, top)
    # Only a term whose mantissa is 0 can be above the top.
    ceiling = jnp.log(far(top))
    return sum(mantissa * jnp.exp(jnp.where(log - top > ceiling, ceiling, log - top)) for mantissa, log in pairs), top


def scaled_interval(log_lower: Array, log_upper: Array, tail_lower: Array, tail_upper: Array) -> tuple[Array, Array]:
    """F(b) − F(a) from ln F and ln(1 − F) at both ends, taken in the nearer tail."""
    left = log_upper < tail_lower
    return scaled_difference(jnp.where(left, log_upper, tail_lower), jnp.where(left, log_lower, tail_upper))


def small_fraction(top: Array, log_top: Array, bottom: Array, log_bottom: Array) -> tuple[Array, Array, Array]:
    """Where the quotient of two scaled numbers is below ½ in size, and there its mantissa and logarithm."""
    log = log_top - log_bottom
    is_small = (jnp.abs(top) * jnp.exp(log) < jnp.abs(bottom) / 2) & jnp.isfinite(bottom)
    return is_small, jnp.where(is_small, top, 0.0) / jnp.where(is_small, bottom, 1.0), jnp.where(is_small, log, 0.0)


def near_one(mantissa: Array, log: Array, *fraction: Array) -> tuple[Array, Array]:
    """A scaled number that equals 1 + a fraction. Near 1 it is all in the logarithm, which keeps every digit."""
    is_small, small, log_small = small_fraction(*fraction)
    return jnp.where(is_small, 1.0, mantissa), jnp.where(is_small, jnp.log1p(small * jnp.exp(log_small)), log)


def near_zero(mantissa: Array, log: Array, *fraction: Array) -> tuple[Array, Array]:
    """A scaled number that equals a fraction, which has more digits where it is small."""
    is_small, small, log_small = small_fraction(*fraction)
    return jnp.where(is_small, small, mantissa), jnp.where(is_small, log_small, log)


def log_complement(log: Array) -> Array:
    """ln(1 − exp(log))."""
    near_one = log > -0.7
    return jnp.where(near_one, ln(-jnp.expm1(log)), jnp.log1p(-jnp.exp(jnp.where(near_one, -1.0, log))))


def truth(holds: Array, *operands: Array) -> Array:
    """0 or 1, and missing where an operand is."""
    return only_if(
        reduce(jnp.logical_and, [operand == operand for operand in operands]), holds.astype(jnp.result_type(*operands))
    )


def equal(a: Array, b: Array) -> Array:
    return truth(a == b, a, b)


def unequal(a: Array, b: Array) -> Array:
    return truth(a != b, a, b)


def less(a: Array, b: Array) -> Array:
    return truth(a < b, a, b)


def at_most(a: Array, b: Array) -> Array:
    return truth(a <= b, a, b)


def greater(a: Array, b: Array) -> Array:
    return truth(a > b, a, b)


def at_least(a: Array, b: Array) -> Array:
    return truth(a >= b, a, b)


def negation(a: Array) -> Array:
    return truth(a == 0, a)


def both(a: Array, b: Array) -> Array:
    """False if either side is, even where the other is missing: `!missing(x) & x > 0` must work."""
    return jnp.where((a == 0) | (b == 0), 0.0, truth((a != 0) & (b != 0), a, b))


def either(a: Array, b: Array) -> Array:
    return negation(both(negation(a), negation(b)))


def inrange(x: Array, low: Array, high: Array) -> Array:
    return both(at_least(x, low), at_most(x, high))


def inlist(x: Array, *items: Array) -> Array:
    return reduce(either, [equal(x, item) for item in items])


def missing(x: Array) -> Array:
    return jnp.isnan(x).astype(jnp.result_type(x))


def is_false(condition: Array) -> Array:
    return condition == 0


def is_true(condition: Array) -> Array:
    return condition != 0


def choose(condition: Array, a: Array, b: Array) -> Array:
    return only_if(condition == condition, jnp.where(condition != 0, a, b))
