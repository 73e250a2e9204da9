"""Reading cells as numbers or as text, however they were typed."""

from __future__ import annotations

import datetime
import math
import numbers
import re
import string
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

MISSING_TEXTS = (
    *("", "NA", "na", "N/A", "n/a", "#N/A", "#NV", "NaN", "nan", "NAN", "NULL", "null", "<NA>", "?", "."),
    *(f".{letter}" for letter in string.ascii_lowercase),
)
_MISSING = frozenset(MISSING_TEXTS)
_SIMPLE = {mark: re.compile(rf"-?[0-9]+([{mark}][0-9]+)?") for mark in ".,"}
# Fortran writes 1.5D+02, but 1D2 is somebody's name for a grave.
_PLAIN = re.compile(
    r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[-+]?[0-9]*\.[0-9]+[dD][-+][0-9]+|[-+]?[iI]nf(inity)?"
)
_CURRENCY = re.compile(r"[-+−]?([$£€¥]) ?-?[\d.,' ’]+|[-+−]?[\d.,' ’]+([$£€¥])")
_BRACKETED = re.compile(r"([$£€¥]?) ?\( ?([^-−()]+?) ?\) ?([$£€¥%]?)")
_SPREADSHEET_ERROR = re.compile(r"#[A-ZÄÖÜ¡¿/0_]{3,12}[!?]|#NOMBRE\?|#{3,}|Err:\d{3}")
_WITH_MARK = {mark: re.compile(rf"[-+]?[0-9]*[{mark}][0-9]+([eE][-+]?[0-9]+)?") for mark in ".,"}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9][0-9]{{0,2}}([{mark} '’][0-9]{{3}})+([{other}][0-9]*)?")
    for mark, other in (".,", ",.")
}
_TRUTH = {"true": 1.0, "false": 0.0, "wahr": 1.0, "falsch": 0.0, "vrai": 1.0, "faux": 0.0}
_DATE = re.compile(
    r"\d{1,4}[-./]\d{1,2}[-./]\d{1,4}( .*)?|\d{1,2}[-. ]+[^\W\d]{3,5}\.?([-. ]+\d+)?|[^\W\d]{3,4}[-. ]+\d{1,2}"
)
DATE_ADVICE = (
    "a spreadsheet may have turned what was typed, such as 3-5, into a date; "
    "format the column as text and type it again"
)


@dataclass(frozen=True)
class UncomputedFormula:
    """A spreadsheet's cell that has a formula and no value."""

    formula: str

    def __str__(self) -> str:
        return self.formula


def as_text(cell: Any) -> str | None:
    """Return the cell without stray spaces, a number in its shortest form, or None if it is missing."""
    if isinstance(cell, bytes):
        cell = cell.decode("utf-8", "replace")
    if isinstance(cell, str):
        if not cell.isascii():
            cell = unicodedata.normalize("NFC", cell.replace("\u200b", "").replace("\ufeff", ""))
        text = " ".join(cell.split())
        if text.startswith(("'=", "'+", "'-", "'@")):
            return text[1:]  # The mark that keeps a spreadsheet from running the text.
        return None if text in _MISSING else text
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return None
    if isinstance(cell, np.timedelta64):
        return str(cell)
    if isinstance(cell, numbers.Integral) or (isinstance(cell, Decimal) and cell.is_finite() and cell == int(cell)):
        return str(int(cell))
    if isinstance(cell, numbers.Real | Decimal | np.bool_):
        return None if math.isnan(cell) else shortest(float(cell))
    return str(cell)


def listed_codes(codes: Any) -> tuple[str, ...]:
    """Read the user's missing codes from a list, a number, or a text with spaces or commas between them."""
    if isinstance(codes, str):
        codes = re.split(r"[\s,;]+", codes)
    listed = codes if isinstance(codes, Iterable) else [codes]
    return tuple(text for code in listed if (text := as_text(code)) is not None)


def fault_of(cell: Any) -> str:
    """Say why the cell can be neither a number nor a level, or return an empty text if it can."""
    if isinstance(cell, str):
        is_error = cell[:1] in "#E" and _SPREADSHEET_ERROR.fullmatch(cell.strip())
        return f"{cell.strip()} is a spreadsheet's error; mend its formula, or empty the cell" if is_error else ""
    if isinstance(cell, UncomputedFormula):
        return f"the formula {cell} has no stored value; open the workbook in a spreadsheet program, and save it"
    if isinstance(cell, datetime.timedelta | np.timedelta64):
        return "this is a duration; choose a unit and give it as a number (in pandas, column / pd.Timedelta(days=1))"
    return ""


def shortest(value: float) -> str:
    return repr(value + 0.0).removesuffix(".0")


def is_date(cell: Any) -> bool:
    """Tell whether the cell is stored as a date, a time of day or a period such as a month."""
    return isinstance(cell, datetime.date | datetime.time | pd.Period)


def looks_like_date(cell: Any) -> bool:
    return is_date(cell) or (isinstance(cell, str) and bool(_DATE.fullmatch(cell.strip())))


def in_brackets(text: str) -> str | None:
    """Return the number in a cell such as (1,200) or $(5). It may be negative, as in accounts, or only uncertain."""
    match = _BRACKETED.fullmatch(text)
    inside = "".join(match.groups()) if match else ""
    return inside if any(as_number(inside, mark) is not None for mark in ".,") else None


def currency_of(text: str) -> str:
    match = None if text[-1:].isdigit() and text[:1].isdigit() else _CURRENCY.fullmatch(text)
    return (match.group(1) or match.group(2)) if match else ""


def is_quantity(text: str) -> bool:
    """Tell whether the text is a number under some decimal mark, or was plainly meant for one."""
    if text[:1].isalpha():
        return as_number(text) is not None
    if inside := in_brackets(text):
        return not re.fullmatch(r"\d\d?", inside)  # Levels are often numbered (1), (2) and so on.
    return any(as_number(text, mark) is not None for mark in ".,")


def _bare(text: str) -> str:
    """Strip a number of its currency, percent sign and leading apostrophe, and give it an ASCII minus."""
    if sign := currency_of(text):
        text = text.replace(sign + " ", "").replace(sign, "")
    return text.replace("−", "-").replace("–", "-").removeprefix("'").removesuffix("%").rstrip()


def proven_marks(texts: Iterable[str]) -> set[str]:
    """Find the decimal marks that some cell shows beyond doubt: 0,5 and 1.234,5 do, and 1,234 does not."""
    proven: set[str] = set()
    for text in texts:
        marks = "." * text.count(".") + "," * text.count(",")
        if not marks or marks in proven:
            continue
        if currency_of(text) in ("$", "£"):
            proven.add(".")
            continue
        digits = _bare(text)
        for mark, other in (".,", ",."):
            groups_by_mark, groups_by_other = (_GROUPED[candidate].fullmatch(digits) for candidate in (mark, other))
            has_decimals = _WITH_MARK[mark].fullmatch(digits) or (groups_by_other and mark in digits)
            if (has_decimals and not groups_by_mark) or (groups_by_other and digits.count(other) > 1):
                proven.add(mark)
    return proven


def is_ambiguous(text: str, mark: str) -> bool:
    """Tell whether the mark in the text could be a decimal mark and could also group thousands."""
    return bool(_WITH_MARK[mark].fullmatch(_bare(text)) and _GROUPED[mark].fullmatch(_bare(text)))


def is_truth_value(text: str) -> bool:
    return text.casefold() in _TRUTH


def as_number(text: str, decimal: str = ".") -> float | None:
    """Read a number, a percentage, an amount of money or a truth value. Return None for anything else."""
    if _SIMPLE[decimal].fullmatch(text):
        return float(text.replace(",", "."))
    if text.casefold() in _TRUTH:
        return _TRUTH[text.casefold()]
    if text[:1].isalpha() and text[0] not in "iI":
        return None
    digits = _bare(text)
    grouping = "," if decimal == "." else "."
    if _GROUPED[grouping].fullmatch(digits):
        digits = re.sub(f"[{grouping} '’]", "", digits)
    if grouping in digits or not _PLAIN.fullmatch(digits := digits.replace(",", ".")):
        return None
    value = float(re.sub("[dD]", "e", digits))
    return float(Decimal(repr(value)) / 100) if text.endswith("%") else value
