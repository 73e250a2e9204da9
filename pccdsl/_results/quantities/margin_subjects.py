"""The quantities whose marginal effects `margins` gives, and their slopes in the covariates.

Probabilities and means are differentiated by JAX. Any other expression takes central differences, with Richardson's
extrapolation.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from pccdsl._arrays import Array, Floats
from pccdsl._errors import ModelError
from pccdsl._expand.inputs import Input
from pccdsl._expand.symbols import Symbols
from pccdsl._likelihood.formulas.jax_form import predictors
from pccdsl._likelihood.marginals import Marginal
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._lower.xla import double_precision_on_cpu
from pccdsl._results.fitted import Fitted
from pccdsl._results.quantities.expressions import RowExpression
from pccdsl._results.quantities.settings import Population

_CHUNK_NUMBERS = 2_000_000
"""The most rows × quantities × tangents in one call of JAX, which bounds the memory."""
_LEAST_WITH_EFFECTS = 2048
"""With random effects the rows are repeated at each node, so a call takes so many even if there are few settings."""
_FIRST_STEP = 2e-3
"""The first step of a difference, in sds of the covariate. It trades the error of truncation against rounding."""

_MOST_STEP_SIZES, _STEP_DIVISOR = 5, 12
"""How many ever smaller steps are tried, and their ratio. The last is 1e-7 sds, below which rounding would prevail."""
Slopes = Callable[[Floats], tuple[Floats, Floats]]
"""A function from the coefficients to columns × quantities of average slopes, and their gradients along a third axis.
"""


class Subject(ABC):
    """The quantities on which effects are wanted.

    Each has a label, a response, and a name that joins the two. `symbols` has the columns that are read beside the
    model's.
    """

    labels: list[str]
    responses: list[str]
    names: list[str]
    symbols: Symbols
    kind: str

    @abstractmethod
    def averaged(self, people: Population, coefficients: Floats) -> tuple[Floats, Floats]:
        """Average the quantities over the people, and return them with their Jacobian as quantities × coefficients."""

    @abstractmethod
    def slopes(self, columns: Sequence[str], people: Population) -> Slopes:
        """Make the function that gives the quantities' average slopes in these columns."""


def subject_of(fitted: Fitted, expr: str | None, response: str | None) -> Subject:
    if expr is not None:
        return _Expression(fitted, RowExpression(fitted, expr, response), " ".join(expr.split()))
    if default := fitted.predictive.default_expression:
        return _Expression(fitted, RowExpression(fitted, default, response), default.strip("{()}"))
    return _Marginals(fitted, fitted.predictive.chosen_marginals(response, "margins"))


class _Marginals(Subject):
    """The probabilities or means of the model's responses."""

    def __init__(self, fitted: Fitted, marginals: Sequence[Marginal]) -> None:
        self.model, self.marginals = fitted.model, marginals
        self.symbols = Symbols()
        self.kind = "probability"
        self.labels = [label for marginal in marginals for label in marginal.labels]
        self.responses = [marginal.response for marginal in marginals for _ in marginal.labels]
        self.names = [name for marginal in marginals for name in marginal.columns]

    def averaged(self, people: Population, coefficients: Floats) -> tuple[Floats, Floats]:
        parts = [
            people.averaged(partial(each.averaged, coefficients=coefficients), coefficients) for each in self.marginals
        ]
        return np.concatenate([values for values, _ in parts]), np.concatenate([jacobian for _, jacobian in parts])

    def slopes(self, columns: Sequence[str], people: Population) -> Slopes:
        """Differentiate in forward mode only, so that a branch of cond() that is not taken cannot spoil a slope."""
        count, unknowns = len(self.labels), len(self.model.coefficients)
        keys = list(people.settings.inputs)
        size = max(16, _CHUNK_NUMBERS // (count * (1 + unknowns)))
        size = min(size, max(people.settings.count, _LEAST_WITH_EFFECTS if people.effects.parts else 0))

        def effect(theta: Array, direction: Array, values: list[Array], shares: Array) -> tuple[Array, Array]:
            def mean(shifts: Array) -> Array:
                inputs = dict(zip(keys, values, strict=True))
                inputs |= {
                    Input(column): inputs[Input(column)] + shift for column, shift in zip(columns, shifts, strict=True)
                }
                at = predictors(self.model.coefficients.for_jax, theta, inputs)
                return jnp.concatenate([marginal.jax_form(at, inputs, size) for marginal in self.marginals]) @ shares

            slope = jax.jvp(mean, (jnp.zeros(len(columns)),), (direction,))[1]
            return slope, slope

        compiled = jax.jit(jax.jacfwd(effect, has_aux=True))

        def summed(coefficients: Floats, rows: Rows, all_shares: Floats) -> tuple[Floats, Floats]:
            slopes, jacobians = np.zeros((len(columns), count)), np.zeros((len(columns), count, unknowns))
            for start in range(0, rows.count, size):
                # The last call is padded to the compiled size, with rows whose share is 0.
                wanted = np.arange(start, start + size)
                taken = np.minimum(wanted, rows.count - 1)
                values, shares = [rows.inputs[key][taken] for key in keys], all_shares[taken] * (wanted == taken)
                for number, direction in enumerate(np.eye(len(columns))):
                    with double_precision_on_cpu():
                        jacobian, slope = compiled(coefficients, direction, values, shares)
                    jacobians[number] += np.asarray(jacobian)
                    slopes[number] += np.asarray(slope)
            return slopes, jacobians

        return lambda coefficients: people.averaged(partial(summed, coefficients), coefficients, slack=1e-12)


class _Expression(Subject):
    """One expression. It may hold an integral or a root, which JAX cannot follow, so its slopes are differences."""

    def __init__(self, fitted: Fitted, expression: RowExpression, label: str) -> None:
        self.fitted, self.expression, self.symbols = fitted, expression, expression.symbols
        self.labels, self.names, self.kind = [label], [label], label
        self.responses = [expression.response or ""]

    def averaged(self, people: Population, coefficients: Floats) -> tuple[Floats, Floats]:
        values, gradients = self.expression.evaluate(people.settings, coefficients)
        with np.errstate(all="ignore"):
            return people.weights[None] @ values, people.weights[None] @ gradients

    def slopes(self, columns: Sequence[str], people: Population) -> Slopes:
        value, gradient = self.averaged(people, self.fitted.estimates.values)
        if not np.isfinite(value).all():
            raise ModelError(
                f"{self.labels[0]} is not finite in every row, so it has no average slope; give another expr="
            )
        if not np.isfinite(gradient).all():
            raise ModelError(f"{self.labels[0]} has no derivative, as when a count's quantile moves in steps")

        def averaged(coefficients: Floats) -> tuple[Floats, Floats]:
            with np.errstate(all="ignore"):
                both = np.array(
                    [people.weights @ self._by_row(Input(name), people.settings, coefficients) for name in columns]
                )
            return both[:, :1], both[:, None, 1:]

        return averaged

    def _by_row(self, key: Input, rows: Rows, coefficients: Floats) -> Floats:
        """Differentiate in one input by extrapolated central differences, as rows × (the slope, its gradient).

        A row's step shrinks until halving it makes hardly any difference. If that never happens, the row is NaN.
        """
        problem = self.fitted.estimation_problem()
        in_the_fit = problem.sample.inputs.get(key, rows.inputs[key]) if problem else rows.inputs[key]
        step = _FIRST_STEP * (float(np.nanstd(in_the_fit)) or float(np.abs(in_the_fit).max()) or 1.0)
        slopes, unsettled = np.full((rows.count, 1 + len(coefficients)), np.nan), np.arange(rows.count)

        def moved(by: float) -> Floats:
            inputs = {each: values[unsettled] + by * (each == key) for each, values in rows.inputs.items()}
            return np.column_stack(
                self.expression.evaluate(self.fitted.model.rows(inputs, len(unsettled)), coefficients)
            )

        for _ in range(_MOST_STEP_SIZES):
            far_below, below, above, far_above = (moved(step * times) for times in (-2, -1, 1, 2))
            coarse, fine = (far_above - far_below) / (4 * step), (above - below) / (2 * step)
            allowed = 1e-4 * np.abs(fine[:, 0]) + 1e-10 * np.abs(above[:, 0]) / step
            is_good = np.abs(fine - coarse)[:, 0] <= np.maximum(
                allowed, 1e-6 * np.median(np.nan_to_num(np.abs(fine[:, 0])))
            )
            slopes[unsettled[is_good]] = ((4 * fine - coarse) / 3)[is_good]
            unsettled = unsettled[~is_good]
            step /= _STEP_DIVISOR
            if not len(unsettled):
                break
        return slopes
