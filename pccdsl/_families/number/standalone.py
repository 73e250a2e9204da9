"""The code by which a module from `to_jax()` reads an outcome that is a number. It is copied, and never imported.

It must read valid data as `outcomes.py` does. The generated module calls `has_outcome` and `jax_form_on`.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pccdsl._arrays import Array
from pccdsl._families.number.likelihood.events import censor, ends_in, window_of, within
from pccdsl._families.number.likelihood.jax_form import continuous_logliks, count_logliks
from pccdsl._likelihood.formulas.jax_form import RowLogliks
from pccdsl._report.standalone import read_column, values_of

if TYPE_CHECKING:
    # The generated module defines these, from `NumberModel.export`.
    OUTCOME_COLUMNS: Any = ...
    IS_COUNT: Any = ...
    SUPPORT: Any = ...
    NORMALISER: Any = ...
    LIMITS: Any = ...
    FORMULAS: Any = ...


def written_ends(data: Any) -> Any:
    """Read the outcome's ends as 2 × rows, from the two columns of between() or from cells that may hold ranges."""
    if len(OUTCOME_COLUMNS) == 2:
        ends = np.array([read_column(data, name) for name in OUTCOME_COLUMNS])
        return np.where(np.isnan(ends) & ~np.isnan(ends[::-1]), [[-np.inf], [np.inf]], ends)
    cells = [ends_in(text.replace("−", "-") or "nan") for text in read_column(data, OUTCOME_COLUMNS[0], "text")]
    lower = [float(cell[0] or "-inf") + IS_COUNT * cell[2] for cell in cells]
    return np.array([lower, [float(cell[1] or "inf") - IS_COUNT * cell[3] for cell in cells]])


def observed_ends(data: Any, rows: int) -> Any:
    """Return each row's lower and upper end after censoring, and the floor and the ceiling of its truncation."""
    limits = {key: values_of(formula, data, rows) for key, formula in LIMITS.items()}
    (lower, upper), window = written_ends(data), window_of(limits, SUPPORT, IS_COUNT, rows)
    return *within(*censor(lower, upper, limits), *window, SUPPORT, IS_COUNT), *window


def has_outcome(data: Any, rows: int) -> Array:
    return ~np.isnan(observed_ends(data, rows)[0])


def jax_form_on(data: Any, rows: int) -> RowLogliks:
    ends = observed_ends(data, rows)
    if IS_COUNT:
        return partial(count_logliks, FORMULAS[0], SUPPORT[0], NORMALISER, ends)
    return partial(continuous_logliks, FORMULAS, ends)
