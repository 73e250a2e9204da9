"""Expressions about a fit: in _b[], _se[], {parameter}, columns, and statistics such as {prob()} and {mean()}."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import sympy

from pccdsl._arrays import Floats
from pccdsl._errors import ModelError, caution, counted, suggestion
from pccdsl._expand import build
from pccdsl._expand.build import Expr
from pccdsl._expand.expander import Expander, Numbers
from pccdsl._expand.inputs import Input
from pccdsl._expand.symbols import Symbols
from pccdsl._likelihood.formulas import values_by_row
from pccdsl._results.fitted import Fitted, Quantity
from pccdsl._results.predictive import Statistic
from pccdsl._results.probabilities import read_subset
from pccdsl._syntax.tree import Node

Term = Quantity | int | Statistic
"""Something posted, a coefficient's position, or a statistic."""


class Expressions:
    """Each thing that they refer to, other than parameters and columns, is a term. The terms are one more parameter."""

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

    def _term(self, term: Term) -> Expr:
        symbol = sympy.Symbol(f"term {len(self.terms)}")
        self.symbols.equations[symbol] = (len(self.symbols.parameters), len(self.terms))
        self.terms.append(term)
        return symbol

    def _coefficient(self, node: Node, _numbers: Numbers) -> Expr:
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
        """That of the term with this number, in each row."""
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
        if isinstance(term, Quantity):
            # Only an estimable value can be used, and that is the same at every alternative.
            return term.value, term.gradient
        return float(coefficients[term]), np.eye(1, len(coefficients), term)[0]
