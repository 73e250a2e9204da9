"""Long sums and products of like terms, taken out of the expressions that share them.

In a continuation ratio, category k has a product of k − 1 factors. Left as it is, each category would need a kernel of
its own, with up to K predictors. Here the terms are computed once, and each sum of them becomes one further predictor.
"""

from __future__ import annotations

import copy
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import sympy
from numpy.typing import NDArray

from pccdsl import _limits
from pccdsl._expand import build
from pccdsl._expand.build import Expr
from pccdsl._expand.functions import entry_of
from pccdsl._expand.structure import Signs
from pccdsl._expand.symbols import Symbols
from pccdsl._lower.fold import shape_of

_FEWEST_RUNNING, _FEWEST_OF_ONE_LENGTH = 4, 9
"""Terms. With fewer, the kernels of the expressions as they stand compile quickly, and run faster."""
_NOT_ENTERED = ("cond", "ln", "ln1p", "ln1m")
"""A branch may be invalid where it is not taken, and a sum under a logarithm may be beyond floating point."""

_Kind = tuple[bool, Hashable]
"""Whether the terms are factors, and their shape."""


@dataclass
class Series:
    """Like terms, and the sums of them that are used. A product is the sum of its factors' logarithms."""

    is_product: bool
    terms: dict[Expr, int] = field(default_factory=dict)
    sums: dict[frozenset[tuple[int, float]], Expr] = field(default_factory=dict)
    """From the terms' positions and weights to the symbol that stands for their sum."""

    @property
    def weights(self) -> NDArray[np.float64]:
        """Sums × terms."""
        matrix = np.zeros((len(self.sums), len(self.terms)))
        for row, entries in zip(matrix, self.sums, strict=True):
            for position, weight in entries:
                row[position] = weight
        return matrix

    def symbol_for(self, terms: Sequence[tuple[Expr, float]]) -> Expr:
        weights: dict[int, float] = defaultdict(float)
        for term, weight in terms:
            weights[self.terms.setdefault(term, len(self.terms))] += weight
        return self.sums.setdefault(frozenset(weights.items()), sympy.Dummy())


class _Finder:
    def __init__(self, symbols: Symbols) -> None:
        self.symbols, self.signs = symbols, Signs(symbols)
        self.kinds: dict[tuple[bool, Expr], _Kind | None] = {}
        self.series: dict[_Kind, Series] = {}
        self.replaced: dict[tuple[Expr, bool], Expr] = {}

    def _kind(self, term: Expr, is_factor: bool) -> _Kind | None:
        if (is_factor, term) not in self.kinds:
            is_fit = self.symbols.holds_parameter(term) and (not is_factor or self.signs.is_positive(term))
            self.kinds[is_factor, term] = (is_factor, shape_of(term, self.symbols)) if is_fit else None
        return self.kinds[is_factor, term]

    def _operands(self, part: Expr, is_argument: bool) -> Iterator[tuple[Expr, _Kind | None, Expr, float]]:
        """Each with its kind, and as a term and its weight. Outside any function, a sum must stay in logarithms."""
        for operand in part.args:
            term, weight = operand, 1.0
            if part.is_Add and operand.is_Mul and operand.args[0].is_Number and operand.args[0].is_finite:
                term, weight = build.multiply(operand.args[1:]), float(operand.args[0])
            is_candidate = part.is_Mul or (part.is_Add and is_argument)
            yield operand, self._kind(term, part.is_Mul) if is_candidate else None, term, weight

    @staticmethod
    def _is_entered(part: Expr) -> bool:
        """What decides a jump is computed in the order written."""
        return not part.is_Function or not (entry_of(part).name in _NOT_ENTERED or entry_of(part).decides)

    def choose(self, expressions: Sequence[Expr]) -> None:
        lengths: dict[_Kind, set[int]] = defaultdict(set)
        pending, seen = [(expression, False) for expression in expressions], set()
        while pending:
            part, is_argument = place = pending.pop()
            if place in seen or not self._is_entered(part):
                continue
            seen.add(place)
            pending.extend((operand, is_argument or part.is_Function) for operand in part.args)
            if len(part.args) > 1:
                for kind, count in Counter(kind for _, kind, _, _ in self._operands(part, is_argument)).items():
                    if kind is not None and count > 1:
                        lengths[kind].add(count)
        predictors = {self._kind(symbols[next(iter(symbols))], False) for symbols in self.symbols.of_parameter.values()}
        for kind, counts in lengths.items():
            is_running = len(counts) > 2 and max(counts) >= _FEWEST_RUNNING
            # A plain sum of predictors costs a kernel nothing.
            if is_running or (max(counts) >= _FEWEST_OF_ONE_LENGTH and kind not in predictors):
                self.series[kind] = Series(is_product=kind[0])

    def without_series(self, part: Expr, is_argument: bool = False) -> Expr:
        if not part.args or not self._is_entered(part):
            return part
        if (part, is_argument) not in self.replaced:
            kept, taken = [], defaultdict(list)
            operands = list(self._operands(part, is_argument))
            counts = Counter(kind for _, kind, _, _ in operands)
            for operand, kind, term, weight in operands:
                # A lone factor beside none of its like is still taken, so that its category needs no kernel of its own.
                if kind in self.series and (counts[kind] > 1 or part.is_Mul):
                    taken[kind].append((term, weight))
                else:
                    kept.append(self.without_series(operand, is_argument or part.is_Function))
            for kind, terms in taken.items():
                total = self.series[kind].symbol_for(terms)
                kept.append(sympy.exp(total, evaluate=False) if part.is_Mul else total)
            is_flat = part.is_Add or part.is_Mul
            rebuilt = part.func._from_args(tuple(kept), True) if is_flat else part.func(*kept, evaluate=False)
            self.replaced[part, is_argument] = rebuilt
        return self.replaced[part, is_argument]


def take_out_series(expressions: Sequence[Expr], symbols: Symbols) -> tuple[Sequence[Expr], Symbols, list[Series]]:
    """The expressions with a symbol for each such sum. Each series counts as a parameter after the model's own."""
    finder = _Finder(symbols)
    with _limits.room_to_recurse():
        finder.choose(expressions)
        if not finder.series:
            return expressions, symbols, []
        shortened = [finder.without_series(expression) for expression in expressions]
    used, extended = [series for series in finder.series.values() if series.sums], copy.copy(symbols)
    extended.equations = symbols.equations | {
        symbol: (position, element)
        for position, series in enumerate(used, len(symbols.parameters))
        for element, symbol in enumerate(series.sums.values())
    }
    return shortened, extended, used
