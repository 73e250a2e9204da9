"""The likelihood of a mixed probit as a pure JAX function. `to_jax()` copies from this file."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pccdsl._arrays import Array
from pccdsl._expand.symbols import Input
from pccdsl._families.probit.exported.rectangle import (
    log_densities_and_pairs,
    log_density_and_rectangle,
    log_student_density_and_rectangle,
)
from pccdsl._likelihood.formulas.jax_form import Inputs, JaxFormula, evaluate
from pccdsl._lower.numerics.gaussian import LOG_ROOT_TWO_PI, OPEN_END, log_normal_interval

JaxResponse = tuple[str, JaxFormula, JaxFormula | None]
"""A response's name, the formula of its standardised limits, and for a continuous one that of −ln sd."""
JaxCorrelation = tuple[list[int], list[list[int]], bool, int | None]
"""The correlation's structure, as plain data.

It holds the coefficients' positions; which of them stands at each place of a matrix; whether they are loadings; and
which parameter is the degrees of freedom, if the tails are t.
"""
NO_VALUE, NO_STAGE = -1, -2
"""The indices of a missing continuous or ordinal response. They pick the last two columns of `standardised_limits`."""
POINTS = 2048
"""The points of an unplanned integral over more than two stages. With no tilt many are needed, and each costs time."""
_ROWS_AT_ONCE = 64
"""How many rows make their own points at a time, which bounds the memory."""


class Integrals(NamedTuple):
    """A batch of integrals of one shape.

    The arrays have a row for each integral. `continuous` and `ordinal` list its responses, `tilt` has the shift of each
    stage's draws, and `points` is integrals × dimensions × points.
    """

    rows: Any
    continuous: Any
    ordinal: Any
    tilt: Any
    points: Any
    make_points: Any = None
    """For integrals without a plan, the function that makes a row's points from its entry in `points`.

    Their stages are then put in order by `log_integral`.
    """


def richtmyer_points(shifts: Array) -> Array:
    """Make a shifted Richtmyer sequence, as dimensions × POINTS, folded so that the integrand is periodic."""
    primes = [n for n in range(2, 300) if all(n % d for d in range(2, n))][: len(shifts)]
    lattice = jnp.asarray(np.sqrt(primes)[:, None] * np.arange(1, POINTS + 1) % 1, shifts.dtype)
    return jnp.abs(2 * ((lattice + shifts[:, None]) % 1) - 1)


def unplanned_integrals(
    is_ordinal: Any, correlated: Sequence[int], factors: int, is_seen: Any, shifts: Any
) -> Sequence[Integrals] | OverFactors:
    """Lay out the same integrals for each row: over so many `factors`, or else over the stages.

    `is_seen` is rows × responses. `shifts` has a uniform number for each row and each factor or ordinal response.
    Beyond two ordinal responses, an integral over the stages is an estimate from POINTS.
    """
    if factors:
        return OverFactors(is_seen & is_ordinal, is_seen & ~is_ordinal, shifts)
    alone = [[number] for number in range(len(is_ordinal)) if number not in correlated]
    integrals = []
    for together in (np.array(numbers) for numbers in (correlated, *alone) if len(numbers)):
        ordinal, continuous = together[is_ordinal[together]], together[~is_ordinal[together]]
        integrals.append(
            Integrals(
                np.arange(len(is_seen)),
                jnp.where(is_seen[:, continuous], continuous, NO_VALUE),
                jnp.where(is_seen[:, ordinal], ordinal, NO_STAGE),
                np.zeros((len(is_seen), len(ordinal))),
                shifts[:, : len(ordinal)],
                richtmyer_points if len(ordinal) > 2 else None,
            )
        )
    return integrals


def correlations_or_loadings(correlation: JaxCorrelation, at: Sequence[Array], dtype: Any) -> Array:
    """Build the matrix of correlations, with 0 on its diagonal, or that of the loadings."""
    # The correlation is the last parameter, and has no variables.
    values = at[-1][:, 0] if correlation[0] else jnp.zeros(0, dtype)
    return jnp.append(values, jnp.zeros(1, dtype))[np.array(correlation[1])]


def probit_logliks(
    responses: Sequence[JaxResponse],
    correlation: JaxCorrelation,
    observed: Any,
    integrals: Sequence[Integrals] | OverFactors,
    at: Sequence[Array],
    inputs: Inputs,
    dtype: Any,
) -> Array:
    """Compute each row's log-likelihood, from the parameters' values `at`.

    `observed` is responses × 2 × rows: the lowest and the highest possible stage, or the value twice.
    """
    total, low, high = standardised_limits(responses, observed, at, inputs, dtype)
    matrix, (_, _, is_factor, df) = correlations_or_loadings(correlation, at, dtype), correlation
    if isinstance(integrals, OverFactors):
        return total + logs_over_factors(integrals, matrix, low[:, :-2], high[:, :-2])
    matrix = jnp.pad(matrix @ matrix.T if is_factor else matrix, (0, 2))
    for batch in integrals:
        one = partial(log_integral, matrix, None if df is None else at[df][0, 0], batch.make_points)
        tilt, points = jnp.asarray(batch.tilt, dtype), jnp.asarray(batch.points, dtype)
        arguments = low[batch.rows], high[batch.rows], batch.continuous, batch.ordinal, tilt, points
        if df is None and batch.ordinal.shape[1] == 2:
            logs = log_densities_and_pairs(*jax.vmap(partial(arguments_of, matrix))(*arguments[:4]))
        elif batch.make_points is None:
            logs = jax.vmap(one)(*arguments)
        else:
            logs = jax.lax.map(lambda row, one=one: one(*row), arguments, batch_size=_ROWS_AT_ONCE)
        total = total.at[batch.rows].add(logs)
    return total


def standardised_limits(
    responses: Sequence[JaxResponse], observed: Any, at: Sequence[Array], inputs: Inputs, dtype: Any
) -> tuple[Array, Array, Array]:
    """Compute each row's sum of −ln(sd √2π) over its measurements, and its low and its high limits.

    The limits are rows × (responses + 2). The last two columns are those of NO_STAGE and NO_VALUE.
    """
    rows, xp = observed.shape[2], jnp if isinstance(observed, jax.Array) else np
    scales = jnp.zeros(rows, dtype)
    open_end = jnp.full(rows, OPEN_END, dtype)
    lows, highs = [], []
    for (name, limit, log_scale), (lowest, highest) in zip(responses, observed, strict=True):
        given = {**inputs, Input(name, "response"): lowest}
        unused = xp.tile(xp.isnan(lowest), (len(limit[1]), 1))
        limits = jnp.where(unused, 0, evaluate([limit], at, given, rows, dtype, unused)[0])
        if log_scale is None:
            limits = jnp.vstack([-open_end, jnp.clip(limits, -OPEN_END, OPEN_END), open_end])
            low, high = (limits[xp.nan_to_num(stage).astype(int), np.arange(rows)] for stage in (lowest, highest + 1))
        else:
            low = high = limits[0]
            scales += jnp.where(
                unused[0], 0, evaluate([log_scale], at, given, rows, dtype, unused)[0][0] - LOG_ROOT_TWO_PI
            )
        lows.append(low)
        highs.append(high)
    return scales, jnp.stack([*lows, -open_end, 0 * open_end], 1), jnp.stack([*highs, open_end, 0 * open_end], 1)


def arguments_of(
    matrix: Array, low: Array, high: Array, continuous: Array, ordinal: Array
) -> tuple[Array, Array, Array, Array]:
    """Gather one integral's measurements, its stages' low and high limits, and the correlations among them all."""
    both = jnp.concatenate([continuous, ordinal])
    first, second = np.triu_indices(len(both), 1)
    return low[continuous], low[ordinal], high[ordinal], matrix[both[first], both[second]]


def log_integral(
    matrix: Array,
    df: Array | None,
    make_points: Any,
    low: Array,
    high: Array,
    continuous: Array,
    ordinal: Array,
    tilt: Array,
    points: Array,
) -> Array:
    """Compute the logarithm of one integral: the density of its measurements times the probability of its stages."""
    if make_points is not None:
        # The least probable stage first, as in a plan.
        ordinal = ordinal[jnp.argsort(jax.lax.stop_gradient(log_normal_interval(low[ordinal], high[ordinal])))]
        points = make_points(points)
    edge = np.finfo(low.dtype).eps
    arguments = *arguments_of(matrix, low, high, continuous, ordinal), tilt, jnp.clip(points, edge, 1 - edge)
    if df is None:
        return log_density_and_rectangle(*arguments)
    return log_student_density_and_rectangle(*arguments, df, jnp.sum(continuous != NO_VALUE).astype(low.dtype))


# A row's likelihood as an integral over the factors, in JAX.
#
# The rule is a randomly shifted Korobov lattice, mapped to normal quantiles and placed around the row's posterior
# mode of the factors. The fast form, in `over_factors`, shares `korobov_lattice` and `widening`.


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
