"""Covariates that a varlist computes from columns, such as ln(x), rcs(x, 4) and s(x)."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from pccdsl._expand import build, numlist
from pccdsl._expand.build import Expr
from pccdsl._expand.expander import Expander
from pccdsl._expand.functions import Function
from pccdsl._expand.symbols import Input, Symbols
from pccdsl._syntax.parser import SMOOTH, SPLINES, parse, spline_arguments
from pccdsl._syntax.source import Span

_MOST_KNOTS = 30
_POINTS_TO_CENTRE = 100
_KNOTS_OF_A_SMOOTH, _MOST_KNOTS_OF_A_SMOOTH = 10, 60

ChooseKnots = Callable[[Span, Expr, Symbols, int], Sequence[float]]
"""From a call of rcs() or s(), its expression with the symbols in it, and a number of knots to the knots."""


@dataclass(frozen=True, eq=False)
class Computed:
    symbols: Symbols = field(default_factory=Symbols)
    knots: dict[str, tuple[float, ...]] = field(default_factory=dict)
    """For each call as it is written; none unless it is a spline. This is all that a saved fit needs."""
    columns: dict[str, list[str]] = field(default_factory=dict)
    """By each call's name, the names of the regressors that it stands for."""
    expressions: dict[str, Expr] = field(default_factory=dict)
    """Of each regressor that is not just a column."""
    arguments: dict[str, str] = field(default_factory=dict)
    """By the name of each s(), what it is a smooth of."""

    @property
    def smooths(self) -> dict[str, tuple[float, ...]]:
        """The knots of each s(), by its name."""
        return {call.replace("`", ""): knots for call, knots in self.knots.items() if call.startswith(SMOOTH)}

    def inputs_of(self, name: str) -> list[Input]:
        used = self.symbols.symbols_in(self.expressions[name])
        return [reading for symbol, reading in self.symbols.inputs.items() if symbol in used]


def as_written(call: Span) -> str:
    return " ".join(call.text.split())


def name_of(call: Span) -> str:
    return as_written(call).replace("`", "")


def expand_calls(calls: Iterable[Span], functions: Mapping[str, Function], choose: ChooseKnots | None) -> Computed:
    """Without a way to `choose` knots, only the columns that are read are of use."""
    computed = Computed()
    expander = Expander(computed.symbols, functions=functions)
    for call in calls:
        name, is_spline = name_of(call), call.text.startswith(SPLINES)
        if name in computed.columns:
            continue
        node, listed = spline_arguments(call) if is_spline else (parse(call, "expression"), None)
        expression = expander.expand(node)
        if not computed.symbols.symbols_in(expression):
            raise call.error("this holds no column, so it is no covariate")
        is_smooth = call.text.startswith(SMOOTH)
        knots = tuple(numlist.numbers(listed, expander.constants())) if listed else (_KNOTS_OF_A_SMOOTH,) * is_smooth
        most = _MOST_KNOTS_OF_A_SMOOTH if is_smooth else _MOST_KNOTS
        if len(knots) == 1 and knots[0] in range(3, most + 1):
            knots = tuple(choose(call, expression, computed.symbols, int(knots[0]))) if choose else ()
        elif is_spline and (len(knots) < 3 or any(a >= b for a, b in itertools.pairwise(knots))):
            raise call.error(
                f"{name.partition('(')[0]}() takes a number of knots from 3 to {most}, "
                "or three or more knots that ascend"
            )
        first = node.word if node.kind == "column" else name_of(node.span)
        computed.knots[as_written(call)] = knots
        if is_smooth and knots:
            made = {f"{name}{at}": basis for at, basis in enumerate(_centred_basis(knots, expression), 1)}
            computed.columns[name], computed.arguments[name] = list(made), first
        else:
            bases = build.spline_basis(knots, expression)[1:] if knots else ()
            further = {f"{name}{at}": basis for at, basis in enumerate(bases, 2)}
            computed.columns[name] = [first, *further]
            made = ({} if node.kind == "column" else {first: expression}) | further
        computed.expressions.update(made)
    return computed


def basis_means(knots: Sequence[float]) -> list[float]:
    """About those in the data, since the knots are spread like them."""
    shares = (np.arange(_POINTS_TO_CENTRE) + 0.5) / _POINTS_TO_CENTRE
    values = np.interp(shares, np.linspace(0, 1, len(knots)), knots)
    bases = np.array([build.spline_basis(knots, build.number(value)) for value in values], float)
    return list(map(float, bases.mean(axis=0)))


def _centred_basis(knots: Sequence[float], x: Expr) -> list[Expr]:
    """So that the constant, and a factor beside its smooths, keep their meaning."""
    pairs = zip(build.spline_basis(knots, x), basis_means(knots), strict=True)
    return [build.add([basis, build.number(-mean)]) for basis, mean in pairs]
