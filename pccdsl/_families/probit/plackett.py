"""Many bivariate normal rectangles at once, quickly. `to_jax()` copies from this file.

A sampler asks for every row's rectangle some hundred thousand times. Most need no more than Plackett's (1954) identity,
by which the derivative in the correlation is the density at the corners. That takes exponentials only. It subtracts,
though, so its error is bounded for each rectangle, and those that would lose digits go to the careful quadrature.
"""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np

from pccdsl._arrays import Array
from pccdsl._lower.numerics.bivariate import log_finite_rectangle, log_rectangle, with_rectangle_slopes
from pccdsl._lower.numerics.gaussian import normal

PLACKETT_NODES, PLACKETT_WEIGHTS = np.polynomial.legendre.leggauss(10)
PANEL_WIDTH, MOST_PANELS = 0.7, 8
CAREFUL_AT_ONCE = 4


def log_rectangles(a: Array, b: Array, c: Array, d: Array, r: Array) -> Array:
    """As `log_rectangle`. Give it whole arrays: under `vmap`, one difficult row makes every row pay."""
    return log_rectangle(a, b, c, d, r, log_finite_rectangles)


def by_plackett(a: Array, b: Array, c: Array, d: Array, r: Array) -> tuple[Array, Array]:
    """For vectors: the probability, and a bound on its error.

    The correlation runs from 0 to r as tanh z, in panels. In the strip |Im z| < π/4 a corner's density is below
    exp(−(x² + y²)/4), which gives the error of the Gauss-Legendre rule (Bernstein's ellipse).
    """

    def interval(low: Array, high: Array) -> tuple[Array, Array]:
        mirror = low + high > 0
        upper = normal(jnp.where(mirror, -low, high))
        return upper - normal(jnp.where(mirror, -high, low)), upper

    end, corners = (jnp.log1p(r) - jnp.log1p(-r)) / 2, ((a, c, 1), (a, d, -1), (b, c, -1), (b, d, 1))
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
    """Good to 11 digits in double precision."""
    arguments = [argument.ravel() for argument in (a, b, c, d, r)]
    probability, error = by_plackett(*arguments)

    def mended(state: tuple[Array, Array]) -> tuple[Array, Array]:
        logs, is_doubtful = state
        (some,) = jnp.nonzero(is_doubtful, size=CAREFUL_AT_ONCE, fill_value=len(logs))
        careful = log_finite_rectangle(*(argument.at[some].get(mode="clip") for argument in arguments))
        return logs.at[some].set(careful, mode="drop"), is_doubtful.at[some].set(False, mode="drop")

    # A loop, since a condition would compute both branches for chains that run side by side.
    start = jnp.log(probability), error > np.finfo(r.dtype).eps ** 0.7 * probability
    return jax.lax.while_loop(lambda state: state[1].any(), mended, start)[0].reshape(r.shape)


@log_finite_rectangles.defjvp
def log_finite_rectangles_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    return with_rectangle_slopes(log_finite_rectangles(*primals), primals, tangents)
