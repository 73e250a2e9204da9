"""A model of a coarsened outcome whose regressors are settled."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

from pccdsl._arrays import Floats
from pccdsl._data.table import Table
from pccdsl._errors import ModelError
from pccdsl._expand import structure
from pccdsl._expand.build import Expr
from pccdsl._families.categorical.counts import observations_in, read_counts
from pccdsl._families.categorical.expansion import CategoricalExpansion
from pccdsl._families.categorical.jax_form import coarsened_logliks
from pccdsl._families.categorical.likelihood import CoarsenedLikelihood
from pccdsl._families.categorical.outcomes import Outcomes, outcome_columns, read_outcomes
from pccdsl._likelihood.engine import RowLikelihood
from pccdsl._likelihood.formulas import Formula, formulas_with_shared_sums
from pccdsl._likelihood.jax_form import RowLogliks
from pccdsl._likelihood.model import Export, Model
from pccdsl._likelihood.outcome import Observed, Outcome
from pccdsl._likelihood.rows import Rows


@dataclass(frozen=True, eq=False)
class CategoricalModel(Model):
    expansion: CategoricalExpansion

    @cached_property
    def formulas(self) -> list[Formula]:
        return formulas_with_shared_sums(self.expansion.expressions, self.expansion.symbols, self._snapshots)

    @cached_property
    def is_normalised(self) -> bool:
        return self.expansion.spec.has("exact") or structure.sums_to_one(self.expansion.expressions)

    @cached_property
    def is_shifted_distribution(self) -> bool:
        return structure.signs_are_the_same_in_every_row(self.expansion.expressions, self._varies_by_row)

    def _varies_by_row(self, term: Expr) -> bool:
        symbols = self.expansion.symbols
        return any(
            symbol in symbols.inputs or not self.coefficients.blocks[symbols.equations[symbol][0]].is_constant
            for symbol in symbols.symbols_in(term)
        )

    def predictor_forms(self) -> Iterable[Mapping[Expr, float]]:
        expansion = self.expansion
        return structure.predictor_forms(expansion.expressions, expansion.symbols, not expansion.spec.has("exact"))

    def observations(self, table: Table) -> Observed:
        spec = self.expansion.spec
        return observations_in(read_counts(table, spec), spec) if spec.counts else super().observations(table)

    def read_outcome(self, table: Table) -> Outcomes:
        if self.expansion.spec.counts:
            raise ModelError("this does not apply to a model with counts(): the category of everybody is known")
        return read_outcomes(table, self.expansion.spec, self.expansion.categories)

    def likelihood(
        self, rows: Rows, outcome: Outcome, weights: Floats, near: Floats | None = None
    ) -> CoarsenedLikelihood:
        return CoarsenedLikelihood(self, self.formula_set(self.formulas, rows.count), rows, outcome, weights)

    def jax_form(self, likelihood: RowLikelihood) -> RowLogliks:
        outcome = likelihood.outcome
        assert isinstance(outcome, Outcomes)
        formulas = [formula.for_jax for formula in self.formulas]
        return partial(coarsened_logliks, formulas, self.is_normalised, outcome.weights[outcome.patterns].T)

    def export(self) -> Export:
        spec, categories = self.expansion.spec, self.expansion.categories
        outcome = {
            "kind": next(filter(spec.has, ("outcome", "between", "evidence", "counts", "nooutcome")), "prefix"),
            "columns": outcome_columns(spec, categories.count),
            "codes": categories.codes,
            "labels": categories.labels,
            "q": categories.prior_in_mind,
            "car": spec.has("car"),
        }
        formulas = [formula.for_jax for formula in self.formulas]
        constants = {"OUTCOME": outcome, "IS_NORMALISED": self.is_normalised, "FORMULAS": formulas}
        return Export(Path(__file__).with_name("standalone.py"), constants)
