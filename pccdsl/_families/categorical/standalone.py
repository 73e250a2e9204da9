"""The code by which a module from `to_jax()` reads a categorical outcome. It is copied, and never imported.

The generated module calls `has_outcome` and `jax_form_on`. They must read valid data as `outcomes.py` does, which the
tests in tests/conformance check. Top-level names are copied into one module with those of other files, so must be
unique.

`OUTCOME` has the option that says where the outcome is ("kind"), its "columns", the categories' "codes" and "labels",
any constant prior "q", and "car", under which only whether a category is possible counts.
"""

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
    # The generated module defines these, from `CategoricalModel.export`.
    OUTCOME: Any = ...
    FORMULAS: Any = ...
    IS_NORMALISED: Any = ...


def weights_from_category_sets(data: Any, rows: int) -> Array:
    """Read outcome() or between() as categories × rows, with 1 for a possible category and 0 for any other."""
    count = len(OUTCOME["codes"])
    lookup = category_lookup(OUTCOME["codes"], OUTCOME["labels"])
    columns = [read_column(data, name, "text") for name in OUTCOME["columns"]]
    weights = np.zeros((count, rows))
    for row, cells in enumerate(zip(*columns, strict=True)):
        sets = [sorted(category_set(cell, lookup)) if cell else [] for cell in cells]
        if OUTCOME["kind"] == "outcome":
            weights[sets[0], row] = 1
        else:
            # An empty end of between() is unbounded.
            first = min(sets[0], default=0)
            last = max(sets[1], default=count)
            weights[first : last + 1, row] = 1
    return weights


def weights_from_stated_probabilities(data: Any) -> Array:
    """Read stated probabilities or evidence, and divide by the prior q. The result is categories × rows."""
    count = len(OUTCOME["codes"])
    # The columns of the prior, if it has any, follow those of the stated probabilities.
    columns = np.nan_to_num([read_column(data, name) for name in OUTCOME["columns"]])
    stated = columns[:count]
    if OUTCOME["car"]:
        return 1.0 * (stated > 0)
    prior = columns[count:] if len(columns) > count else np.array(OUTCOME["q"] or [1.0] * count)[:, None]
    return stated / np.where(prior > 0, prior, np.inf)


def outcome_weights(data: Any, rows: int) -> Array:
    """Return the weights w of the likelihood Σ w f, as categories × rows, with NaN where the outcome is missing."""
    kind = OUTCOME["kind"]
    if kind == "nooutcome":
        return np.ones((len(OUTCOME["codes"]), rows))
    if kind in ("outcome", "between"):
        weights = weights_from_category_sets(data, rows)
    else:
        weights = weights_from_stated_probabilities(data)
    sums = np.where(weights.any(axis=0), weights.sum(axis=0), np.nan)
    if kind == "evidence" and not OUTCOME["car"]:
        # Evidence is not normalised. Dividing by the sign only marks the missing rows.
        return weights / np.sign(sums)
    return weights / sums


def counts_in(data: Any) -> Array:
    """Read the columns of counts() as categories × rows."""
    return np.array([read_column(data, name) for name in OUTCOME["columns"]])


def counted_logliks(counts: Array, at: Any, inputs: Any, dtype: Any) -> Array:
    """Compute each row's log-likelihood under counts(), as the sum over categories of count × ln(probability)."""
    total = 0
    for category, people in enumerate(counts):
        # Where a category has nobody it may be impossible, so another stands in.
        weights = np.eye(len(counts))[np.where(people > 0, category, counts.argmax(axis=0))].T
        total += people * coarsened_logliks(FORMULAS, IS_NORMALISED, weights, at, inputs, dtype)
    return total


def has_outcome(data: Any, rows: int) -> Array:
    """Flag the rows whose outcome is not missing."""
    if OUTCOME["kind"] == "counts":
        return counts_in(data).sum(axis=0) > 0
    return ~np.isnan(outcome_weights(data, rows)[0])


def jax_form_on(data: Any, rows: int) -> RowLogliks:
    """Return the function from the predictors to the log-likelihoods of these rows."""
    if OUTCOME["kind"] == "counts":
        return partial(counted_logliks, counts_in(data))
    return partial(coarsened_logliks, FORMULAS, IS_NORMALISED, outcome_weights(data, rows))
