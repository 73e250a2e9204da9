"""Codes that stand for a missing value: numbers such as −99, and Stata's .a to .z."""

from __future__ import annotations

import re
import struct

import numpy as np
import pandas as pd

from pccdsl._arrays import Floats
from pccdsl._data.table import IN_MEMORY, Table
from pccdsl._errors import caution, counted
from pccdsl._paths import expanded

_USUAL_CODE = re.compile(r"-[19]|-?(9{2,}|9+[78]|7{3,}|8{3,})|-(77|88)|-?99+\.9+")
"""The customary codes of surveys: −1, −9, runs of nines such as 99, 998 or 99.9, and 777, 888, −77 and −88."""
_FEWEST_OTHERS = 3
"""Fewer ordinary values than this show no range for a code to lie outside."""
_TIMES_THE_LARGEST = 3
"""How far out a code must be. A true 99 among ages or percentages is never three times the next value."""
_CODES_AT_AN_END = 3
"""Surveys use up to three codes side by side, as 97, 98 and 99. None counts as an ordinary value."""


def warn_of_missing_codes(table: Table, name: str, values: Floats, model_text: str) -> None:
    """Warn if the column's lowest or highest value is a usual missing code, and lies apart from the other values.

    A code lies apart if it is the only negative value, or is several times as large as any other.
    """
    if not len(values):
        return
    for code in dict.fromkeys([float(np.fmin.reduce(values)), float(np.fmax.reduce(values))]):
        text = f"{code:.10g}"
        # A model that names the number presumably deals with it.
        if not _USUAL_CODE.fullmatch(text) or re.search(rf"(?<![\w.]){re.escape(text)}(?![\d.])", model_text):
            continue
        distinct = np.unique(values[~np.isnan(values)])
        ends = [
            value
            for value in (*distinct[:_CODES_AT_AN_END], *distinct[-_CODES_AT_AN_END:])
            if _USUAL_CODE.fullmatch(f"{value:.10g}")
        ]
        others = distinct[(distinct[:, None] != ends).all(axis=1)]
        if len(others) < _FEWEST_OTHERS and np.isin(values, others).sum() < _FEWEST_OTHERS:
            continue
        if code == -1 and (others[0] < 2 or len(others) < _FEWEST_OTHERS):
            continue  # Beside 0 and 1, or few other values, −1 is more likely a code for a level.
        if code < 0 <= others[0] or abs(code) > _TIMES_THE_LARGEST * np.abs(others).max():
            caution(
                f"{table.name}: '{name}' is {text} in {counted(int((values == code).sum()), 'row')}, and otherwise "
                f"from {others[0]:g} to {others[-1]:g}; if that is a code for a missing value, "
                f"give --missing={text} (in Python, missing= of pccdsl.read)"
            )


# Stata's extended missing values .a to .z, which are all just missing here, but are not equal to . in Stata.


def may_have_extended_missing(table: Table, column: str) -> bool:
    """Tell whether a missing cell of the column is one of Stata's .a to .z, or whether that cannot be ruled out."""
    missing = table.where(table.is_missing(column))
    if not len(missing):
        return False
    if table.is_stored_as_numbers(column):
        is_from_binary_file = table.lines is None and not table.name.startswith(IN_MEMORY)
        return is_from_binary_file and _in_stata_file(missing, column)
    return any(map(_is_extended, missing.series(column)))


def _is_extended(cell: object) -> bool:
    return re.fullmatch(r"\.[a-z]", str(cell).strip()) is not None


def _in_stata_file(table: Table, column: str) -> bool:
    """Read the column again to look for .a to .z. A table does not keep them, since reading them is slow."""
    path = expanded(table.name)
    if not path.is_file():
        return True  # A pipe cannot be read twice.
    name = table.columns.headings[table.position(column)]
    try:
        stored = pd.read_stata(
            path, columns=[name], convert_missing=True, convert_categoricals=False, convert_dates=False
        )
    except (ValueError, struct.error):
        return False  # It is not a Stata file.
    return any(map(_is_extended, stored[name].iloc[table.positions]))
