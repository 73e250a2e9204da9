"""Tables as a page shows them: with headings in words, and only the digits that a standard error warrants."""

from __future__ import annotations

import math
import re
from dataclasses import replace

from pccdsl._report.text import Section

_HEADINGS = {
    "est": "estimate",
    "se": "standard error",
    "lb": "lower limit",
    "ub": "upper limit",
    "edf": "effective degrees of freedom",
    "label": "",
}
_KINDS_OF_ERRORS = {
    "oim": "from the observed information",
    "opg": "from the outer product of the scores",
    "robust": "robust, by the sandwich",
    "cluster": "robust, by the sandwich",
}
_DIGITS_OF_AN_ERROR = 2
"""A standard error is shown to so many digits, and its estimate and limits to the same decimal place."""
_DIGITS_WITHOUT_AN_ERROR = 4
_PLAIN_PLACES = range(-6, 7)
"""Numbers that are rounded to one of these decimal places are written out, and others get an exponent."""


def fact_for_reading(name: str, value: str) -> tuple[str, str]:
    """Reword one line of a fit's heading."""
    if name == "Standard errors":
        kind, comma, rest = value.partition(",")
        return name, _KINDS_OF_ERRORS.get(kind, kind) + comma + rest
    if re.fullmatch(r"Log-(pseudo)?likelihood", name):
        return name, f"{float(value):.2f}"
    return re.sub(r"Wald chi2\((\d+)\)", r"Wald test of the slopes, \1 df", name), value


def for_reading(section: Section) -> Section:
    """Round the estimates of a printed table, and spell out its headings. One such as "lb 95%" keeps its level."""
    names = [heading.partition(" ")[0] for heading in section.header]
    if "est" not in names and "edf" not in names and "observed" not in names:
        return section
    rounded = [place for place, name in enumerate(names) if name in ("est", "se", "lb", "ub")]
    rows = [list(row) for row in section.rows]
    for row in (row for row in rows if len(row) == len(names)):
        error = _as_number(row[names.index("se")]) if "se" in names else math.nan
        for place in rounded:
            exact, row[place] = row[place], _rounded(row[place], error)
            if _as_number(row[place]) == 1 and "p" in names and names[place] in ("lb", "ub"):
                row[place] = _rounded(exact, abs(_as_number(exact) - 1))  # Which side of 1 matters for a ratio.
    header = [
        " ".join([*heading.split()[1:], _HEADINGS[name]]) if name in _HEADINGS else heading
        for name, heading in zip(names, section.header, strict=True)
    ]
    return replace(section, header=header, rows=rows)


def _as_number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan


def _rounded(cell: str, error: float) -> str:
    if not math.isfinite(value := _as_number(cell)):
        return cell
    if not 0 < error < math.inf:
        return f"{value:.{_DIGITS_WITHOUT_AN_ERROR}g}"
    places = _DIGITS_OF_AN_ERROR - 1 - math.floor(math.log10(error))
    # A limit near 0 keeps a digit, so that it is not taken for 0.
    digits = max(1, places + 1 + math.floor(math.log10(abs(value)))) if value else 1
    if digits > 7:
        return cell
    if places not in _PLAIN_PLACES:
        return f"{value:.{digits - 1}e}"
    return f"{round(value, places):.{max(places, 0)}f}" if round(value, places) or not value else f"{value:.1g}"
