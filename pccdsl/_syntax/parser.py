"""The nodes of expressions, numlists and varlists, and Lark's parser, with its errors put in the user's words."""

from __future__ import annotations

import io
import re
import unicodedata
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, Literal

import lark

from pccdsl import _limits
from pccdsl._cache import remembered
from pccdsl._errors import ModelError
from pccdsl._shipping import shipped
from pccdsl._syntax.source import Span


@dataclass(frozen=True, slots=True, eq=False)
class Node:
    """`kind` is the name of the grammar's rule. `words` holds its names, literals or operators, in order."""

    kind: str
    span: Span
    words: tuple[str, ...] = ()
    children: tuple[Node, ...] = ()
    depth: int = 0

    @property
    def word(self) -> str:
        return self.words[0]

    def walk(self) -> Iterator[Node]:
        pending = [self]
        while pending:
            node = pending.pop()
            yield node
            pending.extend(reversed(node.children))


def holes(expression: Node) -> list[Node]:
    """The places marked #."""
    return [node for node in expression.walk() if node.kind == "hole"]


Start = Literal["expression", "definitions", "numlist", "varlist"]

_EXAMPLES: dict[Start, str] = {
    "expression": "",
    "definitions": "; let() takes name = expression, with | between definitions",
    "numlist": "; a list of numbers looks like 1 2 3, 1/5 or 1.5(2)9.5",
    "varlist": "; a list of variables looks like x i.group c.x#c.x",
}
_HINTS = (
    (r"\*\*", "write a power with ^"),
    (r"&&", "write 'and' as a single &"),
    (r"\|\|", "write 'or' as a single |"),
    (r"'", 'text goes in double quotes, as in "north"'),
    (r"\$", "write the value of a Stata macro in its place"),
    (r"\w\[", "an element of a vector goes in braces, as in {beta[1]}"),
    (r"\d,\d", "write decimals with a point"),
)
SMOOTH = "s("
SPLINES = ("rcs(", SMOOTH)
"""How their calls start, in a varlist."""
# A bracket adds up to one node for each precedence level, so a tree may be deeper than its text is nested.
_DEEPEST_TREE = 5 * _limits.NESTING
_BRACKETS = re.compile(r'"[^"]*"|`[^`]*`|(?:\b[^\W\d]\w*)?\(|\)')
_CONSTRUCT = re.compile(r"\{(?:[^{}]|\{[^{}]*\})*\}|<[^>]*>")
_PUNCTUATION = {"LPAR", "RPAR", "LBRACE", "RBRACE", "LSQB", "RSQB", "COMMA", "EQUAL"}


@cache
def _parser() -> lark.Lark:
    grammar = (shipped("grammar") / "pccdsl.lark").read_text(encoding="utf-8")

    def make() -> lark.Lark:
        return lark.Lark(grammar, parser="lalr", start=list(_EXAMPLES), keep_all_tokens=True, maybe_placeholders=False)

    def dump(parser: lark.Lark) -> bytes:
        parser.save(buffer := io.BytesIO())
        return buffer.getvalue()

    return remembered(grammar + lark.__version__, make, dump, lambda content: lark.Lark.load(io.BytesIO(content)))


@lru_cache(maxsize=256)
def _tree(text: str, start: Start) -> lark.ParseTree:
    """Models that are tried one after another have most of their options in common."""
    return _parser().parse(text, start=start)


def parse(span: Span, start: Start, not_functions: Collection[str] = ()) -> Node:
    """In a varlist, a name directly before a bracket is a function, unless it is among `not_functions`."""
    text = _with_calls_masked(span.text, not_functions) if start == "varlist" else span.text
    try:
        tree = _tree(text, start)
    except lark.UnexpectedInput as failure:
        raise _explained(failure, span, start) from None
    nodes: dict[int, Node] = {}
    for subtree in tree.iter_subtrees():
        parts = [nodes[id(part)] if isinstance(part, lark.Tree) else part for part in subtree.children]
        nodes[id(subtree)] = _node(str(subtree.data), parts, span)
    return nodes[id(tree)]


def _with_calls_masked(text: str, not_functions: Collection[str]) -> str:
    masked, opened = list(text), []
    for mark in _BRACKETS.finditer(text):
        if mark.group().endswith("("):
            opened.append(mark)
        elif mark.group() == ")" and opened:
            name, first = (opening := opened.pop()).group()[:-1], opening.end()
            # In ib(last).g the bracket belongs to the operator.
            if name and name not in not_functions and text[mark.end() : mark.end() + 1] != ".":
                masked[first : mark.start()] = "\x01" * (mark.start() - first)
    return "".join(masked)


def plain_name(word: str) -> str:
    return unicodedata.normalize("NFC", word.strip("`"))


def _node(kind: str, parts: list[Any], whole: Span) -> Node:
    children = tuple(part for part in parts if isinstance(part, Node))
    if kind == "chain" and len(parts) == 1:
        return children[0]
    first, last = parts[0], parts[-1]
    start = first.span.start if isinstance(first, Node) else whole.start + first.start_pos
    end = last.span.end if isinstance(last, Node) else whole.start + last.end_pos
    span = Span(whole.source, start, end)
    tokens = [part for part in parts if not isinstance(part, Node) and part.type not in _PUNCTUATION]
    words = tuple(plain_name(token) for token in tokens if not token.type.startswith("_"))
    if kind == "pasted":
        words = tuple(map(plain_name, _CONSTRUCT.split(span.text)))
        children = tuple(parse(span.part(*mark.span()), "expression") for mark in _CONSTRUCT.finditer(span.text))
    elif kind == "computed":
        words = (span.text.partition("(")[0],)
        _check_call(span)
    depth = 1 + max((child.depth for child in children), default=0)
    if depth > _DEEPEST_TREE:
        raise span.error(f"this expression is nested beyond the limit of {_limits.NESTING}")
    return Node("construct" if kind == "nested" else kind, span, words, children, depth)


def _check_call(call: Span) -> None:
    """A call in a varlist must make sense as an expression, or as a column followed by a list in brackets."""
    try:
        if call.text.startswith(SPLINES):
            spline_arguments(call)
        else:
            parse(call, "expression")
    except ModelError as as_expression:
        try:
            parse(call.part(call.text.index("(")), "varlist")
        except ModelError:
            raise as_expression from None


def spline_arguments(call: Span) -> tuple[Node, Node | None]:
    """The expression and the numlist of rcs(x, 4) or s(x, 20). Only s() may lack the second."""
    inside, depth = call.part(call.text.index("(") + 1, -1), 0
    for mark in re.finditer(r'"[^"]*"|`[^`]*`|[(),]', inside.text):
        depth += (mark.group() == "(") - (mark.group() == ")")
        if mark.group() == "," and not depth:
            if re.search(r"\b(k|by|bs|df|knots)\s*=(?!=)", inside.text[mark.end() :]):
                own = call.text.partition("(")[0]
                raise inside.part(mark.end()).error(
                    f"give the number of knots alone, as in {own}(x, 6); a curve for each level is i.g i.g#{own}(x, 6)"
                )
            return parse(inside.part(0, mark.start()), "expression"), parse(inside.part(mark.end()), "numlist")
    if call.text.startswith(SMOOTH):
        return parse(inside, "expression"), None
    raise call.error("give the number of knots, as in rcs(x, 4), or the knots, as in rcs(x, 20 40 60)")


def _word_around(place: Span, pattern: str) -> str | None:
    """The match of a pattern in which the place starts."""
    first = max(0, place.start - 200)
    matches = re.compile(pattern).finditer(place.source.text, first, place.start + 200)
    return next((match.group() for match in matches if match.start() <= place.start < match.end()), None)


def coefficient_around(place: Span) -> str | None:
    """What looks like a coefficient's name, such as beta:2.group, written without _b[]."""
    return _word_around(place, r"\brho:\w+,\w+|\b[^\W\d][\w.]*:[\w.#]+")


def _hint_about_name(place: Span, start: Start) -> str | None:
    if start == "numlist":
        return None
    if _word_around(place, r"\{prob\(\s*\""):
        return "; {prob()} takes the numbers of categories, counted from 1, and not their labels"
    if start == "expression" and (coefficient := coefficient_around(place)):
        return f"; to name a coefficient in nlcom or wald, write _b[{coefficient}]"
    if dotted := _word_around(place, r"\b[^\W\d]\w*(\.\w+)+"):
        operator, name = re.fullmatch(r"((?:i?b(?:\d+|n)|i|c)\.)?(.*)", dotted).groups("")  # type: ignore[union-attr]
        if "." in name:
            return f"; a column's name with a dot goes in back quotes, as in {operator}`{name}`"
    if _word_around(place, r"(?<![\w.])\.[a-z]\b"):
        return "; all kinds of missing value are one here, so test with missing(x)"
    return None


def _explained(failure: lark.UnexpectedInput, span: Span, start: Start) -> ModelError:
    text = span.text
    token = getattr(failure, "token", None)
    expected = set(getattr(failure, "expected", None) or getattr(failure, "allowed", None) or ())
    if not text.strip():
        return span.error(f"nothing is written here{_EXAMPLES[start]}")
    at_end = token is not None and token.type == "$END"
    position = len(text.rstrip()) if at_end else failure.pos_in_stream or 0
    place = Span(span.source, span.start + position, span.end)
    opener = text.rfind("<", 0, position)
    if "GREATER" in expected and "COMPARE" not in expected and opener > text.rfind("{", 0, position):
        return span.part(opener).error("this '<' is never closed with '>'")
    if at_end:
        return place.error(f"something is missing after '{token}'{_EXAMPLES[start]}")
    next_word = re.match(r"[\w.]+|.", text[position:], re.DOTALL)
    word = next_word.group() if next_word else ""
    around = text[max(0, position - 1) : position + 2]
    hint = next((f"; {advice}" for pattern, advice in _HINTS if re.search(pattern, around)), _EXAMPLES[start])
    hint = _hint_about_name(place, start) or hint
    if not hint and "TIMES" in expected and re.match(r"[\w{(]", word):
        hint = "; an operator such as * or + is missing before it"
    elif not hint and "NUMBER" in expected:
        hint = "; a number, a name or a bracket should come first"
    shown = word if word.isprintable() else ascii(word)[1:-1]
    return place.error(f"'{shown}' cannot stand here{hint}")
