"""A mixed probit whose regressors and stages are settled, with its likelihood in both forms."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypeAlias

import numpy as np

from pccdsl import _limits
from pccdsl._arrays import Floats
from pccdsl._data.cells import shortest
from pccdsl._data.identities import row_keys
from pccdsl._families.probit.batches import ProbitBatches
from pccdsl._families.probit.correlation import correlation_map, with_correlation_map
from pccdsl._families.probit.exported.jax_form import (
    Integrals,
    JaxCorrelation,
    JaxResponse,
    OverFactors,
    probit_logliks,
)
from pccdsl._families.probit.likelihood import ProbitLikelihood
from pccdsl._families.probit.outcomes import Responses
from pccdsl._families.probit.over_stages.chunk import Rectangles
from pccdsl._families.probit.points import SimulationSettings, lattice_shifts, points_for
from pccdsl._families.probit.search.anchors import anchored
from pccdsl._families.probit.structure import ProbitStructure
from pccdsl._likelihood.coordinates.constraints import Transform
from pccdsl._likelihood.engine import RowLikelihood
from pccdsl._likelihood.formulas.jax_form import RowLogliks
from pccdsl._likelihood.model import Export
from pccdsl._likelihood.observations.outcome import Outcome
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._likelihood.problem import Problem

_RULE_FOR_ONE_VALUE = SimulationSettings(blocks=4, neglect=1e-5)
"""The rule for a likelihood that is evaluated only near given coefficients, with no search to refine it."""
_BLOCKS_IN_JAX = 8
"""Each row's blocks of points in the JAX form, which cannot refine them. More are more exact, but slow every step."""


@dataclass(frozen=True, eq=False)
class ProbitModel(ProbitStructure):
    """A mixed probit's structure, together with its fast likelihood, its JAX form and its export."""

    def coordinates_near(self, transform: Transform, by_row: RowLikelihood, scaled: Floats) -> Transform:
        """Choose the anchors anew, and release any correlations that were held to a singular matrix."""
        assert isinstance(by_row, ProbitLikelihood)
        if correlations := correlation_map(transform):
            transform = with_correlation_map(transform, replace(correlations, singular=frozenset()))
        return anchored(transform, by_row, scaled)

    def likelihood(self, rows: Rows, outcome: Outcome, weights: Floats, near: Floats | None = None) -> ProbitLikelihood:
        if near is not None:
            return ProbitLikelihood(self, rows, outcome, weights, near, _RULE_FOR_ONE_VALUE)
        # This plan leaves nothing out, so it is right at any coefficients; a fit soon replaces it by a quicker one.
        transform = self.transform()
        return ProbitLikelihood(
            self, rows, outcome, weights, transform.constrain(np.zeros(transform.size)), SimulationSettings(neglect=0)
        )

    def jax_form(self, likelihood: RowLikelihood) -> RowLogliks:
        """Build the JAX form, with the order and the tilt of the likelihood's plan.

        No stage is neglected, since the caller may evaluate it at any coefficients.
        """
        assert isinstance(likelihood, ProbitLikelihood)
        integrals: list[Integrals] | OverFactors
        if self._factors_for_jax:
            seen = ~np.isnan(likelihood.responses[:, 0].T)
            keys = row_keys(likelihood.responses.reshape(-1, len(seen)))
            shifts = lattice_shifts(keys, self.correlations.rank, likelihood.rule.seed)
            integrals = OverFactors(seen & self.is_ordinal, seen & ~self.is_ordinal, shifts)
        else:
            integrals = self._integrals_for_jax(likelihood)
        return partial(
            probit_logliks, self._responses_for_jax, self._correlation_for_jax, likelihood.responses, integrals
        )

    def batch_form(self) -> ProbitBatches:
        return ProbitBatches(self, self._responses_for_jax, self._correlation_for_jax, self._factors_for_jax)

    @property
    def _factors_for_jax(self) -> int:
        """How many factors the JAX form integrates over.

        A caller may go near a Heywood case, where that integral is poor, so it is 0 while the stages can serve.
        """
        return self.correlations.rank * (len(self.is_ordinal) > _limits.RESPONSES_IN_PAIRS)

    def _integrals_for_jax(self, likelihood: ProbitLikelihood) -> list[Integrals]:
        """Plan the integrals over the stages, and lay out their points as `exported/rectangle.py` takes them."""
        rule = replace(likelihood.rule, blocks=_BLOCKS_IN_JAX, neglect=0)
        rectangles, integrals = Rectangles(self, likelihood.rows, likelihood.responses), []
        for jobs in rectangles.plan(likelihood.planned_at, rule):
            size, points = jobs.ordinal.shape[1], np.zeros((len(jobs.rows), 0, 1))
            if size > 2:
                points = points_for(rectangles.keys[jobs.rows], jobs.dimensions, rule).u.transpose(1, 0, 2)
            # The last stage is exact. Its place is unused, or holds the points of the scale.
            if size > 2 and jobs.scales:
                points = np.roll(points, -1, 1)
            else:
                points = np.pad(points, ((0, 0), (0, 1), (0, 0)), constant_values=0.5)
            integrals.append(Integrals(jobs.rows, jobs.continuous, jobs.ordinal, jobs.tilt, points))
        return integrals

    @property
    def _responses_for_jax(self) -> list[JaxResponse]:
        return [
            (response.name, formulas.limit.for_jax, None if response.stages else formulas.log_scale.for_jax)
            for response, formulas in zip(self.expansion.responses, self.formulas, strict=True)
        ]

    @property
    def _correlation_for_jax(self) -> JaxCorrelation:
        count, correlations = len(self.expansion.responses), self.correlations
        places = correlations.places
        if not correlations.rank:
            places = np.full((count, count), -1)
            places[correlations.first, correlations.second] = correlations.places
            places = np.maximum(places, places.T)
        return self.correlation_positions.tolist(), places.tolist(), correlations.rank > 0, self.df_block

    def export(self) -> Export:
        readings = [
            {
                "name": response.name,
                "stages": response.stages,
                "missing": list(map(shortest, response.missing_codes)),
                "sides": response.side_columns,
                "rule": response.block.sides.rule if response.block.sides else "left",
            }
            for response in self.expansion.responses
        ]
        constants = {
            "RESPONSES": readings,
            "CORRELATED": self.expansion.together,
            "CORRELATION": self._correlation_for_jax,
            "FACTORS_TO_INTEGRATE": self._factors_for_jax,
            "FORMULAS": self._responses_for_jax,
        }
        return Export(Path(__file__).with_name("standalone.py"), constants)


ProbitProblem: TypeAlias = Problem[ProbitModel, Responses, ProbitLikelihood]
