"""The likelihood of a number as a pure JAX function. `to_jax()` copies from this file.

`ends` is 4 × rows: the outcome's lower and upper end, and the floor and the ceiling of the truncation. `at` has each
parameter's predictors as elements × rows, or with one column if they are the same in all rows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pccdsl._arrays import Array
from pccdsl._expand.symbols import OUTCOME, Input
from pccdsl._families.number.likelihood.events import by_kind
from pccdsl._families.number.likelihood.rules import (
    SUMMED_DIRECTLY,
    least_tail_by_complement,
    rounding_of_masses,
    rule_for_counts,
    runs,
)
from pccdsl._likelihood.formulas.jax_form import Inputs, JaxFormula, evaluate, taken
from pccdsl._lower.numerics.arithmetic import ln, log_complement, only_if

UPPER_END = Input("upper end", "response")
MOST_TERMS = 20_000_000
"""Every term of every range of counts is in one array, so this bounds the memory."""
_LOOSEST_TOTAL = 1e-4
"""For the last Legendre coefficients of a total's panels, as a share of it. Its error is about the square of this."""


def logs_in(
    formula: JaxFormula, at: Sequence[Array], inputs: Inputs, dtype: Any, row: Any, y: Any, end: Any = None
) -> Array:
    """Evaluate the logarithm of a formula at each pair of a `row` and a `y`. `end` is the upper end of an interval."""
    own = {OUTCOME: y, UPPER_END: end}
    in_rows = {key: own[key] if key in own else taken(jnp.asarray(inputs[key], dtype), row) for key in formula[-1]}
    at = [values if values.shape[1] == 1 else taken(values, row, 1) for values in at]
    mantissas, logs = evaluate([formula], at, in_rows, len(row), dtype)
    return logs[0] + ln(mantissas[0])


def continuous_logliks(
    formulas: Sequence[JaxFormula], ends: Any, at: Sequence[Array], inputs: Inputs, dtype: Any
) -> Array:
    """Compute each row's log-likelihood under cdf(). The `formulas` are in the order of `by_kind`."""
    logliks = jnp.zeros(len(ends[0]), dtype)
    for sign, (lower, upper) in ((1, ends[:2]), (-1, ends[2:])):
        for formula, (row, y, upper_end) in zip(formulas, by_kind(lower, upper), strict=True):
            if len(row):
                logliks = logliks.at[row].add(sign * logs_in(formula, at, inputs, dtype, row, y, upper_end))
    return logliks


def count_logliks(
    formula: JaxFormula, lowest: float, normaliser: Any, ends: Any, at: Sequence[Array], inputs: Inputs, dtype: Any
) -> Array:
    """Compute each row's log-likelihood under mass(), whose support starts at `lowest`. See `normalised` too."""
    log_mass = normalised(partial(logs_in, formula, at, inputs, dtype), len(ends[0]), normaliser)
    logliks = jnp.zeros(len(ends[0]), dtype)
    for sign, (lower, upper) in ((1, ends[:2]), (-1, ends[2:])):
        lower = np.maximum(lower, lowest)
        if len(row := np.flatnonzero(np.isfinite(upper))):
            logliks = logliks.at[row].add(sign * log_runs(log_mass, row, lower[row], upper[row]))
        # With one term before it, a tail is as exact as that term.
        for is_short in (True, False):
            if len(row := np.flatnonzero(np.isinf(upper) & (lower > lowest) & ((lower == lowest + 1) == is_short))):
                rest = log_runs(log_mass, row, np.full(len(row), lowest), lower[row] - 1)
                tails = log_complement(rest) if is_short else log_tails_from(log_mass, row, lower[row], rest)
                logliks = logliks.at[row].add(sign * tails)
    return logliks


def normalised(log_mass: Callable[[Any, Any], Array], rows: int, normaliser: Any) -> Callable[[Any, Any], Array]:
    """Divide a mass by its total in each row, unless the `normaliser` of `log_totals` is None."""
    if normaliser is None:
        return log_mass
    totals = log_totals(log_mass, rows, *normaliser)
    return lambda row, counts: log_mass(row, counts) - totals[row]


def log_totals(log_mass: Callable[[Any, Any], Array], rows: int, lowest: float, highest: float, direct: int) -> Array:
    """Sum each row's mass: term by term over the first `direct` counts, and from there in panels that double.

    The panels are fixed, since a shape in JAX cannot depend on the coefficients. So a total is not a number if their
    rule is not accurate, or if the last of them still matters.
    """
    lengths = [] if highest - lowest < direct else [direct << n for n in range(41 - direct.bit_length())]
    rules = [rule_for_counts(length) for length in lengths]
    offsets = [
        np.arange(min(direct, highest - lowest + 1)),
        *(n + rule[0] for n, rule in zip(lengths, rules, strict=True)),
    ]
    counts, row = jnp.asarray(lowest + np.concatenate(offsets)), np.arange(rows)

    def in_all_rows(count: Array) -> Array:
        # Beyond its own last count a formula may not be a number, and that must not reach a derivative.
        is_usable = (jax.lax.stop_gradient(log_mass(row, jnp.full(rows, count))) < jnp.inf) & (count <= highest)
        return jnp.where(is_usable, log_mass(row, jnp.where(is_usable, count, lowest)), -jnp.inf)

    # Without the barrier, XLA would work out all that does not depend on the coefficients while it compiles.
    logs = jax.vmap(in_all_rows, out_axes=1)(jax.lax.optimization_barrier(counts))
    top = jax.lax.stop_gradient(logs.max(axis=1))
    masses = jnp.exp(logs - top[:, None])
    totals = masses @ jnp.asarray(np.concatenate([np.ones(len(offsets[0])), *(rule[1] for rule in rules)]), logs.dtype)
    if not rules:
        return top + jnp.log(totals)
    panels = jax.lax.stop_gradient(masses[:, direct:]).reshape(rows, len(rules), -1)
    checks = jnp.asarray(np.array([length * rule[2] for length, rule in zip(lengths, rules, strict=True)]), logs.dtype)
    errors = jnp.abs(jnp.einsum("rpn,pnk->rpk", panels, checks)).sum(axis=(1, 2)) + lengths[-1] * panels[:, -1, 0]
    return only_if(errors < _LOOSEST_TOTAL * totals, top + jnp.log(totals))


def log_runs(log_mass: Callable[[Any, Any], Array], row: Any, first: Any, last: Any) -> Array:
    """Compute the logarithm of each row's total mass from `first` to `last`, term by term."""
    run, counts = runs(first, last)
    return log_segments(log_mass(row[run], counts), run, len(row))


def log_segments(logs: Array, segment: Any, count: int) -> Array:
    """Compute the log-sum-exp within each of `count` segments, which must be in order and not empty."""
    if len(segment) == count:
        return logs
    top = jax.ops.segment_max(jax.lax.stop_gradient(logs), segment, count)
    top = jnp.where(jnp.isinf(top), 0.0, top)
    return top + ln(jax.ops.segment_sum(jnp.exp(logs - top[segment]), segment, count))


def log_tails_from(log_mass: Callable[[Any, Any], Array], row: Any, first: Any, rest: Array) -> Array:
    """Compute ln P(Y ≥ first), given `rest` = ln P(Y < first): as the complement, or for a small tail as a sum.

    Unlike in the fast form, the sum's panels are fixed, since a shape in JAX cannot depend on the coefficients.
    """
    offsets, weights = [np.arange(2.0 * SUMMED_DIRECTLY)], [np.ones(2 * SUMMED_DIRECTLY)]
    for length in (SUMMED_DIRECTLY * 2**doublings for doublings in range(1, 15)):
        in_panel, of_panel, _ = rule_for_counts(length)
        offsets, weights = [*offsets, length + in_panel], [*weights, of_panel]
    counts = first[:, None] + np.concatenate(offsets)
    owner = np.repeat(np.arange(len(row)), counts.shape[1])
    # Beyond its own last count a formula may not be a number, and that must not reach a derivative.
    is_usable = jnp.isfinite(jax.lax.stop_gradient(log_mass(row[owner], counts.ravel())))
    logs = log_mass(row[owner], jnp.where(is_usable, counts.ravel(), first[owner]))
    logs += jnp.asarray(np.tile(np.log(np.concatenate(weights)), len(row)), logs.dtype)
    summed = log_segments(jnp.where(is_usable, logs, -jnp.inf), owner, len(row))
    complement = -jnp.expm1(rest)
    agrees = jnp.abs(jnp.exp(summed) - complement) <= rounding_of_masses(first, float(np.finfo(rest.dtype).eps), jnp)
    is_summed = agrees & (complement < least_tail_by_complement(first, jnp))
    return jnp.where(is_summed, summed, log_complement(jnp.where(is_summed, -1.0, rest)))
