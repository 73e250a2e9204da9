"""What follows from a categorical fit: probabilities, residuals, and simulated or imputed categories."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy

from pccdsl._arrays import Flags, Floats, Indices
from pccdsl._data.frames import frame_of
from pccdsl._data.table import Table
from pccdsl._errors import DataError, muted
from pccdsl._families.categorical.model import CategoricalModel
from pccdsl._families.categorical.outcomes import Outcomes, outcome_columns, read_counts
from pccdsl._likelihood.marginals import CategoryProbabilities, Marginal, normalised
from pccdsl._likelihood.observations.outcome import Outcome
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._likelihood.observations.sample import frequency_column, read_frequencies
from pccdsl._results.by_row.predictions import predicted
from pccdsl._results.predictive import NewRows, Predictive, refusal

_ROWS_SUMMED = 200
"""Whether the expressions sum to 1 is judged from this many evenly spaced rows, whatever the size of the data."""


class CategoricalPredictive(Predictive):
    model: CategoricalModel
    why_invalid = "an expression is negative or not a number, or no category is possible"

    @cached_property
    def marginals(self) -> list[Marginal]:
        return [CategoryProbabilities(self.model, "", self.model.formulas, self.model.expansion.categories)]

    def is_joint_with_columns(self, rows: Rows, coefficients: Floats) -> bool:
        """Say whether `exact` expressions fail to sum to 1, as when they include the density of another column."""
        if not self.model.expansion.spec.has("exact") or not self.model.inputs or not rows.count:
            return False
        some = rows.take(np.unique(np.linspace(0, rows.count - 1, _ROWS_SUMMED).astype(np.intp)))
        if self.model.effects.parts:
            some = self.model.effects.placed(some, np.zeros((len(self.model.effects), some.count)))
        with np.errstate(all="ignore"):
            logs = self.model.formula_set(self.model.formulas, some.count).values(some, coefficients)
            return bool((np.abs(np.logaddexp.reduce(logs)) > 1e-6).any())

    def require_outcome(self, purpose: str) -> None:
        is_one_density = self.model.expansion.categories.count == 1 and purpose != "prob"
        if is_one_density or (self.model.expansion.spec.has("nooutcome") and purpose in ("residuals", "gof")):
            advice = "write it with cdf() or mass()" if is_one_density else "compare it with other models by aic or bic"
            raise refusal(purpose, f"nooutcome does not say what the outcome is; {advice}")

    def normal_scores(self, rows: Rows, outcome: Outcome, coefficients: Floats, random: np.random.Generator) -> Floats:
        """Compute randomised quantile residuals, as 1 × rows: draw a possible category, and then a place within it."""
        shares = self.marginals[0].by_row(rows, coefficients)
        every = np.arange(rows.count)
        given = self.given_outcome(rows, outcome, coefficients)[0].cumsum(axis=1)
        drawn = (random.uniform(size=(rows.count, 1)) * given[:, -1:] >= given[:, :-1]).sum(axis=1)
        place = random.uniform(size=rows.count)
        order = np.arange(shares.shape[1]) - drawn[:, None]
        below = (shares * (order < 0)).sum(axis=1) + place * shares[every, drawn]
        above = (shares * (order > 0)).sum(axis=1) + (1 - place) * shares[every, drawn]
        scores = np.where(below < above, scipy.special.ndtri(below), -scipy.special.ndtri(above))
        return np.where(np.isnan(given[:, -1]), np.nan, scores)[None]

    def outcome_to_condition_on(self, table: Table) -> Outcomes:
        outcomes = self.model.read_outcome(table)
        self.warn_of_missing_outcomes(table, outcomes, "probabilities")
        return outcomes

    def given_outcome(self, rows: Rows, outcome: Outcome, coefficients: Floats) -> tuple[Floats, Floats]:
        assert isinstance(outcome, Outcomes)
        logs = self.model.formula_set(self.model.formulas, rows.count).values(rows, coefficients)
        with np.errstate(divide="ignore", invalid="ignore"):
            # The last pattern, which a missing outcome has, allows every category.
            joint = logs + np.log(np.vstack([outcome.weights, np.ones(len(logs))]))[outcome.patterns].T
            return normalised(joint), np.logaddexp.reduce(joint) - np.logaddexp.reduce(logs)

    def simulated(self, new: NewRows, coefficients: Floats, blank: Flags, random: np.random.Generator) -> pd.DataFrame:
        probabilities = np.where(blank, np.nan, predicted(self, new, None, coefficients))
        write = _with_counts if self.model.expansion.spec.counts else _with_outcomes
        return write(self.model, new.whole, new.spread(probabilities), random)

    def imputed(
        self, new: NewRows, outcome: Outcome, coefficients: Floats, blank: Flags, random: np.random.Generator
    ) -> pd.DataFrame:
        probabilities = np.where(blank, np.nan, predicted(self, new, outcome, coefficients))
        return _with_outcomes(self.model, new.whole, new.spread(probabilities), random, name_it=True)

    def labels_after_imputation(self, table: Table) -> Table:
        """Drop the outcome's value labels if it can be read only through them.

        An outcome may be coded 1, 2, 9 with the labels "2", "1-2", "1". It is then read by its labels, but imputed as
        the categories' own numbers, to which those labels do not apply.
        """
        spec, categories = self.model.expansion.spec, self.model.expansion.categories
        if categories.labels or not table.value_labels:
            return table
        try:
            with muted():
                self.model.read_outcome(replace(table, value_labels={}))
        except DataError:
            outcomes = {table.names[table.position(name)] for name in outcome_columns(spec, categories.count)}
            kept = {name: labels for name, labels in table.value_labels.items() if name not in outcomes}
            return replace(table, value_labels=kept)
        return table


def _with_counts(
    model: CategoricalModel, table: Table, probabilities: Floats, random: np.random.Generator
) -> pd.DataFrame:
    """Return the table with multinomial draws in the columns of counts(). Each row keeps its total."""
    spec, frame = model.expansion.spec, frame_of(table)
    totals = read_counts(table, spec).sum(axis=1)
    known = ~np.isnan(totals + probabilities.sum(axis=1))
    counts = np.full(probabilities.shape, np.nan)
    counts[known] = random.multinomial(totals[known].astype(int), probabilities[known])
    for node, column in zip(spec.counts or (), counts.T, strict=True):
        frame[table.names[table.position(node.word)]] = column.astype(int) if known.all() else column
    return frame


def _with_outcomes(
    model: CategoricalModel, table: Table, probabilities: Floats, random: np.random.Generator, name_it: bool = False
) -> pd.DataFrame:
    """Return the table with drawn categories, written as the model reads them.

    `probabilities` is rows × categories. A row with a frequency is split by category. With `name_it`, a model that
    reads probabilities also gets the column `category`.
    """
    spec, categories = model.expansion.spec, model.expansion.categories
    frame = frame_of(table)
    known = ~np.isnan(probabilities.sum(axis=1))
    weight = frequency_column(spec, table)
    repeats = np.ones(len(table), int)
    if weight is not None:
        known &= table.numbers(weight) > 0
        repeats[known] = read_frequencies(table.where(known), spec)
    counts = np.zeros((len(table), categories.count + 1), int)
    counts[known, :-1] = random.multinomial(repeats[known], probabilities[known])
    counts[~known, -1] = 1  # The last column keeps the rows that get no draw.
    rows, drawn = np.nonzero(counts)
    frame = frame.iloc[rows].copy()

    def put(name: str, values: Floats | Indices) -> None:
        name = table.names[table.position(name)] if table.has(name) else name
        old = frame[name].dtype if name in frame else None
        keeps_order = isinstance(old, pd.CategoricalDtype) and pd.Series(values).dropna().isin(old.categories).all()
        frame[name] = pd.Categorical(values, dtype=old) if keeps_order else values

    if weight is not None:
        put(weight, np.where(known[rows], counts[rows, drawn], table.numbers(weight)[rows]))
        frame = frame.reset_index(drop=True)
    columns = outcome_columns(spec, categories.count)
    codes = [int(code) if code.is_integer() else code for code in categories.codes]
    cells = pd.Series([*(categories.labels or codes), None], dtype=object).iloc[drawn].infer_objects().to_numpy()
    is_one_column = spec.outcome is not None or spec.between is not None
    for k, name in enumerate(columns[: max(2, categories.count)]):
        put(name, cells if is_one_column else np.where(known[rows], drawn == k, np.nan))
    if not is_one_column and (name_it or not columns):
        put("category_" if table.has("category") else "category", cells)
    return frame
