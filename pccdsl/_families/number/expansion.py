"""Checking the options of a model with cdf() or mass(), and expanding its expressions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from pccdsl import _limits
from pccdsl._expand.build import Expr
from pccdsl._expand.effects import declared_symbols, model_expander
from pccdsl._expand.expander import Expander
from pccdsl._expand.expansion import Expansion
from pccdsl._expand.functions import Function
from pccdsl._expand.symbols import Symbols
from pccdsl._families.family import refuse_loose_covariates
from pccdsl._families.number.formulas.density import density_from, slopes_of
from pccdsl._syntax.model import ModelSpec
from pccdsl._syntax.parser import Node


@dataclass(frozen=True)
class Limits:
    """The expressions of censored() and truncated(), by option and side. Their columns do not count as covariates."""

    symbols: Symbols
    expressions: dict[tuple[str, str], Expr]


@dataclass(frozen=True)
class NumberExpansion(Expansion):
    """The expressions of a model with cdf() or mass(), in the outcome's symbol `y`.

    `written` is the user's F or mass. `slopes` are F′ from the left and from the right; for a count, both are the mass.
    """

    y: Expr
    written: Expr
    slopes: tuple[Expr, Expr]
    limits: Limits
    typical: tuple[float, ...] = ()
    """The mean of the estimation data, and the means below and above it. Searches for a valid y start there."""

    @property
    def density(self) -> Expr:
        return density_from(*self.slopes)

    @property
    def is_count(self) -> bool:
        return self.spec.mass is not None

    @property
    def support(self) -> tuple[float, float]:
        lowest, highest = self.spec.support
        return max(lowest, 0.0) if self.is_count else lowest, highest

    @property
    def formulas(self) -> list[tuple[str, Expr]]:
        return [("mass", self.written)] if self.is_count else [("cdf", self.written), ("density", self.slopes[0])]

    @property
    def outcome_kind(self) -> str:
        return "counts" if self.is_count else "continuous values"

    @property
    def meaning(self) -> str:
        if self.is_count:
            return "The probability that the count is y."
        return "The probability that the outcome is y or less, and its derivative in y."

    @property
    def latex_left_sides(self) -> list[str]:
        return ["P(Y = y) &="] if self.is_count else [r"P(Y \leq y) &=", "f(y) &="]

    @property
    def settled(self) -> dict[str, object]:
        return {"typical": self.typical}


def outcome_nodes(spec: ModelSpec) -> tuple[Node, ...]:
    """Return the nodes that name the outcome's columns: one for outcome(), and two for between()."""
    return (spec.outcome,) if spec.outcome else spec.between or ()


def check_options(spec: ModelSpec) -> None:
    for first, second in (("cdf", "mass"), ("outcome", "between")):
        if spec.has(first) and spec.has(second):
            raise spec.places[second].error(f"{first} and {second} cannot be combined; choose one")
    if not outcome_nodes(spec):
        place = spec.places.get("cdf") or spec.places["mass"]
        raise place.error("say where the outcome is: add outcome(COLUMN) or between(LOWEST HIGHEST)")
    if spec.mass and any(end < 0 or not end.is_integer() for end in spec.support if abs(end) < float("inf")):
        raise spec.places["support"].error("the support of a count runs between whole numbers, from 0 on")
    if spec.truncated.of == "groups" and not spec.random:
        raise spec.places["truncated"].error("the groups are those of random(); add that")
    refuse_loose_covariates(spec)


def expand_number(spec: ModelSpec, functions: Mapping[str, Function]) -> NumberExpansion:
    node = spec.cdf or spec.mass
    assert node is not None
    _refuse_other_meanings_of_y(spec)
    symbols = declared_symbols(spec)
    expander = model_expander(spec, symbols, symbols.parameters, functions)
    y = expander.named["y"] = symbols.outcome()
    written = expander.expand(node)
    _refuse_outcome_as_covariate(spec, symbols)
    if y not in symbols.symbols_in(written):
        raise node.span.error("this does not depend on the outcome, which is written {y}")
    with _limits.room_to_recurse():
        slopes = (written, written) if spec.mass else slopes_of(written, y, node.span)
    of_limits = Expander(Symbols(), definitions=spec.let, functions=functions)
    limits = Limits(of_limits.symbols, _expand_limits(spec, of_limits, symbols))
    warnings = (*expander.warnings.values(), *of_limits.warnings.values())
    return NumberExpansion(spec, symbols, warnings, y, written, slopes, limits)


def _refuse_other_meanings_of_y(spec: ModelSpec) -> None:
    places = [parameter.span for parameter in spec.params if parameter.name == "y"]
    places += [definition.span for definition in spec.let if definition.word == "y"]
    places += [effect.span for part in spec.random for effect in part.effects if effect.name == "y"]
    if places:
        raise places[0].error("{y} is the outcome in cdf() and mass(); choose another name")


def _refuse_outcome_as_covariate(spec: ModelSpec, symbols: Symbols) -> None:
    """Refuse the outcome's column as a covariate: the density, tails and predictions would not vary it with {y}."""
    listed = (node for parameter in symbols.parameters if parameter.varlist for node in parameter.varlist.walk())
    places = {node.word: node.span for node in listed if node.kind == "name"} | symbols.places
    for outcome in outcome_nodes(spec):
        if outcome.word in places:
            raise places[outcome.word].error(f"'{outcome.word}' is the outcome, and is written {{y}} in the formula")


def _expand_limits(spec: ModelSpec, expander: Expander, of_model: Symbols) -> dict[tuple[str, str], Expr]:
    """Expand each side of censored() as a condition, and of truncated() as a value. Neither may hold a parameter."""
    expressions, parameters = {}, {parameter.name for parameter in of_model.parameters}
    for option, ends in (("censored", spec.censored), ("truncated", spec.truncated)):
        for side, node in (("left", ends.left), ("right", ends.right)):
            if node is None:
                continue
            for part in node.walk():
                if part.kind in ("reference", "element") and part.word in parameters:
                    raise part.span.error(f"{option}() is decided by the data, so it cannot hold a parameter")
            whole = Node("condition", node.span, (), (node,)) if option == "censored" else node
            expressions[option, side] = expander.expand(whole)
    return expressions
