"""A table of data that knows where each of its rows came from.

A column keeps what was typed until its use is known: `distinct` gives it as identities, and `numbers` as numbers.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pccdsl._arrays import Flags, Floats, Indices
from pccdsl._data import cells
from pccdsl._data.columns import Columns, distinct_cells
from pccdsl._data.columns import Distinct as Distinct
from pccdsl._errors import DataError, caution, counted, listing, suggestion

IN_MEMORY = "the data"
_LEAST_SHARE_OF_NUMBERS = 0.25
"""With this share of numbers, a column is taken as numeric. It is low, since an error is safer than a factor."""


@dataclass(frozen=True, eq=False)
class Table:
    """A selection of rows from columns that are never changed, with what is needed to read and cite their cells.

    `rows` are the selected positions, or None for all. `lines` has each row's line in a text file or sheet, and is None
    for other sources. `missing` are the user's own codes for a missing value. `lost_orders` names the ordered factors
    whose file did not keep their order. No fit reads `variable_labels` or Stata's `date_formats`; outputs pass them on.
    """

    columns: Columns
    name: str = IN_MEMORY
    lines: Indices | None = None
    delimiter: str | None = None
    decimal: str | None = None
    missing: tuple[str, ...] = ()
    value_labels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)
    variable_labels: Mapping[str, str | None] = field(default_factory=dict)
    date_formats: Mapping[str, str] = field(default_factory=dict)
    lost_orders: frozenset[str] = frozenset()
    rows: Indices | None = None

    def __len__(self) -> int:
        return len(self.columns.index if self.rows is None else self.rows)

    @property
    def names(self) -> list[str]:
        return self.columns.names

    @property
    def positions(self) -> Indices:
        return np.arange(len(self)) if self.rows is None else self.rows

    @property
    def index(self) -> pd.Index:
        return self.columns.index if self.rows is None else self.columns.index[self.rows]

    def where(self, keep: Flags) -> Table:
        return self if keep.all() else replace(self, rows=self.positions[keep])

    def take(self, rows: Indices) -> Table:
        """Select these rows in this order. A row may come several times."""
        return replace(self, rows=self.positions[rows])

    def has(self, name: str) -> bool:
        return name.casefold() in self.columns.by_name

    def position(self, name: str) -> int:
        """Find a column by its name. Letter case counts only where it tells two columns apart."""
        fitting = self.columns.by_name.get(name.casefold(), [])
        fitting = [position for position in fitting if self.names[position] == name] or fitting
        if len(fitting) > 1:
            candidates = listing(f"'{self.names[position]}' (column {position + 1})" for position in fitting)
            raise DataError(f"{self.name}: '{name}' could be {candidates}; rename one of them")
        if not fitting:
            hint = suggestion(name, self.names) or f"; there are: {listing(self.names)}"
            raise DataError(f"{self.name} has no column '{name}'{hint}")
        return fitting[0]

    def expect(self, names: Iterable[str], as_typed: bool = False) -> None:
        """Announce which columns will be read, as numbers or as typed, so that a large file is parsed only once."""
        self.columns.expect(
            [position for name in names for position in self.columns.by_name.get(name.casefold(), [])], as_typed
        )

    def series(self, name: str) -> pd.Series:
        column = self.columns.stored(self.position(name))
        return column if self.rows is None else column.iloc[self.rows]

    def category_type(self, name: str) -> pd.CategoricalDtype | None:
        """Return the declared levels of a categorical column, with a warning if its file has lost their order."""
        if self.names[self.position(name)] in self.lost_orders:
            caution(
                f"{self.name}: '{name}' was saved as ordered categories, but the file does not hold their order, so "
                "they are taken as ascending. If they are not, signs may be reversed: list them in categories() or "
                "levels(), or save them as text, as with .cat.rename_categories(str)"
            )
        dtype = self.columns.stored(self.position(name)).dtype
        return dtype if isinstance(dtype, pd.CategoricalDtype) else None

    def date_advice(self, name: str) -> str:
        """Say what to do about a date in a column of numbers. Only what was typed can be a date by accident."""
        if not all(map(cells.looks_like_date, column := self.distinct_as_they_are(name).cells)):
            return cells.DATE_ADVICE
        advice = "the column holds dates or times; compute a number from them, such as the days since a start"
        is_typed = self.lines is not None or not all(map(cells.is_date, column))
        return f"{advice}. Or {cells.DATE_ADVICE}" if is_typed else advice

    def advice_for(self, name: str, cell: Any) -> str:
        """Return the end of the message that this cell of the column is not a number."""
        if cells.looks_like_date(cell):
            return f"; {self.date_advice(name)}"
        if inside := cells.in_brackets(text := cells.as_text(cell) or ""):
            return f"; brackets may mark a negative amount or an uncertain value, so write -{inside} or {inside}"
        return "" if any(map(str.isdigit, text)) else "; if it means a missing value, list it in --missing"

    def labels_of(self, name: str) -> dict[str, str]:
        """Return a Stata or SPSS column's value labels, by the text of their codes."""
        labels = self.value_labels.get(self.names[self.position(name)], {})
        return {text: label for code, label in labels.items() if (text := cells.as_text(code)) is not None}

    def place(self, row: int) -> str:
        """Name a selected row for a message, by its number and line in the source."""
        position = int(row if self.rows is None else self.rows[row])
        if self.lines is not None:
            return f"{self.name}, row {position + 1} (line {self.lines[position]})"
        index = f" (index {self.columns.index[position]})" if self.name.startswith(IN_MEMORY) else ""
        return f"{self.name}, row {position + 1}{index}"

    def refuse(self, bad: Flags, columns: str | Sequence[str], problem: str) -> DataError:
        """Build the error that cites the first of the `bad` rows and counts the rest."""
        where = f"column '{columns}'" if isinstance(columns, str) else f"columns {listing(columns)}"
        more = int(bad.sum()) - 1
        others = f" ({counted(more, 'more row')} like this)" if more else ""
        return DataError(f"{self.place(int(bad.argmax()))}, {where}: {problem}{others}")

    def is_stored_as_numbers(self, name: str) -> bool:
        return self.columns.is_numeric(self.position(name))

    @cached_property
    def _missing_numbers(self) -> list[float]:
        """The user's missing codes as numbers. 9.999 also means 9999 only if the stated decimal mark is a comma."""
        return [number for code in self.missing for number in _readings(code, ".,")[: 2 if self.decimal == "," else 1]]

    def text_of(self, cell: Any, marks: str = "") -> str | None:
        """Return the cell's text, or None if it is missing, also by the user's own codes.

        A cell such as 9.999 has two readings as a number. Only those under the decimal `marks` are compared with the
        codes.
        """
        text = cells.as_text(cell)
        if text is None or not self.missing:
            return text
        numbers = _readings(text, (self.decimal or ".,") if isinstance(cell, str) else ".")
        if len(set(numbers)) > 1:
            numbers = _readings(text, marks)
        return None if text in self.missing or any(number in self._missing_numbers for number in numbers) else text

    def _whole_column(self, name: str) -> Distinct:
        """Find the distinct cells of all rows. The decimal mark is settled first if a missing code depends on it."""
        stored = self.columns.stored(self.position(name))
        column = distinct_cells(stored, self.text_of)
        if not self.missing or all(self.text_of(cell, ".,") for cell in column.cells):
            return column
        try:
            marks = replace(self, rows=None)._decimal_mark(name, column)
        except DataError:
            marks = ".,"  # Nothing else settles the mark, and the user has said that such a number is a code.
        return distinct_cells(stored, partial(self.text_of, marks=marks))

    def distinct_as_they_are(self, name: str) -> Distinct:
        """Return the distinct cells, without refusing those that have no value, such as a spreadsheet's #DIV/0!."""
        position, known = self.position(name), self.columns.distinct
        if (position, self.missing) not in known:
            known[position, self.missing] = self._whole_column(name)
        return known[position, self.missing] if self.rows is None else known[position, self.missing].take(self.rows)

    def distinct(self, name: str) -> Distinct:
        """Return the column as identities, such as levels or groups. A cell that has no value is an error."""
        column = self.distinct_as_they_are(name)
        if not self.is_stored_as_numbers(name) and any(faults := list(map(cells.fault_of, column.cells))):
            bad = column.rows_with(map(bool, faults))
            raise self.refuse(bad, name, faults[column.codes[bad.argmax()]])
        return column

    def plain_numbers(self, name: str) -> Floats | None:
        """Return the column as numbers, or None if its cells have to be parsed one by one."""
        values = self.columns.numbers(self.position(name))
        if values is None:
            return None
        values = values if self.rows is None else values[self.rows]
        return np.where(np.isin(values, self._missing_numbers), np.nan, values) if self.missing else values

    def is_missing(self, name: str) -> Flags:
        values = self.plain_numbers(name)
        return np.asarray(self.distinct_as_they_are(name).codes < 0 if values is None else np.isnan(values))

    def is_text(self, name: str) -> bool:
        """Tell whether the column is a factor by default: it is categorical, or few of its cells are numbers.

        A column of numbers with some typing errors is not, so that reading it as numbers cites the first error.
        """
        if self.plain_numbers(name) is not None:
            return False
        if isinstance(self.columns.stored(self.position(name)).dtype, pd.CategoricalDtype):
            return True
        column = self.distinct_as_they_are(name)
        if any(map(cells.is_date, column.cells)):
            return False
        numeric = column.rows_with(cells.is_quantity(text) for text in column.texts)
        return bool(column.texts) and bool(numeric.sum() < _LEAST_SHARE_OF_NUMBERS * (column.codes >= 0).sum())

    def numbers(self, name: str) -> Floats:
        """Return the column as numbers, with NaN where it is missing. The array is shared, so do not write to it."""
        if (values := self.plain_numbers(name)) is not None:
            return values
        column = self.distinct(name)
        parsed = self.parse(name, column)
        if None in parsed:
            bad = column.rows_with(value is None for value in parsed)
            first = column.codes[bad.argmax()]
            text, advice = column.texts[first], self.advice_for(name, column.cells[first])
            are_all_words = len(column.texts) > 1 and bad[column.codes >= 0].all()
            if advice and are_all_words and not (any(map(str.isdigit, text)) or cells.is_date(column.cells[first])):
                advice = "; the column holds words, and needs numbers here, such as 0 and 1"
            raise self.refuse(bad, name, f"'{text[:60]}' is not a number{advice}")
        values = np.array([*parsed, np.nan], dtype=float)
        self._warn_of_mixed_kinds(name, column, values[:-1])
        return values[column.codes]

    def _warn_of_mixed_kinds(self, name: str, column: Distinct, values: Floats) -> None:
        """Warn if percentages or truth values stand beside numbers over 1, as 47.4 beside 33%. The scales differ."""
        is_share = np.array([text[-1] == "%" or cells.is_truth_value(text) for text in column.texts], bool)
        shares, others = column.rows_with(is_share), column.rows_with(~is_share & (np.abs(values) > 1))
        if shares.any() and others.any():
            odd, usual = sorted([shares, others], key=np.count_nonzero)
            unusual, other = (column.codes[flags.argmax()] for flags in (odd, usual))
            problem = (
                f"'{column.texts[unusual]}' is read as {values[unusual]:g}, "
                f"and '{column.texts[other]}' as {values[other]:g}"
            )
            caution(str(self.refuse(odd, name, f"{problem}; write the whole column in one way")))

    def parse(self, name: str, column: Distinct) -> list[float | None]:
        """Read each distinct cell as a number, with None for one that is not. Mixed currencies are an error."""
        decimal = self.decimal or self._decimal_mark(name, column)
        signs = [cells.currency_of(text) for text in column.texts]
        if len(currencies := list(dict.fromkeys(filter(None, signs)))) > 1:
            other = column.rows_with(sign == currencies[1] for sign in signs)
            raise self.refuse(other, name, f"this is in {currencies[1]}, and other cells in {currencies[0]}")
        return [
            cells.as_number(text, decimal if isinstance(cell, str) else ".")
            for text, cell in zip(column.texts, column.cells, strict=True)
        ]

    def _decimal_mark(self, name: str, column: Distinct) -> str:
        """Settle the column's decimal mark, or refuse it.

        A cell such as 0,5 proves the mark. If there are only cells such as 1,234, the file's other columns and its
        delimiter may decide.
        """
        texts = [text for text, cell in zip(column.texts, column.cells, strict=True) if isinstance(cell, str)]
        if self.delimiter == "," and not any("," in text for text in texts):
            return "."
        proven = cells.proven_marks(texts)
        if len(proven) == 1:
            return proven.pop()
        if proven:
            marked = column.rows_with(cells.proven_marks([text]) == {","} for text in column.texts)
            marked = marked if marked.mean() <= 0.5 else column.rows_with("." in text for text in column.texts)
            text = column.texts[column.codes[marked.argmax()]]
            raise self.refuse(
                marked, name, f"'{text}' has another decimal mark than the rest of the column; use one mark"
            )
        for mark, other in (",.", ".,"):
            doubtful = next((text for text in texts if cells.is_ambiguous(text, mark)), None)
            if doubtful is None:
                continue
            in_file = self.columns.decimal_marks
            if in_file == {mark} or (mark == "." and "," not in in_file and self.delimiter != ";"):
                return mark
            # Columns pasted together can differ in their marks, but then hardly have cells like 950 beside 1.200.
            if in_file == {other} and (self.delimiter == "," or any(re.fullmatch(r"\d{3}", text) for text in texts)):
                return other
            raise self.refuse(
                column.codes == column.texts.index(doubtful),
                name,
                f"'{doubtful}' could have decimals or be a whole number with thousands marked; "
                "give --decimal . or --decimal , (in Python, decimal= of pccdsl.read)",
            )
        return "."


def _readings(text: str, marks: str) -> list[float]:
    """Read the text as a number under each of the decimal marks that allows it."""
    return [number for mark in marks if (number := cells.as_number(text, mark)) is not None]
