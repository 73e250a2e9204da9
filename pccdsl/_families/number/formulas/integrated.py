"""F, 1 − F and an interval's probability, as integrals of a stated density or hazard."""

from __future__ import annotations

from dataclasses import dataclass

import sympy

from pccdsl._expand import build
from pccdsl._expand.algebra import ONE, call, product
from pccdsl._expand.build import Expr
from pccdsl._expand.integrals import integral, new_variable
from pccdsl._expand.substitution import substituted
from pccdsl._expand.symbols import Symbols
from pccdsl._syntax.source import Span


@dataclass(frozen=True)
class Integrals:
    """The integrals of a function of the symbol `y`. Errors point at `place`."""

    function: Expr
    y: Expr
    symbols: Symbols
    place: Span

    def between(self, lower: Expr | float, upper: Expr | float) -> Expr:
        """Integrate between these ends. Any that is not a number is a value of the outcome, and so is finite."""
        t = new_variable("y")
        ends = [_as_end(end) for end in (lower, upper)]
        is_finite = not all(end.is_Number for end in ends)
        return integral(t, ends, substituted(self.function, {self.y: t}), self.symbols, self.place, is_finite)


def _as_end(end: Expr | float) -> Expr:
    if not isinstance(end, int | float):
        return end
    return {float("inf"): sympy.oo, float("-inf"): -sympy.oo}.get(end) or build.number(end)


@dataclass(frozen=True)
class Derived:
    """The density, F and 1 − F, each times the `total`, which is 1 unless the density is to be normalised."""

    density: Expr
    below: Expr
    above: Expr
    total: Expr = ONE

    def normalised(self, expression: Expr) -> Expr:
        return expression if self.total == ONE else build.divide(expression, self.total)


def from_hazard(hazard: Integrals, start: float) -> Derived:
    exponent = product(-1, hazard.between(start, hazard.y))
    survival = call("exp", exponent)
    return Derived(build.multiply([hazard.function, survival]), product(-1, call("expm1", exponent)), survival)


def from_density(density: Integrals, support: tuple[float, float], normalise: bool) -> Derived:
    """Each tail is an integral of its own, and so keeps its digits however small it is."""
    below, above = density.between(support[0], density.y), density.between(density.y, support[1])
    return Derived(density.function, below, above, density.between(*support) if normalise else ONE)
