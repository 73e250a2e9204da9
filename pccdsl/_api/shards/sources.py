"""Sharded data as pieces of data frames, whose rows know where they came from."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pccdsl._data.binary_files import frame_of_arrow, with_typed_digits
from pccdsl._data.columns import FrameColumns
from pccdsl._data.table import IN_MEMORY, Indices, Table
from pccdsl._errors import DataError, Error, missing_extra
from pccdsl._parallel.pieces import DaskPieces, LocalPieces, Pieces
from pccdsl._paths import expanded, is_folder

ORIGIN, KEY = "_pccdsl_origin", "_pccdsl_key"
"""Added columns: a row's file or partition and its number there, in one integer; and a hash of its group."""
_BITS_FOR_THE_ROW = 40
_ROWS_IN_A_PIECE = 500_000


class WatchedColumns(FrameColumns):
    """They note which are `used`, so that the others need not be read again."""

    def __init__(self, frame: pd.DataFrame) -> None:
        super().__init__(frame)
        self.used: set[int] = set()

    def stored(self, position: int) -> pd.Series:
        self.used.add(position)
        return super().stored(position)


@dataclass(frozen=True, eq=False)
class PieceTable(Table):
    columns: WatchedColumns
    origins: Indices = field(kw_only=True)
    files: Sequence[str] = field(kw_only=True)

    def place(self, row: int) -> str:
        file, number = divmod(int(self.origins[self.positions[row]]), 1 << _BITS_FOR_THE_ROW)
        return f"{self.files[file]}, row {number + 1}"


@dataclass(frozen=True)
class Names:
    """Of the data as a whole and of each file or partition; and the user's codes for a missing value."""

    whole: str
    files: Sequence[str]
    missing: tuple[str, ...]

    def table(self, frame: pd.DataFrame) -> PieceTable:
        columns = WatchedColumns(frame.drop(columns=[ORIGIN, KEY], errors="ignore"))
        origins = frame[ORIGIN].to_numpy()
        return PieceTable(columns, self.whole, missing=self.missing, origins=origins, files=self.files)


@dataclass(frozen=True)
class Source:
    names: Names
    pieces: Callable[[list[Any] | None], Pieces]
    """With at least the columns that are named, or with all."""


def _is_dask_client(executor: Any) -> bool:
    return any(kind.__module__ == "distributed.client" and kind.__name__ == "Client" for kind in type(executor).__mro__)


def is_dask_frame_on_a_cluster(data: Any, executor: Any) -> bool:
    return type(data).__module__.startswith("dask") and hasattr(data, "columns") and _is_dask_client(executor)


def source_of(data: Any, executor: Any, missing: tuple[str, ...]) -> Source:
    if is_folder(data):
        return _parquet_folder(os.fspath(data), executor if _is_dask_client(executor) else None, missing)
    partitions = executor.compute(data.to_delayed())
    pieces = DaskPieces(executor, executor.map(_numbered, partitions, range(len(partitions)), pure=False))
    files = [f"{IN_MEMORY}, partition {number}" for number in range(len(partitions))]
    return Source(Names(IN_MEMORY, files, missing), lambda _: pieces)


def _numbered(frame: pd.DataFrame, file: int, first_row: int = 0) -> pd.DataFrame:
    origins = (file << _BITS_FOR_THE_ROW) + first_row + np.arange(len(frame), dtype=np.int64)
    return frame.reset_index(drop=True).assign(**{ORIGIN: origins})


@dataclass(frozen=True)
class _RowGroups:
    """Some consecutive ones of a Parquet file."""

    fragment: Any
    schema: Any
    file: int
    first_row: int

    def read(self, columns: list[Any] | None) -> pd.DataFrame:
        try:
            table = self.fragment.to_table(schema=self.schema, columns=columns)
        except (OSError, ValueError, NotImplementedError) as error:
            raise _unreadable(self.fragment.path, error) from None
        return _numbered(with_typed_digits(frame_of_arrow(table)), self.file, self.first_row)


def _unreadable(name: str, error: Exception) -> Error:
    return DataError(f"{name}: this cannot be read as Parquet ({error})")


def _parquet_folder(name: str, client: Any, missing: tuple[str, ...]) -> Source:
    try:
        import pyarrow
        import pyarrow.dataset
    except ImportError:
        raise missing_extra(f"Reading the folder {name}", "parquet") from None
    folder, parts = os.path.abspath(expanded(name)), []
    try:
        dataset = pyarrow.dataset.dataset(folder, format="parquet", partitioning="hive")
        fragments = list(dataset.get_fragments())
        schemas = [dataset.schema, *(fragment.physical_schema for fragment in fragments)]
        schema = pyarrow.unify_schemas(schemas, promote_options="permissive")
    except (OSError, ValueError, TypeError, NotImplementedError) as error:
        raise DataError(f"{name}: a folder must hold only Parquet files, with like columns ({error})") from None
    for file, fragment in enumerate(fragments):
        starts = np.cumsum([0, *(group.num_rows for group in fragment.row_groups)])[:-1]
        for piece in np.unique(starts // _ROWS_IN_A_PIECE):
            groups = np.flatnonzero(starts // _ROWS_IN_A_PIECE == piece).tolist()
            parts.append(_RowGroups(fragment.subset(row_group_ids=groups), schema, file, int(starts[groups[0]])))
    if not parts:
        raise DataError(f"the folder {name} holds no Parquet file with rows")

    def pieces(columns: list[Any] | None) -> Pieces:
        # An index that pandas stored may have another name in the file.
        columns = columns if set(columns or ()) <= set(schema.names) else None
        if client is None:
            return LocalPieces([partial(part.read, columns) for part in parts])
        return DaskPieces(client, client.map(partial(_RowGroups.read, columns=columns), parts, pure=False))

    files = [os.path.join(name, os.path.relpath(fragment.path, folder)) for fragment in fragments]
    return Source(Names(name, files, missing), pieces)
