"""Varlists with Stata's factor variables, as terms over the columns of a table."""

from __future__ import annotations

import fnmatch
import itertools
import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from pccdsl import _limits
from pccdsl._data.table import Table
from pccdsl._errors import ModelError
from pccdsl._expand.computed import name_of
from pccdsl._syntax.parser import Node, parse
from pccdsl._syntax.source import Span


@dataclass(frozen=True)
class Variable:
    """A column as one factor of a term.

    `operator` is "c", "i", "ib2", "ibn" and the like, "=2" for the indicator of one level, or "" where the column's
    type decides. A computed covariate has its `call`, and the name of that as `column`.
    """

    column: str
    operator: str
    call: Span | None = field(default=None, compare=False)

    @property
    def role(self) -> str:
        """How the column is used, whatever its base level: "c", "i", or one level's indicator."""
        return "c" if self.operator in ("", "c") else self.operator if self.operator.startswith("=") else "i"


Term = tuple[Variable, ...]


def signature(term: Iterable[Variable]) -> tuple[tuple[str, str], ...]:
    """Return a key that is the same for all spellings of one term, whatever their order and base levels."""
    return tuple(sorted((variable.column, variable.role) for variable in term))


def needs_data(varlist: Node) -> bool:
    """Tell whether the regressors depend on the data, even if every plain name is a column of numbers."""
    if any(node.kind in ("pattern", "name_range") for node in varlist.walk()):
        return True
    return any(variable.operator not in ("", "c") for term in terms(varlist, None) for variable in term)


def terms(varlist: Node, table: Table | None) -> list[Term]:
    """Expand a varlist into its distinct terms, in the order in which they are written."""
    distinct: dict[tuple[tuple[str, str], ...], Term] = {}
    for term in _terms_as_written(_as_meant(varlist, table), table, ""):
        distinct.setdefault(signature(term), term)
    return list(distinct.values())


def calls_in(varlists: Iterable[Node | None], table: Table | None) -> list[Span]:
    listed = (variable for varlist in varlists if varlist for term in terms(varlist, table) for variable in term)
    return [variable.call for variable in listed if variable.call]


def columns_before_brackets(varlist: Node, table: Table | None) -> list[Node]:
    """Find what looks like a call, but means a column and then a list in brackets, as the table has that column."""

    def has_that_reading(call: Node) -> bool:
        try:
            parse(call.span, "varlist", [call.word])
        except ModelError:
            return False
        return table is not None and table.has(call.word)

    return [node for node in varlist.walk() if node.kind == "computed" and has_that_reading(node)]


def _as_meant(varlist: Node, table: Table | None) -> Node:
    names: set[str] = set()
    while more := {node.word for node in columns_before_brackets(varlist, table)} - names:
        names |= more
        varlist = parse(varlist.span, "varlist", names)
    return varlist


def stated_bases(varlist: Node, table: Table) -> dict[int, list[str]]:
    """List the operators such as "ib2" that name a base level, by the position of their column."""
    bases: dict[int, list[str]] = {}
    for variable in dict.fromkeys(itertools.chain(*_terms_as_written(_as_meant(varlist, table), table, ""))):
        if re.fullmatch(r"ib(\d+|\(.*\))", variable.operator):
            bases.setdefault(table.position(variable.column), []).append(variable.operator)
    return bases


def _terms_as_written(varlist: Node, table: Table | None, operator: str) -> list[Term]:
    written: list[Term] = []
    for term in varlist.children:
        # In an interaction a bare name is a factor, as in Stata.
        default = operator or ("i" if len(term.children) > 1 else "")
        parts = [_variables(variable, table, default) for variable in term.children]
        crossed: list[list[Term]] = [parts[0]]
        for sign, part in zip(term.words, parts[1:], strict=True):
            if sign == "#":
                crossed[-1] = _products(crossed[-1], part, term)
            else:
                crossed.append(part)
        combined = crossed[0]
        for part in crossed[1:]:
            combined = [*combined, *part, *_products(combined, part, term)]
        written += combined
        _check_count(len(written), term)
    return written


def _check_count(count: int, place: Node) -> None:
    if count > _limits.COEFFICIENTS:
        raise place.span.error(f"the model is over the limit of {_limits.COEFFICIENTS:,} coefficients")


def _products(left: list[Term], right: list[Term], place: Node) -> list[Term]:
    _check_count(len(left) * len(right), place)
    # A factor crossed with itself is that factor.
    return [
        a + tuple(variable for variable in b if variable.operator == "c" or variable not in a)
        for a, b in itertools.product(left, right)
    ]


def _variables(variable: Node, table: Table | None, default: str) -> list[Term]:
    operator = re.sub("^b", "ib", variable.word.rstrip(".")) if variable.words else default
    operator, inside = re.sub(r"^i?(?=\d)", "=", operator), variable.children[0]
    if inside.kind == "computed":
        if variable.words and operator != "c":
            raise variable.span.error("a computed covariate is a number, and no factor; put its levels in a column")
        return [(Variable(name_of(inside.span), "c", inside.span),)]
    if inside.kind == "varlist":
        return _terms_as_written(inside, table, operator)
    if inside.kind == "name":
        return [(Variable(inside.word, operator),)]
    assert table is not None
    if inside.kind == "pattern":
        names = [name for name in table.names if fnmatch.fnmatchcase(name, inside.word)]
        names = names or [name for name in table.names if fnmatch.fnmatchcase(name.casefold(), inside.word.casefold())]
        if not names:
            raise inside.span.error(f"no column of {table.name} matches {inside.word}")
    else:
        first, last = (table.position(end.word) for end in inside.children)
        if first > last:
            raise inside.span.error(f"a range runs in the order of the columns, and in {table.name} these are reversed")
        names = table.names[first : last + 1]
    return [(Variable(name, operator),) for name in names]
