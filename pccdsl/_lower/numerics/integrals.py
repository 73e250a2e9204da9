"""Definite integrals in each cell, with exact derivatives of any order.

The range is cut at the integrand's break points, and each piece is given the rules of `quadrature.py`. Very near an
end, and very far out, the integrand is taken to be a power of the distance and integrated in closed form. That serves a
singularity at either end and a heavy tail, and shows divergence.

The nodes are chosen for the value. A derivative is the integral of the integrand's derivative at those same nodes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pccdsl._arrays import Array
from pccdsl._lower.numerics.arithmetic import magnitude, scaled_sum
from pccdsl._lower.numerics.quadrature import (
    HOPELESS_ERROR,
    NEGLIGIBLE_PART,
    PANEL_ACCURACY,
    IntegralForm,
    Places,
    by_first_rule,
    by_panels,
)

_LEAST_SURE_EXPONENT = 0.025
"""At the probes, 1/(t lnᵏ t) looks like the power −1 − k/140. From k = 4 on, what lies beyond them is negligible."""
_LEAST_EXPONENT = 1e-3
"""The integral of d^(k − 1) from 0 is taken to diverge for a smaller k, which is as well as k is known."""


Integrand = Callable[[Places, Sequence[Array]], tuple[Array, Array]]
"""From places, and arguments that are each 1 × cells, to a value and a log for each node. The log has no derivative."""
Orders = tuple[int, ...]
"""A derivative of the integrand, as the places of the arguments in which it is taken, in ascending order."""


def integral(
    function: Callable[[Sequence[Array]], Any], operands: Sequence[Array], form: IntegralForm
) -> tuple[Array, Array]:
    """Integrate a scaled function of t and of further arguments, and return a mantissa and a log.

    The operands are the two ends, the break points, and those further arguments.
    """
    dtype = jnp.result_type(float, *operands)
    shape = np.broadcast_shapes(*(jnp.shape(operand) for operand in operands))
    first, last, *rest = (jnp.broadcast_to(operand, shape).astype(dtype).ravel() for operand in operands)
    is_reversed = first > last
    lower, upper = jnp.where(is_reversed, last, first), jnp.where(is_reversed, first, last)
    edges = _edges(lower, upper, rest[: form.breaks])
    pieces = len(edges) - 1
    arguments = [jnp.tile(argument, pieces) for argument in rest[form.breaks :]]
    # With jit turned off, as it is while a kernel is traced, the loops would be written out.
    with jax.disable_jit(False):
        parts = _over_pieces(function, edges[:-1].ravel(), edges[1:].ravel(), arguments, form)
    mantissas, logs, errors = (part.reshape(pieces, -1) for part in parts)
    top = jnp.max(jnp.where(mantissas == 0, -jnp.inf, lax.stop_gradient(logs)), axis=0)
    top = jnp.where(jnp.isfinite(top), top, 0.0)
    factors = jnp.exp(jnp.minimum(logs - top, 1.0))
    total, size = jnp.sum(mantissas * factors, axis=0), jnp.sum(jnp.abs(mantissas) * factors, axis=0)
    is_hopeless = jnp.sum(errors * factors, axis=0) > HOPELESS_ERROR * size
    # Where the log is huge, its rounding alone is such an error, and no harm.
    total = jnp.where(is_hopeless & (jnp.abs(top) * np.finfo(dtype).eps < PANEL_ACCURACY), jnp.nan, total)
    scale = magnitude(total)
    return (jnp.where(is_reversed, -total, total) / scale).reshape(shape), (top + jnp.log(scale)).reshape(shape)


def _edges(lower: Array, upper: Array, breaks: Sequence[Array]) -> Array:
    """Put the ends and the break points in order, as edges × cells. A point outside the range makes an empty piece."""
    inside = [jnp.where(point >= upper, upper, jnp.where(point > lower, point, lower)) for point in breaks]
    return jnp.stack([lower, *(jnp.sort(jnp.stack(inside), axis=0) if len(inside) > 1 else inside), upper])


def _over_pieces(
    function: Callable[[Sequence[Array]], Any], lower: Array, upper: Array, arguments: list[Array], form: IntegralForm
) -> tuple[Array, Array, Array]:
    """Integrate over pieces with at most one infinite end. Return mantissas, logs, and the errors of the mantissas."""
    is_empty, is_downward = lower == upper, jnp.isinf(lower)
    is_endless = (is_downward | jnp.isinf(upper)) & ~is_empty
    # An endless piece has its finite end as both of its ends.
    lower, upper = jnp.where(is_downward, upper, lower), jnp.where(jnp.isinf(upper), lower, upper)
    lower, upper = (jnp.where(jnp.isinf(lower) | jnp.isinf(upper), 0.0, end) for end in (lower, upper))
    direction = jnp.where(is_endless, jnp.where(is_downward, -1.0, 1.0), 0.0).astype(lower.dtype)

    def values_at(places: Places, given: Sequence[Array]) -> tuple[Array, Array]:
        start, end, outward, *others = given
        t = jnp.where(places.from_upper, end, start) + places.offsets * (end - start + outward)
        mantissas, logs = (jnp.broadcast_to(part, t.shape) for part in function([t, *others]))
        return mantissas * _exp_of_change(logs), lax.stop_gradient(logs)

    # A derivative under the integral sign would miss a jump that the nodes pass as an end moves.
    ends = [lax.stop_gradient(end) if form.has_hidden_jumps else end for end in (lower, upper)]
    table = _reduced(values_at, form, ((),), *ends, direction, *arguments).reshape(-1, len(lower))
    inner, probes, (log, errors), probe_logs = (
        table[0],
        table[1:5],
        lax.stop_gradient(table[5:7]),
        lax.stop_gradient(table[7:]),
    )
    margins = _margins(*map(lax.stop_gradient, (lower, upper, direction)))
    tails = [
        _beyond_a_margin(probes[pair], probe_logs[pair], margin, is_outward, log + jnp.log(jnp.abs(inner)), form)
        for pair, margin, is_outward in zip((slice(2), slice(2, 4)), margins, (False, is_endless), strict=True)
    ]
    length = ends[1] - ends[0] + jnp.abs(direction)
    parts = [part for mantissa, own_log in [(inner, log), *tails] for part in (mantissa * length, own_log)]
    if form.has_hidden_jumps:
        parts += _by_leibniz(values_at, [lower, upper], [*ends, direction, *arguments], margins[0], margins[1])
    # Where the length is 0, the integrand's size is still needed for the derivatives in the ends.
    mantissa, top = scaled_sum(*parts)
    errors = lax.stop_gradient(jnp.where(errors * length > 0, errors * length * jnp.exp(log - top), 0.0))
    return mantissa, top, errors


def _by_leibniz(values_at: Integrand, ends: Sequence[Array], given: Sequence[Array], *margins: Array) -> list[Array]:
    """Give what moving each end adds, by the midpoint rule, which is exact in the first two derivatives."""
    parts, direction = [], given[2]
    for side, (end, margin) in enumerate(zip(ends, margins, strict=True)):
        move = end - lax.stop_gradient(end)
        is_outer = direction == (2 * side - 1)
        inward = jnp.where(direction != 0, margins[0], (1 - 2 * side) * margin)
        moved = [given[0] + move / 2, given[1] + move / 2, *given[2:]]
        values, logs = values_at(Places(jnp.asarray(bool(side)), inward[None]), [each[None] for each in moved])
        parts += [jnp.where(is_outer, 0.0, (2 * side - 1) * move * values[0]), logs[0]]
    return parts


@jax.custom_jvp
def _exp_of_change(log: Array) -> Array:
    """This is exp(log − log₀), with log₀ the same number held constant, and costs no exponential."""
    # Under vmap a rule's results must have the batch axes of the function's, so this must be seen to hold the log.
    return jnp.where(jnp.isnan(log), 1, jnp.ones_like(log))


@_exp_of_change.defjvp
def _exp_of_change_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    one = _exp_of_change(*primals)
    return one, one * tangents[0]


# The parts of a piece that lie too near an end, or too far out, for nodes.


def _margins(lower: Array, upper: Array, direction: Array) -> tuple[Array, Array]:
    """Find the offsets of the nodes nearest to each end. For an endless piece, the second is that of the farthest.

    They are as near as leaves a quarter of the digits in t − end, or near 0, keeps derivatives from overflow.
    """
    limits = np.finfo(lower.dtype)
    least, length = float(limits.max) ** -0.2, upper - lower + jnp.abs(direction)

    def margin(end: Array) -> Array:
        distance = jnp.minimum(float(limits.eps) ** 0.77 * jnp.abs(end), jnp.where(direction == 0, length / 16, np.inf))
        exact = lax.optimization_barrier(jnp.abs(end) + distance) - jnp.abs(end)
        # In a very long piece, the share must be smaller for the distance to be as small.
        share = jnp.maximum(least / jnp.maximum(length, 1), float(limits.tiny / limits.eps))
        return jnp.where(exact > share * length, exact / length, share)

    return margin(lower), jnp.where(direction == 0, margin(upper), 1 / least)


def _probes(margins: tuple[Array, Array], is_endless: Array) -> Places:
    """Place a node on each margin, and one twice as far from its end, or half as far out."""
    near, other = margins
    offsets = jnp.stack([near, 2 * near, jnp.where(is_endless, other, -other), other * jnp.where(is_endless, 0.5, -2)])
    return Places((np.arange(4) >= 2)[:, None] & ~is_endless, offsets)


def _beyond_a_margin(
    values: Array, logs: Array, margin: Array, is_outward: Array | bool, log_inside: Array, form: IntegralForm
) -> tuple[Array, Array]:
    """Integrate the power of the distance that passes through two probes. It is infinite if that diverges.

    It is NaN if it converges narrowly and the integrand holds a logarithm, since 1/(t ln t) looks like such a power.
    """
    log = logs[0] + jnp.log(margin)
    matters = lax.stop_gradient(log + jnp.log(jnp.abs(values[0])) - log_inside) > math.log(NEGLIGIBLE_PART)
    # With a huge log, a light tail falls so steeply that it would pass for a pole.
    is_power = matters & (values[0] * values[1] > 0) & (jnp.abs(logs[0]) * np.finfo(logs.dtype).eps ** 0.5 < 1)
    ratio = jnp.where(is_power, values[1], 1.0) / jnp.where(is_power, values[0], 1.0)
    rise = (jnp.log(ratio) + jnp.where(is_power, logs[1] - logs[0], 0.0)) / math.log(2)
    exponent = jnp.where(is_power, rise + jnp.where(is_outward, -1.0, 1.0), 1.0)
    converges = exponent > (_LEAST_SURE_EXPONENT if form.has_logarithms else _LEAST_EXPONENT)
    otherwise = lax.stop_gradient(values[0]) * jnp.where(exponent > _LEAST_EXPONENT, jnp.nan, jnp.inf)
    return jnp.where(converges, values[0] / jnp.where(converges, exponent, 1.0), otherwise), log


# The sums over the nodes. They are linear in the integrand, so their derivatives are the same sums of its derivatives.


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _reduced(integrand: Integrand, form: IntegralForm, components: tuple[Orders, ...], *arguments: Array) -> Any:
    """Return a table of results × cells. Each component has its sum and its four values at the probes. Then come the
    log of the sums, their error, and the probes' logs. It is flat, so that vmap gives it and its derivative one axis.

    The first three arguments are a piece's two ends, and the direction in which it is endless, or 0.
    """
    lower, upper, direction = arguments[:3]
    is_endless, is_empty = direction != 0, (lower == upper) & (direction == 0)
    margins = _margins(lower, upper, direction)
    probes = _probes(margins, is_endless)
    differentiated = _all_at_once if form.has_loops else _one_by_one

    def at(places: Places) -> tuple[list[Array], Array]:
        values, logs = differentiated(partial(integrand, places), components, [each[None] for each in arguments])
        # A node that adds nothing must add no NaN to a derivative either.
        is_void = (logs == -jnp.inf) | (is_empty & ~(jnp.isfinite(values[0]) & jnp.isfinite(logs)))
        return [jnp.where(is_void, 0.0, each) for each in values], jnp.where(is_void, -jnp.inf, logs)

    def halving(is_done: Array) -> tuple[Array, Array, Array]:
        return by_panels(at, len(components), margins, is_endless, is_done, form)

    if form.is_endless or form.has_hidden_jumps or form.subdivisions:
        at_probes, logs = at(probes)
        values, (sums, log, errors) = jnp.stack(at_probes), halving(jnp.zeros_like(is_empty))
    else:
        first = by_first_rule(at, len(components), margins, probes)
        is_done, found = first.is_done & ~is_endless, (first.sums, first.top, jnp.zeros_like(lower))

        def with_panels() -> Any:
            return tuple(jnp.where(is_done, *pair) for pair in zip(found, halving(is_done), strict=True))

        values, logs, (sums, log, errors) = (
            first.probes,
            first.probe_logs,
            lax.cond(is_done.all(), lambda: found, with_panels),
        )
    # An integrand that has no value at a probe, as through overflow, is left to the nodes beside it.
    is_lacking = jnp.isnan(values[0] + logs)
    values = jnp.where(is_lacking | ~jnp.isfinite(values), 0.0, values)
    by_component = jnp.concatenate([sums[:, None], values], axis=1)
    return jnp.concatenate([by_component, log, errors, jnp.where(is_lacking, -jnp.inf, logs)], axis=None)


@partial(_reduced.defjvp, symbolic_zeros=True)
def _reduced_jvp(
    integrand: Integrand, form: IntegralForm, components: tuple[Orders, ...], primals: Any, tangents: Any
) -> Any:
    moving = [at for at, each in enumerate(tangents) if not isinstance(each, jax.custom_derivatives.SymbolicZero)]
    higher = {at: [tuple(sorted((*orders, at))) for orders in components] for at in moving}
    extended = tuple(dict.fromkeys([*components, *(orders for own in higher.values() for orders in own)]))
    table = _reduced(integrand, form, extended, *primals).reshape(-1, len(primals[0]))
    results, constants = table[: 5 * len(extended)].reshape(len(extended), 5, -1), table[5 * len(extended) :]
    change = sum(jnp.stack([results[extended.index(orders)] for orders in higher[at]]) * tangents[at] for at in moving)
    pairs = (results[: len(components)], constants), (change, jnp.zeros_like(constants))
    return tuple(jnp.concatenate(pair, axis=None) for pair in pairs)


def _one_by_one(function: Any, components: Sequence[Orders], arguments: list[Array]) -> tuple[list[Array], Array]:
    """Take each derivative by itself in forward mode, which spares all the parts that do not hold its arguments."""

    def derivative(orders: Orders, given: list[Array]) -> Array:
        if not orders:
            return function(given)[0]
        at, others = orders[0], orders[1:]

        def of_one(own: Array) -> Array:
            return derivative(others, [*given[:at], own, *given[at + 1 :]])

        return jax.jvp(of_one, [given[at]], [jnp.ones_like(given[at])])[1]

    # Without nested jit, tracing takes a fraction of the time.
    with jax.disable_jit():
        values, logs = function(arguments)
        return [values, *(derivative(orders, arguments) for orders in components[1:])], logs


def _all_at_once(function: Any, components: Sequence[Orders], arguments: list[Array]) -> tuple[list[Array], Array]:
    """Take all derivatives in one pass, so that a loop within the function is compiled and run only once."""
    moving, depth = sorted({at for orders in components for at in orders}), max(map(len, components))

    def stacked(order: int, shifts: Array) -> Any:
        """Each order adds a last axis, with the value and then its derivative in each of the moving arguments."""
        if not order:
            moved = {at: arguments[at] + shifts[number] for number, at in enumerate(moving)}
            return function([moved.get(at, argument) for at, argument in enumerate(arguments)])

        def lower_order(own: Array) -> Any:
            values, logs = stacked(order - 1, own)
            return values, (values, logs)

        slopes, (values, logs) = jax.jacfwd(lower_order, has_aux=True)(shifts)
        return jnp.concatenate([values[..., None], slopes], axis=-1), logs

    table, logs = stacked(depth, jnp.zeros(len(moving), arguments[0].dtype))
    places = ([1 + moving.index(at) for at in orders] + [0] * (depth - len(orders)) for orders in components)
    return [table[..., *place] for place in places], logs
