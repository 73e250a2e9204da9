"""Predictions for each row of any data, and outcomes drawn for them."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pccdsl._arrays import Flags, Floats
from pccdsl._data.table import Table
from pccdsl._errors import caution, counted, muted
from pccdsl._likelihood.outcome import Outcome
from pccdsl._results.effects import given_their_groups, in_known_groups, new_groups
from pccdsl._results.estimability import Estimability, Evaluate, at_alternatives, judge
from pccdsl._results.fitted import Fitted
from pccdsl._results.new_rows import NewRows, new_rows
from pccdsl._results.predictive import Predictive


def predicted(predictive: Predictive, new: NewRows, outcome: Outcome | None, coefficients: Floats) -> Floats:
    """Complete rows × quantities, given each row's `outcome` if there is one."""
    if not new.rows.count:
        return np.zeros((0, len(predictive.columns)))
    values = predictive.predicted(new.rows, outcome, coefficients, new.effects_at(coefficients))
    if (bad := np.isnan(values).any(axis=1)).any():
        place = new.table.place(int(bad.argmax()))
        caution(f"{place}: no result for {counted(int(bad.sum()), 'row')} in which {predictive.why_invalid}")
    return values


def quietly(evaluate: Evaluate) -> Evaluate:
    def quiet(coefficients: Floats) -> Floats:
        with muted():
            return evaluate(coefficients)

    return quiet


def flagged_rows(table: Table, flags: Flags) -> str:
    """The place of the first row that has a flag, and how many others do."""
    first, *others = np.flatnonzero(flags.reshape(len(flags), -1).any(axis=1))
    return table.place(int(first)) + (f" and {counted(len(others), 'more row')}" if others else "")


def say_which_rows(table: Table, estimability: Estimability) -> None:
    for reason in estimability.reasons(partial(flagged_rows, table)):
        caution(str(reason))


def only_estimable(fitted: Fitted, table: Table, evaluate: Evaluate) -> Floats:
    """Rows × results at the estimates, with NaN and a warning where the data do not determine one."""
    values = evaluate(fitted.estimates.values)
    estimability = judge(fitted, values, at_alternatives(fitted, quietly(evaluate)))
    say_which_rows(table, estimability)
    return estimability.blank(values)


def undetermined(fitted: Fitted, new: NewRows, outcome: Outcome | None, only_omitted: bool = False) -> Flags:
    """The same verdict on the predictions, as flags, for a caller that does not need their values."""
    evaluate = quietly(partial(predicted, fitted.predictive, new, outcome))
    is_needed = not only_omitted or "omitted" in fitted.estimates.status.values()
    if not (others := at_alternatives(fitted, evaluate) if is_needed else []):
        return np.zeros((new.rows.count, len(fitted.predictive.columns)), bool)
    estimability = judge(fitted, evaluate(fitted.estimates.values), others)
    estimability = estimability.of_omitted_terms if only_omitted else estimability
    say_which_rows(new.table, estimability)
    return estimability.undetermined


def predict(fitted: Fitted, table: Table, posterior: bool, conditional: bool, at: Mapping[str, Any]) -> pd.DataFrame:
    fitted.predictive.require_outcome("predict")
    predictive, new, columns = fitted.predictive, new_rows(fitted, table, at), fitted.predictive.columns
    outcome = predictive.outcome_to_condition_on(new.table) if posterior and new.rows.count else None
    if outcome is not None:
        new = given_their_groups(fitted.model, new, outcome)
    elif conditional and new.rows.count:
        new = in_known_groups(fitted, new)
    values = only_estimable(fitted, new.table, partial(predicted, predictive, new, outcome))
    return pd.DataFrame(dict(zip(columns, new.spread(values).T, strict=True)), index=table.index)


def simulate(fitted: Fitted, table: Table, random: np.random.Generator) -> pd.DataFrame:
    fitted.predictive.require_outcome("simulate")
    coefficients = fitted.estimates.values
    new = new_rows(fitted, table).with_effects(fitted.model.effects, new_groups(fitted.model, table, random))
    if fitted.predictive.is_joint_with_columns(new.rows, coefficients):
        caution(
            "the model gives the joint probability of the category and of other columns, but only the category is "
            "drawn, given those columns; so this is no new sample from the model"
        )
    return fitted.predictive.simulated(new, coefficients, undetermined(fitted, new, None), random)
