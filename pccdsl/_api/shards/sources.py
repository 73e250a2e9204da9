"""Sharded data as pieces of data frames, whose rows know where they came from."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pccdsl._arrays import Indices
from pccdsl._data.columns import FrameColumns
from pccdsl._data.parquet_folder import RowGroups, parts_of_folder
from pccdsl._data.table import IN_MEMORY, Table
from pccdsl._parallel.pieces import DaskPieces, LocalPieces, Pieces
from pccdsl._paths import is_folder

ORIGIN, KEY = "_pccdsl_origin", "_pccdsl_key"
"""Added columns: a row's file or partition and its number there, in one integer; and a hash of its group."""
_BITS_FOR_THE_ROW = 40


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
class ShardSource:
    names: Names
    pieces: Callable[[list[Any] | None], Pieces]
    """With at least the columns that are named, or with all."""


def _is_dask_client(executor: Any) -> bool:
    return any(kind.__module__ == "distributed.client" and kind.__name__ == "Client" for kind in type(executor).__mro__)


def is_dask_frame_on_a_cluster(data: Any, executor: Any) -> bool:
    return type(data).__module__.startswith("dask") and hasattr(data, "columns") and _is_dask_client(executor)


def source_of(data: Any, executor: Any, missing: tuple[str, ...]) -> ShardSource:
    if is_folder(data):
        return _parquet_folder(os.fspath(data), executor if _is_dask_client(executor) else None, missing)
    partitions = executor.compute(data.to_delayed())
    pieces = DaskPieces(executor, executor.map(_numbered, partitions, range(len(partitions)), pure=False))
    files = [f"{IN_MEMORY}, partition {number}" for number in range(len(partitions))]
    return ShardSource(Names(IN_MEMORY, files, missing), lambda _: pieces)


def _numbered(frame: pd.DataFrame, file: int, first_row: int = 0) -> pd.DataFrame:
    origins = (file << _BITS_FOR_THE_ROW) + first_row + np.arange(len(frame), dtype=np.int64)
    return frame.reset_index(drop=True).assign(**{ORIGIN: origins})


def _read(part: RowGroups, columns: list[Any] | None) -> pd.DataFrame:
    return _numbered(part.read(columns), part.file, part.first_row)


def _parquet_folder(name: str, client: Any, missing: tuple[str, ...]) -> ShardSource:
    files, parts = parts_of_folder(name)

    def pieces(columns: list[Any] | None) -> Pieces:
        if client is None:
            return LocalPieces([partial(_read, part, columns) for part in parts])
        return DaskPieces(client, client.map(partial(_read, columns=columns), parts, pure=False))

    return ShardSource(Names(name, files, missing), pieces)
