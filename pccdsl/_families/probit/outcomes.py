"""The observed values of a mixed probit's responses."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pccdsl._arrays import Flags, Floats, Indices
from pccdsl._data import cells
from pccdsl._data.category_sets import DASHES, category_set
from pccdsl._data.table import Table
from pccdsl._errors import DataError, listing
from pccdsl._families.probit.expansion import Response, Stages
from pccdsl._families.probit.exported.sides import combine_sides
from pccdsl._likelihood.observations.outcome import Outcome

_MOST_STAGES_FOUND = 100
"""A response without levels() that has more distinct codes is probably continuous, and is refused."""


@dataclass(frozen=True)
class Responses(Outcome):
    values: Floats
    """Responses × 2 × rows, as `read_response` gives them."""

    def take(self, rows: Flags | Indices) -> Responses:
        return Responses(self.values[:, :, rows])

    @property
    def is_missing(self) -> Flags:
        return np.asarray(np.isnan(self.values[:, 0]).all(axis=0))

    def columns(self) -> Iterable[Any]:
        return self.values.reshape(2 * len(self.values), -1)


def read_responses(table: Table, responses: Sequence[Response]) -> Responses:
    return Responses(np.array([read_response(table, response) for response in responses]))


def response_columns(table: Table, response: Response) -> list[str]:
    """Find a response's columns: those of its sides, or else its plain one.

    A file of cases may have one side, or none.
    """
    return list(filter(table.has, response.side_columns)) or list(filter(table.has, [response.name]))


def require_response(table: Table, response: Response) -> None:
    """Raise an error at the response's place in the text, unless the table has its plain column or both sides."""
    columns = response_columns(table, response)
    if columns == [response.name] or len(columns) == 2:
        return
    try:
        for name in response.side_columns or [response.name]:
            table.position(name)
    except DataError as error:
        raise DataError(str(response.span.error(str(error)))) from None


def stages_in(table: Table, response: Response) -> Stages:
    """Find the stages of a response without levels(), as the sorted codes that occur in the data."""
    if ordered := _ordered_words(table, response):
        return tuple((word,) for word in ordered)
    codes: set[float | None] = set()
    for name in response_columns(table, response):
        column = table.distinct(name)
        for text, code in zip(column.texts, table.parse(name, column), strict=True):
            codes |= {code} if code is not None else {cells.as_number(end) for end in re.split(DASHES, text)}
    occurring = sorted(code for code in codes if code is not None and code not in response.missing_codes)
    if (declared := table.category_type(response_columns(table, response)[0])) is not None and declared.ordered:
        place = {cells.as_number(cells.as_text(level) or ""): at for at, level in enumerate(declared.categories)}
        occurring.sort(key=lambda code: place.get(code, len(place)))
    if not 2 <= len(occurring) <= _MOST_STAGES_FOUND:
        advice = (
            "an ordinal response needs two or more, coded as numbers or as an ordered Categorical"
            if len(occurring) < 2
            else "is it continuous? If not, list them in levels()"
        )
        raise DataError(f"{table.name}: '{response.name}' has {len(occurring)} different codes; {advice}")
    return tuple((code,) for code in occurring)


def _ordered_words(table: Table, response: Response) -> list[str]:
    """List the categories that occur, if the columns are ordered Categoricals of words; otherwise none."""
    names = response_columns(table, response)
    first, *others = (table.category_type(name) for name in names)
    if not isinstance(first, pd.CategoricalDtype) or not first.ordered:
        return []
    if any(first != other for other in others):
        raise DataError(f"{table.name}: {listing(names)} must have the same ordered categories")
    present = {text for name in names for text in table.distinct(name).texts}
    words = [text for text in dict.fromkeys(map(cells.as_text, first.categories)) if text and text in present]
    return words if len(words) > 1 and any(cells.as_number(word) is None for word in words) else []


def read_response(table: Table, response: Response) -> Floats:
    """Read a response as 2 × rows: its lowest and highest possible stage, from 0, or its value twice, or NaN."""
    read = _values if response.stages is None else _stage_ranges
    sides = [read(table, name, response) for name in response_columns(table, response)]
    if len(sides) < 2 or response.block.sides is None:
        return sides[0] if sides else np.full((2, len(table)), np.nan)
    return np.asarray(combine_sides(sides, response.block.sides.rule))


def _values(table: Table, name: str, response: Response) -> Floats:
    values = table.numbers(name)
    if np.isinf(values).any():
        raise table.refuse(np.isinf(values), name, "a measurement cannot be infinite")
    return np.tile(np.where(np.isin(values, response.missing_codes), np.nan, values), (2, 1))


def _stage_ranges(table: Table, name: str, response: Response) -> Floats:
    """Read one column of stages, or of runs of stages, as 2 × rows of the lowest and the highest."""
    lookup: dict[float | str, int] = {
        code: stage for stage, codes in enumerate(response.stages or ()) for code in codes
    }
    column = table.distinct(name)
    ranges = np.full((len(column.texts) + 1, 2), np.nan)
    for position, (text, code) in enumerate(zip(column.texts, table.parse(name, column), strict=True)):
        if code in response.missing_codes:
            continue
        try:
            possible = {lookup[code]} if code in lookup else set(category_set(text, lookup))
        except ValueError:
            possible = set()
        if not possible or len(possible) <= max(possible) - min(possible):
            is_date = cells.looks_like_date(column.cells[position])
            advice = (
                table.date_advice(name)
                if is_date
                else "add it to levels() or to missing(), or for a saved fit give --missing"
            )
            problem = (
                f"'{text[:60]}' is not a stage or a run of stages; the levels are "
                f"{listing(response.stage_names, 20)}; {advice}"
            )
            raise table.refuse(column.codes == position, name, problem)
        ranges[position] = min(possible), max(possible)
    return ranges[column.codes].T
