"""The integrators as pure JAX functions, for `bind`, the sampler and `to_jax()`, which copies from this file.

Quadrature is in `adaptive_rule.py`, and Laplace's approximation is here. As in its fast form (`precision.py`), the
largest part of the effects is block-diagonal, but here its links to the rest are a dense matrix.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pccdsl._arrays import Array
from pccdsl._likelihood.formulas.jax_form import Inputs, JaxParameter, RowLogliks, predictors
from pccdsl._likelihood.integrators.adaptive_rule import group_logliks


def unit_logliks(
    row_logliks: RowLogliks,
    parameters: Sequence[JaxParameter],
    theta: Array,
    inputs: Inputs,
    parts: Sequence[tuple[Sequence[Any], Any]],
    nodes: int,
) -> Array:
    """Compute the log-likelihood of each row, or with random() of each unit.

    Each of the `parts` is the inputs of its effects, and each row's group. One node means Laplace's approximation.
    """
    at, keys = predictors(parameters, theta, inputs), [key for part in parts for key in part[0]]

    def given(at: Sequence[Array]) -> Callable[[Array], Array]:
        return lambda effects: row_logliks(at, {**inputs, **dict(zip(keys, effects, strict=True))}, theta.dtype)

    if not parts:
        return row_logliks(at, inputs, theta.dtype)
    if nodes > 1:
        return group_logliks(given(at), parts[0][1], len(keys), nodes, theta.dtype)
    codes, sizes = [part[1] for part in parts], [len(part[0]) for part in parts]
    return laplace_logliks(given(at), given(jax.lax.stop_gradient(at)), codes, sizes, theta.dtype)


RowsGivenEffects = Callable[[Array], Array]
"""Maps standardised effects × rows to the rows' log-likelihoods."""


def unit_of_each_row(codes: Sequence[Any]) -> Any:
    """Return each row's outermost group, or 0 where the groups are crossed."""
    outer = min(codes, key=np.max)
    is_nested = all((outer[np.unique(inner, return_index=True)[1]][inner] == outer).all() for inner in codes)
    return outer * is_nested


def laplace_logliks(
    given: RowsGivenEffects, frozen: RowsGivenEffects, codes: Sequence[Any], sizes: Sequence[int], dtype: Any
) -> Array:
    """Compute each unit's log-likelihood by Laplace's approximation, finding the mode by Newton's method.

    `frozen` is `given` without derivatives in the coefficients. For each part, `codes` has the rows' groups, and
    `sizes` the number of effects.
    """
    totals = [size * (int(groups.max()) + 1) for size, groups in zip(sizes, codes, strict=True)]
    main, units = int(np.argmax(totals)), unit_of_each_row(codes)
    order = [main, *(part for part in range(len(sizes)) if part != main)]
    starts = dict(zip(order, np.cumsum([0, *(totals[part] for part in order)]), strict=False))
    # All effects are in one vector, with the main part's before `split`. `index` has their places as effects × rows.
    index = np.array([starts[part] + size * codes[part] + j for part, size in enumerate(sizes) for j in range(size)])
    size, split, width = sizes[main], totals[main], sum(totals) - totals[main]
    inner, outer = np.flatnonzero(index[:, 0] < split), np.flatnonzero(index[:, 0] >= split)
    groups, rest = codes[main], index[outer] - split

    def slopes(rows_given: RowsGivenEffects, by_row: Array) -> Array:
        return jax.grad(lambda at: rows_given(at).sum())(by_row)

    def gradient(rows_given: RowsGivenEffects, effects: Array) -> Array:
        return (-effects).at[index].add(slopes(rows_given, effects[index]))

    def factorised(rows_given: RowsGivenEffects, effects: Array) -> tuple[Array, Array, Array]:
        """Return the precision's Cholesky factor in blocks: the main ones, the links, and the Schur complement's."""
        linear = jax.linearize(lambda at: slopes(rows_given, at), effects[index])[1]
        curvatures = -jax.vmap(linear)(
            jnp.broadcast_to(jnp.eye(len(index), dtype=dtype)[:, :, None], (len(index), *index.shape))
        )
        blocks = jax.ops.segment_sum(curvatures[inner][:, inner].T, groups, split // size) + jnp.eye(size, dtype=dtype)
        links = jnp.zeros((split, width), dtype).at[index[inner][:, None], rest[None]].add(curvatures[inner][:, outer])
        among = jnp.eye(width, dtype=dtype).at[rest[:, None], rest[None]].add(curvatures[outer][:, outer])
        roots = jnp.linalg.cholesky(blocks)
        links = (jnp.linalg.inv(roots) @ links.reshape(len(roots), size, width)).reshape(split, width)
        return roots, links, jnp.linalg.cholesky(among - links.T @ links)

    def solved(factor: tuple[Array, Array, Array], vector: Array) -> Array:
        roots, links, root = factor
        half = jnp.linalg.solve(roots, vector[:split].reshape(-1, size, 1)).ravel()
        last = jax.scipy.linalg.cho_solve((root, True), vector[split:] - half @ links) if width else vector[split:]
        first = jnp.linalg.solve(roots.swapaxes(1, 2), (half - links @ last).reshape(-1, size, 1))
        return jnp.concatenate([first.ravel(), last])

    def next_step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Take one Newton step, or halve the last step if it lowered the log-density."""
        effects, step, best, count = state
        trial = effects + step
        value = frozen(trial[index]).sum() - trial @ trial / 2
        slope = gradient(frozen, trial)
        newton = solved(factorised(frozen, trial), slope)
        is_better = value >= best - 100 * resolution * abs(value)
        uphill = jnp.where(jnp.isfinite(newton).all(), newton, slope / (1 + jnp.abs(slope).max()))
        choices = (trial, effects), (uphill, step / 2), (value, best)
        return *(jnp.where(is_better, new, old) for new, old in choices), count + 1

    def goes_on(state: tuple[Array, ...]) -> Array:
        return (state[3] == 0) | ((jnp.abs(state[1]).max() > resolution**0.5) & (state[3] < 200))

    zeros, resolution = jnp.zeros(sum(totals), dtype), float(np.finfo(dtype).eps)
    mode = jax.lax.while_loop(goes_on, next_step, (zeros, zeros, zeros[0] - jnp.inf, jnp.asarray(0)))[0]
    at_the_mode = factorised(frozen, mode)
    # These steps leave the mode where it is, and each makes one more of its derivatives in the coefficients exact.
    mode = jax.lax.fori_loop(0, 2, lambda _, effects: effects + solved(at_the_mode, gradient(given, effects)), mode)
    roots, _, root = factorised(given, mode)
    of_effects = mode**2 / 2 + jnp.log(jnp.concatenate([roots.diagonal(axis1=1, axis2=2).ravel(), root.diagonal()]))
    owners, count = np.zeros(sum(totals), int), int(units.max()) + 1
    owners[index] = units
    return jax.ops.segment_sum(given(mode[index]), units, count) - jax.ops.segment_sum(of_effects, owners, count)
