"""The warning for a count that is not a whole number, which a discrete distribution would silently round down."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._data.table import Table
from pccdsl._errors import caution, counted
from pccdsl._expand.exact import is_nearly_whole
from pccdsl._expand.inputs import Input
from pccdsl._expand.symbols import Symbols
from pccdsl._likelihood.branches import paths_to, rows_on
from pccdsl._likelihood.formulas import values_by_row


def warn_of_fractional_counts(table: Table, symbols: Symbols, inputs: Mapping[Input, Floats]) -> None:
    # A count that holds the outcome is left to the outcome's own checks.
    counts, rows = [count for count in symbols.counts.items() if symbols.is_of_covariates(count[0][1])], len(table)
    if not counts or not rows:
        return
    warned = set()
    for number, values in values_by_row([argument for (_, argument), _ in counts], symbols, inputs, rows):
        (call, _), (description, place) = counts[number]
        with np.errstate(invalid="ignore"):
            fractional = np.isfinite(values) & ~is_nearly_whole(values)
        if (description, place) in warned or not fractional.any():
            continue
        fractional &= rows_on(paths_to({call}, symbols)[call], symbols, inputs, rows)
        if fractional.any():
            warned.add((description, place))
            first, more = int(fractional.argmax()), int(fractional.sum()) - 1
            others = f" ({counted(more, 'more row')} like this)" if more else ""
            caution(
                f"{table.place(first)}: {description} is a count, but here it is {values[first]:.10g}{others}. "
                "It is rounded down; correct the data, or write round() or floor() to settle it."
            )
