"""What the search can know of a categorical likelihood: where it is valid, and whether it has several maxima."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from pccdsl._arrays import Flags, Floats, Indices
from pccdsl._errors import Error, listing
from pccdsl._expand import structure
from pccdsl._families.categorical.batch import batch_derivatives
from pccdsl._families.categorical.likelihood import CoarsenedLikelihood
from pccdsl._families.categorical.model import CategoricalModel
from pccdsl._families.categorical.outcomes import Outcomes
from pccdsl._likelihood import invalid
from pccdsl._likelihood.coefficients import Block
from pccdsl._likelihood.formula_problem import FormulaProblem
from pccdsl._likelihood.problem import Barrier, BatchDerivatives

_MOST_CELLS_IN_A_BARRIER = 2_000_000
_MOST_NUMBERS_IN_A_BATCH = 1_000_000


@dataclass(frozen=True, eq=False)
class CategoricalProblem(FormulaProblem):
    model: CategoricalModel
    outcome: Outcomes
    by_row: CoarsenedLikelihood

    outcomes_are = "categories"

    def thresholds_for(self, block: Block, scaled: Floats) -> Floats:
        if block.shape[0] != self.model.expansion.categories.count - 1:
            return super().thresholds_for(block, scaled)
        totals = self.outcome.totals(self.outcome.stated, self.sample.weights) + 0.5 * self.sample.unit_weight
        below = np.cumsum(totals)[:-1]
        return np.asarray(np.log(below / (totals.sum() - below)))

    def log_expressions(self, scaled: Floats) -> Floats:
        """Categories × distinct sets of covariates."""
        return self.by_row.expressions.values(self.by_row.settings[0], scaled)

    def admits(self, scaled: Floats) -> bool:
        """A likelihood that visits only the possible categories cannot see another one turn negative."""
        if not self.model.is_normalised:
            return True
        rows = self.by_row.rows.take(slice(1)) if self.model.is_shifted_distribution else self.by_row.settings[0]
        return not np.isnan(self.by_row.expressions.values(rows, scaled)).any()

    def invalid_parts(self, scaled: Floats) -> int:
        return int(np.isnan(self.by_row.expressions.values(self.by_row.rows.take(slice(200)), scaled)).sum())

    @property
    def needs_further_starts(self) -> bool:
        """Concave are ordered logit and probit models of runs of categories (Pratt 1981), log-linear models of exact
        outcomes, and free shares. With a random effect the first are not, but no second maximum of theirs is known.
        """
        expressions, weights = self.model.expansion.expressions, self.outcome.weights
        if structure.is_cumulative_link(expressions, self.model.expansion.symbols):
            return bool((np.count_nonzero(np.diff(weights, prepend=0, append=0), axis=1) > 2).any())
        if not self.sample.inputs and (
            self.spec.has("mlogit") or all(expression.is_Symbol for expression in expressions)
        ):
            return False
        is_log_linear = all(formula.is_linear for formula in self.model.formulas) and not self.spec.random
        return not (is_log_linear and (np.count_nonzero(weights, axis=1) <= 1).all())

    @property
    def may_have_exchangeable_parameters(self) -> bool:
        """Only a sum can hide which component a row is from: over its possible categories, or in the expression."""
        is_hidden = np.count_nonzero(self.outcome.weights, axis=1)[self.outcome.patterns].min() > 1
        return bool(is_hidden) or super().may_have_exchangeable_parameters

    @property
    def work_of_a_step(self) -> float:
        return (
            self.evaluations
            * self.by_row.rows.count
            * (self.transform.size + 5.0 * self.model.expansion.categories.count)
        )

    def invalid_rows(self, scaled: Floats) -> Flags:
        bad = super().invalid_rows(scaled)
        if bad.any() or self.admits(scaled):
            return bad
        return np.asarray(np.isnan(self.by_row.expressions.values(self.by_row.rows, scaled).max(axis=0)))

    def explain_row(self, position: int, bad_rows: Flags, scaled: Floats) -> Error:
        expansion, row = self.model.expansion, self.by_row.rows.take(slice(position, position + 1))
        faulty = ~(self.by_row.expressions.values(row, scaled)[:, 0] < np.inf)
        possible = self.outcome.weights[self.outcome.patterns[bad_rows.argmax()]] > 0
        k = int(next(suspects for suspects in (faulty & possible, faulty, possible) if suspects.any()).argmax())
        at, table = (
            invalid.symbol_values(expansion.symbols, self.coefficients, row, scaled),
            self.sample.selection.table,
        )
        return invalid.no_valid_start(
            expansion.expressions[k], f"for k = {k + 1}", at, expansion.symbols, table, bad_rows
        )

    def barrier(self, scaled: Floats) -> Barrier | None:
        """One pseudo-observation in every category at every set of covariates, with any random effect at 0."""
        settings, categories = self.by_row.settings[0], self.model.expansion.categories
        if settings.count * categories.count > _MOST_CELLS_IN_A_BARRIER:
            return None
        category, setting = np.nonzero(np.isfinite(self.log_expressions(scaled)))
        pseudo = self.by_row.on(
            settings.take(setting), Outcomes.exactly(category, categories.count), np.ones(len(setting))
        )

        def describe(touching: Indices) -> str:
            return f"the probability of category {listing(categories.names[k] for k in np.unique(category[touching]))}"

        return Barrier(pseudo, settings.count, describe)

    def batch_derivatives(self, draws: int) -> BatchDerivatives | None:
        count = self.model.expansion.categories.count
        numbers = max(count * self.transform.count**2 * draws, count**2 * self.by_row.rows.count)
        if self.by_row.rows.inputs or self.by_row.expressions.shared_terms or numbers > _MOST_NUMBERS_IN_A_BATCH:
            return None
        return partial(batch_derivatives, self.by_row)
