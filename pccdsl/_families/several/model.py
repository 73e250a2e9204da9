"""The likelihood of several responses: in each row, the sum of the terms of those that it has."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from pccdsl._arrays import Flags, Floats, Indices
from pccdsl._data.table import Table
from pccdsl._errors import DataError, Error, ModelError, muted
from pccdsl._expand.build import Expr
from pccdsl._expand.symbols import Input
from pccdsl._families.several.batches import SeveralBatches, summed_logliks
from pccdsl._families.several.expansion import SeveralExpansion
from pccdsl._families.several.outcomes import SeveralOutcomes, joined_outcomes
from pccdsl._likelihood.contributions import Contribution, Dependence
from pccdsl._likelihood.coordinates.coefficients import Block
from pccdsl._likelihood.coordinates.constraints import Units
from pccdsl._likelihood.engine import RowLikelihood
from pccdsl._likelihood.formulas.assembly import Totals
from pccdsl._likelihood.formulas.jax_form import RowLogliks
from pccdsl._likelihood.invalid import InvalidRows
from pccdsl._likelihood.model import Export, LikelihoodModel, Shape
from pccdsl._likelihood.observations.outcome import Outcome
from pccdsl._likelihood.observations.rows import Rows


@dataclass(frozen=True, eq=False)
class SeveralModel(LikelihoodModel):
    expansion: SeveralExpansion

    @cached_property
    def models(self) -> list[LikelihoodModel]:
        """The model of each response. All take the same rows and the same coefficients."""
        return [member.family.parts.model(member.expansion, self.design) for member in self.expansion.members]

    @cached_property
    def dependences(self) -> list[Dependence]:
        members = self.expansion.members
        return [Dependence.of(each.expressions, each.expansion.symbols, self.coefficients) for each in members]

    def absent_from(self, table: Table) -> list[int]:
        """List the numbers of the responses whose columns the table lacks."""
        absent = []
        for number, member in enumerate(self.expansion.members):
            try:
                member.family.require_outcome(table)
            except DataError:
                absent.append(number)
        return absent

    def read_outcome(self, table: Table) -> SeveralOutcomes:
        absent = self.absent_from(table)
        seen = [None if number in absent else each.observations(table) for number, each in enumerate(self.models)]
        return joined_outcomes(
            table, self.expansion.members, [(each.row, each.outcome) if each else None for each in seen]
        )

    def likelihood(self, rows: Rows, outcome: Outcome, weights: Floats, near: Floats | None = None) -> RowLikelihood:
        return SeveralLikelihood(self, rows, outcome, weights)

    def jax_form(self, likelihood: RowLikelihood) -> RowLogliks:
        assert isinstance(likelihood.outcome, SeveralOutcomes)
        terms = []
        for number, rows, outcome in likelihood.outcome.observed():
            own = self.models[number].likelihood(likelihood.rows.take(rows), outcome, np.ones(len(rows)))
            terms.append((rows, self.models[number].jax_form(own)))
        return partial(summed_logliks, terms, likelihood.rows.count)

    def batch_form(self) -> SeveralBatches:
        return SeveralBatches([model.batch_form() for model in self.models])

    def export(self) -> Export:
        raise ModelError(
            "to_jax() does not cover response(), since the module has one reader of outcomes, and each response would "
            "need its own; bind() gives this likelihood as a JAX function"
        )

    def selection(self, outcome: Outcome) -> SeveralOutcomes | None:
        assert isinstance(outcome, SeveralOutcomes)
        pairs = zip(self.models, outcome.outcomes, strict=True)
        return _of_some([None if own is None else model.selection(own) for model, own in pairs], outcome.places)

    def selection_in(self, table: Table) -> SeveralOutcomes | None:
        if all(member.family.spec.truncated.of != "groups" for member in self.expansion.members):
            return None
        members, every = self.expansion.members, np.arange(len(table))
        each = [model.selection_in(table) for model in self.models]
        return joined_outcomes(table, members, [None if own is None else (every, own) for own in each])

    def _observed(self, outcome: Outcome) -> list[tuple[LikelihoodModel, Outcome]]:
        assert isinstance(outcome, SeveralOutcomes)
        return [(self.models[number], own) for number, _, own in outcome.observed()]

    def is_normal_in_effects(self, outcome: Outcome) -> bool:
        return all(
            each.is_normal_in_effects(own) for each, own in self._observed(outcome) if each.effects.is_used.any()
        )

    def is_concave_in_effects(self, outcome: Outcome | None) -> bool:
        pairs: Sequence[Any] = [(each, None) for each in self.models] if outcome is None else self._observed(outcome)
        return all(each.is_concave_in_effects(own) for each, own in pairs if each.effects.is_used.any())

    def predictor_forms(self) -> Iterable[Mapping[Expr, float]]:
        return (form for model in self.models for form in model.predictor_forms())

    def units(self, inputs: Mapping[Input, Floats], outcome: Outcome) -> Units | None:
        """Take each coefficient's unit from the first response that gives it one."""
        sizes, origins = np.ones(len(self.coefficients)), np.zeros(len(self.coefficients))
        for model in reversed(self.models):
            if (own := model.units(inputs, outcome)) is not None:
                has_one = (own.sizes != 1) | (own.origins != 0)
                sizes, origins = np.where(has_one, own.sizes, sizes), np.where(has_one, own.origins, origins)
        return None if (sizes == 1).all() and not origins.any() else Units(sizes, origins)

    def shape(self, outcome: Outcome) -> Shape:
        """Join the responses' shapes. Their typical sizes are left out, since each response finds its own start."""
        shapes = [model.shape(own) for model, own in self._observed(outcome)]
        shares_nothing = all(parameter.owner for parameter in self.expansion.symbols.parameters)
        return Shape(
            has_one_maximum=shares_nothing and all(shape.has_one_maximum for shape in shapes),
            has_exchangeable_parts=any(shape.has_exchangeable_parts for shape in shapes),
            squeezed={position: steepness for shape in shapes for position, steepness in shape.squeezed.items()},
            logarithms=frozenset().union(*(shape.logarithms for shape in shapes)),
        )

    def slopes_written_by_hand(self) -> dict[int, str]:
        return {position: column for each in self.models for position, column in each.slopes_written_by_hand().items()}

    def explain(self, invalid: InvalidRows) -> Error | None:
        """Have the first response that is not valid in the first of these rows explain that."""
        outcome, first = invalid.outcome, int(invalid.flags.argmax())
        assert isinstance(outcome, SeveralOutcomes)
        for number, rows, own in outcome.observed():
            model, place = self.models[number], np.flatnonzero(rows == first)
            if (
                len(place)
                and model.likelihood(invalid.first, own.take(place), np.ones(1)).invalid_rows(invalid.scaled)[0]
            ):
                with muted():
                    return model.explain(
                        replace(invalid, table=invalid.table.take(rows), outcome=own, flags=invalid.flags[rows])
                    )
        return None


def _of_some(outcomes: Sequence[Outcome | None], places: Indices) -> SeveralOutcomes | None:
    is_there = np.array([own is not None for own in outcomes])
    return SeveralOutcomes(tuple(outcomes), np.where(is_there[:, None], places, -1)) if is_there.any() else None


class SeveralLikelihood(RowLikelihood):
    """The sum of the responses' `terms`, by their numbers. It has no chunks of its own."""

    model: SeveralModel

    def __init__(self, model: SeveralModel, rows: Rows, outcome: Outcome, weights: Floats) -> None:
        assert isinstance(outcome, SeveralOutcomes)
        super().__init__(model, rows, outcome, weights, ())

        def likelihood_of(number: int, some: Rows, chosen: Indices) -> RowLikelihood:
            own = outcome.outcomes[number]
            assert own is not None
            return model.models[number].likelihood(some, own.take(outcome.places[number, chosen]), np.ones(some.count))

        self.terms = {
            number: Contribution(
                rows, chosen, [outcome.places[number]], model.dependences[number], partial(likelihood_of, number)
            )
            for number, chosen, _ in outcome.observed()
        }

    def totals(self, coefficients: Floats, derivatives: bool = True, weights: Floats | None = None) -> Totals:
        weights, zero = self.weights if weights is None else weights, Totals.zero(len(coefficients) * derivatives)
        each = (
            term.likelihood.totals(coefficients, derivatives, term.weights_from(weights))
            for term in self.terms.values()
        )
        return reduce(Totals.add, each, zero)

    def totals_and_scores(self, coefficients: Floats, weights: Floats) -> tuple[Totals, Floats]:
        totals, scores = Totals.zero(len(coefficients)), np.zeros((len(coefficients), self.rows.count))
        for term in self.terms.values():
            own, own_scores = term.likelihood.totals_and_scores(coefficients, term.weights_from(weights))
            totals.add(own)
            term.add_scores(scores, own_scores)
        return totals, scores

    def values(self, coefficients: Floats) -> Floats:
        each = (term.spread(term.likelihood.values(coefficients)) for term in self.terms.values())
        return np.asarray(sum(each, np.zeros(self.rows.count)))

    def scores(self, coefficients: Floats) -> Floats:
        return self.values_and_scores(coefficients)[1]

    def values_and_scores(self, coefficients: Floats) -> tuple[Floats, Floats]:
        values, scores = np.zeros(self.rows.count), np.zeros((len(coefficients), self.rows.count))
        for term in self.terms.values():
            own, own_scores = term.likelihood.values_and_scores(coefficients)
            values += term.spread(own)
            term.add_scores(scores, own_scores)
        return values, scores

    def work(self, coefficients: int) -> float:
        return self.rows.count * coefficients + sum(term.likelihood.work(coefficients) for term in self.terms.values())

    def starting_thresholds(self, block: Block, scaled: Floats) -> Floats:
        for number, term in self.terms.items():
            if self.model.expansion.members[number].name == block.parameter.owner:
                own = term.likelihood
                return own.on(own.rows, own.outcome, term.weights_from(self.weights)).starting_thresholds(block, scaled)
        return super().starting_thresholds(block, scaled)

    def admits(self, scaled: Floats) -> bool:
        return all(term.likelihood.admits(scaled) for term in self.terms.values())

    def invalid_rows(self, scaled: Floats) -> Flags:
        return np.asarray(
            np.any([term.spread(term.likelihood.invalid_rows(scaled).astype(float)) for term in self.terms.values()], 0)
        )

    def invalid_parts(self, scaled: Floats) -> int:
        return sum(term.likelihood.invalid_parts(scaled) for term in self.terms.values())
