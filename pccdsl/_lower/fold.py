"""Folding: expressions that differ only in constants and indices become one template with a table."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pccdsl import _limits
from pccdsl._expand.build import Expr, value_of
from pccdsl._expand.functions import Function, entry_of
from pccdsl._expand.symbols import Input, Symbols


class Part(NamedTuple):
    """A node of a template. `operands` are positions of earlier parts.

    `kind` is "add", "mul", "pow", a Function, or a leaf: "slot" (a linear predictor), "constant" (a number that
    differs between members), "input" (read from the row) or "literal". A leaf's `detail` is its number or value.
    `like_terms` adds the leaf "table", whose `detail` is nested tuples with a number for each term.
    """

    kind: Any
    operands: tuple[int, ...] = ()
    detail: Any = None


@dataclass(frozen=True, eq=False)
class Template:
    parts: tuple[Part, ...]
    members: NDArray[np.intp]
    """Which of the folded expressions it stands for."""
    parameters: tuple[int, ...]
    """For each slot, the parameter that fills it."""
    elements: NDArray[np.intp]
    """Slots × members: which of that parameter's equations."""
    constants: NDArray[np.float64]
    """Constants × members."""
    inputs: tuple[Input, ...]
    finite_inputs: tuple[bool, ...]
    """For each input, whether it is known to be finite. A column need not be, as when it holds an open end."""
    subdivisions: int = 0
    """Those of its integrals, if it has any."""
    is_integrand: bool = False

    @cached_property
    def _content(self) -> Hashable:
        constants = self.constants.shape, self.constants.tobytes()
        return self.parts, len(self.parameters), constants, self.finite_inputs, self.subdivisions, self.is_integrand

    def __eq__(self, other: object) -> bool:
        """Two are equal if they are lowered to one program, whichever parameters and columns fill it."""
        return isinstance(other, Template) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)


@dataclass
class _Shape:
    """One expression taken apart into its shape and the numbers that fill it."""

    symbols: Symbols
    parts: list[Part] = field(default_factory=list)
    parameters: list[int] = field(default_factory=list)
    elements: list[int] = field(default_factory=list)
    constants: list[float] = field(default_factory=list)
    inputs: list[Input] = field(default_factory=list)
    positions: dict[Expr, int] = field(default_factory=dict)

    def visit(self, expression: Expr) -> int:
        value = value_of(expression)
        if value is not None:
            self.parts.append(Part("constant", (), len(self.constants)))
            self.constants.append(value)
            return len(self.parts) - 1
        if expression not in self.positions:
            self.parts.append(self._part(expression))
            self.positions[expression] = len(self.parts) - 1
        return self.positions[expression]

    def _part(self, expression: Expr) -> Part:
        if expression.is_Symbol and expression in self.symbols.equations:
            parameter, element = self.symbols.equations[expression]
            self.parameters.append(parameter)
            self.elements.append(element)
            return Part("slot", (), len(self.elements) - 1)
        if expression.is_Symbol:
            self.inputs.append(self.symbols.inputs[expression])
            return Part("input", (), len(self.inputs) - 1)
        kind = "add" if expression.is_Add else "mul" if expression.is_Mul else "pow" if expression.is_Pow else None
        return Part(kind or entry_of(expression), tuple([self.visit(operand) for operand in expression.args]))

    @property
    def key(self) -> Hashable:
        return tuple(self.parts), tuple(self.parameters), tuple(self.inputs)


def shape_of(expression: Expr, symbols: Symbols) -> Hashable:
    """It is equal for expressions that would fold into one template."""
    shape = _Shape(symbols)
    shape.visit(expression)
    return shape.key


def fold(expressions: Sequence[Expr], symbols: Symbols) -> list[Template]:
    alike: dict[Hashable, dict[int, _Shape]] = {}
    with _limits.room_to_recurse():
        for member, expression in enumerate(expressions):
            shape = _Shape(symbols)
            shape.visit(expression)
            shape.positions.clear()
            alike.setdefault(shape.key, {})[member] = shape
    return [_template(shapes) for shapes in alike.values()]


def _template(shapes: dict[int, _Shape]) -> Template:
    first = next(iter(shapes.values()))
    constants = np.array([shape.constants for shape in shapes.values()], dtype=float).T
    is_same = (constants == constants[:, :1]).all(axis=1) | np.isnan(constants).all(axis=1)
    varying = np.flatnonzero(~is_same).tolist()
    numbering = {row: number for number, row in enumerate(varying)}

    slopes = {effect.slope.word for part in first.symbols.random for effect in part.effects if effect.slope}

    def settled(part: Part) -> Part:
        if part.kind != "constant":
            return part
        if part.detail in numbering:
            return Part("constant", (), numbering[part.detail])
        return Part("literal", (), float(constants[part.detail, 0]))

    has_integrals = any(isinstance(part.kind, Function) and part.kind.integrand for part in first.parts)
    return Template(
        parts=tuple(map(settled, first.parts)),
        members=np.array(list(shapes), dtype=np.intp),
        parameters=tuple(first.parameters),
        elements=np.array([shape.elements for shape in shapes.values()], dtype=np.intp).T,
        constants=constants[varying],
        inputs=tuple(first.inputs),
        finite_inputs=tuple(key.reading != "value" or key.column in slopes for key in first.inputs),
        subdivisions=first.symbols.subdivisions if has_integrals else 0,
    )
