"""Checks of a stated density or hazard: where a density holds, that its total is 1, and that neither is negative."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._expand.build import Expr
from pccdsl._expand.parameters import Parameter
from pccdsl._expand.symbols import OUTCOME
from pccdsl._families.number.expansion import NumberExpansion
from pccdsl._families.number.model import NumberModel
from pccdsl._likelihood.formulas.cells import CellsAt
from pccdsl._likelihood.formulas.formula import formulas_of
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._lower import kernel

TOTAL_SLACK = 1e-6
"""A density counts as one if its integral is this close to 1. The integral itself is good to about 1e-10."""
_TRIALS = np.array([0.3, 0.55, 0.8])
"""Three plain settings of all parameters and columns, as shares of their ranges. Several guard against chance."""
_WITHIN_THE_DATA = 200
"""The sign is looked at in so many even steps across the outcomes, and at as many of their quantiles."""
_BEYOND_THE_DATA = 1.25 ** np.arange(-12, 40)
"""And at these multiples of their range on either side, from a fifteenth to six thousand."""


def holds_from_zero(expansion: NumberExpansion) -> bool:
    """Say whether a density integrates to 1 only from 0 on. That is a fact of its form, so any valid values show it.

    One that does so neither way is taken from 0 if it has no integral over the whole line. The fit then reports it.
    """
    symbols, integrals = expansion.symbols, expansion.integrals
    values = [_trial_values(parameter) for parameter in symbols.parameters]

    def total_from(lowest: float) -> Floats:
        (formula,) = formulas_of([integrals.between(lowest, math.inf)], symbols, scaled=False)
        template = formula.template
        slots = [
            values[number][element[0]] for number, element in zip(template.parameters, template.elements, strict=True)
        ]
        arguments = np.array([*slots, *[_TRIALS] * len(template.inputs)]).reshape(-1, len(_TRIALS))
        return np.asarray(kernel.evaluate(formula.program, arguments, order=0).value)

    whole = total_from(-math.inf)
    if (np.abs(whole - 1) < TOTAL_SLACK).any():
        return False
    return not np.isfinite(whole).any() or bool((np.abs(total_from(0.0) - 1) < TOTAL_SLACK).any())


def _trial_values(parameter: Parameter) -> Floats:
    """Make equations × trials within the parameter's limits."""
    count, (lower, upper) = len(parameter.equations), parameter.limits
    shares = _TRIALS + 0.1 * np.arange(count)[:, None] / count
    if parameter.fixed is not None:
        return np.asarray(np.resize(parameter.fixed, count)[:, None] + 0 * shares)
    if parameter.simplex:
        return np.asarray(shares / shares.sum(axis=0))
    return np.asarray(lower + (upper - lower) * shares if math.isfinite(upper) else max(lower, 0) + 3 * shares)


class Negative(NamedTuple):
    """A place at which the stated function is negative or is not a number. `row` counts among the rows surveyed."""

    row: int
    y: float
    is_a_number: bool


class StatedFunction:
    """The density or the hazard as it is written, in some rows at a fit's coefficients."""

    def __init__(self, model: NumberModel, rows: Rows, coefficients: Floats) -> None:
        self.model, self.rows, self.expansion = model, rows, model.expansion
        self.predictors = rows.predictors(model.coefficients.blocks, coefficients)

    def _on_a_grid(self, expression: Expr, y: Floats, as_logs: bool = False) -> Floats:
        """Evaluate an expression as rows × values of y. Its logarithm cannot overflow, and is NaN if it is negative."""
        (formula,), count = self.model.formulas_of([expression], scaled=as_logs), self.rows.count
        cells = CellsAt(formula, self.rows, np.arange(count).repeat(len(y)), {OUTCOME: np.tile(y, count)})
        return cells.jets(self.predictors, 0).value.reshape(count, len(y))

    def totals(self) -> Floats:
        """Integrate a density over its support, in each row."""
        return self._on_a_grid(self.expansion.integrals.between(*self.expansion.support), np.zeros(1))[:, 0]

    def negatives(self, outcomes: Floats) -> Iterator[Negative]:
        """Yield in each row the first place that is negative. Far from the `outcomes`, a NaN may be overflow."""
        lowest, highest = self.expansion.support
        first, last = lowest if math.isfinite(lowest) else outcomes.min(), outcomes.max()
        shares, reach = np.linspace(0, 1, _WITHIN_THE_DATA), (last - first) * _BEYOND_THE_DATA
        y = np.unique([*first + (last - first) * shares, *np.quantile(outcomes, shares), *first - reach, *last + reach])
        y = y[(y > lowest) & (y < highest)]
        if not (is_lacking := np.isnan(self._on_a_grid(self.expansion.written, y, as_logs=True))).any():
            return
        values = self._on_a_grid(self.expansion.written, y)
        is_flawed = is_lacking & ((values < 0) | ((y >= outcomes.min()) & (y <= last)))
        for row in np.flatnonzero(is_flawed.any(axis=1)).tolist():
            place = int(is_flawed[row].argmax())
            yield Negative(row, float(y[place]), bool(values[row, place] < 0))
