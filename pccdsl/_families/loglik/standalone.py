"""The part of a module from `to_jax()` that is loglik()'s own. It is copied, and never imported."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pccdsl._arrays import Array
from pccdsl._families.loglik.jax_form import written_logliks
from pccdsl._likelihood.formulas.jax_form import RowLogliks

if TYPE_CHECKING:
    # The generated module defines this, from `LoglikModel.export`.
    FORMULA: Any = ...


def has_outcome(data: Any, rows: int) -> Array:
    return np.ones(rows, bool)


def jax_form_on(data: Any, rows: int) -> RowLogliks:
    return partial(written_logliks, FORMULA, rows)
