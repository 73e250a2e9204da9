"""The covariates of some rows as the kernels need them, computed ones included, and the knots of splines."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pccdsl._arrays import Floats, Indices
from pccdsl._data.design import Design, DesignMatrix, read_inputs
from pccdsl._data.table import Table
from pccdsl._errors import listing
from pccdsl._expand.build import Expr
from pccdsl._expand.computed import ChooseKnots, Computed
from pccdsl._expand.symbols import Input, Symbols
from pccdsl._likelihood.coordinates.coefficients import Block
from pccdsl._likelihood.formulas.formula import values_by_row
from pccdsl._syntax.parser import SMOOTH
from pccdsl._syntax.source import Span


@dataclass(frozen=True, eq=False)
class Rows:
    """The inputs and design matrices of `count` rows.

    `designs` has each parameter's regressors × rows, or None for a parameter that is only a constant.
    """

    count: int
    inputs: Mapping[Input, Floats]
    designs: Sequence[DesignMatrix | None]
    will_change: bool = False
    """Whether an integrator sets an input in place between evaluations. If so, nothing may be inferred from it."""

    @staticmethod
    def of(design: Design, inputs: Mapping[Input, Floats], count: int) -> Rows:
        values = with_computed(design.computed, inputs, count)
        return Rows(count, inputs, [design.matrix(number, values, count) for number in range(len(design.regressors))])

    def take(self, rows: slice | Indices) -> Rows:
        count = len(range(self.count)[rows]) if isinstance(rows, slice) else len(rows)
        inputs = {key: values[rows] for key, values in self.inputs.items()}
        return Rows(
            count, inputs, [None if design is None else design[:, rows] for design in self.designs], self.will_change
        )

    def with_inputs(self, more: Mapping[Input, Floats]) -> Rows:
        return replace(self, inputs={**self.inputs, **more})

    def predictors(self, blocks: Sequence[Block], coefficients: Floats) -> list[Floats]:
        """Compute each parameter's linear predictors, as equations × rows, or only equations if it has no variables."""
        pairs = zip(blocks, self.designs, strict=True)
        return [
            block.of(coefficients)[:, 0] if design is None else block.of(coefficients) @ design
            for block, design in pairs
        ]


# The values of computed covariates, and the knots of splines.


def with_computed(computed: Computed, inputs: Mapping[Input, Floats], rows: int) -> Mapping[Input, Floats]:
    """Return the inputs together with each computed covariate that follows from them."""
    names = [name for name in computed.expressions if all(key in inputs for key in computed.inputs_of(name))]
    if not names or not rows:
        return {**inputs, **{Input(name, "computed"): np.zeros(0) for name in names}}
    found = values_by_row([computed.expressions[name] for name in names], computed.symbols, inputs, rows)
    return {**inputs, **{Input(names[number], "computed"): values for number, values in found}}


def refuse_unless_finite(computed: Computed, inputs: Mapping[Input, Floats], table: Table) -> None:
    """Raise an error that names the first row in which a computed covariate is not finite."""
    for key, values in with_computed(computed, inputs, len(table)).items():
        if key.reading == "computed" and (bad := ~np.isfinite(values)).any():
            read, row = computed.inputs_of(key.column), int(bad.argmax())
            at = listing(f"{each.column} = {inputs[each][row]:g}" for each in read if each.reading == "value")
            columns = list(dict.fromkeys(each.column for each in read))
            problem = f"{key.column} is not a finite number at {at}"
            raise table.refuse(bad, columns[0] if len(columns) == 1 else columns, problem)


def at_harrells_quantiles(table: Table, frequencies: Floats) -> ChooseKnots:
    """Return a function that places knots at evenly spaced quantiles between two outer ones.

    Those are from Harrell (2015), Regression Modeling Strategies, table 2.3. A smooth's knots instead run evenly
    through the distinct values, ends included, as in mgcv's cubic splines.
    """

    def choose(call: Span, expression: Expr, symbols: Symbols, count: int) -> Sequence[float]:
        inputs = read_inputs(table, symbols.inputs.values(), {})
        ((_, values),) = values_by_row([expression], symbols, inputs, len(table))
        order = np.argsort(values := np.where(np.isfinite(values), values, np.nan))[: np.isfinite(values).sum()]
        if not len(order):
            raise call.error("this is not a finite number in any row")
        if call.text.startswith(SMOOTH):
            if len(distinct := np.unique(values[order])) < 3:
                raise call.error("a smooth needs three or more different values; with two, use the column itself")
            return list(map(float, np.quantile(distinct, np.linspace(0, 1, min(count, len(distinct))))))
        outer = 0.1 if count == 3 else 0.05 if count < 7 else 0.025
        last_ranks = np.cumsum(frequencies[order]) - 1
        ranks = np.linspace(outer, 1 - outer, count) * last_ranks[-1]
        below, above = (values[order][np.searchsorted(last_ranks, whole(ranks))] for whole in (np.floor, np.ceil))
        knots = below + ranks % 1 * (above - below)
        if (np.diff(knots) <= 0).any():
            tied = listing(f"{knot:g}" for knot in knots)
            raise call.error(f"so many values are tied that the knots would be {tied}; ask for fewer, or list them")
        return list(map(float, knots))

    return choose
