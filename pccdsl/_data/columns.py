"""Where a table's columns come from. A column is fetched only when it is asked for."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pccdsl._arrays import Floats, Indices
from pccdsl._data import cells

_ROWS_THAT_SHOW_THE_MARK, _CELLS_THAT_SHOW_THE_MARK = 2000, 60_000
"""How much of a file's head is searched for its decimal mark. Cells are matched one by one, which is slow."""
_EXACT_POWERS = np.array([float(10**power) for power in range(23)])
"""The powers of ten that double precision holds exactly."""


@dataclass(frozen=True)
class Distinct:
    """A column as its distinct cells, in the order in which they first occur. `codes` is −1 where a cell is missing."""

    codes: Indices
    texts: list[str]
    cells: list[Any]

    def take(self, rows: Indices) -> Distinct:
        codes = self.codes[rows]
        present = pd.unique(codes[codes >= 0])
        renumbered = np.full(len(self.texts) + 1, -1)
        renumbered[present] = np.arange(len(present))
        return Distinct(
            renumbered[codes], [self.texts[code] for code in present], [self.cells[code] for code in present]
        )

    def rows_with(self, flags: Iterable[bool]) -> NDArray[np.bool_]:
        """Turn a flag for each distinct cell into one for each row. Missing rows get False."""
        return np.array([*flags, False])[self.codes]


def distinct_cells(series: pd.Series, text_of: Callable[[Any], str | None]) -> Distinct:
    """Factorise a column by its cells' texts. `text_of` gives a cell's text, or None if it is missing."""
    try:
        codes, uniques = pd.factorize(series)
    except TypeError:
        codes, uniques = pd.factorize(series.map(cells.as_text))
    raw = list(uniques)
    texts = list(map(text_of, raw))
    kept = {text: cell for text, cell in zip(texts, raw, strict=True) if text is not None}
    numbering = {text: number for number, text in enumerate(kept)}
    renumbered = np.array([*(-1 if text is None else numbering[text] for text in texts), -1], dtype=np.intp)
    return Distinct(renumbered[codes], list(kept), list(kept.values()))


def with_typed_digits(column: pd.Series) -> pd.Series:
    """Widen single or half precision to the decimals that were typed: 0.3 is stored as 0.30000001, which is over 0.3.

    Any other column is returned as it is.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = pd.Series(column.dtype.categories)
        widened = with_typed_digits(levels)
        return column if widened is levels else column.cat.rename_categories(widened.to_numpy())
    stored = getattr(column.dtype, "numpy_dtype", getattr(column.dtype, "subtype", column.dtype))
    if column.dtype.kind != "f" or stored.itemsize >= 8:
        return column
    return pd.Series(_shortest_decimals(column.to_numpy(stored, na_value=np.nan)), column.index, name=column.name)


def _shortest_decimals(narrow: NDArray[Any]) -> Floats:
    """Round each number to the fewest digits that give it back. Going through text would be far slower."""
    values = narrow.astype(float)
    left = np.flatnonzero(np.isfinite(values) & (values != 0))
    places = np.finfo(narrow.dtype).precision - 1 - np.floor(np.log10(np.abs(values[left]))).astype(int)
    while len(left):
        # Rounding is exact only while the power of ten is. The few numbers beyond that go through text.
        is_far = np.abs(places) >= len(_EXACT_POWERS)
        values[left[is_far]] = narrow[left[is_far]].astype(str).astype(float)
        left, places = left[~is_far], places[~is_far]
        up, down = _EXACT_POWERS[places.clip(0)], _EXACT_POWERS[(-places).clip(0)]
        rounded = np.rint(values[left] * up / down) * down / up
        with np.errstate(over="ignore"):
            fits = rounded.astype(narrow.dtype) == narrow[left]
        values[left[fits]] = rounded[fits]
        left, places = left[~fits], places[~fits] + 1
    return values


class Columns(ABC):
    """The columns of one source, by position. A subclass supplies `stored`, and may have a quicker `numbers`."""

    def __init__(self, headings: list[Any], index: pd.Index) -> None:
        self.headings, self.index = headings, index
        self.distinct: dict[tuple[int, tuple[str, ...]], Distinct] = {}
        """A cache of factorised columns, by position and the user's missing codes."""

    @cached_property
    def names(self) -> list[str]:
        return [cells.as_text(name) or str(name).strip() for name in self.headings]

    @cached_property
    def by_name(self) -> dict[str, list[int]]:
        """The columns' positions, by their names in lower case."""
        positions = defaultdict(list)
        for position, name in enumerate(self.names):
            positions[name.casefold()].append(position)
        return dict(positions)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"distinct": {}}

    @abstractmethod
    def stored(self, position: int) -> pd.Series:
        """Return the cells as the source keeps them, which for a text file is as they were typed."""

    def is_numeric(self, position: int) -> bool:
        """Tell whether the cells are stored as numbers, so that there is no typed form."""
        return False

    def numbers(self, position: int) -> Floats | None:
        """Return the numbers, with NaN where missing, or None if the cells have to be parsed one by one."""
        if not self.is_numeric(position):
            return None
        series = self.stored(position)
        is_plain = isinstance(series.dtype, np.dtype)
        return np.asarray(series.values if is_plain else series.to_numpy(float, na_value=np.nan), float)

    def expect(self, positions: Iterable[int], as_typed: bool) -> None:  # noqa: B027
        """Note that these columns will be asked for, so that they can be fetched together."""

    def first_cells(self, rows: int) -> Iterable[Any]:
        return ()

    @cached_property
    def decimal_marks(self) -> set[str]:
        """The decimal marks that some cell of the first rows shows beyond doubt."""
        rows = max(1, min(_ROWS_THAT_SHOW_THE_MARK, _CELLS_THAT_SHOW_THE_MARK // max(len(self.headings), 1)))
        return cells.proven_marks({cell.strip() for cell in self.first_cells(rows) if isinstance(cell, str)})


class FrameColumns(Columns):
    """The columns of a pandas DataFrame, which is never changed."""

    def __init__(self, frame: pd.DataFrame) -> None:
        super().__init__(list(frame.columns), frame.index)
        self._frame = frame
        self._views: dict[int, pd.Series] = {}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_views": {}}

    def _column(self, position: int) -> pd.Series:
        """Fetch a column once. A fit asks for each a dozen times, and pandas is slow to find one."""
        if position not in self._views:
            self._views[position] = self._frame.iloc[:, position]
        return self._views[position]

    def stored(self, position: int) -> pd.Series:
        column = self._column(position)
        arrow_type = getattr(column.dtype, "pyarrow_dtype", None)
        if arrow_type is not None and hasattr(arrow_type, "ordered"):
            column = with_typed_digits(column.array.__arrow_array__().to_pandas().set_axis(column.index))
            column = column if arrow_type.ordered else column.astype(object)
        self._views[position] = with_typed_digits(column)
        return self._views[position]

    def is_numeric(self, position: int) -> bool:
        return bool(self._column(position).dtype.kind in "iufb")

    def first_cells(self, rows: int) -> Iterable[Any]:
        return list(self._frame.head(rows).to_numpy().ravel())
