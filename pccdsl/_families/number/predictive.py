"""What follows from the distribution of a number: predictions, statistics, draws, residuals and classes.

Each result is a function of a `Mixture`. `Mixtures` builds those over any random effects, in pieces of bounded size.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import scipy

from pccdsl._arrays import Flags, Floats
from pccdsl._data.columns import FrameColumns
from pccdsl._data.table import Table
from pccdsl._errors import DataError, ModelError, caution, counted, muted
from pccdsl._families.number.expansion import outcome_nodes
from pccdsl._families.number.fitted.distribution import (
    CENTRAL,
    Mixture,
    log_between,
    part_way,
    within_window,
)
from pccdsl._families.number.fitted.mixtures import Mixtures, Piece, finite_part
from pccdsl._families.number.model import NumberModel
from pccdsl._families.number.outcomes import Observations, limit_values, read_window
from pccdsl._likelihood.effects.averaging import CELLS, Averaging, RowEffects, prior_effects
from pccdsl._likelihood.marginals import CategoryProbabilities, Marginal
from pccdsl._likelihood.observations.outcome import Outcome
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._results.by_row.predictions import RowsOfPeople
from pccdsl._results.checks.goodness import OWN_LEVELS, classes_of_values
from pccdsl._results.derivatives import Variables, product, quotient
from pccdsl._results.predictive import MEAN_BETWEEN, Classes, NewRows, Predictive, Statistic, refusal
from pccdsl._roots import FULL_PRECISION

_PARTIAL_MEAN, _SHARE_BETWEEN = "partial mean", "share between"
"""The names of E[Y; a < Y ≤ b] and P(a < Y ≤ b) as statistics. Their quotient is {mean(a, b)}."""
_QUOTIENTS = {MEAN_BETWEEN: (_PARTIAL_MEAN, _SHARE_BETWEEN), "hazard": ("density", "survival")}
"""For all rows together, these statistics are quotients of two averages."""
_AT_A_VALUE = ("cdf", "density", "hazard", "survival")
_AVERAGING = Averaging(watched=2, slack=1e-9)
"""The rule over the effects is refined by the first two results, such as a value and its first derivative."""
_ROUGHLY = Averaging(slack=2e-4, bounded=True)
"""For a curve in a picture. Two rules that differ by this share of its height differ by less than a pixel."""
_CHANGE_IN_F = 1e-3
"""A count's quantile has converged once F there changes less than this, since two rough rules can agree on a count.

The error of the finer rule is then near the square of this, or less.
"""
_PIECES_KEPT = 6
"""A quantile of all rows passes over them many times. Up to so many pieces are kept, and more are built anew."""


class NumberPredictive(Predictive):
    model: NumberModel

    why_invalid = (
        "the formula is no distribution, its tail is too heavy for a mean, a range or a tail has the probability 0, or "
        "a cure leaves a mean or a quantile infinite, as it does not leave {censoredmean(0, t)}"
    )

    def default_expression(self, response: str | None) -> str:
        return "{mean()}"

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

        def means(piece: Piece) -> Floats:
            return _means_between(piece.mixture, lower[piece.unit], upper[piece.unit])

        def medians(piece: Piece) -> Floats:
            ends = lower[piece.unit], upper[piece.unit]
            mixture = _before_conditioning(piece.mixture, *ends)
            values = mixture.quantiles_between(*ends, 0.5)
            return np.column_stack([values, _watched(values, partial(mixture.tails, mixture.all_units), mixture)])

        results = np.column_stack([lower, upper])
        if len(unknown := np.flatnonzero(lower != upper)):
            mixtures = Mixtures(self.model, rows, coefficients, effects)
            results[unknown, :1] = mixtures.for_means(lower, upper).of_each_row(_AVERAGING, means, unknown)
            # A count's median is decided by probabilities near 1/2, so the costly sums far out can be left out.
            of_medians = replace(_AVERAGING, bounded=self.model.expansion.is_count)
            results[unknown, 1] = mixtures.of_each_row(of_medians, medians, unknown)[:, 0]
        return results

    def outcome_to_condition_on(self, table: Table) -> Observations:
        seen = self.model.read_outcome(table)
        self.warn_of_missing_outcomes(table, seen, "distribution")
        return seen.or_anywhere_in_the_window()

    def check_statistic(self, statistic: Statistic) -> None:
        if statistic.name == "prob":
            self.probabilities(None)

    @property
    def predicted_statistics(self) -> list[Statistic]:
        return [Statistic("mean"), Statistic("quantile")]

    @property
    def _is_truncated_given_effects(self) -> bool:
        spec = self.model.expansion.spec
        return spec.has("truncated") and spec.truncated.of != "groups"

    def notes_on(self, statistics: Sequence[Statistic]) -> list[str]:
        spec, names = self.model.expansion.spec, {statistic.name for statistic in statistics}
        steps = {"censored": "censoring", "truncated": "truncation"}
        terms = {
            "censored": "{censoredmean(a, b)} is the mean of the outcome held within a and b",
            "truncated": "{mean(a, b)} is the mean given that the outcome is above a and at most b",
        }
        notes = []
        nouns = {"mean": "means", "quantile": "quantiles", "cdf": "probabilities", "density": "densities"}
        if (options := list(filter(spec.has, steps))) and (plain := [nouns[name] for name in nouns if name in names]):
            before = " and ".join(map(steps.__getitem__, options))
            note = f"{' and '.join(plain).capitalize()} are those of the outcome before {before}."
            if "mean" in names:
                note += f" For what is observed, {', and '.join(map(terms.__getitem__, options))}."
            notes.append(note)
        if MEAN_BETWEEN in names and spec.is_mixture and self._is_truncated_given_effects:
            notes.append("As the model truncates each row given its effects, so does {mean(a, b)}.")
        if "hazard" in names and spec.is_mixture:
            notes.append("The hazard is that of the survivors over all groups, of whom the frail are ever fewer.")
        return notes

    def by_row(
        self, statistic: Statistic, arguments: Sequence[Floats], rows: Rows, coefficients: Floats, variables: Variables
    ) -> Floats:
        def jets(piece: Piece) -> Floats:
            mixture, own = piece.mixture, [argument[piece.unit] for argument in arguments]
            if statistic.name == "quantile":
                values = mixture.quantiles(mixture.all_units, scipy.special.logit(own[0][:, 0, 0]))
                watched = _watched(values, partial(mixture.tails, mixture.all_units), mixture)
                found = _quantile_jets(values, own[0], partial(piece.cdf, variables), mixture.distribution.step)
            else:
                found = at_a_value(piece, own[0]) if statistic.name in _AT_A_VALUE else mean(piece, own)
                watched = found[:, 0, 0]
            return np.column_stack([watched, found.reshape(len(found), -1)])

        def at_a_value(piece: Piece, y: Floats) -> Floats:
            if statistic.name == "hazard":
                return quotient(piece.density(variables, y), piece.survival(variables, y))
            if statistic.name == "cdf":
                return piece.cdf(variables, y)[0]
            return piece.density(variables, y) if statistic.name == "density" else piece.survival(variables, y)

        def mean(piece: Piece, ends: Sequence[Floats]) -> Floats:
            if not ends:
                return piece.means(variables)
            sums, totals = piece.partial_means(variables, *ends)
            if statistic.name in (_PARTIAL_MEAN, _SHARE_BETWEEN):
                return piece.average(variables, sums if statistic.name == _PARTIAL_MEAN else totals)
            if statistic.name != MEAN_BETWEEN:
                return piece.average(variables, sums) + _held_at_the_ends(piece, variables, *ends)
            if self._is_truncated_given_effects:
                return piece.average(variables, quotient(sums, totals))
            return quotient(piece.average(variables, sums), piece.average(variables, totals))

        effects = prior_effects(self.model.effects, rows, coefficients, variables.columns)
        mixtures = Mixtures(self.model, rows, coefficients, effects, variables.columns)
        if statistic.name not in ("quantile", *_AT_A_VALUE):
            mixtures = mixtures.for_means(*(end[:, 0, 0] for end in arguments))
        averaging = replace(
            _AVERAGING, watched=1 + max(2, variables.shape[1]), cells=min(CELLS, variables.rows_at_once)
        )
        return mixtures.of_each_row(averaging, jets)[:, 1:].reshape(rows.count, *variables.shape)

    def pools(self, statistic: Statistic) -> bool:
        """Truncated rows were seen only within their range, so each counts once in {mean(a, b)}, however unlikely."""
        is_truncated = self.model.expansion.spec.has("truncated")
        return statistic.name in ("quantile", "hazard") or (statistic.name == MEAN_BETWEEN and not is_truncated)

    def of_population(
        self, statistic: Statistic, arguments: Sequence[Floats], rows: Rows, shares: Floats, coefficients: Floats
    ) -> Floats:
        """Compute a statistic of all rows together. A quantile is that of their mixture, not a mean of quantiles."""
        averaged = partial(super().of_population, arguments=arguments, rows=rows, shares=shares)
        if statistic.name in _QUOTIENTS and self.pools(statistic):
            parts = (averaged(Statistic(name), coefficients=coefficients) for name in _QUOTIENTS[statistic.name])
            with np.errstate(all="ignore"):
                return quotient(*parts)
        if statistic.name != "quantile":
            return averaged(statistic, coefficients=coefficients)
        variables = Variables(self.model)
        mixtures = Mixtures(self.model, rows, coefficients, prior_effects(self.model.effects, rows, coefficients))
        averaging = replace(_AVERAGING, watched=3, cells=min(CELLS, variables.rows_at_once))
        return mixtures.of_all_rows(averaging, partial(_quantile_of_all, arguments[0], shares, variables))[
            None, 1:, None
        ]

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

        def draws(piece: Piece) -> Floats:
            return piece.mixture.quantiles_between(lower[row[piece.unit]], upper[row[piece.unit]], levels[piece.unit])

        drawn = lower[row].astype(float)
        if len(unknown := np.flatnonzero(lower[row] != upper[row])):
            drawn[unknown] = Mixtures(self.model, copies.rows, coefficients).of_each_row(_AVERAGING, draws, unknown)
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
            self._warn_of_stale_censoring(frame, copies, values, coefficients)
        return frame

    def _warn_of_stale_censoring(
        self, frame: pd.DataFrame, copies: RowsOfPeople, values: Floats, coefficients: Floats
    ) -> None:
        """A fit of the same text to these data would take exact draws for limits, wherever censored() marks them.

        That does no harm at an end of the support, where the mark is how a mass is fitted.
        """
        name, drawn = copies.new.whole.name, values[copies.is_complete]
        frame.attrs["notes"] = ["The values are exact, whatever the columns in censored() say. Fit them without it."]
        try:
            with muted():
                marks = limit_values(Table(FrameColumns(frame), name), self.model.expansion, ["censored"])
        except DataError:
            return  # Without those columns, the same text cannot be fitted.

        def has_more_beyond(sign: int, piece: Piece) -> Floats:
            beside = drawn[piece.unit] + sign * np.fmax(np.spacing(np.abs(drawn[piece.unit])), 1e-300)
            return (sign * piece.mixture.log_odds(piece.mixture.all_units, beside) < np.inf).astype(float)

        mixtures, is_stale = Mixtures(self.model, copies.rows, coefficients), False
        for (_, side), marked in marks.items():
            if len(row := np.flatnonzero((marked[copies.is_complete] == 1) & ~np.isnan(drawn))):
                beyond = partial(has_more_beyond, -1 if side == "left" else 1)
                is_stale |= bool(mixtures.of_each_row(_AVERAGING, beyond, row).any())
        if is_stale:
            caution(
                f"{name}: the drawn values are exact, but censored() would still mark some of them. Fit the result "
                "without censored(), or censor the draws yourself and set those columns anew"
            )

    def normal_scores(self, rows: Rows, outcome: Outcome, coefficients: Floats, random: np.random.Generator) -> Floats:
        """Compute randomised quantile residuals (Dunn and Smyth 1996), as 1 × rows."""
        assert isinstance(outcome, Observations)
        levels = _uniform(random, rows.count)

        def scores(piece: Piece) -> Floats:
            seen, mixture = outcome.take(piece.unit), piece.mixture
            low, high = mixture.ends(seen.lower, seen.upper)
            # An exact value outside the support is not far out, but impossible.
            is_possible = (low < high) | (np.isfinite(low) & (mixture.distribution.step == 0) & seen.is_exact)
            if not is_possible.all():
                is_possible |= seen.is_exact & mixture.distribution.has_density(mixture.members[0], seen.lower)
            log_odds = within_window(part_way(low, high, levels[piece.unit]), *mixture.ends(seen.floor, seen.ceiling))
            in_lower_tail = scipy.special.ndtri_exp(scipy.special.log_expit(-np.abs(log_odds)))
            return np.where(is_possible, -np.sign(log_odds) * in_lower_tail, np.nan)

        return Mixtures(self.model, rows, coefficients).of_each_row(_AVERAGING, scores)[None]

    def classes(self, rows: Rows, outcome: Outcome) -> list[Classes]:
        assert isinstance(outcome, Observations)
        is_count = self.model.expansion.is_count
        # The edges should be those of the data's own ranges, where these have few.
        ends = np.concatenate([outcome.lower - (is_count & ~outcome.is_exact), outcome.upper])
        edges, labels = classes_of_values(np.maximum(ends[np.isfinite(ends)], 0 if is_count else -np.inf), is_count)
        if not is_count and edges[-1] == self.model.expansion.support[1]:
            labels[-1] = f"at {edges[-1]:.10g}"
        return [Classes("", labels, partial(self._cumulative, rows, outcome, edges))]

    def own_classes(self, rows: Rows, outcome: Outcome, coefficients: Floats) -> list[Classes]:
        assert isinstance(outcome, Observations)

        def quantiles(piece: Piece) -> Floats:
            window = outcome.floor[piece.unit], outcome.ceiling[piece.unit]
            return np.column_stack([piece.mixture.quantiles_between(*window, level) for level in OWN_LEVELS])

        edges = Mixtures(self.model, rows, coefficients).of_each_row(_AVERAGING, quantiles)
        return [Classes("", [], partial(self._cumulative, rows, outcome, edges))]

    def _cumulative(self, rows: Rows, seen: Observations, edges: Floats, coefficients: Floats) -> Floats:
        """Compute P(Y ≤ edge) within each row's window of truncation, as rows × edges."""

        def within(piece: Piece) -> Floats:
            own = edges if edges.ndim == 1 else edges[piece.unit]
            return _cumulative(piece.mixture, seen.floor[piece.unit], seen.ceiling[piece.unit], own)

        return Mixtures(self.model, rows, coefficients).of_each_row(_AVERAGING, within)

    def curve(self, rows: Rows, shares: Floats, window: tuple[float, float], y: Floats, coefficients: Floats) -> Floats:
        """Average P(Y ≤ y) within a window over the rows and any random effects, as accurately as a picture needs."""

        def averaged(pieces: Callable[[], Iterable[Piece]]) -> Floats:
            total = np.zeros(len(y))
            for piece in pieces():
                floor, ceiling = (np.full(len(piece.unit), end) for end in window)
                total += shares[piece.unit] @ _cumulative(piece.mixture, floor, ceiling, y)
            return total

        effects = prior_effects(self.model.effects, rows, coefficients)
        return Mixtures(self.model, rows, coefficients, effects).for_means().of_all_rows(_ROUGHLY, averaged)

    def heights(
        self, name: str, rows: Rows, shares: Floats, window: tuple[float, float], y: Floats, coefficients: Floats
    ) -> Floats:
        """Compute the "density" of all these rows together within a window, or their "hazard", for a picture."""

        def averaged(pieces: Callable[[], Iterable[Piece]]) -> Floats:
            totals = np.zeros((2, len(y)))
            for piece in pieces():
                mixture, distribution = piece.mixture, piece.mixture.distribution
                row, at = distribution.all_rows.repeat(len(y)), np.tile(y, len(distribution.all_rows))
                each = distribution.density(row, at, 0, in_y=False).value.reshape(-1, len(y))
                low, high = mixture.ends(*(np.full(len(piece.unit), end) for end in window))
                weights = shares[piece.unit] / np.exp(log_between(low, high))
                at_risk = mixture.tails_on_grid(y - distribution.step)[1]
                totals += weights @ np.array([mixture.average(each[mixture.members.ravel()]), at_risk])
            return np.asarray(np.nan_to_num(totals.ravel(), posinf=0))

        effects = prior_effects(self.model.effects, rows, coefficients)
        mixtures = Mixtures(self.model, rows, coefficients, effects).for_means()
        densities, at_risk = mixtures.of_all_rows(_ROUGHLY, averaged).reshape(2, -1)
        return np.asarray(densities if name == "density" else densities / at_risk)


def _cumulative(mixture: Mixture, floor: Floats, ceiling: Floats, edges: Floats) -> Floats:
    """Compute P(Y ≤ edge) within each unit's window, as units × edges. The edges may be common to all units."""
    units, count = mixture.all_units, edges.shape[-1]
    low, high = (end[:, None] for end in mixture.ends(floor, ceiling))
    if edges.ndim == 1:
        at_edges = np.subtract(*np.log(mixture.tails_on_grid(edges)))
    else:
        at_edges = mixture.central_log_odds(np.repeat(units, count), edges.ravel()).reshape(-1, count)
    # Conditioning on a window with little probability magnifies any error.
    if len(narrow := np.flatnonzero(log_between(low, high) < -CENTRAL)):
        own = np.broadcast_to(edges, at_edges.shape)[narrow]
        at_edges[narrow] = np.column_stack([mixture.log_odds(narrow, edge) for edge in own.T])
    return np.asarray(scipy.special.expit(within_window(np.clip(at_edges, low, high), low, high)))


def _uniform(random: np.random.Generator, count: int) -> Floats:
    """Draw uniform numbers that are never exactly 0."""
    return random.uniform(2.0**-54, 1, count)


def _watched(quantiles: Floats, tails: Callable[[Floats], Floats], mixture: Mixture) -> Floats:
    """Make numbers that converge to six digits as the rule over the effects is refined, once these quantiles have."""
    if not mixture.distribution.step or len(mixture.shares) == 1:
        return quantiles
    return np.asarray((quantiles + 1) * (1 + 1e-6 / _CHANGE_IN_F * tails(quantiles)[0]))


def _quantile_jets(
    quantiles: Floats, levels: Floats, cdf: Callable[[Floats, bool], tuple[Floats, Floats]], step: float
) -> Floats:
    """Differentiate quantiles implicitly, as roots of F(y) = level. On a jump of F the derivatives are NaN.

    `levels` are jets. From the jets of y, `cdf` gives those of F and the density.
    """
    jets = np.zeros(levels.shape)
    jets[:, 0, 0], is_on_a_jump = quantiles, np.ones(len(quantiles), bool)
    # Each of Newton's steps makes the derivatives of one more order exact.
    for _ in range(0 if step else min(2, levels.shape[2])):
        found, densities = cdf(jets, True)
        excess, level = found - levels, levels[:, 0, 0]
        is_on_a_jump = ~(np.abs(excess[:, 0, 0]) <= 1e-6 * level * (1 - level) + 1e-15)
        jets -= excess / densities[:, None, None]
        jets[:, 0, 0] = quantiles
    jets[is_on_a_jump] = np.nan
    jets[:, 0, 0] = quantiles
    return jets


def _quantile_of_all(
    level: Floats, shares: Floats, variables: Variables, pieces: Callable[[], Iterable[Piece]]
) -> Floats:
    """Find a quantile of the mixture of all rows. Return a number to watch, the quantile, and its gradient."""
    kept, target = list(itertools.islice(pieces(), _PIECES_KEPT + 1)), scipy.special.logit(level[:, 0, 0])

    def summed(function: Callable[[Piece], Floats]) -> Floats:
        every = kept if len(kept) <= _PIECES_KEPT else pieces()
        return np.asarray(sum(np.tensordot(shares[piece.unit], function(piece), 1) for piece in every))

    def tails(y: Floats) -> Floats:
        def of_piece(piece: Piece) -> Floats:
            mixture = piece.mixture
            function = mixture.central_log_odds if abs(target[0]) <= CENTRAL else mixture.log_odds
            return np.asarray(
                scipy.special.expit(np.outer(function(mixture.all_units, y.repeat(len(piece.unit))), [1, -1]))
            )

        return summed(of_piece)[:, None] if len(y) else np.zeros((2, 0))

    def cdf(y: Floats, in_y: bool) -> tuple[Floats, Floats]:
        def of_piece(piece: Piece) -> Floats:
            jets, densities = piece.cdf(variables, y.repeat(len(piece.unit), axis=0), in_y)
            return np.column_stack([densities, jets[..., 0]])

        both = summed(of_piece)
        return both[None, 1:, None], both[:1]

    first = kept[0].mixture
    if summed(lambda piece: (~piece.mixture.is_valid).astype(float)):
        return np.full(1 + variables.shape[0], np.nan)
    start = first.members[first.shares.argmax(axis=0)[:1], 0]
    value = first.distribution.solve(
        lambda _, y: np.subtract(*np.log(tails(y))), np.zeros(1, np.intp), target, FULL_PRECISION, start
    )
    jets = _quantile_jets(value, level, cdf, first.distribution.step)
    return np.append(_watched(value, tails, first), jets)


def _held_at_the_ends(piece: Piece, variables: Variables, lower: Floats, upper: Floats) -> Floats:
    """Compute the jets of lower × P(Y ≤ lower) + upper × P(Y > upper), which censoring adds to a partial mean."""
    below, up_to = (piece.cdf(variables, end)[0] for end in (lower, upper))
    return product(finite_part(lower), below) + finite_part(upper) - product(finite_part(upper), up_to)


def _means_between(mixture: Mixture, lower: Floats, upper: Floats) -> Floats:
    """Compute units × 1 of means between these ends. The shares must already be conditional on those."""
    ends = np.empty((2, len(mixture.distribution.all_rows)))
    ends[:, mixture.members] = np.array([lower, upper])[:, None]
    means = mixture.average(mixture.distribution.means(*ends)[mixture.members.ravel()])
    # Rounding in the shares must not carry a mean off a mass at an end of the support.
    lowest, highest = np.clip([lower, upper], *mixture.distribution.support)
    return np.where(mixture.is_valid, np.clip(means, lowest, highest), np.nan)[:, None]


def _before_conditioning(mixture: Mixture, lower: Floats, upper: Floats) -> Mixture:
    """Undo the conditioning of the shares on these ends, since a quantile between them would count them again."""
    distribution, components = mixture.distribution, len(mixture.shares)
    if components == 1 or (np.isinf(lower) & np.isinf(upper)).all():
        return mixture
    ends = distribution.ends(mixture.members.ravel(), np.tile(lower, components), np.tile(upper, components))
    logs = log_between(*ends).reshape(mixture.shares.shape)
    before = np.where((mixture.shares > 0) & (logs > -np.inf), np.log(mixture.shares) - logs, -np.inf)
    return Mixture(distribution, scipy.special.softmax(before, axis=0), mixture.members)
