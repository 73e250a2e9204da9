"""Arithmetic in what decides a comparison, a branch or a rounding, where the last bit matters.

XLA turns a division by a constant into a product, fuses a product into a sum, and regroups constants. Each changes
the last bit, and then 3/10 <= 0.3 is false. So every result is hidden from it behind a choice that it cannot remove.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import lax

from pccdsl._arrays import Array
from pccdsl._lower.numerics.arithmetic import only_if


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
