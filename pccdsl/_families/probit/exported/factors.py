"""A row's likelihood as an integral over the factors, in JAX. `to_jax()` copies from this file.

The rule is a randomly shifted Korobov lattice, mapped to normal quantiles and placed around the row's posterior mode of
the factors. The fast form, in `over_factors`, shares `korobov_lattice` and `widening`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pccdsl._arrays import Array
from pccdsl._lower.numerics.bivariate import OPEN_END
from pccdsl._lower.numerics.gaussian import log_normal_interval


class OverFactors(NamedTuple):
    """The rows of a model that is integrated over its factors.

    `is_stage` and `is_measured` are rows × responses. `shifts`, rows × factors, move the lattice for each row.
    """

    is_stage: Any
    is_measured: Any
    shifts: Any


def logs_over_factors(batch: OverFactors, loadings: Array, low: Array, high: Array) -> Array:
    """Compute each row's log-likelihood, without the terms −ln sd of its densities.

    `loadings` is responses × factors. The standardised limits are rows × responses, with a measurement in `low`.
    """
    rank, dtype = loadings.shape[1], low.dtype
    lattice = jnp.asarray(korobov_lattice(rank, min(max(64, 8 * 4**rank), 1024)), dtype)
    measured = jnp.where(batch.is_measured, low, 0)
    low, high = jnp.where(batch.is_stage, low, -OPEN_END), jnp.where(batch.is_stage, high, OPEN_END)
    rows = (low, high, measured, jnp.asarray(batch.is_measured)), jnp.asarray(batch.shifts, dtype)
    # Recomputed for the gradient, which would otherwise hold rows × responses × nodes of several arrays.
    one = jax.checkpoint(lambda row: log_over_factors(loadings, row[0], (lattice + row[1][:, None]) % 1))
    return jax.lax.map(one, rows, batch_size=32)


def log_over_factors(loadings: Array, row: tuple[Array, ...], points: Array) -> Array:
    """Integrate one row over the factors. `points` is factors × nodes, in the unit cube.

    The nodes are placed around the row's posterior mode. The integral does not depend on where they are, so derivatives
    do not pass through that.
    """
    from jax.scipy.special import logsumexp, ndtri

    held = partial(log_given_factors, *jax.lax.stop_gradient((loadings, row)))
    mode, root = posterior_mode(held, jnp.zeros(len(points), points.dtype))
    width, edge = widening(*points.shape), np.finfo(points.dtype).eps
    quantiles = ndtri(jnp.clip(points, edge, 1 - edge))
    nodes, spread = width * quantiles, 0.5 * (quantiles**2).sum(axis=0)
    logs = jax.vmap(partial(log_given_factors, loadings, row))(mode + (root @ nodes).T)
    of_a_normal = logsumexp(spread * (1 - width**2))
    return logsumexp(logs + spread) - of_a_normal + jnp.log(jnp.diagonal(root)).sum()


def log_given_factors(loadings: Array, row: tuple[Array, ...], factors: Array) -> Array:
    """Compute a row's log-likelihood given the factors, plus their own log-density without its constant."""
    low, high, measured, is_measured = row
    means, sds = loadings @ factors, jnp.sqrt(1 - (loadings**2).sum(axis=1))
    of_values = -0.5 * ((measured - means) / sds) ** 2 - jnp.log(sds)
    of_stages = log_normal_interval((low - means) / sds, (high - means) / sds)
    return jnp.where(is_measured, of_values, of_stages).sum() - 0.5 * factors @ factors


def posterior_mode(log_density: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """Find the mode by Newton's method with step halving, and a triangular square root of the inverse curvature."""
    identity = jnp.eye(len(start), dtype=start.dtype)

    def is_moving(state: tuple[Array, ...]) -> Array:
        _, _, _, length, gain, steps = state
        return (gain * length > 1e3 * np.finfo(start.dtype).eps) & (steps < 60)

    def improved(state: tuple[Array, ...]) -> tuple[Array, ...]:
        mode, value, (step, root), length, gain, steps = state
        trial = mode + length * step
        there, slope = jax.value_and_grad(log_density)(trial)
        new_root = jnp.linalg.inv(jnp.linalg.cholesky(-jax.hessian(log_density)(trial))).T
        new_step = new_root @ (slope @ new_root)
        is_higher = (there > value) & jnp.isfinite(new_step).all()
        taken = trial, there, (new_step, new_root), jnp.ones_like(length), slope @ new_step
        refused = mode, value, (step, root), length / 2, gain
        return *jax.tree.map(partial(jnp.where, is_higher), taken, refused), steps + 1

    one = jnp.ones((), start.dtype)
    mode, _, (_, root), *_ = jax.lax.while_loop(
        is_moving, improved, (start, -jnp.inf * one, (start, identity), one, one, 0)
    )
    return mode, root


def korobov_lattice(dimensions: int, count: int) -> Any:
    """Find the best Korobov lattice for smooth periodic functions, by the criterion P₂.

    The result is dimensions × points, in the unit cube.
    """

    def points(multiplier: int) -> Any:
        generator = [pow(multiplier, power, count) for power in range(dimensions)]
        return np.outer(generator, np.arange(count)) % count / count

    def criterion(u: Any) -> float:
        return float(np.prod(1 + 6 * (u * u - u + 1 / 6), axis=0).sum())

    return min(map(points, range(1, min(count // 2, 1024), 2)), key=criterion)


def widening(dimensions: int, count: int) -> float:
    """Choose the sd of the normal distribution whose quantiles are the nodes.

    Above 1, the integrand fades at the faces of the cube and so is periodic, as a lattice needs. But fewer nodes are
    then left for the centre, so it grows with the number of nodes along one axis.
    """
    return float(np.clip(0.82 * count ** (0.5 / dimensions), 1.05, 3))
