"""For each distribution function F, `log_F` is ln F and `log_F_tail` is ln(1 − F).

A probability argument comes as p and `rest`, which is 1 − p to all its digits, or as the logarithms of the two.
"""

from __future__ import annotations

import math

import jax.numpy as jnp

from pccdsl._arrays import Array
from pccdsl._lower.numerics.arithmetic import bounded, far, ln, log_complement, only_if, times_log
from pccdsl._lower.numerics.elementary import as_count, log_comb
from pccdsl._lower.numerics.incomplete import log_beta_tails, log_gamma_tails
from pccdsl._lower.numerics.series import lngamma, log_rising


def log_invlogit(x: Array) -> Array:
    negative = x < 0
    return jnp.where(negative, x, 0.0) - jnp.log1p(jnp.exp(jnp.where(negative, x, -x)))


def log_invlogit_tail(x: Array) -> Array:
    return log_invlogit(-x)


def invlogit_interval(a: Array, b: Array) -> tuple[Array, Array]:
    """F(b) − F(a) = F(b) (1 − F(a)) (1 − exp(a − b)), as mantissa and logarithm."""
    a, b = bounded(a), bounded(b)
    in_order = a <= b
    low, high = jnp.where(in_order, a, b), jnp.where(in_order, b, a)
    below, above = high < 0, low > 0
    gap = jnp.expm1(low - high)
    spread = (1 + jnp.exp(jnp.where(below, high, -high))) * (1 + jnp.exp(jnp.where(above, -low, low)))
    return jnp.where(in_order, -gap, gap) / spread, jnp.where(below, high, jnp.where(above, -low, 0.0))


def log_logistic(m: Array, s: Array, x: Array) -> Array:
    return only_if(s > 0, log_invlogit((x - m) / s))


def log_logistic_tail(m: Array, s: Array, x: Array) -> Array:
    return only_if(s > 0, log_invlogit((m - x) / s))


def log_invcloglog_tail(x: Array) -> Array:
    ceiling = 3 * math.log(far(x))
    return jnp.where(x > ceiling, -jnp.inf, -jnp.exp(jnp.where(x > ceiling, 0.0, x)))


def log_invcloglog(x: Array) -> Array:
    low = x < -5
    hazard = jnp.exp(jnp.where(low, x, -5.0))
    series = x - hazard / 2 + hazard**2 / 24 - hazard**4 / 2880
    return jnp.where(low, series, log_complement(log_invcloglog_tail(jnp.where(low, 0.0, x))))


def log_cauchy(a: Array, b: Array, x: Array) -> Array:
    z = (x - a) / b
    upper = z > 0
    tail = jnp.arctan2(1.0, jnp.where(upper, z, -z)) / math.pi
    return only_if(b > 0, jnp.where(upper, jnp.log1p(-tail), ln(tail)))


def log_cauchy_tail(a: Array, b: Array, x: Array) -> Array:
    return log_cauchy(-a, b, -x)


def log_weibull_hazard(a: Array, b: Array, g: Array, x: Array) -> Array:
    before = x <= g
    log = a * jnp.log(jnp.where(before, 1.0, x - g) / b)
    return only_if((a > 0) & (b > 0), jnp.where(before, -jnp.inf, log))


def log_weibull(a: Array, b: Array, g: Array, x: Array) -> Array:
    return log_invcloglog(log_weibull_hazard(a, b, g, x))


def log_weibull_tail(a: Array, b: Array, g: Array, x: Array) -> Array:
    return log_invcloglog_tail(log_weibull_hazard(a, b, g, x))


def log_exponential(b: Array, x: Array) -> Array:
    return log_weibull(jnp.ones_like(b), b, jnp.zeros_like(b), x)


def log_exponential_tail(b: Array, x: Array) -> Array:
    return only_if(b > 0, -jnp.where(x <= 0, 0.0, x) / b)


def log_gammap(a: Array, x: Array) -> Array:
    return log_gamma_tails(a, x)[0]


def log_gammap_tail(a: Array, x: Array) -> Array:
    return log_gamma_tails(a, x)[1]


def log_chi2(df: Array, x: Array) -> Array:
    return log_gammap(df / 2, x / 2)


def log_chi2_tail(df: Array, x: Array) -> Array:
    return log_gammap_tail(df / 2, x / 2)


def log_ibeta(a: Array, b: Array, x: Array, rest: Array) -> Array:
    return log_beta_tails(a, b, x, rest)[0]


def log_ibeta_tail(a: Array, b: Array, x: Array, rest: Array) -> Array:
    return log_beta_tails(a, b, x, rest)[1]


def log_t(df: Array, x: Array) -> Array:
    """Through the symmetric beta form, which unlike the usual one in x² is smooth at 0."""
    finite = bounded(x)
    root = jnp.sqrt(df + finite * finite)
    upper = x > 0
    larger = (root + jnp.where(upper, finite, -finite)) / (2 * root)
    smaller = df / (4 * root * root * larger)
    share, rest = jnp.where(upper, larger, smaller), jnp.where(upper, smaller, larger)
    # With many degrees of freedom both are near ½, and their difference would have few digits.
    value = log_beta_tails(df / 2, df / 2, share, rest, df / 2 * (finite / root))[0]
    return jnp.where(x == -jnp.inf, -jnp.inf, value)


def log_t_tail(df: Array, x: Array) -> Array:
    return log_t(df, -x)


def log_poissonp(m: Array, k: Array) -> Array:
    k = as_count(k)
    count = jnp.maximum(k, 0.0)
    return only_if(m >= 0, jnp.where(k < 0, -jnp.inf, times_log(count, ln(m)) - m - lngamma(count + 1)))


def log_poisson_tails(m: Array, k: Array) -> tuple[Array, Array]:
    k = as_count(k)
    all_of_it = k == jnp.inf
    above, up_to = log_gamma_tails(jnp.where(all_of_it, 0.0, jnp.maximum(k, 0.0)) + 1, m)
    up_to = jnp.where(k < 0, -jnp.inf, jnp.where(all_of_it, 0.0, up_to))
    return only_if(m >= 0, up_to), only_if(m >= 0, jnp.where(k < 0, 0.0, jnp.where(all_of_it, -jnp.inf, above)))


def log_poisson(m: Array, k: Array) -> Array:
    return log_poisson_tails(m, k)[0]


def log_poisson_tail(m: Array, k: Array) -> Array:
    return log_poisson_tails(m, k)[1]


def log_binomialp(n: Array, k: Array, log_p: Array, log_rest: Array) -> Array:
    n, k = as_count(n), as_count(k)
    inside = jnp.clip(k, 0.0, n)
    return log_comb(n, k) + times_log(inside, log_p) + times_log(n - inside, log_rest)


def log_binomial_tails(n: Array, k: Array, p: Array, rest: Array) -> tuple[Array, Array]:
    n, k = as_count(n), as_count(k)
    none, every = k < 0, k >= n
    above, up_to = log_beta_tails(jnp.where(none | every, 1.0, k + 1), jnp.where(none | every, 1.0, n - k), p, rest)
    valid = (p >= 0) & (rest >= 0) & (n >= 0)
    up_to = jnp.where(none, -jnp.inf, jnp.where(every, 0.0, up_to))
    return only_if(valid, up_to), only_if(valid, jnp.where(none, 0.0, jnp.where(every, -jnp.inf, above)))


def log_binomial(n: Array, k: Array, p: Array, rest: Array) -> Array:
    return log_binomial_tails(n, k, p, rest)[0]


def log_binomial_tail(n: Array, k: Array, p: Array, rest: Array) -> Array:
    return log_binomial_tails(n, k, p, rest)[1]


def log_nbinomialp(n: Array, k: Array, log_p: Array, log_rest: Array) -> Array:
    k = as_count(k)
    count = jnp.maximum(k, 0.0)
    value = log_rising(n, count) - lngamma(count + 1) + times_log(n, log_p) + times_log(count, log_rest)
    return only_if(n > 0, jnp.where(k < 0, -jnp.inf, value))
