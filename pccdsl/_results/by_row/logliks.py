"""What each row's outcome says of a fit: its log-likelihood, score, latent distribution and residual."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pccdsl._arrays import Floats, Indices
from pccdsl._data.table import Table
from pccdsl._errors import DataError, ModelError, caution, counted, listing, said_once
from pccdsl._likelihood.effects.grouping import Grouping, of_groups, read_groups
from pccdsl._likelihood.integrators.choice import over_groups
from pccdsl._likelihood.observations.outcome import Observed
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._likelihood.observations.sample import frequency_column, read_row_counts
from pccdsl._results.by_row.effects import grouping_of, with_effects_given
from pccdsl._results.by_row.predictions import new_rows, only_estimable, undetermined
from pccdsl._results.fitted import Fitted
from pccdsl._results.quantities.estimability import Evaluate
from pccdsl._syntax.model import ModelSpec


def unit_index(spec: ModelSpec, table: Table) -> tuple[pd.Index, Indices]:
    """Label the units, which are rows or else the outermost groups. Also return the number of each row's unit."""
    if not spec.groupings:
        return table.index, np.arange(len(table))
    grouping = grouping_of(spec.groupings, table)
    if grouping.outermost is None:
        return pd.Index(["all"]), grouping.units
    part = spec.groupings[grouping.outermost]
    return pd.Index(list(map("#".join, read_groups(part, table)[1])), name=part.grouping), grouping.units


def loglik_rows(fitted: Fitted, table: Table, at: Mapping[str, Any]) -> pd.Series:
    """Compute the log-likelihood of each row, or of each outermost group if there are any."""
    index, logliks = _by_unit(fitted, table, at, with_scores=False)
    return pd.Series(logliks[:, 0], index=index, name="loglik")


def score_rows(fitted: Fitted, table: Table, at: Mapping[str, Any], whitened: bool) -> pd.DataFrame:
    """Compute each unit's score. If `whitened`, it is in coordinates in which the estimates' covariance is I."""
    index, scores = _by_unit(fitted, table, at, with_scores=True)
    if whitened:
        return pd.DataFrame(scores @ fitted.estimates.factor, index)
    return pd.DataFrame(scores, index, fitted.model.coefficients.names)


def _by_unit(fitted: Fitted, table: Table, at: Mapping[str, Any], with_scores: bool) -> tuple[pd.Index, Floats]:
    """Return the units' labels, and units × 1 of log-likelihoods or units × coefficients of scores."""
    new, spec = new_rows(fitted, table, at), fitted.model.expansion.spec
    observed = observations_of(fitted, new.table)
    _warn_of_arbitrary(fitted, "unidentified")
    index, unit = unit_index(spec, table)
    results = np.full((len(index), len(fitted.model.coefficients) if with_scores else 1), np.nan)
    if len(observed.row):
        units, firsts, renumbered = np.unique(unit[new.complete][observed.row], return_index=True, return_inverse=True)
        rows = new.rows if np.array_equal(observed.row, np.arange(new.rows.count)) else new.rows.take(observed.row)
        grouping = grouping_of(spec.groupings, new.table).take(observed.row) if spec.groupings else None
        evaluate = _evaluator(fitted, rows, observed, renumbered, grouping, with_scores)
        places = new.table.take(observed.row[firsts])
        results[units] = only_estimable(_with_omitted_terms_only(fitted), places, evaluate)
    return index, results


def loglik_over(
    fitted: Fitted, table: Table, at: Mapping[str, Any], grid: Mapping[str, Sequence[float | str]]
) -> pd.DataFrame:
    """Compute `loglik_rows` with a column for each combination of the values in `grid`."""
    if twice := [name for name in at if name.casefold() in map(str.casefold, grid)]:
        raise ModelError(f"'{twice[0]}' is in both at= and over=")
    settings = pd.MultiIndex.from_product(list(grid.values()), names=list(grid))
    with said_once():
        columns = [loglik_rows(fitted, table, {**at, **dict(zip(grid, values, strict=True))}) for values in settings]
    return pd.concat(columns, axis=1).set_axis(settings if len(grid) > 1 else settings.get_level_values(0), axis=1)


def _evaluator(
    fitted: Fitted, rows: Rows, observed: Observed, units: Indices, grouping: Grouping | None, with_scores: bool
) -> Evaluate:
    """Make the function of the coefficients behind `_by_unit`. `units` has the unit of each of the `rows`."""
    model, outcome = fitted.model, observed.outcome

    def evaluate(coefficients: Floats) -> Floats:
        with np.errstate(all="ignore"):
            by_row = model.likelihood(rows, outcome, np.ones(rows.count), coefficients)
            likelihood = over_groups(model, grouping).refined(by_row, coefficients).likelihood(by_row)
            values = likelihood.scores(coefficients) if with_scores else likelihood.values(coefficients)[None]
        if grouping is not None:
            # Without the rows that say nothing, the groups may be numbered otherwise, or no longer be crossed.
            values = np.array([np.bincount(of_groups(units, grouping.units), each) for each in values], float)
        elif observed.frequencies is not None:
            values = np.array([np.bincount(units, each * observed.frequencies) for each in values], float)
        if invalid := int(np.isnan(values).any(axis=0).sum()):
            some = counted(invalid, "row" if grouping is None else "group")
            caution(f"no log-likelihood for {some} in which {fitted.predictive.why_invalid}")
        return values.T

    return evaluate


def _with_omitted_terms_only(fitted: Fitted) -> Fitted:
    """Keep only the alternatives of omitted terms. A log-likelihood is too costly to repeat along flat directions."""
    if (alternatives := fitted.estimates.alternatives) is None:
        return fitted
    fewer = replace(alternatives, level=alternatives.level[:0], neutral=alternatives.neutral[:0])
    return replace(fitted, estimates=replace(fitted.estimates, alternatives=fewer))


def _warn_of_arbitrary(fitted: Fitted, *reasons: str) -> None:
    if names := fitted.names_with_status(*reasons):
        caution(
            f"the fit does not determine {listing(names, 6)}, so a row that depends on that gets an arbitrary result"
        )


def observations_of(fitted: Fitted, table: Table, is_by_row: bool = True) -> Observed:
    """Read the table's outcomes. Warn of responses that have none, and if the result `is_by_row`, of such rows."""
    absent = fitted.predictive.absent_responses(table)
    if absent and len(absent) == len(fitted.predictive.responses):
        raise DataError(f"{table.name} has no column for any of the model's responses ({listing(absent)})")
    if absent:
        caution(f"{table.name} has no column for {listing(absent, 20)}; taken as not scored")
    observed = fitted.model.observations(table)
    if is_by_row and (lacking := len(table) - int(np.count_nonzero(np.diff(observed.row, prepend=-1)))):
        caution(f"{table.name}: no result for {counted(lacking, 'row')} in which the outcome is missing")
    if fitted.model.expansion.spec.rowcounts is None:
        return observed
    taken = np.repeat(np.arange(len(observed.row)), read_row_counts(table, fitted.model.expansion.spec)[observed.row])
    return Observed(observed.row[taken], observed.outcome.take(taken))


def latent_table(fitted: Fitted, table: Table, at: Mapping[str, Any]) -> pd.DataFrame:
    """Tabulate for each row and response the limits of its latent value, and that value's mean and sd."""
    predictive, new = fitted.predictive, new_rows(fitted, table, at)
    names = [marginal.response for marginal in predictive.marginals]
    outcome = fitted.model.read_outcome(new.table)
    latent = predictive.latent(new.rows, outcome, fitted.estimates.values)
    _warn_of_arbitrary(fitted, "unidentified", "omitted")
    values = new.spread(np.vstack([latent.lowest, latent.highest, latent.mean, latent.sd]).T)
    frame = pd.DataFrame(values, table.index, pd.MultiIndex.from_product([("lowest", "highest", "mean", "sd"), names]))
    frame.attrs["columns"] = {name: predictive.columns_of(name, table) for name in names}
    frame.attrs["df"] = latent.df
    return frame


_MOST_PEOPLE_DRAWN = 200_000
"""Frequencies that sum to more are thinned at random to about this total, which bounds the time and the memory."""


def residuals(fitted: Fitted, table: Table, random: np.random.Generator, each_person: bool = False) -> pd.DataFrame:
    """Draw randomised quantile residuals (Dunn and Smyth 1996), with a column for each response.

    A row that holds several observations is repeated for each. With `each_person`, so is a row with a frequency
    weight, and rows without a result are left out.
    """
    model, predictive, coefficients = fitted.model, fitted.predictive, fitted.estimates.values
    predictive.require_outcome("residuals")
    new, spec = new_rows(fitted, table), model.expansion.spec
    observed = observations_of(fitted, new.table)
    repeats = np.ones(len(observed.row)) if observed.frequencies is None else observed.frequencies
    if each_person and not spec.groupings and (weight := frequency_column(spec, table)):
        people = repeats * np.nan_to_num(new.table.numbers(weight))[observed.row]
        repeats = thinned(people, _MOST_PEOPLE_DRAWN, random).astype(float)
    taken = np.repeat(np.arange(len(repeats)), repeats.astype(int))
    row, outcome = observed.row[taken], observed.outcome.take(taken)
    scores = np.zeros((len(predictive.responses), 0))
    if len(row):
        groups = grouping_of(spec.groupings, new.table).take(row) if spec.groupings else None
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
