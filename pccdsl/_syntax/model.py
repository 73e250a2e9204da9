"""A whole text: the model, as options or as a pccfit command, and the reports that follow it."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from pccdsl import _limits
from pccdsl._errors import respelling
from pccdsl._syntax import options
from pccdsl._syntax.arguments import (
    ClassesSpec,
    CorrelationSpec,
    ParameterSpec,
    RandomPart,
    ResponseBlock,
    Vce,
    read_block,
    read_classes,
    read_correlation,
    read_parameters,
    read_random,
    read_tails,
    read_vce,
)
from pccdsl._syntax.options import Ends, Option, read_ends, read_support
from pccdsl._syntax.parser import Node, parse
from pccdsl._syntax.reports import Request, read_condition, read_nlcom, read_prob
from pccdsl._syntax.source import Source, Span

_QUIETLY = r"(?:qui(?:e|et|etl|etly)?\b\s*:?\s*)?"
_WEIGHT = re.compile(rf"\[\s*([faip])w(?:e|ei|eig|eigh|eight|eights)?\s*=\s*({options.COLUMN})\s*\]")


@dataclass(frozen=True)
class Weight:
    kind: str
    column: Node


@dataclass(frozen=True)
class ModelSpec:
    """What the text says, option by option. `places` has the place of each option that was given."""

    source: Source
    places: dict[str, Span]
    reports: tuple[Request, ...] = ()
    condition: Node | None = None
    weight: Weight | None = None
    covariates: Node | None = None
    numcat: int | None = None
    labels: tuple[str, ...] | None = None
    categories: Node | None = None
    params: tuple[ParameterSpec, ...] = ()
    expr: Node | None = None
    let: tuple[Node, ...] = ()
    odist: Node | None = None
    baseoutcome: int | None = None
    prefix: Node | None = None
    q: Node | None = None
    outcome: Node | None = None
    between: tuple[Node, ...] | None = None
    evidence: Node | None = None
    counts: tuple[Node, ...] | None = None
    offset: Node | None = None
    cdf: Node | None = None
    mass: Node | None = None
    density: Node | None = None
    hazard: Node | None = None
    dist: tuple[Span, ...] | None = None
    trials: Node | None = None
    loglik: Node | None = None
    censored: Ends = field(default_factory=Ends)
    truncated: Ends = field(default_factory=Ends)
    support: tuple[float, float] = (-math.inf, math.inf)
    constraints: tuple[Node, ...] = ()
    starts: int = 1
    responses: tuple[ResponseBlock, ...] = ()
    corr: CorrelationSpec | None = None
    tails: str = "normal"
    random: tuple[RandomPart, ...] = ()
    rowcounts: Node | None = None
    intpoints: int | None = None
    tolerance: float = 1e-5
    vce: Vce | None = None
    level: float = 95.0
    iterate: int = 300
    nrtolerance: float = 1e-5
    start: dict[str, tuple[float, Span]] = field(default_factory=dict)
    classes: ClassesSpec | None = None
    blocks: tuple[tuple[Node, ModelSpec], ...] = ()
    """Each name in a response(), with the options of that block alone."""
    once: Node | None = None
    owner: str = ""
    """In the model of one of several responses, its name. The text's top-level parameters are then `shared_params`."""
    shared_params: tuple[ParameterSpec, ...] = ()
    is_ready: bool = False
    """Whether `params` are those of a ready model or of dist(), which has been written out."""

    def has(self, option: str) -> bool:
        return option in self.places

    @property
    def grouping_columns(self) -> dict[str, Span]:
        """All that random(), classes(), once() and rowcounts() read to arrange the rows, each with its place."""
        nodes = [column for part in self.groupings for column in part.columns]
        nodes += filter(None, [self.rowcounts, *(block.once for _, block in self.blocks)])
        return {node.word: node.span for node in nodes}

    @property
    def groupings(self) -> tuple[RandomPart, ...]:
        """The parts of random(), and then any groups that share a class. With any, a weight counts whole groups."""
        return (*self.random, self.classes.part) if self.classes and self.classes.columns else self.random

    @property
    def is_mixture(self) -> bool:
        """Whether a row's distribution is a mixture over something unseen."""
        return bool(self.random or self.classes)

    def is_of_the_mixing(self, name: str) -> bool:
        """Say whether a parameter of this name is one of the effects' distribution, or of the classes' shares."""
        if self.random and name.startswith(("sd_", "rho_")):
            return True
        return self.classes is not None and name in {self.classes.share_name, *self.names_in([self.classes.mass])}

    def names_in(self, nodes: Iterable[Node | None]) -> set[str]:
        """Collect the names in braces that these expressions hold, directly or through let()."""
        kinds = ("reference", "element", "macro", "spline")
        names = {part.word for node in nodes if node for part in node.walk() if part.kind in kinds}
        for definition in reversed(self.let):
            if definition.word in names:
                names |= {part.word for part in definition.walk() if part.kind in kinds}
        return names


def _labels(option: Option) -> tuple[str, ...]:
    labels: list[str] = []
    for word in options.words(option.argument):
        label = word.text.strip('"').strip()
        if not label or '"' in label:
            raise word.error('each label is some text in double quotes, as in labels("young" "old")')
        if label in labels:
            raise word.error(f"the label '{label}' is given twice")
        labels.append(label)
        if len(labels) > _limits.CATEGORIES:
            raise word.error(f"the number of categories is over the limit of {_limits.CATEGORIES:,}")
    return tuple(labels)


def _between(option: Option) -> tuple[Node, ...]:
    names = options.words(option.argument)
    if len(names) != 2:
        raise option.argument.error("between() takes two columns: the lowest and the highest that is possible")
    return tuple(map(options.column_name, names))


def _counts(option: Option) -> tuple[Node, ...]:
    names = tuple(map(options.column_name, options.words(option.argument)))
    if len({name.word.casefold() for name in names}) < max(2, len(names)):
        raise option.argument.error("counts() takes a column of its own for each category, as in counts(no yes)")
    return names


def _constraints(option: Option) -> tuple[Node, ...]:
    equalities = tuple(parse(piece, "expression") for piece in options.split(option.argument, r"\|"))
    for node in equalities:
        if node.kind != "chain" or not set(node.words) <= {"=", "=="}:
            raise node.span.error("a constraint is an equality, as in _b[a:x] = _b[b:x]; put | between several")
    return equalities


def _prior_in_mind(option: Option) -> Node:
    return option.column() if re.match(options.COLUMN, option.argument.text) else option.numlist()


def _start(option: Option) -> dict[str, tuple[float, Span]]:
    return {
        name.text.replace("`", ""): (options.number(value), name)
        for name, value in options.assignments(option.argument)
    }


def _intpoints(option: Option) -> int:
    if (nodes := option.whole_number(1, 150)) == 2:
        raise option.argument.error("intpoints() is 1 for Laplace's approximation, or 3 or more for quadrature")
    return nodes


def _response(option: Option) -> tuple[tuple[Node, ModelSpec], ...]:
    head, *tail = options.split(option.argument, ",", 1)
    if not tail or not head.text or "(" in options.outline(head):
        raise option.span.error("write the responses, a comma, then their model, as in response(A B, logit)")
    fields: dict[str, Any] = {}
    block = ModelSpec(option.span.source, _read_options(tail[0], fields), **fields)
    return tuple((name, block) for name in map(options.column_name, options.words(head)))


# Each option's name, the field of ModelSpec that it fills, and how its argument is read.
_OPTIONS: dict[str, tuple[str | None, options.Reader]] = {
    "numcat": ("numcat", lambda option: option.whole_number(1, _limits.CATEGORIES)),
    "labels": ("labels", _labels),
    "categories": ("categories", Option.numlist),
    "covariates": ("covariates", lambda option: parse(option.argument, "varlist")),
    "params": ("params", read_parameters),
    "expr": ("expr", Option.expression),
    "let": ("let", lambda option: parse(option.argument, "definitions").children),
    "odist": ("odist", Option.expression),
    "BASEoutcome": ("baseoutcome", lambda option: option.whole_number(1)),
    "prefix": ("prefix", Option.column),
    "q": ("q", _prior_in_mind),
    "outcome": ("outcome", Option.column),
    "between": ("between", _between),
    "evidence": ("evidence", Option.column),
    "counts": ("counts", _counts),
    **{name: (name, Option.expression) for name in ("offset", "cdf", "mass", "density", "hazard", "trials", "loglik")},
    "dist": ("dist", lambda option: tuple(options.words(option.argument) or [option.argument])),
    **{name: (name, read_ends) for name in ("censored", "truncated")},
    "support": ("support", read_support),
    "constraints": ("constraints", _constraints),
    "starts": ("starts", lambda option: option.whole_number(1, 10_000)),
    "TOLerance": ("tolerance", Option.non_negative),
    "vce": ("vce", lambda option: read_vce(option.argument)),
    "Level": ("level", Option.level),
    "ITERate": ("iterate", lambda option: option.whole_number(0)),
    "NRTOLerance": ("nrtolerance", Option.non_negative),
    "from": ("start", _start),
    "LTOLerance": (None, Option.non_negative),
    "TECHnique": (None, lambda option: option.argument),
    **dict.fromkeys(("mlogit", "ologit", "oprobit", "logit", "probit"), (None, Option.flag)),
    **dict.fromkeys(("exact", "nooutcome", "car", "eform", "penalised", "normalise"), (None, Option.flag)),
    **dict.fromkeys(("NOLOg", "log", "TRace", "DIFficult", "GRADient", "showstep", "HESSian"), (None, Option.flag)),
    **dict.fromkeys(("SHOWTOLerance", "NONRTOLerance"), (None, Option.flag)),
    **dict.fromkeys(("ordinal", "continuous"), ("responses", read_block)),
    "corr": ("corr", read_correlation),
    "tails": ("tails", read_tails),
    "random": ("random", read_random),
    "rowcounts": ("rowcounts", Option.column),
    "classes": ("classes", read_classes),
    "response": ("blocks", _response),
    "once": ("once", Option.column),
    "INTPoints": ("intpoints", _intpoints),
}
_READERS = {name.lower(): reader for name, reader in _OPTIONS.items()}
_REPEATABLE = ("params", "let", "ordinal", "continuous", "constraints", "random", "response")


def read_model(text: str, name: str = "") -> ModelSpec:
    source = Source(text, name)
    starts = r"\n" if source.is_log else rf"(?:^|\n)[ \t]*(?={_QUIETLY}(?:pccprob|nlcom)\b)"
    commands = [_without_quietly(span) for span in options.split(source.whole(), starts) if span.text]
    if not commands or re.match(r"(pccprob|nlcom)\b", commands[0].text):
        raise source.whole().part(0).error("there is no model here; a short one is: numcat(3) outcome(y) ologit")
    for command in commands if source.is_log else ():
        if not re.match(r"(pccfit|pccprob|nlcom)\b|\w+\(", command.text):
            raise command.error("only pccfit, pccprob and nlcom are run; take other commands out of the log")
    model, *reports = commands
    fields: dict[str, Any] = {}
    if re.match(r"pccfit\b", model.text):
        head, *tail = options.split(model.part(len("pccfit")), ",", 1)
        if not tail:
            raise model.error("a comma must come before the options, as in: pccfit x, numcat(3) ologit")
        fields, model = _read_head(head), tail[0]
    places = _read_options(model, fields)
    if "once" in places:
        raise places["once"].error("once() stands within response(), as in response(death, once(patient) …)")
    return ModelSpec(source, places, tuple(map(_read_report, reports)), **fields)


def _read_options(span: Span, fields: dict[str, Any]) -> dict[str, Span]:
    """Add the options in a span to the `fields` of a ModelSpec, and return their places."""
    places: dict[str, Span] = {}
    for option in options.scan(span, _OPTIONS, _REPEATABLE):
        target, read = _READERS[option.name]
        value = read(option)
        places.setdefault(option.name, option.span)
        if target in fields and option.name not in _REPEATABLE:
            raise option.span.error("covariates are given both after pccfit and in covariates()")
        if target is not None:
            fields[target] = fields[target] + value if target in fields else value
    return places


def _without_quietly(span: Span) -> Span:
    prefix = re.match(_QUIETLY, span.text)
    return span.part(prefix.end() if prefix else 0)


def _read_report(command: Span) -> Request:
    if command.text.startswith("pccprob"):
        return read_prob(command, command.part(len("pccprob")))
    if command.text.startswith("nlcom"):
        return read_nlcom(command, command.part(len("nlcom")))
    raise command.error("a text holds one model, and only pccprob and nlcom may follow it")


def _read_head(head: Span) -> dict[str, Any]:
    """The covariates, condition and weight between `pccfit` and the comma."""
    fields: dict[str, Any] = {}
    pieces = [head]
    if bracket := re.search(r"\[_*\]", options.outline(head)):
        place = head.part(*bracket.span())
        weight = _WEIGHT.fullmatch(place.text)
        if weight is None:
            hint = respelling(place.text[1:].partition("=")[0], ("fweight", "aweight", "iweight", "pweight"))
            raise place.error(f"a weight is written [fw=column], with fw, aw, iw or pw{hint}")
        fields["weight"] = Weight(weight.group(1) + "w", options.column_name(place.part(*weight.span(2))))
        pieces = [head.part(0, bracket.start()), head.part(bracket.end())]
    for position, piece in enumerate(pieces):
        varlist, *condition = options.split(piece, r"(?:^|\s)if\b", 1)
        if (position and varlist.text) or (condition and "condition" in fields):
            raise piece.error("a comma must come after the weight, before the options")
        if varlist.text:
            fields["covariates"] = parse(varlist, "varlist")
        if condition:
            fields["condition"] = read_condition(condition[0])
    return fields
