"""Adaptive Gauss–Hermite quadrature (Liu and Pierce 1994): the nodes, and the search for the mode that centres them.

The fast form and the JAX form take the same steps. `xp` is NumPy or jax.numpy. `to_jax()` copies from this file.
Values of the effects are arrays of nodes × groups × effects.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pccdsl._arrays import Array

ModeSearch = tuple[Array, Array, Array, Array]
"""The state of the search. For each group it has the best effects so far, the next step, spread and log-density.

The first two are groups × effects. The spread is the symmetric root of the covariance that the curvature implies, as
groups × effects × effects.
"""
LEAST_CURVATURE_AT_A_MODE = 0.25
"""The floor of the curvature's eigenvalues. The prior alone gives 1, so the spread is at most twice the prior's."""
LONGEST_STEP_TO_A_MODE = 2
"""The most that a step moves any effect, in prior sds. Far from the mode, a full Newton step may overshoot."""


@cache
def hermite_rule(count: int, dimensions: int) -> tuple[Array, Array]:
    """Return nodes × dimensions, and the log-weights with which a sum approximates ∫ f(z) dz / √(2π)^dimensions."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    grid = np.indices([count] * dimensions).reshape(dimensions, -1).T
    return nodes[grid], (np.log(weights / weights.sum()) + nodes**2 / 2)[grid].sum(axis=1)


@cache
def difference_stencil(size: int) -> tuple[Array, Array]:
    """Return the points for central differences, and the matrix from second differences to the flattened Hessian.

    The points are 0, then each axis and each sum of two axes, and then the negatives of those.
    """
    axes, (row, column) = np.eye(size), np.triu_indices(size, 1)
    directions = np.vstack([axes, axes[row] + axes[column]])
    # The second difference along a direction d is d′ H d, which is linear in H.
    products = (directions[:, :, None] * directions[:, None, :]).reshape(len(directions), -1)
    return np.vstack([0 * axes[:1], directions, -directions]), np.linalg.pinv(products).T


def start_of_search(groups: int, dimensions: int, dtype: Any, xp: Any) -> ModeSearch:
    zeros = xp.zeros((groups, dimensions), dtype)
    return zeros, zeros, zeros[:, :, None] + xp.eye(dimensions, dtype=dtype), zeros[:, 0] - xp.inf


def around(centre: Array, spread: Array, points: Array) -> Array:
    """Map standard points × effects to centre + spread @ point in each group, as points × groups × effects."""
    return centre[None] + (spread[None] * points[:, None, None, :]).sum(axis=3)


def toward_mode(log_joint: Callable[[Array], Array], search: ModeSearch, xp: Any) -> ModeSearch:
    """Take one Newton step by central differences, or halve the last step if it lowered the log-density."""
    mode, step, spread, best = search
    size = mode.shape[1]
    # Differences over a hundredth of the spread would be lost to rounding in single precision.
    width, axes = 0.01 if mode.dtype == np.float64 else 0.2, np.eye(size)
    points, to_hessian = difference_stencil(size)
    values = log_joint(around(mode + step, spread, xp.asarray(width * points, mode.dtype)))
    here, above, below = values[0], values[1 : 1 + len(to_hessian)].T, values[1 + len(to_hessian) :].T
    second_differences = (2 * here[:, None] - above - below) / width**2 @ xp.asarray(to_hessian, mode.dtype)
    is_better, inverse = here >= best - 1e-9, xp.linalg.inv(spread)
    # With a larger curvature, as at an extreme trial of the coefficients, the spread could not be inverted again.
    largest_curvature = float(np.finfo(mode.dtype).eps) ** -1.5
    is_finite = (xp.abs(second_differences) < largest_curvature).all(axis=1)[:, None, None]
    curvature = (
        inverse @ xp.where(is_finite, second_differences.reshape(-1, size, size), axes.astype(mode.dtype)) @ inverse
    )
    sizes, vectors = xp.linalg.eigh(curvature)
    root = (
        vectors
        / xp.sqrt(xp.clip(sizes, LEAST_CURVATURE_AT_A_MODE, largest_curvature))[:, None]
        @ vectors.swapaxes(1, 2)
    )
    slopes = xp.where(is_finite, ((above - below) / (2 * width))[:, :size, None], 0)
    newton = (root @ root @ inverse @ slopes)[:, :, 0]
    return (
        xp.where(is_better[:, None], mode + step, mode),
        xp.where(
            is_better[:, None],
            newton / xp.maximum(xp.abs(newton).max(axis=1, keepdims=True) / LONGEST_STEP_TO_A_MODE, 1),
            step / 2,
        ),
        xp.where(is_better[:, None, None], root, spread),
        xp.where(is_better, here, best),
    )


def group_logliks(given: Callable[[Array], Array], groups: Any, dimensions: int, nodes: int, dtype: Any) -> Array:
    """Integrate each group in JAX. `given` maps standardised effects × rows to the rows' log-likelihoods."""
    count = int(groups.max()) + 1

    @jax.vmap
    def log_joint(effects: Array) -> Array:
        return jax.ops.segment_sum(given(effects[groups].T), groups, count) - (effects**2).sum(axis=1) / 2

    def next_step(_: int, search: ModeSearch) -> ModeSearch:
        return toward_mode(lambda effects: jax.lax.stop_gradient(log_joint(effects)), search, jnp)

    start = start_of_search(count, dimensions, dtype, jnp)
    # The number of steps is fixed, and convergence is not tested. A centre off the mode makes the rule less accurate.
    mode, step, spread, _ = jax.lax.fori_loop(0, 8 + 4 * dimensions, next_step, start)
    points, log_weights = (jnp.asarray(part, dtype) for part in hermite_rule(nodes, dimensions))
    terms = log_joint(around(mode + step, spread, points)) + log_weights[:, None]
    return jax.nn.logsumexp(terms, axis=0) + jnp.linalg.slogdet(spread)[1]
