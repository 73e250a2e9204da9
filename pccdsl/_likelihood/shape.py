"""What is known of the shape of a log-likelihood before it is searched. It tells the search where else to look."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

from pccdsl._expand import structure
from pccdsl._expand.build import Expr
from pccdsl._expand.expansion import Expansion
from pccdsl._expand.symbols import Symbols
from pccdsl._likelihood.coordinates.coefficients import Coefficients

Fact = TypeVar("Fact")


@dataclass(frozen=True)
class Shape:
    """The defaults assume nothing. A coefficient is named by its position."""

    has_one_maximum: bool = False
    """Whether that is known, as it is of a concave log-likelihood. No further start is then tried."""
    gains_from_random_starts: bool = True
    has_exchangeable_parts: bool = False
    """Whether parameters may play the same role, as the components of a mixture do. They are then started apart."""
    squeezed: Mapping[int, float] = field(default_factory=dict)
    """The coefficients that a formula itself maps to a range, as tanh() does, with the map's steepness in logits."""
    scales: frozenset[int] = frozenset()
    """The coefficients that only multiply an sd. Given the others each has one maximum, and needs no search."""
    typical_sizes: tuple[float, ...] = ()
    """Numbers in the outcome's own unit from which to make starting values. The last is its spread."""


def shape_of_formulas(expansion: Expansion, coefficients: Coefficients, known: Shape) -> Shape:
    """Add to what a family has `known` by itself all that can be read from the way its formulas are written."""
    if known.has_one_maximum:
        return known
    expressions, symbols = [expression for _, expression in expansion.formulas], expansion.symbols
    return replace(
        known,
        # With a random effect the log-likelihood is never concave near sd = 0, so a saddle there means nothing.
        gains_from_random_starts=known.gains_from_random_starts and not expansion.spec.random,
        has_exchangeable_parts=known.has_exchangeable_parts or structure.adds_up_components(expressions, symbols),
        squeezed=_by_position(structure.squeezed_predictors(expressions, symbols), symbols, coefficients),
    )


def slopes_in_formulas(expansion: Expansion, coefficients: Coefficients) -> dict[int, str]:
    """Find the unbounded coefficients that a formula itself multiplies by a column, each with that column."""
    expressions, symbols = [expression for _, expression in expansion.formulas], expansion.symbols
    columns = _by_position(structure.columns_multiplying(expressions, symbols), symbols, coefficients)
    bounded = [block.positions for block in coefficients.blocks if block.parameter.is_bounded]
    return {position: column for position, column in columns.items() if not any(position in own for own in bounded)}


def _by_position(by_symbol: Mapping[Expr, Fact], symbols: Symbols, coefficients: Coefficients) -> dict[int, Fact]:
    """Keep the facts about equations that are a single coefficient."""
    blocks = coefficients.blocks
    return {
        int(blocks[number].positions[element, 0]): by_symbol[symbol]
        for symbol, (number, element) in symbols.equations.items()
        if symbol in by_symbol and blocks[number].is_constant
    }
