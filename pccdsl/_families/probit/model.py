"""A mixed probit whose regressors and stages are settled, and the formulas of its standardised limits."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from pccdsl import _limits
from pccdsl._arrays import Flags, Floats, Indices
from pccdsl._data.cells import shortest
from pccdsl._data.table import Table
from pccdsl._expand import structure
from pccdsl._expand.build import Expr
from pccdsl._families.probit.chunk import Rectangles
from pccdsl._families.probit.correlation import Correlations, PositiveDefinite
from pccdsl._families.probit.expansion import DF, ProbitExpansion, Response
from pccdsl._families.probit.factor_jax import OverFactors
from pccdsl._families.probit.jax_form import Integrals, JaxCorrelation, JaxResponse, probit_logliks
from pccdsl._families.probit.likelihood import ProbitLikelihood
from pccdsl._families.probit.outcomes import Responses, read_responses
from pccdsl._families.probit.points import Rule, lattice_shifts, points_for
from pccdsl._likelihood.assembly import PairIndex
from pccdsl._likelihood.checksums import row_keys
from pccdsl._likelihood.constraints import Transform, declared_transform
from pccdsl._likelihood.engine import RowLikelihood
from pccdsl._likelihood.formula_cells import AllCells
from pccdsl._likelihood.formulas import Formula
from pccdsl._likelihood.jax_form import RowLogliks
from pccdsl._likelihood.model import Export, Model
from pccdsl._likelihood.outcome import Outcome
from pccdsl._likelihood.rows import Rows

_RULE_FOR_ONE_VALUE = Rule(blocks=4, neglect=1e-5)
_BLOCKS_IN_JAX = 8


@dataclass(frozen=True)
class ResponseFormulas:
    """`limit` is (τ − mean)/sd with a member for each threshold, or (y − mean)/sd. `log_scale` is −ln sd."""

    limit: Formula
    log_scale: Formula


@dataclass(frozen=True, eq=False)
class ProbitModel(Model):
    expansion: ProbitExpansion

    @cached_property
    def is_ordinal(self) -> Flags:
        return np.array([response.stages is not None for response in self.expansion.responses])

    @cached_property
    def correlations(self) -> Correlations:
        return Correlations(self.expansion.correlation, len(self.expansion.responses))

    @cached_property
    def correlation_positions(self) -> Indices:
        count = len(self.coefficients)
        return np.arange(count - len(self.expansion.correlation.entries), count)

    @cached_property
    def df_block(self) -> int | None:
        """Which parameter the degrees of freedom are; None if the tails are normal."""
        names = [(block.parameter.owner, block.parameter.name) for block in self.coefficients.blocks]
        return names.index(("", DF)) if self.expansion.spec.tails == "t" else None

    @cached_property
    def df_positions(self) -> Indices:
        """One, or none."""
        return np.array([] if self.df_block is None else [self.coefficients.blocks[self.df_block].offset], np.intp)

    def df(self, coefficients: Floats) -> float:
        """∞ for normal tails."""
        return float(coefficients[self.df_positions].min(initial=np.inf))

    @cached_property
    def formulas(self) -> list[ResponseFormulas]:
        return [
            ResponseFormulas(
                self.formulas_of(response.limits, scaled=False)[0],
                self.formulas_of([response.log_scale], scaled=False)[0],
            )
            for response in self.expansion.responses
        ]

    @cached_property
    def moment_formulas(self) -> list[tuple[Formula, Formula]]:
        """Each response's mean and sd."""
        return [
            (self.formulas_of([response.mean], scaled=False)[0], self.formulas_of([response.sd], scaled=False)[0])
            for response in self.expansion.responses
        ]

    def moments(self, rows: Rows, coefficients: Floats) -> tuple[Floats, Floats]:
        """The latent means and sds, as responses × rows."""
        predictors = rows.predictors(self.coefficients.blocks, coefficients)
        values = np.array(
            [
                [AllCells(formula, rows).jets(predictors, 0).value[0] for formula in pair]
                for pair in self.moment_formulas
            ]
        )
        return values[:, 0], values[:, 1]

    def thresholds(self, coefficients: Floats, response: Response) -> Floats:
        (block,) = (
            block
            for block in self.coefficients.blocks
            if block.parameter.is_thresholds and block.parameter.owner == response.name
        )
        return np.asarray(block.of(coefficients)[:, 0])

    def correlation_matrix(self, coefficients: Floats) -> Floats:
        return self.correlations.matrix(coefficients[self.correlation_positions])

    def loadings(self, coefficients: Floats) -> Floats:
        """Responses × factors; no factors for another structure."""
        if not self.correlations.rank:
            return np.zeros((len(self.is_ordinal), 0))
        return self.correlations.loadings(coefficients[self.correlation_positions])

    @cached_property
    def index(self) -> PairIndex:
        return PairIndex(
            [formula for formulas in self.formulas for formula in (formulas.limit, formulas.log_scale)],
            self.coefficients.blocks,
        )

    def transform(self, omitted: Iterable[int] = (), one_to_one: bool = False) -> Transform:
        positions = self.correlation_positions
        more = [PositiveDefinite(positions, self.expansion.correlation, one_to_one)] if len(positions) else []
        return declared_transform(self.coefficients.blocks, omitted, more)

    def predictor_forms(self) -> Iterable[Mapping[Expr, float]]:
        limits = [limit for response in self.expansion.responses for limit in response.limits]
        return structure.predictor_forms(limits, self.expansion.symbols, False)

    def read_outcome(self, table: Table) -> Responses:
        return read_responses(table, self.expansion.responses)

    def likelihood(self, rows: Rows, outcome: Outcome, weights: Floats, near: Floats | None = None) -> ProbitLikelihood:
        if near is not None:
            return ProbitLikelihood(self, rows, outcome, weights, near, _RULE_FOR_ONE_VALUE)
        # This plan leaves nothing out, so it is right at any coefficients; a fit soon replaces it by a quicker one.
        transform = self.transform()
        return ProbitLikelihood(
            self, rows, outcome, weights, transform.constrain(np.zeros(transform.size)), Rule(neglect=0)
        )

    def jax_form(self, likelihood: RowLikelihood) -> RowLogliks:
        """Nothing is neglected, since the caller may go anywhere. The order and the tilt are the likelihood's."""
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

    @property
    def _factors_for_jax(self) -> int:
        """How many it integrates over. A caller may go near a Heywood case, so none while the stages can serve."""
        return self.correlations.rank * (len(self.is_ordinal) > _limits.RESPONSES_IN_PAIRS)

    def _integrals_for_jax(self, likelihood: ProbitLikelihood) -> list[Integrals]:
        rule = replace(likelihood.rule, blocks=_BLOCKS_IN_JAX, neglect=0)
        rectangles, integrals = Rectangles(self, likelihood.rows, likelihood.responses), []
        for jobs in rectangles.plan(likelihood.planned_at, rule):
            size, points = jobs.ordinal.shape[1], np.zeros((len(jobs.rows), 0, 1))
            if size > 2:
                points = points_for(rectangles.keys[jobs.rows], jobs.dimensions, rule).u.transpose(1, 0, 2)
            # The last stage is exact. Its place is unused, or holds the points of the scale.
            points = (
                np.roll(points, -1, 1)
                if size > 2 and jobs.scales
                else np.pad(points, ((0, 0), (0, 1), (0, 0)), constant_values=0.5)
            )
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
