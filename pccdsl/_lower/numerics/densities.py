"""The logarithms of densities and of the upper tails of counts, and what formulas derived from F call."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np

from pccdsl._arrays import Array
from pccdsl._lower.numerics.arithmetic import bounded, freeze, ln, log_complement, only_if, scaled_interval, times_log
from pccdsl._lower.numerics.distributions import (
    log_beta_density,
    log_beta_tails,
    log_binomial_tails,
    log_gamma_density,
    log_invcloglog_tail,
    log_invlogit,
    log_poisson_tails,
    log_share,
)
from pccdsl._lower.numerics.elementary import as_count, lngamma, log_rising


def log_power_at_zero(shape: Array) -> Array:
    """ln 0^(shape − 1)."""
    return times_log(shape - 1, jnp.full_like(shape, -jnp.inf))


def log_weibullden(a: Array, b: Array, g: Array, x: Array) -> Array:
    outside = (x <= g) | (x == jnp.inf)
    log_ratio = jnp.log(jnp.where(outside, 1.0, x - g) / b)
    power = jnp.where(outside, jnp.where(x == g, log_power_at_zero(a), -jnp.inf), (a - 1) * log_ratio)
    tail = jnp.where(outside, 0.0, log_invcloglog_tail(a * log_ratio))
    return only_if((a > 0) & (b > 0), jnp.log(a / b) + power + tail)


def log_exponentialden(b: Array, x: Array) -> Array:
    return only_if(b > 0, jnp.where(x < 0, -jnp.inf, -x / b - jnp.log(b)))


def log_gammaden(a: Array, b: Array, g: Array, x: Array) -> Array:
    outside = (x <= g) | (x == jnp.inf)
    distance = jnp.where(outside, 1.0, x - g)
    at_end = jnp.where(x == g, log_power_at_zero(a) - jnp.log(b), -jnp.inf)
    return only_if(
        (a > 0) & (b > 0), jnp.where(outside, at_end, log_gamma_density(a, distance / b) - jnp.log(distance))
    )


def log_betaden(a: Array, b: Array, x: Array, rest: Array) -> Array:
    at_start = jnp.where(x == 0, log_power_at_zero(a) + jnp.log(b), -jnp.inf)
    at_ends = jnp.where(rest == 0, log_power_at_zero(b) + jnp.log(a), at_start)
    outside = (x <= 0) | (rest <= 0)
    x, rest = (jnp.where(outside, 0.5, share) for share in (x, rest))
    inside = log_beta_density(a, b, x, rest, b * x - a * rest) - log_share(x, rest) - log_share(rest, x)
    return only_if((a > 0) & (b > 0), jnp.where(outside, at_ends, inside))


def log_tden(df: Array, x: Array) -> Array:
    constant = log_rising(df / 2, jnp.full_like(df, 0.5)) - 0.5 * jnp.log(math.pi * df)
    return jnp.where(jnp.isinf(x), -jnp.inf, constant - (df + 1) / 2 * jnp.log1p(bounded(x) ** 2 / df))


def log_logisticden(m: Array, s: Array, x: Array) -> Array:
    z = (x - m) / s
    return only_if(s > 0, log_invlogit(z) + log_invlogit(-z) - jnp.log(s))


def lnbeta(a: Array, b: Array) -> Array:
    larger, smaller = jnp.where(a > b, a, b), jnp.where(a > b, b, a)
    return only_if((a > 0) & (b > 0), lngamma(smaller) - log_rising(larger, smaller))


def log_poissontail(m: Array, k: Array) -> Array:
    return log_poisson_tails(m, as_count(k) - 1)[1]


def log_poissontail_tail(m: Array, k: Array) -> Array:
    return log_poisson_tails(m, as_count(k) - 1)[0]


def log_binomialtail(n: Array, k: Array, p: Array, rest: Array) -> Array:
    return log_binomial_tails(n, as_count(k) - 1, p, rest)[1]


def log_binomialtail_tail(n: Array, k: Array, p: Array, rest: Array) -> Array:
    return log_binomial_tails(n, as_count(k) - 1, p, rest)[0]


def log_nbinomial_tails(n: Array, k: Array, p: Array, rest: Array) -> tuple[Array, Array]:
    k = as_count(k)
    none, every = k < 0, k == jnp.inf
    up_to, above = log_beta_tails(n, jnp.where(none | every, 0.0, k) + 1, p, rest)
    valid = (p >= 0) & (rest >= 0) & (n > 0)
    up_to = jnp.where(none, -jnp.inf, jnp.where(every, 0.0, up_to))
    return only_if(valid, up_to), only_if(valid, jnp.where(none, 0.0, jnp.where(every, -jnp.inf, above)))


def log_nbinomial(n: Array, k: Array, p: Array, rest: Array) -> Array:
    return log_nbinomial_tails(n, k, p, rest)[0]


def log_nbinomial_tail(n: Array, k: Array, p: Array, rest: Array) -> Array:
    return log_nbinomial_tails(n, k, p, rest)[1]


# What the formulas that are derived from a distribution function F call. The language has no names for these.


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


def zero_if_total_is_one(log: Array, log_tail: Array) -> Array:
    """0 where two tails, given as logs, add up to 1 as nearly as their integrals allow. Elsewhere it is NaN."""
    slack = max(1e-5, 1000 * float(np.finfo(jnp.result_type(log)).eps))
    return only_if(jnp.abs(jnp.exp(log) + jnp.exp(log_tail) - 1) < slack, jnp.zeros_like(log))


def log_odds_if_rising(log: Array, log_tail: Array, log_density: Array) -> Array:
    """Not a number where F falls. A density may also fail at an end of the support, where F itself is clear."""
    log_odds = log - log_tail
    at_end = jnp.isinf(log_odds)
    return only_if(at_end | (log_density == log_density), freeze(at_end, log_odds))
