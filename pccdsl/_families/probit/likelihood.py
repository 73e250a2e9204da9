"""The log-likelihood of a mixed probit, with its plan of integration."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._families.probit.chunk import ProbitChunk, Rectangles
from pccdsl._families.probit.factor_choice import is_better_over_factors
from pccdsl._families.probit.factor_chunk import FactorChunk
from pccdsl._families.probit.outcomes import Responses
from pccdsl._families.probit.plan import DETERMINED, Jobs
from pccdsl._families.probit.points import Rule
from pccdsl._likelihood.engine import RowLikelihood
from pccdsl._likelihood.outcome import Outcome
from pccdsl._likelihood.rows import Rows
from pccdsl._parallel.lanes import map_in_lanes

_CHUNK_NUMBERS, _CHUNK_ROWS = 12_000_000, 32_768
_BLOCKS_IN_A_HESSIAN = 4096
_MOST_DIMENSIONS_OVER_FACTORS = 13


if TYPE_CHECKING:
    from pccdsl._families.probit.model import ProbitModel


class ProbitLikelihood(RowLikelihood):
    """Its plan is made at the coefficients `planned_at`; without correlations, any will do."""

    model: ProbitModel
    outcome: Responses
    chunks: Sequence[ProbitChunk | FactorChunk]
    jobs: list[Jobs]
    dimensions: int
    """Of the largest integral over stages. It sets the error that is tolerated, so an integral over the factors
    counts its ordinal responses here too, within limits.
    """
    is_blurred: bool
    """Whether some response is lent variance: see `make_plan`."""

    def __init__(
        self, model: ProbitModel, rows: Rows, outcome: Outcome, weights: Floats, planned_at: Floats, rule: Rule
    ) -> None:
        assert isinstance(outcome, Responses)
        self.responses, self.planned_at = outcome.values, planned_at
        # A stage that is all but certain at one value of a random effect need not be so at another.
        self.rule = rule = replace(rule, neglect=0) if model.effects.parts else rule
        self.is_over_factors = is_better_over_factors(model, rows, self.responses, planned_at, rule)
        chunks = self._over_factors(model, rows) if self.is_over_factors else self._over_stages(model, rows)
        super().__init__(model, rows, outcome, weights, chunks)

    def _over_stages(self, model: ProbitModel, rows: Rows) -> list[ProbitChunk]:
        count = len(self.responses)
        spans = _spans(rows.count, 2 * count * max(len(self.planned_at), count))
        parts = [Rectangles(model, rows.take(span), self.responses[:, :, span]) for span in spans]
        plans = map_in_lanes(lambda part: part.plan(self.planned_at, self.rule), parts)
        self.jobs = [jobs for plan in plans for jobs in plan]
        self._simulated_rows = sum(len(jobs.rows) for jobs in self.jobs if jobs.dimensions > 1)
        self.dimensions = max((jobs.dimensions for jobs in self.jobs), default=0)
        self.is_blurred = any(jobs.lent.max(initial=0) > 0.1 * self.rule.blur for jobs in self.jobs)
        return [
            ProbitChunk(span, part, plan, self.rule, self._hessian_rule)
            for span, part, plan in zip(spans, parts, plans, strict=True)
        ]

    def _over_factors(self, model: ProbitModel, rows: Rows) -> list[FactorChunk]:
        rank = model.correlations.rank
        self.jobs, self._simulated_rows = [], rows.count * (rank > 0)
        self.dimensions = int(np.clip(model.is_ordinal.sum(), 3, _MOST_DIMENSIONS_OVER_FACTORS)) if rank else 1

        def planned(span: slice) -> FactorChunk:
            part = Rectangles(model, rows.take(span), self.responses[:, :, span])
            return FactorChunk.planned(span, part, self.planned_at, self.rule, self._hessian_rule)

        chunks = map_in_lanes(planned, _spans(rows.count, 2 * len(self.planned_at) + 8 * len(self.responses)))
        self.is_blurred = any(chunk.lent.max() > 0.1 * self.rule.blur for chunk in chunks)
        return chunks

    @property
    def _hessian_rule(self) -> Rule:
        """Many rows average the Hessian's errors out, and a few rows do not."""
        return replace(self.rule, blocks=min(self.rule.blocks, max(4, self.blocks_for(_BLOCKS_IN_A_HESSIAN))))

    def on(self, rows: Rows, outcome: Outcome, weights: Floats) -> ProbitLikelihood:
        return ProbitLikelihood(self.model, rows, outcome, weights, self.planned_at, self.rule)

    def blocks_for(self, total: int) -> int:
        """Each row's share of so many blocks of points, as a power of 2, and at least 1."""
        rows = self._simulated_rows
        return 1 << max(total // rows, 1).bit_length() - 1 if rows else 1

    @property
    def is_simulated(self) -> bool:
        return self.dimensions > 1

    @property
    def work_of_integration(self) -> float:
        """Roughly, in products of two responses at a point."""
        if self.is_over_factors:
            return self._simulated_rows * len(self.responses) * self.rule.points
        return sum(
            jobs.ordinal.size * jobs.ordinal.shape[1] * self.rule.points_in(jobs.dimensions) for jobs in self.jobs
        )

    def is_outdated_at(self, coefficients: Floats) -> bool:
        """Whether the correlations have come much nearer to a singular matrix than the plan allows for."""
        planned, now = (self._least_ordinal_variance(at) for at in (self.planned_at, coefficients))
        return now < DETERMINED and now + self.rule.blur < (planned + self.rule.blur) / 3

    def _least_ordinal_variance(self, coefficients: Floats) -> float:
        model = self.model
        precision = np.linalg.inv(model.correlation_matrix(coefficients))
        return float(1 / precision.diagonal()[model.is_ordinal].max(initial=1))

    def replanned(self, coefficients: Floats, rule: Rule) -> ProbitLikelihood:
        return ProbitLikelihood(self.model, self.rows, self.outcome, self.weights, coefficients, rule)

    def correlation_slopes(self, coefficients: Floats) -> Floats:
        """The log-likelihood's derivative in each pair's correlation, as a symmetric matrix."""
        count, correlations = len(self.responses), self.model.correlations
        matrix = np.zeros((count, count))
        for chunk in self.chunks:
            slopes = chunk.at(coefficients, with_derivatives=True).pair_slopes(self.weights[chunk.span])
            matrix[correlations.first, correlations.second] += slopes
        return matrix + matrix.T


def _spans(rows: int, numbers_for_a_row: int) -> list[slice]:
    """One or two chunks have their integrals spread over the lanes. More are spread themselves, and so are smaller."""
    size = min(_CHUNK_ROWS, _CHUNK_NUMBERS // numbers_for_a_row)
    size = max(64, size if rows <= 2 * size else size // 4)
    return [slice(start, start + size) for start in range(0, rows, size)]
