"""The fast form of any family's likelihood: its rows in chunks, on all cores.

A family supplies the chunks. What they give for their own rows is put together here.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Protocol

import numpy as np

from pccdsl._arrays import Floats, Indices
from pccdsl._data.distinct_rows import distinct_rows
from pccdsl._likelihood.assembly import Totals
from pccdsl._likelihood.outcome import Outcome
from pccdsl._likelihood.rows import Rows
from pccdsl._parallel.lanes import in_lanes, map_in_lanes

if TYPE_CHECKING:
    from pccdsl._likelihood.model import Model


class Likelihood(Protocol):
    """A weighted sum over independent units, in the scaled coefficients. A unit is a distinct row, or a group."""

    @property
    def weights(self) -> Floats: ...

    def totals(self, coefficients: Floats, derivatives: bool = True, weights: Floats | None = None) -> Totals: ...

    def values(self, coefficients: Floats) -> Floats: ...

    def scores(self, coefficients: Floats) -> Floats:
        """Coefficients × units."""

    def values_and_scores(self, coefficients: Floats) -> tuple[Floats, Floats]: ...

    def subset(self, units: Indices) -> Likelihood: ...


class Terms(Protocol):
    """A chunk's rows at one value of the coefficients."""

    @property
    def values(self) -> Floats:
        """Each row's log-likelihood."""

    def scores(self) -> Floats:
        """Coefficients × rows."""

    def add_derivatives(self, totals: Totals, weights: Floats, sign: float) -> None:
        """Add `sign` times the weighted gradient and Hessian."""


class Chunk(Protocol):
    @property
    def span(self) -> slice:
        """Which rows it has."""

    def at(self, coefficients: Floats, with_derivatives: bool) -> Terms: ...


class RowLikelihood:
    """Σ weight × (a row's term − its normaliser's).

    `normalisers` depend on the covariates alone, so they are chunks of `settings` and not of the rows. Most models
    have none.
    """

    def __init__(self, model: Model, rows: Rows, outcome: Outcome, weights: Floats, chunks: Sequence[Chunk]) -> None:
        self.model, self.rows, self.outcome, self.weights, self.chunks = model, rows, outcome, weights, chunks
        self.normalisers: Sequence[Chunk] = ()

    def on(self, rows: Rows, outcome: Outcome, weights: Floats) -> RowLikelihood:
        """The same likelihood of other rows."""
        return self.model.likelihood(rows, outcome, weights)

    def subset(self, units: Indices) -> RowLikelihood:
        return self.on(self.rows.take(units), self.outcome.take(units), self.weights[units])

    @cached_property
    def settings(self) -> tuple[Rows, Indices | None]:
        """The distinct sets of covariates, and which one each row has; None if each has its own."""
        if self.rows.will_change:
            return self.rows, None
        merged = distinct_rows(list(self.rows.inputs.values()), self.rows.count)
        return (self.rows, None) if merged is None else (self.rows.take(merged[0]), merged[1])

    def totals(self, coefficients: Floats, derivatives: bool = True, weights: Floats | None = None) -> Totals:
        return self._totals(coefficients, derivatives, self.weights if weights is None else weights, {})

    def totals_and_scores(self, coefficients: Floats, weights: Floats) -> tuple[Totals, Floats]:
        """Compute both in one pass over the rows."""
        scores = {1.0: np.empty((len(coefficients), self.rows.count))}
        if not self.normalisers:
            return self._totals(coefficients, True, weights, scores), scores[1.0]
        settings, setting = self.settings
        scores[-1.0] = np.empty((len(coefficients), settings.count))
        totals = self._totals(coefficients, True, weights, scores)
        return totals, scores[1.0] - (scores[-1.0] if setting is None else scores[-1.0][:, setting])

    def _totals(self, coefficients: Floats, derivatives: bool, weights: Floats, scores: dict[float, Floats]) -> Totals:
        """`scores` may have an array to fill for the chunks, under the sign 1, and for the normalisers, under −1."""
        jobs = [(chunk, weights, 1.0) for chunk in self.chunks]
        if self.normalisers:
            setting = self.settings[1]
            by_setting = weights if setting is None else np.asarray(np.bincount(setting, weights), dtype=float)
            jobs += [(chunk, by_setting, -1.0) for chunk in self.normalisers]
            # Interleaved, so that every lane gets its share of both kinds.
            jobs.sort(key=lambda job: job[0].span.start / len(job[1]))

        def work(lane: Iterator[tuple[Chunk, Floats, float]]) -> Totals:
            totals = Totals.zero(len(coefficients) if derivatives else 0)
            for chunk, all_weights, sign in lane:
                terms, chunk_weights = chunk.at(coefficients, derivatives), all_weights[chunk.span]
                totals.value += sign * float(chunk_weights @ terms.values)
                totals.magnitude += float(chunk_weights @ np.abs(terms.values))
                if derivatives and np.isfinite(totals.value):
                    terms.add_derivatives(totals, chunk_weights, sign)
                if scores:
                    scores[sign][:, chunk.span] = terms.scores()
            return totals

        return reduce(Totals.add, in_lanes(work, jobs))

    def values(self, coefficients: Floats) -> Floats:
        return self._by_row(coefficients, with_scores=False)[0]

    def scores(self, coefficients: Floats) -> Floats:
        return self._by_row(coefficients, with_scores=True)[1]

    def values_and_scores(self, coefficients: Floats) -> tuple[Floats, Floats]:
        values, scores = self._by_row(coefficients, with_scores=True)
        return values, scores

    def _by_row(self, coefficients: Floats, with_scores: bool) -> list[Floats]:
        def read(chunk: Chunk) -> list[Floats]:
            terms = chunk.at(coefficients, with_scores)
            return [terms.values, terms.scores()] if with_scores else [terms.values]

        def joined(chunks: Sequence[Chunk]) -> list[Floats]:
            return [np.concatenate(parts, axis=-1) for parts in zip(*map_in_lanes(read, chunks), strict=True)]

        results = joined(self.chunks)
        if self.normalisers:
            setting = self.settings[1]
            with np.errstate(invalid="ignore"):
                for result, normaliser in zip(results, joined(self.normalisers), strict=True):
                    result -= normaliser if setting is None else normaliser[..., setting]
        return results
