"""The user's own age classes: a name and a range each."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from pccdsl._data import cells
from pccdsl._data.files import read_file
from pccdsl._data.grid import SPACES, Grid, Overrides
from pccdsl._errors import DataError
from pccdsl.demography._age_entries import AgeRange, as_one_entry, key_of, read_age, settled, votes_on_upper_year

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
        entry = as_one_entry(first, second) if is_limit else first
        if name is None or entry is None or (is_limit and not has_two_limits):
            raise DataError(f"{place}: a class needs a name and then a range, as in 'young,20-35' or 'young,20,35'")
        try:
            ages = read_age(entry, {})
        except ValueError as problem:
            advice = cells.DATE_ADVICE if cells.looks_like_date(entry) else "write a range, as in 20-35 or 50+"
            raise DataError(f"{place}: '{entry[:60]}' {re.split('[;(]| such', str(problem))[0]}; {advice}") from None
        if classes.setdefault(key_of(name), ages) != ages:
            raise DataError(f"{place}: '{name}' is defined twice, with different ages")
    if not classes:
        where = os.fspath(source) if isinstance(source, str | os.PathLike) else "classes"
        raise DataError(f"{where} defines no class; give a name and a range in each line, as in 'young,20-35'")
    included, excluded = votes_on_upper_year(classes.values())
    return settled(classes, includes_upper if included == excluded else included > excluded, is_stated=False)
