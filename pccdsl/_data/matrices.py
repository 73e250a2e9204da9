"""Tables of counts as people have them: bare numbers, or with a title, labels and totals."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pccdsl._arrays import Floats
from pccdsl._data import cells
from pccdsl._data.columns import FrameColumns
from pccdsl._data.files import read_file
from pccdsl._data.frames import frame_of
from pccdsl._data.layout import SPACES, TOTAL, Grid, Overrides, Row, filled, is_blank, is_empty, is_number_like
from pccdsl._data.table import Table
from pccdsl._errors import DataError, caution

Line = tuple[int, Row]
"""A row of cells, after its line number in the file."""
_ROUNDING_OF_TOTALS = 2e-3
"""The relative error allowed in a total, since published tables round their fractional counts."""
_LABEL_HEADING = re.compile(
    r"(stage|stade|stadium|stufe|phase|score|class|klasse|age|âge|alter|id|no|nr|index|unnamed: 0)e?s?\b\D*",
    re.IGNORECASE,
)
"""Headings of the top left cell that show the numbers to its right to be a header."""
_STAGE_HEADING = re.compile(r"(stage|stade|stadium|stufe|phase|score|id|no|nr|index|unnamed: 0)s?\b\D*", re.IGNORECASE)
"""Headings that show the numbers below them to be labels. "Age" and "class" do not, as they also head counts."""


@dataclass(frozen=True)
class Matrix:
    """A table of counts, rows × columns, without its totals. `name` is that of its source, for messages."""

    name: str
    values: Floats
    row_labels: list[str] | None = None
    column_labels: list[str] | None = None

    @property
    def transposed(self) -> Matrix:
        return Matrix(self.name, self.values.T, self.column_labels, self.row_labels)


def read_matrix(source: Any, name: str, overrides: Overrides | None = None) -> Matrix:
    """Read counts from a file, a DataFrame or Series, or an array. `name` is for messages where there is no file."""
    overrides = overrides or Overrides()
    if isinstance(source, Matrix):
        return source
    if isinstance(source, str | os.PathLike):
        name, source = read_file(source, overrides, headed=False)
    if isinstance(source, pd.Series | pd.DataFrame | Table):
        frame = frame_of(source) if isinstance(source, Table) else pd.DataFrame(source)
        header = [] if isinstance(frame.columns, pd.RangeIndex) else [[str(column) for column in frame.columns]]
        rows = header + frame.to_numpy(object).tolist()
        if not isinstance(frame.index, pd.RangeIndex):
            # As in a spreadsheet, an apostrophe keeps a numeric label from being read as a count.
            labels = [""] * len(header) + [f"'{label}" for label in frame.index]
            rows = [[label, *row] for label, row in zip(labels, rows, strict=True)]
        source, overrides = Grid(rows), replace(overrides, header=1 if header else None)
    if not isinstance(source, Grid):
        try:
            source = Grid(np.atleast_2d(np.array(source, dtype=float)).tolist())
        except (ValueError, TypeError):
            raise DataError(f"{name} is a file, a DataFrame, or an array of numbers with rows of one length") from None
        return _without_totals(Matrix(name, _numbers(name, list(enumerate(source.rows, 1)), None, overrides, 0)))
    return _without_totals(_from_grid(source, name, overrides))


def _text(cell: Any) -> str:
    return cells.as_text(cell) or ""


def _from_grid(grid: Grid, name: str, overrides: Overrides) -> Matrix:
    """Split a grid into its header, its row labels and its counts."""
    lines = _filled_lines(grid, overrides.header)
    header, body = _header_and_body(lines, grid.delimiter, name, overrides.header)
    width = len(body[0][1])
    for number, row in body:
        if len(row) != width:
            raise DataError(
                f"{name}, line {number}: there are {len(row)} cells, but {width} in line "
                f"{body[0][0]}; a label with spaces needs quotes"
            )
    if header is not None and (
        len(header) not in (width - 1, width) or filled(header) < width - 1 or (len(header) == 1 < width - 1)
    ):
        header = None  # It does not match the columns, so it is a title.
    labelled = width > 1 and _has_row_labels(name, header, [row[0] for _, row in body], width)
    values = _numbers(
        name, [(number, row[labelled:]) for number, row in body], grid.delimiter, overrides, int(labelled)
    )
    row_labels = [_text(row[0]).removeprefix("'") for _, row in body] if labelled else None
    column_labels = None
    if header and len(header) >= values.shape[1]:
        column_labels = list(map(_text, header[len(header) - values.shape[1] :]))
    return Matrix(name, values, row_labels, column_labels)


def _filled_lines(grid: Grid, stated_header: int | None) -> list[Line]:
    """Return the lines from any stated header on, without the empty rows and columns."""
    lines = [(number, list(row)) for number, row in enumerate(grid.rows, 1) if not is_empty(row)]
    lines = [(number, row) for number, row in lines if number >= (stated_header or 0)]
    used = [
        column
        for column in range(max((len(row) for _, row in lines), default=0))
        if any(column < len(row) and not is_blank(row[column]) for _, row in lines)
    ]
    return [(number, [row[column] for column in used if column < len(row)]) for number, row in lines]


def _header_and_body(
    lines: list[Line], delimiter: str | None, name: str, stated_header: int | None
) -> tuple[Row | None, list[Line]]:
    """Find the lines of counts, and the line above them, which may be a header or only a title.

    A line of counts is at least half numbers, and ends in one. Between spaces, its label may take one more cell.
    """
    candidates = {position: row for position, (number, row) in enumerate(lines) if number != stated_header}
    numeric = [
        position
        for position, row in candidates.items()
        if 2 * sum(map(is_number_like, row)) >= len(row) - (delimiter == SPACES) > -1 and is_number_like(row[-1])
    ]
    numeric = numeric or [position for position, row in candidates.items() if any(map(is_number_like, row[1:]))]
    if not numeric:
        raise DataError(f"{name} holds no table of numbers")
    body = lines[numeric[0] : numeric[-1] + 1]
    # A later line with several cells is kept, so that a faulty last row is an error and not a footnote.
    for number, row in lines[numeric[-1] + 1 :]:
        if filled(row) > 1 and (delimiter != SPACES or sum(map(is_number_like, row)) * 2 >= len(row)):
            body.append((number, row))
    header = lines[numeric[0] - 1][1] if numeric[0] else None
    if stated_header is None and len(body) > 1 and _is_numeric_header(body, header):
        return body[0][1], body[1:]
    return header, body


def _is_numeric_header(body: list[Line], above: Row | None) -> bool:
    """Tell whether the first row of numbers is really a header of age limits.

    It must ascend, and its first cell must be absent, blank or a heading. `above` is the line before it.
    """
    first, second = body[0][1], body[1][1]
    is_short = len(first) == len(second) - 1
    ages = [cells.as_number(_text(cell)) for cell in first[not is_short :]]
    if not ages or None in ages or not (np.diff(np.array(ages, float)) > 0).all():
        return False
    if is_short or is_blank(first[0]):
        return not is_blank(second[0])
    is_heading = not is_number_like(first[0]) and (
        is_number_like(second[0]) or _LABEL_HEADING.fullmatch(_text(first[0])) is not None
    )
    return len(ages) > 1 and is_heading and (above is None or filled(above) < len(first) - 1)


def _has_row_labels(name: str, header: Row | None, first_column: Row, width: int) -> bool:
    """Tell whether the first column holds labels: it is mostly words, is headed as labels, or counts 1, 2, 3 …."""
    if 2 * sum(map(is_number_like, first_column)) < len(first_column) or TOTAL.fullmatch(_text(first_column[-1])):
        return True
    if header is not None and (
        len(header) < width or is_blank(header[0]) or _STAGE_HEADING.fullmatch(_text(header[0]))
    ):
        return True
    numbers = [cells.as_number(_text(cell)) for cell in first_column]
    counts_up = len(numbers) > 3 and any(numbers == list(range(start, start + len(numbers))) for start in (0, 1))
    if counts_up and header is None:
        raise DataError(
            f"{name}: the first column counts 1, 2, 3 …, and could be labels or counts; add a header row, "
            f"with that column headed 'stage' if it is labels"
        )
    return counts_up


def _numbers(name: str, body: list[Line], delimiter: str | None, overrides: Overrides, skipped: int) -> Floats:
    """Read the counts as one long column, so that all share a decimal mark, and cite a fault by line and column.

    `skipped` is the number of columns of labels to their left.
    """
    width = len(body[0][1])
    flat = pd.DataFrame({"cell": pd.Series([cell for _, row in body for cell in row], dtype=object)})
    lines = np.repeat([number for number, _ in body], width)
    table = Table(FrameColumns(flat), name, lines, delimiter, overrides.decimal, overrides.missing)
    try:
        values = table.numbers("cell")
        if (bad := ~(np.isfinite(values) & (values >= 0))).any():
            value = values[bad.argmax()]
            is_gap = np.isnan(value)
            problem = "the cell is empty; write 0 if that is meant" if is_gap else f"{value:g} is negative or infinite"
            raise table.refuse(bad, "cell", problem)
    except DataError as error:

        def place(match: re.Match[str]) -> str:
            return f"line {match.group(2)}, column {(int(match.group(1)) - 1) % width + skipped + 1}"

        raise DataError(
            re.sub(r"row (\d+) \(line (\d+)\), column 'cell'", place, str(error)).replace("more row", "more cell")
        ) from None
    return values.reshape(-1, width)


def _without_totals(matrix: Matrix) -> Matrix:
    """Drop a last row or column of totals. One that is labelled so must add up, and any other gets a warning."""
    for kind in ("row", "column"):
        values, labels = matrix.values, matrix.row_labels
        is_labelled = labels is not None and TOTAL.fullmatch(labels[-1].strip(" :")) is not None
        adds_up = len(values) > 1 and np.allclose(values[:-1].sum(axis=0), values[-1], rtol=_ROUNDING_OF_TOTALS, atol=0)
        if is_labelled and not adds_up:
            raise DataError(
                f"{matrix.name}: the last {kind} is headed '{(labels or [''])[-1]}', "
                f"but is not the sum of the others; check the counts"
            )
        # A single list can add up by chance; three at once will not.
        is_bare_total = adds_up and len(values) > 2 and np.count_nonzero(values[-1]) > 2
        if is_bare_total and not is_labelled:
            caution(f"{matrix.name}: the last {kind} is the sum of the others, and is left out as a total")
        if is_labelled or is_bare_total:
            matrix = replace(matrix, values=values[:-1], row_labels=labels and labels[:-1])
        matrix = matrix.transposed
    return matrix
