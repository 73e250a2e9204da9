"""Expressions about a fit, in _b[], _se[], {parameter}, columns and statistics.

`Expressions` expands them. `RowExpression` evaluates one in each row, with its standard error by the delta method.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import sympy

from pccdsl._arrays import Floats
from pccdsl._data.table import Table
from pccdsl._errors import ModelError, caution, counted, muted, suggestion
from pccdsl._expand import build
from pccdsl._expand.build import Expr
from pccdsl._expand.expander import Expander, Numbers
from pccdsl._expand.symbols import Input, Symbols
from pccdsl._likelihood.formulas.formula import values_by_row
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._lower.user_functions import Snapshots
from pccdsl._results.by_row.predictions import flagged_rows, new_rows, warn_of_undetermined_rows
from pccdsl._results.derivatives import Variables
from pccdsl._results.fitted import Fitted, Quantity
from pccdsl._results.predictive import Statistic
from pccdsl._results.quantities.estimability import at_alternatives, judge, missing_error_notes, takes_boundary_as_known
from pccdsl._results.quantities.probabilities import read_subset
from pccdsl._syntax.parser import Node, parse
from pccdsl._syntax.source import span_of

Term = Quantity | int | Statistic
"""What an expression can refer to: a posted quantity, a coefficient's position, or a statistic."""


class Expressions:
    """Expanded expressions about a fit.

    Whatever they refer to, other than parameters and columns, is a term. The terms are the elements of one more
    parameter, which comes after the model's own.
    """

    def __init__(self, fitted: Fitted, nodes: Sequence[Node], response: str | None) -> None:
        self.fitted, self.response = fitted, response
        if response is not None:
            fitted.predictive.chosen_marginals(response, "response=")  # A wrong name must not pass for being unused.
        expansion = fitted.model.expansion
        parameters = expansion.symbols.parameters
        self.symbols = Symbols(parameters)
        self.terms: list[Term] = []
        self._arguments: dict[int, tuple[Expr, Node]] = {}
        extras = {"coefficient": self._coefficient, "probability": self._probability, "statistic": self._statistic}
        visible = [parameter for parameter in parameters if not parameter.owner]
        expander = Expander(self.symbols, visible, expansion.spec.let, fitted.functions, extras)  # type: ignore[arg-type]
        self.expressions = [expander.expand(node, **expansion.constants) for node in nodes]
        for warning in expander.warnings.values():
            caution(warning)

    @property
    def has_statistic(self) -> bool:
        return any(isinstance(term, Statistic) for term in self.terms)

    @property
    def likely_fault(self) -> str:
        """The end of a message about an expression that is not a number."""
        return f"; perhaps {self.fitted.predictive.why_invalid}" if self.has_statistic else ""

    def _term(self, term: Term) -> Expr:
        """Add a term, and return the symbol that stands for it."""
        symbol = sympy.Symbol(f"term {len(self.terms)}")
        self.symbols.equations[symbol] = (len(self.symbols.parameters), len(self.terms))
        self.terms.append(term)
        return symbol

    def _coefficient(self, node: Node, _numbers: Numbers) -> Expr:
        """Expand _b[] to a term, or _se[] to a number. A posted name takes precedence over a coefficient's."""
        kind, _, name = node.span.text[:-1].partition("[")
        estimates, posted = self.fitted.estimates, self.fitted.posted.get(name.strip())
        if posted is not None and np.isnan(posted.value):
            raise node.span.error(f"what was posted as '{name.strip()}' is not estimable")
        if posted is not None:
            return self._term(posted) if kind == "_b" else build.number(estimates.errors(posted.gradient[None])[0])
        try:
            position = self.fitted.model.coefficients.position(name)
        except ValueError as problem:
            hint = suggestion(name, self.fitted.posted)
            raise node.span.error(f"nothing is posted as '{name}'{hint}" if hint else str(problem)) from None
        return self._term(position) if kind == "_b" else build.number(estimates.standard_errors[position])

    def _probability(self, node: Node, numbers: Numbers) -> Expr:
        count = self.fitted.predictive.probabilities(self.response).categories.count
        return self._term(Statistic("prob", self.response, read_subset(node.children[0], count, numbers)))

    def _statistic(self, node: Node, arguments: Sequence[Expr]) -> Expr:
        statistic, needed = Statistic(node.word, self.response), int(node.word != "mean")
        try:
            self.fitted.predictive.check_statistic(statistic)
        except ModelError as error:
            raise node.span.error(str(error)) from None
        if len(arguments) != needed:
            raise node.span.error(f"{{{node.word}()}} takes {counted(needed, 'argument')}, not {len(arguments)}")
        if any(map(self.symbols.holds_parameter, arguments)):
            raise node.span.error(
                f"the argument of {{{node.word}()}} is made of numbers and columns, without estimates"
            )
        self._arguments[len(self.terms)] = (arguments[0] if arguments else build.number(0), node)
        return self._term(statistic)

    def argument_of(self, number: int, inputs: Mapping[Input, Floats], rows: int) -> Floats:
        """Evaluate in each row the argument of the term with this number, such as the 0.5 of {quantile(0.5)}."""
        if number not in self._arguments:
            return np.zeros(rows)
        expression, node = self._arguments[number]
        if expression.is_Number:
            values = np.full(rows, float(expression))
        else:
            ((_, values),) = values_by_row([expression], self.symbols, inputs, rows)
        if node.word == "quantile" and ((values <= 0) | (values >= 1)).any():
            raise node.span.error("a quantile is of a probability between 0 and 1, such as 0.5")
        return values

    def plain_term(self, term: Quantity | int, coefficients: Floats) -> tuple[float, Floats]:
        """Return the value and the gradient of a term that is not a statistic."""
        if isinstance(term, Quantity):
            # Only an estimable value can be used, and that is the same at every alternative.
            return term.value, term.gradient
        return float(coefficients[term]), np.eye(1, len(coefficients), term)[0]


class RowExpression(Expressions):
    """One expression about a fit, which is evaluated in each row."""

    def __init__(self, fitted: Fitted, text: str, response: str | None) -> None:
        if not isinstance(text, str):
            raise ModelError('expr= is an expression in the model language, such as "exp({b})"')
        super().__init__(fitted, [parse(span_of(text, "expr"), "expression")], response)
        self._snapshots: Snapshots = {}

    def jets(self, rows: Rows, coefficients: Floats, variables: Variables) -> Iterator[tuple[slice, Floats]]:
        """Yield one run of the rows after another, with the expression's values and derivatives there."""
        for span in variables.spans(rows.count, 1 + len(self.symbols.symbols_in(self.expressions[0]))):
            with np.errstate(all="ignore"):
                some = variables.with_slopes_of_regressors(rows.take(span))
                terms = [self._jets_of_term(number, some, coefficients, variables) for number in range(len(self.terms))]
                jets = variables.of_expression(
                    self.expressions[0], self.symbols, some, coefficients, terms, self._snapshots
                )
            yield span, jets

    def _jets_of_term(self, number: int, rows: Rows, coefficients: Floats, variables: Variables) -> Floats:
        term, jets = self.terms[number], variables.constant(self.argument_of(number, rows.inputs, rows.count))
        if not isinstance(term, Statistic):
            jets[:, :, 0] = np.append(*self.plain_term(term, coefficients))
            return jets
        if variables.columns and number in self._arguments:
            jets = variables.of_expression(self._arguments[number][0], self.symbols, rows, coefficients)
        return self.fitted.predictive.by_row(term, jets, rows, coefficients, variables)

    def evaluate(self, rows: Rows, coefficients: Floats) -> tuple[Floats, Floats]:
        """Compute each row's value, and the gradients as rows × coefficients."""
        both = np.empty((rows.count, 1 + len(coefficients)))
        for span, jets in self.jets(rows, coefficients, Variables(self.fitted.model)):
            both[span] = jets[..., 0]
        return both[:, 0], both[:, 1:]


def predict_expression(
    fitted: Fitted, table: Table, text: str, at: Mapping[str, Any], response: str | None, level: float | None
) -> pd.DataFrame:
    """Tabulate an expression in each row, with its standard error and Wald interval."""
    expression, critical = RowExpression(fitted, text, response), fitted.critical(level)
    new, results = new_rows(fitted, table, at, expression.symbols), np.zeros((0, 4))
    if new.rows.count:
        values, errors = _with_errors(fitted, expression, new.rows, new.table)
        results = np.column_stack([values, errors, values - critical * errors, values + critical * errors])
    return pd.DataFrame(new.spread(results), index=table.index, columns=["est", "se", "lb", "ub"])


def _with_errors(fitted: Fitted, expression: RowExpression, rows: Rows, table: Table) -> tuple[Floats, Floats]:
    """Compute each row's value and standard error, and warn of the rows that lack either."""
    values, gradients = expression.evaluate(rows, fitted.estimates.values)
    others = at_alternatives(fitted, muted()(lambda coefficients: expression.evaluate(rows, coefficients)[0]))
    estimability = judge(fitted, values, others, gradients)
    warn_of_undetermined_rows(table, estimability)
    with np.errstate(all="ignore"):
        errors = np.where(np.isfinite(values), estimability.blank(fitted.estimates.errors(gradients)), np.nan)
    if (is_invalid := np.isnan(values)).any():
        caution(f"{flagged_rows(table, is_invalid)}: the expression is not a number{expression.likely_fault}")
    if (on_boundary := estimability.depends_on_boundary & (errors > 0)).any():
        caution(str(takes_boundary_as_known(flagged_rows(table, on_boundary))))
    if (lacks := np.isnan(errors) & np.isfinite(values) & ~estimability.undetermined).any():
        label, first = flagged_rows(table, lacks), gradients[[lacks.argmax()]]
        for note in missing_error_notes(fitted, [label], first, np.ones(1, bool)):
            caution(str(note))
    return estimability.blank(values), errors
