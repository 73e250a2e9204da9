"""The engine as pure JAX functions of the user's coefficients: for `bind`, the sampler and `to_jax()`.

`to_jax()` copies from this file. So its arguments are plain lists and tuples, which can be written out as source.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pccdsl._arrays import Array
from pccdsl._lower.numerics.arithmetic import freeze

Inputs = Mapping[Any, Any]
"""An array for each `Input`."""
JaxFormula = tuple[Any, list[int], list[tuple[Any, list[Any]]], list[list[float]], list[Any]]
"""The compiled function, its members' positions among the expressions, its slots, constants × members, and inputs.

A slot is a parameter's number, with each member's equation. For a shared sum it is instead the pair of the terms'
formula and whether that is scaled, with members × terms of weights.
"""
JaxParameter = tuple[int, int, list[list[tuple[Any, int | None]]]]
"""A parameter as its offset, its number of equations, and each regressor's factors.

A factor is an input and the level that it must equal, if any; or the formula of a computed covariate.
"""
JaxClasses = tuple[Any, list[float], JaxFormula]
"""The input that holds a row's latent class, the classes' numbers, and the formula of their shares."""
RowLogliks = Callable[[Sequence[Array], Inputs, Any], Array]
"""A family's JAX form: from the predictors, the inputs and a dtype to each row's log-likelihood."""


def taken(values: Array, places: Any, axis: int = 0) -> Array:
    """Index one axis by constant `places`. A run becomes a slice, whose derivative XLA computes far more quickly."""
    places = np.asarray(places)
    if len(places) and (np.diff(places) == 1).all():
        return jax.lax.slice_in_dim(values, int(places[0]), int(places[-1]) + 1, axis=axis)
    if len(places) and (places == places[0]).all():
        return jnp.repeat(taken(values, places[:1], axis), len(places), axis)
    return jnp.asarray(values)[(slice(None),) * axis + (places,)]


def predictors(
    parameters: Sequence[JaxParameter], theta: Array, inputs: Inputs, side_by_side: Array | None = None
) -> list[Array]:
    """Compute each parameter's linear predictors, as equations × rows, or equations × 1 if it has no variables.

    `side_by_side` may have the inputs again, as rows × inputs. Plain columns are then not put together anew.
    """
    places = {} if side_by_side is None else {key: place for place, key in enumerate(inputs)}

    def factor(key: Any, level: int | None) -> Array:
        if callable(key[0]):
            return evaluate([key], [], inputs, len(inputs[key[-1][0]]), theta.dtype)[0][0]
        return inputs[key] if level is None else inputs[key] == level

    def is_plain(factors: Sequence[tuple[Any, int | None]]) -> bool:
        return bool(places) and len(factors) == 1 and factors[0][1] is None and not callable(factors[0][0][0])

    by_parameter = []
    for offset, equations, regressors in parameters:
        block = theta[offset : offset + equations * len(regressors)].reshape(equations, -1)
        plain = [number for number, factors in enumerate(regressors) if is_plain(factors)]
        others = [number for number, factors in enumerate(regressors) if factors and not is_plain(factors)]
        terms = [] if regressors[-1] else [block[:, -1:]]
        if plain:
            columns = taken(side_by_side, [places[regressors[number][0][0]] for number in plain], 1)
            terms.append((columns @ taken(block, plain, 1).T).T)
        if others:
            products = [math.prod((factor(*pair) for pair in regressors[number]), start=1.0) for number in others]
            terms.append(taken(block, others, 1) @ jnp.stack([jnp.asarray(each, theta.dtype) for each in products]))
        by_parameter.append(sum(terms[1:], start=terms[0]))
    return by_parameter


def weighted_sums(weights: Any, terms: Any, xp: Any) -> Any:
    """Compute `weights` @ `terms` so that an infinite term does not spoil the sums in which its weight is 0."""
    huge = float(xp.finfo(terms.dtype).max) ** 0.9
    sums = weights @ xp.clip(terms, -huge, huge)
    return xp.where(xp.abs(sums) > huge**0.9, xp.where(sums > 0, xp.inf, -xp.inf), sums)


def evaluate(
    formulas: Sequence[JaxFormula], at: Sequence[Array], inputs: Inputs, rows: int, dtype: Any, unused: Any = None
) -> tuple[Array, Array]:
    """Return mantissas and logs, each as expressions × rows. Cells marked `unused` pass on no derivative, even NaN."""

    def sums(source: tuple[JaxFormula, bool], weights: list[Any]) -> Array:
        mantissas, logs = evaluate([source[0]], at, inputs, rows, dtype)
        terms = logs + jnp.log(mantissas) if source[1] else mantissas
        return weighted_sums(jnp.asarray(np.array(weights), dtype), terms, jnp)

    results, order = [], []
    for function, members, slots, constants, keys in formulas:
        arguments = [
            taken(at[source], entries) if isinstance(source, int) else sums(source, entries)
            for source, entries in slots
        ]
        columns = [jnp.asarray(inputs[key], dtype)[None] for key in keys]
        if unused is not None:
            held = partial(freeze, taken(unused, members))
            arguments = list(map(held, arguments))
            # A NumPy array is a constant, and has no derivative anyway.
            pairs = zip(keys, columns, strict=True)
            columns = [held(column) if isinstance(inputs[key], jax.Array) else column for key, column in pairs]
        arguments += [*(jnp.asarray(np.array(values)[:, None], dtype) for values in constants), *columns]
        results.append([jnp.broadcast_to(part, (len(members), rows)) for part in function(arguments, dtype)])
        order += members
    mantissas, logs = (taken(jnp.concatenate(parts), np.argsort(order)) for parts in zip(*results, strict=True))
    return mantissas, logs
