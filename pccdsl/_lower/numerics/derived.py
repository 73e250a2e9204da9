"""What the formulas that are derived from a distribution function F call. The language has no names for these."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from pccdsl._arrays import Array
from pccdsl._lower.numerics.arithmetic import freeze, ln, log_complement, only_if, scaled_interval


def log_if_probability(p: Array) -> Array:
    """0 where p lies between 0 and 1, up to rounding. Elsewhere it is not a number."""
    slack = 1000 * float(np.finfo(jnp.result_type(p)).eps)
    return only_if((p >= -slack) & (p <= 1 + slack), jnp.zeros_like(p))


def log_between(log_lower: Array, log_upper: Array, tail_lower: Array, tail_upper: Array) -> Array:
    """ln (F(b) − F(a)), from ln F and ln(1 − F) at both ends."""
    mantissa, log = scaled_interval(log_lower, log_upper, tail_lower, tail_upper)
    return log + ln(mantissa)


def log_power_tail(log: Array, log_tail: Array, exponent: Array) -> Array:
    """ln(1 − F^exponent) from ln F and ln(1 − F). Far out the first rounds to 0, and only the second has digits."""
    is_far = log_tail < -50
    near = log_complement(exponent * jnp.where(is_far, -1.0, jnp.where(log == -jnp.inf, -1.0, log)))
    return jnp.where(is_far, ln(exponent) + log_tail, jnp.where(log == -jnp.inf, 0.0, near))


def log_odds_if_rising(log: Array, log_tail: Array, log_density: Array) -> Array:
    """Not a number where F falls. A density may also fail at an end of the support, where F itself is clear."""
    log_odds = log - log_tail
    at_end = jnp.isinf(log_odds)
    return only_if(at_end | (log_density == log_density), freeze(at_end, log_odds))
