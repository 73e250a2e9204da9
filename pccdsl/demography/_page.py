"""A cemetery's results in words and tables, for the terminal and for a page."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd

from pccdsl._report.page import Summary, page
from pccdsl._report.text import Section, one_line
from pccdsl._tables import p_text
from pccdsl.demography._likelihoods import ABOUT
from pccdsl.demography._wide import section_of, sections

_MOST_ROWS_SHOWN = 150
_ABOUT_STAGES = (
    "The expected numbers follow from the fitted curve and the reference. Where a trait's differ much from those "
    "observed, the curve is wrong, or the trait was scored, or goes with age, otherwise than in the reference."
)


def _shortened(section: Section) -> Section:
    if (more := len(section.rows) - _MOST_ROWS_SHOWN) <= 0:
        return section
    return replace(section, rows=[*section.rows[:_MOST_ROWS_SHOWN], [f"and {more:,} more, which --json lists"]])


def _reading(known: dict[str, Any]) -> list[Section]:
    """Show how the entries were read, and the skeletons that were left out or are doubtful."""
    entries, has_traits = known["entries"], bool(known["stages"]["rows"])
    rows = [[one_line(row["entry"]), row["read_as"], f"{round(row['people'], 2):g}"] for row in entries["rows"]]
    title, first = ("How the skeletons were read", "trait") if has_traits else ("How the ages were read", "entry")
    found = [Section(title, [first, "read as", "people"], rows, 2, entries["notes"])]
    if named := known["skeletons"]["rows"]:
        found.append(section_of("Skeletons that are left out or doubtful", named, None, []))
    return list(map(_shortened, found))


def cemetery_sections(table: pd.DataFrame) -> list[Section]:
    known, last = table.attrs, []
    if rows := known["coefficients"]["rows"]:
        last.append(section_of("The curve", rows, None, [ABOUT[known["method"]]] if known["method"] in ABOUT else []))
    if rows := known["stages"]["rows"]:
        last.append(section_of("Observed and fitted stages", rows, 1, [_ABOUT_STAGES]))
    for test in known["test"]["rows"]:
        row = ["log-rank, on the ranges", f"{test['statistic']:.2f}", str(test["df"]), p_text(test["pvalue"], 4)]
        last.append(Section("Test of equal mortality in the groups", ["test", "chi2", "df", "p"], [row]))
    notes = [note for note in known["notes"] if note not in known["entries"]["notes"]]
    return [*_reading(known), *sections(table, notes, last)]


def cemetery_page(table: pd.DataFrame, file: str, figure: Any) -> str:
    name, known = file.replace("\\", "/").rpartition("/")[2], table.attrs
    facts = [("People in the table", f"{known['people']:g}"), ("Without an age", f"{known['without_age']:g}")]
    warnings = [("Warning", message) for message in known["warnings"]]
    summary = Summary([*facts, ("Method", known["method"])], cemetery_sections(table), warnings)
    pictures = [("Deaths, survival, mortality and life expectancy, with pointwise intervals.", figure)]
    if known["stages"]["rows"]:
        from pccdsl.demography._plots import stages_plot

        caption = "The skeletons in each stage (bars), and the numbers that the fitted curve expects (points)."
        pictures.append((caption, stages_plot(pd.DataFrame(known["stages"]["rows"]))))
    return page(f"Life table of {name}", summary, pictures, known["model"] or "None: the ranges are spread evenly.")
