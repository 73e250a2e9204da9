"""The commands pccprob and nlcom."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

from pccdsl._errors import respelling
from pccdsl._syntax import options
from pccdsl._syntax.options import Option
from pccdsl._syntax.parser import Node, parse, plain_name
from pccdsl._syntax.source import Span

FAMILIES_OF_SUBSETS = ("probs", "cprobs", "tprobs")
Setting = dict[str, float | str]
_OPTIONS_COMMA = r",(?!\s*(?:[-+]?\.?[0-9]|[{<]))"


@dataclass(frozen=True)
class ProbRequest:
    span: Span
    subsets: tuple[Node | str, ...]
    at: Setting = field(default_factory=dict)
    level: float | None = None
    trans: Node | None = None
    normaltrans: tuple[Node, Node] | None = None
    add: tuple[tuple[Node, float], ...] = ()
    numlabel: str | None = None
    post: str | None = None
    exact: bool = False
    response: str | None = None
    among: Node | None = None


@dataclass(frozen=True)
class NlcomRequest:
    span: Span
    expressions: tuple[tuple[str, Node], ...]
    at: Setting = field(default_factory=dict)
    level: float | None = None
    post: str | None = None
    response: str | None = None
    among: Node | None = None
    normaltrans: tuple[Node, Node] | None = None


Request = ProbRequest | NlcomRequest

_SHARED_OPTIONS: dict[str, options.Reader] = {
    "at": lambda option: read_setting(option.argument),
    "Level": Option.level,
    "post": lambda option: option.choice(("nonormaltrans", "normaltrans")) if option.inside else "nonormaltrans",
    "response": lambda option: option.column().word,
    "among": lambda option: read_condition(option.argument),
    "normaltrans": lambda option: read_scale(option.argument),
}
_PROB_OPTIONS: dict[str, options.Reader | None] = {
    **_SHARED_OPTIONS,
    "trans": Option.expression,
    "add": lambda option: read_added_rows(option.argument),
    "numlabel": lambda option: option.choice(("min", "max")),
    "exact": Option.flag,
    # In Stata these change the data in memory. Here they are accepted and have no effect.
    **dict.fromkeys(("out", "label", "outlabel")),
}


def read_prob(command: Span, arguments: Span) -> ProbRequest:
    subsets, *tail = options.split(arguments, _OPTIONS_COMMA, 1)
    given = options.read(tail[0], _PROB_OPTIONS, repeatable=("add",)) if tail else {}
    return ProbRequest(command, tuple(_subset(span) for span in options.split(subsets, r"\|")), **given)


def _subset(span: Span) -> Node | str:
    if span.text in FAMILIES_OF_SUBSETS:
        return span.text
    if not span.text or span.text[0].isalpha():
        hint = respelling(span.text, FAMILIES_OF_SUBSETS)
        raise span.error(f"subsets are probs, cprobs, tprobs, or category numbers such as 1 2 | 3/5{hint}")
    return parse(span, "numlist")


def read_condition(span: Span) -> Node:
    return Node("condition", span, children=(parse(span, "expression"),))


def read_scale(span: Span) -> tuple[Node, Node]:
    pieces = options.split(span, r"\|")
    if len(pieces) != 2:
        raise span.error("normaltrans takes a function and its inverse, as in normaltrans(ln(#) | exp(#))")
    return parse(pieces[0], "expression"), parse(pieces[1], "expression")


def read_added_rows(span: Span) -> tuple[tuple[Node, float], ...]:
    rows = []
    for row in options.split(span, r"\|"):
        sides = options.split(row, "=")
        if len(sides) != 2:
            raise row.error("add takes a label and a value, as in add(0 = 0)")
        rows.append((parse(sides[0], "numlist"), options.number(sides[1])))
    return tuple(rows)


def read_setting(span: Span) -> Setting:
    """Covariate values as in at(x=1.5 site="north")."""
    setting: Setting = {}
    for name, value in options.assignments(span):
        column = options.column_name(name).word
        if column in setting:
            raise name.error(f"'{column}' is set twice")
        try:
            setting[column] = float(value.text)
        except ValueError:
            setting[column] = value.text.strip('"')
    return setting


def read_nlcom(command: Span, arguments: Span) -> NlcomRequest:
    body, *tail = options.split(arguments, ",", 1)
    outline = options.outline(body)
    if re.fullmatch(r"(\s*\(_*\))+", outline):
        pieces = [body.part(*match.span(1)) for match in re.finditer(r"\((_*)\)", outline)]
    else:
        pieces = [body]
    expressions: dict[str, Node] = {}
    for number, piece in enumerate(pieces, start=1):
        named = re.match(rf"({options.NAME})\s*:", piece.text)
        name = plain_name(named.group(1)) if named else f"_nl_{number}"
        if name in expressions:
            raise piece.error(f"two expressions are named '{name}'")
        expressions[name] = parse(piece.part(named.end() if named else 0), "expression")
    given = options.read(tail[0], _SHARED_OPTIONS) if tail else {}
    return NlcomRequest(command, tuple(expressions.items()), **given)
