"""The sum over a row's categories."""

from __future__ import annotations

import jax.numpy as jnp
from jax import lax

from pccdsl._arrays import Array
from pccdsl._lower.numerics.arithmetic import far, ln, only_if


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
