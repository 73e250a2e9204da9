"""Average marginal effects, with standard errors by the delta method.

A factor's effects are contrasts between its levels, and a number's effect is its average slope. Where the model has
jumps or kinks in a covariate, a slope does not tell the whole effect, so it gets contrasts or a note.

Slopes are exact: they follow a column by the chain rule through every regressor and formula that holds it.
"""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from pccdsl._arrays import Flags, Floats
from pccdsl._data.cells import shortest
from pccdsl._errors import DataError, Doubt, ModelError, listing, suggestion
from pccdsl._expand import build
from pccdsl._expand.build import Expr
from pccdsl._expand.functions import Function, entry_of
from pccdsl._expand.symbols import Input, Symbols, distinct_parts
from pccdsl._likelihood.formulas.formula import values_by_row
from pccdsl._likelihood.marginals import Marginal
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._results.derivatives import Variables
from pccdsl._results.fitted import Fitted
from pccdsl._results.quantities.estimability import at_alternatives, judge, wald_table
from pccdsl._results.quantities.expressions import RowExpression
from pccdsl._results.quantities.probabilities import Population, population
from pccdsl._syntax.reports import Setting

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
        variables = Variables(self.model, columns)

        def summed(coefficients: Floats, rows: Rows, shares: Floats) -> tuple[Floats, Floats]:
            total, start = np.zeros((len(self.labels), *variables.shape)), 0
            for jets in variables.of_marginals(self.marginals, rows, coefficients):
                total += np.tensordot(shares[start : (start := start + len(jets))], jets, 1)
            return _slopes_in(total)

        return lambda coefficients: people.averaged(partial(summed, coefficients), coefficients, slack=1e-12)


class _Expression(Subject):
    """One expression, which may hold statistics."""

    def __init__(self, fitted: Fitted, expression: RowExpression, label: str) -> None:
        self.fitted, self.expression, self.symbols = fitted, expression, expression.symbols
        self.labels, self.names, self.kind = [label], [label], label
        self.responses = [expression.response or ""]

    def averaged(self, people: Population, coefficients: Floats) -> tuple[Floats, Floats]:
        total = self._averaged(people, coefficients, Variables(self.fitted.model))
        return total[:, 0, 0], total[:, 1:, 0]

    def _averaged(self, people: Population, coefficients: Floats, variables: Variables) -> Floats:
        parts = self.expression.jets(people.settings, coefficients, variables)
        with np.errstate(all="ignore"):
            return np.asarray(sum(np.tensordot(people.weights[span], jets, 1) for span, jets in parts))[None]

    def slopes(self, columns: Sequence[str], people: Population) -> Slopes:
        variables, estimates = Variables(self.fitted.model, columns), self.fitted.estimates.values
        read = [self.symbols, *[self.fitted.model.expansion.symbols] * self.expression.has_statistic]
        is_whole = np.isin(columns, list(whole_number_columns(read)))

        def averaged(coefficients: Floats) -> tuple[Floats, Floats]:
            total = self._averaged(people, coefficients, variables)
            if coefficients is estimates and not np.isfinite(total[0, 0, 0]):
                raise ModelError(
                    f"{self.labels[0]} is not finite in every row, so it has no average slope; give another expr="
                )
            if coefficients is estimates and not np.isfinite(total[0, :, 0]).all():
                raise ModelError(f"{self.labels[0]} has no derivative, as when a count's quantile moves in steps")
            total[:, :, 1:][:, :, is_whole] = np.nan
            return _slopes_in(total)

        return averaged


def _slopes_in(jets: Floats) -> tuple[Floats, Floats]:
    """Take the result of a `Slopes` out of the jets of some quantities."""
    return jets[:, 0, 1:].T, jets[:, 1:, 1:].transpose(2, 0, 1)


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

    def jumps(function: Function, name: str) -> bool:
        is_test = function.name in ("inrange", "inlist") or not function.name.isidentifier()
        return is_test or name in (*function.discrete, "c")

    compared = {key.column for symbols in read for key in symbols.covariates if key.reading == "equals"}
    return compared | _columns_in_arguments(read, jumps)


def whole_number_columns(read: Sequence[Symbols]) -> set[str]:
    """Find the columns that are counts in a discrete distribution, such as its trials. They have no slope at all."""
    return _columns_in_arguments(read, lambda function, name: name in function.counts)


def _columns_in_arguments(read: Sequence[Symbols], is_meant: Callable[[Function, str], bool]) -> set[str]:
    columns = set()
    for symbols in read:
        for call in filter(lambda part: part.is_Function, distinct_parts(symbols.expressions)):
            function = entry_of(call)
            for name, operand in itertools.zip_longest(function.arguments.split(), call.args):
                if operand is not None and is_meant(function, name):
                    keys = map(symbols.inputs.get, symbols.symbols_in(operand))
                    columns |= {key.column for key in keys if key in symbols.covariates}
    return columns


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
