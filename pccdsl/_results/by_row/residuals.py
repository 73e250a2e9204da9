"""Randomised quantile residuals (Dunn and Smyth 1996). Under the right model they are standard normal."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pccdsl._arrays import Floats, Indices
from pccdsl._data.table import Table
from pccdsl._errors import caution, counted
from pccdsl._likelihood.observations.sample import frequency_column
from pccdsl._results.by_row.effects import with_effects_given
from pccdsl._results.by_row.logliks import grouping_of, observations_of
from pccdsl._results.by_row.new_rows import new_rows
from pccdsl._results.by_row.predictions import undetermined
from pccdsl._results.fitted import Fitted

_MOST_PEOPLE_DRAWN = 200_000
"""Frequencies that sum to more are thinned at random to about this total, which bounds the time and the memory."""


def residuals(fitted: Fitted, table: Table, random: np.random.Generator, each_person: bool = False) -> pd.DataFrame:
    """Draw the residuals, with a column for each response. A row that holds several observations is repeated for each.

    With `each_person`, so is a row with a frequency weight, and rows without a result are left out.
    """
    model, predictive, coefficients = fitted.model, fitted.predictive, fitted.estimates.values
    predictive.require_outcome("residuals")
    new, spec = new_rows(fitted, table), model.expansion.spec
    observed = observations_of(fitted, new.table)
    repeats = np.ones(len(observed.row)) if observed.frequencies is None else observed.frequencies
    if each_person and not spec.random and (weight := frequency_column(spec, table)):
        people = repeats * np.nan_to_num(new.table.numbers(weight))[observed.row]
        repeats = thinned(people, _MOST_PEOPLE_DRAWN, random).astype(float)
    taken = np.repeat(np.arange(len(repeats)), repeats.astype(int))
    row, outcome = observed.row[taken], observed.outcome.take(taken)
    scores = np.zeros((len(predictive.responses), 0))
    if len(row):
        groups = grouping_of(spec, new.table).take(row) if spec.random else None
        with np.errstate(all="ignore"):
            rows = with_effects_given(model, new.rows.take(row), outcome, groups, coefficients, random)
            scores = predictive.normal_scores(rows, outcome, coefficients, random)
            is_observed = predictive.is_observed(outcome)
        if (invalid := (np.isnan(scores) & is_observed).any(axis=0)).any():
            place, count = new.table.place(int(row[invalid.argmax()])), counted(len(set(row[invalid])), "row")
            caution(f"{place}: no residual for {count} in which the outcome is impossible, or {predictive.why_invalid}")
        scores[~is_observed | undetermined(fitted, new, None, only_omitted=True)[row].any(axis=1)] = np.nan
    source = np.flatnonzero(new.complete)[row]
    others = np.zeros(0, np.intp) if each_person else np.setdiff1d(np.arange(len(table)), source)
    source = np.concatenate([source, others])
    order = np.argsort(source, kind="stable")
    values = np.hstack([scores, np.full((len(scores), len(others)), np.nan)]).T[order]
    return pd.DataFrame(values, table.index[source[order]], [name or "residual" for name in predictive.responses])


def thinned(people: Floats, most: int, random: np.random.Generator) -> Indices:
    """Draw how many of each row's people are in a random sample of about `most`. If there are no more, all are."""
    counts = people.astype(np.intp)
    return counts if people.sum() <= most else np.asarray(random.binomial(counts, most / people.sum()))
