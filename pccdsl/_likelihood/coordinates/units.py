"""The units of a model's parameters, found from those of its columns by dimensional analysis.

In c + a·exp(−r·x), c and a have the unit of the outcome, and r that of 1/x. The search moves in multiples of these
units, and so takes the same steps whether x is in days or in seconds. A column's unit is the power of ten nearest to
its median size.

Each part of a formula has a magnitude, which is the decimal logarithm of its unit. It also has an offset, which a
change of units adds to it, as to ln(x). Both are linear in the parameters' own magnitudes and offsets. The terms of a
sum must have one magnitude, and the argument of a function must have neither. Those equations are solved by least
squares, since a formula need not be consistent. A wrong answer only gives the search a worse start.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy

from pccdsl import _limits
from pccdsl._arrays import Floats
from pccdsl._expand.build import Expr
from pccdsl._expand.functions import entry_of
from pccdsl._expand.symbols import Input, Symbols
from pccdsl._likelihood.coordinates.coefficients import Block
from pccdsl._likelihood.coordinates.constraints import Units

_ROWS_FOR_A_MEDIAN = 1000
"""A column's median is taken from about this many evenly spaced rows, since only its power of ten is wanted."""
_MOST_UNKNOWNS = 100
"""With more equations, those of a vector share one unit, which keeps the least squares problem small."""
_WEAK = 1e-3
"""The weight of an equation that holds only as a rule. It decides what the others leave open, and no more."""
_LARGEST_MAGNITUDE = 60
"""A larger unit comes from a high power of a column. It is cut back to this, so that its square cannot overflow."""

_ALIKE: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(("==", "!=", "<", "<=", ">", ">=", "exponential", "exponentialden"), (0, 1)),
    **dict.fromkeys(("normalden", "lnnormalden", "logistic", "logisticden", "cauchy", "inrange"), (0, 1, 2)),
    **dict.fromkeys(("weibull", "weibullden", "weibulltail", "gammaden"), (1, 2, 3)),
}
"""The functions with arguments that share a unit, and the places of those. Their other arguments have none."""
_DENSITIES = ("exponentialden", "normalden", "logisticden", "weibullden", "gammaden")
"""Those of them whose value has the reciprocal unit."""
_KEEP_THE_UNIT = ("abs", "min", "max", "cond", "round", "mod", "floor", "ceil", "int")
"""The functions whose value has the unit of their arguments, apart from the condition of cond()."""


class _Scale(NamedTuple):
    """A part's magnitude and offset. Each has the factors of the unknowns, of the outcome's magnitude, and of 1."""

    magnitude: Floats
    offset: Floats


def magnitude_of(size: float) -> int:
    """Return the exponent of the nearest power of ten, or 0 for a size that has none."""
    return round(math.log10(abs(size))) if 0 < abs(size) < math.inf else 0


def _median_size(values: Floats) -> float:
    sizes = np.abs(values[:: 1 + len(values) // _ROWS_FOR_A_MEDIAN])
    sizes = np.sort(sizes[(sizes > 0) & (sizes < math.inf)])
    return float(sizes[len(sizes) // 2]) if len(sizes) else 1.0


def units_of(
    expressions: Sequence[Expr], symbols: Symbols, blocks: Sequence[Block], inputs: Mapping[Input, Floats], size: float
) -> Units | None:
    """Find each coefficient's unit and origin, or None if they are all 1 and 0.

    `size` is typical of the outcome. If there are several, their values are among the `inputs` instead.
    """
    columns = {
        symbol: magnitude_of(_median_size(inputs[key]))
        for symbol, key in symbols.inputs.items()
        if key.reading in ("value", "response") and key in inputs
    }
    if not blocks or not (columns or magnitude_of(size)):
        return None
    analysis = _Analysis(symbols, blocks, columns)
    with _limits.room_to_recurse():
        for expression in expressions:
            analysis.require(analysis.scale_of(expression).magnitude, _WEAK)
    return analysis.solved(magnitude_of(size))


class _Analysis:
    """Collects the equations. The unknowns are a magnitude for each of the `equations`' owners, and then an offset."""

    def __init__(self, symbols: Symbols, blocks: Sequence[Block], columns: Mapping[Expr, int]) -> None:
        self.symbols, self.blocks, self.columns = symbols, blocks, columns
        owners: dict[tuple[int, int], int] = {}
        self.owner_of: dict[Expr, int] = {}
        for symbol, (number, element) in symbols.equations.items():
            parameter = blocks[number].parameter
            if parameter.lower in (0, -math.inf) and parameter.upper == math.inf and not parameter.simplex:
                is_shared = parameter.ordered or parameter.smooth or len(symbols.equations) > _MOST_UNKNOWNS
                if parameter.fixed is None:
                    self.owner_of[symbol] = owners.setdefault((number, 0 if is_shared else element), len(owners))
        self.count = len(owners)
        *self.unknowns, self.outcome, self.one = np.eye(2 * self.count + 2)
        self.plain = _Scale(0 * self.one, 0 * self.one)
        self.equations: dict[bytes, Floats] = {}
        self.exponents: set[Expr] = set()
        self.bases: dict[Expr, float] = {}
        """What is raised to the power of a column, with that column's magnitude."""
        self._known: dict[int, _Scale] = {}
        self._opened: list[Expr] = []
        """The integrands as they were written out. They are kept alive, since parts are known by their ids."""

    def require(self, form: Floats, weight: float = 1.0) -> None:
        """Add the equation `form` = 0, unless it has no unknown."""
        if form[:-2].any():
            self.equations[(weight * form).tobytes()] = weight * form

    def scale_of(self, part: Expr) -> _Scale:
        if id(part) not in self._known:
            self._known[id(part)] = self._derived(part)
        return self._known[id(part)]

    def _derived(self, part: Expr) -> _Scale:
        if part.is_Number:
            return self._of_magnitude(magnitude_of(float(part)))
        if part.is_Symbol:
            return self._of_symbol(part)
        if part.is_Add:
            return _Scale(self._shared(part.args), np.sum([self.scale_of(term).offset for term in part.args], axis=0))
        if part.is_Mul:
            return self._of_product(part.args)
        return self._of_power(*part.args) if part.is_Pow else self._of_call(part)

    def _of_magnitude(self, magnitude: Floats | int) -> _Scale:
        return _Scale(magnitude * self.one if isinstance(magnitude, int) else magnitude, self.plain.offset)

    def _of_symbol(self, symbol: Expr) -> _Scale:
        if symbol not in self.symbols.equations:
            is_outcome = symbol not in self.columns and self.symbols.inputs[symbol].reading == "response"
            return self._of_magnitude(self.outcome if is_outcome else self.columns.get(symbol, 0))
        parameter = self.blocks[self.symbols.equations[symbol][0]].parameter
        if symbol not in self.owner_of:
            limits = [limit for limit in parameter.fixed or (parameter.lower, parameter.upper) if math.isfinite(limit)]
            return self._of_magnitude(magnitude_of(max(map(abs, limits), default=1)))
        has_origin, owner = parameter.has_constant and not parameter.is_bounded, self.owner_of[symbol]
        return _Scale(self.unknowns[owner], self.unknowns[self.count + owner] * has_origin)

    def _without_offset(self, part: Expr) -> Floats:
        """Require that the part has no offset, and return its magnitude."""
        self.require(self.scale_of(part).offset)
        return self.scale_of(part).magnitude

    def _shared(self, terms: Iterable[Expr]) -> Floats:
        """Require that the terms have one magnitude, and return it. A number among them counts only weakly."""
        magnitudes = [self.scale_of(term).magnitude for term in terms if not term.is_Number]
        numbers = [self.scale_of(term).magnitude for term in terms if term.is_Number and float(term)]
        # Of the terms whose magnitude is known, the largest sets that of the sum.
        common = max(magnitudes or numbers or [self.plain.magnitude], key=lambda form: (not form[:-2].any(), form[-1]))
        for forms, weight in ((magnitudes, 1.0), (numbers, _WEAK**0.5)):
            for form in forms:
                self.require(form - common, weight)
        return common

    def _of_product(self, factors: Sequence[Expr]) -> _Scale:
        if len(factors) == 2 and factors[0].is_Number and math.isfinite(number := float(factors[0])):
            other = self.scale_of(factors[1])
            return _Scale(other.magnitude + magnitude_of(number) * self.one, number * other.offset)
        return self._of_magnitude(np.sum([self._without_offset(factor) for factor in factors], axis=0))

    def _of_power(self, base: Expr, exponent: Expr) -> _Scale:
        """Take an exponent that is to be estimated as 1, or as −1 if it is written with a minus."""
        if exponent.is_Number:
            return self._of_magnitude(np.nan_to_num(float(exponent), posinf=0, neginf=0) * self._without_offset(base))
        if base.is_Number:
            self.require(self.scale_of(exponent).magnitude)
            return self._of_magnitude(self.scale_of(exponent).offset * math.log10(abs(float(base)) or 1))
        self.require(of_exponent := self._without_offset(exponent))
        if not self.symbols.holds_parameter(exponent):
            self.bases[base] = max(0.0, of_exponent[-1])
        self.require(self._without_offset(base), _WEAK)
        is_negated = exponent.is_Mul and exponent.args[0] == -1
        self.exponents.add(exponent.args[-1] if is_negated and len(exponent.args) == 2 else exponent)
        return self._of_magnitude((-1 if is_negated else 1) * self.scale_of(base).magnitude)

    def _of_variable(self, ends: Sequence[Expr]) -> Floats:
        """Find the magnitude of a variable of integration from its ends. Between 0 and ∞, guess that it is {y}'s."""
        telling = [end for end in ends if not end.is_Number or 0 < abs(float(end)) < math.inf]
        return self._shared(telling) if telling else self.outcome

    def _of_call(self, call: Expr) -> _Scale:
        function, arguments = entry_of(call), call.args
        if function.integrand:
            t = sympy.Dummy()
            self._opened += [t, body := function.integrand.at(t, arguments)]
            self._known[id(t)] = self._of_magnitude(self._of_variable(arguments[:2]))
            return self._of_magnitude(self._without_offset(body) + self._known[id(t)].magnitude)
        if function.name == "exp":
            self.require(self.scale_of(arguments[0]).magnitude)
            return self._of_magnitude(self.scale_of(arguments[0]).offset / math.log(10))
        if function.name in ("ln", "log10"):
            factor = math.log(10) if function.name == "ln" else 1.0
            # In a log-likelihood, the logarithm of a probability or of a density may be all that shows its unit.
            self.require(self.scale_of(arguments[0]).magnitude, _WEAK**1.5)
            return _Scale(self.plain.magnitude, factor * self._without_offset(arguments[0]))
        if function.name == "sqrt":
            return self._of_magnitude(self._without_offset(arguments[0]) / 2)
        if function.name in _KEEP_THE_UNIT:
            alike = tuple(range(function.name == "cond", len(arguments)))
        else:
            alike = _ALIKE.get(function.name, ())
        for place, argument in enumerate(arguments):
            magnitude = self._without_offset(argument)
            if place not in alike and function.user_callable is None:
                self.require(magnitude)
        common = self._shared([arguments[place] for place in alike])
        power = 1 if function.name in _KEEP_THE_UNIT else -1 if function.name in _DENSITIES else 0
        return self._of_magnitude(power * common)

    def solved(self, outcome: int) -> Units | None:
        """Solve the equations, given the outcome's magnitude. What they leave open is 0."""
        system = np.array([*self.equations.values(), self.plain.offset])
        by_outcome, rest = -np.linalg.lstsq(system[:, :-2], system[:, -2:], rcond=1e-9)[0].T
        # Rounding takes out the pull of the weak equations, and keeps the units of square roots.
        solution = np.round(by_outcome, 2) * outcome + np.round(rest, 2)
        count = sum(block.positions.size for block in self.blocks)
        sizes, origins = np.ones(count), np.zeros(count)
        for symbol, owner in self.owner_of.items():
            number, element = self.symbols.equations[symbol]
            parameter, positions = self.blocks[number].parameter, self.blocks[number].positions[element]
            sizes[positions] = 10 ** np.clip(solution[owner], -_LARGEST_MAGNITUDE, _LARGEST_MAGNITUDE)
            if parameter.has_constant and not parameter.is_bounded:
                is_exponent = symbol in self.exponents and not parameter.ordered
                origins[positions[-1]] = solution[self.count + owner] + is_exponent
                if symbol in self.bases and not parameter.ordered:
                    # At c = 0, c^x has no slope. It starts where it falls to about 1/e at a typical x.
                    sizes[positions] = 10 ** -self.bases[symbol]
                    origins[positions[-1]] = math.exp(-sizes[positions[-1]])
        if (sizes == 1).all() and not origins.any():
            return None
        return Units(sizes, origins, 10.0**outcome if np.round(by_outcome, 2).any() else 1.0)
