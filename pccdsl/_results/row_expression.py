"""Any expression about a fit, row by row, with its standard error by the delta method."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pccdsl._arrays import Floats
from pccdsl._data.table import Table
from pccdsl._errors import ModelError, caution
from pccdsl._likelihood.assembly import Slopes
from pccdsl._likelihood.formula_cells import AllCells
from pccdsl._likelihood.formulas import formulas_of
from pccdsl._likelihood.rows import Rows
from pccdsl._results.estimability import at_alternatives, judge, missing_error_notes, takes_boundary_as_known
from pccdsl._results.fitted import Fitted
from pccdsl._results.new_rows import new_rows
from pccdsl._results.predictions import flagged_rows, quietly, say_which_rows
from pccdsl._results.predictive import Statistic
from pccdsl._results.terms import Expressions
from pccdsl._syntax.parser import parse
from pccdsl._syntax.source import span_of


class RowExpression(Expressions):
    def __init__(self, fitted: Fitted, text: str, response: str | None) -> None:
        if not isinstance(text, str):
            raise ModelError('expr= is an expression in the model language, such as "exp({b})"')
        super().__init__(fitted, [parse(span_of(text, "expr"), "expression")], response)
        (self._formula,) = formulas_of(self.expressions, self.symbols, scaled=False)

    def evaluate(self, rows: Rows, coefficients: Floats) -> tuple[Floats, Floats]:
        """Values, and rows × coefficients."""
        blocks, template = self.fitted.model.coefficients.blocks, self._formula.template
        terms = [
            self.fitted.predictive.by_row(term, self.argument_of(number, rows.inputs, rows.count), rows, coefficients)
            if isinstance(term, Statistic)
            else self.plain_term(term, coefficients)
            for number, term in enumerate(self.terms)
        ]
        by_term = np.array([np.broadcast_to(value, rows.count) for value, _ in terms]).reshape(-1, rows.count)
        cells, slopes = AllCells(self._formula, rows), Slopes(blocks, rows, by_row=True)
        jets = cells.jets([*rows.predictors(blocks, coefficients), by_term], 1)
        gradients = np.zeros((rows.count, len(coefficients)))
        with np.errstate(all="ignore"):
            for slot, (parameter, first) in enumerate(zip(template.parameters, jets.first, strict=True)):
                if parameter < len(blocks):
                    slopes.add(cells, slot, first)
                else:
                    gradients += first.T * terms[template.elements[slot, 0]][1]
            return jets.value[0], gradients + slopes.finish().T


def predict_expression(
    fitted: Fitted, table: Table, text: str, at: Mapping[str, Any], response: str | None, level: float | None
) -> pd.DataFrame:
    expression, critical = RowExpression(fitted, text, response), fitted.critical(level)
    new, results = new_rows(fitted, table, at, expression.symbols), np.zeros((0, 4))
    if new.rows.count:
        values, errors = _with_errors(fitted, expression, new.rows, new.table)
        results = np.column_stack([values, errors, values - critical * errors, values + critical * errors])
    return pd.DataFrame(new.spread(results), index=table.index, columns=["est", "se", "lb", "ub"])


def _with_errors(fitted: Fitted, expression: RowExpression, rows: Rows, table: Table) -> tuple[Floats, Floats]:
    values, gradients = expression.evaluate(rows, fitted.estimates.values)
    others = at_alternatives(fitted, quietly(lambda coefficients: expression.evaluate(rows, coefficients)[0]))
    estimability = judge(fitted, values, others, gradients)
    say_which_rows(table, estimability)
    with np.errstate(all="ignore"):
        errors = np.where(np.isfinite(values), estimability.blank(fitted.estimates.errors(gradients)), np.nan)
    if (is_invalid := np.isnan(values)).any():
        cause = f"; perhaps {fitted.predictive.why_invalid}" * any(
            isinstance(term, Statistic) for term in expression.terms
        )
        caution(f"{flagged_rows(table, is_invalid)}: the expression is not a number{cause}")
    if (leans := estimability.leans_on_boundary & (errors > 0)).any():
        caution(str(takes_boundary_as_known(flagged_rows(table, leans))))
    if (lacks := np.isnan(errors) & np.isfinite(values) & ~estimability.undetermined).any():
        for note in missing_error_notes(
            fitted, [flagged_rows(table, lacks)], gradients[[lacks.argmax()]], np.ones(1, bool)
        ):
            caution(str(note))
    return estimability.blank(values), errors
