"""What follows from the distribution of a number: predictions, statistics, draws, residuals and classes.

Each result is a function of a `Mixture`. `of_each_row` and `of_all_rows` build the mixtures over any random effects.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import scipy

from pccdsl._arrays import Flags, Floats, Indices
from pccdsl._data.columns import FrameColumns
from pccdsl._data.table import Table
from pccdsl._errors import DataError, ModelError, caution, counted, muted
from pccdsl._families.number.expansion import outcome_nodes
from pccdsl._families.number.fitted.distribution import Distribution, Mixture, log_between, part_way, within_window
from pccdsl._families.number.model import NumberModel
from pccdsl._families.number.outcomes import Observations, limit_values, read_window
from pccdsl._likelihood.effects.averaging import Averaging, RowEffects, prior_effects
from pccdsl._likelihood.marginals import CategoryProbabilities, Marginal
from pccdsl._likelihood.observations.outcome import Outcome
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._results.by_row.predictions import RowsOfPeople
from pccdsl._results.checks.goodness import OWN_LEVELS, classes_of_values
from pccdsl._results.predictive import Classes, NewRows, Predictive, Statistic, refusal

_NEGLIGIBLE_SHARE = 1e-9
"""A node of the effects with less weight is left out if the formula is not valid there."""
_AVERAGING = Averaging(watched=2, slack=1e-9, cells=16_384)
"""The rule over the effects is refined by the first two results, such as the mean and the median."""


class NumberPredictive(Predictive):
    model: NumberModel

    why_invalid = (
        "the formula is no distribution, or its tail is too heavy for a mean, or a cure leaves a quantile infinite"
    )
    default_expression = "{mean()}"

    @property
    def columns(self) -> list[str]:
        return ["mean", "median"]

    @property
    def responses(self) -> dict[str, list[str] | None]:
        return {"": None}

    def chosen_marginals(self, response: str | None, purpose: str) -> list[Marginal]:
        raise ModelError("this model has one outcome, so leave out the response")

    def probabilities(self, response: str | None) -> CategoryProbabilities:
        raise refusal("prob", "its outcome is a number; use {cdf(t)} in nlcom, or in expr= of predict")

    def predicted(
        self, rows: Rows, outcome: Outcome | None, coefficients: Floats, effects: RowEffects | None
    ) -> Floats:
        """Compute rows × (mean, median), given the outcome's range, or without an outcome before any truncation."""
        lower, upper = np.full(rows.count, -np.inf), np.full(rows.count, np.inf)
        if isinstance(outcome, Observations):
            lower, upper = outcome.lower, outcome.upper

        def results(mixture: Mixture, unit: Indices) -> Floats:
            return mean_and_median(mixture, lower[unit], upper[unit])

        return of_each_row(self.model, rows, coefficients, results, effects)

    def outcome_to_condition_on(self, table: Table) -> Observations:
        seen = self.model.read_outcome(table)
        self.warn_of_missing_outcomes(table, seen, "distribution")
        return seen.or_anywhere_in_the_window()

    def check_statistic(self, statistic: Statistic) -> None:
        if statistic.name == "prob":
            self.probabilities(None)

    def by_row(
        self, statistic: Statistic, arguments: Floats, rows: Rows, coefficients: Floats
    ) -> tuple[Floats, Floats]:
        results = partial(_with_gradient, statistic.name, arguments)
        effects = prior_effects(self.model.effects, rows, coefficients)
        both = of_each_row(self.model, rows, coefficients, results, effects)
        return both[:, 0], both[:, 1:]

    def of_population(
        self, statistic: Statistic, argument: float, rows: Rows, shares: Floats, coefficients: Floats
    ) -> tuple[float, Floats]:
        """Compute a statistic of all rows together. A quantile is that of their mixture, not a mean of quantiles."""
        if statistic.name != "quantile":
            with np.errstate(all="ignore"):
                return super().of_population(statistic, argument, rows, shares, coefficients)
        results = partial(_with_gradient, statistic.name, np.array([argument]))
        both = of_all_rows(self.model, rows, shares, coefficients, results)
        return float(both[0]), both[1:]

    def simulated(self, new: NewRows, coefficients: Floats, blank: Flags, random: np.random.Generator) -> pd.DataFrame:
        return self._with_draws(new, *read_window(new.table, self.model.expansion), coefficients, blank, random)

    def imputed(
        self, new: NewRows, outcome: Outcome, coefficients: Floats, blank: Flags, random: np.random.Generator
    ) -> pd.DataFrame:
        assert isinstance(outcome, Observations)
        blank = blank & ~outcome.is_exact[:, None]
        return self._with_draws(new, outcome.lower, outcome.upper, coefficients, blank, random, keeps_the_rest=True)

    def _with_draws(
        self,
        new: NewRows,
        lower: Floats,
        upper: Floats,
        coefficients: Floats,
        blank: Flags,
        random: np.random.Generator,
        keeps_the_rest: bool = False,
    ) -> pd.DataFrame:
        """Return the table with outcomes drawn between these ends, by inverting the distribution function.

        With `keeps_the_rest`, a row that gets no draw keeps what it had.
        """
        spec, copies = self.model.expansion.spec, RowsOfPeople(self.model.expansion.spec, new)
        row, values = copies.among_complete, np.full(len(copies.source), np.nan)
        levels = _uniform(random, len(row))

        def draws(mixture: Mixture, unit: Indices) -> Floats:
            return mixture.quantiles_between(lower[row[unit]], upper[row[unit]], levels[unit])

        drawn = of_each_row(self.model, copies.rows, coefficients, draws) if len(row) else levels
        if (bad := np.isnan(drawn)).any():
            place = new.table.place(int(row[bad.argmax()]))
            caution(f"{place}: no draw for {counted(int(bad.sum()), 'row')} in which the formula is no distribution")
        values[copies.is_complete] = np.where(blank[row, 1], np.nan, drawn)
        frame, is_whole = copies.repeated_frame(), self.model.expansion.is_count and np.isfinite(values).all()
        for node in outcome_nodes(spec):
            name = new.whole.names[new.whole.position(node.word)] if new.whole.has(node.word) else node.word
            kept = frame[name].where(np.isnan(values), values) if keeps_the_rest and np.isnan(values).any() else values
            frame[name] = values.astype(np.int64) if is_whole else kept
        if spec.has("censored"):
            self._warn_of_stale_censoring(frame, ~np.isnan(values), new.whole.name)
        return frame

    def _warn_of_stale_censoring(self, frame: pd.DataFrame, is_drawn: Flags, name: str) -> None:
        """A fit of the same text to these data would take exact draws for limits, wherever censored() marks them."""
        frame.attrs["notes"] = ["The values are exact, whatever the columns in censored() say. Fit them without it."]
        try:
            with muted():
                marks = limit_values(Table(FrameColumns(frame), name), self.model.expansion, ["censored"])
        except DataError:
            return  # Without those columns, the same text cannot be fitted.
        if any((marked[is_drawn] == 1).any() for marked in marks.values()):
            caution(
                f"{name}: the drawn values are exact, but censored() would still mark some of them. Fit the result "
                "without censored(), or censor the draws yourself and set those columns anew"
            )

    def normal_scores(self, rows: Rows, outcome: Outcome, coefficients: Floats, random: np.random.Generator) -> Floats:
        """Compute randomised quantile residuals (Dunn and Smyth 1996), as 1 × rows."""
        assert isinstance(outcome, Observations)
        levels = _uniform(random, rows.count)

        def scores(mixture: Mixture, unit: Indices) -> Floats:
            seen, every, ends = outcome.take(unit), np.arange(len(unit)), mixture.distribution.ends
            low, high = ends(every, seen.lower, seen.upper)
            # An exact value outside the support is not far out, but impossible.
            is_possible = (low < high) | (np.isfinite(low) & (mixture.distribution.step == 0) & seen.is_exact)
            if not is_possible.all():
                is_possible |= seen.is_exact & (mixture.distribution.densities(seen.lower) > 0)
            log_odds = within_window(part_way(low, high, levels[unit]), *ends(every, seen.floor, seen.ceiling))
            in_lower_tail = scipy.special.ndtri_exp(scipy.special.log_expit(-np.abs(log_odds)))
            return np.where(is_possible, -np.sign(log_odds) * in_lower_tail, np.nan)

        return of_each_row(self.model, rows, coefficients, scores)[None]

    def classes(self, rows: Rows, outcome: Outcome) -> list[Classes]:
        assert isinstance(outcome, Observations)
        is_count = self.model.expansion.is_count
        # The edges should be those of the data's own ranges, where these have few.
        ends = np.concatenate([outcome.lower - (is_count & ~outcome.is_exact), outcome.upper])
        edges, labels = classes_of_values(np.maximum(ends[np.isfinite(ends)], 0 if is_count else -np.inf), is_count)
        in_each_row = np.broadcast_to(edges, (rows.count, len(edges)))
        return [Classes("", labels, partial(self.cumulative, rows, outcome, in_each_row))]

    def own_classes(self, rows: Rows, outcome: Outcome, coefficients: Floats) -> list[Classes]:
        assert isinstance(outcome, Observations)

        def quantiles(mixture: Mixture, unit: Indices) -> Floats:
            window = outcome.floor[unit], outcome.ceiling[unit]
            return np.column_stack([mixture.quantiles_between(*window, level) for level in OWN_LEVELS])

        edges = of_each_row(self.model, rows, coefficients, quantiles)
        return [Classes("", [], partial(self.cumulative, rows, outcome, edges))]

    def cumulative(
        self, rows: Rows, seen: Observations, edges: Floats, coefficients: Floats, effects: RowEffects | None = None
    ) -> Floats:
        """Compute P(Y ≤ edge) within each row's window of truncation, as rows × edges."""

        def within(mixture: Mixture, unit: Indices) -> Floats:
            every = np.arange(len(unit))
            low = mixture.log_odds(every, seen.floor[unit] - mixture.distribution.step)[:, None]
            high = mixture.log_odds(every, seen.ceiling[unit])[:, None]
            at_edges = mixture.log_odds(np.repeat(every, edges.shape[1]), edges[unit].ravel()).reshape(len(unit), -1)
            return np.asarray(scipy.special.expit(within_window(np.clip(at_edges, low, high), low, high)))

        return of_each_row(self.model, rows, coefficients, within, effects)


def _with_gradient(name: str, arguments: Floats, mixture: Mixture, unit: Indices) -> Floats:
    """Compute the statistic `name` as units × (1 + coefficients): its value, and then its gradient."""
    if name == "mean":
        return mixture.average(np.column_stack(mixture.distribution.means_and_gradients()))
    if name == "quantile":
        return quantile_with_gradient(mixture, arguments[unit])
    y = arguments[unit]
    gradients = mixture.distribution.cdf_gradients(np.tile(y, len(mixture.shares)))
    return np.column_stack([scipy.special.expit(mixture.log_odds(np.arange(len(y)), y)), mixture.average(gradients)])


def _uniform(random: np.random.Generator, count: int) -> Floats:
    """Draw uniform numbers that are never exactly 0."""
    return random.uniform(2.0**-54, 1, count)


OfMixture = Callable[[Mixture, Indices], Floats]
"""A function from a mixture, and the numbers of its units among all units, to an array of units × results."""


def of_each_row(
    model: NumberModel, rows: Rows, coefficients: Floats, results: OfMixture, effects: RowEffects | None = None
) -> Floats:
    """Compute the `results` of each row's distribution, which is the mixture over any `effects`."""

    def of_block(repeated: Rows, shares: Floats, unit: Indices) -> Floats:
        return results(_mixture(model.distribution(repeated, coefficients), shares, shares), unit)

    return _AVERAGING.of_each_row(rows, effects, of_block)


def of_all_rows(model: NumberModel, rows: Rows, shares: Floats, coefficients: Floats, results: OfMixture) -> Floats:
    """Compute the `results` of one mixture of all the rows, with these `shares`, and over any random effects."""

    def of_all(repeated: Rows, mixed: Floats) -> Floats:
        weights = (mixed.reshape(-1, len(shares)) / shares).reshape(-1, 1)
        mixture = _mixture(model.distribution(repeated, coefficients), mixed[:, None], weights)
        return np.asarray(results(mixture, np.zeros(1, np.intp))[0])

    with np.errstate(all="ignore"):
        effects = prior_effects(model.effects, rows, coefficients)
        return replace(_AVERAGING, cells=sys.maxsize).of_all_rows(rows, shares, effects, of_all)


def _mixture(distribution: Distribution, shares: Floats, weights_of_nodes: Floats) -> Mixture:
    """Build the mixture without the remote nodes of the effects at which the formula is not valid."""
    if (is_remote := weights_of_nodes < _NEGLIGIBLE_SHARE).any():
        shares = np.where(is_remote & ~distribution.is_valid.reshape(shares.shape), 0, shares)
    return Mixture(distribution, shares)


def quantile_with_gradient(mixture: Mixture, levels: Floats) -> Floats:
    """Compute quantiles, and their gradients −dF/f by implicit differentiation. A gradient is NaN on a jump of F."""
    quantiles = mixture.quantiles(np.arange(len(levels)), scipy.special.logit(levels))
    distribution, at = mixture.distribution, np.tile(quantiles, len(mixture.shares))
    slopes, densities = mixture.average(distribution.cdf_gradients(at)), mixture.average(distribution.densities(at))
    is_on_a_jump = np.abs(mixture.log_odds(np.arange(len(levels)), quantiles) - scipy.special.logit(levels)) > 1e-6
    return np.column_stack([quantiles, np.where(is_on_a_jump[:, None], np.nan, -slopes / densities[:, None])])


def mean_and_median(mixture: Mixture, lower: Floats, upper: Floats) -> Floats:
    """Compute units × (mean, median), given that the outcome lies between these ends.

    The mixture's shares must already be conditional on that.
    """
    distribution, ends = mixture.distribution, [np.tile(end, len(mixture.shares)) for end in (lower, upper)]
    means, is_exact = distribution.means(*ends), lower == upper
    if len(mixture.shares) > 1:
        logs = log_between(*distribution.ends(np.arange(len(means)), *ends)).reshape(mixture.shares.shape)
        means = mixture.average(means)
        # The quantile is of a mixture that is then cut to these ends, which would count them a second time.
        is_possible = (mixture.shares > 0) & ((logs > -np.inf) | is_exact)
        before = np.where(is_possible, np.log(mixture.shares) - np.where(is_exact, 0, logs), -np.inf)
        mixture = Mixture(distribution, scipy.special.softmax(before, axis=0))
    means = np.where(is_exact, lower, np.where(mixture.is_valid, means, np.nan))
    return np.column_stack([means, mixture.quantiles_between(lower, upper, 0.5)])
