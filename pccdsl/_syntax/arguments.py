"""The options with a grammar of their own: params(), random(), classes(), vce() and a mixed probit's."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

from pccdsl._errors import respelling
from pccdsl._syntax import options
from pccdsl._syntax.options import Option
from pccdsl._syntax.parser import Node, parse, plain_name
from pccdsl._syntax.source import Span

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


# The argument of classes().


@dataclass(frozen=True)
class ClassesSpec:
    """Latent classes, of each combination of the `columns` or else of each row. A `mass` gives their shares."""

    name: str
    span: Span
    numbers: Node
    columns: tuple[Node, ...] = ()
    mass: Node | None = None

    @property
    def share_name(self) -> str:
        return f"share_{self.name}"

    @property
    def part(self) -> RandomPart:
        """Its groups, in the form in which those of random() are read."""
        return RandomPart((), self.columns)


def read_classes(option: Option) -> ClassesSpec:
    head, *tail = options.split(option.argument, r",(?=\s*[^\W\d])", 1)
    index, *grouping = options.split(head, r":(?=\s*(?:[^\W\d]|`|$))", 1)
    name = re.match(options.NAME, index.text)
    if name is None or not index.part(name.end()).text:
        raise head.error("name the index and list the classes, as in classes(c 1/3), or classes(c 1/3: patient)")
    columns = tuple(map(options.column_name, options.split(grouping[0], "#"))) if grouping else ()
    given = options.read(tail[0], {"mass": Option.expression}) if tail else {}
    return ClassesSpec(plain_name(name.group()), head, parse(index.part(name.end()), "numlist"), columns, **given)


# The options of a mixed probit: ordinal(), continuous(), corr() and tails().

SIDE_RULES = ("left", "right", "mean", "lowest", "highest")
_STRUCTURES = ("none", "full", "groups", "factor")


@dataclass(frozen=True)
class Sides:
    left: str
    right: str
    rule: str


@dataclass(frozen=True)
class ResponseBlock:
    is_ordinal: bool
    names: tuple[Node, ...]
    mean: Node
    sd: Node | None = None
    params: tuple[ParameterSpec, ...] = ()
    levels: Node | None = None
    missing: Node | None = None
    sides: Sides | None = None
    side: str = "end"


@dataclass(frozen=True)
class CorrelationSpec:
    kind: str
    span: Span
    groups: tuple[tuple[Node, ...], ...] = ()
    rank: int = 0


def read_block(option: Option) -> tuple[ResponseBlock]:
    is_ordinal = option.name == "ordinal"
    head, *tail = options.split(option.argument, ",", 1)
    if not tail or not head.text or "(" in options.outline(head):
        raise option.span.error(f"write the responses, a comma, then their options: {option.name}(A B, mean(…) sd(…))")
    readers: dict[str, options.Reader] = {
        **dict.fromkeys(("mean", "sd"), Option.expression),
        **dict.fromkeys(("missing", "levels") if is_ordinal else ("missing",), Option.numlist),
        "params": read_parameters,
        "sides": lambda setting: _read_sides(setting, is_ordinal),
        "side": lambda setting: setting.choice(("start", "end")),
    }
    given = options.read(tail[0], readers)
    for needed in ("mean", *["sd"] * (not is_ordinal)):
        if needed not in given:
            raise option.span.error(f"{option.name}() needs {needed}(…)")
    return (ResponseBlock(is_ordinal, tuple(map(options.column_name, options.words(head))), **given),)


def _read_sides(option: Option, is_ordinal: bool) -> Sides:
    words = options.words(option.argument)
    if len(words) != 3:
        raise option.argument.error("sides() takes the left label, the right label and a rule: sides(_L _R, left)")
    rule = options.choice(words[2], SIDE_RULES)
    if rule == "mean" and is_ordinal:
        raise words[2].error("the mean of two stages is no stage; use left, right, lowest or highest")
    return Sides(words[0].text.strip('"`'), words[1].text.strip('"`'), rule)


def read_correlation(option: Option) -> CorrelationSpec:
    given = list(options.scan(option.argument, _STRUCTURES)) if re.match(options.NAME, option.argument.text) else []
    if len(given) != 1:
        hint = respelling(option.argument.text, _STRUCTURES)
        raise option.argument.error(f"corr() takes one of none, full, groups(A B | C) and factor(r){hint}")
    (structure,) = given
    if structure.name == "groups":
        pieces = options.split(structure.argument, r"\|")
        groups = tuple(tuple(map(options.column_name, options.words(piece) or [piece])) for piece in pieces)
        return CorrelationSpec("groups", structure.span, groups)
    if structure.name == "factor":
        return CorrelationSpec("factor", structure.span, rank=structure.whole_number(1))
    structure.flag()
    return CorrelationSpec(structure.name, structure.span)


def read_tails(option: Option) -> str:
    if (kind := option.argument.text) not in ("normal", "t"):
        raise option.argument.error(
            "tails() takes normal or t; to hold the degrees of freedom, add params(df:, fixed(4))"
        )
    return kind


# The argument of vce().

_KINDS = {"oim": 3, "opg": 3, "robust": 1, "cluster": 2, "bootstrap": 4}
_MOST_REPS = 1_000_000
_BOOTSTRAP_OPTIONS: dict[str, options.Reader] = {
    "Reps": lambda option: option.whole_number(2, _MOST_REPS),
    "seed": lambda option: option.whole_number(0),
    "CLuster": lambda option: option.column().word,
}


@dataclass(frozen=True)
class Vce:
    kind: str
    cluster: str | None = None
    reps: int = 200
    seed: int = 0


def read_vce(span: Span) -> Vce:
    head, *tail = options.split(span, ",", 1)
    first, *rest = options.words(head) or [head]
    kind = next(
        (kind for kind, least in _KINDS.items() if kind.startswith(first.text) and len(first.text) >= least), None
    )
    if kind is None:
        raise first.error(f"vce is oim, opg, robust, cluster COLUMN or bootstrap{respelling(first.text, _KINDS)}")
    if kind == "cluster" and len(rest) == 1 and not tail:
        return Vce(kind, options.column_name(rest[0]).word)
    if kind == "bootstrap" and (rest or tail):
        return Vce(kind, **options.read(span.part(first.end - span.start), _BOOTSTRAP_OPTIONS))
    if rest or tail:
        raise span.error("vce(cluster) takes one column" if kind == "cluster" else f"vce({kind}) takes nothing more")
    return Vce(kind)
