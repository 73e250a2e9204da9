"""Result tables: DataFrames whose notes travel in `attrs`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import pandas as pd

from pccdsl._errors import Doubt, caution

Noted = TypeVar("Noted", pd.DataFrame, pd.Series)


def table_of(columns: Mapping[str, Any], notes: list[str] | None = None) -> pd.DataFrame:
    """A result table. Its notes travel in `attrs`."""
    table = pd.DataFrame(columns)
    table.attrs["notes"] = notes or []
    return table


def with_p_values(table: pd.DataFrame, untested: Iterable[str] = ()) -> pd.DataFrame:
    """Mark the column p as p-values for printing. The rows whose first cell is `untested` print no z and no p."""
    table.attrs["_untested"] = tuple(untested)
    return table


def p_text(p: float, decimals: int = 3) -> str:
    """Write a p-value for a table, never as 0."""
    return "<0.0001" if p < 1e-4 else f"{p:.{4 if p < 1e-3 else decimals}f}"


def p_statement(p: float, decimals: int = 4) -> str:
    """Write a p-value for a sentence."""
    return "p < 0.0001" if p < 1e-4 else f"p = {p_text(p, decimals)}"


def with_doubts_said(table: Noted) -> Noted:
    """A DataFrame does not print its notes, so those that raise a doubt are given as warnings too."""
    for note in table.attrs["notes"]:
        if isinstance(note, Doubt):
            caution(note)
    table.attrs["notes"] = [str(note) for note in table.attrs["notes"]]
    return table
