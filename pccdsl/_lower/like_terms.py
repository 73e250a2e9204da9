"""Vectorising the like terms of a long sum or product, so that the term is compiled once.

Terms are alike if they differ only in their numbers, predictors and columns, as those of {sum()} do. What differs is
laid out along a further array axis, the term is computed on those arrays, and the axis is then summed. What the terms
share is computed once, and broadcast. A sum within a sum has an axis of its own. Inner sums of different
lengths are padded to the longest, and a mask leaves the padding out.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from pccdsl import _limits
from pccdsl._expand.functions import FUNCTIONS, Function
from pccdsl._lower.fold import Part, Template

_FEWEST_TERMS = 6
"""Fewer compile quickly as they stand, and run faster without the further axis."""


def _operation(name: str) -> Function:
    """Its first operand is a table of the terms' numbers, whose shape shows their axis."""
    return Function(name, "", None, name, takes_infinity=True)


SUM, PRODUCT, STACK = map(_operation, ("sum_of_terms", "product_of_terms", "stack_of_terms"))
_OF_TERMS = {"add": SUM, "mul": PRODUCT}
_IN_ORDER = {"add": _operation("sum_in_order"), "mul": _operation("product_in_order")}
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
                return (
                    position
                    if table.shape[axis] == 1
                    else self._add(Part(kind, (), _as_tuples(table.take(entries, axis).tolist())))
                )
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
