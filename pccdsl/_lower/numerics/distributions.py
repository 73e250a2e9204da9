"""For each distribution function F, `log_F` is ln F and `log_F_tail` is ln(1 − F).

A probability argument comes as p and `rest`, which is 1 − p to all its digits, or as the logarithms of the two.
"""

from __future__ import annotations

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pccdsl._arrays import Array
from pccdsl._lower.numerics.arithmetic import bounded, far, ln, log_add, log_complement, only_if, times_log
from pccdsl._lower.numerics.elementary import (
    STIRLING_FROM,
    as_count,
    exp_above_tangent,
    lngamma,
    log_below_tangent,
    log_comb,
    log_rising,
    power_series,
    stirling_remainder,
)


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


# Both tails of the gamma and beta distributions as logarithms, differentiable in every argument.
#
# On the log or logit scale each density is log-concave. The tail that points away from the mode is integrated by a
# fixed double-exponential rule (Takahasi and Mori 1974), which JAX can differentiate in the shapes. With huge shapes
# the log-density is a small difference of huge terms, so it is written as its tangent less what lies below that.

RULE_STEPS = np.arange(-3.6, 8.0, 1 / 12)
RULE_NODES = np.exp(RULE_STEPS - np.exp(-RULE_STEPS))
RULE_WEIGHTS = RULE_NODES * (1 + np.exp(-RULE_STEPS)) / 12


def rule_from(slope: Array, curvature: Array, downward: Array) -> tuple[Array, Array]:
    """Signed distances and weights along a new first axis, scaled to how fast the log-density falls."""
    scale = lax.stop_gradient(1 / (jnp.abs(slope) + jnp.sqrt(curvature)))[None]
    shape = (-1,) + (1,) * slope.ndim
    distances = jnp.asarray(RULE_NODES, scale.dtype).reshape(shape) * scale
    weights = jnp.asarray(RULE_WEIGHTS, scale.dtype).reshape(shape) * scale
    return jnp.where(downward[None], -distances, distances), weights


def both_tails(near: Array, is_lower: Array, at_start: Array, at_end: Array) -> tuple[Array, Array]:
    other = log_complement(near)
    lower = jnp.where(at_start, -jnp.inf, jnp.where(at_end, 0.0, jnp.where(is_lower, near, other)))
    return lower, jnp.where(at_start, 0.0, jnp.where(at_end, -jnp.inf, jnp.where(is_lower, other, near)))


def log_gamma_density(a: Array, x: Array) -> Array:
    """Of ln x: a ln x − x − ln Γ(a)."""
    is_large = a > STIRLING_FROM
    large, small = jnp.where(is_large, a, STIRLING_FROM), jnp.where(is_large, 1.0, a)
    at_mode = 0.5 * jnp.log(large / (2 * math.pi)) - stirling_remainder(large)
    fall = large * log_below_tangent(x / large, (x - large) / large)
    return jnp.where(is_large, at_mode - fall, small * jnp.log(x) - x - lngamma(small))


@jax.custom_jvp
def exponential_sum(a: Array, x: Array, terms: Array, in_a: Array, in_x: Array) -> Array:
    """Sum constant terms over the first axis, as a function of a and x. Each term's logarithm has these slopes."""
    return jnp.sum(terms, axis=0)


@partial(exponential_sum.defjvp, symbolic_zeros=True)
def exponential_sum_jvp(at: tuple[Array, ...], moves: tuple[Array, ...]) -> tuple[Array, Array]:
    """A derivative is another such sum. So no array of the terms is ever differentiated."""
    a, x, terms, *slopes = at
    changes = [
        exponential_sum(a, x, terms * slope, *slopes) * move
        for slope, move in zip(slopes, moves, strict=False)
        if not isinstance(move, jax.custom_derivatives.SymbolicZero)
    ]
    value = exponential_sum(*at)
    return value, sum(changes[1:], changes[0]) if changes else jnp.zeros_like(value)


def log_gamma_tails(a: Array, x: Array) -> tuple[Array, Array]:
    a, x = jnp.broadcast_arrays(a, x)
    at_start, at_end = x <= 0, x == jnp.inf
    x = jnp.where(at_start | at_end, 1.0, x)
    a0, x0 = lax.stop_gradient((a, x))
    is_lower = x0 < jnp.maximum(a0, 1.0)
    slope = jnp.where(is_lower, jnp.maximum(a0 - x0, 0.0), x0 - a0)
    step, weights = rule_from(slope, jnp.where(is_lower, jnp.minimum(x0, a0 * a0), x0), is_lower)
    step = jnp.minimum(step, 30.0)
    bend = exp_above_tangent(step)
    terms = weights * jnp.exp((a0 - x0)[None] * step - x0[None] * bend)
    integral = exponential_sum(a, x, terms, step, -jnp.expm1(step))
    lower, upper = both_tails(log_gamma_density(a, x) + jnp.log(integral), is_lower, at_start, at_end)
    return only_if(a > 0, lower), only_if(a > 0, upper)


def log_share(x: Array, rest: Array) -> Array:
    """ln x, from whichever of x and 1 − x tells it better."""
    return jnp.where(x > 0.5, jnp.log1p(-jnp.minimum(rest, 0.75)), jnp.log(x))


def log_beta_density(a: Array, b: Array, x: Array, rest: Array, past_mode: Array) -> Array:
    """Of logit x: a ln x + b ln(1 − x) − ln B(a, b)."""
    larger, smaller = jnp.where(a > b, a, b), jnp.where(a > b, b, a)
    plain = a * log_share(x, rest) + b * log_share(rest, x) + log_rising(larger, smaller) - lngamma(smaller)
    are_large = smaller > STIRLING_FROM
    a, b = (jnp.where(are_large, shape, STIRLING_FROM) for shape in (a, b))
    remainders = stirling_remainder(a + b) - stirling_remainder(a) - stirling_remainder(b)
    at_mode = 0.5 * jnp.log(a / (a + b) * b / (2 * math.pi)) + remainders
    fall = a * log_below_tangent(x * (a + b) / a, past_mode / a)
    fall += b * log_below_tangent(rest * (a + b) / b, -past_mode / b)
    return jnp.where(are_large, at_mode - fall, plain)


def beta_bend(x: Array, rest: Array, step: Array) -> Array:
    """How far the log-density lies below its tangent, a negative step from logit x, for each unit of a + b."""
    up, down = -x[None] * step, rest[None] * step
    is_close = up < 1
    close = rest[None] * exp_above_tangent(jnp.where(is_close, up, 0.0)) + x[None] * exp_above_tangent(down)
    distant = log_add(log_share(rest, x)[None] + up, log_share(x, rest)[None] + down)
    return jnp.where(is_close, jnp.log1p(close), distant)


def beta_integral(a: Array, b: Array, x: Array, rest: Array, past_mode: Array) -> Array:
    """Of the density of logit x below that point, as a multiple of the density there.

    The terms are computed as constants, and then multiplied by their exact change, which is 1 but has derivatives.
    """
    a0, b0, x0, rest0, past_mode0 = lax.stop_gradient((a, b, x, rest, past_mode))
    curvature = jnp.minimum((a0 + b0) * x0 * rest0, a0 * a0)
    step, weights = rule_from(jnp.maximum(-past_mode0, 0.0), curvature, jnp.ones(x.shape, bool))
    bend = beta_bend(x0, rest0, step)
    terms = weights * jnp.exp(-past_mode0[None] * step - (a0 + b0)[None] * bend)
    moved = jnp.where(x0 < 0.5, x - x0, rest0 - rest)[None]
    in_x = jnp.expm1(step) / (rest0[None] + x0[None] * jnp.exp(step))
    # ln(1 + u) − moved × step, whose two slopes all but cancel. As u is 0, a few terms of its series are exact.
    u = moved * in_x
    further_bend = moved * (in_x - step) - u * u * power_series(-u, [1 / 2, 1 / 3, 1 / 4, 1 / 5])
    change = (past_mode - past_mode0)[None] * step + ((a - a0) + (b - b0))[None] * bend + (a + b)[None] * further_bend
    return jnp.sum(terms * jnp.exp(-change), axis=0)


def is_below_beta_mode(a: Array, b: Array, x: Array, rest: Array, past_mode: Array) -> Array:
    return jnp.where((a > 1) & (b > 1), past_mode < 0, x * jnp.maximum(b, 1.0) < rest * jnp.maximum(a, 1.0))


@jax.jit
def near_beta_tail_by_rule(a: Array, b: Array, x: Array, rest: Array, past_mode: Array) -> tuple[Array, Array]:
    is_lower = is_below_beta_mode(a, b, x, rest, past_mode)
    pairs = ((a, b), (b, a), (x, rest), (rest, x), (past_mode, -past_mode))
    integral = beta_integral(*(jnp.where(is_lower, own, mirrored) for own, mirrored in pairs))
    return log_beta_density(a, b, x, rest, past_mode) + jnp.log(integral), jnp.where(is_lower, 1.0, -1.0) / integral


@jax.custom_jvp
def near_beta_tail(a: Array, b: Array, x: Array, rest: Array, past_mode: Array) -> tuple[Array, Array]:
    """The logarithm of the tail that points away from the mode, and its derivative in logit x."""
    # Traced once, however often a model calls it, and also while the caller has turned jit off.
    with jax.disable_jit(False):
        log, slope = near_beta_tail_by_rule(a, b, x, rest, past_mode)
    return log, slope


@partial(near_beta_tail.defjvp, symbolic_zeros=True)
def near_beta_tail_jvp(at: tuple[Array, ...], moves: tuple[Array, ...]) -> tuple[Array, Array]:
    """Left to itself, JAX would differentiate the rule backwards, and XLA would take a minute to compile that."""
    moving = [place for place, move in enumerate(moves) if not isinstance(move, jax.custom_derivatives.SymbolicZero)]
    _, _, x, rest, past_mode = at
    if min(moving) > 1:
        log, slope = near_beta_tail(*at)
        in_logit = (moves[2] / x if 2 in moving else 0 * x) - (moves[3] / rest if 3 in moving else 0 * x)
        return (log, slope), (slope * in_logit, -slope * (past_mode + slope) * in_logit)

    def of_moving(*own: Array) -> Array:
        given = dict(zip(moving, own, strict=True))
        return near_beta_tail_by_rule(*(given.get(place, value) for place, value in enumerate(at)))

    def along(*steps: Array) -> Array:
        return jax.jvp(of_moving, [at[place] for place in moving], [jnp.broadcast_to(step, x.shape) for step in steps])

    with jax.disable_jit(False):
        values, slopes = jax.vmap(along, out_axes=(None, 0))(*jnp.eye(len(moving), dtype=x.dtype))
    return values, tuple(jnp.sum(own * jnp.stack([moves[place] for place in moving]), axis=0) for own in slopes)


def log_beta_tails(a: Array, b: Array, x: Array, rest: Array, past_mode: Array = None) -> tuple[Array, Array]:
    """`rest` is 1 − x and `past_mode` is b x − a (1 − x). A caller may know more digits than subtraction would give."""
    a, b, x, rest = jnp.broadcast_arrays(a, b, x, rest)
    valid, at_start, at_end = (a > 0) & (b > 0), x <= 0, rest <= 0
    x, rest = (jnp.where(at_start | at_end, 0.5, share) for share in (x, rest))
    past_mode = b * x - a * rest if past_mode is None else past_mode
    at = a, b, x, rest, jnp.broadcast_to(past_mode, x.shape)
    lower, upper = both_tails(near_beta_tail(*at)[0], is_below_beta_mode(*at), at_start, at_end)
    return only_if(valid, lower), only_if(valid, upper)
