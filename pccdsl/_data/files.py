"""The one reader of tables: data frames, mappings, and files of every supported kind."""

from __future__ import annotations

import os
import re
from dataclasses import replace
from typing import Any

import pandas as pd

from pccdsl._data.binary_files import binary_table
from pccdsl._data.careful import table_of_grid
from pccdsl._data.compression import uncompressed
from pccdsl._data.delimited import HEAD_CHARACTERS, delimiter_of, text_grid
from pccdsl._data.encoding import as_utf8, read_bytes
from pccdsl._data.frames import columns_of
from pccdsl._data.grid import Grid, Overrides
from pccdsl._data.quick_text import quick_table
from pccdsl._data.spreadsheets import spreadsheet_grid
from pccdsl._data.table import IN_MEMORY, Table
from pccdsl._errors import DataError
from pccdsl._paths import is_folder

_NO_OVERRIDES = Overrides()


def read_table(data: Any, overrides: Overrides = _NO_OVERRIDES) -> Table:
    if isinstance(data, Table):
        return data
    if isinstance(data, str | os.PathLike):
        name, content = read_file(data, overrides, headed=True)
        return content if isinstance(content, Table) else table_of_grid(content, name, overrides)
    table = Table(columns_of(data), missing=overrides.missing)
    known = data.attrs.get("pccdsl") if isinstance(data, pd.DataFrame) else None
    if not isinstance(known, dict):
        return table
    labels = {column: dict(pairs) for column, pairs in known["value_labels"].items()}
    return replace(table, name=f"{IN_MEMORY} from {known['file']}", value_labels=labels)


def read_file(path: str | os.PathLike[str], overrides: Overrides, headed: bool) -> tuple[str, Table | Grid]:
    """The file's name for messages, and its content. The kind of file is told by its content, not its name.

    With `headed`, the file is known to be a table under a row of names.
    """
    name = "standard input" if str(path) == "-" else os.fspath(path)
    if is_folder(path):
        raise DataError(f"{name}: the file cannot be read, as it is a folder; only fit takes a folder of Parquet files")
    content = uncompressed(read_bytes(os.fspath(path)), name)
    if overrides.decimal not in (None, ".", ","):
        raise DataError("the decimal mark is . or ,")
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return name, spreadsheet_grid(content, name, overrides.sheet)
    if (table := binary_table(content, name, overrides.missing)) is not None:
        return name, table
    if content.startswith(b"ARROW1"):
        raise DataError(f"{name} is a Feather file; save it as Parquet, or in Python pass the table that Arrow reads")
    content = as_utf8(content, name, overrides.encoding)
    head = content[: max(HEAD_CHARACTERS, 5 * content.find(b"\n"))].decode(errors="ignore")
    _refuse_what_is_not_data(head, name)
    delimiter = delimiter_of(head, overrides.delimiter, headed)
    table = quick_table(content, name, delimiter, overrides) if headed else None
    return name, text_grid(content.decode(), name, delimiter) if table is None else table


def _refuse_what_is_not_data(head: str, name: str) -> None:
    if re.match(r'\s*\{\s*"format"', head):
        raise DataError(f"{name} is a saved fit, but data are expected here; check the order of the arguments")
    if re.search(r"^[^\"\n]*\b(numcat|params|expr|ordinal|continuous)\(", head[:5000], re.MULTILINE):
        raise DataError(f"{name} is a model, but data are expected here; check the order of the arguments")
