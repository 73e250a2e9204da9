"""The likelihood of groups that are in the data only because all their rows passed a truncation.

Each group's integral is divided by the probability of that event, itself an integral over the effects. This is how a
shared frailty model allows for late entry (van den Berg and Drepper 2016): the frail are rarer among those who survive
to enter. The posterior of a group's effects is that of the first integral alone.
"""

from __future__ import annotations

from copy import copy
from typing import Self, cast

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._likelihood.effects.averaging import RowEffects
from pccdsl._likelihood.effects.grouping import Grouping
from pccdsl._likelihood.engine import RowLikelihood
from pccdsl._likelihood.formulas.assembly import Totals
from pccdsl._likelihood.integrators.integrated import GroupEffects, IntegratedLikelihood


class Conditioned(IntegratedLikelihood):
    """The log-likelihood of the `outcomes`, less that of the `selection`. Both are by the same rule."""

    def __init__(self, outcomes: IntegratedLikelihood, selection: IntegratedLikelihood) -> None:
        super().__init__(outcomes.by_row, outcomes.grouping, outcomes.weights, outcomes.row_repeats)
        self.outcomes, self.selection = outcomes, selection

    def on(self, by_row: RowLikelihood, grouping: Grouping, weights: Floats) -> Self:
        outcomes, selection = self.outcomes.on(by_row, grouping, weights), selection_of(by_row)
        if selection is None:
            return cast(Self, outcomes)  # None of these rows is truncated.
        return type(self)(outcomes, self.selection.on(selection, grouping, weights))

    def roughly(self) -> Self:
        twin = copy(self)
        twin.outcomes, twin.selection = self.outcomes.roughly(), self.selection.roughly()
        return twin

    def values(self, coefficients: Floats) -> Floats:
        return self.outcomes.values(coefficients) - self.selection.values(coefficients)

    def values_and_scores(self, coefficients: Floats) -> tuple[Floats, Floats]:
        above, below = (part.values_and_scores(coefficients) for part in (self.outcomes, self.selection))
        return above[0] - below[0], above[1] - below[1]

    def totals(self, coefficients: Floats, derivatives: bool = True, weights: Floats | None = None) -> Totals:
        above, below = (part.totals(coefficients, derivatives, weights) for part in (self.outcomes, self.selection))
        return above.add(below, -1)

    def of_groups(self, coefficients: Floats) -> list[GroupEffects]:
        return self.outcomes.of_groups(coefficients)

    def of_rows(self, coefficients: Floats) -> RowEffects:
        return self.outcomes.of_rows(coefficients)

    def draw(self, coefficients: Floats, random: np.random.Generator) -> list[Floats]:
        return self.outcomes.draw(coefficients, random)

    def _rough_draw(self, coefficients: Floats, random: np.random.Generator) -> list[Floats]:
        return self.outcomes._rough_draw(coefficients, random)


def selection_of(by_row: RowLikelihood) -> RowLikelihood | None:
    """Build the likelihood of the rows' being seen at all, or return None unless whole groups were selected by that."""
    outcome = by_row.model.selection(by_row.outcome)
    return None if outcome is None else by_row.on(by_row.rows, outcome, by_row.weights)
