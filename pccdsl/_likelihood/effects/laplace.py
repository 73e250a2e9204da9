"""The likelihood by Laplace's approximation, for any family and any arrangement of the effects."""

from __future__ import annotations

from copy import copy
from typing import Self

import numpy as np
import scipy

from pccdsl._arrays import Floats
from pccdsl._likelihood.assembly import Totals
from pccdsl._likelihood.effects.averaging import NormalEffects
from pccdsl._likelihood.effects.channels import FIVE_POINTS, THREE_POINTS, ChannelLikelihood, Stencil
from pccdsl._likelihood.effects.grouping import Grouping, of_groups
from pccdsl._likelihood.effects.integrated import GroupEffects, IntegratedLikelihood
from pccdsl._likelihood.effects.laplace_point import LaplacePoint, ModeSearch
from pccdsl._likelihood.effects.precision import Pattern
from pccdsl._likelihood.engine import RowLikelihood

_STEP = 3e-4
"""Of the differences that give the Hessian, in each coefficient's natural scale."""
_SAME_HESSIAN = 0.1
"""In such steps. Over so short a way the standard errors keep five digits."""


class LaplaceLikelihood(IntegratedLikelihood):
    """Its Hessian is from differences of its gradient.

    They are taken in the entries of the Cholesky factor L, in which an sd of 0 or a correlation of ±1 is no edge.
    """

    def __init__(
        self, by_row: RowLikelihood, grouping: Grouping, weights: Floats, repeats: Floats | None = None
    ) -> None:
        super().__init__(by_row, grouping, weights, repeats)
        self.layout.require_plain_formulas()
        self.of_distinct = grouping.take(self.distinct)
        self.pattern, units = Pattern(self.of_distinct, self.layout.spans), self.of_distinct.units
        self.search = ModeSearch(ChannelLikelihood(by_row, self.distinct, self.repeats), self.pattern, units)
        self._membership = scipy.sparse.csr_array((np.ones(len(units)), (units, np.arange(len(units)))))
        self._sides: tuple[int, ...] = (1, -1)
        self._last_point: tuple[Floats, LaplacePoint | None] | None = None
        self._last_hessian: tuple[Floats, Floats, Floats, Floats] | None = None

    def on(self, by_row: RowLikelihood, grouping: Grouping, weights: Floats) -> Self:
        return type(self)(by_row, grouping, weights)

    def rough(self) -> Self:
        """With a Hessian of half the cost and half the digits."""
        twin = copy(self)
        twin._sides, twin._last_hessian = (1,), None
        return twin

    def _with_factor(self, coefficients: Floats) -> Floats:
        """The entries of L in the places of the sds and correlations."""
        replaced = coefficients.copy()
        replaced[self.layout.positions] = self.layout.factor(coefficients)[self.layout.entries]
        return replaced

    def _point(self, replaced: Floats, stencil: Stencil = FIVE_POINTS) -> LaplacePoint | None:
        factor = np.zeros((len(self.layout), len(self.layout)))
        factor[self.layout.entries] = replaced[self.layout.positions]
        with self._lock, np.errstate(all="ignore"):
            return self.search.at(replaced, factor, stencil) if np.isfinite(replaced).all() else None

    def point(self, coefficients: Floats) -> LaplacePoint | None:
        with self._lock:
            if self._last_point is None or not np.array_equal(self._last_point[0], coefficients):
                self._last_point = None
                self._last_point = coefficients.copy(), self._point(self._with_factor(coefficients))
            return self._last_point[1]

    def values(self, coefficients: Floats) -> Floats:
        point = self.point(coefficients)
        return np.full(len(self.weights), np.nan) if point is None else point.values()

    def values_and_scores(self, coefficients: Floats) -> tuple[Floats, Floats]:
        if (point := self.point(coefficients)) is None:
            return self.values(coefficients), np.full((len(coefficients), len(self.weights)), np.nan)
        scores, places = (self._membership @ point.row_scores().T).T, self.layout.positions
        scores[places] = self.layout.factor_derivatives(coefficients)[0].T @ scores[places]
        return point.values(), scores

    def totals(self, coefficients: Floats, derivatives: bool = True, weights: Floats | None = None) -> Totals:
        weights, totals = self.weights if weights is None else weights, Totals.zero(len(coefficients))
        with self._lock:
            point, values = self.point(coefficients), self.values(coefficients)
            totals.value, totals.magnitude = float(weights @ values), float(weights @ np.abs(values))
            if derivatives and point is not None:
                by_row, places = weights[self.of_distinct.units], self.layout.positions
                gradient, (first, second) = point.row_scores() @ by_row, self.layout.factor_derivatives(coefficients)
                jacobian = np.eye(len(coefficients))
                jacobian[np.ix_(places, places)] = first
                totals.gradient = gradient @ jacobian
                totals.half_hessian = jacobian.T @ self._hessian(point, gradient, by_row) @ jacobian / 2
                totals.half_hessian[np.ix_(places, places)] += np.tensordot(gradient[places], second, 1) / 2
        return totals

    def _hessian(self, point: LaplacePoint, gradient: Floats, by_row: Floats) -> Floats:
        replaced = point.coefficients
        if self._last_hessian is not None:
            place, to_steps, weights, hessian = self._last_hessian
            if (np.abs(to_steps @ (replaced - place)) < _SAME_HESSIAN).all() and np.array_equal(weights, by_row):
                return hessian

        def differences(move: Floats, stencil: Stencil) -> list[Floats]:
            self.search.last = point.mode, point.precision
            found: list[Floats] = []
            for side in (1, -1):
                if (
                    len(found) < len(self._sides)
                    and (moved := self._point(replaced + side * move, stencil)) is not None
                ):
                    found.append(side * (moved.row_scores() @ by_row - gradient))
                    self.search.last = 2 * point.mode - moved.mode, point.precision
            return found

        def column(move: Floats) -> list[Floats]:
            """The error of three points cancels between two sides. At an edge of validity, one side must do."""
            if len(found := differences(move, THREE_POINTS)) == len(self._sides):
                return found
            found = differences(move, FIVE_POINTS) or [100 * each for each in differences(move / 100, FIVE_POINTS)]
            return found or [np.nan * move]

        with np.errstate(all="ignore"):
            to_steps = np.asarray(np.linalg.inv(moves := _STEP * point.natural_moves()), float)
            hessian = np.asarray(to_steps.T @ [np.mean(column(move), axis=0) for move in moves.T])
        self.search.last, self._last_hessian = (point.mode, point.precision), (replaced, to_steps, by_row, hessian)
        return hessian

    def _mode_and_covariances(self, coefficients: Floats) -> tuple[Floats, Floats]:
        if (point := self.point(coefficients)) is None:
            index = self.pattern.index
            return np.full(self.pattern.size, np.nan), np.full((index.shape[1], len(index), len(index)), np.nan)
        return point.mode, point.covariances.T

    def of_groups(self, coefficients: Floats) -> list[GroupEffects]:
        (mode, covariances), rows = self._mode_and_covariances(coefficients), np.arange(len(self.distinct))
        return [
            GroupEffects(mode[places], covariances[of_groups(rows, codes), span, span], mode[places])
            for places, span, codes in zip(self.pattern.places, self.layout.spans, self.of_distinct.codes, strict=True)
        ]

    def of_rows(self, coefficients: Floats) -> NormalEffects:
        mode, covariances = self._mode_and_covariances(coefficients)
        # Rows in the same groups have the same posterior.
        both = np.hstack([self.of_distinct.codes, self.grouping.codes])
        cells = np.unique(both, axis=1, return_inverse=True)[1].ravel()
        twin = of_groups(np.arange(len(self.distinct)), cells[: len(self.distinct)])[cells[len(self.distinct) :]]
        sizes, axes = np.linalg.eigh(np.nan_to_num(covariances))
        roots = axes * np.sqrt(np.maximum(sizes, 0))[:, None]
        return NormalEffects.of(
            self.layout, self.by_row.rows, coefficients, mode[self.pattern.index].T[twin], roots[twin]
        )

    def _rough_draw(self, coefficients: Floats, random: np.random.Generator) -> list[Floats]:
        point = self.point(coefficients)
        drawn = np.full(self.pattern.size, np.nan) if point is None else point.mode + point.precision.draw(random)
        return [drawn[places] for places in self.pattern.places]
