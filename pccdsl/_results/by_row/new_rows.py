"""The covariates of any table, read in the same way as those of the estimation data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pccdsl._arguments import aligned
from pccdsl._data.columns import FrameColumns
from pccdsl._data.identities import warn_of_other_labels
from pccdsl._data.missing_codes import warn_of_missing_codes
from pccdsl._data.table import Table
from pccdsl._errors import DataError, caution, counted, listing
from pccdsl._expand.inputs import Input
from pccdsl._expand.symbols import Symbols
from pccdsl._likelihood.effects.averaging import prior_effects
from pccdsl._likelihood.observations.computed import refuse_unless_finite
from pccdsl._likelihood.observations.counts import warn_of_fractional_counts
from pccdsl._likelihood.observations.sample import read_finite_inputs, require_columns, variable_places
from pccdsl._results.fitted import Fitted
from pccdsl._results.predictive import NewRows
from pccdsl._results.quantities.settings import require_covariates


def new_rows(fitted: Fitted, table: Table, at: Mapping[str, Any] | None = None, also: Symbols | None = None) -> NewRows:
    """Read a table's covariates for a fitted model, and drop the rows that lack a needed one, with a warning.

    `at` gives covariates one value, or one for each row, in place of any columns of those names. The columns in `also`
    are read too. The result's `complete` marks the rows of `table` that were kept.
    """
    model, symbols, design = fitted.model, fitted.model.expansion.symbols, fitted.model.design
    also = also or Symbols()
    # The inputs to read, each a column with a way of reading it.
    wanted = list(dict.fromkeys([*model.inputs, *also.covariates]))
    given = _as_table(at or {}, table, wanted)

    def source(column: str) -> Table:
        return given if given.has(column) else table

    # The columns that must exist, each with the place where the text names it, for an error to point at.
    places = symbols.places | variable_places(symbols.parameters) | design.computed.symbols.places | also.places
    require_columns(table, {name: place for name, place in places.items() if not given.has(name)}, symbols.parameters)
    in_expressions = (
        column for read in (symbols, also) for column in read.places if column not in read.tested_for_missing
    )
    # The columns in which a missing value drops the row. An expression that tests for missing values accepts them.
    needed = sorted({*design.required_columns, *in_expressions})
    table.expect(needed)
    missing = {column: source(column).is_missing(column) for column in needed}
    complete = ~np.any([np.zeros(len(table), bool), *missing.values()], axis=0)
    if not complete.all():
        names = listing(column for column, rows in missing.items() if rows.any())
        caution(f"{table.name}: no result for {counted(int((~complete).sum()), 'row')} in which {names} is missing")
    if table.value_labels and (problem := fitted.estimation_problem()) is not None:
        warn_of_other_labels(table, problem.sample.selection.table, [name for name in needed if not given.has(name)])
    usable = table.where(complete)
    inputs = read_finite_inputs(usable, [key for key in wanted if not given.has(key.column)], design)
    for key, values in inputs.items():
        if key.reading == "value":
            warn_of_missing_codes(usable, key.column, values, model.expansion.spec.source.original)
    if at:
        # These are read after the check for missing-value codes: a 99 in at= is the caller's own choice.
        inputs |= read_finite_inputs(given.where(complete), [key for key in wanted if key not in inputs], design)
    refuse_unless_finite(design.computed, inputs, usable)
    warn_of_fractional_counts(usable, symbols, inputs)
    rows = model.rows(inputs, len(usable))
    return NewRows(table, complete, usable, rows, partial(prior_effects, model.effects, rows))


def _as_table(at: Mapping[str, Any], table: Table, inputs: Sequence[Input]) -> Table:
    """Check the values of at=, and make them a table with the same number of rows as `table`."""
    require_covariates(at, inputs)
    at = {name: aligned(values, table.index, f"at=: '{name}'") for name, values in at.items()}
    rows = len(table)
    for name, values in at.items():
        if np.shape(values) not in ((), (rows,)):
            raise DataError(f"at=: '{name}' needs one value, or one for each of the {rows:,} rows")
    columns = {name: np.asarray(values) if np.ndim(values) else values for name, values in at.items()}
    return Table(FrameColumns(pd.DataFrame(columns, pd.RangeIndex(rows))), "at=")
