"""Models with cdf() and with mass(), whose regressors are settled."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._data.table import Table
from pccdsl._errors import ModelError
from pccdsl._expand import structure
from pccdsl._expand.build import Expr
from pccdsl._families.number.continuous import ContinuousDistribution
from pccdsl._families.number.counts import CountDistribution
from pccdsl._families.number.densities import ContinuousChunk, derived_expressions
from pccdsl._families.number.distribution import Distribution
from pccdsl._families.number.expansion import NumberExpansion, outcome_nodes
from pccdsl._families.number.jax_form import continuous_logliks, count_logliks
from pccdsl._families.number.known_forms import is_normal_in_effects
from pccdsl._families.number.masses import CountChunk, Masses, cells_per_row
from pccdsl._families.number.outcomes import Observations, read_observations
from pccdsl._likelihood.engine import Chunk, RowLikelihood
from pccdsl._likelihood.formula_set import FormulaSet
from pccdsl._likelihood.formulas import Formula, formulas_of
from pccdsl._likelihood.jax_form import RowLogliks
from pccdsl._likelihood.model import Export, Model
from pccdsl._likelihood.outcome import Outcome
from pccdsl._likelihood.rows import Rows
from pccdsl._parallel.lanes import map_in_lanes

_CELLS_EXPECTED = 4096
_MOST_TERMS_IN_JAX = 20_000_000


@dataclass(frozen=True, eq=False)
class NumberModel(Model):
    expansion: NumberExpansion

    @property
    @abstractmethod
    def formulas(self) -> list[Formula]:
        """Those of the likelihood."""

    @abstractmethod
    def chunks(self, rows: Rows, seen: Observations, expressions: FormulaSet) -> Sequence[Chunk]: ...

    def likelihood(self, rows: Rows, outcome: Outcome, weights: Floats, near: Floats | None = None) -> RowLikelihood:
        return NumberLikelihood(self, self.formula_set(self.formulas, rows.count), rows, outcome, weights)

    @abstractmethod
    def distribution(self, rows: Rows, coefficients: Floats) -> Distribution: ...

    def predictor_forms(self) -> Iterable[Mapping[Expr, float]]:
        return structure.predictor_forms([self.expansion.written], self.expansion.symbols, normalised=False)

    def read_outcome(self, table: Table) -> Observations:
        return read_observations(table, self.expansion)[0]

    def export(self) -> Export:
        expansion, limits = self.expansion, self.expansion.limits
        constants = {
            "OUTCOME_COLUMNS": [node.word for node in outcome_nodes(expansion.spec)],
            "IS_COUNT": expansion.is_count,
            "SUPPORT": expansion.support,
            "LIMITS": {
                key: formulas_of([expression], limits.symbols, scaled=False)[0].for_jax
                for key, expression in limits.expressions.items()
            },
            "FORMULAS": [formula.for_jax for formula in self.formulas],
        }
        return Export(Path(__file__).with_name("standalone.py"), constants)


class NumberLikelihood(RowLikelihood):
    model: NumberModel

    def __init__(
        self, model: NumberModel, expressions: FormulaSet, rows: Rows, outcome: Outcome, weights: Floats
    ) -> None:
        assert isinstance(outcome, Observations)
        self.expressions = expressions
        super().__init__(model, rows, outcome, weights, model.chunks(rows, outcome, expressions))

    def on(self, rows: Rows, outcome: Outcome, weights: Floats) -> NumberLikelihood:
        """With the same size of kernel, so that nothing is compiled again."""
        return NumberLikelihood(self.model, self.expressions, rows, outcome, weights)


@dataclass(frozen=True, eq=False)
class ContinuousModel(NumberModel):
    @cached_property
    def _derived(self) -> tuple[list[Expr], Expr]:
        return derived_expressions(self.expansion)

    @cached_property
    def formulas(self) -> list[Formula]:
        return [self.formulas_of([expression], scaled=True)[0] for expression in self._derived[0]]

    @cached_property
    def _log_odds(self) -> Formula:
        return self.formulas_of([self._derived[1]], scaled=False)[0]

    def is_normal_in_effects(self, outcome: Outcome) -> bool:
        assert isinstance(outcome, Observations)
        return bool(outcome.is_exact.all() and not outcome.is_truncated.any()) and is_normal_in_effects(self.expansion)

    def chunks(self, rows: Rows, seen: Observations, expressions: FormulaSet) -> list[ContinuousChunk]:
        def chunk_of(span: slice) -> ContinuousChunk:
            return ContinuousChunk.of(span, rows.take(span), seen.take(span), expressions)

        return map_in_lanes(chunk_of, expressions.spans(rows.count, 1))

    def jax_form(self, likelihood: RowLikelihood) -> RowLogliks:
        ends = np.array(list(likelihood.outcome.columns()))
        return partial(continuous_logliks, [formula.for_jax for formula in self.formulas], ends)

    def distribution(self, rows: Rows, coefficients: Floats) -> ContinuousDistribution:
        blocks = self.coefficients.blocks
        return ContinuousDistribution(self.expansion, self._log_odds, self.formulas[0], blocks, rows, coefficients)


@dataclass(frozen=True, eq=False)
class CountModel(NumberModel):
    @cached_property
    def formulas(self) -> list[Formula]:
        return self.formulas_of([self.expansion.written], scaled=True)

    def formula_set(self, formulas: Sequence[Formula], rows: int) -> FormulaSet:
        """A row may need many masses. One size of kernel then serves the fit and all that follows from it."""
        return FormulaSet(formulas, self.coefficients, max(rows, _CELLS_EXPECTED))

    def chunks(self, rows: Rows, seen: Observations, expressions: FormulaSet) -> list[CountChunk]:
        lowest = self.expansion.support[0]
        spans = expressions.spans(rows.count, cells_per_row(seen, lowest))
        return [CountChunk(span, rows.take(span), seen.take(span), expressions, lowest) for span in spans]

    def jax_form(self, likelihood: RowLikelihood) -> RowLogliks:
        ends, lowest = np.array(list(likelihood.outcome.columns())), self.expansion.support[0]
        first, last = np.maximum(ends[::2], lowest), ends[1::2]
        if np.where(np.isinf(last), first - lowest, last - first).sum() > _MOST_TERMS_IN_JAX:
            raise ModelError(
                f"as a JAX function, the ranges and tails of these counts would have over {_MOST_TERMS_IN_JAX:,} "
                "terms; for counts so large, write a continuous model with cdf()"
            )
        return partial(count_logliks, self.formulas[0].for_jax, lowest, ends)

    def distribution(self, rows: Rows, coefficients: Floats) -> CountDistribution:
        expressions = self.formula_set(self.formulas, rows.count)
        return CountDistribution(self.expansion, Masses(expressions, rows, coefficients, self.expansion.support[0]))
