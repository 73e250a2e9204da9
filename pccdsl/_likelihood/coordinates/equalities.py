"""The linear equalities of constraints(), imposed by elimination: each makes one coefficient follow the others."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy

from pccdsl._arrays import Array, Floats
from pccdsl._expand import build
from pccdsl._expand.build import Expr
from pccdsl._expand.expander import Expander
from pccdsl._expand.structure import linear_form
from pccdsl._expand.symbols import Symbols
from pccdsl._likelihood.coordinates.coefficients import Coefficients
from pccdsl._likelihood.coordinates.constraints import Bounded, Ordered, Transform
from pccdsl._syntax.parser import Node
from pccdsl._syntax.source import Span

_ROUNDING = 1e-9
"""In an equality scaled to a largest weight of 1, anything smaller is taken for rounding error from elimination."""


@dataclass(frozen=True)
class Equality:
    """One linear constraint: `weights` @ the user's coefficients = `value`."""

    weights: Floats
    value: float
    place: Span


def read_equalities(nodes: Sequence[Node], coefficients: Coefficients) -> list[Equality]:
    """Convert the parsed text of constraints() to equalities. A chain such as a = b = c gives two."""
    positions: dict[Expr, int] = {}

    def coefficient(node: Node, _: Any) -> Expr:
        try:
            position = coefficients.position(node.span.text.removeprefix("_b[")[:-1])
        except ValueError as problem:
            raise node.span.error(str(problem)) from None
        positions[symbol := sympy.Symbol(f"coefficient {position}")] = position
        return symbol

    expander = Expander(Symbols(), extras={"coefficient": coefficient})
    equalities = []
    for node in nodes:
        if named := next((part for part in node.walk() if part.kind in ("column", "reference", "element")), None):
            raise named.span.error(
                f"in a constraint, a coefficient is written in full, as in _b[{coefficients.names[0]}]"
            )
        first, *others = map(expander.expand, node.children)
        for other in others:
            form = linear_form(_with_quotients_as_products(build.add([first, build.negate(other)])))
            weights = np.zeros(len(coefficients))
            value = -form.pop(sympy.S.One, 0.0)
            if not form.keys() <= positions.keys() or not np.isfinite([value, *form.values()]).all():
                raise node.span.error("a constraint must be linear: numbers times coefficients, added up")
            weights[[positions[symbol] for symbol in form]] = list(form.values())
            equalities.append(Equality(weights, value, node.span))
    return equalities


def _with_quotients_as_products(expression: Expr) -> Expr:
    """Evaluate powers of numbers, so that a division by 2 becomes a factor of 0.5 and the form is seen to be linear."""
    if expression.is_Pow and expression.base.is_Number and expression.exp.is_Number:
        return build.power(*expression.args)
    if expression.is_Add or expression.is_Mul:
        operands = list(map(_with_quotients_as_products, expression.args))
        return build.add(operands) if expression.is_Add else build.multiply(operands)
    return expression


class Tied(Transform):
    """A transform under equalities: `mixing` @ a plain transform + `shift`. The plain one holds the `tied` at 0."""

    def __init__(self, plain: Transform, tied: Sequence[int], mixing: Floats, shift: Floats) -> None:
        kept = [
            replace(each, positions=np.setdiff1d(each.positions, tied)) if isinstance(each, Bounded | Ordered) else each
            for each in plain.constraints
        ]
        held = {position: value for position, value in plain.held.items() if position not in tied}
        constraints = [each for each in kept if each.size]
        super().__init__(plain.count, constraints, held | dict.fromkeys(tied, 0.0), plain.units)
        self.is_identity = False
        self.held, self.mixing, self.shift = held, mixing, shift

    def constrain(self, u: Array, xp: Any = np) -> Array:
        return xp.asarray(self.mixing, u.dtype) @ super().constrain(u, xp) + xp.asarray(self.shift, u.dtype)

    def derivatives(self, u: Floats, gradient: Floats) -> tuple[Floats, Floats]:
        jacobian, curvature = super().derivatives(u, gradient @ self.mixing)
        return self.mixing @ jacobian, curvature


def with_equalities(
    plain: Transform, equalities: Sequence[Equality], to_user: Floats, omitted: Collection[int]
) -> Transform:
    """Impose the equalities on a transform, by Gaussian elimination. `to_user` maps its coefficients to the user's.

    An `omitted` coefficient is eliminated before any other. That costs the fit nothing, and is how effects that sum to
    0 come about.
    """
    if not equalities:
        return plain
    eliminable = [each for each in plain.constraints if isinstance(each, Bounded | Ordered)]
    candidates = [
        list(omitted),
        plain.free.tolist(),
        [int(position) for each in eliminable for position in each.positions],
    ]
    fixed = {position: value for position, value in plain.held.items() if position not in omitted}
    mixing, shift, tied = np.eye(plain.count), np.zeros(plain.count), []
    mixing[list(fixed)], shift[list(fixed)] = 0, list(fixed.values())
    for equality in equalities:
        weights = equality.weights @ to_user
        size = np.abs(weights).max(initial=0) or 1.0
        row, value = weights @ mixing / size, (equality.value - weights @ shift) / size
        row[np.abs(row) < _ROUNDING] = 0
        if not row.any():
            if abs(value) > _ROUNDING * max(1.0, abs(equality.value) / size):
                raise equality.place.error("this contradicts an earlier constraint, or a fixed() value")
            continue
        group = next((group for group in candidates if row[group].any()), None)
        if group is None:
            raise equality.place.error(
                "constraints() cannot tie the elements of a simplex, of a smooth vector or of an ordered range(), nor "
                "the correlations of three or more effects; write the tie into the expression"
            )
        tied.append(position := group[int(np.abs(row[group]).argmax())])
        effect = mixing[:, position] / row[position]
        mixing, shift = mixing - np.outer(effect, row), shift + effect * value
    return Tied(plain, tied, mixing, shift)


def determined_by(equalities: Sequence[Equality], fixed: Collection[int]) -> list[int]:
    """Find the coefficients whose values follow from the equalities and the `fixed` coefficients."""
    if not equalities:
        return []
    rows = np.vstack([[equality.weights for equality in equalities], np.eye(len(equalities[0].weights))[list(fixed)]])
    return np.flatnonzero(np.diag(np.linalg.pinv(rows) @ rows) > 1 - 1e-13).tolist()
