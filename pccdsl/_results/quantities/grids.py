"""The values of covariates across which a result is repeated, as by over=, or between which it is contrasted."""

from __future__ import annotations

import itertools
import math
import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pccdsl._arguments import Over, as_list
from pccdsl._data.cells import shortest
from pccdsl._errors import DataError, ModelError, listing, suggestion
from pccdsl._expand import numlist
from pccdsl._expand.expander import Expander
from pccdsl._expand.symbols import Input, Symbols
from pccdsl._results.fitted import Fitted
from pccdsl._syntax import options
from pccdsl._syntax.parser import parse
from pccdsl._syntax.reports import Setting
from pccdsl._syntax.source import span_of

Value = float | str
"""A number, or the level of a factor."""
_FEW_VALUES = 6
"""A covariate of over= with at most so many distinct values is shown at those, and not on a grid."""
_GRID = 25
"""The points of that grid: enough to draw a curve, though each needs its own average over the rows."""
MOST_CONTRASTS = 12
"""A number is contrasted at all its values if it has at most so many. More would make too long a table."""


def name_of_value(value: Value) -> str:
    return value if isinstance(value, str) else shortest(value)


def values_in_the_data(fitted: Fitted, column: str, purpose: str) -> Sequence[Value]:
    if (classes := fitted.model.effects.classes) and column == classes.spec.name:
        return list(classes.numbers.tolist())
    table = fitted.sample(purpose).selection.table
    if table.is_text(column):
        return sorted(table.distinct(column).texts)
    return [value for value in np.unique(table.numbers(column)).tolist() if math.isfinite(value)]


def base_among(fitted: Fitted, column: str, values: Sequence[Value]) -> Value:
    """Find the level without a coefficient of its own, or else take the lowest."""
    regressors = [regressor for block in fitted.model.coefficients.blocks for regressor in block.regressors]
    with_coefficient = {level for regressor in regressors for name, level in regressor.factors if name == column}
    return next((value for value in values if value not in with_coefficient), values[0])


def _read_entry(fitted: Fitted, entry: str, columns: Sequence[str], purpose: str) -> tuple[str, list[Value]]:
    """Read a text such as "x = 0 1 2" into one of the columns, and any values that are listed for it."""
    quoted = re.fullmatch(r"\s*`([^`]*)`\s*(?:=(.*))?", entry, re.DOTALL)
    name, listed = (part.strip() for part in (quoted.groups("") if quoted else entry.partition("=")[::2]))
    alike = [candidate for candidate in columns if candidate.casefold() == name.casefold()]
    if not alike:
        hint = suggestion(name, columns) or (f"; they are: {listing(columns)}" if columns else "; it has none")
        raise DataError(f"{purpose}: '{name}' is not one of the model's covariates{hint}")
    column, span = name if name in alike else alike[0], span_of(listed, purpose)
    if not listed:
        return column, []
    is_text = column in fitted.model.design.levels or Input(column) not in fitted.model.inputs
    try:
        return column, [*numlist.numbers(parse(span, "numlist"), Expander(Symbols()).constants())]
    except ModelError:
        if not is_text:
            raise
    return column, [word.text.strip('"') for word in options.words(span)]


def values_to_contrast(fitted: Fitted, entry: str, also: Sequence[Input]) -> tuple[str, Sequence[Value], bool]:
    """Read contrast's variable into a column and its values, and say whether the user has stated those."""
    if not isinstance(entry, str):
        raise ModelError('a contrast is of one covariate, as in "smoke" or "age = 20 30"')
    columns = list(dict.fromkeys(key.column for key in (*fitted.model.settable_inputs, *also)))
    column, stated = _read_entry(fitted, re.sub(r"^\s*[ic]\.", "", entry), columns, "contrast")
    values = stated or fitted.model.design.levels.get(column) or values_in_the_data(fitted, column, "A contrast")
    if len(set(values)) < max(2, len(values)):
        raise DataError(
            f"contrast: {column} needs two or more values that differ, not {listing(map(name_of_value, values))}"
        )
    if not stated and isinstance(values[0], float) and len(values) > MOST_CONTRASTS:
        example = " ".join(name_of_value(values[len(values) * quarter // 4]) for quarter in (1, 3))
        raise DataError(f'contrast: {column} has {len(values):,} values; state some, as in "{column} = {example}"')
    return column, values, bool(stated)


def covariate_grid(fitted: Fitted, over: Over, summaries: Mapping[str, Any]) -> dict[str, Sequence[Value]]:
    """Read over= into the values of each covariate that it names."""
    entries, covariates = as_list(over), fitted.covariates
    if entries and len(covariates) == 1 and all(isinstance(entry, numbers.Real) for entry in entries):
        return {covariates[0]: [float(entry) for entry in entries]}
    if not all(isinstance(entry, str) for entry in entries):
        raise ModelError('over= names a covariate, as in "x" or "x = 0 1 2", or is a list of such names')
    settable = list(dict.fromkeys(key.column for key in fitted.model.settable_inputs))
    read = [_read_entry(fitted, entry, settable, "over") for entry in entries]
    grid = {column: stated or _usual_values(fitted, column, summaries) for column, stated in read}
    if len(grid) < len(entries):
        raise ModelError('over= names a covariate twice; give its values together, as in "x = 0 1 2"')
    return grid


def _usual_values(fitted: Fitted, column: str, summaries: Mapping[str, Any]) -> Sequence[Value]:
    """Take a column's levels, its few values, or a grid over its range."""
    if column in fitted.model.design.levels:
        return fitted.model.design.levels[column]
    if fitted.estimation_problem() is None and column in summaries:
        ends = summaries[column]["edges"]
    elif len(ends := values_in_the_data(fitted, column, "over")) <= _FEW_VALUES or isinstance(ends[0], str):
        return list(ends)
    return list(np.linspace(ends[0], ends[-1], _GRID).tolist())


def repeated_over(
    grid: Mapping[str, Sequence[Value]], at: Setting, tabulate: Callable[[Setting], pd.DataFrame]
) -> pd.DataFrame:
    """Stack the tables at each combination of the grid's values, with a column in front for each covariate."""
    if not grid:
        return tabulate(at)
    others = {name: value for name, value in at.items() if name.casefold() not in map(str.casefold, grid)}
    settings = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    parts = [tabulate(others | setting) for setting in settings]
    table = pd.concat(parts, ignore_index=True)
    names = [f"{column} (covariate)" if column in table else column for column in grid]
    row_settings = [setting for setting, part in zip(settings, parts, strict=True) for _ in range(len(part))]
    for position, (name, column) in enumerate(zip(names, grid, strict=True)):
        table.insert(position, name, [setting[column] for setting in row_settings])
    meaning = (
        f"over sets everybody's {listing(grid)} to each value in turn. Unlike Stata's over(), it takes no subgroup; "
        "among does that."
    )
    notes = list(dict.fromkeys([meaning, *(note for part in parts for note in part.attrs["notes"])]))
    table.attrs = {**parts[0].attrs, "notes": notes, "over": names if len(names) > 1 else names[0]}
    return table
