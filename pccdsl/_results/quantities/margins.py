"""Average marginal effects, with standard errors by the delta method.

A factor's effects are contrasts between its levels, and a number's effect is its average slope. Where the model has
jumps or kinks in a covariate, a slope does not tell the whole effect, so it gets contrasts or a note.

Probabilities and means are differentiated by JAX. Any other expression takes central differences, with Richardson's
extrapolation.
"""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from pccdsl._arrays import Array, Flags, Floats
from pccdsl._data.cells import shortest
from pccdsl._errors import DataError, Doubt, ModelError, listing, suggestion
from pccdsl._expand import build
from pccdsl._expand.build import Expr
from pccdsl._expand.functions import entry_of
from pccdsl._expand.symbols import Input, Symbols, distinct_parts
from pccdsl._likelihood.formulas.formula import values_by_row
from pccdsl._likelihood.formulas.jax_form import predictors
from pccdsl._likelihood.marginals import Marginal
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._lower.xla import double_precision_on_cpu
from pccdsl._results.fitted import Fitted
from pccdsl._results.quantities.estimability import at_alternatives, judge, wald_table
from pccdsl._results.quantities.expressions import RowExpression
from pccdsl._results.quantities.probabilities import Population, population
from pccdsl._syntax.reports import Setting

_CHUNK_NUMBERS = 2_000_000
"""The most rows × quantities × tangents in one call of JAX, which bounds the memory."""
_LEAST_WITH_EFFECTS = 2048
"""With random effects the rows are repeated at each node, so a call takes so many even if there are few settings."""
_FIRST_STEP = 2e-3
"""The first step of a difference, in sds of the covariate. It trades the error of truncation against rounding."""
_MOST_STEP_SIZES, _STEP_DIVISOR = 5, 12
"""How many ever smaller steps are tried, and their ratio. The last is 1e-7 sds, below which rounding would prevail."""
_MOST_CONTRASTS = 12
"""A covariate with jumps gets contrasts if it has at most so many values. More would make too long a table."""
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


class Effect(NamedTuple):
    """One slope or contrast of each quantity: the estimates, their Jacobian, and the same at the fit's alternatives."""

    name: str
    values: Floats
    jacobian: Floats
    alternatives: list[Floats]
    notes: Sequence[str] = ()
    """Notes on what a contrast was averaged over."""


def margins(
    fitted: Fitted,
    variables: Sequence[str] | None,
    at: Setting,
    expr: str | None,
    response: str | None,
    level: float | None,
) -> pd.DataFrame:
    """Tabulate the average effects of `variables`, or of all covariates, on the predictions or on `expr`."""
    subject = subject_of(fitted, expr, response)
    read = [fitted.model.expansion.symbols, fitted.model.design.computed.symbols, subject.symbols]
    chosen = _chosen_columns([*fitted.model.inputs, *subject.symbols.covariates], variables)
    people = population(fitted, at, subject.symbols.covariates)
    stepwise = stepwise_columns(read)
    notes: list[str] = []
    effects = {}
    for column in chosen:
        values: Sequence[float | str] | None = fitted.model.design.levels.get(column)
        if values is None and column in stepwise and len(values := _values_of(fitted, column)) > _MOST_CONTRASTS:
            meaning = "its effect is the slope between any jumps, and leaves them out"
            notes.append(Doubt(f"The model compares or rounds {column}: {meaning}."))
        elif values is not None:
            effects[column] = _contrasts(fitted, subject, column, values, at)
            if column not in fitted.model.design.levels and len(values) > 2:
                notes.append(f"The model compares or rounds {column}, so each value is contrasted with the lowest.")
    smooth = [column for column in chosen if column not in effects]
    notes += [
        Doubt(
            f"{100 * share:.3g}% of the rows lie on a kink in {column}, where it has two slopes, so its average "
            "slope is arbitrary. Use at() on each side of the kink."
        )
        for column, share in shares_on_a_kink(read, people).items()
        if column in smooth
    ]
    if smooth:
        effects |= {effect.name: [effect] for effect in _slopes(fitted, subject, smooth, people)}
    ordered = [effect for column in chosen for effect in effects[column]]
    # A lone contrast sets its own column, and so averages over one fewer.
    notes[:0] = people.notes if smooth or len(chosen) > 1 else ordered[0].notes
    estimates = np.concatenate([effect.values for effect in ordered])
    gradients = np.concatenate([effect.jacobian for effect in ordered])
    if lacking := [effect.name for effect in ordered if not np.isfinite(effect.values).all()]:
        if not stepwise.issuperset(lacking) or len(lacking) == len(ordered):
            raise DataError(
                f"in some row there is no finite derivative in {listing(lacking)}, so there is no average effect"
            )
        notes.append(Doubt(f"Some rows lie on a jump in {listing(lacking)}, which therefore has no average slope."))
    others = [np.concatenate(parts) for parts in zip(*(effect.alternatives for effect in ordered), strict=True)]
    estimability = judge(fitted, estimates, others, gradients)
    described = [f"{effect.name} on {name}" for effect in ordered for name in subject.names]
    table = wald_table(fitted, described, estimates, gradients, estimability, level)
    table["label"] = subject.labels * len(ordered)
    table.attrs["notes"][:0] = notes
    if any(subject.responses):
        table.insert(0, "response", subject.responses * len(ordered))
    table.insert(0, "variable", [effect.name for effect in ordered for _ in subject.labels])
    table.attrs["kind"] = subject.kind
    return table


def _chosen_columns(inputs: Sequence[Input], variables: Sequence[str] | None) -> list[str]:
    columns = list(dict.fromkeys(key.column for key in inputs if key.reading != "missing"))
    if not columns:
        raise ModelError("this model has no covariates, so it has no marginal effects")
    by_folded = {column.casefold(): column for column in columns} | {column: column for column in columns}
    for name in variables or ():
        if name not in by_folded and name.casefold() not in by_folded:
            hint = suggestion(name, columns) or f"; they are {listing(columns)}"
            raise DataError(f"'{name}' is not one of the model's covariates{hint}")
    return [by_folded.get(name) or by_folded[name.casefold()] for name in variables] if variables else columns


def _values_of(fitted: Fitted, column: str) -> Sequence[float | str]:
    table = fitted.problem("A contrast").sample.selection.table
    if table.is_text(column):
        return sorted(table.distinct(column).texts)
    return [value for value in np.unique(table.numbers(column)).tolist() if not math.isnan(value)]


def _averages(fitted: Fitted, subject: Subject, at: Setting) -> Effect:
    """Average the quantities at a setting, as one side of a contrast."""
    people = population(fitted, at, subject.symbols.covariates)
    averaged = partial(subject.averaged, people)
    values, jacobian = averaged(fitted.estimates.values)
    if not np.isfinite(values).all():
        raise DataError(f"at these covariate values there is no finite result: {fitted.predictive.why_invalid}")
    alternatives = at_alternatives(fitted, lambda coefficients: averaged(coefficients)[0])
    return Effect("", values, jacobian, alternatives, people.notes)


def _contrasts(
    fitted: Fitted, subject: Subject, column: str, values: Sequence[float | str], at: Setting
) -> list[Effect]:
    """Contrast each level with the base, which is the level without a coefficient of its own, or else the lowest."""
    regressors = [regressor for block in fitted.model.coefficients.blocks for regressor in block.regressors]
    with_coefficient = {level for regressor in regressors for name, level in regressor.factors if name == column}
    base = next((value for value in values if value not in with_coefficient), values[0])
    others = {name: value for name, value in at.items() if name.casefold() != column.casefold()}
    at_level = {value: _averages(fitted, subject, {**others, column: value}) for value in values}
    return [
        Effect(
            f"{value if isinstance(value, str) else shortest(value)}.{column}",
            other.values - at_level[base].values,
            other.jacobian - at_level[base].jacobian,
            [a - b for a, b in zip(other.alternatives, at_level[base].alternatives, strict=True)],
            other.notes,
        )
        for value, other in at_level.items()
        if value != base
    ]


def _slopes(fitted: Fitted, subject: Subject, columns: Sequence[str], people: Population) -> list[Effect]:
    averaged = subject.slopes(columns, people)
    slopes, jacobians = averaged(fitted.estimates.values)
    others = at_alternatives(fitted, lambda other: averaged(other)[0])
    return [
        Effect(column, slopes[number], jacobians[number], [other[number] for other in others])
        for number, column in enumerate(columns)
    ]


def stepwise_columns(read: Sequence[Symbols]) -> set[str]:
    """Find the columns that an expression compares or rounds. A derivative in them would miss the jumps."""
    stepwise = {key.column for symbols in read for key in symbols.covariates if key.reading == "equals"}
    for symbols in read:
        for call in filter(lambda part: part.is_Function, distinct_parts(symbols.expressions)):
            function = entry_of(call)
            jumps = function.name in ("inrange", "inlist") or not function.name.isidentifier()
            for name, operand in itertools.zip_longest(function.arguments.split(), call.args):
                if operand is not None and (jumps or name in (*function.discrete, "c")):
                    keys = map(symbols.inputs.get, symbols.symbols_in(operand))
                    stepwise |= {key.column for key in keys if key in symbols.covariates}
    return stepwise


def shares_on_a_kink(read: Sequence[Symbols], people: Population) -> dict[str, float]:
    """Find for each column the share of people at a corner of a min(), max() or abs() of it, where there are any."""
    rows = people.settings
    on_kink: dict[str, Flags] = {}
    for symbols in read:
        for gap in filter(symbols.is_of_covariates, _gaps_to_a_corner(symbols.expressions)):
            keys = [symbols.inputs[symbol] for symbol in symbols.symbols_in(gap)]
            if keys and all(key in rows.inputs for key in keys):
                ((_, gaps),) = values_by_row([gap], symbols, rows.inputs, rows.count)
                for key in keys:
                    on_kink[key.column] = (gaps == 0) | on_kink.get(key.column, False)
    return {column: float(people.weights @ flags) for column, flags in on_kink.items() if np.any(flags)}


def _gaps_to_a_corner(expressions: Sequence[Expr]) -> Iterator[Expr]:
    """Yield an expression for each corner of min(), max() or abs(), which is 0 at that corner.

    One that is raised to a power above 1 is skipped, since that smooths a corner at 0, as in a spline.
    """
    parts = [part for part in distinct_parts(expressions) if not (part.is_Pow and part.exp.is_Number and part.exp > 1)]
    for call in dict.fromkeys([*expressions, *(operand for part in parts for operand in part.args)]):
        name = entry_of(call).name if call.is_Function else ""
        if name == "abs":
            yield call.args[0]
        elif name in ("min", "max"):
            yield from (build.add([one, build.negate(other)]) for one, other in itertools.combinations(call.args, 2))
