"""How a module from `to_jax()` reads a categorical outcome. It is copied, and never imported."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pccdsl._arrays import Array
from pccdsl._data.category_sets import category_lookup, category_set
from pccdsl._families.categorical.jax_form import coarsened_logliks
from pccdsl._likelihood.formulas.jax_form import RowLogliks
from pccdsl._report.standalone import read_column

if TYPE_CHECKING:
    # The module's head defines these.
    OUTCOME: Any = ...
    FORMULAS: Any = ...
    IS_NORMALISED: Any = ...


def outcome_weights(data: Any, rows: int) -> Array:
    """Categories × rows, with NaN where the outcome is missing."""
    kind, columns, count = OUTCOME["kind"], OUTCOME["columns"], len(OUTCOME["codes"])
    if kind == "nooutcome":
        return np.ones((count, rows))
    weights: Array
    if kind in ("outcome", "between"):
        lookup, weights = category_lookup(OUTCOME["codes"], OUTCOME["labels"]), np.zeros((count, rows))
        for row, cells in enumerate(zip(*(read_column(data, name, "text") for name in columns), strict=True)):
            sets = [sorted(category_set(cell, lookup)) if cell else [] for cell in cells]
            weights[
                sets[0] if kind == "outcome" else slice(min(sets[0], default=0), max(sets[1], default=count) + 1), row
            ] = 1
    else:
        stated = np.nan_to_num([read_column(data, name) for name in columns])
        prior = stated[count:] if len(stated) > count else np.array(OUTCOME["q"] or [1.0] * count)[:, None]
        weights = 1.0 * (stated[:count] > 0) if OUTCOME["car"] else stated[:count] / np.where(prior > 0, prior, np.inf)
    sums = np.where(weights.any(axis=0), weights.sum(axis=0), np.nan)
    return weights / (np.sign(sums) if kind == "evidence" and not OUTCOME["car"] else sums)


def counts_in(data: Any) -> Array:
    return np.array([read_column(data, name) for name in OUTCOME["columns"]])


def counted_logliks(counts: Array, at: Any, inputs: Any, dtype: Any) -> Array:
    """Of all the people in each row."""
    total = 0
    for own, people in enumerate(counts):
        # Where a category has nobody it may be impossible, so another stands in.
        weights = np.eye(len(counts))[np.where(people > 0, own, counts.argmax(axis=0))].T
        total += people * coarsened_logliks(FORMULAS, IS_NORMALISED, weights, at, inputs, dtype)
    return total


def has_outcome(data: Any, rows: int) -> Array:
    if OUTCOME["kind"] == "counts":
        return counts_in(data).sum(axis=0) > 0
    return ~np.isnan(outcome_weights(data, rows)[0])


def jax_form_on(data: Any, rows: int) -> RowLogliks:
    if OUTCOME["kind"] == "counts":
        return partial(counted_logliks, counts_in(data))
    return partial(coarsened_logliks, FORMULAS, IS_NORMALISED, outcome_weights(data, rows))
