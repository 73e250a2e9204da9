"""Goodness of fit: observed beside expected, and a test. docs/methods.md has the reasoning.

The test draws the coefficients from their posterior, and then every outcome from what its row leaves possible. Under
the right model, the completed data are then as if drawn from the model at those coefficients (Johnson 2004). So the
reference can be simulated without refitting, and without knowing why some rows were censored or coarsened.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import scipy

from pccdsl._arrays import Floats, Indices
from pccdsl._errors import Doubt, ModelError
from pccdsl._likelihood.effects.grouping import Grouping
from pccdsl._likelihood.observations.outcome import Outcome
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._likelihood.problem import Problem
from pccdsl._results.by_row.coefficient_draws import coefficient_draws
from pccdsl._results.by_row.effects import with_effects_given
from pccdsl._results.by_row.logliks import thinned
from pccdsl._results.fitted import Fitted
from pccdsl._results.predictive import Classes, Predictive
from pccdsl._tables import p_statement, table_of

__all__ = ["GoodnessOfFit"]

MOST_PEOPLE = 1_000_000
"""Of more observations a random sample is checked, which bounds the time and the memory."""
_DRAWS_FOR_THE_TABLE = 20
"""The most completions of the data over which the table is averaged. More make it less noisy, and slower."""
_OUTCOMES_FOR_THE_TABLE = 20_000
"""About so many outcomes are drawn for the table, so that large data get fewer completions, though at least two."""
_ON_AN_EDGE = 1e-10
"""A value on a class's upper edge belongs to that class, though its cumulative probability has rounding error."""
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
        statistic, df, pvalue, pair = (math.nan, 0, math.nan, "") if obstacle else _test(fitted, people, reps, random)
    notes = []
    if is_shared_out:
        notes.append("What is censored or coarsened is shared among the rows of this table by draws from the model.")
    if fitted.model.effects.classes:
        notes.append("The latent classes are drawn from their posterior, so the figures vary somewhat with the seed.")
    if problem.sample.nobs > most:
        notes.append(f"Of a random sample of {people.rows.count:,} observations.")
    if obstacle or not df:
        notes.append(Doubt(f"No test: {obstacle or 'the model has as many coefficients as the table has shares'}."))
    else:
        notes.append(
            f"Statistic {statistic:.2f} on {df} differences; {p_statement(pvalue)}, from {reps:,} simulated data sets."
        )
        notes += filter(None, [pair])
    table = table_of(table.to_dict("list"), notes)
    table.attrs["_counts"] = ("observed", "expected")
    return GoodnessOfFit(table, statistic, df, pvalue)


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
    return _People(rows, problem.outcome.take(row), grouping and grouping.take(row), weights[row])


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
        drawn = (scipy.special.ndtr(own)[:, None] > cuts + _ON_AN_EDGE).sum(axis=1) * (weight > 0)
        observed = np.bincount(drawn, weight, len(classes.labels)).round(8)
        expected = weight @ np.diff(cuts, prepend=0, append=1)
        columns = {"response": classes.response, "label": classes.labels, "observed": observed, "expected": expected}
        tables.append(pd.DataFrame(columns))
        is_shared_out |= bool(np.ptp(drawn.reshape(repeats, count), axis=0).any())
    table = pd.concat(tables, ignore_index=True)
    return table if any(predictive.responses) else table.drop(columns="response"), is_shared_out


def _test(fitted: Fitted, people: _People, reps: int, random: np.random.Generator) -> tuple[float, int, float, str]:
    """Run the test at one draw of the coefficients. Return its statistic, degrees of freedom, p-value and any note."""
    draw = coefficient_draws(fitted, random)
    # Near an edge of validity a draw may lie beyond it.
    for coefficients in (*(draw() for _ in range(_DRAWS_FOR_THE_TEST)), fitted.estimates.values):
        rows, scores = _completed(fitted, people, coefficients, random)
        if not np.isnan(scores).any():
            break
    cells = PearsonTable.of(fitted.predictive, rows, people.outcome, coefficients)
    note, pairs = "", list(itertools.combinations(fitted.predictive.responses, 2))
    if (associations := cells.associations(scores[:, None])[0]).size:
        worst = int(np.abs(associations).argmax())
        note = (
            "The test includes whether each pair of responses is independent, given the model. The strongest "
            f"association that is left is that of {' and '.join(pairs[worst])} (z = {associations[worst]:.1f})."
        )
    return *projected_test(cells, scores, fitted.estimates.factor, reps, random), note


OWN_LEVELS = np.array([0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98])
"""The quantiles at which a number's own classes are cut. The narrow end classes show tails too light or too heavy."""
_ROWS_SIMULATED = 3000
"""The reference distribution is simulated on a sample of at most so many rows, since each replicate draws them all."""
_MOST_VARIANCE_FROM_THE_DRAW = 0.25
"""A direction is projected out if the draw of the coefficients adds more than this to its standardised variance."""
_CLASSES = 10
"""The table cuts a number with many values near its deciles."""
_MOST_SINGLE_VALUES = 15
"""Up to so many values get a class each, which still makes a table that is easily read."""
_MOST_GROUPS, _MOST_CUTS_IN_ALL_GROUPS = 10, 32
"""Limits on a response's groups of rows. More cells show finer misfit, but cost power against a broad one."""
_PEOPLE_IN_A_CELL = 12
"""Rows are divided into groups only as far as leaves so many in the average cell."""
_LEAST_VARIANCE_OF_A_SUM = 0.25
"""It is added to the variance of a sum of products, so that one odd person in an all but certain class is no proof."""
_SCORES_AT_ONCE = 1_000_000
"""How many normal scores are simulated at a time, which bounds the memory."""


@dataclass(frozen=True, eq=False)
class PearsonTable:
    """The cells of the test: for each response, its classes crossed with groups of rows."""

    predictive: Predictive
    rows: Rows
    outcome: Outcome
    coefficients: Floats
    members: Sequence[Floats]
    """For each response, the indicators of the rows' groups, as rows × groups."""

    @staticmethod
    def of(predictive: Predictive, rows: Rows, outcome: Outcome, coefficients: Floats) -> PearsonTable:
        """Group the rows by how high an outcome the model expects of them."""
        members = []
        for classes, is_observed in zip(
            predictive.classes(rows, outcome), predictive.is_observed(outcome), strict=True
        ):
            cuts = classes.cuts(coefficients)
            size = cuts.shape[1] if predictive.responses[classes.response] else len(OWN_LEVELS)
            most = min(_MOST_CUTS_IN_ALL_GROUPS // size, rows.count // (_PEOPLE_IN_A_CELL * (size + 1)))
            groups = int(np.clip(most, 1, _MOST_GROUPS))
            height = np.round(cuts.sum(axis=1), 12)
            distinct = np.unique(height)
            edges = distinct[:-1] if len(distinct) <= groups else np.quantile(height, np.arange(1, groups) / groups)
            group = np.unique(np.searchsorted(edges, height), return_inverse=True)[1]
            indicators = np.eye(group.max() + 1)[group]
            if predictive.has_independent_responses:
                # Nothing is learnt of a response that a row lacks, so its draw would only add noise.
                indicators = (indicators * is_observed[:, None])[:, is_observed @ indicators > 0]
            members.append(indicators)
        return PearsonTable(predictive, rows, outcome, coefficients, members)

    def take(self, row: Indices) -> PearsonTable:
        members = [each[row] for each in self.members]
        return PearsonTable(self.predictive, self.rows.take(row), self.outcome.take(row), self.coefficients, members)

    @cached_property
    def classes(self) -> list[Classes]:
        return self.predictive.own_classes(self.rows, self.outcome, self.coefficients)

    @cached_property
    def _cuts(self) -> list[Floats]:
        return [each.cuts(self.coefficients) for each in self.classes]

    @cached_property
    def _cuts_as_scores(self) -> list[Floats]:
        return [scipy.special.ndtri(np.clip(cuts, 0, 1)) for cuts in self._cuts]

    def expected(self, coefficients: Floats | None = None) -> Floats:
        """Compute the expected count of each cell, by default at the table's own coefficients."""
        cuts = self._cuts if coefficients is None else [each.cuts(coefficients) for each in self.classes]
        shares = (np.diff(each, prepend=0, append=1) for each in cuts)
        return np.concatenate([(own.T @ members).ravel() for own, members in zip(shares, self.members, strict=True)])

    def counts(self, scores: Floats) -> Floats:
        """Count normal scores, given as responses × data sets × rows, into data sets × cells."""
        cells = []
        for own, cuts, members in zip(scores, self._cuts_as_scores, self.members, strict=True):
            everybody = np.broadcast_to(members.sum(axis=0), (len(own), members.shape[1]))
            above = np.stack([everybody, *((own > cut) @ members for cut in cuts.T), 0 * everybody], axis=1)
            cells.append(-np.diff(above, axis=1).reshape(len(own), -1))
        return np.hstack(cells)

    def associations(self, scores: Floats) -> Floats:
        """Compute data sets × pairs of responses: the standardised sum of the products of their residuals.

        A residual is the number of a response's class less its mean. Latent classes reproduce each response's own
        table, so only these products can show that two responses depend on each other beyond what they share.
        """
        if not self.predictive.has_independent_responses:
            return np.zeros((scores.shape[1], 0))
        residuals, variances = [], []
        for own, cuts, limits, members in zip(scores, self._cuts, self._cuts_as_scores, self.members, strict=True):
            is_observed, mean = members.sum(axis=1), (1 - cuts).sum(axis=1)
            residuals.append((sum(own > limit for limit in limits.T) - mean) * is_observed)
            variances.append(((1 - cuts) @ (2 * np.arange(cuts.shape[1]) + 1) - mean**2) * is_observed)
        by_set, one, other = np.stack(residuals, axis=1), *np.triu_indices(len(residuals), 1)
        spreads = np.sqrt(np.array(variances) @ np.array(variances).T + _LEAST_VARIANCE_OF_A_SUM)
        return np.asarray(((by_set @ by_set.swapaxes(1, 2)) / spreads)[:, one, other])


def projected_test(
    cells: PearsonTable, scores: Floats, factor: Floats, reps: int, random: np.random.Generator
) -> tuple[float, int, float]:
    """Compute the statistic, its degrees of freedom, and its p-value from `reps` simulated data sets.

    It is Pearson's, less the directions in which the coefficients move the expected counts. `scores` is responses ×
    rows of normal scores, and `factor` is a square root of the estimates' covariance.
    """
    count, at = cells.rows.count, cells.coefficients
    few = cells if count <= _ROWS_SIMULATED else cells.take(random.choice(count, _ROWS_SIMULATED, replace=False))
    times = count / few.rows.count
    expected = np.maximum(cells.expected(), 0)
    of_few = np.maximum(few.expected(), 0)
    # One is added to each expected count, so that a single person in an all but empty cell is no proof.
    differences = (cells.counts(scores[:, None])[0] - expected) / np.sqrt(expected + times)
    scale = 1 / np.sqrt(of_few + 1)
    # Where the coefficients move the counts, the draw has added only noise, and the fit had left nothing to see.
    moves = np.array([few.expected(at + 1e-3 * direction) - of_few for direction in factor.T]).reshape(-1, len(of_few))
    _, sizes, directions = np.linalg.svd(np.nan_to_num(moves) * 1e3 * scale * np.sqrt(times), full_matrices=False)
    dropped = directions[sizes**2 > _MOST_VARIANCE_FROM_THE_DRAW]
    df = int((expected > 1e-3).sum()) - sum(members.shape[1] for members in cells.members) - len(dropped)
    associations = cells.associations(scores[:, None])
    # The few associations would be lost among many cells, so they are weighted to vary as much as those do.
    weight = math.sqrt(max(1, df / max(1, associations.size)))
    df = max(df, 0) + associations.size
    if df <= 0:
        return np.nan, 0, np.nan

    def statistics(values: Floats) -> Floats:
        return np.asarray((values**2).sum(axis=1) - ((values @ dropped.T) ** 2).sum(axis=1))

    are_independent = len(scores) == 1 or cells.predictive.has_independent_responses
    root = np.eye(len(scores)) if are_independent else np.linalg.cholesky(cells.predictive.correlations(at))
    observed = float(statistics(differences[None])[0] + weight * (associations**2).sum())
    batch = max(1, _SCORES_AT_ONCE // (few.rows.count * len(root)))
    as_large = 0
    for start in range(0, reps, batch):
        drawn = np.tensordot(root, random.standard_normal((len(root), min(batch, reps - start), few.rows.count)), 1)
        simulated = statistics((few.counts(drawn) - of_few) * scale) + weight * (few.associations(drawn) ** 2).sum(
            axis=1
        )
        as_large += int((simulated >= observed - 1e-9).sum())
    return observed, df, (1 + as_large) / (1 + reps)


def classes_of_values(values: Floats, are_counts: bool = False) -> tuple[Floats, list[str]]:
    """Choose round classes for a number's values. Return the upper ends of all but the last, and the labels of all."""
    if are_counts and np.quantile(values, 0.99) - values.min() <= _MOST_SINGLE_VALUES:
        lowest, highest = math.floor(values.min()), math.floor(np.quantile(values, 0.99))
        edges = np.arange(lowest, max(lowest + 1, highest), dtype=float)
    elif len(edges := np.unique(values)) > _MOST_SINGLE_VALUES:
        quantiles = np.unique(np.quantile(values, np.arange(1, _CLASSES) / _CLASSES))
        gaps = np.gradient(quantiles) if len(quantiles) > 1 else [float(np.ptp(values)) or 1.0]
        rounded = [
            round(value, 1 - math.floor(math.log10(2 * gap))) for value, gap in zip(quantiles, gaps, strict=True)
        ]
        edges = np.unique(np.floor(quantiles) if are_counts else rounded)
    if not are_counts:
        inner = [f"{low:.10g} to {high:.10g}" for low, high in itertools.pairwise(edges)]
        return edges, [f"up to {edges[0]:.10g}", *inner, f"over {edges[-1]:.10g}"]
    runs = [
        f"{high:.0f}" if high == low + 1 else f"{low + 1:.0f} to {high:.0f}"
        for low, high in itertools.pairwise([-1, *edges])
    ]
    return edges, [*runs, f"{edges[-1] + 1:.0f} or more"]
