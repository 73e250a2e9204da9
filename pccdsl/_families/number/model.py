"""The likelihood models of a number: an expansion together with its settled regressors.

They connect the fast and JAX forms in `likelihood`, and the fitted distributions in `fitted`, to the engine.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import ClassVar, TypeAlias

import numpy as np

from pccdsl._arrays import Flags, Floats
from pccdsl._data.table import Table
from pccdsl._errors import Error, ModelError
from pccdsl._expand import build, structure
from pccdsl._expand.build import Expr
from pccdsl._expand.symbols import Input
from pccdsl._families.number.expansion import NumberExpansion, outcome_nodes
from pccdsl._families.number.fitted.arguments import Law
from pccdsl._families.number.fitted.continuous import ContinuousDistribution
from pccdsl._families.number.fitted.counts import CountDistribution
from pccdsl._families.number.fitted.distribution import Distribution
from pccdsl._families.number.formulas.known_forms import (
    is_concave_in_effects,
    is_location_and_scale,
    is_normal_in_effects,
)
from pccdsl._families.number.likelihood.batches import ContinuousBatches, CountBatches, normaliser_of
from pccdsl._families.number.likelihood.continuous import ContinuousChunk, derived_expressions
from pccdsl._families.number.likelihood.jax_form import MOST_TERMS, continuous_logliks, count_logliks
from pccdsl._families.number.likelihood.masses import CountChunk, cells_per_row
from pccdsl._families.number.outcomes import Observations, describe, read_observations, read_window
from pccdsl._likelihood.engine import Chunk, RowLikelihood
from pccdsl._likelihood.formulas.formula import Formula, formulas_of
from pccdsl._likelihood.formulas.formula_set import FormulaSet
from pccdsl._likelihood.formulas.jax_form import JaxFormula, RowLogliks
from pccdsl._likelihood.invalid import InvalidRows, is_fault_of_covariates, no_valid_start, symbol_values, value_at
from pccdsl._likelihood.model import Export, LikelihoodModel, Shape, shape_of_formulas
from pccdsl._likelihood.observations.outcome import Outcome
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._likelihood.problem import Problem
from pccdsl._parallel.lanes import map_in_lanes

_SDS_BETWEEN_HALF_MEANS = 1.6
"""In a normal distribution, the means of the lower and upper halves are 2√(2/π) ≈ 1.6 standard deviations apart."""
_CELLS_EXPECTED = 4096
"""A count's kernel is sized for at least this many cells, since the sums of even a few rows have many terms."""
_ROWS_WORTH_NEW_KERNELS = 50_000
"""Quadrature over several effects may repeat a small table so often that optimised kernels repay their compilation."""


@dataclass(frozen=True, eq=False)
class NumberModel(LikelihoodModel):
    """What continuous and count models share: their export, their shape, and the explanation of invalid rows."""

    expansion: NumberExpansion
    distribution_type: ClassVar[type[Distribution]]

    @property
    @abstractmethod
    def formulas(self) -> list[Formula]:
        """The formulas that the likelihood evaluates."""

    @abstractmethod
    def chunks(self, rows: Rows, seen: Observations, expressions: FormulaSet) -> Sequence[Chunk]:
        """Cut the rows into the chunks that the engine evaluates."""

    def likelihood(self, rows: Rows, outcome: Outcome, weights: Floats, near: Floats | None = None) -> RowLikelihood:
        return NumberLikelihood(self, self.formula_set(self.formulas, rows.count), rows, outcome, weights)

    @property
    @abstractmethod
    def _expressions_of_law(self) -> tuple[list[Expr], list[Expr]]:
        """The expressions that its `distribution_type` evaluates: those without y as an argument, and those with it."""

    @cached_property
    def _laws(self) -> dict[tuple[Input, ...], Law]:
        return {}

    def law(self, moving: tuple[Input, ...] = ()) -> Law:
        """Lower the formulas of the fitted distribution, so that they can be differentiated in `moving` inputs too."""
        moving = tuple(key for key in moving if key in self.expansion.symbols.covariates)
        if moving not in self._laws:
            blocks = self.coefficients.blocks
            self._laws[moving] = Law(self.expansion, blocks, self._snapshots, moving, *self._expressions_of_law)
        return self._laws[moving]

    def distribution(self, rows: Rows, coefficients: Floats) -> Distribution:
        """Return the distribution of the outcome in each of these rows, before any truncation."""
        return self.distribution_type(self.law(), self.law().at(rows, coefficients))

    def predictor_forms(self) -> Iterable[Mapping[Expr, float]]:
        return structure.predictor_forms([self.expansion.written], self.expansion.symbols, normalised=False)

    def is_concave_in_effects(self, outcome: Outcome | None) -> bool:
        return is_concave_in_effects(self.expansion)

    def read_outcome(self, table: Table) -> Observations:
        return read_observations(table, self.expansion)[0]

    def given_the_effects(self, outcome: Outcome) -> Observations:
        """Return the outcomes as their own rows count them. A truncation of whole groups is left to the integrator."""
        assert isinstance(outcome, Observations)
        is_of_groups = self.expansion.spec.truncated.of == "groups"
        return Observations.untruncated(outcome.lower, outcome.upper) if is_of_groups else outcome

    def selection(self, outcome: Outcome) -> Observations | None:
        assert isinstance(outcome, Observations)
        if self.expansion.spec.truncated.of != "groups" or not outcome.is_truncated.any():
            return None
        return Observations.untruncated(outcome.floor, outcome.ceiling)

    def selection_in(self, table: Table) -> Observations | None:
        window = read_window(table, self.expansion)
        return self.selection(Observations(*window, *window))

    def export(self) -> Export:
        if self.expansion.spec.truncated.of == "groups":
            raise ModelError("to_jax() does not cover the truncation of whole groups; bind() does")
        expansion, limits = self.expansion, self.expansion.limits
        constants = {
            "OUTCOME_COLUMNS": [node.word for node in outcome_nodes(expansion.spec)],
            "IS_COUNT": expansion.is_count,
            "SUPPORT": expansion.support,
            "NORMALISER": normaliser_of(expansion),
            "LIMITS": {
                key: formulas_of([expression], limits.symbols, scaled=False)[0].for_jax
                for key, expression in limits.expressions.items()
            },
            "FORMULAS": [formula.for_jax for formula in self.formulas],
        }
        return Export(Path(__file__).with_name("standalone.py"), constants)

    def shape(self, outcome: Outcome) -> Shape:
        expansion, blocks = self.expansion, self.coefficients.blocks
        equations = expansion.symbols.equations
        constants = [symbol for symbol, (number, _) in equations.items() if blocks[number].is_constant]
        may_be_concave = expansion.form == "cdf" and not expansion.spec.has("truncated")
        mean, below, above = expansion.typical
        known = Shape(
            has_one_maximum=may_be_concave and is_location_and_scale(expansion.written, expansion.symbols, constants),
            typical_sizes=tuple(size for size in (mean, (above - below) / _SDS_BETWEEN_HALF_MEANS) if size),
        )
        return shape_of_formulas(expansion, self.coefficients, known)

    def explain(self, invalid: InvalidRows) -> Error:
        expansion, outcome, seen = self.expansion, invalid.outcome, invalid.first_outcome
        assert isinstance(outcome, Observations) and isinstance(seen, Observations)
        at = symbol_values(expansion.symbols, self.coefficients, invalid.first, invalid.scaled)
        at[expansion.y] = float(seen.lower[0] if np.isfinite(seen.lower[0]) else seen.upper[0])
        if invalid.flags.sum() >= outcome.is_exact.sum() > 0 and self._falls_at(at):
            return expansion.spec.places["cdf"].error(
                "this falls as {y} rises, at all coefficients that were tried, but cdf() is P(Y ≤ y). "
                "For a survival function S, write cdf(1 - S)"
            )
        if invalid.flags.all() and expansion.form == "hazard" and self._has_a_pole_at_the_start(at):
            return expansion.spec.places["hazard"].error(
                f"the integral of this hazard from {expansion.support[0]:g} is infinite, so nobody would survive. "
                "If it holds only from a later time, say so, as in support(50 .)"
            )
        if invalid.flags.all() or is_fault_of_covariates(expansion.written, at, expansion.symbols):
            role = "in dist()" if expansion.named else f"in {expansion.form}()"
            return no_valid_start(expansion.written, role, at, expansion.symbols, invalid)
        return self.outside_the_support(invalid.table, outcome, invalid.flags)

    def _has_a_pole_at_the_start(self, at: Mapping[Expr, float]) -> bool:
        """Say whether a hazard is valid at these values, but grows toward the start of its support as 1/y or faster."""
        expansion, start = self.expansion, self.expansion.support[0]
        distances = (at[expansion.y] - start) * np.array([1, 1e-4, 1e-8])
        own, near, nearer = distances * [
            value_at(expansion.written, {**at, expansion.y: start + each}) for each in distances
        ]
        return bool(0 < own < np.inf and nearer >= 0.99 * near > 0)

    def _falls_at(self, at: Mapping[Expr, float]) -> bool:
        """Say whether F is a probability that falls with y at these values, as a survival function would."""
        expansion = self.expansion
        is_probability = expansion.form == "cdf" and 0 <= value_at(expansion.written, at) <= 1
        return is_probability and value_at(expansion.slopes[0], at) < 0

    def outside_the_support(self, table: Table, outcome: Observations, bad_rows: Flags) -> Error:
        """Build the error for rows whose outcome is impossible at all the coefficients that were tried."""
        seen = outcome.take(np.flatnonzero(bad_rows)[:1])
        names = [node.word for node in outcome_nodes(self.expansion.spec)]
        if not seen.is_exact[0] or seen.is_truncated[0]:
            advice = "If the formula is not valid at an end of this row's range or truncation, state its support()"
        elif self.expansion.is_count:
            advice = "Correct the row, or choose a distribution that allows it"
        else:
            advice = (
                "If it stands for a value below or above some limit, mark it with censored(), or give it as a range"
            )
        return table.refuse(
            bad_rows,
            names if len(names) > 1 else names[0],
            f"the outcome, {describe(seen.lower[0], seen.upper[0])}, seems to be outside the distribution's support: "
            f"its likelihood is 0 or not finite at all coefficients that were tried. {advice}",
        )

    def advice_on_derivatives(self, outcome: Outcome) -> str:
        assert isinstance(outcome, Observations)
        if 0 not in (outcome.lower[0], outcome.floor[0]) or outcome.is_exact[0]:
            return super().advice_on_derivatives(outcome)
        return (
            "a range or truncation starts at 0 here, where the formula may divide by {y} or take a negative power "
            "of it. Leave that end of a range empty, or write the formula in ln({y})"
        )


NumberProblem: TypeAlias = Problem[NumberModel, Observations]


class NumberLikelihood(RowLikelihood):
    """The log-likelihood of rows: ln P(observed range), or the log-density, less ln P(window of truncation)."""

    model: NumberModel

    def __init__(
        self, model: NumberModel, expressions: FormulaSet, rows: Rows, outcome: Outcome, weights: Floats
    ) -> None:
        self.expressions = expressions
        super().__init__(
            model, rows, outcome, weights, model.chunks(rows, model.given_the_effects(outcome), expressions)
        )

    def on(self, rows: Rows, outcome: Outcome, weights: Floats) -> RowLikelihood:
        """Return the likelihood of other rows. Unless they are very many, the kernels are not compiled again."""
        if rows.count > max(self.expressions.workload, _ROWS_WORTH_NEW_KERNELS):
            return self.model.likelihood(rows, outcome, weights)
        return NumberLikelihood(self.model, self.expressions, rows, outcome, weights)


@dataclass(frozen=True, eq=False)
class ContinuousModel(NumberModel):
    """A model of a continuous outcome. Its formulas are the density, F, 1 − F, and the probability of an interval."""

    distribution_type = ContinuousDistribution

    @cached_property
    def _derived(self) -> tuple[list[Expr], list[Expr]]:
        return derived_expressions(self.expansion)

    @cached_property
    def formulas(self) -> list[Formula]:
        return [self.formulas_of([expression], scaled=True)[0] for expression in self._derived[0]]

    @property
    def size_of_the_outcome(self) -> float:
        mean, below, above = self.expansion.typical
        return max(abs(mean), (above - below) / _SDS_BETWEEN_HALF_MEANS)

    @property
    def _expressions_of_law(self) -> tuple[list[Expr], list[Expr]]:
        return self._derived[1], self._derived[1][1:]

    @property
    def without_units(self) -> Sequence[Expr]:
        """A density or a hazard has the reciprocal unit of the outcome."""
        expansion = self.expansion
        if expansion.integrated is None:
            return super().without_units
        return [expansion.written if expansion.is_normalised else build.multiply([expansion.written, expansion.y])]

    def is_normal_in_effects(self, outcome: Outcome) -> bool:
        assert isinstance(outcome, Observations)
        return bool(outcome.is_exact.all() and not outcome.is_truncated.any()) and is_normal_in_effects(self.expansion)

    def chunks(self, rows: Rows, seen: Observations, expressions: FormulaSet) -> list[ContinuousChunk]:
        def chunk_of(span: slice) -> ContinuousChunk:
            return ContinuousChunk(span, rows.take(span), seen.take(span), expressions)

        return map_in_lanes(chunk_of, expressions.spans(rows.count, 1))

    def jax_form(self, likelihood: RowLikelihood) -> RowLogliks:
        ends = np.array(list(self.given_the_effects(likelihood.outcome).columns()))
        return partial(continuous_logliks, [formula.for_jax for formula in self.formulas], ends)

    def batch_form(self) -> ContinuousBatches:
        def log_odds() -> JaxFormula:
            return self.formulas_of(self._derived[1][:1], scaled=False)[0].for_jax

        return ContinuousBatches(self.expansion, [formula.for_jax for formula in self.formulas], log_odds)


@dataclass(frozen=True, eq=False)
class CountModel(NumberModel):
    """A model with mass(). Its one formula is the mass, which is summed for ranges and tails."""

    distribution_type = CountDistribution

    @property
    def _expressions_of_law(self) -> tuple[list[Expr], list[Expr]]:
        return [self.expansion.written], []

    @cached_property
    def formulas(self) -> list[Formula]:
        return self.formulas_of([self.expansion.written], scaled=True)

    def formula_set(self, formulas: Sequence[Formula], rows: int) -> FormulaSet:
        """Size the kernels for many masses in each row, so that one size serves the fit and all its results."""
        return FormulaSet(formulas, self.coefficients, max(rows, _CELLS_EXPECTED))

    def chunks(self, rows: Rows, seen: Observations, expressions: FormulaSet) -> list[CountChunk]:
        lowest = self.expansion.support[0]
        spans = expressions.spans(rows.count, cells_per_row(seen, lowest, self.expansion.is_normalised))
        highest = self.expansion.support[1] if self.expansion.is_normalised else None
        return [CountChunk(span, rows.take(span), seen.take(span), expressions, lowest, highest) for span in spans]

    def jax_form(self, likelihood: RowLikelihood) -> RowLogliks:
        ends = np.array(list(self.given_the_effects(likelihood.outcome).columns()))
        lowest = self.expansion.support[0]
        first, last = np.maximum(ends[::2], lowest), ends[1::2]
        if np.where(np.isinf(last), first - lowest, last - first).sum() > MOST_TERMS:
            raise ModelError(
                f"as a JAX function, the ranges and tails of these counts would have over {MOST_TERMS:,} "
                "terms; for counts so large, write a continuous model with cdf()"
            )
        return partial(count_logliks, self.formulas[0].for_jax, lowest, normaliser_of(self.expansion), ends)

    def batch_form(self) -> CountBatches:
        return CountBatches(self.expansion, [self.formulas[0].for_jax])
