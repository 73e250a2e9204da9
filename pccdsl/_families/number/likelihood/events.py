"""Censoring and truncation: each outcome lies between two ends, within the window in which it could be observed.

`to_jax()` copies this file, so it imports nothing from the package.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np

NUMBER_TEXT = r"[-+−]?(?:[0-9.,]*[0-9]\.?(?:[eE][-+]?[0-9]+)?|[iI]nf)"


def ends_in(text: str) -> tuple[str, str, bool, bool]:
    """Split a cell such as 20-30, 60+ or <5 into the texts of its two ends, and whether each end is excluded.

    An unbounded end is empty. Anything that is not a range comes back twice, to be read as one number.
    """
    if match := re.fullmatch(rf"(>=?|≥|<=?|≤) ?({NUMBER_TEXT})", text):
        sign, end = match.groups()
        return (end, "", sign == ">", False) if sign[0] in ">≥" else ("", end, False, sign == "<")
    if match := re.fullmatch(rf"({NUMBER_TEXT}) ?\+", text):
        return match.group(1), "", False, False
    if match := re.fullmatch(rf"({NUMBER_TEXT}) ?(?:[-–—−]|to) ?({NUMBER_TEXT})", text):
        return match.group(1), match.group(2), False, False
    if match := re.fullmatch(r"([(\[]) ?([^,; ]+) ?[,;] ?([^,; ]+) ?([)\]])", text):
        return match.group(2), match.group(3), match.group(1) == "(", match.group(4) == ")"
    return text, text, False, False


def censor(lower: Any, upper: Any, limits: Mapping[tuple[str, str], Any]) -> tuple[Any, Any]:
    """Make the censored ends infinite. `limits` has the values of censored() and truncated(), by option and side.

    A row in which an end or a limit is missing gets NaN.
    """
    lower = np.where(limits.get(("censored", "left"), 0) == 1, -np.inf, lower)
    upper = np.where(limits.get(("censored", "right"), 0) == 1, np.inf, upper)
    is_unknown = reduce(np.logical_or, map(np.isnan, (lower, upper, *limits.values())))
    return np.where(is_unknown, np.nan, lower), np.where(is_unknown, np.nan, upper)


def window_of(limits: Mapping[tuple[str, str], Any], support: Any, is_count: bool, rows: int) -> tuple[Any, Any]:
    """Return the floor and ceiling of each row's truncation, infinite where it cuts nothing off.

    Counts include both.
    """
    floor = np.broadcast_to(limits.get(("truncated", "left"), -np.inf), rows)
    ceiling = np.broadcast_to(limits.get(("truncated", "right"), np.inf), rows)
    if is_count:
        floor, ceiling = np.floor(floor) + 1, np.floor(ceiling)
    is_beyond = (floor - is_count < support[0], ceiling + is_count > support[1])
    return np.where(is_beyond[0], -np.inf, floor), np.where(is_beyond[1], np.inf, ceiling)


def within(lower: Any, upper: Any, floor: Any, ceiling: Any, support: Any, is_count: bool) -> tuple[Any, Any]:
    """Clip the ends to the window. An end beyond the support becomes infinite, or for a count the support's own end."""
    lower, upper = np.maximum(lower, floor), np.minimum(upper, ceiling)
    if is_count:
        return np.maximum(lower, support[0]), np.minimum(upper, support[1])
    return np.where(lower < support[0], -np.inf, lower), np.where(upper > support[1], np.inf, upper)


def by_kind(lower: Any, upper: Any) -> list[tuple[Any, Any, Any]]:
    """Sort the rows into those that need a density, F, 1 − F, and a difference of F.

    Each kind has the numbers of its rows, their y, and their upper end, which only the difference uses.
    """
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    kinds = (lower == upper, has_upper & ~has_lower, has_lower & ~has_upper, has_lower & has_upper & (lower < upper))
    first = np.where(has_lower, lower, upper)
    return [(row, first[row], upper[row]) for row in map(np.flatnonzero, kinds)]
