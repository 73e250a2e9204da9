"""What was observed of each row, whatever the family."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

from pccdsl._arrays import Flags, Floats, Indices


class Outcome(ABC):
    @abstractmethod
    def take(self, rows: Flags | Indices) -> Self: ...

    @property
    @abstractmethod
    def is_missing(self) -> Flags:
        """The rows that say nothing."""

    @abstractmethod
    def columns(self) -> Iterable[Any]:
        """The numbers that make up each row's outcome. Saved fits hold their checksum, so they must never change."""

    def merge_keys(self) -> Iterable[Any]:
        """Columns that are all equal only in rows with the same outcome. A family may know fewer than `columns`."""
        return self.columns()


@dataclass(frozen=True)
class Observed:
    """Observations that are not missing, each with its `row` of a table. Without `frequencies`, each is made once."""

    row: Indices
    outcome: Outcome
    frequencies: Floats | None = None
