"""Predictions for each row of any data, outcomes drawn for them, and multiple imputation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pccdsl._arguments import aligned
from pccdsl._arrays import Flags, Floats
from pccdsl._data.columns import FrameColumns
from pccdsl._data.files import read_table
from pccdsl._data.frames import frame_of
from pccdsl._data.identities import warn_of_other_labels
from pccdsl._data.missing_codes import warn_of_missing_codes
from pccdsl._data.table import Table
from pccdsl._errors import DataError, ModelError, caution, counted, listing, muted, said_once
from pccdsl._expand.symbols import Input, Symbols
from pccdsl._likelihood.effects.averaging import prior_effects
from pccdsl._likelihood.observations.outcome import Outcome
from pccdsl._likelihood.observations.rows import refuse_unless_finite
from pccdsl._likelihood.observations.sample import (
    frequency_column,
    read_finite_inputs,
    read_frequencies,
    require_columns,
    variable_places,
    warn_of_fractional_counts,
)
from pccdsl._results.by_row.coefficient_draws import coefficient_draws
from pccdsl._results.by_row.effects import given_their_groups, in_fitted_groups, in_new_groups, posterior_draws
from pccdsl._results.fitted import Fitted
from pccdsl._results.predictive import NewRows, Predictive
from pccdsl._results.quantities.estimability import Estimability, Evaluate, at_alternatives, judge
from pccdsl._results.quantities.estimand import Effects, Estimand, Order
from pccdsl._results.quantities.populations import require_covariates
from pccdsl._results.quantities.subjects import Predictions
from pccdsl._syntax.model import ModelSpec


def new_rows(fitted: Fitted, table: Table, at: Mapping[str, Any] | None = None, also: Symbols | None = None) -> NewRows:
    """Read a table's covariates for a fitted model, and drop the rows that lack a needed one, with a warning.

    `at` gives covariates one value, or one for each row, in place of any columns of those names. The columns in `also`
    are read too. The result's `complete` marks the rows of `table` that were kept.
    """
    model, symbols, design = fitted.model, fitted.model.expansion.symbols, fitted.model.design
    also = also or Symbols()
    # The inputs to read, each a column with a way of reading it.
    wanted = list(dict.fromkeys([*model.inputs, *also.covariates]))
    given = _as_table(at or {}, table, [*model.settable_inputs, *wanted])

    def source(column: str) -> Table:
        return given if given.has(column) else table

    # The columns that must exist, each with the place where the text names it, for an error to point at.
    places = symbols.places | variable_places(symbols.parameters) | design.computed.symbols.places | also.places
    require_columns(table, {name: place for name, place in places.items() if not given.has(name)}, symbols.parameters)
    in_expressions = (
        column for read in (symbols, also) for column in read.places if column not in read.tested_for_missing
    )
    # The columns in which a missing value drops the row. An expression that tests for missing values accepts them.
    needed = sorted({*design.required_columns, *in_expressions})
    table.expect(needed)
    missing = {column: source(column).is_missing(column) for column in needed}
    complete = ~np.any([np.zeros(len(table), bool), *missing.values()], axis=0)
    if not complete.all():
        names = listing(column for column, rows in missing.items() if rows.any())
        caution(f"{table.name}: no result for {counted(int((~complete).sum()), 'row')} in which {names} is missing")
    if table.value_labels and (problem := fitted.estimation_problem()) is not None:
        warn_of_other_labels(table, problem.sample.selection.table, [name for name in needed if not given.has(name)])
    usable = table.where(complete)
    inputs = read_finite_inputs(usable, [key for key in wanted if not given.has(key.column)], design)
    for key, values in inputs.items():
        if key.reading == "value":
            warn_of_missing_codes(usable, key.column, values, model.expansion.spec.source.original)
    if at:
        # These are read after the check for missing-value codes: a 99 in at= is the caller's own choice.
        inputs |= read_finite_inputs(given.where(complete), [key for key in wanted if key not in inputs], design)
        inputs |= model.effects.classes.chosen_in(given.where(complete)) if model.effects.classes else {}
    refuse_unless_finite(design.computed, inputs, usable)
    warn_of_fractional_counts(usable, symbols, inputs)
    rows = model.rows(inputs, len(usable))
    return NewRows(table, complete, usable, rows, partial(prior_effects, model.effects, rows))


def _as_table(at: Mapping[str, Any], table: Table, inputs: Sequence[Input]) -> Table:
    """Check the values of at=, and make them a table with the same number of rows as `table`."""
    require_covariates(at, inputs)
    at = {name: aligned(values, table.index, f"at=: '{name}'") for name, values in at.items()}
    rows = len(table)
    for name, values in at.items():
        if np.shape(values) not in ((), (rows,)):
            raise DataError(f"at=: '{name}' needs one value, or one for each of the {rows:,} rows")
    columns = {name: np.asarray(values) if np.ndim(values) else values for name, values in at.items()}
    return Table(FrameColumns(pd.DataFrame(columns, pd.RangeIndex(rows))), "at=")


def predicted(predictive: Predictive, new: NewRows, outcome: Outcome | None, coefficients: Floats) -> Floats:
    """Predict complete rows × quantities, given each row's `outcome` if there is one, and warn of invalid rows."""
    if not new.rows.count:
        return np.zeros((0, len(predictive.columns)))
    values = predictive.predicted(new.rows, outcome, coefficients, new.effects_at(coefficients))
    if (bad := np.isnan(values).any(axis=1)).any():
        place = new.table.place(int(bad.argmax()))
        caution(f"{place}: no result for {counted(int(bad.sum()), 'row')} in which {predictive.why_invalid}")
    return values


def flagged_rows(table: Table, flags: Flags) -> str:
    """Describe the flagged rows for a message, by the place of the first and the number of others."""
    first, *others = np.flatnonzero(flags.reshape(len(flags), -1).any(axis=1))
    return table.place(int(first)) + (f" and {counted(len(others), 'more row')}" if others else "")


def warn_of_undetermined_rows(table: Table, estimability: Estimability) -> None:
    for reason in estimability.reasons(partial(flagged_rows, table)):
        caution(str(reason))


def only_estimable(fitted: Fitted, table: Table, evaluate: Evaluate) -> Floats:
    """Evaluate rows × results at the estimates, with NaN and a warning where the data do not determine one."""
    values = evaluate(fitted.estimates.values)
    estimability = judge(fitted, values, at_alternatives(fitted, muted()(evaluate)))
    warn_of_undetermined_rows(table, estimability)
    return estimability.blank(values)


def undetermined(fitted: Fitted, new: NewRows, outcome: Outcome | None, only_omitted: bool = False) -> Flags:
    """Flag the predictions that the data do not determine, as rows × quantities, and warn of them.

    With `only_omitted`, only those that depend on an omitted term are flagged.
    """
    evaluate = muted()(partial(predicted, fitted.predictive, new, outcome))
    is_needed = not only_omitted or "omitted" in fitted.estimates.status.values()
    if not (others := at_alternatives(fitted, evaluate) if is_needed else []):
        return np.zeros((new.rows.count, len(fitted.predictive.columns)), bool)
    estimability = judge(fitted, evaluate(fitted.estimates.values), others)
    estimability = estimability.of_omitted_terms if only_omitted else estimability
    warn_of_undetermined_rows(new.table, estimability)
    return estimability.undetermined


def predict(fitted: Fitted, table: Table, posterior: bool, conditional: bool, at: Mapping[str, Any]) -> pd.DataFrame:
    """Predict each row: given its own outcome if `posterior`, or else given its group's effects if `conditional`."""
    fitted.predictive.require_outcome("predict")
    predictive = fitted.predictive
    new = new_rows(fitted, table, at)
    columns = predictive.columns
    effects = Effects.POSTERIOR if posterior else Effects.FITTED if conditional else Effects.AVERAGED
    subject = Predictions(predictive.marginals, predictive.predicted_statistics)
    estimand, outcome = Estimand(fitted, subject, Order.NEVER, dict(at), effects=effects), None
    if posterior and (classes := fitted.model.effects.classes) and classes.known in new.rows.inputs:
        raise ModelError("posterior= averages over the classes that the outcomes point to, so at= cannot choose one")
    if estimand.effects is Effects.POSTERIOR and new.rows.count:
        outcome = predictive.outcome_to_condition_on(new.table)
        new = given_their_groups(fitted.model, new, outcome)
    elif estimand.effects is Effects.FITTED and new.rows.count:
        new = in_fitted_groups(fitted, new)
    values = only_estimable(fitted, new.table, partial(predicted, predictive, new, outcome))
    predictions = pd.DataFrame(dict(zip(columns, new.spread(values).T, strict=True)), index=table.index)
    predictions.attrs["notes"] = estimand.notes
    return predictions


def simulate(fitted: Fitted, table: Table, random: np.random.Generator) -> pd.DataFrame:
    """Draw a new outcome for each row at the estimates, with new effects for each group."""
    fitted.predictive.require_outcome("simulate")
    coefficients = fitted.estimates.values
    new = in_new_groups(fitted, new_rows(fitted, _for_draws(fitted, table)), random)
    if fitted.predictive.is_joint_with_columns(new.rows, coefficients):
        caution(
            "the model gives the joint probability of the category and of other columns, but only the category is "
            "drawn, given those columns; so this is no new sample from the model"
        )
    return fitted.predictive.simulated(new, coefficients, undetermined(fitted, new, None), random)


def impute(fitted: Fitted, table: Table, count: int, random: np.random.Generator) -> list[pd.DataFrame]:
    """Make `count` completed data sets by proper imputation: each has its own draw of coefficients and effects."""
    estimates, predictive = fitted.estimates, fitted.predictive
    predictive.require_outcome("impute")
    if not isinstance(count, int | np.integer) or not 1 <= count <= 10_000:
        raise ModelError("m, the number of completed data sets, is from 1 to 10,000")
    if any(reason in ("boundary", "unidentified") for reason in estimates.status.values()):
        caution(
            "what is on the boundary or not identified is held fixed, so the imputations "
            "vary too little; impute from a smoother model"
        )
    draw = coefficient_draws(fitted, random)
    new = new_rows(fitted, _for_draws(fitted, table))
    outcome = predictive.outcome_to_condition_on(new.table)
    in_groups = posterior_draws(fitted, new, outcome, random)
    # Omitted terms can matter only in other data than the fit's own.
    blank = undetermined(fitted, new, outcome, only_omitted=True)

    def completed() -> pd.DataFrame:
        coefficients = draw()
        return predictive.imputed(in_groups(coefficients), outcome, coefficients, blank, random)

    with said_once():
        return [completed() for _ in range(count)]


def _for_draws(fitted: Fitted, table: Table) -> Table:
    """Give each person a row, where the people of one row cannot share a class, or have several outcomes to draw."""
    spec = fitted.model.expansion.spec
    if frequency_column(spec, table) is None or not (spec.blocks or (spec.classes and not spec.groupings)):
        return table
    with muted():
        frame = RowsOfPeople(spec, new_rows(fitted, table)).repeated_frame()
    return replace(read_table(frame), name=table.name, value_labels=table.value_labels)


class RowsOfPeople:
    """A table with a row for each person, so that each can get a draw of their own.

    A row with a frequency becomes that many rows. A weight that counts groups is left alone. `source` has each copy's
    row of the table. `rows` are the complete copies, and `among_complete` their rows in `new`.
    """

    def __init__(self, spec: ModelSpec, new: NewRows) -> None:
        self.new, table = new, new.whole
        self.weight = frequency_column(spec, table)
        repeats = np.ones(len(table), int)
        if self.weight is not None:
            known = ~table.is_missing(self.weight)
            repeats[known] = read_frequencies(table.where(known), spec)
        self.source = np.repeat(np.arange(len(table)), repeats)
        self.is_complete = new.complete[self.source]
        self.among_complete = (np.cumsum(new.complete) - 1)[self.source[self.is_complete]]
        self.rows = new.rows.take(self.among_complete)

    def repeated_frame(self) -> pd.DataFrame:
        """Copy the data with a row for each person, and with any frequency set to 1."""
        table = self.new.whole
        frame = frame_of(table).iloc[self.source].copy()
        if self.weight is None:
            return frame
        frame[table.names[table.position(self.weight)]] = np.where(
            table.is_missing(self.weight)[self.source], np.nan, 1
        )
        return frame.reset_index(drop=True)
