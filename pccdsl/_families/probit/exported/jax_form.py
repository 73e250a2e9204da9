"""The likelihood of a mixed probit as a pure JAX function. `to_jax()` copies from this file."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pccdsl._arrays import Array
from pccdsl._expand.inputs import Input
from pccdsl._families.probit.exported.factors import OverFactors, logs_over_factors
from pccdsl._families.probit.exported.rectangle import (
    log_densities_and_pairs,
    log_density_and_rectangle,
    log_student_density_and_rectangle,
)
from pccdsl._likelihood.formulas.jax_form import Inputs, JaxFormula, evaluate
from pccdsl._lower.numerics.bivariate import OPEN_END
from pccdsl._lower.numerics.gaussian import LOG_ROOT_TWO_PI, log_normal_interval

JaxResponse = tuple[str, JaxFormula, JaxFormula | None]
"""Its name, its standardised limits, and for a continuous response −ln sd."""
JaxCorrelation = tuple[list[int], list[list[int]], bool, int | None]
"""Its coefficients' positions; which of them stands at each place of a matrix; whether they are loadings; and which
parameter is the degrees of freedom, if the tails are t.
"""
NO_VALUE, NO_STAGE = -1, -2
"""In place of a continuous or an ordinal response that is missing."""
_ROWS_AT_ONCE = 64


class Integrals(NamedTuple):
    """Of one shape. The arrays have a row for each integral; `continuous` and `ordinal` list its responses."""

    rows: Any
    continuous: Any
    ordinal: Any
    tilt: Any
    points: Any
    make_points: Any = None
    """For integrals without a plan: makes a row's points from its entry in `points`. They are then ordered here too."""


def probit_logliks(
    responses: Sequence[JaxResponse],
    correlation: JaxCorrelation,
    observed: Any,
    integrals: Sequence[Integrals] | OverFactors,
    at: Sequence[Array],
    inputs: Inputs,
    dtype: Any,
) -> Array:
    """`observed` is responses × 2 × rows: the lowest and the highest possible stage, or the value twice."""
    total, low, high = standardised_limits(responses, observed, at, inputs, dtype)
    positions, places, is_factor, df = correlation
    # The correlation is the last parameter, and has no variables.
    values = at[-1][:, 0] if positions else jnp.zeros(0, dtype)
    matrix = jnp.append(values, jnp.zeros(1, dtype))[np.array(places)]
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
    """What each row's densities owe to their scales; and its limits, followed by those of NO_STAGE and NO_VALUE."""
    rows = observed.shape[2]
    scales, open_end, lows, highs = jnp.zeros(rows, dtype), jnp.full(rows, OPEN_END, dtype), [], []
    for (name, limit, log_scale), (lowest, highest) in zip(responses, observed, strict=True):
        given = {**inputs, Input(name, "response"): lowest}
        unused = np.tile(np.isnan(lowest), (len(limit[1]), 1))
        limits = jnp.where(unused, 0, evaluate([limit], at, given, rows, dtype, unused)[0])
        if log_scale is None:
            limits = jnp.vstack([-open_end, jnp.clip(limits, -OPEN_END, OPEN_END), open_end])
            low, high = (limits[np.nan_to_num(stage).astype(int), np.arange(rows)] for stage in (lowest, highest + 1))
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
    """One integral's measurements, its stages' limits, and the correlations among them all."""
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
    if make_points is not None:
        # The least probable stage first, as in a plan.
        ordinal = ordinal[jnp.argsort(jax.lax.stop_gradient(log_normal_interval(low[ordinal], high[ordinal])))]
        points = make_points(points)
    edge = np.finfo(low.dtype).eps
    arguments = *arguments_of(matrix, low, high, continuous, ordinal), tilt, jnp.clip(points, edge, 1 - edge)
    if df is None:
        return log_density_and_rectangle(*arguments)
    return log_student_density_and_rectangle(*arguments, df, jnp.sum(continuous != NO_VALUE).astype(low.dtype))
