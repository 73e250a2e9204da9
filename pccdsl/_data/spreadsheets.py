"""Excel workbooks as rows of cells."""

from __future__ import annotations

import html
import io
import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from pccdsl._data.cells import UncomputedFormula
from pccdsl._data.layout import Grid, Merged, Row, is_empty, is_number_like
from pccdsl._errors import DataError, Error, listing, missing_extra, suggestion

_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
_FORMULA = re.compile(
    rb"<(?:\w+:)?c ([^>]*)>\s*<(?:\w+:)?f\b(?:[^>]*/>|[^>]*>([^<]*)</(?:\w+:)?f>)\s*(?:<(?:\w+:)?v>([^<]*))?"
)


@dataclass(frozen=True)
class _Sheet:
    title: str
    is_hidden: bool
    read: Callable[[], Grid]


def spreadsheet_grid(content: bytes, name: str, title: str | None) -> Grid:
    try:
        sheets = _sheets_of_xlsx(content, name) if content.startswith(b"PK") else _sheets_of_xls(content, name)
        return _chosen(sheets, name, title)
    except Error:
        raise
    except Exception as error:  # The libraries raise whatever a damaged file happens to cause.
        raise DataError(f"{name}: this cannot be read as an Excel file ({error})") from None


def _chosen(sheets: list[_Sheet], name: str, title: str | None) -> Grid:
    """Read the sheet with this title, or else the only visible one that holds data."""
    if title is not None:
        grid = next((candidate.read() for candidate in sheets if candidate.title == title), Grid([]))
        if len(grid.rows) < 2:
            titles = [candidate.title for candidate in sheets if len(candidate.read().rows) > 1]
            raise DataError(
                f"{name}: no sheet '{title}' holds data; there is {listing(titles)}{suggestion(title, titles)}"
            )
        return grid
    grids = {
        candidate.title: grid
        for candidate in sheets
        if not candidate.is_hidden and len((grid := candidate.read()).rows) > 1
    }
    if not grids and (hidden := [candidate.title for candidate in sheets if candidate.is_hidden]):
        raise DataError(f"{name}: no visible sheet holds data; choose a hidden one ({listing(hidden)}) with --sheet")
    # A sheet of notes has no numbers.
    numeric = {title: grid for title, grid in grids.items() if any(any(map(is_number_like, row)) for row in grid.rows)}
    if len(grids := numeric or grids) > 1:
        raise DataError(f"{name}: several sheets hold data ({listing(grids)}); choose one with --sheet")
    return next(iter(grids.values()), Grid([]))


def _grid(rows: list[Row], merged: list[Merged]) -> Grid:
    """Make a grid of the cells that hold something, since formatting alone can make a sheet a million rows long."""
    for row in rows:
        while row and row[-1] in (None, ""):
            row.pop()
    while rows and is_empty(rows[-1]):
        rows.pop()
    merged = [area for area in merged if area.rows[0] < len(rows) and area.columns[0] < len(rows[area.rows[0]])]
    width = max([0, *map(len, rows), *(min(area.columns.stop, area.columns.start + 100) for area in merged)])
    cells = [["" if cell is None else cell for cell in row] + [""] * (width - len(row)) for row in rows]
    inside = (Merged(area.rows[: len(rows) - area.rows[0]], area.columns[: width - area.columns[0]]) for area in merged)
    return Grid(cells, merged=tuple(inside))


def _sheets_of_xlsx(content: bytes, name: str) -> list[_Sheet]:
    import openpyxl
    from openpyxl.utils.cell import range_boundaries

    archive = zipfile.ZipFile(io.BytesIO(content))
    if "content.xml" in archive.namelist():
        return _sheets_of_open_document(content, name)
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)

    def read(sheet: Any) -> Grid:
        sheet.reset_dimensions()  # Some programs state them wrongly.
        rows, merged = [list(row) for row in sheet.iter_rows(values_only=True)], []
        # Reading row by row, openpyxl tells neither of merged cells nor of formulas that were never computed.
        xml = archive.read(sheet._worksheet_path)
        for reference in _MERGED.findall(xml):
            left, top, right, bottom = range_boundaries(reference.decode())
            merged.append(Merged(range(top - 1, bottom), range(left - 1, right)))
        _mark_uncomputed_formulas(rows, xml, bool(book.calculation and book.calculation.fullCalcOnLoad))
        return _grid(rows, merged)

    return [_Sheet(sheet.title, sheet.sheet_state != "visible", partial(read, sheet)) for sheet in book.worksheets]


def _mark_uncomputed_formulas(rows: list[Row], xml: bytes, is_computed_on_opening: bool) -> None:
    """Mark the formulas that have no true value. A program that does not compute them stores none, or 0 for each."""
    from openpyxl.utils.cell import coordinate_to_tuple

    formulas = _FORMULA.findall(xml)
    are_stand_ins = is_computed_on_opening and all(value in (b"", b"0") for _, _, value in formulas)
    for attributes, formula, value in formulas:
        place = re.search(rb'\br="([A-Z]+\d+)"', attributes)
        if place and (are_stand_ins or (not value and b't="str"' not in attributes)):
            row, column = coordinate_to_tuple(place.group(1).decode())
            rows += [[] for _ in range(row - len(rows))]
            rows[row - 1] += [None] * (column - len(rows[row - 1]))
            rows[row - 1][column - 1] = UncomputedFormula("=" + html.unescape(formula.decode()))


def _sheets_of_open_document(content: bytes, name: str) -> list[_Sheet]:
    import pandas as pd

    try:
        sheets = pd.read_excel(io.BytesIO(content), sheet_name=None, header=None, dtype=object, na_filter=False)
    except ImportError:
        raise DataError(f"{name}: save this spreadsheet as .xlsx or .csv") from None
    if re.search(rb'-spanned="(?!1")', zipfile.ZipFile(io.BytesIO(content)).read("content.xml")):
        raise DataError(f"{name} has merged cells, which are read only from Excel's formats; save it as .xlsx")
    cells = {str(title): frame.fillna("#VALUE!").to_numpy().tolist() for title, frame in sheets.items()}
    return [_Sheet(title, False, partial(_grid, rows, [])) for title, rows in cells.items()]


def _sheets_of_xls(content: bytes, name: str) -> list[_Sheet]:
    try:
        import xlrd
    except ImportError:
        raise missing_extra(f"Reading {name}", "xls") from None
    book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())

    def value_of(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return xlrd.xldate_as_datetime(cell.value, book.datemode) if cell.ctype == xlrd.XL_CELL_DATE else cell.value

    def read(sheet: Any) -> Grid:
        merged = [Merged(range(top, bottom), range(left, right)) for top, bottom, left, right in sheet.merged_cells]
        return _grid([list(map(value_of, row)) for row in sheet.get_rows()], merged)

    return [_Sheet(sheet.name, bool(sheet.visibility), partial(read, sheet)) for sheet in book.sheets()]
