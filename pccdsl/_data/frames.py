"""Data frames in memory: reading those of pandas and other libraries, and returning a table as one."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pccdsl._arrays import Floats
from pccdsl._data import cells
from pccdsl._data.columns import Columns, FrameColumns, with_typed_digits
from pccdsl._data.identities import has_twins
from pccdsl._data.table import Table
from pccdsl._errors import DataError


def columns_of(data: Any) -> Columns:
    """Take a copy of the caller's data, since a fit keeps its rows and later changes must not reach them.

    Copy-on-write would not do: pandas 2 lacks it, and any frame may be a view of an array that is then written to.
    """
    if isinstance(data, pd.DataFrame):
        return FrameColumns(data.copy())
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        return FrameColumns(_from_arrays(data).copy())
    import narwhals

    frame = narwhals.from_native(data, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, narwhals.DataFrame):
        return _NarwhalsColumns(frame.clone())
    raise DataError(f"data are a DataFrame, a mapping of arrays or a file's path, not {type(data).__name__}")


def _from_arrays(data: Any) -> pd.DataFrame:
    columns = data if isinstance(data, Mapping) else {name: data[name] for name in data.dtype.names}
    try:
        return pd.DataFrame({name: _by_position(values) for name, values in columns.items()}, copy=False)
    except (ValueError, TypeError):
        shapes = ", ".join(f"{name} {np.shape(np.asarray(values, dtype=object))}" for name, values in columns.items())
        raise DataError(
            f"the data's columns must be one-dimensional and of one length, but they are: {shapes}"
        ) from None


def _by_position(values: Any) -> Any:
    """Prepare a column for pandas, which would align a Series by its index, and round long integers beside a None."""
    if isinstance(values, list) and any(type(value) is int and abs(value) > 2**53 for value in values):
        return np.array(values, dtype=object)
    return getattr(values, "array", values)


class _NarwhalsColumns(Columns):
    """The columns of a polars or Arrow table. Each is copied when first used, as it may be a view of a NumPy array."""

    def __init__(self, frame: Any) -> None:
        super().__init__(list(frame.columns), pd.RangeIndex(len(frame)))
        self._native = frame.to_native()
        self._copies: dict[int, pd.Series] = {}

    def _column(self, position: int) -> Any:
        import narwhals

        return narwhals.from_native(self._native)[:, position]

    def is_numeric(self, position: int) -> bool:
        import narwhals

        dtype = self._column(position).dtype
        if dtype in (narwhals.Int128, narwhals.UInt128):
            return False  # NumPy has no such type, so these are read cell by cell.
        return bool(dtype.is_integer() or dtype.is_float() or dtype == narwhals.Boolean)

    def stored(self, position: int) -> pd.Series:
        if position not in self._copies:
            self._copies[position] = with_typed_digits(self._as_series(position))
        return self._copies[position]

    def _as_series(self, position: int) -> pd.Series:
        import narwhals

        column = self._column(position)
        if self.is_numeric(position) and column.dtype.is_integer() and column.null_count():
            return pd.Series(pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy(), True))
        if column.dtype == narwhals.Boolean:
            column = column.cast(narwhals.Float64)
        if self.is_numeric(position):
            return pd.Series(column.to_numpy(), copy=True)
        if column.dtype == narwhals.Enum:
            return pd.Series(pd.Categorical(column.to_list(), column.dtype.categories, ordered=True))
        # An Arrow dictionary may be ordered. The order of a polars Categorical is only that of arrival.
        if getattr(getattr(column.to_native(), "type", None), "ordered", False):
            return column.to_native().to_pandas()
        return pd.Series(column.to_list(), dtype=object)


# A table's rows as a DataFrame, for results that add columns to the data, and for `pccdsl.read`.

_MOST_FRACTIONS_OF_IDENTIFIERS = 100
"""Identifiers such as 12.3 have at most two digits after the point. More fractions than that are measurements."""
_ROWS_THAT_SHOW_FRACTIONS = 20_000
"""Counting fractions needs a sort, so only the head of a long column is used."""
_LOSES_DIGITS = re.compile(r"[-+]?(0\d+|\d{16,})")


def frame_of(table: Table) -> pd.DataFrame:
    """Copy the table to a DataFrame. Typed numbers become numeric, unless that would merge identifiers."""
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
    """Return the column as numbers if it has too many different fractions to be identifiers, and otherwise None."""
    values = table.plain_numbers(name)
    return (
        values
        if values is not None
        and len(np.unique(values[:_ROWS_THAT_SHOW_FRACTIONS] % 1)) > _MOST_FRACTIONS_OF_IDENTIFIERS
        else None
    )


def _typed(table: Table, name: str) -> Any:
    """Convert a typed column to dates or numbers where that loses nothing, and otherwise keep its texts."""
    column = table.distinct_as_they_are(name)
    if column.cells and all(map(cells.is_date, column.cells)):
        return np.array([*column.cells, None], dtype=object)[column.codes]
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
