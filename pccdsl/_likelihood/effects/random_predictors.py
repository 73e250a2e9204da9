"""Each row's log-likelihood as a function of its random predictors (see `layout.py`), for any family.

A kernel holds an effect as sd × z. With every sd set to 1 and every correlation to 0, z is the effect itself, and the
score of its sd is z times the derivative in the effect. So a family need supply nothing beyond its scores.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from pccdsl._arrays import Floats, Indices
from pccdsl._likelihood.effects.grouping import counted_by
from pccdsl._likelihood.engine import RowLikelihood

_INSTEAD_OF_ZERO = 1e-60
"""The score of an sd is divided by z, so a z of 0 is replaced by this, which is too small to change any value."""
Stencil = tuple[tuple[int, float, float], ...]
"""A finite-difference formula: steps from the centre, each with its weight in a first and in a second derivative."""
FIVE_POINTS: Stencil = ((-2, 1 / 12, -1 / 12), (2, -1 / 12, -1 / 12), (-1, -2 / 3, 4 / 3), (1, 2 / 3, 4 / 3))
THREE_POINTS: Stencil = ((-1, -1 / 2, 1), (1, 1 / 2, 1))


@dataclass(frozen=True)
class Derivatives:
    """The derivatives of the rows' scores in the random predictors.

    `first` is predictors × coefficients × rows, and `second` is predictors × predictors × coefficients × rows.
    """

    first: Floats
    second: Floats


class RandomPredictorLikelihood:
    """The likelihood of the `chosen` rows, each times its `repeats`, at given random predictors × rows.

    In its scores, which are coefficients × rows, the derivatives in the random predictors replace the sds' at `places`.
    """

    def __init__(self, by_row: RowLikelihood, chosen: Indices, repeats: Floats) -> None:
        self.layout, self.repeats = by_row.model.effects, repeats
        self.places = self.layout.sds[self.layout.carriers]
        self._effects = np.zeros((len(self.layout), len(chosen)))
        self.rows = replace(self.layout.placed(by_row.rows.take(chosen), self._effects), will_change=True)
        self._likelihood = by_row.on(self.rows, by_row.outcome.take(chosen), repeats)
        self._is_each_once = bool((repeats == 1).all())

    def _set(self, coefficients: Floats, predictors: Floats) -> Floats:
        """Write the random predictors into the rows. Return the coefficients with sds of 1 and correlations of 0."""
        coefficients = coefficients.copy()
        coefficients[self.layout.positions] = np.isin(self.layout.positions, self.layout.sds)
        self._effects[self.layout.carriers] = np.where(
            np.abs(predictors) < _INSTEAD_OF_ZERO, _INSTEAD_OF_ZERO, predictors
        )
        return coefficients

    def _counted(self, values: Floats) -> Floats:
        return values if self._is_each_once else counted_by(values, self.repeats)

    def values(self, coefficients: Floats, predictors: Floats) -> Floats:
        return self._counted(self._likelihood.values(self._set(coefficients, predictors)))

    def values_and_scores(self, coefficients: Floats, predictors: Floats) -> tuple[Floats, Floats]:
        values, scores = self._likelihood.values_and_scores(self._set(coefficients, predictors))
        scores[self.places] /= self._effects[self.layout.carriers]
        return self._counted(values), self._counted(scores)

    def hessian(self, coefficients: Floats, predictors: Floats, weights: Floats) -> Floats:
        """Compute the Hessian of the rows' weighted sum. Its entries for the sds and correlations have no meaning."""
        return self._likelihood.totals(self._set(coefficients, predictors), True, weights * self.repeats).hessian

    def in_effects(self, scores: Floats) -> Floats:
        """Convert the rows' scores to derivatives in each effect, as effects × rows."""
        return np.asarray((self.layout.multipliers(self.rows) * scores[self.places][:, None]).sum(axis=0))

    def rough_curvatures(self, coefficients: Floats, predictors: Floats, scores: Floats, steps: Floats) -> Floats:
        """Approximate the negative second derivatives by forward differences, as predictors × predictors × rows."""
        moved = [self.values_and_scores(coefficients, predictors + step[:, None] / 10)[1] for step in np.diag(steps)]
        curvatures = np.array([scores[self.places] - each[self.places] for each in moved]) * 10 / steps[:, None, None]
        return np.asarray((curvatures + curvatures.swapaxes(0, 1)) / 2)

    def derivatives(
        self, coefficients: Floats, predictors: Floats, scores: Floats, steps: Floats, stencil: Stencil
    ) -> Derivatives:
        """Take central differences of the exact scores. Five points keep about eleven digits, and three keep six."""

        def along(step: Floats, first: Floats, second: Floats) -> None:
            """Add to `first` and `second`, in place because the scores may be many."""
            for times, in_first, in_second in stencil:
                moved = self.values_and_scores(coefficients, predictors + times * step[:, None])[1]
                moved -= scores
                first += np.multiply(moved, in_first, out=moved)
                second += np.multiply(moved, in_second / in_first, out=moved)

        axes = np.diag(steps)
        first, second = np.zeros((len(axes), *scores.shape)), np.zeros((*axes.shape, *scores.shape))
        for predictor, step in enumerate(axes):
            along(step, first[predictor], second[predictor, predictor])
        for one, other in itertools.combinations(range(len(axes)), 2):
            along(axes[one] + axes[other], np.zeros_like(scores), both := np.zeros_like(scores))
            second[one, other] = second[other, one] = (both - second[one, one] - second[other, other]) / 2
        first /= steps[:, None, None]
        second /= np.outer(steps, steps)[:, :, None, None]
        return Derivatives(first, second)


def scores_in_effects(by_row: RowLikelihood, coefficients: Floats) -> Floats:
    """Compute the rows' derivatives in each effect where all effects are 0, as effects × rows."""
    count = by_row.rows.count
    rows = RandomPredictorLikelihood(by_row, np.arange(count), np.ones(count))
    with np.errstate(all="ignore"):
        return rows.in_effects(rows.values_and_scores(coefficients, np.zeros((len(rows.places), count)))[1])
