"""What each SymPy symbol of an expanded model stands for."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import sympy

from pccdsl._errors import ModelError
from pccdsl._expand.build import Expr
from pccdsl._expand.parameters import Parameter
from pccdsl._syntax.arguments import ClassesSpec, RandomPart
from pccdsl._syntax.source import Span


class Input(NamedTuple):
    """`reading` is "value", "level" (of a factor), "equals" (the `text`), "missing", "response", "effect" or "class".

    A "computed" covariate is not read, but worked out from other inputs. An "effect" is one of the standard normal
    draws behind random(), and a "class" is the number of a latent class.
    """

    column: str
    reading: str = "value"
    text: str = ""


OUTCOME = Input("y", "response")
"""The {y} in the distribution of a number."""


class LatentClasses(NamedTuple):
    """What classes() declares. `share` is the prior probability of the class whose number is `symbol`."""

    spec: ClassesSpec
    numbers: tuple[int, ...]
    share: Expr = None

    @property
    def symbol(self) -> Expr:
        return sympy.Symbol(f"class({self.spec.name})")

    @property
    def input(self) -> Input:
        return Input(self.spec.name, "class")


class Symbols:
    def __init__(self, parameters: Sequence[Parameter] = ()) -> None:
        self.parameters = tuple(parameters)
        self.equations: dict[Expr, tuple[int, int]] = {}
        """Symbol → the parameter's position, and the equation's position within it."""
        self.of_parameter: dict[Parameter, dict[int | None, Expr]] = {}
        self.inputs: dict[Expr, Input] = {}
        self.places: dict[str, Span] = {}
        self.random: tuple[RandomPart, ...] = ()
        """As random() has them, or as a ready model has spelt them out."""
        self.effect_terms: dict[str, Expr] = {}
        """What each effect's name stands for."""
        self.classes: LatentClasses | None = None
        self.by_class: list[dict[int, Expr]] = []
        """Each part of the expressions that was decided for one class after another, with what it is in each."""
        self.named_in_formulas: dict[str, Span] = {}
        """The scalar parameters that the user's expressions refer to."""
        self.tested_for_missing: set[str] = set()
        self.equated_with_missing: dict[str, Span] = {}
        """The columns in tests such as `x != .`, which in Stata tell . from .a."""
        self.expressions: list[Expr] = []
        """All that were expanded over these symbols."""
        self.counts: dict[tuple[Expr, Expr], tuple[str, Span]] = {}
        """A call of a discrete distribution and a count in it that may not be whole → its description and place."""
        self.not_a_number: Span | None = None
        """The first constant, such as sqrt(-1), that has no value."""
        self.subdivisions = 0
        """Into how many parts the range of each integral is cut at first. A fit raises it if it finds the need."""
        for position, parameter in enumerate(parameters):
            symbols = [sympy.Symbol(name) for name in parameter.equations]
            self.of_parameter[parameter] = dict(zip(parameter.indices or [None], symbols, strict=True))
            self.equations |= {symbol: (position, element) for element, symbol in enumerate(symbols)}

    def read(self, reading: Input, place: Span) -> Expr:
        name = reading.column
        is_taken = sympy.Symbol(name) in self.equations or self.inputs.get(sympy.Symbol(name)) == OUTCOME
        if is_taken or not name.isidentifier():
            name = f"`{name}`"
        shown = {"value": name, "equals": f'({name} == "{reading.text}")', "missing": f"missing({name})"}
        symbol = sympy.Symbol(shown[reading.reading])
        self.inputs[symbol] = reading
        self.places.setdefault(reading.column, place)
        return symbol

    def standard_effect(self, name: str) -> Expr:
        symbol = sympy.Symbol(f"z({name})")
        self.inputs[symbol] = Input(name, "effect")
        return symbol

    def outcome(self) -> Expr:
        """{y}. It must be asked for before any column is read, since a column may be called y too."""
        self.inputs[sympy.Symbol("y")] = OUTCOME
        return sympy.Symbol("y")

    def observed(self, response: str) -> Expr:
        symbol = sympy.Symbol(f"observed {response}")
        self.inputs[symbol] = Input(response, "response")
        return symbol

    def no_value_error(self) -> ModelError:
        assert self.not_a_number is not None
        return self.not_a_number.error(f"{self.not_a_number.text[:60]} is not a number")

    @property
    def covariates(self) -> list[Input]:
        return [key for key in self.inputs.values() if key.reading not in ("response", "effect", "class")]

    @property
    def standard_effects(self) -> set[Expr]:
        return {symbol for symbol, key in self.inputs.items() if key.reading == "effect"}

    @property
    def depends_on_the_class(self) -> bool:
        """Whether the latent class stands in any expression but that of the shares."""
        if self.classes is None:
            return False
        others = [expression for expression in self.expressions if expression is not self.classes.share]
        return any(part.is_Symbol and self.inputs.get(part) == self.classes.input for part in distinct_parts(others))

    def symbols_in(self, expression: Expr) -> set[Expr]:
        """Like `free_symbols`, but a part that let() shares is visited once."""
        return {part for part in distinct_parts([expression]) if part.is_Symbol}

    def holds_parameter(self, expression: Expr) -> bool:
        return not self.symbols_in(expression).isdisjoint(self.equations)

    def is_of_covariates(self, expression: Expr) -> bool:
        """Whether a row's covariates settle its value."""
        covariates = self.covariates
        return all(self.inputs.get(symbol) in covariates for symbol in self.symbols_in(expression))


def distinct_parts(expressions: Sequence[Expr]) -> Iterator[Expr]:
    """Walk over the expressions. A part that let() shares is visited once."""
    pending, seen = list(expressions), set()
    while pending:
        part = pending.pop()
        if id(part) not in seen:
            seen.add(id(part))
            pending.extend(part.args)
            yield part
