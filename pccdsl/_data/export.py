"""A table's rows as a DataFrame, for results that add columns to the data, and for `pccdsl.read`."""

from __future__ import annotations

import contextlib
import re
from typing import Any

import numpy as np
import pandas as pd

from pccdsl._arrays import Floats
from pccdsl._data import cells
from pccdsl._data.identities import has_twins
from pccdsl._data.table import Table
from pccdsl._errors import DataError

_MOST_FRACTIONS_OF_IDENTIFIERS = 100
_LOSES_DIGITS = re.compile(r"[-+]?(0\d+|\d{16,})")


def frame_of(table: Table) -> pd.DataFrame:
    """A copy. Numbers that were read as text become numbers, unless that would lose what tells them apart."""
    names = table.names
    is_typed = [table.lines is not None and names.count(name) == 1 for name in names]
    table.expect(name for name, typed in zip(names, is_typed, strict=True) if typed)
    measured = {name: _measurements(table, name) for name, typed in zip(names, is_typed, strict=True) if typed}
    table.columns.expect((number for number, name in enumerate(names) if measured.get(name) is None), as_typed=True)
    columns = {}
    for position, name in enumerate(names):
        if measured.get(name) is not None:
            columns[position] = measured[name]
        elif is_typed[position]:
            columns[position] = _typed(table, name)
        else:
            stored = table.columns.stored(position).iloc[table.positions]
            columns[position] = (stored.mask(table.is_missing(name)) if table.missing and name else stored).array
    return pd.DataFrame(columns, index=table.index, copy=True).set_axis(names, axis=1)


def _measurements(table: Table, name: str) -> Floats | None:
    """The numbers, if they have so many different fractions that they can be no identifiers."""
    values = table.plain_numbers(name)
    return (
        values if values is not None and len(np.unique(values[:20_000] % 1)) > _MOST_FRACTIONS_OF_IDENTIFIERS else None
    )


def _typed(table: Table, name: str) -> Any:
    column = table.distinct_as_they_are(name)
    if not table.is_text(name) and not any(map(_LOSES_DIGITS.fullmatch, column.texts)):
        # In an outcome's column, "2,4" is a set of categories.
        may_be_sets = table.delimiter == "," and any(re.fullmatch(r"\d+(,\d\d?)+", text) for text in column.texts)
        with contextlib.suppress(DataError), np.errstate(invalid="ignore"):
            values = table.numbers(name)
            distinct = np.unique(values[~np.isnan(values)])
            loses_nothing = (
                len(distinct) == len(column.texts) or len(np.unique(distinct % 1)) > _MOST_FRACTIONS_OF_IDENTIFIERS
            )
            if not may_be_sets and (loses_nothing or not has_twins(column.texts, table.parse(name, column))):
                is_whole = (np.abs(values) < 2**53).all() and (values == values.round()).all()
                return values.astype(np.int64) if is_whole else values
    kept = [cell if cells.fault_of(cell) else text for cell, text in zip(column.cells, column.texts, strict=True)]
    return np.array([*kept, None], dtype=object)[column.codes]
