"""Splitting text into `name(argument)` options, and reading the simple kinds of argument."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from pccdsl._errors import ModelError, listing, respelling
from pccdsl._syntax.parser import Node, parse, plain_name
from pccdsl._syntax.source import Span

NAME = r"[^\W\d][\w\u0300-\u036f\u0900-\u0e7f]*"
COLUMN = rf"(?:{NAME}|`[^`]+`)"
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_ENCLOSING = re.compile(r'"[^"]*"|`[^`]*`|[(\[{]|[)\]}]')


def outline(span: Span) -> str:
    """The span's text with all that is inside brackets or quotes blanked, for searching at the top level."""
    text = span.text
    pieces = []
    depth = position = 0
    for mark in _ENCLOSING.finditer(text):
        word = mark.group()
        if depth == 0:
            pieces.append(text[position : mark.start() + 1])
            position = mark.start() + 1
        depth += (word in "([{") - (word in ")]}")
        if depth == 0:
            pieces.append("_" * (mark.end() - 1 - position))
            position = mark.end() - 1
    return "".join(pieces) + text[position:]


def split(span: Span, separator: str, most: int = -1) -> list[Span]:
    """The pieces between top-level matches of a pattern."""
    marks = [mark.span() for mark in re.finditer(separator, outline(span))]
    marks = marks[:most] if most >= 0 else marks
    text = span.text
    pieces = []
    for start, end in zip([0, *(end for _, end in marks)], [*(start for start, _ in marks), len(text)], strict=True):
        pieces.append(Span(span.source, span.start + start, span.start + end).part(0))
    return pieces


def words(span: Span) -> list[Span]:
    return [word for word in split(span, r"[\s,]+") if word.text]


@dataclass(frozen=True)
class Option:
    name: str
    span: Span
    inside: Span | None

    @property
    def argument(self) -> Span:
        if self.inside is None:
            raise self.span.error(f"{self.name} needs an argument in parentheses: {self.name}(…)")
        return self.inside

    def flag(self) -> bool:
        if self.inside is not None:
            raise self.span.error(f"{self.name} takes no parentheses")
        return True

    def numlist(self) -> Node:
        return parse(self.argument, "numlist")

    def expression(self) -> Node:
        return parse(self.argument, "expression")

    def column(self) -> Node:
        return column_name(self.argument)

    def whole_number(self, lowest: int, highest: int = 2**63 - 1) -> int:
        value = number(self.argument)
        if value != int(value) or value < lowest:
            raise self.argument.error(f"{self.name}() takes a whole number, {lowest} or more")
        if value > highest:
            raise self.argument.error(f"{self.name}() is over the limit of {highest:,}")
        return int(value)

    def non_negative(self) -> float:
        value = number(self.argument)
        if value < 0:
            raise self.argument.error(f"{self.name}() cannot be negative")
        return value

    def level(self) -> float:
        value = number(self.argument)
        if not 10 <= value < 100:
            raise self.argument.error("the confidence level is a percentage from 10 to below 100, such as 95")
        return value

    def choice(self, choices: Iterable[str]) -> str:
        return choice(self.argument, choices)


Reader = Callable[[Option], Any]


def choice(span: Span, choices: Iterable[str]) -> str:
    if span.text not in choices:
        raise span.error(f"'{span.text}' is not one of {listing(choices, 20)}{respelling(span.text, choices)}")
    return span.text


def number(span: Span) -> float:
    if not _NUMBER.fullmatch(span.text) or not math.isfinite(float(span.text)):
        raise span.error("a number is expected here" + ("; write decimals with a point" if "," in span.text else ""))
    return float(span.text)


def column_name(span: Span) -> Node:
    if not re.fullmatch(COLUMN, span.text):
        raise span.error("one column's name is expected here; a name with spaces or signs goes in `back-quotes`")
    return Node("name", span, (plain_name(span.text),))


def assignments(span: Span) -> list[tuple[Span, Span]]:
    """The pairs of `name=value name=value …`."""
    pairs = []
    pattern = re.compile(r"[\s,]*(?:([^\s=,]+)\s*=\s*([^\s=,]+)|(\S))")
    for match in pattern.finditer(outline(span)):
        if match.group(3):
            raise span.part(match.start(3)).error("name=value is expected here")
        pairs.append((span.part(*match.span(1)), span.part(*match.span(2))))
    return pairs


def scan(span: Span, known: Iterable[str], repeatable: Iterable[str] = ()) -> Iterator[Option]:
    """The options in a span. As in Stata's manual, capitals in a known name mark its shortest abbreviation."""
    shortest = {name.lower(): len(name) - len(name.lstrip("ABCDEFGHIJKLMNOPQRSTUVWXYZ")) or len(name) for name in known}
    seen = set()
    for match in re.finditer(rf"({NAME})(?:\s*\((_*)\))?|[^\s,]", outline(span)):
        place = Span(span.source, span.start + match.start(), span.start + match.end())
        if match.group(1) is None:
            raise place.error(f"an option's name is expected here, not {match.group()!r}")
        word = match.group(1)
        fitting = [name for name, least in shortest.items() if name.startswith(word) and len(word) >= least]
        if not fitting:
            raise _unknown(place, word, shortest)
        name = word if word in fitting else fitting[0]
        if name in seen and name not in repeatable:
            raise place.error(f"{name} is given twice")
        seen.add(name)
        inside = None if match.group(2) is None else place.part(match.start(2) - match.start(), -1)
        yield Option(name, place, inside)


def read(span: Span, readers: Mapping[str, Reader | None], repeatable: Iterable[str] = ()) -> dict[str, Any]:
    """Read each option that is given, by its full name. Repeated ones are joined, and one without a reader is left."""
    by_name = {name.lower(): reader for name, reader in readers.items()}
    given: dict[str, Any] = {}
    for option in scan(span, readers, repeatable):
        if reader := by_name[option.name]:
            given[option.name] = given[option.name] + reader(option) if option.name in given else reader(option)
    return given


def _unknown(place: Span, word: str, known: Iterable[str]) -> ModelError:
    if word == "pccfit":
        return place.error("a text holds one pccfit command, and it comes first")
    if word in ("pccprob", "nlcom"):
        return place.error(f"{word} must start a line, after the model")
    return place.error(f"unknown option '{word}'{respelling(word, known)}")


# The options that speak of the two ends of a number's range: censored(), truncated() and support().

_SIDE = r"(left|right)\s*:"
_EXAMPLES = {"censored": "censored(right: died == 0)", "truncated": "truncated(left: entry)"}


@dataclass(frozen=True)
class Ends:
    left: Node | None = None
    right: Node | None = None
    of: str = ""
    """What truncated() selects under random(), "rows" or "groups". It is empty if the text does not say."""


def read_ends(option: Option) -> Ends:
    given: dict[str, Node] = {}
    sides, *of = split(option.argument, ",", 1) if option.name == "truncated" else [option.argument]
    # Any other bar is a logical or.
    for piece in split(sides, rf"\|(?=\s*{_SIDE})"):
        side = re.match(_SIDE, piece.text)
        if side is None:
            raise piece.error(f"say which side is meant, left or right, as in {_EXAMPLES[option.name]}")
        if side.group(1) in given:
            raise piece.error(f"{side.group(1)} is given twice")
        given[side.group(1)] = parse(piece.part(side.end()), "expression")
    return Ends(given.get("left"), given.get("right"), choice(of[0], ("rows", "groups")) if of else "")


def read_support(option: Option) -> tuple[float, float]:
    ends = words(option.argument)
    if len(ends) != 2:
        raise option.argument.error("support() takes the lowest and the highest value, with . for an open end")
    lowest, highest = (
        side * math.inf if word.text == "." else number(word) for side, word in zip((-1, 1), ends, strict=True)
    )
    if lowest >= highest:
        raise option.argument.error("support() takes the lower end first")
    return lowest, highest
