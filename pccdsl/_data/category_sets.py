"""Which categories a cell such as `3`, `3-5`, `2 4` or `adult-mature` allows.

`to_jax()` copies this file, so it imports nothing from the package.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

DASHES = r"\s*(?:[-–—−/:]|\bto\b)\s*"


def category_lookup(codes: Sequence[float], labels: Sequence[str] | None) -> dict[float | str, int]:
    """Map each code and label to its category's position. A label also matches in any case, if that is unambiguous."""
    lookup: dict[float | str, int] = {code: position for position, code in enumerate(codes)}
    folded = [" ".join(label.split()).casefold() for label in labels or ()]
    lookup |= {label: position for position, label in enumerate(folded) if folded.count(label) == 1}
    return lookup | {" ".join(label.split()): position for position, label in enumerate(labels or ())}


def category_set(cell: str, lookup: Mapping[float | str, int]) -> frozenset[int]:
    """Return the positions, from 0, of the categories that the cell allows. A ValueError says what is wrong with it."""
    text = " ".join(cell.split())
    # This is room to list all of the 5,000 categories that a model may have.
    if len(text) > 30_000:
        raise ValueError("is too long to be a set of categories")
    if (label := lookup.get(text, lookup.get(text.casefold()))) is not None:
        return frozenset([label])
    as_labels, as_codes = (category_reading(text, lookup, by_label) for by_label in (True, False))
    if as_labels and as_codes and as_labels != as_codes:
        raise ValueError("means one thing as a label and another as a code; change labels() or categories()")
    members = as_labels or as_codes
    if not members:
        raise ValueError("is not a category, a range of categories (lowest first) or a set of them")
    return members


def category_reading(text: str, lookup: Mapping[float | str, int], by_label: bool) -> frozenset[int]:
    """Read the text as labels or as codes. The set is empty if it has no such reading."""

    def single(word: str) -> int | None:
        if by_label:
            return lookup.get(word, lookup.get(word.casefold()))
        return lookup.get(float(word.replace("−", "-"))) if re.fullmatch(r"[-+−]?[0-9]+(\.[0-9]+)?", word) else None

    def single_or_range(piece: str) -> frozenset[int]:
        position = single(piece)
        if position is not None:
            return frozenset([position])
        # Every dash is tried as the middle of a range, which takes quadratic time. No two labels are so long.
        if len(piece) > 500:
            return frozenset()
        ends = {(single(piece[: dash.start()]), single(piece[dash.end() :])) for dash in re.finditer(DASHES, piece)}
        ranges = [range(first, last + 1) for first, last in ends if first is not None and last is not None]
        return frozenset(ranges[0]) if len(ranges) == 1 else frozenset()

    def union(piece: str, separators: Sequence[str]) -> frozenset[int]:
        members = single_or_range(piece)
        if members or not separators:
            return members
        sets = [union(part.strip(), separators[1:]) for part in re.split(separators[0], piece) if part.strip()]
        return frozenset().union(*sets) if all(sets) else frozenset()

    unwrapped = text[1:-1] if text[:1] + text[-1:] in ("{}", "[]", "()") else text
    return single_or_range(text) or union(unwrapped, (r"[|;]", ",", r"(?<![-–—−/:])(?<!\bto) (?![-–—−/:] |to\b)"))
