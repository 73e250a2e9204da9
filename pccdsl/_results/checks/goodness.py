"""Goodness of fit: observed beside expected, and a test. docs/methods.md has the reasoning.

The test draws the coefficients from their posterior, and then every outcome from what its row leaves possible. Under
the right model, the completed data are then as if drawn from the model at those coefficients (Johnson 2004). So the
reference can be simulated without refitting, and without knowing why some rows were censored or coarsened.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from pccdsl._arrays import Floats
from pccdsl._errors import Doubt, ModelError
from pccdsl._likelihood.effects.grouping import Grouping
from pccdsl._likelihood.observations.outcome import Outcome
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._likelihood.problem import Problem
from pccdsl._results.by_row.effects import with_effects_given
from pccdsl._results.by_row.predictions import coefficient_draws
from pccdsl._results.by_row.residuals import thinned
from pccdsl._results.checks.pearson import PearsonTable, projected_test
from pccdsl._results.fitted import Fitted
from pccdsl._tables import table_of

__all__ = ["GoodnessOfFit"]

MOST_PEOPLE = 1_000_000
"""Of more observations a random sample is checked, which bounds the time and the memory."""
_DRAWS_FOR_THE_TABLE = 20
"""The most completions of the data over which the table is averaged. More make it less noisy, and slower."""
_OUTCOMES_FOR_THE_TABLE = 20_000
"""About so many outcomes are drawn for the table, so that large data get fewer completions, though at least two."""
_DRAWS_FOR_THE_TEST = 20
"""How many draws of the coefficients are tried for one that is valid in all rows, before the estimates are taken."""


@dataclass(frozen=True, repr=False)
class GoodnessOfFit:
    """A check of a fit against its data, from ``Fit.gof``.

    Attributes
    ----------
    table : DataFrame
        A row for each category or class of values: its ``label``, and the ``observed`` and ``expected`` numbers. A
        mixed probit also has the column ``response``.
    statistic : float
        Pearson's statistic, over those classes within groups of rows.
    df : int
        How many independent differences the statistic holds.
    pvalue : float
        The share of simulated data sets with as large a statistic. It is NaN where there can be no test, and
        ``table.attrs["notes"]`` then says why.

    Examples
    --------
    >>> fit = pccdsl.compile("pccfit x, outcome(test1) logit").fit("gallery_simulated.csv")
    >>> fit.gof().table.round(1)
      label  observed  expected
    0     0     361.0     361.0
    1     1     239.0     239.0
    """

    table: pd.DataFrame
    statistic: float
    df: int
    pvalue: float

    def __repr__(self) -> str:
        return "\n".join([self.table.to_string(index=False), *self.table.attrs["notes"]])


@dataclass(frozen=True)
class _People:
    """The observations that are checked, with a row for each."""

    rows: Rows
    outcome: Outcome
    groups: Grouping | None
    weights: Floats

    def repeated(self, times: int) -> _People:
        """Stack copies of all the rows. Each copy has groups of its own."""
        row = np.tile(np.arange(self.rows.count), times)
        groups = self.groups and self.groups.repeated(times)
        return _People(self.rows.take(row), self.outcome.take(row), groups, self.weights[row])


def goodness_of_fit(fitted: Fitted, seed: int | None, reps: int, most: int = MOST_PEOPLE) -> GoodnessOfFit:
    """Tabulate observed and expected counts, and test them. Of more than `most` observations, a sample is taken."""
    fitted.predictive.require_outcome("gof")
    if not isinstance(reps, int | np.integer) or not 19 <= reps <= 1_000_000:
        raise ModelError("reps, the number of simulated data sets, is from 19 to a million")
    problem, random = fitted.problem("A goodness of fit"), np.random.default_rng(seed)
    people = _people_of(problem, most, random)
    with np.errstate(all="ignore"):
        table, is_shared_out = _observed_and_expected(fitted, people, random)
        obstacle = _why_no_test(fitted, people)
        statistic, df, pvalue = (math.nan, 0, math.nan) if obstacle else _test(fitted, people, reps, random)
    notes = []
    if is_shared_out:
        notes.append("What is censored or coarsened is shared among the classes by draws from the model.")
    if problem.sample.nobs > most:
        notes.append(f"Of a random sample of {people.rows.count:,} observations.")
    if obstacle or not df:
        notes.append(Doubt(f"No test: {obstacle or 'the model has as many coefficients as the table has shares'}."))
    else:
        notes.append(
            f"Statistic {statistic:.2f} on {df} differences; p = {pvalue:.4f}, from {reps:,} simulated data sets."
        )
    return GoodnessOfFit(table_of(table.to_dict("list"), notes), statistic, df, pvalue)


def _people_of(problem: Problem, most: int, random: np.random.Generator) -> _People:
    """Sample about `most` observations at most, by whole groups under random(). A frequency becomes that many rows."""
    sample, grouping = problem.sample, problem.integrator.grouping
    weights, count = sample.weights, len(sample.weights)
    if grouping is not None:
        # Of crossed groupings, the one with most groups is sampled.
        groups = grouping.codes[int(np.argmax(grouping.counts))] if grouping.outermost is None else grouping.units
        repeats = (random.uniform(size=groups.max() + 1) < most / sample.nobs)[groups] | (groups == 0)
    elif sample.weight_kind == "fw":
        repeats, weights = thinned(weights, most, random), np.ones(count)
    else:
        repeats = thinned(np.ones(count), most, random)
    row = np.repeat(np.arange(count), repeats)
    rows = problem.model.rows({key: values[row] for key, values in sample.inputs.items()}, len(row))
    return _People(
        rows,
        problem.outcome.take(row),
        grouping and grouping.take(row),
        weights[row],
    )


def _why_no_test(fitted: Fitted, people: _People) -> str:
    if not fitted.estimates.converged:
        return "the fit has not converged"
    if fitted.estimates.vce.cluster or (people.weights != 1).any():
        return "it needs independent observations, and so does not go with clusters or with these weights"
    return ""


def _completed(
    fitted: Fitted, people: _People, coefficients: Floats, random: np.random.Generator
) -> tuple[Rows, Floats]:
    """Complete the data by draws: return the rows with their effects, and responses × rows of normal scores."""
    rows = with_effects_given(fitted.model, people.rows, people.outcome, people.groups, coefficients, random)
    return rows, fitted.predictive.normal_scores(rows, people.outcome, coefficients, random)


def _observed_and_expected(fitted: Fitted, people: _People, random: np.random.Generator) -> tuple[pd.DataFrame, bool]:
    """Average the observed and expected counts over several completions of the data, and say whether those differ."""
    predictive, coefficients, count = fitted.predictive, fitted.estimates.values, people.rows.count
    repeats = int(np.clip(_OUTCOMES_FOR_THE_TABLE // (count * len(predictive.responses)), 2, _DRAWS_FOR_THE_TABLE))
    people = people.repeated(repeats)
    rows, scores = _completed(fitted, people, coefficients, random)
    if np.isnan(scores).any():
        raise ModelError(f"there is no goodness of fit where {predictive.why_invalid}")
    tables, is_shared_out = [], False
    weights = predictive.is_observed(people.outcome) * people.weights / repeats
    for classes, own, weight in zip(predictive.classes(rows, people.outcome), scores, weights, strict=True):
        cuts = classes.cuts(coefficients)
        drawn = (scipy.special.ndtr(own)[:, None] > cuts).sum(axis=1) * (weight > 0)
        observed = np.bincount(drawn, weight, len(classes.labels)).round(8)
        expected = weight @ np.diff(cuts, prepend=0, append=1)
        tables.append(
            pd.DataFrame(
                {"response": classes.response, "label": classes.labels, "observed": observed, "expected": expected}
            )
        )
        is_shared_out |= bool(np.ptp(drawn.reshape(repeats, count), axis=0).any())
    table = pd.concat(tables, ignore_index=True)
    return table if any(predictive.responses) else table.drop(columns="response"), is_shared_out


def _test(fitted: Fitted, people: _People, reps: int, random: np.random.Generator) -> tuple[float, int, float]:
    """Run the test at one draw of the coefficients. Return its statistic, degrees of freedom and p-value."""
    draw = coefficient_draws(fitted, random)
    # Near an edge of validity a draw may lie beyond it.
    for coefficients in (*(draw() for _ in range(_DRAWS_FOR_THE_TEST)), fitted.estimates.values):
        rows, scores = _completed(fitted, people, coefficients, random)
        if not np.isnan(scores).any():
            break
    cells = PearsonTable.of(fitted.predictive, rows, people.outcome, coefficients)
    return projected_test(cells, scores, fitted.estimates.factor, reps, random)
