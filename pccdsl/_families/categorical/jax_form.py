"""The likelihood of a coarsened outcome as a pure JAX function. `to_jax()` copies from this file."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from pccdsl._arrays import Array
from pccdsl._likelihood.formulas.jax_form import Inputs, JaxFormula, evaluate
from pccdsl._lower.numerics.arithmetic import only_if
from pccdsl._lower.numerics.terms import log_weighted_sum


def coarsened_logliks(
    formulas: Sequence[JaxFormula], is_normalised: bool, weights: Any, at: Sequence[Array], inputs: Inputs, dtype: Any
) -> Array:
    """Compute ln Σ w f − ln Σ f for each row. `weights` is categories × rows, and `at` has the predictors."""
    unused = weights == 0 if is_normalised else None
    mantissas, logs = evaluate(formulas, at, inputs, weights.shape[1], dtype, unused)
    value = log_weighted_sum(mantissas, logs, jnp.asarray(weights, dtype))
    if is_normalised:
        # A category that was not observed may not be negative either: the others would then exceed 1.
        return only_if(~jnp.any(mantissas < 0, axis=0), value)
    return value - log_weighted_sum(mantissas, logs, jnp.ones_like(logs))
