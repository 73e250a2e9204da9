"""Quadrature, the Laplace approximation and the sum over classes as pure JAX functions.

`to_jax()` copies from this file. The fast form of quadrature shares the nodes and the search for the mode, in which
`xp` is NumPy or jax.numpy. Values of the effects are arrays of nodes × groups × effects.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pccdsl._arrays import Array
from pccdsl._likelihood.formulas.jax_form import Inputs, JaxClasses, JaxParameter, RowLogliks, evaluate, predictors
from pccdsl._lower.numerics.arithmetic import freeze

ModeSearch = tuple[Array, Array, Array, Array]
"""The state of the search. For each group it has the best effects so far, the next step, spread and log-density.

The first two are groups × effects. The spread is the symmetric root of the covariance that the curvature implies, as
groups × effects × effects.
"""
LEAST_CURVATURE_AT_A_MODE = 0.25
"""The floor of the curvature's eigenvalues. The prior alone gives 1, so the spread is at most twice the prior's."""
LONGEST_STEP_TO_A_MODE = 2
"""The most that a step moves any effect, in prior sds. Far from the mode, a full Newton step may overshoot."""
LEAST_LOG_SHARE_OF_A_MODE = -28
"""A mode with less than about 1e-12 of the highest one's mass is left out."""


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
    root_sizes = xp.sqrt(xp.clip(sizes, LEAST_CURVATURE_AT_A_MODE, largest_curvature))
    root = vectors / root_sizes[:, None] @ vectors.swapaxes(1, 2)
    slopes = xp.where(is_finite, ((above - below) / (2 * width))[:, :size, None], 0)
    newton = (root @ root @ inverse @ slopes)[:, :, 0]
    newton = newton / xp.maximum(xp.abs(newton).max(axis=1, keepdims=True) / LONGEST_STEP_TO_A_MODE, 1)
    return (
        xp.where(is_better[:, None], mode + step, mode),
        xp.where(is_better[:, None], newton, step / 2),
        xp.where(is_better[:, None, None], root, spread),
        xp.where(is_better, here, best),
    )


@cache
def starts_for_modes(dimensions: int) -> Array:
    """Return the points from which modes are sought, as starts × effects. They are 0, and others out to about 4 sds."""
    if dimensions == 1:
        return np.array([0, *(side * far for far in (0.4, 0.9, 1.6, 2.6, 4) for side in (1, -1))])[:, None]
    corners = 2.0 * np.indices([2] * dimensions).reshape(dimensions, -1).T - 1
    axes = np.vstack([np.eye(dimensions), -np.eye(dimensions)])
    return np.vstack([0 * axes[:1], 0.8 * corners, 2.2 * corners, 2 * axes])


def from_several_starts(
    log_joint: Callable[[Array], Array], starts: Array, groups: int, xp: Any
) -> tuple[Callable[[Array], Array], ModeSearch]:
    """Set up one search for `toward_mode`, in which each pair of a start and a group counts as a group."""
    _, *rest = start_of_search(len(starts) * groups, starts.shape[1], starts.dtype, xp)

    def of_each_start(effects: Array) -> Array:
        return log_joint(effects.reshape(-1, groups, starts.shape[1])).reshape(len(effects), -1)

    return of_each_start, (xp.repeat(starts, groups, axis=0), rest[0], rest[1], rest[2])


def distinct_modes(search: ModeSearch, groups: int, xp: Any) -> tuple[Array, Array, Array]:
    """Return the modes that several starts have reached, their spreads and their log-masses, each as starts × groups.

    They are sorted by mass. One that is negligible, or that repeats a larger one, is replaced by the largest.
    """
    mode, step, spread, height = (part.reshape(-1, groups, *part.shape[1:]) for part in search)
    masses = xp.nan_to_num(height + xp.linalg.slogdet(spread)[1], nan=-xp.inf, neginf=-xp.inf)
    every, places = xp.arange(groups), np.arange(len(mode))
    order = xp.argsort(-masses, axis=0)
    mode, spread, masses = ((mode + step)[order, every], spread[order, every], masses[order, every])
    is_near = _squared_distances(mode, mode, spread, xp) < 1
    is_twin = is_near & is_near.swapaxes(0, 1) & (places[:, None] < places)[:, :, None]
    is_kept = ~is_twin.any(axis=0) & (masses > masses[0] + LEAST_LOG_SHARE_OF_A_MODE)
    order = xp.sort(xp.where(is_kept, places[:, None], len(mode)), axis=0) % len(mode)
    return mode[order, every], spread[order, every], masses[order, every]


def _squared_distances(effects: Array, modes: Array, spreads: Array, xp: Any) -> Array:
    """Measure points × groups × effects from each mode, in its own spreads. The result is modes × points × groups."""
    whitened = xp.einsum("mgij,mkgj->mkgi", xp.linalg.inv(spreads), effects[None] - modes[:, None])
    return (whitened**2).sum(axis=3)


def rule_around(modes: Array, spreads: Array, masses: Array, nodes: int, xp: Any) -> tuple[Array, Array]:
    """Place Gauss–Hermite nodes around each of `distinct_modes`. Return them with their log-weights, as nodes × groups.

    The integrand is divided among the modes in proportion to their normal approximations, as in the balance heuristic
    of multiple importance sampling (Veach and Guibas 1995). So a mode that is listed twice does not count twice.
    """
    points, log_weights = (xp.asarray(part, modes.dtype) for part in hermite_rule(nodes, modes.shape[2]))
    volumes, effects, weights = xp.linalg.slogdet(spreads)[1], [], []
    for number in range(len(modes)):
        effects.append(around(modes[number], spreads[number], points))
        weights.append(log_weights[:, None] + volumes[number])
        if len(modes) > 1:
            logs = (masses - volumes)[:, None] - _squared_distances(effects[-1], modes, spreads, xp) / 2
            logs = logs - logs.max(axis=0)
            weights[-1] = weights[-1] + logs[number] - xp.log(xp.exp(logs).sum(axis=0))
    return xp.concatenate(effects), xp.concatenate(weights)


class Groups(NamedTuple):
    """Each row's group, numbered from 0, and how many groups there are at most. Only that must be known in tracing."""

    codes: Any
    most: int


def group_logliks(
    given: Callable[[Array], Array], grouped: Groups, dimensions: int, nodes: int, modes: int, dtype: Any
) -> Array:
    """Integrate each group around so many `modes`. `given` maps standardised effects × rows to log-likelihoods."""
    groups, count = grouped

    @jax.vmap
    def log_joint(effects: Array) -> Array:
        return jax.ops.segment_sum(given(effects[groups].T), groups, count) - (effects**2).sum(axis=1) / 2

    starts = jnp.asarray(starts_for_modes(dimensions)[: None if modes > 1 else 1], dtype)
    frozen, start = from_several_starts(lambda effects: jax.lax.stop_gradient(log_joint(effects)), starts, count, jnp)
    # The number of steps is fixed, and convergence is not tested. A centre off the mode makes the rule less accurate.
    # A start that has not arrived would pass for a mode of its own, and some are far away.
    steps = (8 + 4 * dimensions) * (3 if modes > 1 else 1)
    search = jax.lax.fori_loop(0, steps, lambda _, last: toward_mode(frozen, last, jnp), start)
    mode, step, spread, height = (part[None] for part in search)
    found = distinct_modes(search, count, jnp) if modes > 1 else (mode + step, spread, height)
    effects, log_weights = rule_around(found[0][:modes], found[1][:modes], found[2][:modes], nodes, jnp)
    return jax.nn.logsumexp(log_joint(effects) + log_weights, axis=0)


def unit_logliks(
    row_logliks: RowLogliks,
    parameters: Sequence[JaxParameter],
    theta: Array,
    inputs: Inputs,
    parts: Sequence[tuple[Sequence[Any], Any]],
    nodes: int,
    modes: int = 1,
    classes: tuple[JaxClasses, Any] | None = None,
) -> Array:
    """Compute the log-likelihood of each row, or where there are groups of each unit.

    Each of the `parts` is the inputs of its effects, and each row's group. One node means Laplace's approximation. With
    any `classes` come the groups that share one, or None.
    """
    at = predictors(parameters, theta, inputs)
    codes = [*(part[1] for part in parts), *([] if classes is None or classes[1] is None else [classes[1]])]
    groups = [Groups(each, int(each.max()) + 1) for each in (*codes, unit_of_each_row(codes))] if codes else [None]
    by_part = [(part[0], own) for part, own in zip(parts, groups, strict=False)]
    return mixture_logliks(
        row_logliks, at, inputs, by_part, groups[-1], nodes, modes, theta.dtype, classes and classes[0]
    )


def mixture_logliks(
    row_logliks: RowLogliks,
    at: Sequence[Array],
    inputs: Inputs,
    parts: Sequence[tuple[Sequence[Any], Any]],
    units: Groups | None,
    nodes: int,
    modes: int,
    dtype: Any,
    classes: JaxClasses | None,
) -> Array:
    """Integrate each unit over its effects, and sum it over its classes. Without `units`, each row is one.

    With classes, the `inputs` must hold some class for each row. It is replaced by each in turn.
    """
    if classes is None:
        if units is None:
            return row_logliks(at, inputs, dtype)
        return integrated_logliks(row_logliks, at, inputs, parts, units, nodes, modes, dtype)
    key, numbers, share = classes
    rows, effects = len(inputs[key]), [effect for part in parts for effect in part[0]]
    groups = units or Groups(np.arange(rows), rows)
    firsts = jnp.zeros(groups.most, int).at[groups.codes].set(jnp.arange(rows))

    def in_class(number: Array) -> Array:
        own = {**inputs, key: jnp.full(rows, number), **dict.fromkeys(effects, jnp.zeros(rows, dtype))}
        frozen = jax.lax.stop_gradient(at), {name: jax.lax.stop_gradient(values) for name, values in own.items()}
        # A group that is impossible in this class must pass on no derivative, since those need not be finite.
        is_out = jax.ops.segment_sum(1 * (row_logliks(*frozen, dtype) == -jnp.inf), *groups) > 0
        is_out |= (evaluate([share], *frozen, rows, dtype)[0][0] == 0)[firsts]
        unused = is_out[groups.codes]

        def where_possible(at: Sequence[Array], inputs: Inputs, dtype: Any) -> Array:
            held = {name: freeze(unused, values) for name, values in inputs.items()}
            return jnp.where(unused, 0, row_logliks([freeze(unused[None], each) for each in at], held, dtype))

        if not parts:
            logs = jax.ops.segment_sum(where_possible(at, own, dtype), *groups)
        else:
            logs = integrated_logliks(where_possible, at, own, parts, groups, nodes, modes, dtype)
        if parts and nodes > 1:
            owners = jnp.zeros(len(logs), int).at[parts[0][1].codes].set(groups.codes)
            logs = jax.ops.segment_sum(logs, owners, groups.most)
        mantissas, log_shares = evaluate([share], at, own, rows, dtype, unused[None])
        log_shares = (log_shares + jnp.log(jnp.where(unused, 1, mantissas)))[0]
        return jnp.where(is_out, -jnp.inf, logs + log_shares[firsts])

    return jax.nn.logsumexp(jax.vmap(in_class)(jnp.asarray(numbers, dtype)), axis=0)


def integrated_logliks(
    row_logliks: RowLogliks,
    at: Sequence[Array],
    inputs: Inputs,
    parts: Sequence[tuple[Sequence[Any], Groups]],
    units: Groups,
    nodes: int,
    modes: int,
    dtype: Any,
) -> Array:
    """Integrate each unit over its effects, from the parameters' predictors `at`."""
    keys = [key for part in parts for key in part[0]]

    def given(at: Sequence[Array], inputs: Inputs) -> Callable[[Array], Array]:
        return lambda effects: row_logliks(at, {**inputs, **dict(zip(keys, effects, strict=True))}, dtype)

    if nodes > 1:
        return group_logliks(given(at, inputs), parts[0][1], len(keys), nodes, modes, dtype)
    frozen = given(jax.lax.stop_gradient(at), {key: jax.lax.stop_gradient(values) for key, values in inputs.items()})
    groups, sizes = [part[1] for part in parts], [len(part[0]) for part in parts]
    return laplace_logliks(given(at, inputs), frozen, groups, units, sizes, dtype)


RowsGivenEffects = Callable[[Array], Array]
"""Maps standardised effects × rows to the rows' log-likelihoods."""


def unit_of_each_row(codes: Sequence[Any]) -> Any:
    """Return each row's outermost group, or 0 where the groups are crossed."""
    outer = min(codes, key=np.max)
    is_nested = all((outer[np.unique(inner, return_index=True)[1]][inner] == outer).all() for inner in codes)
    return outer * is_nested


def laplace_logliks(
    given: RowsGivenEffects,
    frozen: RowsGivenEffects,
    grouped: Sequence[Groups],
    units: Groups,
    sizes: Sequence[int],
    dtype: Any,
) -> Array:
    """Compute each unit's log-likelihood by Laplace's approximation, finding the mode by Newton's method.

    `frozen` is `given` without derivatives in the coefficients. For each part, `grouped` has the rows' groups, and
    `sizes` the number of effects. As in `precision.py`, the largest part is block-diagonal, but here its links to the
    rest are a dense matrix.
    """
    totals = [size * groups.most for size, groups in zip(sizes, grouped, strict=True)]
    main, codes = int(np.argmax(totals)), [groups.codes for groups in grouped]
    order = [main, *(part for part in range(len(sizes)) if part != main)]
    starts = dict(zip(order, np.cumsum([0, *(totals[part] for part in order)]), strict=False))
    # All effects are in one vector, with the main part's before `split`. `index` has their places as effects × rows.
    index = jnp.array(
        [int(starts[part]) + size * codes[part] + j for part, size in enumerate(sizes) for j in range(size)]
    )
    size, split, width = sizes[main], totals[main], sum(totals) - totals[main]
    part_of = np.repeat(np.arange(len(sizes)), sizes)
    inner, outer = np.flatnonzero(part_of == main), np.flatnonzero(part_of != main)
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
    # A group without rows is left with the first unit, to which it adds 0.
    owners = jnp.zeros(sum(totals), int).at[index].set(jnp.broadcast_to(units.codes, index.shape))
    return jax.ops.segment_sum(given(mode[index]), *units) - jax.ops.segment_sum(of_effects, owners, units.most)
