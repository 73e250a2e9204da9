"""Delimited text, cell by cell. This is the reading that `quick_text` must agree with."""

from __future__ import annotations

import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from pccdsl._data.layout import HEAD_ROWS, SPACES, Grid, Row, is_number_like
from pccdsl._errors import DataError

_DELIMITERS = ("\t", ";", ",", "|", SPACES)
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": SPACES, "comma": ",", "semicolon": ";"}
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*(?=[\r\n])')
ONE_COLUMN = "\x1f"
"""The delimiter of a file that has none."""
HEAD_CHARACTERS = 200_000
"""How much text the delimiter is guessed from. It holds the `HEAD_ROWS` of a file with a hundred columns."""
_LEAD, _LEAD_OF_SPACES = 0.15, 0.3
"""How much better a later one of `_DELIMITERS` must score. Spaces need more, since labels and titles hold them too."""
_PENALTY_FOR_QUOTES = 0.6
"""The share of its score that a delimiter loses if it leaves quotes in every row. Some cells do hold them."""
_REGULAR, _REGULAR_UNDER_ONE_WORD = 0.6, 0.9
"""The share of rows that must be equally wide in a table between spaces. A first line of one word asks for more."""
_TITLE_ROWS = 4
"""Two lines of title, the header and the first row of data."""
_JOINS_A_RANGE = re.compile(r"to|bis|à|tot|±|\+/?-", re.IGNORECASE)
"""A dash is not among these, since a column of dashes may be one of missing values."""


def delimiter_of(head: str, stated: str | None, headed: bool) -> str:
    """Take the delimiter that the user states, or that of Excel's line `sep=;`, or else guess it from the head."""
    declared = _DECLARATION.match(head)
    delimiter = _DELIMITER_NAMES.get(stated or "", stated) or (declared.group(1) if declared else None)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise DataError("the delimiter is one character, or the word tab or space")
    return delimiter or _sniffed(head, headed)


def text_grid(text: str, name: str, delimiter: str) -> Grid:
    declared = _DECLARATION.match(text)
    lines = _lines(text[declared.end() :] if declared else text, delimiter)
    rows, starts = [], []
    for start, row in _records(lines, delimiter, name):
        rows.append(row)
        starts.append(start + 1)
    last_of_head = lines[starts[min(len(starts), 20) // 2] - 1] if starts else ""
    return Grid(rows, delimiter, lines=starts, quotes_first_cells=last_of_head.startswith('"'))


def _lines(text: str, delimiter: str) -> list[str]:
    lines = list(io.StringIO(text, newline=None))
    return [line.replace("\t", " ").strip() + "\n" for line in lines] if delimiter == SPACES else lines


def _parsed(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[Row]:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _records(lines: Sequence[str], delimiter: str, name: str) -> Iterator[tuple[int, Row]]:
    """Yield each row's first line, counted from 0, and its cells."""
    position = 0
    while position < len(lines):
        line, count = lines[position], 1
        try:
            if '"' not in line and delimiter != SPACES:
                row = [cell.lstrip(" ") for cell in line.rstrip("\n").split(delimiter)] if line != "\n" else []
            else:
                row = next(_parsed([_with_quotes_doubled(line.rstrip("\n"), delimiter) + "\n"], delimiter))
                if row and row[-1].endswith("\n"):
                    row, count = _with_open_quote(lines, position, delimiter)
        except csv.Error:
            raise DataError(f"{name}, line {position + 1}: a cell is too long to be data") from None
        yield position, row
        position += count


def _with_quotes_doubled(line: str, delimiter: str) -> str:
    r"""R writes a quotation mark within a cell as \", where others write two."""
    for spelling in (line, line.replace('\\"', '""')) if '\\"' in line else ():
        with contextlib.suppress(csv.Error):
            next(_parsed([spelling], delimiter, strict=True))
            if spelling.count('"') % 2 == 0:
                return spelling
    return line


def _with_open_quote(lines: Sequence[str], position: int, delimiter: str) -> tuple[Row, int]:
    """Read a row whose line ends within quotes, and return it with the number of lines that it takes.

    The quotation mark may open a cell with line breaks. Or it is a stray one, and must not swallow the rows below.
    """
    line = lines[position].rstrip("\n")
    opening = line.rindex('"')
    literal = next(_parsed([line[:opening] + "\0" + line[opening + 1 :]], delimiter))
    literal = [cell.replace("\0", '"') for cell in literal]
    following = (lines[number] for number in range(position, len(lines)))
    reader = csv.reader(following, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        row = next(reader)
    except csv.Error:
        return literal, 1
    widths = {len(row), len(literal)}
    for swallowed in lines[position + 1 : position + reader.line_num]:
        cells = swallowed.split(None if delimiter == SPACES else delimiter)
        if widths != {len(cells)} or len(cells) == 1:
            return row, reader.line_num
    return literal, 1


def _sniffed(head: str, headed: bool) -> str:
    """Guess the delimiter under which most lines have the same width above 1, with a line of names among them."""
    best, best_share = ONE_COLUMN, 0.0
    for delimiter in _DELIMITERS:
        records = itertools.islice(_records(_lines(head, delimiter), delimiter, ""), HEAD_ROWS)
        try:
            rows = [row for _, row in records if any(map(str.strip, row))]
        except DataError:
            continue
        widths = Counter(len(row) for row in rows if any(map(is_number_like, row))) or Counter(map(len, rows))
        width = max(widths, key=lambda count: (widths[count], count), default=1)
        names = [row for row in rows if len(row) > 1 and sum(map(is_number_like, row)) * 2 <= len(row)]
        if width == 1 or (headed and not names):
            continue
        if headed and delimiter == SPACES and _are_words_of_one_column(rows, width, names):
            continue
        # Cells that still hold blanks between numbers mean that the commas were decimal commas.
        if not headed and delimiter == "," and any(re.search(r"\d\s+\d", cell) for row in rows[-2:] for cell in row):
            continue
        share = sum(len(row) == width for row in rows) / len(rows)
        share += any(len(row) == width or len(row) == width - 1 for row in names) * headed
        # Under the wrong delimiter, quotation marks end up inside the cells.
        share *= 1 - _PENALTY_FOR_QUOTES * sum(any('"' in cell for cell in row) for row in rows) / len(rows)
        if share > best_share + bool(best_share) * (_LEAD_OF_SPACES if delimiter == SPACES else _LEAD):
            best, best_share = delimiter, share
    return best


def _are_words_of_one_column(rows: list[Row], width: int, names: list[Row]) -> bool:
    """Tell whether rows that were split at spaces are the cells of one column, such as "20 to 30" and "infans I".

    `width` is the commonest, and `names` are the rows that could be a header. A title and notes do not count.
    """
    regular = [position for position, row in enumerate(rows) if len(row) == width]
    share = len(regular) / (regular[-1] - regular[0] + 1)
    if width == 3 and all(_JOINS_A_RANGE.fullmatch(rows[position][1]) for position in regular[len(regular) // 2 :]):
        return len(regular) > 2
    is_headed_by_a_word = len(rows[0]) == 1 or any(
        len(above) == 1 and any(map(is_number_like, below)) for above, below in itertools.pairwise(rows[:_TITLE_ROWS])
    )
    if not is_headed_by_a_word:
        return share < _REGULAR
    return share < _REGULAR_UNDER_ONE_WORD or not any(len(row) in (width, width - 1) for row in names)
