"""Stata, SPSS and Parquet files, and folders of Parquet files."""

from __future__ import annotations

import io
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from pccdsl._data.columns import FrameColumns
from pccdsl._data.table import Table
from pccdsl._errors import DataError, Error, missing_extra
from pccdsl._paths import expanded


def binary_table(content: bytes, name: str, missing: tuple[str, ...]) -> Table | None:
    """None for another kind of file."""
    for pattern, kind, reader in _READERS:
        if re.match(pattern, content):
            try:
                frame, value_labels, variable_labels = reader(content, name)
                columns = FrameColumns(_with_typed_digits(frame))
            except Error:
                raise
            except Exception as error:  # The libraries raise whatever a damaged file happens to cause.
                raise DataError(f"{name}: this cannot be read as a {kind} file ({error})") from None
            return Table(columns, name, missing=missing, value_labels=value_labels, variable_labels=variable_labels)
    return None


Labelled = tuple[pd.DataFrame, dict[str, dict[Any, str]], dict[str, str | None]]
"""A frame, its value labels and its variable labels."""


def _stata(content: bytes, name: str) -> Labelled:
    with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        frame = reader.read(convert_categoricals=False, convert_dates=False)
        label_sets, variable_labels = reader.value_labels(), reader.variable_labels()
        # pandas has no public way to tell which set of labels a column uses.
        used = getattr(reader, "_lbllist", frame.columns)
    value_labels = {
        column: label_sets[set_name]
        for column, set_name in zip(frame.columns, used, strict=True)
        if set_name in label_sets
    }
    return frame, value_labels, variable_labels


def _parquet_file(source: Path | io.BytesIO, name: str) -> Any:
    try:
        import pyarrow.parquet
    except ImportError:
        raise missing_extra(f"Reading {name}", "parquet") from None
    return pyarrow.parquet.ParquetFile(source)


def _parquet(content: bytes, name: str) -> Labelled:
    return _frame_of_arrow(_parquet_file(io.BytesIO(content), name).read()), {}, {}


def _frame_of_arrow(table: Any) -> pd.DataFrame:
    import pyarrow

    # As floats, which a missing value would make them, long identifiers would lose their last digits.
    whole = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.uint64(): pd.UInt64Dtype()}
    has_gaps = any(column.null_count and column.type in whole for column in table.columns)
    frame = table.to_pandas(types_mapper=whole.get if has_gaps else None)
    return frame.reset_index(drop=frame.index.names == [None])


def _spss(content: bytes, name: str) -> Labelled:
    try:
        import pyreadstat
    except ImportError:
        raise missing_extra(f"Reading {name}", "spss") from None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.sav"
        path.write_bytes(content)
        frame, details = pyreadstat.read_sav(str(path))
    return frame, details.variable_value_labels, details.column_names_to_labels


_READERS = (
    (rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", "Stata", _stata),
    (rb"PAR1[\x00-\x1f]", "Parquet", _parquet),
    (rb"\$FL[23]", "SPSS", _spss),
)


def _with_typed_digits(frame: pd.DataFrame) -> pd.DataFrame:
    """Single precision stores 0.33 as 0.33000001; its shortest decimal form is what was typed."""
    for column in frame.select_dtypes(np.float32):
        distinct, positions = np.unique(frame[column].to_numpy(np.float32, na_value=np.nan), return_inverse=True)
        frame[column] = distinct.astype(str).astype(float)[positions]
    return frame


# A folder of Parquet files, in parts that can be read one at a time. Each file is read as it would be alone.

_ROWS_IN_A_PART = 500_000
_NOT_DATA = re.compile(
    r"readme.*|licen[cs]e.*|thumbs\.db|desktop\.ini|.*\.(md|crc|log|json|html|pdf|png|svg)", re.IGNORECASE
)
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class RowGroups:
    """Some consecutive ones of the folder's file number `file`. `constants` come from subfolders such as site=north."""

    path: Path
    groups: list[int]
    file: int
    first_row: int
    constants: dict[str, str | None]
    all_columns: list[str]

    def read(self, columns: list[Any] | None) -> pd.DataFrame:
        """With these columns, or with those of all the files. One that this file lacks is empty."""
        wanted = self.all_columns if columns is None else columns
        with _opened(self.path) as file:
            own = [name for name in wanted if name in file.schema_arrow.names]
            table = file.read_row_groups(self.groups, own).replace_schema_metadata()
            rows = sum(file.metadata.row_group(group).num_rows for group in self.groups)
        frame = _with_typed_digits(_frame_of_arrow(table)).reindex(range(rows))
        constants = {name: value for name, value in self.constants.items() if name not in own}
        return frame.assign(**constants).reindex(columns=wanted)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with _parquet_file(path, str(path)) as file:
            yield file
    except (OSError, ValueError, NotImplementedError) as error:
        problem = "this cannot be read as a Parquet file, and a folder of data holds no others"
        raise DataError(f"{path}: {problem} ({error})") from None


def _files_in(folder: Path) -> Iterator[Path]:
    """Not the marks and hidden files that programs leave there."""
    for path in sorted(folder.rglob("*")):
        is_hidden = any(part.startswith((".", "_")) and "=" not in part for part in path.relative_to(folder).parts)
        if path.is_file() and not is_hidden and not _NOT_DATA.fullmatch(path.name):
            yield path


def parts_of_folder(name: str) -> tuple[list[str], list[RowGroups]]:
    """The files' names, and the parts."""
    folder, names, parts = expanded(name).absolute(), [], []
    columns: list[str] = []
    for number, path in enumerate(_files_in(folder)):
        with _opened(path) as file:
            sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
            own = [column for column in file.schema_arrow.names if not column.startswith("__index_level_")]
        pairs = [part.split("=", 1) for part in path.relative_to(folder).parts[:-1] if "=" in part]
        constants = {unquote(key): None if value == _NO_VALUE else unquote(value) for key, value in pairs}
        columns += [column for column in dict.fromkeys([*own, *constants]) if column not in columns]
        names.append(str(Path(name) / path.relative_to(folder)))
        starts = np.cumsum([0, *sizes])[:-1]
        for part in np.unique(starts // _ROWS_IN_A_PART) if sum(sizes) else ():
            groups = np.flatnonzero(starts // _ROWS_IN_A_PART == part).tolist()
            parts.append(RowGroups(path, groups, number, int(starts[groups[0]]), constants, columns))
    if not parts:
        raise DataError(f"the folder {name} holds no Parquet file with rows")
    return names, parts
