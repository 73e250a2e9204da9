"""An age as an osteologist writes it, such as 20-30, >60, 10+/-1 or inf_I, read as limits in years."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from pccdsl._errors import suggestion

HIGHEST_AGE = 120
UNKNOWN = re.compile(
    r"[-–—?]+|n\.? ?[abd]\.?|k\.? ?a\.?|#?n/[ad]|missing|unknown|unk\.?|unbekannt|unbest(immt|immbar|\.)?"
    r"|ind[eé]t(ermin\w+|\.)?|undet(ermin\w+|\.)?|not (determined|known|recorded)",
    re.IGNORECASE,
)
"""The marks for an age or a group that could not be determined."""


@dataclass(frozen=True)
class AgeRange:
    """From `low` up to, and not including, `high`.

    Two things depend on how the rest of the list is written: whether whole years such as 20-29 (`in_whole_years`)
    include the upper one, and whether >60 (`is_strict`) starts at 60 or, after 51-60, at 61. Whole months
    such as 6-11 include the upper one if another range starts after it.
    """

    low: float
    high: float = math.inf
    in_whole_years: bool = False
    is_strict: bool = False
    in_months: bool = False
    is_foetal: bool = False
    remark: str = field(default="", compare=False)
    """What was assumed in reading it, for a note."""

    def __str__(self) -> str:
        return f"{self.low:.4g} or older" if math.isinf(self.high) else f"{self.low:.4g} to <{self.high:.4g}"


_FOETUS = AgeRange(0, 1 / 12, is_foetal=True)
_GESTATION = r"[\d\s.,/+±-]+ ?(ssw|sa|lm|gw|(w\w*|m\w*) (gestation\w*|in utero|ga|iu))"
_WEEKS_OF_GESTATION = (20, 45)
_WORDS = {
    r"f(e|oe|ö|œ)t(us|al)": _FOETUS,
    r"n[eé]onat(e|us|al)?|neo|newborn|p[eé]rinat(e|al)?": AgeRange(0, 1 / 12),
    r"inf(ans|antil|antilis)? ?(i|1)": AgeRange(0, 7),
    r"inf(ans|antil|antilis)? ?(ii|2)": AgeRange(7, 14),
    r"inf(ans|antil|antilis)?": AgeRange(0, 14),
    r"[ji]uv(en|enis|enil|enile|enilis)?": AgeRange(14, 20),
    r"ad(ult|ulte|ultus|ulta)?": AgeRange(20, 40),
    r"mat(ur|ure|urus|ura)?": AgeRange(40, 60),
    r"sen(il|ile|ilis)?": AgeRange(60),
    r"(sub|non)[- ]?adult|immature": AgeRange(0, 20),
    r"erw(achsen)?": AgeRange(20),
}
_SPELT_OUT = ("infans I", "infans II", "juvenis", "adultus", "maturus", "senilis")
_UNITS = {
    r"y|ys|yrs?|years?|a|j|jahren?|jahr|ans?": 1,
    r"m|mos?|mths?|months?|mon|monate?n?|mois": 12,
    r"w|wks?|weeks?|wochen?": 365.25 / 7,
    r"d|days?|tage?n?": 365.25,
}
_AMOUNT = rf"(\d+(?:[.,]\d+)?|[.,]\d+) ?({'|'.join(_UNITS)})?\.?"
_YEARS, _MONTHS, *_ = _UNITS
_YEARS_THEN_MONTHS = rf"(?<![\d.,])(\d+) ?(?:{_YEARS})\.?,? ?(\d\d?) ?(?:{_MONTHS})\b\.?"
_TO = r" ?(?:-+|/|\.\.+|\bto\b|\bbis\b|à) ?"
_THIRDS = (r"fr(?:ü|ue?)h|early", r"mittel|mid(?:dle)?", r"sp(?:ä|ae?)t|late")
_SUBDIVIDED = ("ad(ult|ultus|ulta)?", "mat(ur|ure|urus|ura)?")
"""The classes that have an early, a middle and a late part."""
_YEARS_AND_MONTHS = "years ± months, as dental ages are written"
_A_THIRD = "thirds of their class"


def key_of(text: str) -> str:
    """What is left of a class's name without letter case, dots and underscores."""
    plain = re.sub("[‐‑‒–—−]", "-", text).casefold().replace("ⅱ", "ii").replace("ⅰ", "i")
    return " ".join(re.sub(r"_|(?<=[^\W\d])\.", " ", plain).split())


def _per_year(unit: str | None) -> float:
    return next(count for names, count in _UNITS.items() if re.fullmatch(names, unit or "y"))


def _years(number: str, unit: str | None) -> float:
    return round(float(number.replace(",", ".")) / _per_year(unit), 4)


def _single(number: str, unit: str | None) -> AgeRange:
    """Completed years; in the first year of life, completed months."""
    age = _years(number, unit)
    if age >= 1 or (age == 0 and _per_year(unit) == 1):
        return AgeRange(math.floor(age), math.floor(age) + 1)
    month = math.floor(12 * age + 0.01)
    return AgeRange(month / 12, (month + 1) / 12)


def _in_numbers(text: str) -> AgeRange | None:
    if re.fullmatch(_GESTATION, text):
        return _FOETUS
    text = re.sub(r"(\d*) ?½", lambda found: f"{found[1] or 0}.5", text)
    text = re.sub(_YEARS_THEN_MONTHS, lambda found: f"{int(found[1]) + int(found[2]) / 12:.4f} y", text)
    text = re.sub(r"^(birth|geburt)\b", "0", re.sub(r"^\+ ?de ", "over ", text))
    text = re.sub(r"^\[(.*\d) ?- ?(\d+) ?\[", r"\1-<\2", text)
    text = re.sub(r"^\[|\]|\((?=\d+\))|(?<=\d)\)", "", text)
    if found := re.fullmatch(rf"{_AMOUNT}{_TO}(?:> ?\d+|\d+ ?\+)", text):
        return AgeRange(_years(found[1], found[2]))
    ages = _as_range(text)
    # Infants of that age are given in months.
    weeks = re.match(rf"(\d+)(?:{_TO}\d+| ?(?:±|\+ ?/? ?-) ?\d+)? ?w", text)
    if ages and weeks and _WEEKS_OF_GESTATION[0] <= int(weeks[1]) <= _WEEKS_OF_GESTATION[1]:
        return _FOETUS
    return ages


def _with_margin(centre: str, unit: str | None, margin: str, unit_of_margin: str | None) -> AgeRange:
    """Read an age such as 10 ± 1.

    One unit may serve both numbers, as in 9 ± 3 months. But in 4 ± 12 months that would reach back before birth, and
    the first number is years.
    """
    middle, half = _years(centre, unit or unit_of_margin), _years(margin, unit_of_margin or unit)
    if not half:
        return _single(centre, unit or unit_of_margin)
    if unit is None and _per_year(unit_of_margin) == 12 and 0 < middle < half:
        middle = _years(centre, None)
        return AgeRange(max(0, middle - half), middle + half, remark=_YEARS_AND_MONTHS)
    return AgeRange(max(0, middle - half), middle + half)


def _as_range(text: str) -> AgeRange | None:
    if found := re.fullmatch(_AMOUNT, text):
        return _single(found[1], found[2])
    if found := re.fullmatch(rf"{_AMOUNT} ?\(?(?:±|\+ ?/? ?-) ?{_AMOUNT}\)?", text):
        return _with_margin(found[1], found[2], found[3], found[4])
    if found := re.fullmatch(rf"{_AMOUNT}{_TO}(<)? ?{_AMOUNT}", text):
        low, high = _years(found[1], found[2] or found[5]), _years(found[4], found[5])
        if low > high:
            raise ValueError("has its higher age first")
        if low == high:
            return _single(found[4], found[5])
        in_years = not found[3] and _per_year(found[5]) == 1 and low % 1 == high % 1 == 0
        return AgeRange(low, high, in_years, in_months=_per_year(found[5]) == 12)
    if found := re.fullmatch(rf"{_AMOUNT} ?(?:\+ ?(?:y\w*|jahre)?|- ?[xω∞+]?|(?:and|or) (?:over|older|more))", text):
        return AgeRange(_years(found[1], found[2]))
    if found := re.fullmatch(rf"(>=|≥|>|over|über|ab) ?{_AMOUNT}", text):
        return AgeRange(_years(found[2], found[3]), is_strict=found[1] in (">", "over", "über"))
    if found := re.fullmatch(rf"(<=|≤|<|under|unter|up to|bis|x ?-) ?{_AMOUNT}", text):
        high = _years(found[2], found[3])
        is_whole = found[1] not in ("<", "under", "unter") and _per_year(found[3]) == 1 and high % 1 == 0
        return AgeRange(0, high, is_whole) if high else None
    return None


def _class_named(text: str, own: Mapping[str, AgeRange]) -> AgeRange | None:
    known = own.get(text) or next((ages for names, ages in _WORDS.items() if re.fullmatch(names, text)), None)
    return known or _subclass_named(text, own)


def _subclass_named(text: str, own: Mapping[str, AgeRange]) -> AgeRange | None:
    """Read a name such as frühadult or late matur as a third of its class."""
    for third, prefix in enumerate(_THIRDS):
        found = re.fullmatch(rf"(?:{prefix})[- ]?({'|'.join(_SUBDIVIDED)})", text)
        # In English, a middle adult is usually 35 to 50 and a late one older still, so the user must define those.
        if not found or (re.match("early|mid|late", text) and found[1] == "adult"):
            continue
        if (whole := _class_named(found[1], own)) and math.isfinite(whole.high):
            width = (whole.high - whole.low) / 3
            return AgeRange(whole.low + third * width, whole.low + (third + 1) * width, remark=_A_THIRD)
    return None


def _in_words(text: str, own: Mapping[str, AgeRange]) -> AgeRange | None:
    if named := _class_named(text, own):
        return named
    if text.endswith("+") and (named := _class_named(text[:-1].strip(), own)):
        return AgeRange(named.low, remark=named.remark)
    for dash in re.finditer(_TO, text):
        first, last = text[: dash.start()].strip(), text[dash.end() :]
        last = f"inf {last}" if first.startswith("inf") and last in ("ii", "2") else last
        # In früh- bis mitteladult, the class is named once.
        if re.fullmatch(f"({'|'.join(_THIRDS)})-?", first) and first not in own:
            first = first.rstrip("-") + re.sub(f"^({'|'.join(_THIRDS)})", "", last)
        if (one := _class_named(first, own)) and (other := _class_named(last, own)):
            return AgeRange(min(one.low, other.low), max(one.high, other.high), remark=one.remark or other.remark)
    return None


def read_age(text: str, own: Mapping[str, AgeRange]) -> AgeRange:
    """`own` are the user's classes, by `key_of` their names. A ValueError says what is wrong with the text."""
    key = key_of(text[:200])
    bare = re.sub(r"^(?:circa|ca|c|about|approx|um|~) ?(?=\d)| ?\(?\?\)?$", "", key)
    # Codes 1, 2 and 3 may be the user's classes, so 1-2 is tried as those before it is tried as years.
    is_coded = bool(own) and all(part in own for part in re.split(_TO, bare))
    ages = own.get(key) or (_in_words(bare, own) if is_coded else _in_numbers(bare) or _in_words(bare, own))
    if ages is None and (beside_a_name := re.fullmatch(r"[^\W\d][^(]*\((.*\d.*)\)", bare)):
        ages = _in_numbers(beside_a_name[1].strip())
    if ages is None and (after_a_name := re.fullmatch(r"([^\W\d][^,:]*)[,:] ?(\d.*)", bare)):
        ages = _in_numbers(after_a_name[2]) if _in_words(after_a_name[1].strip(), own) else None
    if ages is None:
        is_another_class = re.match(r"infant|fr[üu]e?h|sp[äa]e?t|mittel|early|late|young|middle|old", key)
        hint = "" if is_another_class else suggestion(key, [*own, *_SPELT_OUT]).removesuffix("?")
        raise ValueError(
            f"is not an age such as 20-30, 60+, 10+/-1 or adultus{hint and f' ({hint[2:]}?)'}; define it in --classes, "
            "or if it means that the age is unknown, list it in --missing"
        )
    if ages.low >= HIGHEST_AGE or HIGHEST_AGE < ages.high < math.inf:
        raise ValueError(f"is over {HIGHEST_AGE} years; if it means that the age is unknown, list it in --missing")
    return ages


@dataclass(frozen=True)
class EnglishWord:
    """One that is `broad` in English, and has its Latin limits only in a list that also has its `neighbours`."""

    spellings: tuple[str, ...]
    neighbours: str
    broad: AgeRange


ENGLISH_WORDS = (
    EnglishWord(("adult", "adulte", "ad"), r"\b(mat|sen)", AgeRange(20)),
    EnglishWord(("juvenile",), r"\binf(?!ant\b)", AgeRange(0, 20)),
)


def votes_on_upper_year(ranges: Iterable[AgeRange]) -> tuple[int, int]:
    """How many distinct ranges speak for including it, and how many against: by their neighbours or round ends."""
    distinct = set(ranges)
    starts, votes = {ages.low for ages in distinct if not ages.is_strict}, []
    for ages in distinct:
        if not ages.in_whole_years:
            continue
        if (ages.high in starts) != (ages.high + 1 in starts):
            votes.append(ages.high + 1 in starts)
        elif (ends := (ages.low % 5, ages.high % 5)) in ((0, 4), (1, 0), (0, 0)):
            votes.append(ends != (0, 0))
    return sum(votes), len(votes) - sum(votes)


def settled(ranges: Mapping[str, AgeRange], includes_upper: bool, is_stated: bool) -> dict[str, AgeRange]:
    """The ranges with their final limits. Unless the convention `is_stated`, 0-1 ends at 1 beside 1-4 and 5-9."""
    starts = {ages.low for ages in ranges.values() if not ages.is_strict}
    ends = {ages.high for ages in ranges.values() if ages.in_whole_years}

    def final(ages: AgeRange) -> AgeRange:
        touches_next = not is_stated and ages.high in starts and ages.high + 1 not in starts
        if includes_upper and ages.in_whole_years and not touches_next:
            ages = replace(ages, high=ages.high + 1)
        if ages.in_months and ages.high not in starts and any(abs(ages.high + 1 / 12 - low) < 1e-3 for low in starts):
            ages = replace(ages, high=min(low for low in starts if low > ages.high))
        if includes_upper and ages.is_strict and ages.low in ends and ages.low not in starts:
            ages = replace(ages, low=ages.low + 1)
        return AgeRange(round(ages.low, 4), round(ages.high, 4))

    return {text: final(ages) for text, ages in ranges.items()}


def as_one_entry(low: str | None, high: str | None) -> str | None:
    """From the cells of two columns. An empty one is an open end."""
    low, high = (None if text is None or UNKNOWN.fullmatch(text) else text for text in (low, high))
    if low is None or high is None or high.casefold() in ("inf", "infinity", "+"):
        return f"{low.removesuffix('+')}+" if low is not None else None if high is None else f"up to {high}"
    return low if low == high else f"{low}-{high}"
