"""Sums and products along a further axis of the arrays: over like terms, and over a row's categories.

The axes of terms come first, and every argument of such a program is given them all, with the length 1. `numbers` is
an array that has a length above 1 along one axis only, and so tells a function which axis is meant.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pccdsl._arrays import Array
from pccdsl._lower.numerics.arithmetic import any_infinite, far, freeze, ln, only_if


def with_axes_of_terms(x: Array, count: int) -> Array:
    return x[(None,) * count]


def without_axes_of_terms(x: Array, count: int) -> Array:
    """What is computed from literals alone has no axes at all."""
    return x.reshape(x.shape[count:])


def table_of_terms(like: Array, entries: Any) -> Array:
    """Make an array of nested tuples, with the rank and the precision of `like`."""
    table = np.array(entries)
    return jnp.asarray(table.reshape(table.shape + (1,) * (like.ndim - table.ndim)), like.dtype)


def axis_of_terms(numbers: Array) -> int:
    return int(np.argmax(numbers.shape))


def each_term(numbers: Array, terms: Array) -> Array:
    """Repeat terms that have turned out to be all the same."""
    return jnp.broadcast_arrays(terms, numbers)[0]


def stack_of_terms(numbers: Array, *terms: Array) -> Array:
    shape = np.broadcast_shapes((1,) * numbers.ndim, *(term.shape for term in terms))
    return jnp.concatenate([jnp.broadcast_to(term, shape) for term in terms], axis_of_terms(numbers))


def sum_of_terms(numbers: Array, terms: Array) -> Array:
    return jnp.sum(each_term(numbers, terms), axis_of_terms(numbers), keepdims=True)


def product_of_terms(numbers: Array, factors: Array) -> Array:
    """As for any product, the derivative is 0 where a factor is infinite."""
    factors, axis = each_term(numbers, factors), axis_of_terms(numbers)
    edge = jnp.any(any_infinite(factors), axis, keepdims=True)
    return freeze(edge, jnp.prod(freeze(edge, factors), axis, keepdims=True))


def scaled_sum_of_terms(numbers: Array, mantissas: Array, logs: Array) -> tuple[Array, Array]:
    """Sum mantissa × exp(log) relative to the largest term, as `scaled_sum` does."""
    sizes = each_term(numbers, jnp.where(mantissas == 0, -jnp.inf, lax.stop_gradient(logs)))
    top = jnp.max(sizes, axis_of_terms(numbers), keepdims=True)
    top = jnp.where(any_infinite(top), 0.0, top)
    ceiling = np.log(far(top))
    return sum_of_terms(numbers, mantissas * jnp.exp(jnp.where(logs - top > ceiling, ceiling, logs - top))), top


def from_left_to_right(operation: Callable[[Array, Array], Array], numbers: Array, first: Array, terms: Array) -> Array:
    """Take in one term after another, so that the result is rounded as if they had been written out."""
    first, terms, _ = jnp.broadcast_arrays(first, terms, numbers)
    axis = axis_of_terms(numbers)
    first, terms = jnp.moveaxis(first, axis, 0)[0], jnp.moveaxis(terms, axis, 0)
    # With jit turned off, as it is while a kernel is traced, the loop would be written out.
    with jax.disable_jit(False):
        result, _ = lax.scan(lambda so_far, term: (operation(so_far, term), None), first, terms)
    return jnp.expand_dims(result, axis)


def sum_in_order(numbers: Array, first: Array, terms: Array) -> Array:
    return from_left_to_right(jnp.add, numbers, first, terms)


def product_in_order(numbers: Array, first: Array, factors: Array) -> Array:
    return from_left_to_right(jnp.multiply, numbers, first, factors)


# The sum over a row's categories.


def log_weighted_sum(mantissas: Array, logs: Array, weights: Array) -> Array:
    """ln Σ weight × mantissa × exp(log) over the first axis. A cell of weight 0 is not looked at."""
    used = weights > 0
    mantissas, logs = jnp.where(used, mantissas, 0.0), jnp.where(used, logs, 0.0)
    top = jnp.max(jnp.where(mantissas == 0, -jnp.inf, lax.stop_gradient(logs)), axis=0)
    top = jnp.where(jnp.isinf(top), 0.0, top)
    ceiling = jnp.log(far(top))
    relative = logs - top[None]
    terms = only_if(mantissas >= 0, weights * mantissas) * jnp.exp(jnp.where(relative > ceiling, ceiling, relative))
    return top + ln(jnp.sum(terms, axis=0))
