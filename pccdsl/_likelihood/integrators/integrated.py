"""The base class of likelihoods whose random effects are integrated out, and draws from the effects' posterior."""

from __future__ import annotations

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pccdsl._arrays import Floats, Indices
from pccdsl._likelihood.effects.averaging import RowEffects
from pccdsl._likelihood.effects.grouping import Grouping, counted_by, merged_rows
from pccdsl._likelihood.engine import RowLikelihood
from pccdsl._likelihood.formulas.assembly import Totals

ROWS_AT_ONCE = 131_072
"""The most copies of rows that are evaluated in one batch, so that memory does not grow with rows × nodes."""
_ROUNDS = 3
"""The sweeps of the sampler over all parts. Each costs as much as the first, and brings a draw nearer the posterior."""
_CANDIDATES = 16
"""The values among which a group chooses in one step, its present one included. It must be a power of two."""
_PROPOSALS_DF = 6
"""Proposals are Student's t, whose tails are heavier than those of any posterior under a normal prior."""


@dataclass(frozen=True)
class GroupEffects:
    """The posterior of one part's standardised effects, as groups × effects; the covariances have a third axis."""

    means: Floats
    covariances: Floats
    modes: Floats


class IntegratedLikelihood(ABC):
    """The likelihood of independent units, each integrated over the effects of its groups.

    `by_row` has the rows that `grouping` arranges, and `weights` are the units'. Each row counts as often as `repeats`
    says, and by default once. Rows that are alike within their groups are merged, and `distinct` has one of each.
    """

    def __init__(self, by_row: RowLikelihood, grouping: Grouping, weights: Floats, repeats: Floats | None) -> None:
        self.by_row, self.grouping, self.weights, self.layout = by_row, grouping, weights, by_row.model.effects
        self.row_repeats = repeats
        self.distinct, self.repeats = merged_rows(
            by_row, grouping, np.ones(by_row.rows.count) if repeats is None else repeats
        )
        self._lock = threading.RLock()

    def subset(self, units: Indices) -> Self:
        rows = np.flatnonzero(np.isin(self.grouping.units, units))
        return self.on(self.by_row.subset(rows), self.grouping.take(rows), self.weights[units])

    def scores(self, coefficients: Floats) -> Floats:
        return self.values_and_scores(coefficients)[1]

    def roughly(self) -> Self:
        """Return the same likelihood at less cost and with fewer digits, for steps toward the maximum, if it can be."""
        return self

    @abstractmethod
    def on(self, by_row: RowLikelihood, grouping: Grouping, weights: Floats) -> Self:
        """Apply the same rule to other rows."""

    @abstractmethod
    def values(self, coefficients: Floats) -> Floats: ...

    @abstractmethod
    def values_and_scores(self, coefficients: Floats) -> tuple[Floats, Floats]: ...

    @abstractmethod
    def totals(self, coefficients: Floats, derivatives: bool = True, weights: Floats | None = None) -> Totals: ...

    @abstractmethod
    def of_groups(self, coefficients: Floats) -> list[GroupEffects]:
        """Return the posterior moments and modes of the groups' effects, for each part."""

    @abstractmethod
    def of_rows(self, coefficients: Floats) -> RowEffects:
        """Return the posterior distribution of each row's effects."""

    @abstractmethod
    def _rough_draw(self, coefficients: Floats, random: np.random.Generator) -> list[Floats]:
        """Draw from the rule's own approximation to the posterior. The shapes are those of `draw`."""

    def covariances_in(self, coefficients: Floats, codes: Sequence[Indices]) -> Floats:
        """Return rows × effects × effects of posterior covariances, for any rows with these groups in each part.

        A rule for several parts adds the covariances between them.
        """
        covariances = np.zeros((len(codes[0]), len(self.layout), len(self.layout)))
        for span, part, groups in zip(self.layout.spans, self.of_groups(coefficients), codes, strict=True):
            covariances[:, span, span] = part.covariances[groups]
        return covariances

    def draw(self, coefficients: Floats, random: np.random.Generator) -> list[Floats]:
        """Draw the standardised effects from their posterior, as groups × effects for each part."""
        codes = [groups[self.distinct] for groups in self.grouping.codes]
        sampler = EffectSampler(self.by_row, self.distinct, self.repeats, codes, coefficients)
        moments = [(part.means, part.covariances) for part in self.of_groups(coefficients)]
        return sampler.improved(self._rough_draw(coefficients, random), moments, random)


class RowsAtEffects:
    """The likelihood of `count` copies of the rows. Their `effects` are set in place, so cells are built only once."""

    def __init__(self, by_row: RowLikelihood, rows: Indices, count: int) -> None:
        taken, layout = np.tile(rows, count), by_row.model.effects
        self.effects = np.zeros((len(layout), len(taken)))
        repeated = replace(layout.placed(by_row.rows.take(taken), self.effects), will_change=True)
        self.likelihood = by_row.on(repeated, by_row.outcome.take(taken), np.ones(len(taken)))


class EffectSampler:
    """Moves a rough draw of the effects toward their posterior, by iterated importance resampling.

    A quadrature's nodes are placed by each group's outcomes, so an effect that is drawn among them gives those outcomes
    away. Laplace's normal distribution lacks the skew of a small group. Either would make a right model fail its
    checks.

    So each part is taken in turn, given the others, as in a Gibbs sampler. Every group chooses by importance weight
    between its present effects and some new proposals. Such a step leaves the true posterior as it is, and takes any
    other distribution toward it.

    The `rows` of `by_row` count as often as `repeats` says. `codes` have their groups in each part.
    """

    def __init__(
        self, by_row: RowLikelihood, rows: Indices, repeats: Floats, codes: Sequence[Indices], coefficients: Floats
    ) -> None:
        self.repeats, self.codes, self.coefficients = repeats, codes, coefficients
        self.spans = by_row.model.effects.spans
        # A power of two, so that the candidates fill whole batches.
        self.batch = min(_CANDIDATES, 2 ** int(math.log2(max(1, ROWS_AT_ONCE // len(rows)))))
        self.copies = RowsAtEffects(by_row, rows, self.batch)

    def improved(
        self, drawn: list[Floats], moments: Sequence[tuple[Floats, Floats]], random: np.random.Generator
    ) -> list[Floats]:
        """Update each part's `drawn` groups × effects. Its `moments`, rough means and covariances, shape proposals."""
        drawn = list(drawn)
        with np.errstate(all="ignore"):
            for _ in range(_ROUNDS):
                for part, (means, covariances) in enumerate(moments):
                    drawn[part] = self._step(drawn, part, means, covariances, random)
        return drawn

    def _step(
        self, drawn: list[Floats], part: int, means: Floats, covariances: Floats, random: np.random.Generator
    ) -> Floats:
        present, (groups, size) = drawn[part], means.shape
        variances, axes = np.linalg.eigh(np.nan_to_num(covariances))
        sds = np.sqrt(np.maximum(variances, 1e-20))
        standard = random.normal(size=(_CANDIDATES, groups, size))
        standard /= np.sqrt(random.chisquare(_PROPOSALS_DF, (_CANDIDATES, groups, 1)) / _PROPOSALS_DF)
        standard[0] = np.einsum("gij,gi->gj", axes, present - means) / sds
        candidates = means + np.einsum("gij,kgj->kgi", axes, standard * sds)
        log_proposal = -(_PROPOSALS_DF + size) / 2 * np.log1p((standard**2).sum(axis=2) / _PROPOSALS_DF)
        logs = self._logliks(drawn, part, candidates) - (candidates**2).sum(axis=2) / 2 - log_proposal
        # The Gumbel-max trick chooses in proportion to the weights. If all are 0, it keeps the present effects.
        chosen = (np.where(np.isnan(logs), -np.inf, logs) + random.gumbel(size=logs.shape)).argmax(axis=0)
        return np.asarray(candidates[chosen, np.arange(groups)])

    def _logliks(self, drawn: list[Floats], part: int, candidates: Floats) -> Floats:
        """Compute log-likelihoods as candidates × groups, with the other parts' effects held as they are."""
        for span, effects, codes in zip(self.spans, drawn, self.codes, strict=True):
            self.copies.effects[span] = np.tile(effects[codes].T, self.batch)
        codes, logliks = self.codes[part], []
        for batch in np.split(candidates, _CANDIDATES // self.batch):
            self.copies.effects[self.spans[part]] = batch[:, codes].reshape(-1, batch.shape[2]).T
            by_row = counted_by(self.copies.likelihood.values(self.coefficients).reshape(self.batch, -1), self.repeats)
            logliks += [np.bincount(codes, values, candidates.shape[1]) for values in by_row]
        return np.array(logliks)
