"""Large text files, through pandas' parser, and only the columns that are asked for.

pandas passes over much that `delimited` would refuse or read otherwise. So the bytes are first checked to be a regular
table, and a column counts as parsed only if every cell of it is a plain number or missing.
"""

from __future__ import annotations

import io
import itertools
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, cached_property, partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pccdsl._arrays import Floats, Indices
from pccdsl._data import cells
from pccdsl._data.columns import Columns
from pccdsl._data.delimited import text_grid
from pccdsl._data.layout import (
    HEAD_ROWS,
    SPACES,
    TAIL_ROWS,
    Grid,
    Overrides,
    find_header,
    first_row_of_data,
    is_empty,
    rows_of_the_table,
    warn_of_short_rows,
    warn_of_units,
)
from pccdsl._data.table import Table
from pccdsl._errors import muted

_PIECE = 1 << 20
"""The bytes that a thread scans at once. Its temporary arrays then stay in the processor's cache."""
_FEWEST_LINES, _MOST_THREADS = 2000, 4
"""A call of pandas has a fixed cost, so it gets many lines. Each thread holds a piece in memory, so they are few."""
_NEWLINE, _QUOTE, _TAB = b'\n"\t'
_MOST_PASSES = 6
"""A fit announces its columns and needs fewer passes. A caller that needs more is going through all the columns."""
Result = TypeVar("Result")


def quick_table(content: bytes, name: str, delimiter: str, overrides: Overrides) -> Table | None:
    """Read UTF-8 text as a table. Return None for a short or irregular file, which is then read cell by cell."""
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    content = content if content.endswith(b"\n") else content + b"\n"
    scanned = _scan(content, delimiter) if delimiter.isascii() else None
    if scanned is None or (overrides.header or 0) > HEAD_ROWS // 2:
        return None
    starts, widths = scanned

    def grid_of(first: int, end: int) -> Grid:
        return text_grid(content[starts[first] : starts[end]].decode(), name, delimiter)

    # Only a line that starts with no letter, digit or sign can be blank.
    first_bytes = np.frombuffer(content, np.uint8)[starts[:-1]]
    is_blank = (first_bytes <= _QUOTE) | (first_bytes == ord(delimiter)) | (first_bytes > 127)
    nothing = f' \t\n"{delimiter}'.encode()
    for line in np.flatnonzero(is_blank).tolist():
        rest = content[starts[line] : starts[line + 1]].strip(nothing)
        is_blank[line] = not (rest and _QUOTE < rest[0] < 127) and is_empty(grid_of(line, line + 1).rows[0])
    end = len(widths) - int(is_blank[::-1].argmin())
    if end < HEAD_ROWS + TAIL_ROWS:
        return None
    head, tail = grid_of(0, HEAD_ROWS), end - TAIL_ROWS
    header = find_header(head, name, overrides.header)
    top, width = first_row_of_data(head, header), len(header.names)
    footer = header, head.rows[top:], grid_of(tail, end).rows, range(tail + 1, end + 1), name
    with muted():
        end = tail + rows_of_the_table(*footer)
    kept = top + np.flatnonzero(~is_blank[top:end] | (width == 1))
    least = width if width > 1 and (delimiter == SPACES or header.has_row_names) else 0
    # Some programs end every row with a delimiter.
    endings = tuple(f"{delimiter}{cell}\n".encode() for cell in ("", '""') if delimiter != SPACES)
    is_regular = all(
        widths[line] == width + 1 and content.endswith(endings, 0, starts[line + 1])
        for line in kept[widths[kept] > width]
    )
    if not len(kept) or (widths[kept] < least).any() or not is_regular:
        return None
    warn_of_units(header, top, range(1, top + 1), name)
    rows_of_the_table(*footer)
    warn_of_short_rows(header, widths[kept], kept + 1, name)
    columns = TextColumns(content, starts[top : end + 1], kept - top, header.names, delimiter, overrides.decimal)
    return Table(columns, name, kept + 1, delimiter, overrides.decimal, overrides.missing)


def _on_all_cores(work: Callable[[Any], Result], pieces: Sequence[Any]) -> list[Result]:
    """Map over the pieces in threads, which helps because NumPy and pandas' parser release the interpreter's lock."""
    if len(pieces) == 1:
        return [work(pieces[0])]
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        return list(pool.map(work, pieces))


def _scan(content: bytes, delimiter: str) -> tuple[Indices, Indices] | None:
    """Find where each line starts, with the file's end, and its number of cells. Return None on irregular quoting."""
    cuts = [0]
    while cuts[-1] < len(content):
        cuts.append(content.find(b"\n", cuts[-1] + _PIECE) + 1 or len(content))
    pieces = [np.frombuffer(content, np.uint8, end - start, start) for start, end in itertools.pairwise(cuts)]
    scanned = [scan for scan in _on_all_cores(partial(_scan_lines, delimiter=delimiter), pieces) if scan is not None]
    if len(scanned) < len(pieces):
        return None
    starts = [cut + ends + 1 for cut, (ends, _) in zip(cuts[:-1], scanned, strict=True)]
    return np.concatenate([[0], *starts]), np.concatenate([widths for _, widths in scanned])


def _scan_lines(piece: NDArray[np.uint8], delimiter: str) -> tuple[Indices, Indices] | None:
    """Find where each of these whole lines ends, and its number of cells."""
    ends, is_quote = piece == _NEWLINE, piece == _QUOTE
    is_edge = (piece == ord(delimiter)) | ends
    if delimiter == SPACES:
        is_edge |= piece == _TAB
    if len(quotes := np.flatnonzero(is_quote)):
        is_inside, may_touch = np.logical_xor.accumulate(is_quote), is_edge | is_quote
        if (is_inside & ends).any() or not (may_touch[quotes[::2] - 1] & may_touch[quotes[1::2] + 1]).all():
            return None
        is_edge &= ~is_inside
    # A cell ends at each delimiter and line end; between spaces, only at the first of a run.
    cell_ends = np.flatnonzero(is_edge & ~np.roll(is_edge, 1) if delimiter == SPACES else is_edge)
    line_ends = np.flatnonzero(ends)
    return line_ends, np.diff(np.searchsorted(cell_ends, line_ends, "right"), prepend=0)


@cache
def _exact_parsing() -> dict[str, str]:
    """Return the option that older versions of pandas need to round the last digit of a long number correctly."""
    values = np.random.default_rng(0).normal(size=200) * 10.0 ** np.arange(-100, 100)
    parsed = pd.read_csv(io.StringIO("\n".join(map(repr, values.tolist()))), header=None)[0]
    return {} if (parsed == values).all() else {"float_precision": "round_trip"}


class TextColumns(Columns):
    """The columns of a regular text file, each parsed when it is first wanted.

    `starts` has where each of the table's lines starts, and where the last ends. The lines `kept` are its rows.
    """

    def __init__(
        self, content: bytes, starts: Indices, kept: Indices, headings: list[Any], delimiter: str, decimal: str | None
    ) -> None:
        super().__init__(headings, pd.RangeIndex(len(kept)))
        self._content, self._starts, self._delimiter, self._decimal = content, starts, delimiter, decimal
        self._kept = kept if len(kept) < len(starts) - 1 else slice(None)
        self._numbers: dict[int, Floats | None] = {}
        self._texts: dict[int, pd.Series] = {}
        self._wanted_numbers: set[int] = set()
        self._wanted_texts: set[int] = set()
        self._passes = 0

    def expect(self, positions: Iterable[int], as_typed: bool) -> None:
        (self._wanted_texts if as_typed else self._wanted_numbers).update(positions)

    def stored(self, position: int) -> pd.Series:
        if position not in self._texts:
            self._wanted_texts.add(position)
            self._read_what_is_wanted()
        return self._texts[position]

    def numbers(self, position: int) -> Floats | None:
        if position not in self._numbers and position not in self._wanted_texts:
            self._wanted_numbers.add(position)
            self._read_what_is_wanted()
        return self._numbers.get(position)

    def first_cells(self, rows: int) -> Iterable[Any]:
        lines = min(rows, len(self.index)) if isinstance(self._kept, slice) else self._kept[:rows][-1] + 1
        grid = text_grid(self._content[self._starts[0] : self._starts[lines]].decode(), "", self._delimiter)
        return (cell for row in grid.rows for cell in row)

    @cached_property
    def _mark(self) -> str | None:
        """The decimal mark, if it is so certain that no column's own cells could overrule it."""
        if self._decimal is not None or self._delimiter == ",":
            return None if self._decimal == self._delimiter else self._decimal or "."
        proven = self.decimal_marks
        return next(iter(proven)) if len(proven) == 1 else "." if not proven and self._delimiter != ";" else None

    def _read_what_is_wanted(self) -> None:
        """Parse the wanted columns in one pass over the file. After `_MOST_PASSES`, parse all columns."""
        self._passes += 1
        texts = self._wanted_texts - self._texts.keys()
        wanted = set(range(len(self.headings))) if self._passes > _MOST_PASSES else self._wanted_numbers
        numbers = wanted - self._numbers.keys() - self._wanted_texts
        count = len(self._starts) - 1
        parsed = {column: np.empty(count, object if column in texts else float) for column in texts | numbers}

        def parse(lines: range) -> set[int]:
            """Parse these lines, and return the columns in which some cell is no plain number."""
            irregular = set()
            for position, column in self._parsed(lines, texts, numbers).items():
                if position in texts or self._are_plain_numbers(column):
                    parsed[position][lines.start : lines.stop] = column.to_numpy()[1:]
                else:
                    irregular.add(position)
            return irregular

        size = max(_FEWEST_LINES, _PIECE // 2 // len(self.headings))
        irregular = set().union(
            *_on_all_cores(parse, [range(count)[first : first + size] for first in range(0, count, size)])
        )
        self._texts |= {column: pd.Series(parsed[column][self._kept], dtype=object, copy=False) for column in texts}
        self._numbers |= {column: None if column in irregular else parsed[column][self._kept] for column in numbers}
        self._wanted_texts |= irregular & self._wanted_numbers

    def _parsed(self, lines: range, texts: set[int], numbers: set[int]) -> pd.DataFrame:
        """Parse the lines under a full row of zeros, since pandas takes the table's width from its first row."""
        names = list(range(len(self.headings) + 1))
        first_row = (self._delimiter.join("0" * len(names)) + "\n").encode()
        return pd.read_csv(
            io.BytesIO(first_row + memoryview(self._content)[self._starts[lines.start] : self._starts[lines.stop]]),
            sep=r"\s+" if self._delimiter == SPACES else self._delimiter,
            header=None,
            names=names,
            usecols=sorted(texts | numbers),
            dtype=dict.fromkeys(texts, object),
            na_values=dict.fromkeys(numbers, cells.MISSING_TEXTS),
            keep_default_na=False,
            decimal=self._mark or ".",
            low_memory=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            **_exact_parsing(),
        )

    def _are_plain_numbers(self, column: pd.Series) -> bool:
        if column.dtype.kind == "f":
            # pandas takes more spellings of infinity than `cells` does.
            return self._mark is not None and not np.isinf(column.to_numpy()).any()
        return bool(column.dtype.kind == "i")
