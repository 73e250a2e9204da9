"""What was observed of each row, whatever the family."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

from pccdsl._arrays import Flags, Floats, Indices


class Outcome(ABC):
    """The observed outcomes of some rows. Each family has a subclass."""

    @abstractmethod
    def take(self, rows: Flags | Indices) -> Self: ...

    @property
    @abstractmethod
    def is_missing(self) -> Flags:
        """Marks the rows that hold no information on the outcome."""

    @abstractmethod
    def columns(self) -> Iterable[Any]:
        """Return the numbers that make up the outcomes. Saved fits hold their checksum, so they must never change."""

    def merge_keys(self) -> Iterable[Any]:
        """Return columns that are all equal only in rows with the same outcome. Fewer than `columns` may do."""
        return self.columns()


@dataclass(frozen=True)
class Observed:
    """Observations that are not missing, each with its `row` of a table. Without `frequencies`, each is made once."""

    row: Indices
    outcome: Outcome
    frequencies: Floats | None = None
