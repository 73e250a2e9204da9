"""loglik() as a pure JAX function. `to_jax()` copies from this file."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pccdsl._arrays import Array
from pccdsl._likelihood.formulas.jax_form import Inputs, JaxFormula, evaluate


def written_logliks(formula: JaxFormula, rows: int, at: Sequence[Array], inputs: Inputs, dtype: Any) -> Array:
    """Evaluate the user's log-likelihood in each row. `at` has the predictors."""
    return evaluate([formula], at, inputs, rows, dtype)[0][0]
