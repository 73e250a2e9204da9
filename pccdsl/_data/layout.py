"""A file as rows of cells, and where the table is in it: below a title, beside a legend, above totals and notes."""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pccdsl._arrays import Indices
from pccdsl._data import cells
from pccdsl._data.columns import FrameColumns
from pccdsl._data.table import Table
from pccdsl._errors import DataError, caution, listing

Row = list[Any]
SPACES = " "
_NUMBER_LIKE = re.compile(r"[-+−]?[$£€]?[.,]?\d[\d.,\s]*(e[-+]?\d+)?\s*[%€]?", re.IGNORECASE)


@dataclass(frozen=True)
class Overrides:
    """What the user states in place of the reader's guesses."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: int | None = None
    sheet: str | None = None
    missing: tuple[str, ...] = ()


@dataclass(frozen=True)
class Merged:
    """A spreadsheet's cells that show one value, which is stored in the first. Positions count from 0."""

    rows: range
    columns: range


@dataclass(frozen=True)
class Grid:
    """A text file or a sheet as rows of cells, before the table is found in it.

    `lines` has each row's first line in the file, which a cell with a line break makes differ from its number.
    `quotes_first_cells` says whether the rows start with a quotation mark, as R's row names do.
    """

    rows: list[Row]
    delimiter: str | None = None
    merged: tuple[Merged, ...] = ()
    lines: list[int] | None = None
    quotes_first_cells: bool = False


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def is_number_like(cell: Any) -> bool:
    return _NUMBER_LIKE.fullmatch(cell.strip()) is not None if isinstance(cell, str) else cell is not None


def filled(row: Row) -> int:
    return sum(not is_blank(cell) for cell in row)


def is_empty(row: Row) -> bool:
    return all(map(is_blank, row))


# Only a file's first and last rows are looked at to find the table, so that a large one need not be taken apart.
HEAD_ROWS, TAIL_ROWS = 200, 60
_MOST_ROWS_OF_A_TITLE = 60
"""A title, like the notes in the tail, is taken to fit on one printed page."""
TOTAL = re.compile(
    r"(grand |sub)?totale?s?|totaux|sum|summe|somme|gesamt(summe|ergebnis)?|insgesamt|σ|∑", re.IGNORECASE
)
_SUMMARY = re.compile(rf"{TOTAL.pattern}|mean|average|avg\.?|median|mittelwert|moyenne", re.IGNORECASE)
_PERHAPS_SUMMARY = re.compile(
    r"min(imum)?|max(imum)?|n|count|range|s\.?[de]\.?|st(d|andard)?\.? ?dev\w*\.?|var(iance)?", re.IGNORECASE
)
"""Each could be somebody's identifier, so one alone is not taken for a summary."""
_PERHAPS_TOTAL = re.compile(rf"({TOTAL.pattern}|overall|all|alle|combined|ensemble)\b.*|.*\btotal", re.IGNORECASE)
_NOTE = re.compile(
    r"[*†‡¹²³]+ ?\w|# |```|(notes?|sources?|quellen?|anmerkung\w*|legende?|key|nb|n\.b\.) ?:", re.IGNORECASE
)
_UNIT_WORDS = (
    r"years?|yrs?|jahren?|ans|months?|monaten?|mois|weeks?|wochen|days?|tagen?|hours?|[mck]m[²³23]?|[mk]g|ml|%"
)
_UNIT = re.compile(rf"[(\[]?(in )?({_UNIT_WORDS})\.?[)\]]?|[(\[][adghjmnsy]\.?[)\]]", re.IGNORECASE)
"""A single letter could be data, as m for male, unless it stands in brackets."""


@dataclass(frozen=True)
class Header:
    """The row of column names, at `position` from 0. With `has_row_names`, the first column had no heading."""

    position: int
    names: Row
    has_row_names: bool = False


def find_header(grid: Grid, name: str, stated_line: int | None) -> Header:
    lines = grid.lines or range(1, len(grid.rows) + 1)
    if stated_line is None:
        position = _below_merged_headings(grid, _likeliest_header(grid.rows[:_MOST_ROWS_OF_A_TITLE], name))
    elif stated_line in lines:
        position = lines.index(stated_line)
    else:
        raise DataError(f"{name} has no line {stated_line} to be the header")
    names = _names(grid, position)
    body = [row for row in grid.rows[position + 1 : HEAD_ROWS] if not is_empty(row)]
    longer = [row for row in body if len(row) == len(names) + 1 and not is_blank(row[-1])]
    # R gives its row names no heading. Between commas, rows that are too long more often have decimal commas.
    may_be_from_r = grid.delimiter in (SPACES, "\t") or grid.quotes_first_cells
    if may_be_from_r and body and len(longer) == len(body):
        return Header(position, ["", *names], has_row_names=True)
    return Header(position, names)


def first_row_of_data(grid: Grid, header: Header) -> int:
    """Find the position of the row below the header, or below a row of units that follows it.

    That has no number, and a unit such as mm or [years] above a column of numbers, or else nothing but units.
    It may also be mere dashes, unless later rows start with one too.
    """
    top = header.position + 1
    texts = [cells.as_text(cell) or "" for cell in (grid.rows[top] if top + 1 < len(grid.rows) else ())]
    units = [column for column, text in enumerate(texts) if _UNIT.fullmatch(text)]
    others = [text for column, text in enumerate(texts) if column not in units and text.strip("-–— ")]
    if not units and not others and len(texts) > 1 and texts[0]:
        return top + all(row[:1] != grid.rows[top][:1] for row in grid.rows[top + 1 : HEAD_ROWS])
    if not units or any(re.search(r"\d", text) for text in others):
        return top
    for column in units:
        below = [cells.as_text(row[column]) for row in grid.rows[top + 1 : HEAD_ROWS] if column < len(row)]
        entries = [text for text in below if text]
        if any(map(_UNIT.fullmatch, entries)):
            return top
        if not others or 2 * sum(bool(re.search(r"\d", text)) for text in entries) > len(entries):
            return top + 1
    return top


def warn_of_units(header: Header, top: int, lines: Sequence[int], name: str) -> None:
    if top > header.position + 1:
        caution(f"{name}, line {lines[top - 1]}: this row of units is left out")


def _likeliest_header(head: list[Row], name: str) -> int:
    """Find the fullest of the rows of text that come before the data. What is above it is a title.

    The table's own columns are the `dense` ones, which most rows fill, up to the first empty column.
    """
    width, rows = max(map(filled, head), default=0), [row for row in head if not is_empty(row)]
    counts = Counter(column for row in rows for column, cell in enumerate(row) if not is_blank(cell))
    dense = {column for column, count in counts.items() if 2 * count > len(rows)}
    spacer = next(column for column in itertools.count(min(dense, default=0)) if column not in counts)
    dense = {column for column in dense if column < spacer}
    candidates: list[int] = []
    for position, row in enumerate(head):
        numeric = sum(map(is_number_like, row))
        if numeric and candidates:
            last = head[candidates[-1]]
            # A legend makes some rows fuller than the header, but only in columns that are mostly empty or set apart.
            names_the_table = len(dense) > 1 and all(
                position < len(last) and not is_blank(last[position]) for position in dense
            )
            if filled(last) >= min(filled(row), max(width - 1, 2)) or (names_the_table and 2 * numeric >= len(dense)):
                break
        if numeric < filled(row):
            candidates.append(position)
    if not candidates:
        problem = "has no row of column names; add one, or give --header LINE" if width else "is empty"
        raise DataError(f"{name} {problem}")
    if width == 1:
        after_blank = [position for position in candidates[1:3] if is_empty(head[position - 1])]
        # A cell such as 20-30 after a missing value is no header under a title.
        after_blank = [each for each in after_blank if not any(re.match(r"\W*\d", str(cell)) for cell in head[each])]
        return after_blank[0] if after_blank and after_blank[0] - candidates[0] <= 3 else candidates[0]
    widest = max(len(head[position]) for position in candidates)
    return max(candidates, key=lambda position: (min(filled(head[position]), max(widest - 1, 2)), -position))


def _below_merged_headings(grid: Grid, position: int) -> int:
    """Move to the header's last row, where a heading that is merged downward shows it to be several rows tall."""
    return max([position, *(area.rows[-1] for area in grid.merged if area.rows[0] == position)])


def _names(grid: Grid, position: int) -> Row:
    """Return the column names. One that occurs under several merged headings, as L under Femur, becomes Femur_L."""
    names = list(grid.rows[position])
    groups: dict[int, object] = {}
    for area in grid.merged:
        heading = grid.rows[area.rows[0]][area.columns[0]]
        if position in area.rows:
            names[area.columns.start : area.columns.stop] = [heading] * len(area.columns)
        elif area.rows.stop == position and not is_blank(heading):
            groups |= dict.fromkeys(area.columns, heading)
    counts = Counter(names)
    return [
        f"{str(groups[column]).strip()}_{name}"
        if column in groups and counts[name] > 1 and not is_blank(name)
        else name
        for column, name in enumerate(names)
    ]


def rows_of_the_table(header: Header, head: Sequence[Row], tail: Sequence[Row], lines: Sequence[int], name: str) -> int:
    """Count the `tail` rows that belong to the table, and warn of the totals and notes below them.

    `head` are earlier rows of the table, and `lines` the tail's lines in the file.
    """
    end, left_out = len(tail), {}
    while end:
        if not is_empty(tail[end - 1]):
            kind = _Footer(header, [*head, *tail[: end - 1]]).kind_of(tail[end - 1])
            if kind is None:
                break
            left_out[lines[end - 1]] = kind
        end -= 1
    summaries = sorted(line for line, kind in left_out.items() if kind in ("totals", "perhaps totals"))
    if len(summaries) == 1 and left_out[summaries[0]] == "perhaps totals":
        end = lines.index(summaries[0]) + 1
        left_out = {line: kind for line, kind in left_out.items() if line > summaries[0]}
        summaries = []
    for line in summaries:
        caution(f"{name}, line {line}: this row of totals is left out")
    if notes := sorted(line for line, kind in left_out.items() if kind == "note"):
        first = next(cell for cell in tail[lines.index(notes[0])] if not is_blank(cell))
        where = f"line{'s' * (len(notes) > 1)} {listing(notes)}"
        caution(f"{name}, {where}: left out as notes under the table ('{str(first)[:40]}')")
    return end


class _Footer:
    """The rows above a last row, by which that row is judged to be data or a footer."""

    def __init__(self, header: Header, above: list[Row]) -> None:
        self.names = header.names
        self.above = [row for row in above if not is_empty(row)]
        gaps = [position for position, row in enumerate(above) if is_empty(row)]
        # A blank row ends the table, unless there are blank rows all through it.
        below_gap = above[gaps[-1] :] if gaps else []
        self.is_below_a_gap = (
            bool(gaps)
            and len(self.above) > 2 * sum(not is_empty(above[gap - 1]) for gap in gaps)
            and all(filled(row) < self._usual_fill for row in below_gap)
        )
        self.body = [row for row in (above[: gaps[-1]] if self.is_below_a_gap else above) if not is_empty(row)]

    @cached_property
    def _usual_fill(self) -> int:
        """The median number of filled cells in a row, from about 20 evenly spaced rows."""
        sample = self.above[:: 1 + len(self.above) // 20]
        return sorted(map(filled, sample))[len(sample) // 2]

    def _column(self, column: int) -> Row:
        return [row[column] for row in self.body if column < len(row) and cells.as_text(row[column]) is not None]

    def _holds_numbers(self, column: int) -> bool:
        """Tell whether the column is numeric, allowing a tenth of its cells to be remarks."""
        values = self._column(column)
        return sum(map(is_number_like, values)) > 0.9 * len(values) > 0

    def kind_of(self, row: Row) -> str | None:
        """Classify a row as "totals", "perhaps totals", "note" or "legend". Return None for a row of data."""
        if not self.body:
            return None
        used = [column for column, cell in enumerate(row) if not is_blank(cell)]
        first, label = used[0], row[used[0]]
        if all(column >= len(self.names) or is_blank(self.names[column]) for column in used) and first > 1:
            return "legend"
        is_new_text = isinstance(label, str) and label not in self._column(first)
        if is_new_text and _SUMMARY.fullmatch(label.strip(" :")):
            return "totals"
        if is_new_text and _PERHAPS_SUMMARY.fullmatch(label.strip(" :")):
            return "perhaps totals"
        lacks_its_label = first > 0 and len(self._column(0)) == len(self.body)
        if (lacks_its_label or (is_new_text and _PERHAPS_TOTAL.fullmatch(label.strip()))) and self._holds_a_sum(row):
            return "totals"
        if (is_new_text and _NOTE.match(label.strip())) or self._is_beyond_a_spacer(first):
            return "note"
        if len(self.names) == 1 or len(used) >= max(self._usual_fill, 2):
            return None
        texts = [column for column in used if cells.as_text(row[column]) and not is_number_like(row[column])]
        if self.is_below_a_gap and (any(map(self._holds_numbers, texts)) or (len(used) == 1 < self._usual_fill - 1)):
            return "note"
        is_unlike_the_rest = is_new_text and _shape(label) not in map(_shape, self._column(first))
        is_prose = used == texts == [first] and (self.is_below_a_gap or len(label.split()) > 2 or ":" in label)
        return "note" if is_unlike_the_rest and is_prose else None

    def _holds_a_sum(self, row: Row) -> bool:
        """Tell whether a cell is its column's sum or, in a long table, exceeds the sum of the rows that were seen."""
        for column, cell in enumerate(row):
            *values, last = (_number_in(entry) for entry in (*self._column(column), cell))
            if sum(value > 0 for value in values) > 2 and min(values) >= 0 < last:
                is_long = len(self.body) > HEAD_ROWS
                if math.isclose(last, math.fsum(values), rel_tol=1e-9) or (is_long and last > sum(values)):
                    return True
        return False

    def _is_beyond_a_spacer(self, column: int) -> bool:
        """Tell whether an empty column stands between the table and this one, as before a legend."""
        is_spacer = [is_blank(name) and not self._column(position) for position, name in enumerate(self.names[:column])]
        return False in is_spacer and any(is_spacer[is_spacer.index(False) :])


def _number_in(cell: object) -> float:
    number = cells.as_number((cells.as_text(cell) or "").replace(",", "."))
    return math.nan if number is None else number


def warn_of_short_rows(header: Header, widths: Indices, lines: Indices, name: str) -> None:
    """Warn if up to a tenth of the rows are short, since a cell may have dropped out of them.

    Where more are short, the program that wrote them leaves off empty last cells.
    """
    named = max((column + 1 for column, heading in enumerate(header.names) if not is_blank(heading)), default=0)
    short = lines[(widths > 1) & (widths < named)]
    if 0 < len(short) <= max(2, len(lines) // 10):
        caution(
            f"{name}, line{'s' * (len(short) > 1)} {listing(short, 5)}: fewer cells than column names. The last "
            "columns are taken as missing; if a cell has dropped out earlier in the row, the others are misplaced"
        )


def _shape(cell: object) -> str:
    """Replace a cell's numbers by 0, so that 'Grave 7' and 'Grave 12' are alike."""
    return re.sub(r"\d+", "0", str(cell).strip())


# From rows of cells to a table's columns.


def table_of_grid(grid: Grid, name: str, overrides: Overrides) -> Table:
    header = find_header(grid, name, overrides.header)
    rows, width, top = grid.rows, len(header.names), first_row_of_data(grid, header)
    lines = grid.lines or range(1, len(rows) + 1)
    warn_of_units(header, top, lines, name)
    end = len(rows)
    while end > top and is_empty(rows[end - 1]):
        end -= 1
    tail = max(top, end - TAIL_ROWS)
    end = tail + rows_of_the_table(header, rows[top : min(tail, HEAD_ROWS)], rows[tail:end], lines[tail:end], name)
    rows = _with_merged_cells_filled(grid, top)
    # In a table of one column, a blank row is a missing value.
    kept = [
        row
        for row in range(top, end)
        if (rows[row] and not is_blank(rows[row][0])) or width == 1 or not is_empty(rows[row])
    ]
    body = [
        rows[row] if len(rows[row]) == width else _fitted(rows[row], header, grid, lines[row], name) for row in kept
    ]
    if not body:
        raise DataError(f"{name} has column names but no rows")
    block = np.empty((len(body), width), dtype=object)
    block[:] = body
    frame = pd.DataFrame(block, columns=["" if heading is None else heading for heading in header.names], dtype=object)
    frame = frame.iloc[:, _distinct_columns(grid, header, frame)] if grid.merged else frame
    kept_lines = np.array([lines[row] for row in kept])
    warn_of_short_rows(header, np.array([len(rows[row]) for row in kept]), kept_lines, name)
    return Table(FrameColumns(frame), name, kept_lines, grid.delimiter, overrides.decimal, overrides.missing)


def _fitted(row: Row, header: Header, grid: Grid, line: int, name: str) -> Row:
    """Pad or cut a row to the header's width. It is an error if cells would be lost, or if it is unclear which lack."""
    width = len(header.names)
    if not is_empty(row[width:]) or (
        len(row) < width and width > 1 and (grid.delimiter == SPACES or header.has_row_names)
    ):
        advice = "; numbers with decimal commas need quotes, or semicolons between columns" * (grid.delimiter == ",")
        raise DataError(f"{name}, line {line}: there are {len(row)} cells, but {width} column names{advice}")
    return [*row, *[""] * width][:width]


def _with_merged_cells_filled(grid: Grid, top: int) -> list[Row]:
    """Copy the value of each merged range below the header into all its cells."""
    rows = [list(row) for row in grid.rows] if grid.merged else grid.rows
    for area in grid.merged:
        shown = rows[area.rows[0]][area.columns[0]]
        for row in area.rows if area.rows[0] >= top else ():
            rows[row][area.columns.start : area.columns.stop] = [shown] * len(area.columns)
    return rows


def _distinct_columns(grid: Grid, header: Header, frame: pd.DataFrame) -> list[int]:
    """List the columns to keep. Those that are merged in the header and in every row are one wide column."""
    continued = {column for area in grid.merged if header.position in area.rows for column in area.columns[1:]}
    return [
        column
        for column in range(frame.shape[1])
        if column not in continued
        or not (frame.iloc[:, column].equals(frame.iloc[:, column - 1]) or all(map(is_blank, frame.iloc[:, column])))
    ]
