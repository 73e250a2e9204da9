"""Which group of each part of random() a row belongs to, and which rows are independent of each other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pccdsl._arrays import Floats, Indices
from pccdsl._data.identities import distinct_rows
from pccdsl._data.table import Table
from pccdsl._likelihood.engine import RowLikelihood
from pccdsl._syntax.arguments import RandomPart


@dataclass(frozen=True, eq=False)
class Grouping:
    """For each of a model's `groupings`, `codes` has each row's group, numbered from 0 without gaps."""

    codes: tuple[Indices, ...]

    @cached_property
    def counts(self) -> list[int]:
        return [int(codes.max(initial=-1)) + 1 for codes in self.codes]

    @cached_property
    def outermost(self) -> int | None:
        """The part in whose groups all others are nested, if there is one."""

        def holds(outer: Indices, inner: Indices) -> bool:
            return bool((of_groups(outer, inner)[inner] == outer).all())

        fewest = int(np.argmin(self.counts))
        return fewest if all(holds(self.codes[fewest], codes) for codes in self.codes) else None

    @cached_property
    def units(self) -> Indices:
        """Each row's outermost group. Crossed effects tie all the rows into one."""
        return np.zeros_like(self.codes[0]) if self.outermost is None else self.codes[self.outermost]

    def take(self, rows: Indices) -> Grouping:
        return Grouping(tuple(np.unique(codes[rows], return_inverse=True)[1] for codes in self.codes))

    def repeated(self, times: int) -> Grouping:
        """Return the grouping of `times` copies of all the rows, each copy with groups of its own."""
        copies = np.arange(times)[:, None]
        return Grouping(
            tuple((codes + copies * count).ravel() for codes, count in zip(self.codes, self.counts, strict=True))
        )


def of_groups(values: Indices, groups: Indices) -> Indices:
    """Take for each group the value in one of its rows."""
    by_group = np.zeros(int(groups.max(initial=-1)) + 1, values.dtype)
    by_group[groups] = values
    return by_group


GroupName = tuple[str, ...]


def read_groups(part: RandomPart, table: Table) -> tuple[Indices, list[GroupName]]:
    """Number the rows' groups in order of first appearance, with −1 for missing. Also return each group's name."""
    columns = [table.distinct(column.word) for column in part.columns]
    codes = columns[0].codes
    for column in columns[1:]:
        is_known = (codes >= 0) & (column.codes >= 0)
        pairs = codes[is_known].astype(np.int64) * len(column.texts) + column.codes[is_known]
        codes = np.full(len(table), -1)
        codes[is_known] = pd.factorize(pairs)[0]
    known = np.flatnonzero(codes >= 0)
    rows = of_groups(known, codes[known])
    return codes, list(zip(*([column.texts[code] for code in column.codes[rows]] for column in columns), strict=True))


def read_grouping(parts: Sequence[RandomPart], table: Table, may_be_missing: bool = False) -> Grouping:
    """Read the groups of all parts. With `may_be_missing`, a row without a group is a group of its own."""
    by_part = []
    for part in parts:
        codes, names = read_groups(part, table)
        if (is_missing := codes < 0).any() and not may_be_missing:
            column = next(node.word for node in part.columns if table.is_missing(node.word)[is_missing.argmax()])
            raise table.refuse(is_missing, column, "the group is missing")
        by_part.append(np.where(is_missing, len(names) + np.cumsum(is_missing) - 1, codes))
    return Grouping(tuple(by_part))


def merged_rows(by_row: RowLikelihood, grouping: Grouping, repeats: Floats) -> tuple[Indices, Floats]:
    """Merge identical rows within the same groups. Return one of each, sorted by the first part, and their counts."""
    rows = np.arange(len(repeats))
    keys = [*grouping.codes, *by_row.rows.inputs.values(), *by_row.outcome.merge_keys()]
    if (merged := distinct_rows(keys, len(rows))) is not None:
        rows, repeats = merged[0], np.asarray(np.bincount(merged[1], repeats), float)
    order = np.argsort(grouping.codes[0][rows], kind="stable")
    return rows[order], repeats[order]


def counted_by(values: Floats, repeats: Floats) -> Floats:
    """Multiply the rows' values by their counts. A row with a count of 0 gives 0, even if its value is not finite."""
    return np.asarray(values * repeats if repeats.all() else np.where(repeats > 0, values, 0) * repeats)
