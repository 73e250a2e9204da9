"""The one reader of tables: data frames, mappings, and files of every supported kind, compressed or not."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from dataclasses import replace
from typing import IO, Any

import pandas as pd

from pccdsl import _limits
from pccdsl._data.binary_files import binary_table
from pccdsl._data.delimited import HEAD_CHARACTERS, delimiter_of, text_grid
from pccdsl._data.encoding import as_utf8, read_bytes
from pccdsl._data.frames import columns_of
from pccdsl._data.layout import Grid, Overrides, table_of_grid
from pccdsl._data.quick_text import quick_table
from pccdsl._data.spreadsheets import spreadsheet_grid
from pccdsl._data.table import IN_MEMORY, Table
from pccdsl._errors import DataError, listing
from pccdsl._paths import is_folder

_NO_OVERRIDES = Overrides()
_SAVED_FIT = re.compile(r'\s*\{\s*"format"')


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
    """Return the file's name for messages, and its content. The format is told by the content, not the name.

    With `headed`, the file is known to be a table under a row of names.
    """
    name = "standard input" if str(path) == "-" else os.fspath(path)
    if is_folder(path):
        raise DataError(f"{name}: the file cannot be read, as it is a folder; only fit takes a folder of Parquet files")
    content = _uncompressed(read_bytes(os.fspath(path)), name)
    if overrides.decimal not in (None, ".", ","):
        raise DataError("the decimal mark is . or ,")
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return name, spreadsheet_grid(content, name, overrides.sheet)
    if (table := binary_table(content, name)) is not None:
        return name, replace(table, missing=overrides.missing)
    content = as_utf8(content, name, overrides.encoding)
    head = content[: max(HEAD_CHARACTERS, 5 * content.find(b"\n"))].decode(errors="ignore")
    _refuse_what_is_not_data(head, name)
    delimiter = delimiter_of(head, overrides.delimiter, headed)
    table = quick_table(content, name, delimiter, overrides) if headed else None
    return name, text_grid(content.decode(), name, delimiter) if table is None else table


def is_saved_fit(path: object) -> bool:
    """Tell whether this is the path of a file that starts as a saved fit does. A pipe is not looked into."""
    if not isinstance(path, str | os.PathLike) or not os.path.isfile(path):
        return False
    # Without the bytes that are not ASCII, the start is the same in every encoding.
    return _SAVED_FIT.match(re.sub(rb"[^ -~]", b"", read_bytes(os.fspath(path))[:200]).decode()) is not None


def _refuse_what_is_not_data(head: str, name: str) -> None:
    if _SAVED_FIT.match(head):
        raise DataError(f"{name} is a saved fit, but data are expected here; check the order of the arguments")
    if re.search(r"^[^\"\n]*\b(numcat|params|expr|ordinal|continuous)\(", head[:5000], re.MULTILINE):
        raise DataError(f"{name} is a model, but data are expected here; check the order of the arguments")


# Compressed files, which are told by their first bytes.

_OPENERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9]1AY&SY": bz2.open, rb"\xfd7zXZ\x00": lzma.open}
_PIECE = 1 << 24
"""The bytes unpacked between two checks of the limit on size."""


def _uncompressed(content: bytes, name: str) -> bytes:
    """Unpack a compressed file. Any other, and a workbook, is returned as it is."""
    if content.startswith(b"\x28\xb5\x2f\xfd"):
        raise DataError(f"{name} is compressed with zstd; use gzip, bzip2, xz or zip, or unpack it")
    try:
        for start, opener in _OPENERS.items():
            if re.match(start, content):
                return _within_the_limit(opener(io.BytesIO(content)), name)
        return _only_member(content, name) if content.startswith(b"PK\x03\x04") else content
    except (OSError, EOFError, RuntimeError, ValueError, lzma.LZMAError, zlib.error, zipfile.BadZipFile) as error:
        raise DataError(f"{name}: this compressed file or workbook cannot be read ({error})") from None


def _only_member(content: bytes, name: str) -> bytes:
    """Unpack a zip archive of one file. A workbook is a zip archive too, and is returned whole."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    if sum(member.file_size for member in archive.infolist()) > _limits.UNPACKED_BYTES:
        raise _too_large(name)
    members = [member for member in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", member)]
    if {"[Content_Types].xml", "content.xml"} & set(members):
        return content
    if len(members) != 1:
        raise DataError(f"{name} holds {len(members)} files ({listing(members, 5)}); unpack the one with the data")
    return _within_the_limit(archive.open(members[0]), name)


def _within_the_limit(stream: IO[bytes], name: str) -> bytes:
    unpacked = io.BytesIO()
    while piece := stream.read(_PIECE):
        unpacked.write(piece)
        if unpacked.tell() > _limits.UNPACKED_BYTES:
            raise _too_large(name)
    return unpacked.getvalue()


def _too_large(name: str) -> DataError:
    return DataError(f"{name} unpacks to over the limit of {_limits.UNPACKED_BYTES / 1e9:g} GB")
