"""A folder of Parquet files, in parts that can be read one at a time. Each file is read as it would be alone."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from pccdsl._data.binary_files import frame_of_arrow, with_typed_digits
from pccdsl._errors import DataError, missing_extra
from pccdsl._paths import expanded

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
        try:
            with _opened(self.path) as file:
                own = [name for name in wanted if name in file.schema_arrow.names]
                table = file.read_row_groups(self.groups, own).replace_schema_metadata()
                rows = sum(file.metadata.row_group(group).num_rows for group in self.groups)
        except (OSError, ValueError, NotImplementedError) as error:
            raise _unreadable(self.path, error) from None
        frame = with_typed_digits(frame_of_arrow(table)).reindex(range(rows))
        return frame.assign(**{name: value for name, value in self.constants.items() if name not in own}).reindex(
            columns=wanted
        )


def _opened(path: Path) -> Any:
    try:
        import pyarrow.parquet
    except ImportError:
        raise missing_extra(f"Reading {path}", "parquet") from None
    return pyarrow.parquet.ParquetFile(path)


def _unreadable(path: Path, error: Exception) -> DataError:
    return DataError(f"{path}: this cannot be read as a Parquet file, and a folder of data holds no others ({error})")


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
        try:
            with _opened(path) as file:
                sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
                own = [column for column in file.schema_arrow.names if not column.startswith("__index_level_")]
        except (OSError, ValueError, NotImplementedError) as error:
            raise _unreadable(path, error) from None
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
