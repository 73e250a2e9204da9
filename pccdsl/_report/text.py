"""Tables for the terminal."""

from __future__ import annotations

import math
import re
import textwrap
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pccdsl._tables import p_text

WIDTH = 100
# Control characters, halves of surrogate pairs, and the two code points that XML forbids besides.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True)
class Section:
    """A table ready to be shown: every cell is text. A row of one cell is a subheading."""

    title: str
    header: list[str]
    rows: list[list[str]]
    text_columns: int = 1
    notes: list[str] = field(default_factory=list)


def number(value: Any) -> str:
    """Seven digits, as Stata prints them, and a dot for what is not available."""
    if value is None or value is pd.NA or (isinstance(value, float | np.floating) and math.isnan(value)):
        return "."
    if not isinstance(value, float | np.floating):
        return one_line(str(value))
    value = float(value)
    if value == 0 or math.isinf(value):
        return f"{value + 0.0:g}"
    if 1e-3 <= abs(value) < 1:
        return f"{value:.7f}"
    return f"{value:#.7g}".rstrip(".") if 1 <= abs(value) < 1e7 else f"{value:.5g}"


def _cell(value: Any, column: str, row: Any, marks: Mapping[Any, Any]) -> str:
    """Write one cell. The table's `marks` say whether it has p-values, and which of its columns are counts."""
    if "_untested" in marks and column in ("z", "p"):
        if row in marks["_untested"] or math.isnan(value):
            return ""
        return f"{value:.2f}" if column == "z" else p_text(value)
    if column in np.atleast_1d(marks.get("over", ())).tolist() and isinstance(value, float):
        return f"{value:.10g}"
    if column in marks.get("_counts", ()):
        return f"{value:.2f}".removesuffix(".00")
    return number(value)


def section_of(table: pd.DataFrame, title: str = "") -> Section:
    numeric = [table[name].dtype.kind in "iuf" for name in table.columns] if table.columns.is_unique else []
    header = [one_line(str(name)) for name in table.columns]
    rows = [
        [_cell(cell, name, row[0], table.attrs) for name, cell in zip(header, row, strict=True)]
        for row in table.itertuples(index=False)
    ]
    text_columns = numeric.index(True) if True in numeric else len(table.columns)
    return Section(title, header, rows, text_columns, list(table.attrs.get("notes", ())))


def printable(text: str, keep: str = "\n") -> str:
    """With a space for each character, other than those to `keep`, that could drive a terminal or spoil a file."""
    return _UNPRINTABLE.sub(lambda match: match[0] if match[0] in keep else " ", text)


def one_line(text: str) -> str:
    return printable(text, keep="")


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(1 + (unicodedata.east_asian_width(each) in "WF") for each in text if not unicodedata.combining(each))


def paragraph(text: str, indent: str = "") -> str:
    if "\n" in text:
        return text
    return textwrap.fill(text, WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)


def render(section: Section) -> str:
    full = [row for row in (section.header, *section.rows) if len(row) == len(section.header)]
    widths = [max(map(_width, column)) for column in zip(*full, strict=True)]

    def line(cells: Sequence[str]) -> str:
        if len(cells) < len(widths):
            return cells[0]
        gaps = [" " * (width - _width(cell)) for cell, width in zip(cells, widths, strict=True)]
        return "  ".join(
            cell + gap if at < section.text_columns or section.header[at] in ("warning", "prior") else gap + cell
            for at, (cell, gap) in enumerate(zip(cells, gaps, strict=True))
        ).rstrip()

    rule = "-" * (sum(widths) + 2 * len(widths) - 2)
    table = [line(section.header), rule, *map(line, section.rows)]
    return printable("\n".join([*filter(None, [section.title]), *table, *map(paragraph, section.notes)]))
