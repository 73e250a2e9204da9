"""The likelihood of a model with loglik(), in its fast form and its JAX form, and the family's `Parts`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

from pccdsl._arrays import Floats
from pccdsl._data.table import Table
from pccdsl._errors import Error
from pccdsl._expand import structure
from pccdsl._expand.build import Expr
from pccdsl._families.loglik.batches import LoglikBatches
from pccdsl._families.loglik.expansion import LoglikExpansion, NoOutcome
from pccdsl._families.loglik.jax_form import written_logliks
from pccdsl._families.parts import Parts
from pccdsl._likelihood.engine import RowLikelihood
from pccdsl._likelihood.formulas.formula import Formula
from pccdsl._likelihood.formulas.jax_form import RowLogliks
from pccdsl._likelihood.invalid import InvalidRows, no_valid_start, symbol_values
from pccdsl._likelihood.model import Export, LikelihoodModel
from pccdsl._likelihood.observations.outcome import Outcome
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._results.predictive import Predictive


@dataclass(frozen=True, eq=False)
class LoglikModel(LikelihoodModel):
    expansion: LoglikExpansion

    @cached_property
    def formula(self) -> Formula:
        return self.formulas_of([self.expansion.loglik], scaled=False)[0]

    def predictor_forms(self) -> Iterable[Mapping[Expr, float]]:
        return structure.predictor_forms([self.expansion.loglik], self.expansion.symbols, normalised=False)

    def read_outcome(self, table: Table) -> NoOutcome:
        return NoOutcome.of(table)

    def likelihood(self, rows: Rows, outcome: Outcome, weights: Floats, near: Floats | None = None) -> RowLikelihood:
        # A sum of one term is that term, whether or not it is a logarithm.
        chunks = self.formula_set([self.formula], rows.count).whole_chunks(rows)
        return RowLikelihood(self, rows, outcome, weights, chunks)

    def jax_form(self, likelihood: RowLikelihood) -> RowLogliks:
        return partial(written_logliks, self.formula.for_jax, likelihood.rows.count)

    def batch_form(self) -> LoglikBatches:
        return LoglikBatches(self.formula.for_jax)

    def export(self) -> Export:
        return Export(Path(__file__).with_name("standalone.py"), {"FORMULA": self.formula.for_jax})

    def explain(self, invalid: InvalidRows) -> Error:
        symbols = self.expansion.symbols
        at = symbol_values(symbols, self.coefficients, invalid.first, invalid.scaled)
        return no_valid_start(self.expansion.loglik, "in loglik()", at, symbols, invalid)


class LoglikPredictive(Predictive):
    """Results that need an outcome are refused, with these reasons."""

    why_invalid = "loglik() is not a number"
    why_no_outcome = "loglik() does not say what the outcome is; write the model with cdf() or mass()"


PARTS = Parts(LoglikModel, predictive=LoglikPredictive)
