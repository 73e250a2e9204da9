"""A cemetery's results in words and tables, for the terminal and for a page."""

from __future__ import annotations

from typing import Any

import pandas as pd

from pccdsl._report.page import page
from pccdsl._report.summary import Summary
from pccdsl._report.text import Section, one_line
from pccdsl.demography._wide import sections

_MOST_ENTRIES_SHOWN = 150


def _entries(known: dict[str, Any]) -> Section:
    rows = [[one_line(row["entry"]), row["read_as"], f"{round(row['people'], 2):g}"] for row in known["rows"]]
    if len(rows) > _MOST_ENTRIES_SHOWN:
        rows = [*rows[:_MOST_ENTRIES_SHOWN], [f"and {len(rows) - _MOST_ENTRIES_SHOWN:,} more, which --json lists"]]
    return Section("How the ages were read", ["entry", "read as", "people"], rows, 2, known["notes"])


def cemetery_sections(table: pd.DataFrame) -> list[Section]:
    tests = []
    for test in table.attrs["test"]["rows"]:
        p = f"{test['pvalue']:.4f}" if test["pvalue"] >= 1e-4 else "<0.0001"
        row = ["log-rank, on the ranges", f"{test['statistic']:.2f}", str(test["df"]), p]
        tests.append(Section("Test of equal mortality in the groups", ["test", "chi2", "df", "p"], [row]))
    notes = [note for note in table.attrs["notes"] if note not in table.attrs["entries"]["notes"]]
    return [_entries(table.attrs["entries"]), *sections(table, notes, tests)]


def cemetery_page(table: pd.DataFrame, file: str, figure: Any) -> str:
    name, known = file.replace("\\", "/").rpartition("/")[2], table.attrs
    facts = [("People in the table", f"{known['people']:g}"), ("Without an age", f"{known['without_age']:g}")]
    warnings = [("Warning", message) for message in known["warnings"]]
    summary = Summary([*facts, ("Method", known["method"])], cemetery_sections(table), warnings)
    pictures = [("Deaths, survival, mortality and life expectancy, with pointwise intervals.", figure)]
    return page(f"Life table of {name}", summary, pictures, known["model"] or "None: the ranges are spread evenly.")
