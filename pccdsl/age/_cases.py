"""Cases as a model reads them: their traits, and their covariates, which may be unknown."""

from __future__ import annotations

import difflib
import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pccdsl._arrays import Flags, Floats, Indices
from pccdsl._data import cells
from pccdsl._data.columns import FrameColumns
from pccdsl._data.files import read_table
from pccdsl._data.table import Table
from pccdsl._errors import DataError, listing, respelling
from pccdsl._paths import exists

TYPED = "the typed case"
_WORDS_FOR_UNKNOWN = ("u", "?", "unk", "unknown", "indet", "indet.", "indeterminate", "undetermined")
Chances = dict[Any, float]
"""Of a covariate's values."""


@dataclass(frozen=True)
class Covariates:
    """The settings of the covariates beside age that each case may have: `setting` and `shares` are cases × variants.

    The first points into the rows of `settings`. A case without any share lacks a covariate that has no known levels.
    """

    settings: pd.DataFrame
    setting: Indices
    shares: Floats

    @classmethod
    def of(cls, names: Sequence[str], by_case: Sequence[Sequence[Chances]]) -> Covariates:
        """From each case's chances for each covariate, which are taken as independent."""
        variants = [list(itertools.product(*(chances.items() for chances in case))) for case in by_case]
        numbers: dict[tuple[Any, ...], int] = {}
        shares = np.zeros((len(variants), max([1, *map(len, variants)])))
        setting = np.zeros(shares.shape, np.intp)
        for case, own in enumerate(variants):
            for place, variant in enumerate(own):
                setting[case, place] = numbers.setdefault(tuple(value for value, _ in variant), len(numbers))
                shares[case, place] = math.prod(share for _, share in variant)
        return cls(pd.DataFrame(list(numbers), columns=list(names)), setting, shares)

    def values(self, settings: Any) -> dict[str, Any]:
        """For `at=`, with one value for each of these settings."""
        return {str(name): column.to_numpy()[settings] for name, column in self.settings.items()}

    def possible(self, case: int) -> Indices:
        return np.asarray(self.setting[case, self.shares[case] > 0])

    def is_averaged(self, case: int, name: str) -> bool:
        return len(set(self.settings[name].to_numpy()[self.possible(case)])) > 1

    def described(self, case: int, name: str) -> str:
        """Its value, or its values with their probabilities."""
        values = self.settings[name].to_numpy()[self.possible(case)]
        shares = pd.Series(self.shares[case, self.shares[case] > 0]).groupby(values).sum()
        if len(shares) < 2:
            return "".join(cells.as_text(value) or "" for value in shares.index) or "unknown"
        return "unknown; averaged over " + ", ".join(f"{value} ({share:.0%})" for value, share in shares.items())


@dataclass(frozen=True)
class Cases:
    """`limits` is traits × 2 × cases, with NaN where a trait is not scored. `columns` are those of each trait."""

    table: Table
    limits: Floats
    columns: Sequence[Sequence[str]]
    covariates: Covariates

    def __len__(self) -> int:
        return len(self.table)

    def take(self, cases: Any) -> Cases:
        covariates = replace(
            self.covariates, setting=self.covariates.setting[cases], shares=self.covariates.shares[cases]
        )
        return Cases(self.table.take(np.arange(len(self))[cases]), self.limits[:, :, cases], self.columns, covariates)

    @property
    def is_scored(self) -> Flags:
        """Traits × cases."""
        return ~np.isnan(self.limits[:, 0])

    @property
    def trait_counts(self) -> Indices:
        return np.asarray(self.is_scored.sum(axis=0))

    def without(self, left_out: Flags) -> Cases:
        """As if these of the traits × cases had not been scored."""
        kept = {
            name: self.table.series(name).reset_index(drop=True).mask(own)
            for names, own in zip(self.columns, left_out, strict=True)
            for name in names
        }
        table = replace(self.table, columns=FrameColumns(pd.DataFrame(kept)), rows=None, lines=None)
        return replace(self, table=table, limits=np.where(left_out[:, None], np.nan, self.limits))


def is_typed(cases: Any) -> bool:
    return isinstance(cases, str) and "=" in cases and not exists(cases)


def assignments(text: str, name: str) -> dict[str, str]:
    """From words like FDL=250. A value runs up to the next name, and a name with spaces takes back-quotes."""
    start, *parts = re.split(r"(?:^|[\s,;]+)(`[^`]+`|[^\s,;=`]+)\s*=", text)
    names = [word.strip("`") for word in parts[::2]]
    if start.strip() or not parts:
        raise DataError(f"{name}: '{start.strip()[:40]}' is not of the form name=value")
    if twice := [word for word in names if list(map(str.casefold, names)).count(word.casefold()) > 1]:
        raise DataError(f"{name}: '{twice[0]}' is given twice")
    return {word: value.strip(" \t\n,;\"'") for word, value in zip(names, parts[1::2], strict=True)}


def case_table(cases: Any) -> Table:
    """From a table, or from one case typed as "FDL=250 HDL=180"."""
    if not is_typed(cases):
        return read_table(cases)
    return replace(read_table({name: [value] for name, value in assignments(cases, TYPED).items()}), name=TYPED)


def without_side(column: str) -> str:
    return re.sub(r"^(l|r|left|right)[_. ]|[_. ](l|r|left|right)$", "", column.casefold())


def likely_misspellings(unused: Sequence[str], absent: Sequence[str]) -> dict[str, str]:
    """For columns that nothing reads, the absent name that each looks like. A mark of the side does not count."""
    found = {}
    for column in unused:
        stem = without_side(column)
        likeness = {
            name: 1.0
            if sorted(stem) == sorted(name.casefold())
            else difflib.SequenceMatcher(None, stem, name.casefold()).ratio()
            for name in absent
        }
        if likeness and likeness[nearest := max(likeness, key=likeness.__getitem__)] > (
            0.65 if len(stem) < 4 else 0.74
        ):
            found[column] = nearest
    return found


def stated_for(name: str, levels: Sequence[str], columns: Sequence[str]) -> dict[str, str]:
    """By level, the columns such as SEX_F that state its probability. A covariate without levels has numbers there."""
    matches = (re.fullmatch(rf"{re.escape(name)}[_ .:-](.+)", column, re.IGNORECASE) for column in columns)
    ends = {match.group(1): match.group() for match in matches if match}
    if not levels:
        return {end: column for end, column in ends.items() if cells.as_number(end) is not None}
    return {level: column for level in levels for end, column in ends.items() if end.casefold() == level.casefold()}


def read_chances(table: Table, name: str, levels: Sequence[str], codes: Sequence[str], assumed: Table) -> list[Chances]:
    """For each case, those of one covariate. `codes` mean that it is unknown; `assumed` has a row of probabilities."""
    by_case, default = (_stated_chances(each, name, levels) for each in (table, assumed))
    otherwise = default[0] or dict.fromkeys(levels, 1 / max(len(levels), 1))
    known = _known_values(table, name, levels, codes) if table.has(name) else [None] * len(table)
    return [{value: 1.0} if value is not None else own or otherwise for value, own in zip(known, by_case, strict=True)]


def means_unknown(text: str, codes: Sequence[str]) -> bool:
    plain = text if (number := cells.as_number(text)) is None else cells.shortest(number)
    return plain in codes or text.casefold() in _WORDS_FOR_UNKNOWN


def _known_values(table: Table, name: str, levels: Sequence[str], codes: Sequence[str]) -> list[Any]:
    column = table.distinct(name)
    by_text: Mapping[str, str] = {level.casefold(): level for level in levels} | {level: level for level in levels}
    values: list[Any] = []
    for code, (text, number) in enumerate(zip(column.texts, table.parse(name, column), strict=True)):
        plain = text if number is None else cells.shortest(number)
        level = next((by_text[each] for each in (text, plain, text.casefold()) if each in by_text), None)
        is_unknown = level is None and means_unknown(plain, codes)
        if levels and level is None and not is_unknown and (column.codes == code).any():
            problem = f"the reference has no '{text}', only {listing(levels)}{respelling(text, levels)}"
            raise table.refuse(
                column.codes == code, name, f"{problem.rstrip('?')}. Leave the cell empty if it is unknown"
            )
        values.append(None if is_unknown else level if levels else text if number is None else number)
    return [values[code] if code >= 0 else None for code in column.codes]


def _stated_chances(table: Table, name: str, levels: Sequence[str]) -> list[Chances]:
    """Levels without a stated probability share what is left."""
    columns = stated_for(name, levels, table.names)
    stated = pd.DataFrame({level: table.numbers(column) for level, column in columns.items()}, range(len(table)))
    stated = stated.reindex(columns=list(levels or columns))
    left, unstated = 1 - stated.sum(axis=1), stated.isna().sum(axis=1)
    is_stated = unstated < stated.shape[1]
    bad = is_stated & ((stated < 0).any(axis=1) | (left < -0.011) | ((unstated == 0) & (left > 0.011)))
    if bad.any():
        raise table.refuse(bad.to_numpy(), list(columns.values()), f"the probabilities of {name} must add up to 1")
    shares = stated.T.fillna(left.clip(lower=0) / unstated.clip(lower=1)).T
    return [
        {level if levels else float(level): share / row.sum() for level, share in row.items() if share > 0}
        if given
        else {}
        for given, (_, row) in zip(is_stated, shares.iterrows(), strict=True)
    ]
