"""Readers of Stata, SPSS and Parquet files, and the names of the binary formats that are not read."""

from __future__ import annotations

import base64
import io
import re
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from pccdsl._data.columns import FrameColumns
from pccdsl._data.table import Table
from pccdsl._errors import DataError, Error, missing_extra

_SECONDS_IN_A_DAY = 86_400


def binary_table(content: bytes, name: str) -> Table | None:
    """Read a file whose first bytes show a binary format. Return None for any other, which may be text."""
    for pattern, kind in _NOT_READ.items():
        if re.match(pattern, content):
            raise DataError(
                f"{name} is {kind} file, which pccdsl does not read; save it as Parquet, Stata or CSV, "
                "or in Python pass a DataFrame"
            )
    for pattern, kind, reader in _READERS:
        if re.match(pattern, content):
            try:
                return reader(content, name)
            except Error:
                raise
            except Exception as error:  # The libraries raise whatever a damaged file happens to cause.
                raise DataError(f"{name}: this cannot be read as a {kind} file ({error})") from None
    return None


def _stata(content: bytes, name: str) -> Table:
    """Read a .dta file. As in Stata, a date is a number, and only its display format says that it is a date."""
    with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        frame = reader.read(convert_categoricals=False, convert_dates=False)
        label_sets, variable_labels = reader.value_labels(), reader.variable_labels()
        # pandas has no public way to tell a column's set of labels, or its format.
        used = zip(frame.columns, getattr(reader, "_lbllist", frame.columns), strict=True)
        formats = zip(frame.columns, getattr(reader, "_fmtlist", ()), strict=False)
    return Table(
        FrameColumns(frame),
        name,
        value_labels={column: label_sets[set_name] for column, set_name in used if set_name in label_sets},
        variable_labels=variable_labels,
        date_formats={column: shown for column, shown in formats if re.match(r"%-?[td]", shown)},
    )


def _spss(content: bytes, name: str) -> Table:
    """Read a .sav, .zsav or .por file."""
    try:
        import pyreadstat
    except ImportError:
        raise missing_extra(f"Reading {name}", "spss") from None
    read: Any = pyreadstat.read_sav if content.startswith(b"$FL") else pyreadstat.read_por
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "data").write_bytes(content)
        frame, details = read(str(path))
        # pyreadstat takes every time for a time of day, so that a duration of 25 hours would become 01:00.
        if times := [column for column, kind in details.original_variable_types.items() if re.match("D?TIME", kind)]:
            for column, seconds in read(str(path), usecols=times, disable_datetime_conversion=True)[0].items():
                if ((seconds < 0) | (seconds >= _SECONDS_IN_A_DAY)).any():
                    frame[column] = pd.to_timedelta(seconds, unit="s")
    return Table(
        FrameColumns(frame),
        name,
        value_labels=details.variable_value_labels,
        variable_labels=details.column_names_to_labels,
    )


def parquet_file(source: Path | io.BytesIO, name: str) -> Any:
    try:
        import pyarrow.parquet
    except ImportError:
        raise missing_extra(f"Reading {name}", "parquet") from None
    return pyarrow.parquet.ParquetFile(source)


def _parquet(content: bytes, name: str) -> Table:
    file = parquet_file(io.BytesIO(content), name)
    lost = lost_categoricals(file)
    frame = frame_of_arrow(file.read(), lost)
    return Table(FrameColumns(frame), name, lost_orders=frozenset(column for column in lost if lost[column]))


def lost_categoricals(file: Any) -> dict[str, bool]:
    """Find the columns that were categorical and are stored as plain values, and whether each was ordered.

    Parquet keeps the list of categories only if they are text. Of numbers, the file says just that there was a list.
    """
    import pyarrow

    schema, declared = file.schema_arrow, {}
    for column in (schema.pandas_metadata or {}).get("columns", ()):
        if column["pandas_type"] == "categorical":
            declared[column.get("field_name", column["name"])] = bool((column["metadata"] or {}).get("ordered"))
    if written := (file.metadata.metadata or {}).get(b"ARROW:schema"):
        fields = pyarrow.ipc.read_schema(pyarrow.py_buffer(base64.b64decode(written)))
        declared |= {field.name: field.type.ordered for field in fields if pyarrow.types.is_dictionary(field.type)}
    plain = {field.name for field in schema if not pyarrow.types.is_dictionary(field.type)}
    return {column: is_ordered for column, is_ordered in declared.items() if column in plain}


def frame_of_arrow(table: Any, categoricals: dict[str, bool]) -> pd.DataFrame:
    """Convert an Arrow table. The `categoricals` become factors again, with their levels in ascending order."""
    import pyarrow

    # As floats, which a missing value would make them, long identifiers would lose their last digits.
    whole = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.uint64(): pd.UInt64Dtype()}
    has_gaps = any(column.null_count and column.type in whole for column in table.columns)
    frame = table.to_pandas(types_mapper=whole.get if has_gaps else None)
    frame = frame.reset_index(drop=frame.index.names == [None])
    for column in categoricals.keys() & set(frame.columns):
        frame[column] = frame[column].astype("category")
    return frame


_READERS = (
    (rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", "Stata", _stata),
    (rb"PAR1[\x00-\x1f]", "Parquet", _parquet),
    # A portable file has its mark after 456 characters, which are in lines of 80.
    (rb"(?s)\$FL[23]|.{456,466}SPSSPORT", "SPSS", _spss),
)
_NOT_READ = {
    rb"ARROW1|FEA1\x00": "a Feather",
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB": "a SAS",
    rb"RD[AX][23]\n|X\n\x00\x00\x00": "an R data",
    rb"MATLAB \d\.\d MAT-file": "a MATLAB",
    rb"\x89HDF\r\n": "an HDF5",
    rb"SQLite format 3\x00": "an SQLite",
    rb"Obj\x01": "an Avro",
    rb"\x93NUMPY": "a NumPy",
    rb"%PDF-\d": "a PDF",
}
