"""Cells and rows that are alike: the levels of a factor, clusters, groups, and rows that repeat."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pccdsl._arrays import Floats, Indices
from pccdsl._data import cells
from pccdsl._data.columns import Distinct
from pccdsl._data.table import Table
from pccdsl._errors import caution, listing, respelling

_WHOLE = re.compile(r"([-+]?\d+)([.,]0*)?")
_PERHAPS_MISSING = re.compile(r"[-–—]{1,3}|\?\?+|n\.? ?a\.?|n\.? ?d\.|k\.? ?a\.|#?n/[ad]|missing", re.IGNORECASE)


def _as_typed(text: str) -> str:
    """Reduce a number's text to what could tell identifiers apart: 1.10 may be another site than 1.1, but 1.0 is 1."""
    whole = _WHOLE.fullmatch(text)
    return re.sub(r"^\+|^-(?=0$)", "", whole.group(1)) if whole else text.replace(",", ".")


def has_twins(texts: Sequence[str], numbers: Sequence[float | None]) -> bool:
    """Tell whether two cells are the same number and yet may be different identifiers, as 1.1 and 1.10 are."""
    return len(set(numbers)) < len(texts) and len(set(numbers)) < len(set(map(_as_typed, texts)))


def _level_names(table: Table, name: str, column: Distinct) -> tuple[list[str], list[float] | None]:
    """Name the level of each distinct cell. Also return the levels as numbers, if all of them are."""
    is_stored = table.is_stored_as_numbers(name)
    parsed = list(map(float, column.texts)) if is_stored else table.parse(name, column)
    numbers = [number for number in parsed if number is not None]
    if len(numbers) < len(parsed) or any(map(cells.currency_of, column.texts)):
        return column.texts, None
    typed = list(map(_as_typed, column.texts))
    spellings = Counter(number for number, _ in set(zip(numbers, typed, strict=True)))
    names = [
        text if (spellings[number] > 1 and text[-1].isdigit()) or abs(number) >= 2**53 else cells.shortest(number)
        for number, text in zip(numbers, typed, strict=True)
    ]
    return names, numbers


def levels_of(table: Table, name: str) -> tuple[str, ...]:
    """List a factor's levels, in their declared order, or else sorted as numbers or as text."""
    column = table.distinct(name)
    texts, numbers = _level_names(table, name, column)
    warn_of_doubtful_identities(table, name, list(dict.fromkeys(texts)))
    if (dtype := table.category_type(name)) is not None:
        declared, present = [cells.as_text(category) for category in dtype.categories], set(texts)
        if present <= set(declared):
            return tuple(dict.fromkeys(text for text in declared if text in present and text))
    if numbers is None:
        return tuple(sorted(set(texts)))
    return tuple(dict.fromkeys(text for _, text in sorted(zip(numbers, texts, strict=True))))


def level_codes(table: Table, name: str, levels: Sequence[str]) -> Floats:
    """Return each row's position among the fit's levels, or NaN. A level that the fit never saw is an error."""
    column = table.distinct(name)
    texts, numbers = _level_names(table, name, column)
    position = {level: float(number) for number, level in enumerate(levels)}
    labels = table.labels_of(name)
    position |= {code: position[label] for code, label in labels.items() if label in position and code not in position}
    position |= {label: position[code] for code, label in labels.items() if code in position and label not in position}
    if numbers is not None and table.is_stored_as_numbers(name):
        _refuse_numbers_for_twins(table, name, column, levels)
    # The fit may have seen both 1.1 and 1.10, and these rows only one of them.
    spellings = zip(column.texts, map(_as_typed, column.texts), texts, strict=True)
    codes = [
        next((position[spelling] for spelling in variants if spelling in position), -1.0) for variants in spellings
    ]
    by_row = np.array([*codes, np.nan])[column.codes]
    if (by_row < 0).any():
        text = texts[column.codes[(by_row < 0).argmax()]]
        raise table.refuse(
            by_row < 0, name, f"the fit never saw the level '{text}', only {listing(levels)}{respelling(text, levels)}"
        )
    return by_row


def _refuse_numbers_for_twins(table: Table, name: str, column: Distinct, levels: Sequence[str]) -> None:
    by_number = defaultdict(list)
    for level in levels:
        by_number[cells.as_number(level)].append(level)
    for code, text in enumerate(column.texts):
        if abs(float(text)) < 2**53 and len(twins := by_number[float(text)]) > 1:
            problem = f'as a number this could be the level {" or ".join(twins)}; give it as the text "{twins[-1]}"'
            in_a_shell = f'{name}="{twins[-1]}"'
            raise table.refuse(column.codes == code, name, f"{problem} (in a shell, --at '{in_a_shell}')")


def warn_of_other_labels(table: Table, fitted_to: Table, names: Iterable[str]) -> None:
    """Warn where new data label a code otherwise than the fit's data did, since rows are matched by their codes."""
    for name in names:
        here, original = table.labels_of(name), fitted_to.labels_of(name)
        for code in sorted(here.keys() & original.keys()):
            if here[code] != original[code] and here[code] in original.values():
                caution(
                    f"{table.name}: in '{name}' the code {code} is labelled '{here[code]}', but in the fit's data "
                    f"'{original[code]}'; the codes are used, so recode one of the files"
                )
                break


def group_codes(table: Table, name: str) -> Distinct:
    """Read a column of clusters or groups, with a warning of what may be typing errors."""
    column = table.distinct(name)
    warn_of_doubtful_identities(table, name, column.texts)
    return column


def folded(text: str) -> str | float:
    """Return a key that is the same for all spellings of one identifier, such as 01 and 1, or Site and site."""
    number = cells.as_number(text.replace(",", "."))
    return text.casefold().strip("\"'") if number is None or abs(number) >= 2**53 else number


def warn_of_doubtful_identities(table: Table, name: str, texts: Sequence[str], like: str | None = None) -> None:
    """Warn of distinct `texts` that differ only in spelling, and of any that may mean a missing value.

    With `like`, only the spellings of that one text count.
    """
    if table.is_stored_as_numbers(name):
        if table.series(name).dtype.kind == "f" and any(abs(float(text)) >= 2**53 for text in texts):
            caution(
                f"{table.name}: '{name}' holds floating-point numbers too long for their last digits to be kept, "
                "so different identifiers may have become one; read it as text"
            )
        return
    alike = defaultdict(list)
    for text in texts:
        alike[folded(text)].append(text)
    twins = [
        spellings for key, spellings in alike.items() if len(spellings) > 1 and (like is None or key == folded(like))
    ]
    # Where 1.10 stands beside 1.1, they are numbered like the sections of a book.
    if twins and not any(re.search(r"\d[.,]10$", text) for spellings in twins for text in spellings):
        how = "letter case" if len({text.casefold() for text in twins[0]}) == 1 else "how they are written"
        names = listing(text for spellings in twins for text in spellings)
        caution(f"{table.name}: in '{name}', {names} differ only in {how}, and count as different levels")
    marks = [text for text in texts if _PERHAPS_MISSING.fullmatch(text) and text != like]
    if marks and not any(text.startswith("+") for text in texts):
        caution(
            f"{table.name}: in '{name}', '{marks[0]}' counts as a level of its own; "
            f"if it means a missing value, give --missing='{marks[0]}' (in Python, missing= of pccdsl.read)"
        )


# Recognising rows that are alike: to compute each only once, and to tell whether two samples are the same.

_GLANCE = 4000
"""The size of the sample that shows whether rows repeat. If each comes twice, it has about 4000²/2n equal pairs."""


def distinct_rows(columns: Sequence[Any], count: int) -> tuple[Indices, Indices] | None:
    """Return the first row of each kind, and each row's kind. Return None if too few repeat for merging to pay."""
    if count > 4 * _GLANCE:
        glance = np.random.default_rng(0).choice(count, _GLANCE, replace=False)
        if _kinds([column[glance] for column in columns], _GLANCE).max() + 1 > _GLANCE - 0.5 * _GLANCE**2 / count:
            return None
    kinds = _kinds(columns, count)
    firsts = np.flatnonzero(np.diff(np.maximum.accumulate(kinds), prepend=-1))
    return None if len(firsts) == count else (firsts, kinds)


def _kinds(columns: Sequence[Any], count: int) -> Indices:
    """Number the distinct rows in the order of their first appearance."""
    kinds = np.zeros(count, np.intp)
    for column in columns:
        codes, values = pd.factorize(column, use_na_sentinel=False)
        kinds, distinct = pd.factorize(kinds * len(values) + codes)
        if len(distinct) == count:
            break
    return kinds


def fingerprint(columns: Iterable[Any]) -> str:
    """Compute a checksum that ignores the order of the rows. Saved fits hold it, so it must never change."""
    return f"{int(row_keys(columns).sum(dtype=np.uint64)):016x}"


def row_keys(columns: Iterable[Any]) -> np.typing.NDArray[np.uint64]:
    """Hash each row by splitmix64's mixing, ignoring any noise beyond single precision."""
    state = np.zeros(1, np.uint64)
    for column in columns:
        with np.errstate(over="ignore"):
            bits = np.nan_to_num(np.asarray(column, np.float32) + np.float32(0), nan=-3.25e33).view(np.uint32)
        state = state + bits + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return state
