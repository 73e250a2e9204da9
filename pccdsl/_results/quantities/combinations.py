"""Any function of the coefficients by the delta method: nlcom's expressions, and functions written in Python."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from pccdsl._arrays import Floats
from pccdsl._errors import ModelError, counted, listing
from pccdsl._likelihood.formulas.formula import values_and_gradients
from pccdsl._likelihood.observations.rows import with_computed
from pccdsl._lower.xla import double_precision_on_cpu
from pccdsl._results.fitted import Fitted, Quantity
from pccdsl._results.pooling import coding_of
from pccdsl._results.predictive import Statistic
from pccdsl._results.quantities.estimability import Estimability, at_alternatives, judge, wald_table
from pccdsl._results.quantities.expressions import Expressions
from pccdsl._results.quantities.probabilities import Population, Probabilities, population, set_inputs
from pccdsl._syntax.parser import Node, coefficient_around
from pccdsl._syntax.reports import NlcomRequest, Setting


class Combinations(Expressions):
    """Expressions about a fit, at one setting of the covariates.

    A statistic is averaged over the estimation rows' values of the covariates that `at` does not set.
    """

    def __init__(self, fitted: Fitted, nodes: Sequence[Node], at: Setting, response: str | None = None) -> None:
        super().__init__(fitted, nodes, response)
        self.at = at
        parameters = self.symbols.parameters
        self.inputs = dict(
            with_computed(fitted.model.design.computed, set_inputs(fitted, at, self.symbols.inputs.values()), 1)
        )
        for column, place in self.symbols.places.items():
            if column.casefold() not in map(str.casefold, at):
                written = coefficient_around(place)
                name = written if written in fitted.model.coefficients.names else column
                raise place.error(
                    f"'{column}' has no value here: write _b[{name}] for a coefficient, or set a covariate in at()"
                )
        self.design_rows = [np.zeros(block.shape[1]) for block in fitted.model.coefficients.blocks]
        for node, expression in zip(nodes, self.expressions, strict=True):
            equations = self.symbols.equations
            used = {equations[symbol][0] for symbol in self.symbols.symbols_in(expression) if symbol in equations}
            for number in used - {len(parameters)}:
                self.design_rows[number] = self._design_row(number, node)

    def _design_row(self, number: int, place: Node) -> Floats:
        """Evaluate the regressors of the parameter with this number at the setting."""
        block, design = self.fitted.model.coefficients.blocks[number], self.fitted.model.design
        needed = design.inputs_of(block.regressors)
        if unset := list(dict.fromkeys(key.column for key in needed if key not in self.inputs)):
            example = self.fitted.model.coefficients.names[block.offset]
            raise place.span.error(
                f"{{{block.parameter.name}}} depends on {listing(unset)}: set that in at(), "
                f"or name a coefficient, as in _b[{example}]"
            )
        return np.array(
            [np.ravel(design.column(regressor, self.inputs))[0] for regressor in block.regressors], dtype=float
        )

    @cached_property
    def _population(self) -> Population:
        covariates = set(map(str.casefold, self.fitted.covariates))
        at = {name: value for name, value in self.at.items() if name.casefold() in covariates}
        return population(self.fitted, at)

    def _terms_at(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Compute the terms' values, and their Jacobian as terms × coefficients."""
        values, jacobian = np.zeros(len(self.terms)), np.zeros((len(self.terms), len(coefficients)))
        predictive, shares = self.fitted.predictive, None
        for number, term in enumerate(self.terms):
            if not isinstance(term, Statistic):
                values[number], jacobian[number] = self.plain_term(term, coefficients)
            elif term.name == "prob":
                compute = partial(predictive.probabilities(self.response).averaged, coefficients=coefficients)
                shares = shares or self._population.averaged(compute, coefficients)
                values[number], jacobian[number] = (array[np.array(term.subset) - 1].sum(axis=0) for array in shares)
            else:
                argument, people = float(self.argument_of(number, self.inputs, 1)[0]), self._population
                values[number], jacobian[number] = predictive.of_population(
                    term, argument, people.settings, people.weights, coefficients
                )
        return values, jacobian

    def evaluate(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Compute the expressions' values, and their gradients as expressions × coefficients."""
        blocks = self.fitted.model.coefficients.blocks
        values, jacobian = self._terms_at(coefficients)
        at = [block.of(coefficients) @ row for block, row in zip(blocks, self.design_rows, strict=True)]
        results, slopes = values_and_gradients(self.expressions, self.symbols, [*at, values], self.inputs)
        *by_block, by_term = np.split(slopes, np.cumsum([len(equations) for equations in at]), axis=1)
        with np.errstate(all="ignore"):
            # A term without a derivative must not spoil an expression that does not use it.
            if np.isfinite(jacobian).all():
                gradients = by_term @ jacobian
            else:
                gradients = np.where(by_term[:, :, None] != 0, by_term[:, :, None] * jacobian, 0).sum(axis=1)
            for block, row, by_equation in zip(blocks, self.design_rows, by_block, strict=True):
                gradients[:, block.positions] += by_equation[:, :, None] * row
        return results, gradients

    def estimability(self, values: Floats, gradients: Floats) -> Estimability:
        """Judge whether the data determine the expressions, from what `evaluate` gave at the estimates."""
        others = at_alternatives(self.fitted, lambda coefficients: self.evaluate(coefficients)[0])
        return judge(self.fitted, values, others, gradients)

    @property
    def names_coefficients(self) -> bool:
        """Whether the expressions use anything but statistics, which alone do not depend on the choice of a base."""
        return any(map(np.any, self.design_rows)) or not all(isinstance(term, Statistic) for term in self.terms)

    @property
    def notes(self) -> list[str]:
        return list(self._population.notes) if self.has_statistic else []


def nlcom(fitted: Fitted, request: NlcomRequest) -> pd.DataFrame:
    """Tabulate the requested expressions with their standard errors by the delta method, and post them if asked."""
    labels = [name for name, _ in request.expressions]
    combinations = Combinations(fitted, [node for _, node in request.expressions], request.at, request.response)
    values, gradients = combinations.evaluate(fitted.estimates.values)
    for (_, node), value in zip(request.expressions, values, strict=True):
        if not np.isfinite(value):
            raise node.span.error(f"at the estimates this expression is not a finite number{combinations.likely_fault}")
    estimability = combinations.estimability(values, gradients)
    if request.post:
        for label, value, gradient in zip(labels, estimability.blank(values), gradients, strict=True):
            fitted.posted[label] = Quantity(float(value), gradient)
    table = wald_table(fitted, labels, values, gradients, estimability, request.level)
    table.attrs["notes"][:0] = combinations.notes
    if combinations.names_coefficients:
        table.attrs["_coding"] = tuple(coding_of(fitted).items())  # For `pool`.
    return table


def delta_method(
    fitted: Fitted,
    function: Callable[[Any], Any],
    jacobian: Callable[[Floats], Any] | None,
    probabilities: Probabilities | None,
    labels: Sequence[str] | None,
    level: float | None,
) -> pd.DataFrame:
    """Apply the delta method to a Python function of the coefficients, or of `probabilities` if those are given."""
    estimates = fitted.estimates
    point: Floats
    if probabilities is None:
        point, inner, others = estimates.values, np.eye(len(estimates.values)), at_alternatives(fitted, np.copy)
    else:
        point, inner, others = probabilities.values, probabilities.jacobian, probabilities.alternatives
    with double_precision_on_cpu(), np.errstate(all="ignore"):
        values, *alternatives = (np.array(function(argument.copy()), float).ravel() for argument in (point, *others))
        slopes = np.array((jacobian or _by_jax(function))(point.copy()), float)
        if slopes.size != len(values) * len(point) or (slopes.ndim == 2 and len(slopes) != len(values)):
            raise ModelError(f"the Jacobian must have the shape {len(values), len(point)}, not {slopes.shape}")
        gradients = slopes.reshape(len(values), -1) @ inner
        estimability = judge(fitted, values, alternatives, gradients)
    names = [str(label) for label in (range(1, len(values) + 1) if labels is None else labels)]
    if len(names) != len(values):
        raise ModelError(f"there are {counted(len(names), 'label')} for {counted(len(values), 'result')}")
    if (invalid := ~np.isfinite(values) & ~estimability.undetermined).any():
        raise ModelError(f"at the estimates the function is not a finite number: see result {names[invalid.argmax()]}")
    table = wald_table(fitted, names, values, gradients, estimability, level)
    table.attrs["notes"][:0] = probabilities.population.notes if probabilities else []
    return table


def _by_jax(function: Callable[[Any], Any]) -> Callable[[Floats], Any]:
    """Make a function's Jacobian by JAX's forward mode, with an error that says what to do if that fails."""

    def jacobian(point: Floats) -> Any:
        try:
            return jax.jacfwd(lambda argument: jnp.asarray(function(argument)).ravel())(point)
        except (jax.errors.JAXTypeError, TypeError) as error:
            raise ModelError(
                "JAX cannot differentiate this function; write it with jax.numpy, or give its jacobian="
            ) from error

    return jacobian
