"""A normal or t density times the probability of a rectangle, in JAX. `to_jax()` copies from this file.

Beyond two dimensions this is Genz's (1992) separation of variables at given points, with Botev's (2017) exponential
tilt. Both are smooth in the limits and the correlations, so the derivatives of the estimate are exact.

A sampler asks for every row's rectangle some hundred thousand times, so two normal dimensions have a quicker way. By
Plackett's (1954) identity, the derivative in the correlation is the density at the corners, which takes exponentials
only. That subtracts, so its error is bounded for each rectangle, and those that would lose digits go to the careful
quadrature of `log_finite_rectangle`.
"""

from __future__ import annotations

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pccdsl._arrays import Array
from pccdsl._lower.numerics.gaussian import (
    LOG_ROOT_TWO_PI,
    OPEN_END,
    log_finite_rectangle,
    log_normal_interval,
    log_rectangle,
    normal,
    scaled_normal,
    with_rectangle_slopes,
)

PLACKETT_NODES, PLACKETT_WEIGHTS = np.polynomial.legendre.leggauss(10)
"""The Gauss-Legendre rule for one panel of Plackett's integral."""
PANEL_WIDTH, MOST_PANELS = 0.7, 8
"""The width of a panel in z = atanh r, and their greatest number. Narrower panels are more exact, and cost more."""
CAREFUL_AT_ONCE = 4
"""How many rectangles one pass of the careful quadrature takes.

JAX needs a fixed number, and unused places cost time.
"""
PLACKETT_DIGITS_SHARE = 0.7
"""The share of the machine's digits that Plackett's way must keep: 11 in double precision, and 5 in single.

A higher share sends more rectangles to the careful quadrature.
"""
T_SCALE_STEPS_PER_UNIT = 11
"""The density of the tanh-sinh nodes for Student's scale s. More are more exact, and each costs one rectangle."""
T_SCALE_STEP_RANGE = (-34, 23)
"""The first step of that rule and one past the last, so that x = π sinh(step / 11) runs from about −34 to 11.

It is lopsided as the density of ln s falls only exponentially below its mode, and doubly exponentially above.
"""
T_SCALE_WIDTH = 0.6
"""The change in ln s for a unit of the logistic variable x, times √shape.

The sd of ln s is about 0.71/√shape and that of x is 1.81, so the points spread half as wide again as the density.
"""
T_SCALE_LOG_LIMITS = (-12, 4)
"""The limits on ln s less its mode, where s multiplies a rectangle's ends. Outer nodes would collapse or inflate it."""


@jax.custom_jvp
def truncated_draw(a: Array, b: Array, u: Array) -> tuple[Array, Array]:
    """Compute ln(Φ(b) − Φ(a)), and the quantile u of the normal distribution truncated to (a, b)."""
    from jax.scipy.special import ndtri

    mirror = a + b > 0
    low, high, u = jnp.where(mirror, -b, a), jnp.where(mirror, -a, b), jnp.where(mirror, 1 - u, u)
    (below, log_below), (above, log_above) = scaled_normal(low), scaled_normal(high)
    below = below * jnp.exp(log_below - log_above)
    reached = below + u * (above - below)
    # `scaled_normal` gives a logarithm below 0 only in the far tail, where Φ may underflow and `reached` is a mere
    # mantissa. There ln Φ is quadratic to within 1/b⁴.
    far_out = -jnp.sqrt(high * high - 2 * jnp.log(reached / above) / (1 + 1 / (high * high)))
    y = jnp.clip(jnp.where(log_above < 0, far_out, ndtri(reached)), low, high)
    return log_above + jnp.log(above - below), jnp.where(mirror, -y, y)


@truncated_draw.defjvp
def truncated_draw_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (a, b, u), (da, db, _) = primals, tangents
    log, y = truncated_draw(a, b, u)
    at_a, at_b = (jnp.exp(-0.5 * end * end - LOG_ROOT_TWO_PI - log) for end in (a, b))
    by_a, by_b = (jnp.exp(0.5 * (y - end) * (y + end)) for end in (a, b))
    return (log, y), (at_b * db - at_a * da, (1 - u) * by_a * da + u * by_b * db)


def symmetric_from(pairs: Array, size: int) -> Array:
    """Build the correlation matrix whose upper triangle, row by row, is `pairs`."""
    places = np.full((size, size), len(pairs))
    places[np.triu_indices(size, 1)] = np.arange(len(pairs))
    return jnp.concatenate([pairs, jnp.ones(1, pairs.dtype)])[np.minimum(places, places.T)]


def log_density_and_rectangle(z: Array, low: Array, high: Array, pairs: Array, tilt: Array, points: Array) -> Array:
    """Compute one row's log-likelihood, with measurements at z and stages between the finite limits `low` and `high`.

    `pairs` has the correlations, with the measurements first, and `points` is dimensions × draws. The density leaves
    out its constant, so that an unused place with z = 0 and no correlation adds nothing.
    """
    mean, covariance, distance, log_determinant = given_measurements(z, pairs, len(low))
    log_density = -0.5 * (distance + log_determinant)
    if len(low) > 2:
        return log_density + log_by_separation((low - mean)[:, None], (high - mean)[:, None], covariance, tilt, points)
    return log_density + log_small_rectangle(low - mean, high - mean, covariance)


def log_densities_and_pairs(z: Array, low: Array, high: Array, pairs: Array) -> Array:
    """Compute `log_density_and_rectangle` for many rows that have two stages. Each argument has a row for each."""
    mean, covariance, distance, log_determinant = jax.vmap(partial(given_measurements, stages=2))(z, pairs)
    spread = jnp.sqrt(jnp.diagonal(covariance, axis1=1, axis2=2))
    (a, c), (b, d) = (((end - mean) / spread).T for end in (low, high))
    r = covariance[:, 0, 1] / (spread[:, 0] * spread[:, 1])
    return log_rectangles(a, b, c, d, r) - 0.5 * (distance + log_determinant)


def log_student_density_and_rectangle(
    z: Array, low: Array, high: Array, pairs: Array, tilt: Array, points: Array, df: Array, measured: Array
) -> Array:
    """Compute `log_density_and_rectangle` for Student's t, as a mean over the scale s.

    `measured` counts the measurements that are not missing. Up to two stages, s takes a tanh-sinh rule. Beyond that,
    `points` has a row for each stage and no extra one: the last stage's draw is not used, so its row also serves s.
    """
    from jax.scipy.special import gammaln, logsumexp

    mean, covariance, distance, log_determinant = given_measurements(z, pairs, len(low))
    shape, rate = df + measured, df + distance
    ends = low - mean, high - mean
    log_density = gammaln(shape / 2) - gammaln(df / 2) - 0.5 * (measured * jnp.log(df / 2) + log_determinant)
    log_density -= 0.5 * shape * jnp.log1p(distance / df)
    if not len(low):
        return log_density
    if len(low) > 2:
        x = jnp.log(points[-1] / (1 - points[-1]))
        log_weights = jnp.logaddexp(0, x) + jnp.logaddexp(0, -x)
    else:
        steps = np.arange(*T_SCALE_STEP_RANGE) / T_SCALE_STEPS_PER_UNIT
        x, log_weights = (
            jnp.asarray(part, low.dtype)
            for part in (np.pi * np.sinh(steps), np.log(np.pi * np.cosh(steps) / T_SCALE_STEPS_PER_UNIT))
        )
    # A stage far out is explained by a small s, so the nodes go there. t is ln s less its mode given the measurements.
    further = jnp.max(jnp.maximum(jnp.maximum(ends[0], -ends[1]), 0) ** 2 / jnp.diagonal(covariance))
    half, width = shape / 2, T_SCALE_WIDTH / jnp.sqrt(shape)
    t = width * x - 0.5 * jnp.log1p(further / rate)
    # Given the measurements, rate × s² is χ² with `shape` degrees of freedom. With h = `half`, the density of t is
    # then 2 h^h exp(2ht − h exp(2t)) / Γ(h), and dt/dx is `width`.
    log_weights += jnp.log(2 * width) + half * (jnp.log(half) - 1 - jnp.expm1(2 * t) + 2 * t) - gammaln(half)
    s = jnp.exp(jnp.clip(t, *T_SCALE_LOG_LIMITS)) * jnp.sqrt(shape / rate)
    low, high = (jnp.where(jnp.abs(end[:, None]) > OPEN_END / 2, end[:, None], end[:, None] * s) for end in ends)
    if len(low) > 2:
        return log_density + log_by_separation(low, high, covariance, tilt, points, log_weights)
    return log_density + logsumexp(log_weights + jax.vmap(log_small_rectangle, (1, 1, None))(low, high, covariance))


def given_measurements(z: Array, pairs: Array, stages: int) -> tuple[Array, Array, Array, Array]:
    """Condition the stages on the measurements z.

    The results are the stages' mean and covariance, and the measurements' squared Mahalanobis distance and
    log-determinant.
    """
    covariance, mean = symmetric_from(pairs, len(z) + stages), jnp.zeros(len(z) + stages, z.dtype)
    distance = log_determinant = jnp.zeros((), z.dtype)
    for value in z:
        variance, column, residual = covariance[0, 0], covariance[1:, 0], value - mean[0]
        distance, log_determinant = distance + residual * residual / variance, log_determinant + jnp.log(variance)
        mean = mean[1:] + column * (residual / variance)
        covariance = covariance[1:, 1:] - jnp.outer(column, column / variance)
    return mean, covariance, distance, log_determinant


def log_small_rectangle(low: Array, high: Array, covariance: Array) -> Array:
    """Compute the log-probability of a rectangle in at most two dimensions, which needs no points."""
    spread = jnp.sqrt(jnp.diagonal(covariance))
    a, b = low / spread, high / spread
    if len(low) == 2:
        return log_rectangle(a[0], b[0], a[1], b[1], covariance[0, 1] / (spread[0] * spread[1]))
    return jnp.sum(log_normal_interval(a, b))


def log_by_separation(
    low: Array, high: Array, covariance: Array, tilt: Array, points: Array, log_weights: Array = 0.0
) -> Array:
    """Estimate a rectangle's log-probability by Genz's separation of variables, with the draws shifted by `tilt`.

    `points` is dimensions × points. The limits have that shape too, or are dimensions × 1.
    """

    def step(state: tuple[Array, Array, Array], given: tuple[Array, ...]) -> tuple[tuple[Array, Array, Array], None]:
        (covariance, shifts, log_weight), (j, a, b, mu, u) = state, given
        inverse = lax.rsqrt(covariance[j, j])
        column = covariance[j] * inverse
        log, y = truncated_draw((a - shifts[j]) * inverse - mu, (b - shifts[j]) * inverse - mu, u)
        shifts = shifts + column[:, None] * (y + mu)[None]
        return (covariance - jnp.outer(column, column), shifts, log_weight + log - mu * (y + 0.5 * mu)), None

    start = covariance, jnp.zeros_like(points), jnp.zeros_like(points[0]) + log_weights
    (_, _, log_weights), _ = lax.scan(step, start, (jnp.arange(len(low)), low, high, tilt, points))
    top = lax.stop_gradient(jnp.max(log_weights))
    return top + jnp.log(jnp.sum(jnp.exp(log_weights - top))) - math.log(points.shape[1])


def log_rectangles(a: Array, b: Array, c: Array, d: Array, r: Array) -> Array:
    """Compute `log_rectangle` for whole arrays. Do not `vmap` it: one difficult row would then slow every row."""
    return log_rectangle(a, b, c, d, r, log_finite_rectangles)


def by_plackett(a: Array, b: Array, c: Array, d: Array, r: Array) -> tuple[Array, Array]:
    """Compute the probability of (a, b) × (c, d) by Plackett's identity, and a bound on its error, for vectors.

    The correlation runs from 0 to r as tanh z, in panels. In the strip |Im z| < π/4 a corner's density is below
    exp(−(x² + y²)/4), which gives the error of the Gauss-Legendre rule (Bernstein's ellipse).
    """

    def interval(low: Array, high: Array) -> tuple[Array, Array]:
        mirror = low + high > 0
        upper = normal(jnp.where(mirror, -low, high))
        return upper - normal(jnp.where(mirror, -high, low)), upper

    end = (jnp.log1p(r) - jnp.log1p(-r)) / 2
    corners = (a, c, 1), (a, d, -1), (b, c, -1), (b, d, 1)
    panels = jnp.clip(jnp.ceil(jnp.nan_to_num(jnp.abs(end)).max() / PANEL_WIDTH), 1, MOST_PANELS)
    half = end / (2 * panels)

    def with_panel(panel: Array, total: Array) -> Array:
        grown = jnp.exp(half * (2 * panel + jnp.asarray(1 + PLACKETT_NODES[:, None], r.dtype)))
        square = grown * grown
        densities = sum(
            sign * jnp.exp(-((x + y) ** 2 * (1 + 1 / square) + (x - y) ** 2 * (1 + square)) / 8)
            for x, y, sign in corners
        )
        return total + jnp.asarray(PLACKETT_WEIGHTS, r.dtype) @ (densities * grown / (1 + square))

    added = half / math.pi * jax.lax.fori_loop(0, panels.astype("int32"), with_panel, jnp.zeros_like(r))
    envelope = sum(jnp.exp(-(x * x + y * y) / 4) for x, y, _ in corners)
    (first, first_size), (second, second_size) = interval(a, b), interval(c, d)
    of_rule = jnp.exp(-2 * len(PLACKETT_NODES) * jnp.arcsinh(math.pi / 4 / jnp.abs(half)))
    limits = np.finfo(r.dtype)
    rounding = 4 * limits.eps * (first_size * second + first * second_size) + limits.tiny
    return first * second + added, rounding + (of_rule + limits.eps) * jnp.abs(end) / 2 * envelope


@jax.custom_jvp
def log_finite_rectangles(a: Array, b: Array, c: Array, d: Array, r: Array) -> Array:
    """Compute the log-probabilities of rectangles with finite limits, to 11 digits in double precision."""
    arguments = [argument.ravel() for argument in (a, b, c, d, r)]
    probability, error = by_plackett(*arguments)

    def recomputed(state: tuple[Array, Array]) -> tuple[Array, Array]:
        logs, is_doubtful = state
        (some,) = jnp.nonzero(is_doubtful, size=CAREFUL_AT_ONCE, fill_value=len(logs))
        careful = log_finite_rectangle(*(argument.at[some].get(mode="clip") for argument in arguments))
        return logs.at[some].set(careful, mode="drop"), is_doubtful.at[some].set(False, mode="drop")

    # A loop, since a condition would compute both branches for chains that run side by side.
    start = jnp.log(probability), error > np.finfo(r.dtype).eps ** PLACKETT_DIGITS_SHARE * probability
    return jax.lax.while_loop(lambda state: state[1].any(), recomputed, start)[0].reshape(r.shape)


@log_finite_rectangles.defjvp
def log_finite_rectangles_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    return with_rectangle_slopes(log_finite_rectangles(*primals), primals, tangents)
