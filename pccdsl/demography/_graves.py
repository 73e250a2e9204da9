"""A grave list or a table of counts, read as numbers of people by group and range, with the user's own classes."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pccdsl._arrays import Floats, Indices
from pccdsl._data import cells
from pccdsl._data.files import read_file
from pccdsl._data.identities import level_codes, levels_of
from pccdsl._data.layout import SPACES, Grid, Overrides
from pccdsl._data.table import Table
from pccdsl._errors import DataError, ModelError, listing, recorded
from pccdsl.demography import _age_entries as entries
from pccdsl.demography._age_entries import UNKNOWN, AgeRange

_COUNT_COLUMN = re.compile(r"dx|n|counts?|freq(uency)?|anzahl|deaths|individuals|people|mni", re.IGNORECASE)
_MOST_ROWS_OF_A_COUNT_TABLE = 200
_MOST_ENTRIES_NAMED = 100
"""With more entries that are no ages, the column is probably the wrong one."""
_TOTAL = re.compile(r"(grand )?total|sum(me)?|gesamt|all", re.IGNORECASE)


@dataclass(frozen=True)
class Deaths:
    """`count` people died from the age `low` up to `high`, which may be infinite. `covariates` has their values."""

    low: Floats
    high: Floats
    count: Floats
    covariates: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def people(self) -> float:
        return float(self.count.sum())

    def overlaps(self, limits: Floats) -> Floats:
        """Ranges × classes, in years."""
        return np.asarray(np.diff(np.clip(limits, self.low[:, None], self.high[:, None]), axis=1))


@dataclass
class Graves:
    """Without a column of groups there is one, named "". `entries` says how each distinct entry was read."""

    groups: dict[str, Deaths] = field(default_factory=dict)
    entries: pd.DataFrame = field(default_factory=pd.DataFrame)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    without_age: float = 0.0


def pooled(groups: dict[str, Deaths]) -> Deaths:
    parts = groups.values()
    return Deaths(*(np.concatenate([getattr(part, name) for part in parts]) for name in ("low", "high", "count")))


def people_text(count: float) -> str:
    return "1 person" if count == 1 else f"{round(count, 2):,.10g} people"


def _texts(table: Table, name: str) -> list[str | None]:
    column, labels = table.distinct(name), table.labels_of(name)
    texts = [*(labels.get(text, text) for text in column.texts), None]
    return [texts[code] for code in column.codes]


def read_counts(table: Table, name: str | None, graves: Graves) -> Floats:
    if name is None:
        if likely := [column for column in table.names if _COUNT_COLUMN.fullmatch(column)]:
            graves.warnings.append(f"each row counts as one person; if '{likely[0]}' holds counts, give --count")
        return np.ones(len(table))
    counts = table.numbers(name)
    if (bad := (counts < 0) | np.isinf(counts)).any():
        raise table.refuse(bad, name, f"{counts[bad.argmax()]:g} is not a number of people")
    if (empty := np.isnan(counts)).any():
        graves.warnings.append(str(table.refuse(empty, name, "the count is empty, and is taken as 0")))
    counts = np.nan_to_num(counts)
    for whole in (1, 100, 1000):
        if abs(counts.sum() / whole - 1) < 0.002 and (counts % 1).any():
            graves.warnings.append(
                f"'{name}' sums to {whole}; if it holds shares and not people, the intervals are wrong"
            )
    return counts


def _read_entries(
    table: Table, columns: list[str], codes: Indices, texts: list[str], own: dict[str, AgeRange]
) -> dict[str, AgeRange]:
    """Read each distinct entry. The error for one that is no age names all the others too."""
    ranges, problems = {}, {}
    for code, text in enumerate(texts):
        if UNKNOWN.fullmatch(text) and entries.key_of(text) not in own:
            continue
        try:
            ranges[text] = entries.read_age(text, own)
        except ValueError as error:
            problem = str(error)
            if cells.looks_like_date(text) or re.fullmatch(r"[345]\d{4}", text):
                problem = f"is not an age; {cells.DATE_ADVICE}"
            elif _TOTAL.fullmatch(text):
                problem = "is not an age; delete the row of totals"
            problems[code] = problem
    if not problems:
        return ranges
    (first, problem), *others = problems.items()
    also = listing((f"'{texts[code][:60]}'" for code, _ in others), _MOST_ENTRIES_NAMED)
    problem += f". Nor can these be read: {also}" if others else ""
    raise table.refuse(codes == first, columns[0] if len(columns) == 1 else columns, f"'{texts[first][:60]}' {problem}")


def _includes_upper(ranges: dict[str, AgeRange], upper: str | None, graves: Graves) -> bool:
    included, excluded = entries.votes_on_upper_year(ranges.values())
    includes = included > excluded if upper is None else upper == "included"
    example = next((text for text, ages in ranges.items() if ages.in_whole_years), None)
    if example is not None:
        reading = f"{'includes' if includes else 'excludes'} its upper year"
        if upper is None and 2 * min(included, excluded) >= max(included, excluded):
            graves.warnings.append(
                f"the ranges do not show clearly how they are meant, so one such as {example} {reading}; "
                "give --upper included or --upper excluded"
            )
        else:
            source = "as --upper says" if upper else "to judge by how the ranges meet; --upper overrides that"
            graves.notes.append(f"A range {reading}, {source}.")
    return includes


def _ranges(
    table: Table, columns: list[str], codes: Indices, texts: list[str], classes: Any, upper: str | None, graves: Graves
) -> dict[str, AgeRange]:
    own = {} if classes is None else read_classes(classes, upper == "included")
    ranges = _read_entries(table, columns, codes, texts, own)
    for word in entries.ENGLISH_WORDS:
        typed = [text for text in ranges if entries.key_of(text).strip("?() ") in set(word.spellings) - own.keys()]
        if typed and not any(re.search(word.neighbours, entries.key_of(text)) for text in ranges):
            graves.warnings.append(
                f"'{typed[0]}' is read as {word.broad}, since the list lacks the Latin classes beside it; "
                f"if it means {ranges[typed[0]]}, define it in --classes"
            )
            ranges |= dict.fromkeys(typed, word.broad)
    if foetal := [repr(text) for text, ages in ranges.items() if ages.is_foetal]:
        graves.warnings.append(
            f"taken as foetuses, and counted among the deaths of the first month: {listing(foetal, 5)}. To leave them "
            "out, list them in --missing; give an age after birth in months"
        )
    for remark in dict.fromkeys(ages.remark for ages in ranges.values() if ages.remark):
        remarked = [repr(text) for text, ages in ranges.items() if ages.remark == remark]
        graves.notes.append(f"Read as {remark}: {listing(remarked, 5)}. --classes can define them otherwise.")
    if "99" in ranges and not any(90 <= ages.low < 99 for ages in ranges.values()):
        graves.warnings.append("99 is read as an age; if it means that the age is unknown, give --missing 99")
    if not own and len(ranges) > 1 and all(re.fullmatch(r"\d", text) for text in ranges):
        graves.warnings.append("all ages are single digits, and are read as years; if they are codes, give --classes")
    if len(columns) == 2 and (young := [text for text, ages in ranges.items() if 0 < ages.low < 12 and "+" in text]):
        graves.warnings.append(
            f"an empty '{columns[1]}' is an open end, as in {young[0]}; for a single year, give it in both columns"
        )
    return entries.settled(ranges, _includes_upper(ranges, upper, graves), is_stated=upper is not None)


def _group_of_each_row(table: Table, by: str | None) -> tuple[list[str], Indices]:
    """The names, and each row's position among them or −1."""
    if by is None:
        return [""], np.zeros(len(table), np.intp)
    is_known = np.array([text is not None and not UNKNOWN.fullmatch(text) for text in _texts(table, by)])
    if not is_known.any():
        raise DataError(f"{table.name}: the column '{by}' is empty")
    known, codes = table.where(is_known), np.full(len(table), -1, np.intp)
    levels = levels_of(known, by)
    codes[is_known] = level_codes(known, by, levels)
    return [table.labels_of(by).get(level, level) for level in levels], codes


def _doubtful_groups(names: list[str]) -> Iterator[str]:
    if unsure := [repr(name) for name in names if "?" in name and name.strip("?() ") in names]:
        yield f"{listing(unsure)}: each is a group of its own, also in the test; recode it, or list it in --missing"
    by_letters: dict[str, list[str]] = {}
    for name in names:
        by_letters.setdefault(" ".join(name.casefold().strip(" .,;:").split()), []).append(repr(name))
    for alike in (spellings for spellings in by_letters.values() if len(spellings) > 1):
        yield f"{listing(alike)} differ only in punctuation or capitals, but each is a group of its own; recode them"
    if totals := list(filter(_TOTAL.fullmatch, names)):
        yield f"'{totals[0]}' counts as a group of its own, also in the test; if its rows are totals, delete them"


def _subtotals(rows: pd.DataFrame) -> Iterator[str]:
    """A row with just as many people as the two or more that its range holds."""
    for _, part in rows[rows["count"] > 0].groupby(["group", "pattern"]):
        if len(part) > _MOST_ROWS_OF_A_COUNT_TABLE:
            continue
        low, high, counts = (part[name].to_numpy() for name in ("low", "high", "count"))
        holds = (low[:, None] <= low) & (high <= high[:, None]) & ~np.eye(len(low), dtype=bool)
        if (is_sum := (holds.sum(axis=1) > 1) & (counts > 4) & np.isclose(holds @ counts, counts)).any():
            entry = part.entry.iloc[is_sum.argmax()]
            yield f"'{entry}' has just as many people as the ranges within it; if it is their total, delete its row"
            return


def age_columns(table: Table, age: str | None, from_: str | None, to: str | None) -> list[str]:
    if from_ is not None and to is not None and age is None:
        return [from_, to]
    if from_ is not None or to is not None:
        raise ModelError("ages are in one column, --age, or in two, --from and --to")
    if age is None and not table.has("age"):
        raise DataError(
            f"{table.name} has no column 'age'; give --age COLUMN, or --from and --to. "
            f"There are: {listing(table.names)}"
        )
    return [age or "age"]


def read_covariates(table: Table, names: Sequence[str], graves: Graves) -> pd.DataFrame:
    """Read columns as numbers or as texts, with a missing value for a mark such as ? or n.d."""
    frame = pd.DataFrame(index=range(len(table)))
    for name in names:
        levels, codes = _group_of_each_row(table, name)
        known, frame[name] = table.where(codes >= 0), np.nan
        if known.is_text(name) or table.labels_of(name):
            frame[name] = np.array([*levels, None], object)[codes]
            graves.warnings += [f"{name}: {doubt}" for doubt in _doubtful_groups(levels)]
        else:
            frame.loc[codes >= 0, name] = known.numbers(name)
        if frame[name].nunique() < 2:
            raise DataError(f"{table.name}: '{name}' is the same for everybody, so it has no hazard ratio")
    return frame


def groups_of_rows(
    table: Table, by: str | None, covariates: pd.DataFrame, counts: Floats, graves: Graves
) -> tuple[list[str], Indices]:
    """Give the groups' names, and each row's position among them, or −1 if its group or a covariate is unknown.

    `counts` are the people in each row who could otherwise be used. Those who are left out are added to the notes.
    """
    with recorded() as doubts:
        names, codes = _group_of_each_row(table, by)
    graves.warnings += [*doubts, *_doubtful_groups(names)]
    for name, is_unknown in [(by, codes < 0), *((name, covariates[name].isna().to_numpy()) for name in covariates)]:
        if people := float(counts[is_unknown].sum()):
            graves.notes.append(f"{people_text(people)} with an age, but without a known '{name}': left out.")
        counts, codes = np.where(is_unknown, 0, counts), np.where(is_unknown, -1, codes)
    if not counts.any():
        raise DataError(f"{table.name}: nobody has both an age and a known '{by or listing(covariates.columns)}'")
    return names, codes


def read_graves(
    table: Table,
    columns: list[str],
    count: str | None,
    by: str | None,
    classes: Any,
    upper: str | None,
    covariates: Sequence[str] = (),
) -> Graves:
    """`columns` are the one that holds the ages, or the two that hold their limits."""
    if upper not in (None, "included", "excluded"):
        raise ModelError("upper is included or excluded")
    graves, by_column = Graves(), [_texts(table, name) for name in columns]
    typed = by_column[0] if len(columns) == 1 else list(map(entries.as_one_entry, *by_column))
    codes, distinct = pd.factorize(pd.Series(typed, dtype=object))
    texts, counts = list(distinct), read_counts(table, count, graves)
    ranges = _ranges(table, columns, codes, texts, classes, upper, graves)
    rows = pd.DataFrame(
        [(ranges[text].low, ranges[text].high) if text in ranges else (np.nan, np.nan) for text in typed],
        columns=["low", "high"],
    ).assign(count=counts, entry=[text or "(empty)" for text in typed])
    is_aged = rows.low.notna()
    if not counts[is_aged].any():
        raise DataError(f"{table.name}: nobody has an age in {listing(columns)}")
    read = rows.groupby(["low", "high", "entry"], dropna=False, as_index=False)["count"].sum()
    graves.entries = pd.DataFrame(
        {
            "entry": read.entry,
            "read_as": [str(ranges.get(text, "no age")) for text in read.entry],
            "from": read.low,
            "to": read.high,
            "people": read["count"],
        }
    )
    graves.without_age = float(counts[~is_aged].sum())
    if graves.without_age:
        share = graves.without_age / counts.sum()
        message = f"{people_text(graves.without_age)} ({share:.0%}) without an age: left out"
        if share > 0.2:
            graves.warnings.append(f"{message}, which biases the table unless their ages are like the others'")
        else:
            graves.notes.append(f"{message}.")
    values = read_covariates(table, covariates, graves)
    names, rows["group"] = groups_of_rows(table, by, values, counts * is_aged.to_numpy(), graves)
    rows["pattern"] = values.groupby(list(covariates), dropna=False).ngroup() if covariates else 0
    graves.warnings += _subtotals(rows[is_aged]) if count else ()
    for number, part in rows[is_aged & (rows.group >= 0) & (counts > 0)].groupby("group"):
        merged = part.reset_index().groupby(["low", "high", "pattern"], as_index=False)
        merged = merged.agg(count=("count", "sum"), row=("index", "first"))
        low, high, people = (merged[name].to_numpy(float) for name in ("low", "high", "count"))
        graves.groups[names[number]] = Deaths(low, high, people, values.iloc[merged.row].reset_index(drop=True))
    return graves


# The user's own age classes: a name and a range each.

_NUMBER = r"\d+(?:[.,]\d+)?"
_SPACED = re.compile(rf"(.+?) ?[ =:] ?(?:({_NUMBER}) ({_NUMBER}|x)|([<>≥≤]=? ?{_NUMBER}|{_NUMBER} ?(?:[-–—+±]|to ).*))")
_Row = tuple[str, list[str | None]]
"""Its place, and its cells."""


def _rows(source: Any) -> Iterator[_Row]:
    if isinstance(source, Mapping):
        for name, ages in source.items():
            limits = ages if isinstance(ages, tuple | list) else [ages]
            yield f"the class '{name}'", [cells.as_text(cell) for cell in (name, *limits)]
        return
    name, content = ("the classes", source)
    if isinstance(source, str | os.PathLike):
        name, content = read_file(source, Overrides(), headed=False)
    if isinstance(content, Grid):
        for number, row in enumerate(content.rows):
            texts = [cells.as_text(cell) for cell in row]
            line = " ".join(filter(None, texts))
            is_spaced = content.delimiter == SPACES or len(texts) == 1
            if is_spaced and (found := _SPACED.fullmatch(line)):
                texts = [text for text in found.groups() if text is not None]
            if line and not line.startswith("#"):
                yield f"{name}, line {content.lines[number] if content.lines else number + 1}", texts
        return
    if not isinstance(content, pd.DataFrame):
        if not isinstance(source, str | os.PathLike):
            raise DataError('classes are a file, a DataFrame, or a mapping such as {"young adult": "20-35"}')
        content = pd.DataFrame({column: content.series(column) for column in content.names})
    for number, row in enumerate(content.itertuples(index=False), 1):
        yield f"{name}, row {number}", [cells.as_text(cell) for cell in row]


def _plainly(text: str | None) -> str | None:
    """A spreadsheet may write 12 as 1.2E+01."""
    return cells.shortest(float(text)) if text and re.fullmatch(r"\d\.\d+E[-+]\d+", text, re.IGNORECASE) else text


def read_classes(source: Any, includes_upper: bool) -> dict[str, AgeRange]:
    """By `key_of` their names. `includes_upper` holds unless the classes themselves show otherwise."""
    rows = list(_rows(source))
    # A title and a header may stand above the first class.
    while rows and not any(re.search(r"\d", text or "") for text in rows[0][1][1:]):
        rows.pop(0)
    classes: dict[str, AgeRange] = {}
    has_two_limits = any(len(texts) > 2 for _, texts in rows)
    for place, texts in rows:
        name, first, second, *_ = [*texts, None, None]
        first, second = map(_plainly, (first, second))
        is_limit = first is None or not re.search(r"[-–—+±<>≥≤]|\b(to|bis)\b", first)
        entry = entries.as_one_entry(first, second) if is_limit else first
        if name is None or entry is None or (is_limit and not has_two_limits):
            raise DataError(f"{place}: a class needs a name and then a range, as in 'young,20-35' or 'young,20,35'")
        try:
            ages = entries.read_age(entry, {})
        except ValueError as problem:
            advice = cells.DATE_ADVICE if cells.looks_like_date(entry) else "write a range, as in 20-35 or 50+"
            raise DataError(f"{place}: '{entry[:60]}' {re.split('[;(]| such', str(problem))[0]}; {advice}") from None
        if classes.setdefault(entries.key_of(name), ages) != ages:
            raise DataError(f"{place}: '{name}' is defined twice, with different ages")
    if not classes:
        where = os.fspath(source) if isinstance(source, str | os.PathLike) else "classes"
        raise DataError(f"{where} defines no class; give a name and a range in each line, as in 'young,20-35'")
    included, excluded = entries.votes_on_upper_year(classes.values())
    return entries.settled(classes, includes_upper if included == excluded else included > excluded, is_stated=False)
