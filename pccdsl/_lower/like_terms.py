"""Long sums and products of like terms, whose term is compiled only once.

Terms are alike if they differ only in their numbers, predictors and columns, as those of {sum()} do. What differs is
laid out along a further array axis, the term is computed on those arrays, and the axis is then summed. What the terms
share is computed once, and broadcast. A sum within a sum has an axis of its own. Inner sums of different
lengths are padded to the longest, and a mask leaves the padding out.
"""

from __future__ import annotations

import copy
import itertools
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import sympy
from numpy.typing import NDArray

from pccdsl import _limits
from pccdsl._expand import build
from pccdsl._expand.build import Expr
from pccdsl._expand.functions import FUNCTIONS, Function, entry_of, internal
from pccdsl._expand.structure import Signs
from pccdsl._expand.symbols import Symbols
from pccdsl._lower.fold import Part, Template, shape_of

_FEWEST_TERMS = 6
"""Fewer compile quickly as they stand, and run faster without the further axis."""


# The first operand of each is a table of the terms' numbers, whose shape shows their axis.
SUM, PRODUCT, STACK = map(internal, ("sum_of_terms", "product_of_terms", "stack_of_terms"))
_OF_TERMS = {"add": SUM, "mul": PRODUCT}
_IN_ORDER = {"add": internal("sum_in_order"), "mul": internal("product_in_order")}
REDUCTIONS = (*_OF_TERMS.values(), *_IN_ORDER.values())


def vectorise(template: Template) -> Template:
    """Return an equal template in which each run of like terms is one part."""
    has_arguments = template.parameters or template.inputs or len(template.constants)
    if not has_arguments or all(len(part.operands) < _FEWEST_TERMS for part in template.parts):
        return template
    vectoriser = _Vectoriser(template.parts)
    with _limits.room_to_recurse():
        root = vectoriser.rebuilt(len(template.parts) - 1, in_order=False)
    return replace(template, parts=tuple(vectoriser.parts[: root + 1]))


class _Vectoriser:
    """Builds new parts from the given ones. Each distinct part is made once, and gets a number for its shape."""

    def __init__(self, given: Sequence[Part]) -> None:
        self.given = given
        self.parts: list[Part] = []
        self._shapes: list[int] = []
        self._axes: list[int] = []
        """For each part, how many axes of terms are in use within it."""
        self._positions: dict[Part, int] = {}
        self._shape_numbers: dict[Hashable, int] = {}
        self._rebuilt: dict[tuple[int, bool], int] = {}

    def _add(self, part: Part) -> int:
        if part not in self._positions:
            kind, operands, detail = part
            name: Hashable = "number" if kind in ("literal", "constant", "table") else kind
            if kind in (SUM, PRODUCT, STACK):
                # Its axis matters, and its length does not. The operands of a stack all have one shape.
                name, operands_compared = (kind, self._axes[operands[0]]), operands[1:2]
            else:
                name, operands_compared = (name, operands[0]) if kind in REDUCTIONS else name, operands
            shape = name, tuple(self._shapes[operand] for operand in operands_compared)
            own_axes = np.ndim(detail) if kind == "table" else 0
            self._positions[part] = len(self.parts)
            self.parts.append(part)
            self._shapes.append(self._shape_numbers.setdefault(shape, len(self._shape_numbers)))
            self._axes.append(max([own_axes, *(self._axes[operand] for operand in operands)]))
        return self._positions[part]

    def rebuilt(self, position: int, in_order: bool) -> int:
        """Map a given part to a new one. What decides a comparison or a rounding must be computed `in_order`."""
        if (position, in_order) not in self._rebuilt:
            kind, given_operands, detail = self.given[position]
            operands = [
                self.rebuilt(operand, in_order or (isinstance(kind, Function) and kind.is_decided_by(place)))
                for place, operand in enumerate(given_operands)
            ]
            if kind in _OF_TERMS and len(operands) >= _FEWEST_TERMS:
                operands = self._runs_in_order(kind, operands) if in_order else self._groups(kind, operands)
            self._rebuilt[position, in_order] = self._joined(kind, operands, detail)
        return self._rebuilt[position, in_order]

    def _joined(self, kind: str | Function, operands: Sequence[int], detail: object = None) -> int:
        is_alone = kind in _OF_TERMS and len(operands) == 1
        return operands[0] if is_alone else self._add(Part(kind, tuple(operands), detail))

    def _groups(self, kind: str, operands: Sequence[int]) -> list[int]:
        """Replace each large group of like operands by its sum or product.

        Groups of one size make one term, since they mostly come from one, such as F(j + 1) − F(j). The rules that keep
        the digits of such a difference can then still see it.
        """
        by_shape = defaultdict(list)
        for operand in operands:
            by_shape[self._shapes[operand]].append(operand)
        by_size = defaultdict(list)
        for group in by_shape.values():
            if len(group) >= _FEWEST_TERMS:
                by_size[len(group)].append(group)
        kept = [operand for operand in operands if len(by_shape[self._shapes[operand]]) < _FEWEST_TERMS]
        for groups in by_size.values():
            numbers, term = self._as_one([self._joined(kind, together) for together in zip(*groups, strict=True)])
            kept.append(self._add(Part(_OF_TERMS[kind], (numbers, term))))
        return kept

    def _runs_in_order(self, kind: str, operands: Sequence[int]) -> list[int]:
        """Replace each long run of like operands, with all that comes before it, by their result from left to right."""
        kept = [operands[0]]
        for _, grouped in itertools.groupby(operands[1:], key=self._shapes.__getitem__):
            run = list(grouped)
            # Among factors a power may stand for a division, which is rounded otherwise than a product.
            if len(run) < _FEWEST_TERMS or (kind == "mul" and self.parts[run[0]].kind == "pow"):
                kept += run
            else:
                numbers, term = self._as_one(run)
                kept = [self._add(Part(_IN_ORDER[kind], (numbers, self._joined(kind, kept), term)))]
        return kept

    def _as_one(self, terms: Sequence[int]) -> tuple[int, int]:
        """Return the table of the terms' numbers, and the one part that computes them all along a new axis."""
        axis = max(self._axes[term] for term in terms)
        numbers = self._table(range(len(terms)), axis)
        known: dict[tuple[int, ...], int] = {}

        def merged(alike: tuple[int, ...]) -> int:
            if len(set(alike)) == 1:
                return alike[0]
            if alike not in known:
                parts = [self.parts[position] for position in alike]
                if parts[0].kind in (SUM, PRODUCT) and len({part.operands[0] for part in parts}) > 1:
                    parts = self._of_one_length(parts)
                if parts[0].operands:
                    operands = map(merged, zip(*(part.operands for part in parts), strict=True))
                    known[alike] = self._add(Part(parts[0].kind, tuple(operands)))
                elif all(part.kind in ("literal", "table") for part in parts):
                    known[alike] = self._table([part.detail for part in parts], axis)
                else:
                    known[alike] = self._add(Part(STACK, (numbers, *alike)))
            return known[alike]

        return numbers, merged(tuple(terms))

    def _of_one_length(self, reductions: Sequence[Part]) -> list[Part]:
        """Pad sums or products to the length of the longest. The added terms repeat the last, and are masked out."""
        axis = self._axes[reductions[0].operands[0]] - 1
        lengths = [np.size(self.parts[part.operands[0]].detail) for part in reductions]
        numbers = self._table(range(max(lengths)), axis)
        neutral = self._add(Part("literal", (), 0.0 if reductions[0].kind is SUM else 1.0))

        @cache
        def padded(position: int) -> int:
            kind, operands, detail = self.parts[position]
            if self._axes[position] <= axis:
                return position
            if kind == "table":
                table = np.array(detail)
                entries = np.minimum(np.arange(max(lengths)), table.shape[axis] - 1)
                if table.shape[axis] == 1:
                    return position
                return self._add(Part(kind, (), _as_tuples(table.take(entries, axis).tolist())))
            if kind is STACK and self._axes[operands[0]] == axis + 1:
                filling = operands[-1:] * (max(lengths) + 1 - len(operands))
                return self._add(Part(kind, (numbers, *operands[1:], *filling)))
            return self._add(Part(kind, tuple(map(padded, operands)), detail))

        def masked(term: int, length: int) -> int:
            mask = self._table([number < length for number in range(max(lengths))], axis)
            return self._add(Part(FUNCTIONS["cond"], (mask, padded(term), neutral)))

        return [
            Part(part.kind, (numbers, masked(part.operands[1], length)))
            for part, length in zip(reductions, lengths, strict=True)
        ]

    def _table(self, entries: Sequence[object], axis: int) -> int:
        """Lay numbers out along the axis. An entry may be a table itself, along earlier axes."""
        arrays = [np.array(entry, float) for entry in entries]
        padded = [array.reshape(array.shape + (1,) * (axis - array.ndim)) for array in arrays]
        return self._add(Part("table", (), _as_tuples(np.stack(np.broadcast_arrays(*padded), axis).tolist())))


def _as_tuples(nested: object) -> object:
    """Unlike an array, a tuple can be hashed, and written out as source."""
    return tuple(map(_as_tuples, nested)) if isinstance(nested, list) else nested


# Long sums and products of like terms, taken out of the expressions that share them.
#
# In a continuation ratio, category k has a product of k − 1 factors. Left as it is, each category would need a kernel
# of its own, with up to K predictors. Here the terms are computed once, and each sum of them becomes one further
# predictor.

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
