"""A collection that is too large for one process's memory, and of which only small results are gathered."""

from __future__ import annotations

import pickle
import shutil
import sys
import tempfile
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from pccdsl._errors import Error

Result = TypeVar("Result")
_MOST_BYTES_KEPT = 500_000_000
_GATHERED_AT_ONCE = 32


class Pieces(ABC):
    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def map(self, work: Callable[[Any], Result]) -> Iterator[Result]:
        """The result for each piece, in order."""

    @abstractmethod
    def derived(self, make: Callable[[Any], Any], keep: bool = False) -> Pieces:
        """Other pieces, each made where its source is. Those to `keep` will be used many times."""

    @abstractmethod
    def regrouped(self, key: str) -> Pieces:
        """Of data frames: the same rows, with all that are equal in this column of whole numbers in one piece."""


class _Folder:
    """A temporary one, which lasts as long as anything refers to it."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="pccdsl-"))
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


class LocalPieces(Pieces):
    """Each is made anew whenever it is needed, apart from as many as fit into a fixed amount of memory."""

    def __init__(self, makers: Sequence[Callable[[], Any]], keep: bool = False) -> None:
        self._makers, self._room = makers, _MOST_BYTES_KEPT if keep else 0
        self._kept: dict[int, Any] = {}

    def __len__(self) -> int:
        return len(self._makers)

    def _piece(self, number: int) -> Any:
        if number in self._kept:
            return self._kept[number]
        piece = self._makers[number]()
        if self._room and (size := sys.getsizeof(piece)) <= self._room:
            self._kept[number], self._room = piece, self._room - size
        return piece

    def map(self, work: Callable[[Any], Result]) -> Iterator[Result]:
        return (work(self._piece(number)) for number in range(len(self)))

    def derived(self, make: Callable[[Any], Any], keep: bool = False) -> Pieces:
        return LocalPieces([partial(lambda at: make(self._piece(at)), number) for number in range(len(self))], keep)

    def regrouped(self, key: str) -> Pieces:
        """By way of temporary files, which go with the result."""
        folder, parts = _Folder(), [0] * len(self)
        try:
            for frame in self.map(lambda frame: frame):
                for number, part in frame.groupby(frame[key].to_numpy() % len(self)):
                    with open(folder.path / str(number), "ab") as file:
                        pickle.dump(part, file)
                    parts[number] += 1
        except OSError as error:
            raise Error(f"the rows cannot be sorted into groups in {folder.path} ({error}); set TMPDIR") from None

        def load(number: int) -> pd.DataFrame:
            with open(folder.path / str(number), "rb") as file:
                return joined([pickle.load(file) for _ in range(parts[number])])

        return LocalPieces([partial(load, number) for number, count in enumerate(parts) if count])


class DaskPieces(Pieces):
    """They stay on the workers. Dask makes one again, from its sources, if its worker is lost."""

    def __init__(self, client: Any, futures: Sequence[Any]) -> None:
        self._client, self._futures = client, futures

    def __len__(self) -> int:
        return len(self._futures)

    def map(self, work: Callable[[Any], Result]) -> Iterator[Result]:
        from distributed import KilledWorker

        pending = self._client.map(work, self._futures, pure=False)
        while pending:
            first, pending = pending[:_GATHERED_AT_ONCE], pending[_GATHERED_AT_ONCE:]
            try:
                yield from self._client.gather(first)
            except KilledWorker:
                raise Error(
                    "workers keep dying on one piece of the data; give them more memory, or smaller pieces"
                ) from None

    def derived(self, make: Callable[[Any], Any], keep: bool = False) -> Pieces:
        return DaskPieces(self._client, self._client.map(make, self._futures, pure=False))

    def regrouped(self, key: str) -> Pieces:
        import dask
        import dask.dataframe

        columns = self._client.submit(pd.DataFrame.head, self._futures[0], 0, pure=False).result()
        # Neither may change a column's type: the other way of shuffling needs the same in all pieces.
        with dask.config.set({"dataframe.convert-string": False}):
            frame = dask.dataframe.from_delayed(self._futures, meta=columns, verify_meta=False)
            shuffled = frame.shuffle(key, ignore_index=True, shuffle_method="tasks")
            return DaskPieces(self._client, self._client.compute(shuffled.to_delayed()))


def joined(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """A column that is categorical in all of them stays so."""
    frames = [frame for frame in frames if len(frame)] or frames[:1]
    whole = pd.concat(frames, ignore_index=True)
    for name in whole.columns[[not isinstance(dtype, pd.CategoricalDtype) for dtype in whole.dtypes]]:
        if all(isinstance(frame[name].dtype, pd.CategoricalDtype) for frame in frames):
            whole[name] = whole[name].astype(_common_type([frame[name].dtype for frame in frames]))
    return whole


def _common_type(types: Sequence[pd.CategoricalDtype]) -> pd.CategoricalDtype:
    """In the order of the fullest, if the others agree with it. Otherwise no order is known, and they are sorted."""
    fullest = max(types, key=lambda own: len(own.categories))
    places = [fullest.categories.get_indexer(own.categories) for own in types]
    if all((own >= 0).all() and (own[1:] > own[:-1]).all() for own in places):
        return pd.CategoricalDtype(fullest.categories, all(own.ordered for own in types))
    return pd.CategoricalDtype(pd.Categorical([value for own in types for value in own.categories]).categories)
