"""The fast form of any family's likelihood, which evaluates its rows in chunks on all cores.

A family supplies the chunks, and `RowLikelihood` adds up what they give. The file ends with the terms in which the
search deals with rows whose probabilities are simulated.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property, reduce
from typing import Protocol

import numpy as np

from pccdsl._arrays import Flags, Floats, Indices
from pccdsl._data.identities import distinct_rows
from pccdsl._likelihood.coordinates.coefficients import Block, Coefficients
from pccdsl._likelihood.effects.layout import EffectLayout
from pccdsl._likelihood.formulas.assembly import Totals
from pccdsl._likelihood.observations.outcome import Outcome
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._parallel.lanes import in_lanes, map_in_lanes


class Likelihood(Protocol):
    """A weighted sum over independent units, in the scaled coefficients. A unit is a distinct row, or a group."""

    @property
    def weights(self) -> Floats: ...

    def totals(self, coefficients: Floats, derivatives: bool = True, weights: Floats | None = None) -> Totals:
        """Compute the weighted sum, and if asked its gradient and Hessian. `weights` replace the units' own."""

    def values(self, coefficients: Floats) -> Floats:
        """Compute each unit's log-likelihood, without its weight."""

    def scores(self, coefficients: Floats) -> Floats:
        """Compute each unit's gradient, without its weight, as coefficients × units."""

    def values_and_scores(self, coefficients: Floats) -> tuple[Floats, Floats]: ...

    def subset(self, units: Indices) -> Likelihood: ...


class Terms(Protocol):
    """The log-likelihoods of a chunk's rows at one value of the coefficients, with their derivatives."""

    @property
    def values(self) -> Floats:
        """Each row's log-likelihood."""

    def scores(self) -> Floats:
        """Return each row's gradient, as coefficients × rows."""

    def add_derivatives(self, totals: Totals, weights: Floats, sign: float) -> None:
        """Add `sign` times the weighted gradient and Hessian."""


class Chunk(Protocol):
    """A run of consecutive rows that are evaluated together."""

    @property
    def span(self) -> slice:
        """Its slice of all the rows."""

    def at(self, coefficients: Floats, with_derivatives: bool) -> Terms: ...


@dataclass(frozen=True, eq=False)
class ChunkInParts:
    """A chunk whose rows are of several kinds. Each part has the places of its rows, and evaluates those."""

    span: slice
    parts: Sequence[tuple[Indices, Chunk]]

    def at(self, coefficients: Floats, with_derivatives: bool) -> Terms:
        return _TermsInParts([(places, part.at(coefficients, with_derivatives)) for places, part in self.parts])


@dataclass(frozen=True, eq=False)
class _TermsInParts:
    parts: Sequence[tuple[Indices, Terms]]

    def _joined(self, arrays: Sequence[Floats]) -> Floats:
        joined = np.empty((*arrays[0].shape[:-1], sum(array.shape[-1] for array in arrays)))
        for (places, _), array in zip(self.parts, arrays, strict=True):
            joined[..., places] = array
        return joined

    @cached_property
    def values(self) -> Floats:
        return self._joined([terms.values for _, terms in self.parts])

    def scores(self) -> Floats:
        return self._joined([terms.scores() for _, terms in self.parts])

    def add_derivatives(self, totals: Totals, weights: Floats, sign: float) -> None:
        for places, terms in self.parts:
            terms.add_derivatives(totals, weights[places], sign)


@dataclass(frozen=True)
class Barrier:
    """Pseudo-observations whose log-likelihood falls to −∞ where the model stops being valid."""

    likelihood: Likelihood
    settings: int
    """The number of distinct sets of covariates that they cover."""
    describe: Callable[[Indices], str]
    """Given the numbers of impossible pseudo-observations, it names the quantity that is 0 there."""


BatchDerivatives = Callable[[Floats, Floats], tuple[Floats, Floats]]
"""Maps draws × scaled coefficients and draws × units' weights to each draw's gradient and Hessian."""


class RowModel(Protocol):
    """What the engine and the integrators need of a `LikelihoodModel`."""

    @property
    def coefficients(self) -> Coefficients: ...

    @property
    def effects(self) -> EffectLayout: ...

    def likelihood(self, rows: Rows, outcome: Outcome, weights: Floats) -> RowLikelihood: ...

    def selection(self, outcome: Outcome) -> Outcome | None: ...

    def is_concave_in_effects(self, outcome: Outcome | None) -> bool: ...


class RowLikelihood:
    """The log-likelihood of independent rows: Σ weight × (a row's term − the log of its normalising constant).

    `normalisers` depend on the covariates alone, so they are chunks of `settings` and not of the rows. Most models have
    none.
    """

    def __init__(self, model: RowModel, rows: Rows, outcome: Outcome, weights: Floats, chunks: Sequence[Chunk]) -> None:
        self.model, self.rows, self.outcome, self.weights, self.chunks = model, rows, outcome, weights, chunks
        self.normalisers: Sequence[Chunk] = ()

    def on(self, rows: Rows, outcome: Outcome, weights: Floats) -> RowLikelihood:
        """Build the same model's likelihood for other rows."""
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
        """Sum over all chunks. `scores` may hold arrays to fill: the rows' under 1, and the normalisers' under −1."""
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
                # In a mixture, a row that is impossible in one component has the weight 0 there.
                values = terms.values if chunk_weights.all() else np.where(chunk_weights == 0, 0, terms.values)
                totals.value += sign * float(chunk_weights @ values)
                totals.magnitude += float(chunk_weights @ np.abs(values))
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

    # A family overrides what follows only where it knows better.

    def work(self, coefficients: int) -> float:
        """Estimate how many numbers are computed for one Hessian in so many free coefficients."""
        return self.rows.count * (10.0 + coefficients)

    def starting_thresholds(self, block: Block, scaled: Floats) -> Floats:
        """Return starting values for an ordered vector, given the other coefficients."""
        return even_thresholds(block.shape[0])

    def batch_derivatives(self, draws: int) -> BatchDerivatives | None:
        """Offer a short cut for the bootstrap of a model so small that a single refit is nearly all overhead."""
        return None

    def admits(self, scaled: Floats) -> bool:
        """Say whether the model is valid at these coefficients, beyond its log-likelihood being finite."""
        return True

    def invalid_rows(self, scaled: Floats) -> Flags:
        """Mark the rows that are to blame where the model is not valid."""
        return ~np.isfinite(self.values(scaled))

    def invalid_parts(self, scaled: Floats) -> int:
        """Count faults more finely than by impossible rows, to guide the search for a valid start."""
        return 0

    def barrier(self, scaled: Floats) -> Barrier | None:
        """Return a barrier if the maximum can lie on an edge of the valid region. `scaled` must be within it."""
        return None

    # A family that simulates its rows' probabilities overrides what follows. See `Purpose` and `Simulation` below.

    @property
    def simulation(self) -> Simulation:
        return Simulation()

    def planned(self, scaled: Floats, purpose: Purpose | None = None, seed: int = 0) -> RowLikelihood:
        """Plan the points at these coefficients. Without a `purpose`, they are as many as now.

        For `Purpose.REUSE`, different values of `seed` give independent points.
        """
        return self

    def refined(self, scaled: Floats, excess: float) -> RowLikelihood:
        """Plan enough points to bring down an error that is `excess` times too large."""
        return self

    def is_outdated_at(self, scaled: Floats) -> bool:
        """Say whether these coefficients are too far from those at which the points were planned."""
        return False

    def sharing_points(self) -> Indices:
        """Number the rows so that those with the same points, which err alike, have the same number."""
        return np.arange(self.rows.count)


def even_thresholds(count: int) -> Floats:
    """Return the logits that cut a logistic distribution into equal shares."""
    shares = np.arange(1, count + 1) / (count + 1)
    return np.asarray(np.log(shares / (1 - shares)))


# Rows whose probabilities are simulated, as the mixed probit's are, are integrated at quasi-random points. These are
# planned at some coefficients and then held fixed, so that the log-likelihood is a smooth function. Like a rule over
# random effects, a plan can be made cheaper, be refined, and have its error estimated, by the last methods of
# `RowLikelihood`.


class Purpose(Enum):
    """What the points are planned for. The family decides how many that takes."""

    DIRECTION = auto()
    """Steps far from the maximum, which need only tell which way is up."""
    CLIMB = auto()
    """The first Hessians near the maximum, before the error is known."""
    SCREENING = auto()
    """One value, by which models are compared roughly."""
    REUSE = auto()
    """Many evaluations near a known maximum, as in a profile or a bootstrap."""
    CHECK = auto()
    """As many points as now, but independent ones, so that the differences show the error."""
    FINAL_VALUE = auto()
    """More points than now, and independent ones, so that the value holds nothing that the search gained from error."""


@dataclass(frozen=True)
class Simulation:
    """A description of the present plan. The defaults are those of rows that are computed exactly."""

    dimensions: int = 0
    """The dimension of the largest integral. One dimension has a closed form."""
    points: int = 1
    """The number of points for each row."""
    is_hessian_at_risk: bool = False
    """Whether second derivatives may need far more points than the value and the gradient."""
    remedy: str = ""
    """What the user can do if the error stays too large."""

    @property
    def has_error(self) -> bool:
        return self.dimensions > 1

    @property
    def is_costly(self) -> bool:
        """Whether a rough fit would save time. In two dimensions the error falls so fast that it would not."""
        return self.dimensions > 2
