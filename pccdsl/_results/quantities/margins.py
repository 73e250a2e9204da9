"""Average marginal effects, with standard errors by the delta method.

A factor's effects are contrasts between its levels, and a number's effect is its average slope. Where the model has
jumps or kinks in a covariate, a slope does not tell the whole effect, so it gets contrasts or a note.

Slopes are exact: they follow a column by the chain rule through every regressor and formula that holds it.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from pccdsl._arrays import Flags, Floats
from pccdsl._errors import DataError, Doubt, ModelError, listing, suggestion
from pccdsl._expand import build
from pccdsl._expand.build import Expr
from pccdsl._expand.functions import deciding_operands, entry_of, operands_named
from pccdsl._expand.symbols import Input, Symbols, distinct_parts
from pccdsl._likelihood.formulas.formula import values_by_row
from pccdsl._results.derivatives import Variables
from pccdsl._results.quantities.contrasts import Result, at_value, compared, result_of, stacked
from pccdsl._results.quantities.estimability import at_alternatives, judge, wald_table
from pccdsl._results.quantities.estimand import Estimand
from pccdsl._results.quantities.grids import MOST_CONTRASTS, Value, base_among, name_of_value, values_in_the_data
from pccdsl._results.quantities.populations import Population
from pccdsl._results.quantities.subjects import Written


def margins(estimand: Estimand, variables: Sequence[str] | None, level: float | None) -> pd.DataFrame:
    """Tabulate the average effects of `variables`, or of all covariates, on the estimand's quantities."""
    fitted, subject, people = estimand.fitted, estimand.subject, estimand.people
    read = [fitted.model.expansion.symbols, fitted.model.design.computed.symbols, subject.symbols]
    chosen = _chosen_columns([*fitted.model.inputs, *subject.symbols.covariates], variables)
    stepwise = stepwise_columns(read)
    notes: list[str] = []
    effects: dict[str, dict[str, Result]] = {}
    described = estimand
    for column in chosen:
        values: Sequence[Value] | None = fitted.model.design.levels.get(column)
        if values is None and column in stepwise:
            values = values_in_the_data(fitted, column, "A contrast")
        if values is None:
            continue
        if column not in fitted.model.design.levels and len(values) > MOST_CONTRASTS:
            meaning = "its effect is the slope between any jumps, and leaves them out"
            notes.append(Doubt(f"The model compares or rounds {column}: {meaning}."))
            continue
        effects[column] = _contrasts(estimand, column, values)
        if column not in fitted.model.design.levels and len(values) > 2:
            notes.append(f"The model compares or rounds {column}, so each value is contrasted with the lowest.")
        if len(chosen) == 1:
            # A lone contrast sets its own column, and so averages over one fewer.
            described = at_value(estimand, column, values[0])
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
        effects |= {column: {column: slope} for column, slope in zip(smooth, _slopes(estimand, smooth), strict=True)}
    names, results = zip(*(pair for column in chosen for pair in effects[column].items()), strict=True)
    if lacking := [name for name, result in zip(names, results, strict=True) if not np.isfinite(result.values).all()]:
        if not stepwise.issuperset(lacking) or len(lacking) == len(names):
            raise DataError(
                f"in some row there is no finite derivative in {listing(lacking)}, so there is no average effect"
            )
        notes.append(Doubt(f"Some rows lie on a jump in {listing(lacking)}, which therefore has no average slope."))
    whole = stacked(results)
    estimability = judge(fitted, whole.values, whole.alternatives, whole.jacobian)
    labels = [f"{effect} on {name}" for effect in names for name in subject.names]
    table = wald_table(fitted, labels, whole.values, whole.jacobian, estimability, level)
    table["label"] = subject.labels * len(names)
    table.attrs["notes"][:0] = [*described.notes, *notes]
    if any(subject.responses):
        table.insert(0, "response", subject.responses * len(names))
    table.insert(0, "variable", [name for name in names for _ in subject.labels])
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


def _contrasts(estimand: Estimand, column: str, values: Sequence[Value]) -> dict[str, Result]:
    """Take the difference of each level from the base, and name it like its coefficient."""
    base = base_among(estimand.fitted, column, values)
    averages = {value: result_of(at_value(estimand, column, value)) for value in values}
    return {
        f"{name_of_value(value)}.{column}": compared(average, averages[base], "difference")
        for value, average in averages.items()
        if value != base
    }


def _slopes(estimand: Estimand, columns: Sequence[str]) -> list[Result]:
    """Average the quantities' slopes in each column."""
    fitted, subject = estimand.fitted, estimand.subject
    variables = Variables(fitted.model, columns)

    def averaged(coefficients: Floats) -> Floats:
        return subject.averaged(estimand.people, coefficients, variables)

    jets = averaged(fitted.estimates.values)
    if isinstance(subject, Written):
        if not np.isfinite(jets[0, 0, 0]):
            raise ModelError(
                f"{subject.kind} is not finite in every row, so it has no average slope; give another expr="
            )
        if not np.isfinite(jets[0, :, 0]).all():
            raise ModelError(f"{subject.kind} has no derivative, as when a count's quantile moves in steps")
        read = [subject.symbols, *([fitted.model.expansion.symbols] if subject.forms[0].statistics else [])]
        jets[:, :, 1:][:, :, np.isin(columns, list(whole_number_columns(read)))] = np.nan
    others = at_alternatives(fitted, averaged)
    return [
        Result(jets[:, 0, place], jets[:, 1:, place], [other[:, 0, place] for other in others])
        for place in range(1, 1 + len(columns))
    ]


def stepwise_columns(read: Sequence[Symbols]) -> set[str]:
    """Find the columns that an expression compares or rounds. A derivative in them would miss the jumps."""
    equated = {key.column for symbols in read for key in symbols.covariates if key.reading == "equals"}
    return equated | _columns_in(read, deciding_operands)


def whole_number_columns(read: Sequence[Symbols]) -> set[str]:
    """Find the columns that are counts in a discrete distribution, such as its trials. They have no slope at all."""
    return _columns_in(read, lambda part: operands_named(part, entry_of(part).counts) if part.is_Function else [])


def _columns_in(read: Sequence[Symbols], operands_of: Callable[[Expr], Iterable[Expr]]) -> set[str]:
    columns = set()
    for symbols in read:
        for operand in itertools.chain.from_iterable(map(operands_of, distinct_parts(symbols.expressions))):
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
