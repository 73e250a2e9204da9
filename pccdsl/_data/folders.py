"""A folder of Parquet files: which files hold its rows, and how they are cut or joined into pieces."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from pccdsl._data.binary_files import frame_of_arrow, lost_categoricals, parquet_file
from pccdsl._data.columns import with_typed_digits
from pccdsl._errors import DataError, caution, counted, listing
from pccdsl._paths import expanded, reason

_ROWS_IN_A_PIECE = 500_000
"""With a dozen columns this is some 50 MB, and its likelihood takes far longer than asking for it."""
_FEWEST_PIECES = 8
"""Small files are not joined into fewer pieces than this, so that several workers still have a share."""
_NOT_DATA = re.compile(
    r"(readme|licen[cs]e)(?!.*\.parquet$).*|thumbs\.db|desktop\.ini|.*\.(md|crc|log|json|html|pdf|png|svg)",
    re.IGNORECASE,
)
"""The names of files that often lie beside data. They count only for a file that does not begin as Parquet."""
_MARKS_OF_WRITERS = re.compile(r"_(SUCCESS|(common_)?metadata|(started|committed)_.*)|\..*\.crc|\.DS_Store")
"""What programs leave in a folder as a matter of course. It is passed over without a word."""
_LIKE_A_COPY = re.compile(r"(?i)(~|\.(bak|old|orig|tmp|backup)|([ _-]copy( \d+)?| \(\d+\))\.parquet)$")
"""How editors, file managers and people name a second copy of a file."""
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_LOGS = {
    "_delta_log": "Delta Lake",
    "metadata/*.metadata.json*": "Iceberg",
    ".hoodie": "Hudi",
    "snapshot/snapshot-[0-9]*": "Paimon",
    "_spark_metadata": "Spark streaming",
    "ducklake-*.parquet": "DuckLake",
    "base_" + "[0-9]" * 7 + "*": "transactional Hive",
    "delta_" + "[0-9]" * 7 + "_[0-9]*": "transactional Hive",
}
"""The signs of table formats that keep replaced and deleted rows in their files, and list the live ones elsewhere."""


@dataclass(frozen=True)
class RowGroups:
    """Consecutive row groups of the folder's file number `file`.

    `constants` are the columns that subfolders such as site=north give, and `categoricals` the `lost_categoricals`.
    """

    path: Path
    groups: list[int]
    file: int
    first_row: int
    rows: int
    constants: dict[str, str | None]
    categoricals: dict[str, bool]

    def read(self, columns: list[Any]) -> pd.DataFrame:
        """Read these columns, as they would be read from the file alone. One that the file lacks is missing."""
        with _opened(self.path) as file:
            present = set(file.schema_arrow.names)
            own = [name for name in columns if name in present]
            table = file.read_row_groups(self.groups, own).replace_schema_metadata()
        frame = frame_of_arrow(table, self.categoricals)
        # The digits must be settled before single precision is joined to another file's double precision.
        stored = {name: with_typed_digits(frame[name]) for name in own}
        return pd.DataFrame(
            {name: stored.get(name, self.constants.get(name, np.nan)) for name in columns}, range(self.rows), copy=False
        )


@dataclass
class Folder:
    """The plan for reading a folder. Each of the `pieces` is read as one data frame.

    `files` are the names of the files that are read. Of the rest, `hidden` may hold rows, and `others` are no Parquet.
    """

    files: list[str] = field(default_factory=list)
    hidden: list[str] = field(default_factory=list)
    others: list[str] = field(default_factory=list)
    columns: list[str] = field(default_factory=list)
    lost_orders: set[str] = field(default_factory=set)
    pieces: list[list[RowGroups]] = field(default_factory=list)

    @property
    def note(self) -> str:
        unread = {"as their names start with . or _": self.hidden, "as they are no Parquet files": self.others}
        return f"Read {counted(len(self.files), 'Parquet file')}." + "".join(
            f" Not read, {why}: {listing(names)}." for why, names in unread.items() if names
        )


def read_folder(name: str) -> Folder:
    """Plan the reading of a folder from its files' footers."""
    top, folder = expanded(name).absolute(), Folder()
    by_layout: dict[Any, list[RowGroups]] = {}
    try:
        paths = list(_data_files(top, top, folder, {}))
    except OSError as error:
        raise DataError(f"{error.filename or name} cannot be read ({reason(error)})") from None
    for number, path in enumerate(paths):
        with _opened(path) as file:
            sizes = np.array([file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)], int)
            types = {own.name: own.type for own in file.schema_arrow if not own.name.startswith("__index_level_")}
            lost = lost_categoricals(file)
        pairs = [part.split("=", 1) for part in path.relative_to(top).parts[:-1] if "=" in part]
        constants = {unquote(key): None if value == _NO_VALUE else unquote(value) for key, value in pairs}
        folder.columns = list(dict.fromkeys([*folder.columns, *types, *constants]))
        folder.lost_orders |= {column for column in lost if lost[column]}
        folder.files.append(str(Path(name) / path.relative_to(top)))
        # Only files with the same types are joined, since a common type could round identifiers or respell levels.
        alike = by_layout.setdefault((*types.items(), *lost.items()), [])
        starts = np.cumsum(sizes) - sizes
        for run in np.unique(starts[sizes > 0] // _ROWS_IN_A_PIECE):
            groups = np.flatnonzero(starts // _ROWS_IN_A_PIECE == run)
            first_row, rows = int(starts[groups[0]]), int(sizes[groups].sum())
            alike.append(RowGroups(path, groups.tolist(), number, first_row, rows, constants, lost))
    if odd := [str(path.relative_to(top)) for path in paths if _LIKE_A_COPY.search(path.name)]:
        caution(f"{name}: read as data, though named like a copy: {listing(odd)}. Move any backup out of the folder")
    if not (total := sum(run.rows for runs in by_layout.values() for run in runs)):
        raise DataError(f"the folder {name} holds no Parquet file with rows")
    most_rows = min(_ROWS_IN_A_PIECE, total // _FEWEST_PIECES)
    folder.pieces = [piece for runs in by_layout.values() for piece in _packed(runs, most_rows)]
    return folder


def _packed(runs: list[RowGroups], most_rows: int) -> list[list[RowGroups]]:
    """Join neighbours into pieces of up to `most_rows`. A longer run is a piece by itself."""
    pieces: list[list[RowGroups]] = []
    room = 0
    for run in runs:
        if run.rows > room:
            pieces.append([])
            room = most_rows
        pieces[-1].append(run)
        room -= run.rows
    return pieces


def _data_files(within: Path, top: Path, folder: Folder, seen: dict[Path, Path]) -> Iterator[Path]:
    """Yield the files to read, following links, and list the rest in `folder`. `seen` has the real paths so far."""
    real = within.resolve()
    # The folder that was named, or one that a link leads to, may be only a part of such a table.
    for root in (real, *real.parents) if within == top or within.is_symlink() else (real,):
        _refuse_logged_table(root, within)
    for path in sorted(within.iterdir()):
        if path.name.startswith((".", "_")) and "=" not in path.name:
            if not _MARKS_OF_WRITERS.fullmatch(path.name):
                folder.hidden.append(str(path.relative_to(top)))
        elif not path.is_dir() and _NOT_DATA.fullmatch(path.name) and not _begins_as_parquet(path):
            folder.others.append(str(path.relative_to(top)))
        elif (first := seen.setdefault(path.resolve(), path)) != path:
            raise DataError(f"{path} is {first} again, through a link, so rows would count twice; remove the link")
        elif path.is_dir():
            yield from _data_files(path, top, folder, seen)
        else:
            yield path


def _begins_as_parquet(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _refuse_logged_table(root: Path, within: Path) -> None:
    for pattern, kind in _LOGS.items():
        if any(root.glob(pattern)):
            raise DataError(
                f"{within} {'is' if within.resolve() == root else f'lies in {root},'} a table in the {kind} format, "
                "whose files also hold rows that were replaced or deleted. Read it with that format's own library, "
                "and pass the frame or save it as plain Parquet"
            )


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with parquet_file(path, str(path)) as file:
            yield file
    except (OSError, ValueError, NotImplementedError) as error:
        problem = "this cannot be read as a Parquet file, and a folder of data holds no others"
        raise DataError(f"{path}: {problem} ({error})") from None
