"""The likelihood of a coarsened categorical outcome: ln Σ w f − ln Σ f in each row.

Here f is the model's expression for each category, and w the row's weight for it, as `outcomes.py` reads it. The file
has the model with its settled regressors, the likelihood's fast form, and batched derivatives for the bootstrap.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TypeAlias

import numpy as np

from pccdsl._arrays import Flags, Floats, Indices
from pccdsl._data.table import Table
from pccdsl._errors import Error, ModelError, listing
from pccdsl._expand import structure
from pccdsl._expand.build import Expr
from pccdsl._families.categorical.batches import CategoricalBatches
from pccdsl._families.categorical.expansion import CategoricalExpansion
from pccdsl._families.categorical.jax_form import coarsened_logliks
from pccdsl._families.categorical.outcomes import Outcomes, observations_in, outcome_columns, read_counts, read_outcomes
from pccdsl._families.categorical.runs import Run, expression_of, merged_into_runs
from pccdsl._likelihood.coordinates.coefficients import Block
from pccdsl._likelihood.engine import Barrier, BatchDerivatives, Chunk, ChunkInParts, RowLikelihood
from pccdsl._likelihood.formulas.cells import AllCells, possible_cells
from pccdsl._likelihood.formulas.formula import Formula, formulas_of, formulas_with_shared_sums
from pccdsl._likelihood.formulas.formula_set import FormulaSet, LogSumChunk
from pccdsl._likelihood.formulas.jax_form import RowLogliks
from pccdsl._likelihood.invalid import InvalidRows, no_valid_start, symbol_values
from pccdsl._likelihood.model import Export, LikelihoodModel, Shape, shape_of_formulas
from pccdsl._likelihood.observations.outcome import Observed, Outcome
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._likelihood.problem import Problem
from pccdsl._lower.kernel import slot_pairs
from pccdsl._parallel.lanes import map_in_lanes

_MOST_CELLS_IN_A_BARRIER = 2_000_000
"""A barrier is evaluated at every step of seven climbs, so a larger one would take many minutes."""
_MOST_NUMBERS_IN_A_BATCH = 1_000_000
"""Beyond this the arithmetic outweighs the overhead that a batch saves."""
_ROWS_TO_GUIDE_A_START = 200
"""These show whether a trial start has fewer faults than another, at a cost that does not grow with the data."""
_ROWS_WORTH_SETTING_APART = 4000
"""A row with one term costs half as much in a chunk without sums. From so many on, that repays the further calls."""


@dataclass(frozen=True, eq=False)
class CategoricalModel(LikelihoodModel):
    expansion: CategoricalExpansion
    outcomes_are = "categories"

    @cached_property
    def formulas(self) -> list[Formula]:
        return formulas_with_shared_sums(self.expansion.expressions, self.expansion.symbols, self._snapshots)

    @cached_property
    def is_normalised(self) -> bool:
        """Whether the expressions need no division by their sum: they provably sum to 1, or the model says `exact`."""
        return self.expansion.spec.has("exact") or structure.sums_to_one(self.expansion.expressions)

    @cached_property
    def is_shifted_distribution(self) -> bool:
        """Whether each expression has the same sign in every row, so that one row shows if any is negative."""
        return structure.signs_are_the_same_in_every_row(self.expansion.expressions, self._varies_by_row)

    def with_runs(self, expressions: FormulaSet, weights: Floats) -> tuple[FormulaSet, Floats]:
        """Give the formulas and the patterns' weights of the numerator. In a cumulative model, a run is one formula."""
        has_ordered_thresholds = all(each.shape[0] == 1 or each.parameter.ordered for each in self.coefficients.blocks)
        if not (has_ordered_thresholds and self.is_normalised and self.is_shifted_distribution):
            return expressions, weights
        runs, merged = merged_into_runs(weights, expressions.expected_rows)
        if not runs:
            return expressions, weights
        if runs not in self._formulas_with_runs:
            own = self.expansion.expressions
            with_runs = [*own, *(expression_of(run, own) for run in runs)]
            self._formulas_with_runs[runs] = formulas_of(with_runs, self.expansion.symbols, True, self._snapshots)
        return expressions.of_other(self._formulas_with_runs[runs]), merged

    @cached_property
    def _formulas_with_runs(self) -> dict[tuple[Run, ...], list[Formula]]:
        return {}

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

    def batch_form(self) -> CategoricalBatches:
        return CategoricalBatches(self.expansion, [formula.for_jax for formula in self.formulas], self.is_normalised)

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

    def shape(self, outcome: Outcome) -> Shape:
        assert isinstance(outcome, Outcomes)
        # A sum over several possible categories can hide which component a row is from, as a sum in a formula can.
        is_hidden = bool(np.count_nonzero(outcome.weights, axis=1)[outcome.patterns].min() > 1)
        known = Shape(has_one_maximum=self._is_concave(outcome.weights), has_exchangeable_parts=is_hidden)
        return shape_of_formulas(self.expansion, self.coefficients, known)

    def is_concave_in_effects(self, outcome: Outcome | None) -> bool:
        """Recognise ordered models of runs of categories, and log-linear models of exact outcomes."""
        expressions, symbols = self.expansion.expressions, self.expansion.symbols
        weights = outcome.weights if isinstance(outcome, Outcomes) else None
        if weights is None and not self.expansion.spec.has("outcome"):
            return False
        if structure.is_cumulative_link(expressions, symbols, effects := symbols.standard_effects):
            return weights is None or _are_runs(weights)
        is_exact = weights is None or bool((np.count_nonzero(weights, axis=1) <= 1).all())
        return is_exact and all(structure.is_log_linear(each, effects, symbols) for each in expressions)

    def _is_concave(self, weights: Floats) -> bool:
        """Recognise three concave kinds of model. `weights` are patterns of outcomes × categories.

        They are ordered logit and probit models of runs of categories (Pratt 1981), free shares, and log-linear models
        of exact outcomes. With a random effect the first are not concave, but no second maximum of theirs is known.
        """
        expressions, spec = self.expansion.expressions, self.expansion.spec
        if structure.is_cumulative_link(expressions, self.expansion.symbols):
            return _are_runs(weights)
        if not self.inputs and (spec.has("mlogit") or all(expression.is_Symbol for expression in expressions)):
            return True
        is_log_linear = all(formula.is_linear for formula in self.formulas) and not spec.random
        return is_log_linear and bool((np.count_nonzero(weights, axis=1) <= 1).all())

    def explain(self, invalid: InvalidRows) -> Error:
        """Blame a category whose expression is not finite, preferring one that the row may be in."""
        expansion, outcome = self.expansion, invalid.first_outcome
        assert isinstance(outcome, Outcomes)
        faulty = ~(self.formula_set(self.formulas, 1).values(invalid.first, invalid.scaled)[:, 0] < np.inf)
        possible = outcome.weights[outcome.patterns[0]] > 0
        k = int(next(suspects for suspects in (faulty & possible, faulty, possible) if suspects.any()).argmax())
        at = symbol_values(expansion.symbols, self.coefficients, invalid.first, invalid.scaled)
        return no_valid_start(expansion.expressions[k], f"for k = {k + 1}", at, expansion.symbols, invalid)


class CoarsenedLikelihood(RowLikelihood):
    """The log-likelihood Σ_i weight_i [ln Σ_k w_ik f_k − ln Σ_k f_k].

    The first sum runs over a row's possible categories only. The second is taken once for each distinct set of
    covariates, and not at all if the model is `exact` or telescopes.
    """

    model: CategoricalModel
    outcome: Outcomes

    def __init__(
        self, model: CategoricalModel, expressions: FormulaSet, rows: Rows, outcome: Outcome, weights: Floats
    ) -> None:
        assert isinstance(outcome, Outcomes)
        self.expressions = expressions
        terms, of_terms = model.with_runs(expressions, outcome.weights)
        cells = np.count_nonzero(of_terms, axis=1)[outcome.patterns]

        def of_rows(span: slice, part: Rows, patterns: Indices) -> LogSumChunk:
            return terms.chunk(span, part, possible_cells(terms.formulas, part, of_terms, patterns))

        def chunk_of(span: slice) -> Chunk:
            part, patterns, is_sum = rows.take(span), outcome.patterns[span], cells[span] > 1
            if rows.will_change or is_sum.sum() == 0 or (~is_sum).sum() < _ROWS_WORTH_SETTING_APART:
                return of_rows(span, part, patterns)
            part = replace(part, inputs={key: part.inputs[key] for key in part.inputs.keys() & terms.inputs})
            kinds = np.flatnonzero(is_sum), np.flatnonzero(~is_sum)
            return ChunkInParts(span, [(own, of_rows(span, part.take(own), patterns[own])) for own in kinds])

        chunks = map_in_lanes(chunk_of, terms.spans(rows.count, float(cells.mean())))
        super().__init__(model, rows, outcome, weights, chunks)
        if not model.is_normalised:
            self.normalisers = expressions.whole_chunks(self.settings[0])

    def on(self, rows: Rows, outcome: Outcome, weights: Floats) -> CoarsenedLikelihood:
        """Return the likelihood of other rows, with the same size of kernel so that nothing is compiled again."""
        return CoarsenedLikelihood(self.model, self.expressions, rows, outcome, weights)

    def log_expressions(self, scaled: Floats) -> Floats:
        """Compute the logarithm of each category's expression, as categories × distinct sets of covariates."""
        return self.expressions.values(self.settings[0], scaled)

    def work(self, coefficients: int) -> float:
        return self.rows.count * (coefficients + 5.0 * self.expressions.count)

    def starting_thresholds(self, block: Block, scaled: Floats) -> Floats:
        """Use the cumulative logits of the outcomes, with half an observation added to each category."""
        if block.shape[0] != self.expressions.count - 1:
            return super().starting_thresholds(block, scaled)
        totals = self.outcome.totals(self.outcome.stated, self.weights) + 0.5
        below = np.cumsum(totals)[:-1]
        return np.asarray(np.log(below / (totals.sum() - below)))

    def batch_derivatives(self, draws: int) -> BatchDerivatives | None:
        count = self.expressions.count
        numbers = max(count * len(self.expressions.coefficients) ** 2 * draws, count**2 * self.rows.count)
        if self.rows.inputs or self.expressions.shared_terms or numbers > _MOST_NUMBERS_IN_A_BATCH:
            return None
        return partial(batch_derivatives, self.expressions, self.outcome, self.model.is_normalised)

    def admits(self, scaled: Floats) -> bool:
        """Check that no category is negative. Without the normalising sum, the likelihood sees only possible ones."""
        if not self.model.is_normalised:
            return True
        rows = self.rows.take(slice(1)) if self.model.is_shifted_distribution else self.settings[0]
        return not np.isnan(self.expressions.values(rows, scaled)).any()

    def invalid_rows(self, scaled: Floats) -> Flags:
        bad = super().invalid_rows(scaled)
        if bad.any() or self.admits(scaled):
            return bad
        return np.asarray(np.isnan(self.expressions.values(self.rows, scaled).max(axis=0)))

    def invalid_parts(self, scaled: Floats) -> int:
        return int(np.isnan(self.expressions.values(self.rows.take(slice(_ROWS_TO_GUIDE_A_START)), scaled)).sum())

    def barrier(self, scaled: Floats) -> Barrier | None:
        """Put one pseudo-observation in every category at every set of covariates, with any random effect at 0."""
        settings, categories = self.settings[0], self.model.expansion.categories
        if settings.count * categories.count > _MOST_CELLS_IN_A_BARRIER:
            return None
        category, setting = np.nonzero(np.isfinite(self.log_expressions(scaled)))
        pseudo = self.on(settings.take(setting), Outcomes.exactly(category, categories.count), np.ones(len(setting)))

        def describe(touching: Indices) -> str:
            return f"the probability of category {listing(categories.names[k] for k in np.unique(category[touching]))}"

        return Barrier(pseudo, settings.count, describe)


CategoricalProblem: TypeAlias = Problem[CategoricalModel, Outcomes, CoarsenedLikelihood]


def batch_derivatives(
    expressions: FormulaSet, outcome: Outcomes, is_normalised: bool, coefficients: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """Compute gradients and Hessians for many bootstrap draws at once, in a model without covariates.

    Such a model has only K cells. They come from the fit's own kernels, and the sums over rows are matrix products.
    `coefficients` is draws × coefficients, and `weights` is draws × rows. Both results have the draws as their first
    axis.
    """
    draws, size = coefficients.shape
    blocks = expressions.coefficients.blocks
    count = expressions.count
    predictors = [coefficients[:, block.positions[:, 0]].T for block in blocks]
    # For each category's expression f: ln f, and the first and second derivatives of f divided by f.
    logs = np.empty((count, draws))
    slopes = np.zeros((count, size, draws))
    second_derivatives = np.zeros((count, size, size, draws))
    for formula in expressions.formulas:
        template = formula.template
        jets = AllCells(formula, Rows(draws, {}, ())).jets(predictors, 2, expressions.workload, in_sum=True)
        places = [
            blocks[parameter].positions[elements, 0]
            for parameter, elements in zip(template.parameters, template.elements, strict=True)
        ]
        logs[template.members] = jets.value
        for place, first in zip(places, jets.first, strict=True):
            slopes[template.members, place] = first
        for number, (s, t) in enumerate(slot_pairs(len(places))):
            second = jets.first[s] * jets.first[t] if jets.second is None else jets.second[number]
            second_derivatives[template.members, places[s], places[t]] = second
            second_derivatives[template.members, places[t], places[s]] = second
    slopes = slopes.transpose(2, 0, 1)  # Draws × categories × coefficients.
    sizes = np.exp(logs - logs.max(axis=0)).T  # Draws × categories: f, up to a factor for each draw.
    stated = outcome.weights[outcome.patterns]  # Rows × categories.
    sums = sizes @ stated.T  # Draws × rows: Σ w f.
    shares = sizes / sizes.sum(axis=1, keepdims=True)
    total = weights.sum(axis=1, keepdims=True) * (not is_normalised)
    # The score in ln f: the posterior count of each category, less the count that the normalising sum expects.
    excess = sizes * ((weights / sums) @ stated) - total * shares
    pairs = (stated[:, :, None] * stated[:, None]).reshape(len(stated), -1)
    together = ((weights / sums**2) @ pairs).reshape(draws, count, count)
    outer = total[:, :, None] * shares[:, :, None] * shares[:, None] - together * sizes[:, :, None] * sizes[:, None]
    gradients = (excess[:, None] @ slopes)[:, 0]
    hessians = np.einsum("dk,kabd->dab", excess, second_derivatives) + slopes.mT @ outer @ slopes
    return gradients, hessians


def _are_runs(weights: Floats) -> bool:
    """Say whether each pattern of outcomes is a run of neighbouring categories with one weight."""
    return not (np.count_nonzero(np.diff(weights, prepend=0, append=0), axis=1) > 2).any()
