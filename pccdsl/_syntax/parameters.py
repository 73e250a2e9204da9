"""The arguments of params() and random()."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

from pccdsl._syntax import options
from pccdsl._syntax.options import Option
from pccdsl._syntax.parser import parse, plain_name
from pccdsl._syntax.source import Span
from pccdsl._syntax.tree import Node

_FLAGS = ("NOCONStant", "positive", "simplex", "ordered", "smooth")
_NUMLISTS = ("init", "range", "fixed")
_EXPRESSIONS = ("prior", "offset")
# A colon before a number belongs to a numlist, as in 1 2:9, unless the number is a level, as in 2.group.
_END_OF_INDICES = r":(?:(?!\s*(?:[-+]?\.?[0-9]|[{<]))|(?=\s*[0-9]+\.(?:[^\W\d]|`)))"


@dataclass(frozen=True)
class ParameterSpec:
    name: str
    span: Span
    indices: Node | None = None
    varlist: Node | None = None
    flags: frozenset[str] = frozenset()
    numlists: dict[str, Node] = field(default_factory=dict)
    prior: Node | None = None
    offset: Node | None = None


def read_parameters(option: Option) -> tuple[ParameterSpec, ...]:
    return tuple(_read_one(span) for span in options.split(option.argument, r"\|"))


def _read_one(span: Span) -> ParameterSpec:
    name = re.match(options.NAME, span.text)
    if name is None:
        raise span.error("a parameter's name is expected here, as in params(a: | b 1/3: x)")
    pieces = options.split(span.part(name.end()), _END_OF_INDICES, 1)
    if len(pieces) == 1:
        raise span.error(f"a ':' is missing: write '{name.group()}:', then its variables, if any")
    indices, rest = pieces
    if re.match(options.NAME, indices.text):
        raise indices.error("put | between parameters, and : after each name, as in params(a: | b:)")
    varlist, *tail = options.split(rest, ",", 1)
    if ":" in options.outline(varlist):
        raise varlist.error("put | between parameters, as in params(a: | b:)")
    given = list(options.scan(tail[0], (*_FLAGS, *_NUMLISTS, *_EXPRESSIONS))) if tail else []
    return ParameterSpec(
        name=plain_name(name.group()),
        span=span,
        indices=parse(indices, "numlist") if indices.text else None,
        varlist=parse(varlist, "varlist") if varlist.text else None,
        flags=frozenset(option.name for option in given if option.name in map(str.lower, _FLAGS) and option.flag()),
        numlists={option.name: option.numlist() for option in given if option.name in _NUMLISTS},
        **{option.name: option.expression() for option in given if option.name in _EXPRESSIONS},
    )


# The argument of random().


@dataclass(frozen=True)
class RandomEffect:
    """With a `slope`, the effect multiplies that column."""

    name: str
    span: Span
    slope: Node | None = None


@dataclass(frozen=True)
class RandomPart:
    """Effects that have a value for each combination of the `columns`."""

    effects: tuple[RandomEffect, ...]
    columns: tuple[Node, ...]
    is_independent: bool = False

    @property
    def grouping(self) -> str:
        return "#".join(column.word for column in self.columns)


def read_random(option: Option) -> tuple[RandomPart, ...]:
    return tuple(map(_read_part, options.split(option.argument, r"\|")))


def _read_part(span: Span) -> RandomPart:
    pieces = options.split(span, ":")
    if len(pieces) > 2:
        raise span.error("put | between groupings, and # between columns, as in random(u: site | v: site#year)")
    if len(pieces) < 2 or not pieces[0].text:
        raise span.error("name the effect and the column of its groups, as in random(u: judge)")
    grouping, *tail = options.split(pieces[1], ",", 1)
    if "/" in options.outline(grouping):
        raise grouping.error("nested groups are two parts, as in random(u: school | v: school#class)")
    flags = [option.flag() for option in options.scan(tail[0], ["INDependent"])] if tail else []
    columns = tuple(map(options.column_name, options.split(grouping, "#")))
    return RandomPart(tuple(map(_read_effect, options.words(pieces[0]))), columns, bool(flags))


def _read_effect(span: Span) -> RandomEffect:
    match = re.fullmatch(rf"({options.NAME})(?:\((.*)\))?", span.text, re.DOTALL)
    if match is None:
        raise span.error("name the effect, and for a slope its column, as in random(u v(x): subject)")
    slope = None if match.group(2) is None else options.column_name(span.part(*match.span(2)))
    return RandomEffect(plain_name(match.group(1)), span, slope)
