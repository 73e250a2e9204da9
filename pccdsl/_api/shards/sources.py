"""Sharded data as pieces of data frames, and what another process needs to make a problem of one of them."""

from __future__ import annotations

import os
import threading
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pccdsl._api.compiled import Compiled
from pccdsl._arrays import Indices
from pccdsl._data.columns import FrameColumns
from pccdsl._data.design import Design
from pccdsl._data.folders import RowGroups, read_folder
from pccdsl._data.identities import folded
from pccdsl._data.table import IN_MEMORY, Table
from pccdsl._errors import ModelError
from pccdsl._expand.expansion import Expansion
from pccdsl._likelihood.coordinates.scaling import Scaling
from pccdsl._likelihood.effects.grouping import read_groups
from pccdsl._likelihood.model import LikelihoodModel
from pccdsl._likelihood.observations.sample import Whole
from pccdsl._parallel.pieces import DaskPieces, LocalPieces, Pieces, joined
from pccdsl._paths import is_folder
from pccdsl._results import saved
from pccdsl._syntax.arguments import RandomPart

ORIGIN, KEY = "_pccdsl_origin", "_pccdsl_key"
"""Added columns: a row's file or partition and its number there, in one integer; and a hash of its group."""
_BITS_FOR_THE_ROW = 40
"""Of an origin's 63 bits, this leaves room for 10¹² rows in each of eight million files."""


class WatchedColumns(FrameColumns):
    """A frame's columns that record which are `used`, so that the others need not be read again."""

    def __init__(self, frame: pd.DataFrame) -> None:
        super().__init__(frame)
        self.used: set[int] = set()

    def stored(self, position: int) -> pd.Series:
        self.used.add(position)
        return super().stored(position)


@dataclass(frozen=True, eq=False)
class PieceTable(Table):
    """One piece as a table. Its `origins` let an error name the file and the row in it, even after a shuffle."""

    columns: WatchedColumns
    origins: Indices = field(kw_only=True)
    files: Sequence[str] = field(kw_only=True)

    def place(self, row: int) -> str:
        file, number = divmod(int(self.origins[self.positions[row]]), 1 << _BITS_FOR_THE_ROW)
        return f"{self.files[file]}, row {number + 1}"


@dataclass(frozen=True)
class Names:
    """The names of the whole data and of each file or partition, and the user's codes for a missing value."""

    whole: str
    files: Sequence[str]
    missing: tuple[str, ...]
    lost_orders: frozenset[str] = frozenset()

    def table(self, frame: pd.DataFrame) -> PieceTable:
        columns = WatchedColumns(frame.drop(columns=[ORIGIN, KEY], errors="ignore"))
        origins = frame[ORIGIN].to_numpy()
        return PieceTable(
            columns, self.whole, missing=self.missing, lost_orders=self.lost_orders, origins=origins, files=self.files
        )


@dataclass(frozen=True)
class ShardSource:
    """Where the pieces come from: a folder of Parquet files, or the partitions of a Dask frame."""

    names: Names
    pieces: Callable[[list[Any] | None], Pieces]
    """Reads the pieces with at least the named columns, or with all columns if it is given None."""
    note: str = ""
    """What the fit says of the files that were read, and of those that were not."""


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


def _origins(file: int, first_row: int, rows: int) -> Indices:
    return (file << _BITS_FOR_THE_ROW) + first_row + np.arange(rows, dtype=np.int64)


def _numbered(frame: pd.DataFrame, partition: int) -> pd.DataFrame:
    return frame.reset_index(drop=True).assign(**{ORIGIN: _origins(partition, 0, len(frame))})


def _read(piece: list[RowGroups], columns: list[Any]) -> pd.DataFrame:
    frame = joined([run.read(columns) for run in piece])
    return frame.assign(**{ORIGIN: np.concatenate([_origins(run.file, run.first_row, run.rows) for run in piece])})


def _parquet_folder(name: str, client: Any, missing: tuple[str, ...]) -> ShardSource:
    folder = read_folder(name)

    def pieces(columns: list[Any] | None) -> Pieces:
        read = partial(_read, columns=folder.columns if columns is None else columns)
        if client is None:
            return LocalPieces([partial(read, piece) for piece in folder.pieces])
        return DaskPieces(client, client.map(read, folder.pieces, pure=False))

    return ShardSource(Names(name, folder.files, missing, frozenset(folder.lost_orders)), pieces, folder.note)


# What another process needs to make its part of the problem.

_MOST_MODELS_KEPT = 4
"""A worker outlives its fits, so it keeps the kernels of only the last few models."""
_models: dict[str, LikelihoodModel] = {}
_lock = threading.Lock()


@dataclass(frozen=True)
class Recipe:
    """What a process needs to make a problem of one piece. `document` has what is settled, as in a saved fit.

    Analytic weights are divided by `mean_weight`. `token` identifies the settled model within a process.
    """

    compiled: Compiled
    names: Names
    also_needed: list[str]
    document: dict[str, Any] = field(default_factory=dict)
    scaling: Scaling | None = None
    whole: Whole | None = None
    mean_weight: float = 1.0
    token: str = ""

    def settled(self, expansion: Expansion, design: Design | None = None, scaling: Scaling | None = None) -> Recipe:
        document = {"settled": expansion.settled, **(saved.design_entries(design) if design else {})}
        return replace(self, document=saved.plain(document), scaling=scaling, token=uuid.uuid4().hex)

    @property
    def expansion(self) -> Expansion:
        return self.compiled.family.restored(self.document["settled"])

    @property
    def model(self) -> LikelihoodModel:
        """The settled model. The shards in one process share it, and so its kernels."""
        with _lock:
            if self.token not in _models:
                design = saved.design_from(self.document, self.compiled.functions)
                _models[self.token] = self.compiled.restored(self.document["settled"], design)
                if len(_models) > _MOST_MODELS_KEPT:
                    del _models[next(iter(_models))]
            return _models[self.token]


# Bringing the rows of each outermost group into one piece.


def crossed_groups_error() -> ModelError:
    return ModelError(
        "crossed effects tie all the rows together, so they cannot be sharded: one grouping must hold the others. "
        "Fit the data as one table"
    )


def keys_of(names: Sequence[str]) -> Indices:
    """Hash the names, so that a name has the same number in every process."""
    return np.asarray(pd.util.hash_array(np.array(names, dtype=object), categorize=False) >> 1, np.int64)


def group_keys(part: RandomPart, table: Table, join_spellings: bool = False) -> Indices:
    """Hash each row's group, with −1 where the group is missing."""
    codes, names = read_groups(part, table)
    if join_spellings:
        names = [tuple(str(folded(cell)) for cell in name) for name in names]
    return np.append(keys_of(["\x1f".join(name) for name in names]), -1)[codes]


def _group_counts(frame: pd.DataFrame, parts: Sequence[RandomPart], names: Names) -> Indices:
    return np.array([len(read_groups(part, names.table(frame))[1]) for part in parts])


def _with_key(frame: pd.DataFrame, part: RandomPart, names: Names) -> pd.DataFrame:
    # Groups such as 041 and 41 stay apart, but they must meet in one shard to be warned of.
    keys = group_keys(part, names.table(frame), join_spellings=True)
    # Rows without a group are dropped later, and until then must not crowd one piece.
    return frame.assign(**{KEY: np.where(keys < 0, frame[ORIGIN], keys)})


def _in_order(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.sort_values(ORIGIN, ignore_index=True)


def with_whole_groups(pieces: Pieces, parts: Sequence[RandomPart], names: Names) -> tuple[Pieces, RandomPart]:
    """Move each outermost group into one piece. Also return the outermost part, which has the fewest groups."""
    counts = sum(pieces.map(partial(_group_counts, parts=parts, names=names))) if len(parts) > 1 else [0]
    outermost = min(zip(np.ravel(counts), parts, strict=True), key=lambda pair: (pair[0], len(pair[1].columns)))[1]
    return pieces.derived(partial(_with_key, part=outermost, names=names)).regrouped(KEY).derived(_in_order), outermost


def has_repeated_keys(frame: pd.DataFrame) -> bool:
    return bool(frame[KEY].duplicated().any())
